"""The kernels on a CPU: BLAS and the compiled loops."""

import math
import sys
from functools import lru_cache

import numpy as np

from hpcnrg.arrays import Array, Integers, Precision, Real
from hpcnrg.errors import HpcnrgError
from hpcnrg.kernels import dense_loops, moment_loops, pair_loops, sliced_loops, triangle_loops
from hpcnrg.kernels.batch import Batch, Binning, Triangle, packing
from hpcnrg.kernels.cache import PRECISIONS
from hpcnrg.kernels.native import DEPTH, lane_count

# Once glibc has freed an array this large, it reuses the memory of smaller ones, and spares them their page faults.
_REUSED_BYTES = 2**25 - 2**16
_FEW_PAIRS = 24  # of labels, which are summed by their moments
_ONES = np.zeros(0)


@lru_cache(maxsize=32)
def _slots(slices: range, count: int) -> Integers:
    slots = np.full(count, -1)
    slots[slices] = np.array(slices) // slices.step
    return slots


def _aligned_zeros(*shape: int) -> Real:
    """NumPy's zeros take no memory until they are written."""
    numbers = np.zeros(math.prod(shape) + 8)
    return numbers[-(numbers.ctypes.data // 8) % 8 :][: math.prod(shape)].reshape(shape)


def _check_blas(kernels: "CpuKernels") -> None:
    """The compiled loops call SciPy's dgemm by its address, so no compiler has checked the integers that it takes."""
    a, product = np.arange(9.0).reshape(3, 3), np.zeros(9)
    table, _ = packing(np.array([[0, 3, 0, 3]]), range(1))
    if sys.byteorder == "little":
        kernels.multiply(Batch(product, table, 0, 1), Batch(a.ravel(), table, 0, 1), Batch(a.ravel(), table, 0, 1))
    if not np.array_equal(product.reshape(3, 3), a @ a):
        raise HpcnrgError(
            "the BLAS of this SciPy does not take little-endian integers of 32 or 64 bits, so its products would be "
            "wrong. Install SciPy from pip."
        )


class CpuKernels:
    """`operations` counts the useful floating-point operations so far, without padding."""

    batch_numbers = 2**19
    memory = math.inf
    precision: Precision = np.float64

    def __init__(self) -> None:
        self.operations = 0
        self._scratch = {precision: (np.zeros(8, np.int64), np.ones(2, precision)) for precision in PRECISIONS}
        _check_blas(self)
        np.empty(_REUSED_BYTES, np.uint8)

    def buffer(self, size: int) -> Array:
        return np.zeros(size, self.precision)

    def upload(self, flat: Array) -> Array:
        return flat.astype(self.precision, copy=False)

    def download(self, buffer: Array) -> Array:
        return buffer

    def finish(self) -> None:
        """Nothing is ever pending."""

    def add(self, out: Batch, blocks: Batch) -> None:
        dense_loops.add[self.precision](out[:], blocks[:])

    def multiply(self, out: Batch, left: Batch, right: Batch, factors: Real | None = None) -> None:
        loop, scratch = dense_loops.multiply[self.precision], self._scratch[self.precision]
        self.operations += loop(out[:], left[:], right[:], _ONES if factors is None else factors, scratch)

    def add_sliced(self, out: Batch, slices: range, left: Batch, right: Batch, factors: Real, binning: Binning) -> None:
        if slices:
            loop, slots = sliced_loops.add_sliced[self.precision], _slots(slices, len(binning.points))
            self.operations += loop(out[:], slots, left[:], right[:], factors, binning[:])

    def pair_sum(self, shape: tuple[int, int, int]) -> "_PairSum":
        return _PairSum(self, *shape)

    def triangle_sum(self, shape: tuple[int, int, int]) -> "_TriangleSum":
        return _TriangleSum(self, *shape)


class _PairSum:
    def __init__(self, kernels: CpuKernels, slices: int, lefts: int, rights: int) -> None:
        self._kernels, self._lefts, self._few = kernels, lefts, lefts * rights <= _FEW_PAIRS
        lanes = lane_count(kernels.precision)
        self._sum = _aligned_zeros(slices, rights, lefts + DEPTH * lanes + -lefts % lanes)

    def add(self, left: Batch, right: Batch, factors: Real, binning: Binning) -> None:
        if left.labels and right.labels:
            by_moments = self._few and binning.cubic and left.low == right.low == 0
            loop = (moment_loops.add_few_pairs if by_moments else pair_loops.add_pairs)[self._kernels.precision]
            self._kernels.operations += loop(self._sum, left[:], right[:], factors, binning[:])

    def total(self) -> Real:
        return self._sum[:, :, : self._lefts].swapaxes(1, 2)

    def resume(self, total: Real, labels: slice) -> None:
        self.total()[:, :, labels] = total


class _TriangleSum:
    def __init__(self, kernels: CpuKernels, c: int, a: int, d: int) -> None:
        self._kernels, self._shape, self._lanes = kernels, (c, a, d), lane_count(kernels.precision)
        # Labels go in groups of at most four, so up to three zeros land beyond the last one.
        self._sum = _aligned_zeros(-(-d // self._lanes), c + 3, a + 3, self._lanes)

    def add(self, operands: Triangle, factors: Real, binning: Binning, inner_is_p: bool) -> None:
        inner, middle, dense, sparse = operands
        if middle.labels:
            batches = inner[:], (middle.T if inner_is_p else middle)[:], dense[:], sparse[:]
            loop = triangle_loops.add_triangles[self._kernels.precision]
            self._kernels.operations += loop(self._sum, inner_is_p, batches, factors, binning[:])

    def total(self) -> Real:
        c, a, d = self._shape
        return self._sum[:, :c, :a].transpose(1, 2, 0, 3).reshape(c, a, len(self._sum) * self._lanes)[:, :, :d]

    def resume(self, total: Real, labels: slice) -> None:
        for place, d in enumerate(range(self._shape[2])[labels]):
            self._sum[d // self._lanes, : self._shape[0], : self._shape[1], d % self._lanes] = total[:, :, place]
