"""Continuous baths. Delta(nu) is -Im of the retarded hybridization, with no factor 1/pi."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from hpcnrg.arrays import Array, Complex, Integers, Real
from hpcnrg.errors import InputError

_NOISE = 1e-13  # relative to a table's maximum
_ASYMMETRY = 1e-8  # relative weight; a square-root band edge turns round-off of 1e-16 into this
_FAR = 0.05  # half width / distance of a segment, below which six terms of a series reach 1e-16
_BATCH = 2**16  # pairs of a frequency and a segment that are held at once


class Hybridization(ABC):
    """A function Delta(nu) >= 0 of bounded support."""

    @abstractmethod
    def __call__(self, nu: Real) -> Real:
        """Delta(nu)."""

    @abstractmethod
    def transform(self, z: Complex) -> Complex:
        """The integral of Delta(nu) / (pi (z - nu)) over nu, for Im z != 0."""

    @property
    @abstractmethod
    def half_bandwidth(self) -> float:
        """The largest |nu| of the support."""

    @property
    def symmetric(self) -> bool:
        """Whether Delta(-nu) = Delta(nu), up to round-off."""
        return False

    @property
    def metallic(self) -> bool:
        """Whether there is no hard gap around nu = 0."""
        return bool(self(self.half_bandwidth * np.array([-1e-12, 1e-12])).any())

    @property
    def knots(self) -> Real:
        """Frequencies between which Delta is smooth enough for Gaussian quadrature."""
        return np.zeros(0)


@dataclass(frozen=True)
class _Band(Hybridization):
    """An even function on [-D, D] that equals Delta at nu = 0."""

    Delta: float
    D: float

    @property
    def half_bandwidth(self) -> float:
        return self.D

    @property
    def symmetric(self) -> bool:
        return True


class Box(_Band):
    """Delta(nu) = Delta for |nu| <= D."""

    def __call__(self, nu: Real) -> Real:
        return np.where(np.abs(nu) <= self.D, float(self.Delta), 0.0)

    def transform(self, z: Complex) -> Complex:
        return 2 * self.Delta / np.pi * np.arctanh(self.D / np.asarray(z, dtype=complex))


class Semicircle(_Band):
    """Delta(nu) = Delta sqrt(1 - (nu/D)^2)."""

    def __call__(self, nu: Real) -> Real:
        x = np.asarray(nu, dtype=float) / self.D
        return self.Delta * np.sqrt(np.maximum((1 - x) * (1 + x), 0.0))

    def transform(self, z: Complex) -> Complex:
        x = np.asarray(z, dtype=complex) / self.D
        # Two roots put the cut on the band, and a sum in the denominator cannot cancel at large |z|.
        return self.Delta / (x + np.sqrt(x - 1) * np.sqrt(x + 1))

    @property
    def knots(self) -> Real:
        towards_edge = self.D * (1 - 0.5 ** np.arange(1, 36))  # the edge is a branch point
        return np.concatenate([-towards_edge[::-1], towards_edge])


class Tabulated(Hybridization):
    """Linear between ascending frequencies and zero outside them. A repeated frequency is a step.

    `nu` and `values` hold the table without the zeros that pad it beyond the band.
    """

    def __init__(self, nu: Real, values: Real) -> None:
        nu, values = np.array(nu, dtype=float), np.array(values, dtype=float)
        if nu.ndim != 1 or nu.shape != values.shape or not np.isfinite([nu, values]).all():
            raise InputError("a bath table needs two equally long lists of finite numbers, nu and Delta(nu)")
        if (np.diff(nu) < 0).any() or (values < 0).any():
            raise InputError("a bath table needs ascending frequencies and Delta(nu) >= 0")
        heights = np.where(np.diff(nu) > 0, np.maximum(values[:-1], values[1:]), 0.0)
        if not heights.any():
            raise InputError('the bath table has no weight; for an isolated impurity use bath.kind = "none"')
        filled = np.flatnonzero(heights > _NOISE * heights.max())
        band = slice(filled[0], filled[-1] + 2)
        self.nu: Real = nu[band]
        self.values: Real = values[band]
        wide = np.flatnonzero(np.diff(self.nu))
        self._left, self._right = self.nu[wide], self.nu[wide + 1]
        self._at_left, self._at_right = self.values[wide], self.values[wide + 1]
        self._symmetric = self._mirrors_itself()

    @property
    def half_bandwidth(self) -> float:
        return float(max(-self.nu[0], self.nu[-1]))

    @property
    def symmetric(self) -> bool:
        return self._symmetric

    @property
    def knots(self) -> Real:
        return self.nu

    def __call__(self, nu: Real) -> Real:
        nu = np.asarray(nu, dtype=float)
        inside = np.clip(nu, self.nu[0], self.nu[-1])
        segment = np.searchsorted(self._left, inside, side="right") - 1
        return np.where(inside == nu, self._line(segment, inside), 0.0)

    def transform(self, z: Complex) -> Complex:
        z = np.asarray(z, dtype=complex)
        points = z.ravel()
        result = np.empty_like(points)
        step = max(1, _BATCH // self._left.size)
        for start in range(0, points.size, step):
            result[start : start + step] = self._segment_integrals(points[start : start + step]).sum(axis=1)
        return result.reshape(z.shape) / np.pi

    def _line(self, segment: Integers, x: Array) -> Array:
        """A segment's straight line, in the form that stays accurate next to a zero at either end."""
        left, right = self._left[segment], self._right[segment]
        return (self._at_left[segment] * (right - x) + self._at_right[segment] * (x - left)) / (right - left)

    def _segment_integrals(self, z: Complex) -> Complex:
        """The integral of Delta(nu) / (z - nu) over each segment. Axes: z, segment."""
        rise = self._at_right - self._at_left
        u = (self._right - self._left) / ((z[:, None] - self._left) + (z[:, None] - self._right))
        point, segment = np.nonzero(np.abs(u) > _FAR)
        # Far from a segment the closed form cancels, so sum the series of atanh(u)/u - 1 there.
        u[point, segment] = 0
        u2, series = u * u, np.zeros_like(u)
        for power in range(13, 1, -2):
            series = (series + 1 / power) * u2
        integrals = (self._at_left + self._at_right) * u * (1 + series) + rise * series
        near = z[point]
        log = np.log(near - self._left[segment]) - np.log(near - self._right[segment])
        integrals[point, segment] = self._line(segment, near) * log - rise[segment]
        return integrals

    def _mirrors_itself(self) -> bool:
        """Compare weights, so that a step may move by round-off, and do so at every scale of |nu|."""
        ends = np.unique(np.append(np.abs(self.nu), 0.0))
        widths = np.diff(ends)
        probes = ends[:-1] + np.outer([0.25, 0.75], widths)
        above, below = self(probes), self(-probes)
        odd = np.cumsum(np.abs(above - below).sum(axis=0) * widths)
        even = np.cumsum((above + below).sum(axis=0) * widths)
        up_to_twice = even[np.minimum(np.searchsorted(ends[1:], 2 * ends[1:]), even.size - 1)]
        return bool(np.all(odd <= _ASYMMETRY * up_to_twice + _NOISE * self.values.max() * ends[1:]))


@dataclass(frozen=True)
class Mixture(Hybridization):
    """The sum of the `parts`, each times its weight."""

    weights: tuple[float, ...]
    parts: tuple[Hybridization, ...]

    def __call__(self, nu: Real) -> Real:
        return np.asarray(sum(weight * part(nu) for weight, part in zip(self.weights, self.parts, strict=True)))

    def transform(self, z: Complex) -> Complex:
        return np.asarray(sum(weight * x.transform(z) for weight, x in zip(self.weights, self.parts, strict=True)))

    @property
    def half_bandwidth(self) -> float:
        return max(part.half_bandwidth for part in self.parts)

    @property
    def symmetric(self) -> bool:
        return all(part.symmetric for part in self.parts)

    @property
    def knots(self) -> Real:
        return np.concatenate([[*x.knots, -x.half_bandwidth, x.half_bandwidth] for x in self.parts])
