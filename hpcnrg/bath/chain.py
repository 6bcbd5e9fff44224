"""A bath as a tight-binding chain, and the exact map from a star of levels to that chain."""

import decimal
import math
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
from scipy.linalg import eigh_tridiagonal

from hpcnrg.arrays import Complex, Real

_ROUND_OFF = 1e-14  # relative; two numbers this close are one number that was computed twice
_GUARD_DIGITS = 30


@dataclass(frozen=True)
class Chain:
    """H = sum_n energies[n] f_n^+ f_n + hoppings[n] (f_{n-1}^+ f_n + h.c.), where f_{-1} is the impurity."""

    energies: Real
    hoppings: Real

    def __post_init__(self) -> None:
        for name in ("energies", "hoppings"):
            object.__setattr__(self, name, np.asarray(getattr(self, name), dtype=float))
        if self.energies.ndim != 1 or self.energies.shape != self.hoppings.shape:
            raise ValueError("a chain needs one energy and one hopping per site")

    def hybridization(self, z: Complex) -> Complex:
        """t_0^2 / (z - e_0 - t_1^2 / (z - e_1 - ...)). Just above the real axis, Delta(nu) is -Im of this."""
        z = np.asarray(z, dtype=complex)
        rest = np.zeros_like(z)
        for energy, hopping in zip(self.energies[::-1], self.hoppings[::-1], strict=True):
            rest = hopping**2 / (z - energy - rest)
        return rest

    def star(self) -> tuple[Real, Real]:
        """The ascending eigenlevels E_k and their couplings V_k: hybridization = sum_k V_k^2 / (z - E_k)."""
        if not self.energies.size:
            return np.zeros(0), np.zeros(0)
        # Implicit QL/QR follows the grading of the matrix, where the default driver can fail to converge.
        levels, vectors = eigh_tridiagonal(self.energies, self.hoppings[1:], lapack_driver="stev")
        couplings = np.abs(self.hoppings[0] * vectors[0])
        if not self.energies.any():
            return (levels - levels[::-1]) / 2, np.hypot(couplings, couplings[::-1]) / math.sqrt(2)
        return levels, couplings


def star_to_chain(energies: Real, couplings: Real, sites: int | None = None) -> Chain:
    """The first `sites` sites of the chain whose hybridization is sum_k couplings[k]^2 / (z - energies[k]).

    The whole chain has one site per distinct, coupled level, so it can be shorter than `sites`. Hoppings are
    positive. A particle-hole symmetric star gives on-site energies of exactly 0.0.
    """
    levels, amplitudes = _distinct_levels(np.asarray(energies, float), np.asarray(couplings, float))
    length = levels.size if sites is None else min(sites, levels.size)
    if length <= 0:
        return Chain(np.zeros(0), np.zeros(0))
    on_site, hoppings = _tridiagonalize(levels, amplitudes, length)
    return Chain(np.zeros(length) if _is_symmetric(levels, amplitudes) else on_site, hoppings)


def _distinct_levels(energies: Real, couplings: Real) -> tuple[Real, Real]:
    """Sorted levels. Of a degenerate set only one combination couples to the impurity."""
    if energies.ndim != 1 or energies.shape != couplings.shape:
        raise ValueError("a star needs one coupling per level")
    coupled = np.flatnonzero(couplings)
    order = coupled[np.argsort(energies[coupled])]
    energies, couplings = energies[order], np.abs(couplings[order])
    if not energies.size:
        return energies, couplings
    starts = np.flatnonzero(np.diff(energies, prepend=-np.inf) > _ROUND_OFF * np.abs(energies))
    return energies[starts], np.hypot.reduceat(couplings, starts)


def _is_symmetric(levels: Real, couplings: Real) -> bool:
    scale = np.abs(levels)
    middle = levels.size // 2
    if levels.size % 2 and middle:
        scale[middle] = scale[middle + 1]  # a level at zero has no scale of its own
    tolerance = _ROUND_OFF * levels.size  # the round-off of a generated grid grows with its length
    levels_mirror = np.all(np.abs(levels + levels[::-1]) <= tolerance * scale)
    return bool(levels_mirror and np.all(np.abs(couplings - couplings[::-1]) <= tolerance * couplings))


def _decades(values: Real) -> int:
    """The number of decades between the largest and the smallest nonzero magnitude."""
    logs = np.log10(np.abs(values[values != 0]))
    return math.ceil(np.ptp(logs)) if logs.size else 0


def _tridiagonalize(levels: Real, couplings: Real, length: int) -> tuple[Real, Real]:
    """Insert one level at a time, and chase the bulge down the chain with Givens rotations.

    This is the square-root-free scheme of Rutishauser, Kahan, Pal and Walker, after Gragg and Harrod. A
    rotation never looks further down the chain, so stopping at `length` is exact. Its error is relative to
    the largest scale, so it runs with enough digits to span all scales of the star.
    """
    digits = _GUARD_DIGITS + _decades(levels) + _decades(couplings)
    zero, one = Decimal(0), Decimal(1)
    on_site: list[Decimal] = []
    squared: list[Decimal] = []  # hoppings squared
    with decimal.localcontext(decimal.Context(prec=digits)):
        for level, coupling in zip(map(Decimal, levels.tolist()), couplings.tolist(), strict=True):
            if len(on_site) < length:
                on_site.append(level)
                squared.append(zero)
            bulge, cos2, sin2, shift = Decimal(coupling) ** 2, one, zero, zero
            for n, link in enumerate(squared):
                norm = link + bulge
                squared[n] = cos2 * norm
                last_sin2, last_shift = sin2, shift
                cos2, sin2 = (link / norm, bulge / norm) if norm else (one, zero)
                shift = sin2 * (on_site[n] - level) - cos2 * last_shift
                on_site[n] += last_shift - shift
                bulge = shift * shift / sin2 if sin2 else last_sin2 * link
        return np.array([float(e) for e in on_site]), np.array([float(t2.sqrt()) for t2 in squared])
