"""The kernels on a CPU: BLAS and the compiled sparse loops."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from hpcnrg.arrays import Array, Integers, Real
from hpcnrg.kernels import loops
from hpcnrg.kernels.interface import Sharing
from hpcnrg.kernels.native import LANES, WIDE, aligned_zeros, gemm

Packed = tuple[Real, Integers, Integers, Integers]

_NO_DENSE = np.zeros((0, 0, 0))
_NO_SPARSE = (
    np.zeros((0, 0, 0, 4)),
    np.zeros(0, np.int64),
    np.zeros(0, np.int64),
    np.zeros((0, 1), np.int64),
)
MAX_SLICES = 4096
_FEW_PRODUCTS = 9


@lru_cache(maxsize=32)
def _slots(slices: range) -> Integers:
    slots = np.full(MAX_SLICES, -1)
    slots[list(slices)] = np.arange(len(slices))
    return slots


def _aligned(shape: tuple[int, ...]) -> Real:
    return aligned_zeros(math.prod(shape)).reshape(shape)


class CpuKernels:
    """`operations` counts the useful floating-point operations so far, without padding."""

    xp: Any = np

    def __init__(self) -> None:
        self.operations = 0

    def asarray(self, host: Array) -> Array:
        return host

    def to_host(self, array: Real) -> Real:
        return array

    def zeros(self, shape: tuple[int, ...]) -> Real:
        return np.zeros(shape)

    def empty(self, shape: tuple[int, ...]) -> Real:
        return np.empty(shape)

    def multiply(self, out: Real, a: Real, b: Real, factor: float, add: bool) -> None:
        if out.size:
            self.operations += gemm(out, a, b, factor, add)

    def slice(self, block: Real, sharing: Sharing) -> Packed:
        return loops.pack(block, sharing.first, sharing.weights)

    def add_product(self, out: Real, slices: range, sliced: Packed, right: Real) -> None:
        self.operations += loops.add_product(out, _slots(slices), *sliced, right)

    def pair_sum(self, b: range, right_labels: int, left_labels: int) -> "_PairSum":
        return _PairSum(self, b, right_labels, left_labels)

    def triangle_sum(self, slices: range, c_members: int, a_members: int, d_labels: int) -> "_TriangleSum":
        return _TriangleSum(self, slices, c_members, a_members, d_labels)


class _PairSum:
    def __init__(self, kernels: CpuKernels, b: range, right_labels: int, left_labels: int) -> None:
        self._kernels, self._lowest, self._left_labels = kernels, b.start, left_labels
        self._sum = _aligned((len(b), right_labels, left_labels + -left_labels % WIDE))

    def add(self, left: Real, right: Real, sharing: Sharing, factor: float) -> None:
        if left.size and right.size:
            loop = loops.add_few_pairs if left.shape[1] * right.shape[1] <= _FEW_PRODUCTS else loops.add_pairs
            self._kernels.operations += loop(
                self._sum, self._lowest, left, right, sharing.first, sharing.weights, factor
            )

    def total(self) -> Real:
        return self._sum[:, :, : self._left_labels]


class _TriangleSum:
    def __init__(self, kernels: CpuKernels, slices: range, c_members: int, a_members: int, d_labels: int) -> None:
        self._kernels, self._origin = kernels, slices.start
        self._shape = (len(slices) * c_members, len(slices) * a_members, d_labels)
        # Labels go in groups of at most four, so up to three zeros land beyond the last one.
        self._sum = _aligned((-(-d_labels // LANES), self._shape[0] + 3, self._shape[1] + 3, LANES))

    def add(
        self,
        inner: Packed,
        middle: Real,
        dense: Real | None,
        sparse: Packed | None,
        factor: float,
        inner_is_p: bool,
    ) -> None:
        if not (middle.size and inner[0].size):
            return
        c_step = self._sum.shape[2] * LANES
        d_step = self._sum.shape[1] * c_step
        self._kernels.operations += loops.add_triangles(
            self._sum.reshape(-1),
            (d_step, LANES, c_step) if inner_is_p else (d_step, c_step, LANES),
            self._origin,
            *inner,
            middle.T if inner_is_p else middle,
            _NO_DENSE if dense is None else dense,
            *(_NO_SPARSE if sparse is None else sparse),
            factor,
        )

    def total(self) -> Real:
        c, a, d = self._shape
        return self._sum[:, :c, :a].transpose(1, 2, 0, 3).reshape(c, a, len(self._sum) * LANES)[:, :, :d]
