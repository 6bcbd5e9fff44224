"""Many blocks in one flat buffer, and the table that finds them. The kernels work on whole batches.

A block has the axes (row, label, column), and covers a rectangle of its shell's states, which are numbered through
all sectors. Labels are numbered through the whole grid. So blocks line up by themselves: an operation acts where its
operands overlap, and skips those that are empty.
"""

from typing import NamedTuple

import numpy as np

from hpcnrg.arrays import DeviceArray, Integers, Mask, Real
from hpcnrg.kernels.cache import compiled

Rectangles = Integers  # for each block: top, bottom, left, right
_TRANSPOSED = np.array([0, 3, 2, 1, 6, 7, 4, 5])


class Batch(NamedTuple):
    """Element (i, label, j) of a block is data[origin + i row_step + label label_step + j column_step].

    A row of `table` has these four numbers, and then the block's rectangle. The labels are low..high - 1.
    """

    data: DeviceArray
    table: Integers
    low: int
    high: int

    @property
    def labels(self) -> range:
        return range(self.low, self.high)

    @property
    def rectangles(self) -> Rectangles:
        return self.table[:, 4:]

    @property
    def T(self) -> "Batch":
        return self._with(self.table.take(_TRANSPOSED, 1))

    def take(self, blocks: Integers) -> "Batch":
        return self._with(self.table.take(blocks, 0))

    def within(self, rectangles: Rectangles) -> "Batch":
        return self._with(_clipped(self.table, rectangles))

    def renumbered(self, shifts: Integers) -> "Batch":
        """The same elements, with `shifts` added to the numbers of their columns."""
        table = self.table.copy()
        table[:, 0] -= shifts * table[:, 3]
        table[:, 6:] += shifts[:, None]
        return self._with(table)

    def every(self, step: int, offset: int, labels: range) -> "Batch":
        """Label l of the result is label l step + offset."""
        table = self.table.copy()
        table[:, 0] += offset * table[:, 2]
        table[:, 2] *= step
        return Batch(self.data, table, labels.start, labels.stop)

    def _with(self, table: Integers) -> "Batch":
        return Batch(self.data, table, self.low, self.high)


Triangle = tuple[Batch, Batch, Batch, Batch]  # the operands inner, middle, dense and sparse of a triangle sum


# Plans call these for every batch, on short tables. NumPy would take ten times as long.


@compiled("int64[:, ::1](int64[:, :], int64[:, :])")
def _clipped(table: Integers, rectangles: Rectangles) -> Integers:
    if table.shape[1] != 8 or rectangles.shape != (len(table), 4):
        raise ValueError("each block needs one rectangle")
    clipped = table.copy()
    for t in range(len(table)):
        for side in (0, 2):
            clipped[t, 4 + side] = max(table[t, 4 + side], rectangles[t, side])
            clipped[t, 5 + side] = min(table[t, 5 + side], rectangles[t, 1 + side])
    return clipped


@compiled("UniTuple(int64[::1], 2)(int64[:, :])")
def extents(rectangles: Rectangles) -> tuple[Integers, Integers]:
    """Heights and widths."""
    if rectangles.shape[1] != 4:
        raise ValueError("a rectangle has four sides")
    return np.maximum(rectangles[:, 1] - rectangles[:, 0], 0), np.maximum(rectangles[:, 3] - rectangles[:, 2], 0)


@compiled("Tuple((int64[:, ::1], int64))(int64[:, :], int64, int64)")
def _packed(rectangles: Rectangles, first_label: int, labels: int) -> tuple[Integers, int]:
    (heights, widths), table, size = extents(rectangles), np.empty((len(rectangles), 8), np.int64), 0
    for t in range(len(rectangles)):
        table[t, 0] = size - (rectangles[t, 0] * labels + first_label) * widths[t] - rectangles[t, 2]
        table[t, 1], table[t, 2], table[t, 3] = labels * widths[t], widths[t], 1
        for side in range(4):
            table[t, 4 + side] = rectangles[t, side]
        size += heights[t] * labels * widths[t]
    return table, size


def areas(rectangles: Rectangles) -> Integers:
    return np.multiply(*extents(rectangles))


def only(chosen: Mask, rectangles: Rectangles) -> Rectangles:
    """The other blocks are made empty."""
    return np.where(chosen[:, None], rectangles, 0)


def packing(rectangles: Rectangles, labels: range) -> tuple[Integers, int]:
    """The table of contiguous blocks that follow one another, and their total size."""
    return _packed(rectangles, labels.start, len(labels))


class Binning(NamedTuple):
    """How the transition from state i to state j spreads over a grid: factors[i] w_a(energies[j] - energies[i]).

    The last four describe the grid, as in `psf.grid.Grid`. All arrays are on the host.
    """

    energies: Real
    factors: Real
    points: Real
    norms: Real
    curvature: float
    cubic: bool
