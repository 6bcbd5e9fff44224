"""Many blocks in one flat buffer, and the table that finds them. The kernels work on whole batches.

A block has the axes (row, label, column), and covers a rectangle of its shell's states, which are numbered through
all sectors. Labels are numbered through the whole grid. So blocks line up by themselves: an operation acts where its
operands overlap, and skips those that are empty.
"""

from typing import NamedTuple

import numpy as np

from hpcnrg.arrays import DeviceArray, Integers, Mask, Real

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
        table = self.table.copy()
        np.maximum(table[:, 4::2], rectangles[:, 0::2], out=table[:, 4::2])
        np.minimum(table[:, 5::2], rectangles[:, 1::2], out=table[:, 5::2])
        return self._with(table)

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


def extents(rectangles: Rectangles) -> tuple[Integers, Integers]:
    """Heights and widths."""
    sides = np.maximum(rectangles[:, 1::2] - rectangles[:, 0::2], 0)
    return sides[:, 0], sides[:, 1]


def areas(rectangles: Rectangles) -> Integers:
    return np.multiply(*extents(rectangles))


def only(chosen: Mask, rectangles: Rectangles) -> Rectangles:
    """The other blocks are made empty."""
    return np.where(chosen[:, None], rectangles, 0)


def packing(rectangles: Rectangles, labels: range) -> tuple[Integers, int]:
    """The table of contiguous blocks that follow one another, and their total size."""
    heights, widths = extents(rectangles)
    table = np.empty((len(rectangles), 8), np.int64)
    table[:, 1] = row_steps = len(labels) * widths
    table[:, 2], table[:, 3], table[:, 4:] = widths, 1, rectangles
    sizes = heights * row_steps
    ends = sizes.cumsum()
    table[:, 0] = ends - sizes - rectangles[:, 0] * row_steps - labels.start * widths - rectangles[:, 2]
    return table, int(ends[-1]) if len(ends) else 0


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
