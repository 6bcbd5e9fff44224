"""Sums and integrals over nu, for functions that vary fast only near nu = 0 and nu = -omega, and fall as 1/nu^2."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from hpcnrg.arrays import Array, Integers, Real

_TAIL = np.array([1.5, 3.0, 10.0])  # times the last frequency of the spline
_REACH = 4.0


@dataclass(frozen=True)
class SumRule:
    """Ascending odd multiples of pi T, and weights that stand for all of them. Both mirror around -omega / 2.

    `offsets` count frequencies from 0 or -omega: a spline goes through all but the last three, which fit the tail.
    """

    omega: int
    offsets: Integers
    wanted: Integers

    @classmethod
    def of(cls, omega: int, scale: float, resolution: float, wanted: Iterable[int] = ()) -> "SumRule":
        """`scale` is the largest energy over pi T. The spacing is the distance from 0 or -omega over `resolution`."""
        nu = np.array(list(wanted), np.int64)
        given = np.unique(np.minimum(np.abs(nu), np.abs(nu + omega)) // 2)
        if dense := np.count_nonzero(given == np.arange(len(given))):  # a margin, where the weights settle to 1
            given = np.union1d(given, np.arange(dense + 3))
        last = max(_REACH * scale / 2, 2 * given.max(initial=0), abs(omega), resolution)
        spaced = resolution * np.sinh(np.arange(np.ceil(resolution * np.arcsinh(last / resolution)) + 1) / resolution)
        apart = np.abs(spaced[:, None] - given).min(axis=1, initial=np.inf) > spaced / (2 * resolution)
        offsets = np.union1d(np.append(0, np.rint(spaced[apart])), given)
        return cls(omega, np.append(offsets, np.rint(_TAIL * offsets[-1])).astype(np.int64), given)

    def coarser(self) -> "SumRule":
        """With every other frequency, for an error estimate."""
        places = np.arange(len(self.offsets))
        kept = (places % 2 == 1) | (places < 4) | (places >= len(places) - 4) | np.isin(self.offsets, self.wanted)
        return SumRule(self.omega, self.offsets[kept], self.wanted)

    @property
    def nodes(self) -> Integers:
        low, high = sorted((0, -self.omega))
        below, above = low - 1 - 2 * self.offsets[::-1], high + 1 + 2 * self.offsets
        return np.concatenate([below, low + 1 + 2 * self._between, above])

    @property
    def weights(self) -> Real:
        return np.concatenate([self.outer_weights[::-1], _spline_sums(self._between), self.outer_weights])

    @property
    def outer_weights(self) -> Real:
        """For the `offsets` alone."""
        x, powers = self.offsets[-4:] + 0.5, np.arange(2, 6)
        tail = np.linalg.solve((x[0] / x) ** powers[:, None], x[0] ** powers * scipy.special.zeta(powers, x[0] + 1))
        return np.pad(_spline_sums(self.offsets[:-3]), (0, 3)) + np.pad(tail, (len(self.offsets) - 4, 0))

    @property
    def _between(self) -> Integers:
        count = abs(self.omega) // 2
        own = (self.offsets < 0.47 * count) | ((self.offsets < count / 2) & np.isin(self.offsets, self.wanted))
        own |= (self.offsets < count / 2) & (self.offsets == np.arange(len(self.offsets)))
        return np.union1d(self.offsets[own], count - 1 - self.offsets[own])


def _cardinal_splines(nodes: Array) -> Any:
    """For each node, the spline that is 1 there and 0 at the others."""
    return scipy.interpolate.CubicSpline(nodes, np.eye(len(nodes)))


def _spline_sums(nodes: Integers) -> Real:
    """The sum over the integers between the outer nodes. Euler and Maclaurin's formula is exact for a spline."""
    if len(nodes) < 2:
        return np.ones(len(nodes))
    spline, ends = _cardinal_splines(nodes), nodes[[0, -1]]
    return np.asarray(spline.integrate(*ends) + spline(ends).mean(axis=0) + np.diff(spline(ends, 1), axis=0)[0] / 12)


@dataclass(frozen=True)
class RealRule:
    """The trapezoidal rule in a variable that is logarithmic around 0 and -omega, and linear up to `scale`.

    It has the points `fine` and their `weights`. A smooth factor is needed at the `nodes` only, an eighth as many.
    """

    nodes: Real
    fine: Real
    weights: Real

    @classmethod
    def of(cls, omega: float, temperature: float, scale: float, resolution: float, step: float = 0.0) -> "RealRule":
        """A `step` replaces the usual spacing of the nodes within the `scale`."""
        side = np.geomspace(temperature / 100, 2.5 * scale + abs(omega), 2000)
        nu = np.unique(np.add.outer([0.0, -omega], np.append(-side, side)))
        crowding = sum(1 / ((nu - centre) ** 2 + (2 * temperature) ** 2) for centre in (0.0, -omega))
        inverse_step = 1 / (resolution * step) if step else 3 / scale
        even = inverse_step**2 / (1 + ((nu + omega / 2) / (0.8 * scale + abs(omega) / 2)) ** 4)
        density = np.sqrt(crowding / 2 + even)
        position = np.append(0.0, np.cumsum(np.diff(nu) * (density[1:] + density[:-1]) / 2))
        count = int(resolution * position[-1])
        nodes, fine = (np.interp(_midpoints(n) * position[-1], position, nu) for n in (count, 8 * count))
        return cls(nodes, fine, position[-1] / len(fine) / np.interp(fine, nu, density))

    @property
    def tails(self) -> Real:
        """What the `weights` lack for a function that goes on as 1 / nu^2."""
        ends = np.isin(np.arange(len(self.fine)), (0, len(self.fine) - 1))
        return np.asarray(ends * (np.ptp(self.fine) - self.weights) / 2)

    @cached_property
    def gathering(self) -> Real:
        """The matrix that moves weighted terms from the `fine` points to the `nodes`, by interpolation."""
        return np.asarray(_cardinal_splines(_midpoints(len(self.nodes)))(_midpoints(len(self.fine))).T)

    def interpolated(self, values: Array, nu: Real) -> Array:
        """From the `nodes`, on the first axis. Beyond them the function stays constant."""
        nodes = _midpoints(len(self.nodes))
        places = np.clip(np.interp(nu, self.fine, _midpoints(len(self.fine))), nodes[0], nodes[-1])
        return np.asarray(scipy.interpolate.CubicSpline(nodes, values)(places))


def _midpoints(count: int) -> Real:
    return (np.arange(count) + 0.5) / count
