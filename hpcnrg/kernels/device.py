"""The kernels on a GPU, written against the array API standard. This is the only module that imports CuPy.

A GPU multiplies dense stacks faster than it follows sparse indices, so a sliced block is dense over the
range of slices that it occupies. Only energies and index lists come from the host.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcnrg.arrays import Array, DeviceArray, Real
from hpcnrg.errors import InputError
from hpcnrg.kernels.interface import Sharing

_WORK_NUMBERS = 2**26  # in the largest intermediate of a triangle


@dataclass(frozen=True)
class DenseSlices:
    """`stack` has axes (bra, slice, member, ket)."""

    slices: range
    stack: DeviceArray


class DeviceKernels:
    def __init__(self, xp: Any, to_host: Callable[[DeviceArray], Real], device: Any = None) -> None:
        self.xp, self._download = xp, to_host
        self._place = {} if device is None else {"device": device}

    def asarray(self, host: Array) -> DeviceArray:
        return self.xp.asarray(np.ascontiguousarray(host), **self._place)

    def to_host(self, array: DeviceArray) -> Real:
        return self._download(array)

    def zeros(self, shape: tuple[int, ...]) -> DeviceArray:
        return self.xp.zeros(shape, dtype=self.xp.float64, **self._place)

    def empty(self, shape: tuple[int, ...]) -> DeviceArray:
        return self.xp.empty(shape, dtype=self.xp.float64, **self._place)

    def multiply(self, out: DeviceArray, a: DeviceArray, b: DeviceArray, factor: float, add: bool) -> None:
        product = float(factor) * (a @ b)
        out[...] = out + product if add else product

    def slice(self, block: DeviceArray, sharing: Sharing) -> DenseSlices:
        slices = range(int(sharing.first.min()), int(sharing.first.max()) + 4)
        places = self.asarray(np.array(slices))[None, :, None] - self.asarray(sharing.first)[:, None, :]
        weights, dense = self.asarray(sharing.weights), self.zeros(places.shape)
        for t in range(4):
            dense = self.xp.where(places == t, weights[:, None, :, t], dense)
        return DenseSlices(slices, dense[:, :, None, :] * block[:, None, :, :])

    def add_product(self, out: DeviceArray, slices: range, sliced: DenseSlices, right: DeviceArray) -> None:
        held = [a for a in slices if a in sliced.slices]
        if held:
            stack = sliced.stack[:, held[0] - sliced.slices.start :: slices.step, ...][:, : len(held), ...]
            product = self.xp.reshape(self.xp.tensordot(stack, right, axes=1), (out.shape[0], -1, out.shape[2]))
            start = slices.index(held[0]) * product.shape[1] // len(held)
            out[:, start : start + product.shape[1], :] += product

    def pair_sum(self, b: range, right_labels: int, left_labels: int) -> "_PairSum":
        return _PairSum(self, b, right_labels, left_labels)

    def triangle_sum(self, slices: range, c_members: int, a_members: int, d_labels: int) -> "_TriangleSum":
        return _TriangleSum(self, slices, c_members, a_members, d_labels)


class _PairSum:
    def __init__(self, kernels: DeviceKernels, b: range, right_labels: int, left_labels: int) -> None:
        self._kernels, self._lowest = kernels, b.start
        self._sum = kernels.zeros((len(b), right_labels, left_labels))

    def add(self, left: DeviceArray, right: DeviceArray, sharing: Sharing, factor: float) -> None:
        kernels, xp = self._kernels, self._kernels.xp
        if not (left.size and right.size):
            return
        order = np.argsort(sharing.first, axis=None, kind="stable")
        stencils, starts = np.unique(sharing.first.ravel()[order], return_index=True)
        weights, index = (
            kernels.asarray(factor * sharing.weights.reshape(-1, 4)[order]),
            kernels.asarray(order),
        )
        left, right = (
            xp.take(xp.reshape(xp.moveaxis(stack, 1, 2), (len(order), -1)), index, axis=0) for stack in (left, right)
        )
        for b, start, stop in zip(stencils.tolist(), starts.tolist(), [*starts[1:].tolist(), len(order)], strict=True):
            shared = weights[start:stop, :, None] * right[start:stop, None, :]
            place = b - self._lowest
            self._sum[place : place + 4, ...] += xp.tensordot(shared, left[start:stop, :], axes=((0,), (0,)))

    def total(self) -> DeviceArray:
        return self._sum


class _TriangleSum:
    def __init__(self, kernels: DeviceKernels, slices: range, c_members: int, a_members: int, d_labels: int) -> None:
        self._kernels, self._origin = kernels, slices.start
        self._sum = kernels.zeros((len(slices) * c_members, len(slices) * a_members, d_labels))

    def _flat(self, sliced: DenseSlices) -> tuple[int, DeviceArray]:
        """The first label, and the stack with axes (bra, label, ket)."""
        rows, _, members, columns = sliced.stack.shape
        return (sliced.slices.start - self._origin) * members, self._kernels.xp.reshape(
            sliced.stack, (rows, -1, columns)
        )

    def add(
        self,
        inner: DenseSlices,
        middle: DeviceArray,
        dense: DeviceArray | None,
        sparse: DenseSlices | None,
        factor: float,
        inner_is_p: bool,
    ) -> None:
        xp = self._kernels.xp
        if not middle.size:
            return
        middle = middle if inner_is_p else xp.moveaxis(middle, (0, 2), (2, 0))
        inner_label, stack = self._flat(inner)
        outers = [] if dense is None else [(0, dense, 0)]
        if sparse is not None:
            outers.append((*self._flat(sparse), 0 if dense is None else dense.shape[2]))
        step = max(1, _WORK_NUMBERS // (stack.shape[1] * middle.shape[1] * middle.shape[2]))
        for start in range(0, stack.shape[0], step):
            rows = slice(start, min(start + step, stack.shape[0]))
            half = xp.tensordot(stack[rows, ...], middle, axes=1)  # (i, inner label, d, j)
            for label, outer, column in outers:
                part = half[..., column : column + outer.shape[2]]
                term = float(factor) * xp.tensordot(outer[rows, ...], part, axes=((0, 2), (0, 3)))
                outer_labels = slice(label, label + outer.shape[1])
                inner_labels = slice(inner_label, inner_label + stack.shape[1])
                if inner_is_p:
                    self._sum[outer_labels, inner_labels, :] += term
                else:
                    self._sum[inner_labels, outer_labels, :] += xp.moveaxis(term, 0, 1)

    def total(self) -> DeviceArray:
        return self._sum


def cupy_kernels(rank_on_node: int) -> DeviceKernels:
    """The ranks of a node take its visible GPUs in turn."""
    try:
        import cupy
    except ImportError as error:
        raise InputError(
            '--backend cupy needs CuPy, which does not import. Install it with pip install ".[cupy]", '
            "or use --backend numpy."
        ) from error
    try:
        cupy.cuda.Device(rank_on_node % cupy.cuda.runtime.getDeviceCount()).use()
        probe = cupy.ones((2, 2))
        cupy.asnumpy(probe @ probe + probe)  # cuBLAS and the run-time compiler load on first use
    except Exception as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(
            f"--backend cupy found no usable GPU ({cause}). Ask for one, or use --backend numpy."
        ) from error
    return DeviceKernels(cupy, cupy.asnumpy)
