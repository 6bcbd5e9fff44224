"""The zero-temperature and Keldysh kernels.

The zero-temperature kernel is retarded in every axis. The Keldysh kernel is a sum over the place t of an
operator with index 2: axes before it are advanced, and operators before it contribute (-1)^(k+1). An advanced
axis has the summed widths of the operators to its left, a retarded one those to its right.
"""

from collections.abc import Sequence

import numpy as np

from hpcnrg.arrays import Array, Complex, Real
from hpcnrg.correlators.broadening import Broadening
from hpcnrg.correlators.plane import AxisKernel, convolve
from hpcnrg.psf.grid import Grid

_CACHED_KERNELS = 48
_CACHED_NUMBERS = 2**25


class ZeroTemperature:
    indices = 1

    def __init__(self, broadening: Broadening) -> None:
        self.broadening = broadening
        self._tables: dict[tuple, Complex] = {}

    def vectors(self, points: int) -> Real:
        return np.ones((1, points, 1))

    def convolve(self, psf: Real, grid: Grid, sums: Sequence[Array], widths: Sequence[int]) -> Complex:
        terms = len(self.vectors(len(widths)))
        retarded = [self._kernel(grid, z, sum(widths[i + 1 :]), False) for i, z in enumerate(sums)]
        advanced = [self._kernel(grid, z, sum(widths[: i + 1]), True) for i, z in enumerate(sums[: terms - 1])]
        return convolve(psf, [advanced[:t] + retarded[t:] for t in range(terms)])

    def _kernel(self, grid: Grid, z: Real, multiple: int, advanced: bool) -> AxisKernel:
        def function(omega: Real) -> Complex:
            # All orders and operators of a plane ask for the same few tables.
            key = (grid, multiple, (omega + 0.0).tobytes())  # the sum turns -0.0 into 0.0
            table = self._tables.pop(key, None)
            self._tables[key] = table = (
                grid.unbiased(self.broadening.retarded(omega, grid, multiple)) if table is None else table
            )
            while len(self._tables) > _CACHED_KERNELS or sum(t.size for t in self._tables.values()) > _CACHED_NUMBERS:
                del self._tables[next(iter(self._tables))]
            return table.conj() if advanced else table

        return AxisKernel(z, function, len(grid))


class Keldysh(ZeroTemperature):
    indices = 2

    def vectors(self, points: int) -> Real:
        rows = [[[1.0, -1.0]] * t + [[0.0, 1.0]] + [[1.0, 1.0]] * (points - 1 - t) for t in range(points)]
        vectors = np.array(rows)
        vectors[:, 0] *= 2 ** (1 - points / 2)
        return vectors
