"""Moving operators between neighbouring shells: `lift` goes down the chain, and `fold` is its adjoint."""

import numpy as np

from hpcnrg.arrays import Integers, Mask, Real
from hpcnrg.kernels.batch import Batch, Rectangles, areas, extents, only
from hpcnrg.kernels.interface import Kernels, uploaded, zeros
from hpcnrg.psf.layout import Layout, Links
from hpcnrg.symmetry import Irrep


class Lifting:
    """The map between the kept states of the previous shell and all states of this one.

    `vectors` has a block (product state, eigenstate) for each sector that is `held`. `segments` has one for each place
    of `Layout.segments`, whose rows are numbered as the old states.
    """

    def __init__(self, layout: Layout, vectors: list[Real], kernels: Kernels, held: Mask) -> None:
        self.layout, self.kernels = layout, kernels
        self.vectors = uploaded(kernels, vectors, only(held, np.hstack([layout.all, layout.all])))
        sectors, self._places, _ = layout.segments.shape
        self._segments = self._by_segment(self.vectors.T, np.repeat(np.arange(sectors), self._places), slice(None)).T

    def _by_segment(self, blocks: Batch, chosen: Integers, segments: Integers | slice) -> Batch:
        """The columns of the `chosen` blocks that belong to these segments, numbered as the old states."""
        runs, blocks = self.layout.segments.reshape(-1, 4)[segments], blocks.take(chosen)
        window = np.hstack([blocks.rectangles[:, :2], runs[:, 2:]])
        return blocks.within(window).renumbered(self.layout.previous.all[runs[:, 1], 0] - runs[:, 2])

    def reached(self, old: Batch, irrep: Irrep) -> Mask:
        """Whether the lift of `old` has each block."""
        links = self.layout.links(irrep)
        return np.bincount(links.new, areas(old.rectangles)[links.old], len(self.layout.pairs(irrep).bra)) > 0

    def lift(self, old: Batch, irrep: Irrep, rectangles: Rectangles) -> Batch:
        """These parts of U^T (1 x O) U. The product with the shorter side comes first."""
        lifted, links = zeros(self.kernels, rectangles, old.labels), self.layout.links(irrep)
        links = links.where(np.flatnonzero(areas(rectangles)[links.new] * areas(old.rectangles)[links.old]))
        if len(links.new) and old.labels:
            olds = old.take(links.old)
            (rows, columns), (heights, widths) = extents(rectangles[links.new]), extents(olds.rectangles)
            bra_first, ket_first = (rows * widths) @ (heights + columns), (columns * heights) @ (widths + rows)
            (self._bra_first if 5 * bra_first < 4 * ket_first else self._ket_first)(lifted, olds, irrep, links)
        return lifted

    def _ket_first(self, lifted: Batch, olds: Batch, irrep: Irrep, links: Links) -> None:
        bras, kets = self._ends(irrep)
        halves = links.new * self._places + links.row
        half = self._halves(lifted, halves, olds.rectangles, lifted.rectangles[links.new])
        columns = self._segments.take(kets[links.new, links.column])
        self.kernels.multiply(half.take(halves), olds, columns, links.factors)
        self.kernels.multiply(self._repeated(lifted), self._segments.take(bras.ravel()).T, half)

    def _bra_first(self, lifted: Batch, olds: Batch, irrep: Irrep, links: Links) -> None:
        bras, kets = self._ends(irrep)
        halves = links.new * self._places + links.column
        half = self._halves(lifted, halves, lifted.rectangles[links.new], olds.rectangles)
        rows = self._segments.take(bras[links.new, links.row])
        self.kernels.multiply(half.take(halves), rows.T, olds, links.factors)
        self.kernels.multiply(self._repeated(lifted), half, self._segments.take(kets.ravel()))

    def _ends(self, irrep: Irrep) -> tuple[Integers, Integers]:
        """The segments of each block's bra and ket."""
        pairs, places = self.layout.pairs(irrep), np.arange(self._places)
        return pairs.bra[:, None] * self._places + places, pairs.ket[:, None] * self._places + places

    def _halves(self, lifted: Batch, used: Integers, rows: Rectangles, columns: Rectangles) -> Batch:
        """One block for each segment on one side of each lifted block."""
        rectangles = np.zeros((len(lifted.table) * self._places, 4), np.int64)
        rectangles[used, :2], rectangles[used, 2:] = rows[:, :2], columns[:, 2:]
        return zeros(self.kernels, rectangles, lifted.labels)

    def _repeated(self, lifted: Batch) -> Batch:
        return lifted.take(np.arange(len(lifted.table)).repeat(self._places))

    def fold(self, into: Batch, half: Batch, irrep: Irrep) -> None:
        """Add the partial trace over the site of U X U^T, given half = X U^T."""
        layout, links, (bras, kets) = self.layout, self.layout.links(irrep), self._ends(irrep)
        ratios = layout.trace_factors(irrep)[links.new] / layout.previous.trace_factors(irrep)[links.old]
        columns = self._by_segment(half, links.new, kets[links.new, links.column])
        rows = self._segments.take(bras[links.new, links.row])
        self.kernels.multiply(into.take(links.old), rows, columns, links.factors * ratios)
