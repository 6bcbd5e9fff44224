"""Logarithmic discretization, with the representative energies of Zitko and Pruschke.

On either side of nu = 0, each interval [a, b] of |nu| becomes one level, with coupling V and energy E:

    pi V^2 = int_a^b Delta(nu) dnu
    int_a^E Delta(nu) dnu = int_a^b Delta(nu) log_Lambda(Lambda a / nu) dnu

The second equation is the integral of Zitko's differential equation for E(z). It moves E through the band
at just the speed at which the average over z of pi V^2 delta(nu - E) is Delta(nu).

That holds for z from any z0 to z0 + 1, if the logarithm stays constant above nu = D Lambda^(-z0).
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from hpcnrg.arrays import Real
from hpcnrg.bath.chain import Chain, star_to_chain
from hpcnrg.bath.hybridization import Hybridization

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)  # integrates a logarithm over an octave to 1e-16
_BISECTIONS = 54
_SPARE_DECADES = 16  # levels this far below the last site no longer change it in double precision
_MAX_DECADES = 120  # keeps the weights of a linear pseudogap from underflowing
# Shares of the bath's weight. A faint level outside much stronger ones would surface far down the chain, as a site of
# high energy that breaks the separation of scales.
TAIL_WEIGHT = 1e-4
_NEGLIGIBLE = 1e-8
_SHORTEST_TAIL = 0.03  # of the half bandwidth; any less is the band's own edge


@lru_cache(maxsize=16)
def _weight_outside(hybridization: Hybridization) -> tuple[Real, Real]:
    """Ascending |nu|, and the share of the weight beyond each but the last."""
    width = hybridization.half_bandwidth
    cuts = np.unique(np.concatenate([[0.0], np.abs(hybridization.knots), width * np.geomspace(1e-6, 1, 2000)]))
    masses = _integrate(lambda x: hybridization(x) + hybridization(-x), cuts[:-1], cuts[1:])
    outside = np.cumsum(masses[::-1])[::-1]
    return cuts, outside / (outside[0] or 1.0)


def band_edge(hybridization: Hybridization) -> float:
    """The half bandwidth without the tails, which hold `TAIL_WEIGHT` of the weight."""
    width, (cuts, outside) = hybridization.half_bandwidth, _weight_outside(hybridization)
    edge = float(cuts[np.count_nonzero(outside > TAIL_WEIGHT)])
    return edge if edge < (1 - _SHORTEST_TAIL) * width else width


def median_energy(hybridization: Hybridization) -> float:
    """The |nu| that has half of the weight on either side."""
    cuts, outside = _weight_outside(hybridization)
    return float(np.interp(-0.5, -outside, cuts[:-1]))


def moments(hybridization: Hybridization) -> tuple[float, float]:
    """The integral of Delta / pi, and the mean of nu."""
    cuts, _ = _weight_outside(hybridization)
    weight = _integrate(lambda x: hybridization(x) + hybridization(-x), cuts[:-1], cuts[1:]).sum()
    first = _integrate(lambda x: x * (hybridization(x) - hybridization(-x)), cuts[:-1], cuts[1:]).sum()
    return float(weight / np.pi), 0.0 if hybridization.symmetric else float(first / weight)


def wilson_chain(hybridization: Hybridization, Lambda: float, z: float, sites: int, tails: bool = True) -> Chain:
    """The first `sites` sites of the chain for the grid +-D, +-D Lambda^(-k-z), with k = 0, 1, ...

    A hard gap around nu = 0 leaves a finite number of levels, and then the chain can be shorter. Without `tails`, D is
    the `band_edge`, and levels are dropped that have under `TAIL_WEIGHT` of the weight at lower energies.
    """
    energies, weights = wilson_star(hybridization, Lambda, z, sites, tails)
    return star_to_chain(energies.ravel(), np.sqrt(weights.ravel() / np.pi), sites)


def wilson_star(
    hybridization: Hybridization, Lambda: float, z: float, sites: int, tails: bool, z0: float = 0.0
) -> tuple[Real, Real]:
    """E and pi V^2, with axes (above or below zero, interval from the inside out)."""
    if not (Lambda > 1 and 0 <= z0 < z <= z0 + 1):
        raise ValueError(f"discretization needs Lambda > 1 and z0 < z <= z0 + 1, not {Lambda} and {z}")
    # A one-sided bath uses up one interval per site, a two-sided one half as many.
    step = math.log10(Lambda)
    intervals = math.ceil(min(sites + _SPARE_DECADES / step, _MAX_DECADES / step))
    # The outermost interval ends with the band, wherever its last edge lies.
    width = hybridization.half_bandwidth if tails else band_edge(hybridization)
    edges = width * float(Lambda) ** (np.arange(-intervals, 1) + 1 - z)
    above = _levels(hybridization, +1, edges, width, width * Lambda**-z0)
    below = above if hybridization.symmetric else _levels(hybridization, -1, edges, width, width * Lambda**-z0)
    floor = (_NEGLIGIBLE if tails else TAIL_WEIGHT) * np.cumsum(above[1] + below[1])
    return np.array([above[0], -below[0]]), np.array([np.where(w > floor, w, 0.0) for w in (above[1], below[1])])


def _levels(hybridization: Hybridization, sign: int, edges: Real, width: float, knee: float) -> tuple[Real, Real]:
    """|E| and pi V^2 for the intervals between the ascending `edges`, on the side `sign` of nu = 0."""

    def delta(x: Real) -> Real:
        return hybridization(sign * x)

    cuts = _cuts(edges, np.append(sign * hybridization.knots, knee), width)
    left, right = cuts[:-1], cuts[1:]
    first = np.append(np.searchsorted(cuts, edges[:-1]), left.size)  # each interval's first piece
    top = np.repeat(edges[1:], np.diff(first))[:, None]
    masses = _integrate(delta, left, right)
    shares = _integrate(lambda x: delta(x) * np.log(top / np.minimum(x, knee)), left, right)
    shares /= math.log(edges[1] / edges[0])

    # Sums restart in each interval: a running total would drown the weight of a nearly empty one.
    count = edges.size - 1
    weights, remainder, piece = np.zeros(count), np.zeros(count), np.zeros(count, dtype=int)
    for k in range(count):
        own = slice(first[k], first[k + 1])
        running = np.cumsum(np.append(0.0, masses[own]))
        weights[k] = running[-1]
        if weights[k] > 0:
            target = shares[own].sum()
            passed = np.searchsorted(running[1:-1], target)
            piece[k], remainder[k] = first[k] + passed, target - running[passed]
    return _invert(delta, left[piece], right[piece], remainder), weights


def _cuts(edges: Real, knots: Real, width: float) -> Real:
    """Split the intervals into pieces that are smooth and at most an octave wide."""
    octaves = width * 0.5 ** np.arange(math.log2(width / edges[0]))
    cuts = np.unique(np.concatenate([edges, knots, octaves]))
    return cuts[(cuts >= edges[0]) & (cuts <= width)]


def _integrate(function: Callable[[Real], Real], left: Real, right: Real) -> Real:
    half = (right - left) / 2
    return half * (function(left[:, None] + half[:, None] * (1 + _NODES)) * _WEIGHTS).sum(axis=1)


def _invert(delta: Callable[[Real], Real], left: Real, right: Real, mass: Real) -> Real:
    """The E in [left, right] at which the integral of delta from `left` reaches `mass`."""
    low, high = left, right
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        short = _integrate(delta, left, middle) < mass
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return (low + high) / 2
