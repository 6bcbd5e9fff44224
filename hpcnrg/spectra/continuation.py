"""A retarded function on the real axis, from its values above it, where nothing needs broadening (docs/method.md).

The PSFs give f(z) at any complex z. Near the real axis it shows the chains' levels, and within a few T of zero it is
right at the Matsubara frequencies only. So rational functions of every degree are fitted to several sets of points at a
safe distance. Their trimmed mean on the real axis is the estimate, and their spread is its error.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import log10, pi

import numpy as np

from hpcnrg.arrays import Complex, Real
from hpcnrg.spectra.rational import Rational, approximants

# In units of pi T. Each set of points reaches further than the last, and spans a limited range.
_FIRST_REACH, _REACH_STEP, _WIDEST_SPAN = 60.0, 6.0, 3000.0
_RAYS_FROM, _LOWEST_RAY = 4.0, 6.0  # nearer to the real axis, the lack of levels below T would show
# A ray at the angle a leaves exp(-2 pi a / spacing) of the levels' ripple, for their spacing in ln(omega).
_ANGLES_PER_SPACING, _STEEPEST_RAY = (2.0, 3.0), 1.3
_RAY_VOTE = 1 / 3  # beside a fit to Matsubara frequencies alone
_HIGHEST_DEGREE = 24
_LAST_VOTE = 0.3  # of a set's best fit to Sigma, which follows the errors of the estimator too
_GOOD_FIT = 2e-5  # a misfit over Im f. A worse fit has a smaller vote
# Continuation magnifies round-off. So the fits see integers, which are the same in any unit and under any symmetry: of
# so many bits for the variation of the data, and at most for the data themselves.
_BITS, _MOST_BITS = 31.5, 44
_FINEST = 0.03  # times T
_STEP, _SMOOTHING = 0.1, 0.3  # in asinh(omega / that)
_AT_ONCE = 2048


@dataclass(frozen=True)
class Scales:
    """`highest` is the largest transition energy, and `spacing` that of the z-averaged levels in ln(omega)."""

    temperature: float
    highest: float
    spacing: float


@dataclass(frozen=True)
class _Fits:
    """The approximants to one set of points, which speak for frequencies between `lowest` and `highest`."""

    rationals: list[Rational]
    misfits: Real
    lowest: float
    highest: float
    vote: float

    def votes(self, omega: Real) -> Real:
        size = np.abs(omega)
        inside = 1 / (1 + np.minimum(size / self.highest, 1e6) ** 4)
        if self.lowest:
            inside /= 1 + (self.lowest / np.maximum(size, 1e-6 * self.lowest)) ** 4
        return np.asarray(self.vote * np.maximum(inside - 1e-3, 0.0))


class Continuation:
    """Of a `function` of complex z, which is right at the odd multiples of i pi T, or if `bosonic` at the even ones."""

    def __init__(self, function: Callable[[Complex], Complex], scales: Scales, bosonic: bool = False) -> None:
        self._fits, self._last_vote = list(_all_fits(function, scales, bosonic)), 1.0 if bosonic else _LAST_VOTE
        probe = function(1j * pi * scales.temperature * np.array([1.0, 9.0, 99.0]))
        self._symmetric = bool(np.all(np.abs(probe.real) <= 1e-9 * np.abs(probe).max()))
        finest = _FINEST * scales.temperature
        count = int(np.arcsinh(4 * scales.highest / finest) / _STEP) + 1
        self._grid = finest * np.sinh(_STEP * np.arange(-count, count + 1))
        values, votes, misfits = self._members(self._grid)
        first_guess = _trimmed_mean(values.imag, votes / np.sqrt(np.sqrt(misfits)))
        self._sizes = _smoothed(np.abs(first_guess)) + misfits.min()
        self._spreads = _smoothed(self._combined(self._grid, values, votes, misfits)[1])

    def at(self, omega: Real) -> tuple[Complex, Real]:
        """The values, and the spread of the fits around them."""
        mirrored = (omega < 0) & self._symmetric  # then f(-omega) = -conj f(omega)
        distinct, places = np.unique(np.where(mirrored, -omega, omega), return_inverse=True)
        parts = np.array_split(distinct, 1 + len(distinct) // _AT_ONCE)
        found = [self._combined(part, *self._members(part)) for part in parts]
        values, spreads = (np.concatenate(column)[places] for column in zip(*found, strict=True))
        values[mirrored] = -values[mirrored].conj()
        return values, np.maximum(spreads, np.interp(distinct, self._grid, self._spreads)[places])

    def _members(self, omega: Real) -> tuple[Complex, Real, Real]:
        """Values and votes with axes (approximant, omega), and the misfits as a column."""
        values, votes, misfits = [], [], []
        for fits in self._fits:
            own = fits.votes(omega)
            if (active := own > 0).any():
                rows = np.zeros((len(fits.rationals), len(omega)), complex)
                rows[:, active] = [rational(omega[active]) for rational in fits.rationals]
                values.append(rows)
                votes.append(np.outer(np.append(np.ones(len(rows) - 1), self._last_vote), own))
                misfits.append(fits.misfits)
        return np.concatenate(values), np.concatenate(votes), np.concatenate(misfits)[:, None]

    def _combined(self, omega: Real, values: Complex, votes: Real, misfits: Real) -> tuple[Complex, Real]:
        votes = votes / (1 + np.sqrt(misfits / (_GOOD_FIT * np.interp(omega, self._grid, self._sizes))))
        mean = _trimmed_mean(values.real, votes) + 1j * _trimmed_mean(values.imag, votes)
        return mean, _trimmed_mean(np.abs(values - mean), votes, 0.5, 0.8)


def _all_fits(function: Callable[[Complex], Complex], scales: Scales, bosonic: bool) -> Iterator[_Fits]:
    """Points are in units of pi T."""
    unit = pi * scales.temperature
    top = max(float(f"{2 * scales.highest / unit:.3g}"), 200.0)
    reaches = [_FIRST_REACH]
    while reaches[-1] < top:
        reaches.append(min(_REACH_STEP * reaches[-1], top))
    for number, reach in enumerate(reaches):
        start = max(1.0, reach / _WIDEST_SPAN)
        lowest, highest = 10 * unit * start if start > 1 else 0.0, unit * reach / 8 if reach < top else np.inf
        count = int((15 if number % 2 else 12) * log10(reach / start)) + 8  # other points for neighbouring sets
        odd = np.unique(np.geomspace(start, reach, count).astype(np.int64) | 1)
        axis = np.asarray(1j * (odd + 1 if bosonic else odd), complex)
        on_axis = function(unit * axis)
        yield _Fits(*_fitted(axis, on_axis, unit), lowest, highest, 1.0)
        first = max(start, _RAYS_FROM)
        radii = np.geomspace(first, reach, int(8 * log10(reach / first)) + 2)
        for factor in _ANGLES_PER_SPACING:
            ray = radii * np.exp(1j * min(factor * scales.spacing, _STEEPEST_RAY))
            ray = ray.real + 1j * np.hypot(ray.imag, _LOWEST_RAY)
            rays = np.append(ray, -ray.conj())
            fitted = _fitted(np.append(axis, rays), np.append(on_axis, function(unit * rays)), unit)
            yield _Fits(*fitted, max(lowest, _RAYS_FROM * scales.temperature), highest, _RAY_VOTE)


def _fitted(points: Complex, data: Complex, unit: float) -> tuple[list[Rational], Real]:
    """The approximants that improve on all before them, and their misfits. The points are in this `unit`."""
    variation = np.abs(data - data[0].real).max() or 1e-100
    quantum = max(variation * 2.0**-_BITS, abs(data[0].real) * 2.0**-_MOST_BITS)
    rationals: list[Rational] = []
    misfits: list[float] = []
    for rational, misfit in approximants(points, np.round(data / quantum) + 0.0, _HIGHEST_DEGREE):
        if not misfits or misfit < misfits[-1]:
            rationals.append(Rational(unit * rational.nodes, quantum * rational.values, rational.weights))
            misfits.append(max(misfit, 1.0))
        if misfit < 4:
            break
    return rationals, quantum * np.array(misfits)


def _trimmed_mean(values: Real, votes: Real, lower: float = 0.3, upper: float = 0.7) -> Real:
    """Along the first axis, of the values between these two quantiles of the votes."""
    order = np.argsort(values, axis=0)
    values, votes = np.take_along_axis(values, order, 0), np.take_along_axis(votes / votes.sum(axis=0), order, 0)
    passed = np.cumsum(votes, axis=0)
    inside = np.maximum(np.minimum(passed, upper) - np.maximum(passed - votes, lower), 0.0)
    return np.asarray((inside * values).sum(axis=0) / inside.sum(axis=0))


def _smoothed(values: Real) -> Real:
    reach = round(3 * _SMOOTHING / _STEP)
    bell = np.exp(-((np.arange(-reach, reach + 1) * _STEP / _SMOOTHING) ** 2) / 2)
    return np.convolve(np.pad(values, reach, "edge"), bell / bell.sum(), "valid")
