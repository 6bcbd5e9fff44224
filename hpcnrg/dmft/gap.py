"""The gap of an insulator, from its baths.

At a whole filling and far below the gap, any mu in the gap gives that filling to more digits than NRG has. Thermal
electrons and holes balance in its middle, so that is where mu belongs.
"""

from typing import NamedTuple

import numpy as np

from hpcnrg.arrays import Real

_EDGE = 0.01  # of the weight on one side of zero: so much may lie inside the edge
_EMPTY, _LOW = 1e-3, 1e-2  # of all weight, in the inner half of a gap; of the largest Delta, at zero
_WIDTH = 20.0  # times T. In a narrower gap, the filling tells mu
_NEAR_ENOUGH = 0.02  # of the gap. The edges are no better known


class Gap(NamedTuple):
    middle: float
    width: float

    @property
    def rise(self) -> float:
        """What mu should gain."""
        return float(np.sign(self.middle) * max(abs(self.middle) - _NEAR_ENOUGH * self.width, 0.0))

    @property
    def uncertainty(self) -> float:
        """Of its middle. Equal sides are so by symmetry."""
        return 2 * _NEAR_ENOUGH * self.width if abs(self.middle) > 1e-9 * self.width else 0.0


def gap_around_zero(omega: Real, baths: Real, temperature: float) -> Gap | None:
    """`baths` has axes (flavour, omega)."""
    total, zero = baths.sum(axis=0), len(omega) // 2
    masses = total * np.gradient(omega)
    below, above = (_edge(omega[zero::step], masses[zero::step]) for step in (-1, 1))
    width, middle = above - below, (above + below) / 2
    inner = masses[np.abs(omega - middle) < width / 4].sum()
    if width < _WIDTH * temperature or inner > _EMPTY * masses.sum() or total[zero] > _LOW * total.max():
        return None
    return Gap(middle, width)


def _edge(omega: Real, masses: Real) -> float:
    """Both run outwards from zero."""
    return float(np.interp(_EDGE * masses.sum(), np.cumsum(masses), omega))
