"""Moving operators between neighbouring shells: `lift` goes down the chain, and `fold` is its adjoint."""

from collections.abc import Iterator, Mapping
from functools import lru_cache
from itertools import groupby, product

from hpcnrg.arrays import DeviceArray
from hpcnrg.kernels.interface import Kernels
from hpcnrg.nrg.shell import Segment, Shell
from hpcnrg.symmetry.symmetry import Irrep, Symmetry

Pair = tuple[Irrep, Irrep]
DeviceBlocks = dict[Pair, DeviceArray]  # axes (bra, label, ket); a block may lack its last rows
Link = tuple[Segment, Segment, float]
Term = tuple[Link, DeviceArray]  # with the old block that it lifts


@lru_cache(maxsize=2**14)
def _links(
    symmetry: Symmetry, rows: tuple[Segment, ...], columns: tuple[Segment, ...], new: Pair, irrep: Irrep
) -> list[Link]:
    return [
        (row, column, factor)
        for row, column in product(rows, columns)
        if (column.site, column.multiplet) == (row.site, row.multiplet)
        and column.old in symmetry.neighbours(row.old, irrep)
        and (factor := symmetry.lift_factor(row.site, (row.old, column.old), new, irrep))
    ]


class Transport:
    """The map between the kept states of the previous shell and all states of this one."""

    def __init__(self, shell: Shell, symmetry: Symmetry, kernels: Kernels) -> None:
        self.sectors, self.symmetry, self.kernels, self.xp = shell.sectors, symmetry, kernels, kernels.xp
        self.vectors = {q: kernels.asarray(vectors) for q, vectors in shell.vectors.items()}

    def kets(self, bra: Irrep, irrep: Irrep) -> list[Irrep]:
        return [ket for ket in self.symmetry.neighbours(bra, irrep) if ket in self.sectors]

    def links(self, new: Pair, irrep: Irrep) -> list[Link]:
        """The pairs of segments that an operator on the old states connects, with the recoupling factor."""
        return _links(self.symmetry, self.sectors[new[0]].segments, self.sectors[new[1]].segments, new, irrep)

    def lift(self, old: DeviceBlocks, irrep: Irrep, new: Pair, rows: int) -> DeviceArray | None:
        """The first `rows` rows of the block U^T (1 x O) U, or None if it vanishes."""
        bra, ket = self.vectors[new[0]][:, :rows], self.vectors[new[1]]
        if not self.sectors[new[0]].segments:  # in shell 0, `old` is in the impurity's multiplet basis
            return self.xp.tensordot(bra.T, old[new] @ ket, axes=1) if new in old else None
        terms = [(link, old[pair]) for link in self.links(new, irrep) if (pair := (link[0].old, link[1].old)) in old]
        if not terms:
            return None
        height = sum({row: block.shape[0] for (row, _, _), block in terms}.values())
        lifted = self._bra_first(terms, bra, ket) if 2 * rows < height else self._ket_first(terms, bra, ket)
        return self.xp.reshape(lifted, (rows, terms[0][1].shape[1], ket.shape[1]))

    def _ket_first(self, terms: list[Term], bra: DeviceArray, ket: DeviceArray) -> DeviceArray:
        xp, multiply, labels = self.xp, self.kernels.multiply, terms[0][1].shape[1]
        heights = {row: block.shape[0] for (row, _, _), block in terms}
        half = self.kernels.empty((sum(heights.values()) * labels, ket.shape[1]))
        start = 0
        for row, parts in groupby(terms, lambda term: term[0][0]):
            target = half[start : start + heights[row] * labels, :]
            start += heights[row] * labels
            for n, ((_, column, factor), block) in enumerate(parts):
                stacked = xp.reshape(block, (target.shape[0], block.shape[2]))
                multiply(target, stacked, ket[column.start : column.stop, :], factor, n > 0)
        left = xp.concat([bra[row.start : row.start + height, :] for row, height in heights.items()])
        lifted = self.kernels.empty((bra.shape[1], labels * ket.shape[1]))
        multiply(lifted, left.T, xp.reshape(half, (left.shape[0], lifted.shape[1])), 1.0, False)
        return lifted

    def _bra_first(self, terms: list[Term], bra: DeviceArray, ket: DeviceArray) -> DeviceArray:
        """Cheaper if few rows are wanted."""
        xp, multiply, labels = self.xp, self.kernels.multiply, terms[0][1].shape[1]
        lifted = self.kernels.empty((bra.shape[1] * labels, ket.shape[1]))
        by_column = groupby(sorted(terms, key=lambda term: term[0][1].start), lambda term: term[0][1])
        for m, (column, parts) in enumerate(by_column):
            width = column.stop - column.start
            half = self.kernels.empty((bra.shape[1], labels * width))
            for n, ((row, _, factor), block) in enumerate(parts):
                stacked = xp.reshape(block, (block.shape[0], labels * width))
                multiply(half, bra[row.start : row.start + block.shape[0], :].T, stacked, factor, n > 0)
            multiply(lifted, xp.reshape(half, (lifted.shape[0], width)), ket[column.start : column.stop, :], 1.0, m > 0)
        return lifted

    def lift_each(
        self, old: DeviceBlocks, irrep: Irrep, rows: Mapping[Irrep, int] | None = None
    ) -> Iterator[tuple[Pair, DeviceArray]]:
        """The blocks of an operator, one at a time."""
        for bra, sector in self.sectors.items():
            height = len(sector) if rows is None else rows[bra]
            for ket in self.kets(bra, irrep) if height else ():
                if (block := self.lift(old, irrep, (bra, ket), height)) is not None:
                    yield (bra, ket), block

    def lift_all(self, old: DeviceBlocks, irrep: Irrep, rows: Mapping[Irrep, int] | None = None) -> DeviceBlocks:
        return dict(self.lift_each(old, irrep, rows))

    def fold(self, into: DeviceBlocks, half: DeviceArray, irrep: Irrep, new: Pair, rows: Mapping[Irrep, int]) -> None:
        """Add the partial trace over the site of U X U^T, given half = X U^T. Old sector q gets rows[q] rows."""
        xp, dimension = self.xp, self.symmetry.dimension
        height, labels, _ = half.shape
        for row, column, factor in self.links(new, irrep):
            if not rows[row.old]:
                continue
            shape = (rows[row.old], labels, column.stop - column.start)
            if (row.old, column.old) not in into:
                into[row.old, column.old] = self.kernels.zeros(shape)
            self.kernels.multiply(
                xp.reshape(into[row.old, column.old], (shape[0], labels * shape[2])),
                self.vectors[new[0]][row.start : row.start + shape[0], :height],
                xp.reshape(self.copy(half[:, :, column.start : column.stop]), (height, labels * shape[2])),
                factor * dimension(new[0]) / dimension(row.old),
                True,
            )

    def copy(self, view: DeviceArray) -> DeviceArray:
        """A contiguous copy, which does not keep the viewed array alive."""
        copy = self.kernels.empty(view.shape)
        copy[...] = view
        return copy

    def kept_part(self, blocks: DeviceBlocks) -> DeviceBlocks:
        kept = {pair: (self.sectors[pair[0]].kept, self.sectors[pair[1]].kept) for pair in blocks}
        return {pair: self.copy(blocks[pair][:m, :, :n]) for pair, (m, n) in kept.items() if m and n}
