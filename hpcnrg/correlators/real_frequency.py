"""The zero-temperature and Keldysh kernels.

The zero-temperature kernel is retarded in every axis. The Keldysh kernel is a sum over the place t of an
operator with index 2: axes before it are advanced, and operators before it contribute (-1)^(k+1). An advanced
axis has the summed widths of the operators to its left, a retarded one those to its right.
"""

from collections.abc import Sequence

import numpy as np

from hpcnrg.arrays import Complex, Real
from hpcnrg.correlators.broadening import Broadening
from hpcnrg.correlators.convolution import RANK_TOLERANCE, AxisKernel, Chunks, Convolution
from hpcnrg.correlators.points import Axis
from hpcnrg.psf.grid import Grid

_CACHED_KERNELS = 48
_CACHED_NUMBERS = 2**23


class ZeroTemperature:
    """`bosonic` replaces the broadening on the axis of a bosonic frequency. Kernels are compressed to `tolerance`."""

    indices = 1

    def __init__(
        self, broadening: Broadening, bosonic: Broadening | None = None, tolerance: float = RANK_TOLERANCE
    ) -> None:
        self.broadening, self.bosonic, self.tolerance = broadening, bosonic or broadening, tolerance
        self._tables: dict[tuple, Complex] = {}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.broadening}, {self.bosonic}, {self.tolerance})"

    def vectors(self, points: int) -> Real:
        return np.ones((1, points, 1))

    def convolve(self, psf: Real, grid: Grid, sums: Sequence[Axis], widths: Sequence[int], boson: int | None) -> Chunks:
        terms = len(self.vectors(len(widths)))
        axes = [(self.bosonic if i == boson else self.broadening, grid, z.values) for i, z in enumerate(sums)]
        retarded = [self._kernel(*axis, sum(widths[i + 1 :]), False) for i, axis in enumerate(axes)]
        advanced = [self._kernel(*axis, sum(widths[: i + 1]), True) for i, axis in enumerate(axes[: terms - 1])]
        return Convolution(psf, sums, [advanced[:t] + retarded[t:] for t in range(terms)], self.tolerance).chunks

    def _kernel(self, broadening: Broadening, grid: Grid, z: Real, multiple: int, advanced: bool) -> AxisKernel:
        multiple = 1 if broadening.same_for_all else multiple

        def function(omega: Real) -> Complex:
            # All orders and operators of a plane ask for the same few tables.
            key = (broadening, grid, multiple, len(z), (omega + 0.0).tobytes())  # the sum turns -0.0 into 0.0
            table = self._tables.pop(key, None)
            if table is None:
                table = grid.unbiased(broadening.retarded(omega, grid, multiple, among=z))
            self._tables[key] = table
            while len(self._tables) > _CACHED_KERNELS or sum(t.size for t in self._tables.values()) > _CACHED_NUMBERS:
                del self._tables[next(iter(self._tables))]
            return table.conj() if advanced else table

        return AxisKernel(z, function, len(grid), (-1 if advanced else 1) if broadening.same_for_all else 0)


class Keldysh(ZeroTemperature):
    indices = 2

    def vectors(self, points: int) -> Real:
        rows = [[[1.0, -1.0]] * t + [[0.0, 1.0]] + [[1.0, 1.0]] * (points - 1 - t) for t in range(points)]
        vectors = np.array(rows)
        vectors[:, 0] *= 2 ** (1 - points / 2)
        return vectors


class Continued(ZeroTemperature):
    """The broadened functions at Matsubara frequencies, in units of pi T. Zero is the real frequency zero."""

    def convolve(self, psf: Real, grid: Grid, sums: Sequence[Axis], widths: Sequence[int], boson: int | None) -> Chunks:
        def kernel(axis: int) -> AxisKernel:
            broadening = self.bosonic if axis == boson else self.broadening

            def factor(n: int) -> Complex:
                key = (broadening, grid, abs(n), sum(widths[axis + 1 :] if n > 0 else widths[: axis + 1]))
                if key not in self._tables:
                    self._tables[key] = broadening.continued(np.pi * grid.temperature * abs(n), grid, key[-1])
                return self._tables[key].real + 1j * np.sign(n) * self._tables[key].imag

            return AxisKernel(sums[axis].values, lambda ns: grid.unbiased(np.array(list(map(factor, ns)))), len(grid))

        return Convolution(psf, sums, [[kernel(axis) for axis in range(len(sums))]]).chunks
