"""The few heavy operations of the sweeps. Each takes batches of equal length, and works on their blocks in turn.

The same block may occur several times in an output, and then gets the sum. `factors` has one number for each block.
A label of a sliced operator is its slice times the number of members, plus the member.
"""

from typing import Protocol

import numpy as np

from hpcnrg.arrays import Array, DeviceArray, Precision, Real
from hpcnrg.kernels.batch import Batch, Binning, Rectangles, Triangle, packing


class Sum(Protocol):
    """A histogram, which stays on the device in whatever form the kernels like."""

    def total(self) -> Real: ...

    def resume(self, total: Real, labels: slice) -> None:
        """Set these places of the last axis."""


class PairSum(Sum, Protocol):
    """S[b, left label, right label] = sum_ij L[i, left, j] w_b(i, j) R[i, right, j]."""

    def add(self, left: Batch, right: Batch, factors: Real, binning: Binning) -> None: ...


class TriangleSum(Sum, Protocol):
    """T[c label, a label, d label] = sum_ijl P[i, a, j] X[j, d, l] Q[i, c, l]."""

    def add(self, operands: Triangle, factors: Real, binning: Binning, inner_is_p: bool) -> None:
        """`inner`, sliced, is Q, or P if `inner_is_p`. It alone gets the factors of `binning`.

        The other one is `dense` in the first columns of its sector, and `sparse`, sliced, in the rest.
        """


class Kernels(Protocol):
    batch_numbers: int  # the size of a batch that makes its planning negligible
    memory: float  # the bytes of a device that this rank may use
    precision: Precision  # of the buffers that it makes from now on

    def buffer(self, size: int) -> DeviceArray:
        """Zeros, as the data of a batch."""

    def upload(self, flat: Array) -> DeviceArray: ...

    def download(self, buffer: DeviceArray) -> Array: ...

    def finish(self) -> None:
        """Operations may wait until this, or a download, needs them."""

    def add(self, out: Batch, blocks: Batch) -> None: ...

    def multiply(self, out: Batch, left: Batch, right: Batch, factors: Real | None = None) -> None:
        """out[i, (label, label'), l] += sum_j left[i, label, j] right[j, label', l]."""

    def add_sliced(self, out: Batch, slices: range, left: Batch, right: Batch, factors: Real, binning: Binning) -> None:
        """out[i, (a // slices.step, member, member'), l] += sum_j w_a(i, j) left[i, member, j] right[j, member', l]."""

    def pair_sum(self, shape: tuple[int, int, int]) -> PairSum: ...

    def triangle_sum(self, shape: tuple[int, int, int]) -> TriangleSum: ...


def zeros(kernels: Kernels, rectangles: Rectangles, labels: range) -> Batch:
    table, size = packing(rectangles, labels)
    return Batch(kernels.buffer(size), table, labels.start, labels.stop)


def uploaded(kernels: Kernels, blocks: list[Real], rectangles: Rectangles, labels: range = range(1)) -> Batch:
    """`blocks` fill the rectangles that are not empty."""
    flat = np.concatenate([np.zeros(0), *(block.ravel() for block in blocks)], dtype=kernels.precision)
    return Batch(kernels.upload(flat), packing(rectangles, labels)[0], labels.start, labels.stop)


def copied(kernels: Kernels, blocks: Batch) -> Batch:
    """Contiguous, and with a buffer of its own."""
    kernels.add(copy := zeros(kernels, blocks.rectangles, blocks.labels), blocks)
    return copy
