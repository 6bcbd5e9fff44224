"""The grid of transition energies, e_m = T sinh(m ln(10) / bins_per_decade), and weights on it."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import asinh, ceil, log, pi

import numpy as np

from hpcnrg.arrays import Complex, Real
from hpcnrg.kernels.batch import Binning
from hpcnrg.kernels.blocks import Sharing, share

# A transition that lowers the energy by more than this many T starts from a state of weight below 1e-13.
_THERMAL_REACH = 30.0
# In units of T. Nearer to zero, degenerate levels put weight exactly on a point, where interpolation has no error.
_UNBIASED_FROM = 5.0


@dataclass(frozen=True)
class Grid:
    """Points m = -below..above. `cubic` shares each weight among four points; otherwise the nearest gets it.

    The shares interpolate a kernel by a cubic polynomial. If `rational`, that is divided by e^2 + (pi T)^2, which
    is exact for the lowest Matsubara frequency.
    """

    temperature: float
    bins_per_decade: float
    below: int
    above: int
    cubic: bool = True
    rational: bool = False

    @classmethod
    def covering(
        cls, largest: float, temperature: float, bins_per_decade: float, cubic: bool = True, rational: bool = False
    ) -> "Grid":
        """A grid for transition energies up to `largest`, which leave its two end points empty.

        The disconnected part has sums of two transition energies, so the grid reaches twice as far.
        """

        def points(energy: float) -> int:
            return ceil(asinh(energy / temperature) * bins_per_decade / log(10))

        above = max(points(largest) + 3, points(2 * largest))
        below = min(points(_THERMAL_REACH * temperature) + 1, above)
        return cls(temperature, bins_per_decade, below, above, cubic, rational)

    def with_size(self, size: int) -> "Grid":
        """As `covering` would give it for another largest energy."""
        thermal = Grid.covering(_THERMAL_REACH * self.temperature, self.temperature, self.bins_per_decade).below
        below = min(thermal, size // 2)
        return replace(self, below=below, above=size - 1 - below)

    def __len__(self) -> int:
        return self.below + self.above + 1

    @property
    def step(self) -> float:
        """The relative spacing of points far above T."""
        return log(10) / self.bins_per_decade

    @cached_property
    def energies(self) -> Real:
        return self.temperature * np.sinh(self.step * np.arange(-self.below, self.above + 1))

    @property
    def _curvature(self) -> float:
        """The interpolant's denominator is 1 + curvature e^2."""
        return self.rational / (pi * self.temperature) ** 2

    @cached_property
    def _lagrange_norms(self) -> Real:
        stencils = np.lib.stride_tricks.sliding_window_view(self.energies, 4)
        products = np.prod(stencils[:, :, None] - stencils[:, None, :] + np.eye(4), axis=2)
        return np.ascontiguousarray((1 + self._curvature * stencils**2) / products)

    def share(self, bra: Real, ket: Real) -> Sharing:
        """The weights of ket[j] - bra[i], for ascending `ket`. Energies off the grid go to its ends."""
        ones, bounds = np.ones(len(bra)), np.zeros(len(bra), np.int64)
        return share(self.binning(np.array(ket, float), ones), bra, ones, bounds, bounds + len(ket))

    def binning(self, energies: Real, factors: Real) -> Binning:
        return Binning(energies, factors, self.energies, self._lagrange_norms, self._curvature, self.cubic)

    def reach(self, low: float, high: float) -> range:
        """The points that energies between `low` and `high` can touch."""
        first = self.share(np.zeros(1), np.array([low, high])).first[0]
        return range(int(first[0]), int(first[1]) + 4)

    def weights(self, bra: Real, ket: Real) -> Real:
        """The same as `share`, as a dense array (i, j, point)."""
        sharing = self.share(bra, ket)
        dense = np.zeros((len(bra), len(ket), len(self)))
        np.put_along_axis(dense, sharing.first[..., None] + np.arange(4), sharing.weights, axis=2)
        return dense

    def unbiased(self, kernel: Complex) -> Complex:
        """The values to use for a kernel that is sampled at the grid points, along its last axis.

        The error of cubic interpolation has one sign, that of the fourth derivative, so it adds up over a spectrum.
        Adding its mean over the two adjacent intervals leaves only the part that averages out.
        """
        first, weights = self._mean_error
        corrected = kernel.copy()
        for t, column in enumerate(weights.T):
            end = first + len(column)
            corrected[..., first + 2 : end + 2] += column * kernel[..., first + t : end + t]
        return corrected

    @cached_property
    def _mean_error(self) -> tuple[int, Real]:
        """A first point, and for each run of five from there a fourth difference, scaled to be right for 1/e."""
        first = int(np.searchsorted(self.energies, _UNBIASED_FROM * self.temperature))
        if not self.cubic or self.rational or first + 5 > len(self):
            return 0, np.zeros((0, 5))
        runs = np.lib.stride_tricks.sliding_window_view(self.energies[first:], 5)
        runs = runs / runs[:, 2:3]
        error = np.zeros(len(runs))
        for stencil in (runs[:, :4], runs[:, 1:]):
            inside = np.geomspace(stencil[:, 1], stencil[:, 2], 33)[1::2]
            error += (1 - inside[..., None] / stencil).prod(axis=2).mean(axis=0) / 2
        difference = 1 / np.prod(runs[:, :, None] - runs[:, None, :] + np.eye(5), axis=2)
        return first, (error * runs.prod(axis=1))[:, None] * difference

    @cached_property
    def sums(self) -> Sharing:
        """The weights of e_i + e_j."""
        return self.share(-self.energies, self.energies)
