"""Convolving a histogram with a product of one-axis kernels, on a plane of frequencies.

Frequencies are arrays with two axes, (row, column), of length 1 where they do not vary. Axes that depend on
fewer points are contracted first, so that the expensive steps are large GEMMs.
"""

from collections.abc import Callable, Sequence
from copy import copy

import numpy as np

from hpcnrg.arrays import Array, Complex, Real

_TABLE_NUMBERS = 2**22  # beyond this, a kernel is evaluated a few rows at a time
_STEP_NUMBERS = 2**18  # an intermediate of this size stays in the cache


def _without_round_off(z: Array) -> Array:
    """Sums on an even grid differ in their last bits, and would each cost an evaluation of the kernel."""
    if z.dtype.kind != "f":
        return z
    mantissa, exponent = np.frexp(z)
    return np.ldexp(np.rint(np.ldexp(mantissa, 42)), exponent - 42)


class AxisKernel:
    """K[row, column, grid point] = function(z[row, column]), with `points` grid points."""

    def __init__(self, z: Array, function: Callable[[Array], Complex], points: int) -> None:
        self.z, self._function = z, function
        self._distinct, index = np.unique(_without_round_off(z), return_inverse=True)
        self._index = index.reshape(z.shape)
        self._step = max(1, _TABLE_NUMBERS // points)
        self._table = function(self._distinct) if len(self._distinct) <= self._step else None

    def transposed(self) -> "AxisKernel":
        other = copy(self)
        other.z, other._index = self.z.T, self._index.T
        return other

    def rows(self, rows: slice) -> Complex:
        rows = rows if len(self.z) > 1 else slice(None)
        if self._table is not None:
            return self._table[self._index[rows]]
        return self._function(self.z[rows].ravel()).reshape(*self.z[rows].shape, -1)

    def apply(self, histogram: Array) -> Complex:
        """The convolution of a one-axis histogram, which needs each distinct frequency only once."""
        if self._table is not None:
            return (self._table @ histogram)[self._index]
        starts = range(0, len(self._distinct), self._step)
        return np.concatenate([self._function(self._distinct[i : i + self._step]) @ histogram for i in starts])[
            self._index
        ]


def convolve(histogram: Array, products: Sequence[Sequence[AxisKernel]]) -> Complex:
    """out[t, row, column, x] = sum of histogram[a, b, ..., x] products[t][0][a] products[t][1][b] ...

    The products all have the same frequencies. Where they share a kernel object, they share its work.
    """
    if histogram.ndim == 2:
        return np.array([kernel.apply(histogram) for (kernel,) in products])
    shapes = [kernel.z.shape for kernel in products[0]]
    if sum(r == 1 < c for r, c in shapes) > sum(c == 1 < r for r, c in shapes):
        flipped = {id(kernel): kernel.transposed() for product in products for kernel in product}
        return convolve(histogram, [[flipped[id(k)] for k in product] for product in products]).swapaxes(1, 2)
    order = sorted(range(len(shapes)), key=lambda axis: (shapes[axis][1] > 1, shapes[axis][0] > 1))
    plane = np.broadcast_shapes(*shapes)
    out = np.empty((len(products), *plane, histogram.shape[-1]), complex)
    arranged = histogram.transpose(*order, -1)[None, None]
    if products[0][order[0]].z.size > len(histogram) // 4:  # the first step then writes more than this copy does
        arranged = np.ascontiguousarray(arranged)
    pending = {t: [product[axis] for axis in order] for t, product in enumerate(products)}
    _descend(arranged, pending, slice(0, plane[0]), out)
    return out


def _descend(partial: Array, pending: dict[int, list[AxisKernel]], rows: slice, out: Complex) -> None:
    """`partial` has axes (row, column, remaining grid axes..., x), and covers `rows`."""
    if partial.ndim == 3:
        out[list(pending), rows] = partial
        return
    for kernel in {id(kernels[0]): kernels[0] for kernels in pending.values()}.values():
        rest = {t: kernels[1:] for t, kernels in pending.items() if kernels[0] is kernel}
        step = rows.stop - rows.start
        if max(len(partial), len(kernel.z)) > 1:
            row_size = kernel.z.shape[1] * max(partial[0, 0, 0].size, partial.shape[2])
            # Each pass reads an operand that all rows share, so it should write about as much.
            step = max(1, max(_STEP_NUMBERS, partial[0].size // 2) // row_size)
        for start in range(0, rows.stop - rows.start, step):
            chunk = slice(rows.start + start, min(rows.start + start + step, rows.stop))
            operand = partial[start : start + step] if len(partial) > 1 else partial
            _descend(_contract(kernel.rows(chunk), operand), rest, chunk, out)


def _contract(kernel: Complex, partial: Array) -> Complex:
    """Sum over the first grid axis, broadcasting rows and columns."""
    plane = np.broadcast_shapes(kernel.shape[:2], partial.shape[:2])
    if np.iscomplexobj(partial):
        if partial.shape[:2] == (1, 1):
            kernel = kernel.reshape(1, 1, -1, kernel.shape[2])
        else:
            kernel = kernel[:, None] if partial.shape[1] == 1 else kernel[:, :, None]
        result = kernel @ partial.reshape(*partial.shape[:3], -1)
    else:
        # The axes that lie before the summed one in memory become a batch, which saves transposing the histogram.
        layout = np.argsort([-stride for stride in partial.strides[2:-1]], kind="stable")
        batch, before = partial[0, 0].transpose(*layout, -1), int(np.argmin(layout))
        result = times_real(kernel.reshape(-1, kernel.shape[2]), batch.reshape(*batch.shape[: before + 1], -1))
        result = result.reshape(*result.shape[:-1], *batch.shape[before + 1 :]).transpose(*np.argsort(layout), -1)
        result = np.ascontiguousarray(result)
    return result.reshape(*plane, *partial.shape[3:])


def times_real(left: Complex, right: Real) -> Complex:
    """A matrix product that does not make `right` complex."""
    rows = left.shape[-2]
    parts = np.concatenate([left.real, left.imag], axis=-2) @ right
    product = np.empty((*parts.shape[:-2], rows, parts.shape[-1]), complex)
    product.real, product.imag = parts[..., :rows, :], parts[..., rows:, :]
    return product
