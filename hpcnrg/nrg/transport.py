"""Moving operators between neighbouring shells: `lift` goes down the chain, and `fold` is its adjoint."""

from collections.abc import Mapping
from functools import lru_cache
from itertools import product

from hpcnrg.arrays import DeviceArray
from hpcnrg.kernels.interface import Kernels
from hpcnrg.nrg.shell import Segment, Shell
from hpcnrg.symmetry.symmetry import Irrep, Symmetry

Pair = tuple[Irrep, Irrep]
DeviceBlocks = dict[Pair, DeviceArray]  # axes (bra, label, ket); a block may lack its last rows
Link = tuple[Segment, Segment, float]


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
        xp, multiply = self.xp, self.kernels.multiply
        bra_vectors, ket_vectors = self.vectors[new[0]], self.vectors[new[1]]
        terms: dict[Segment, list[tuple[DeviceArray, Segment, float]]] = {}
        for row, column, factor in self.links(new, irrep):
            if (row.old, column.old) in old:
                terms.setdefault(row, []).append((old[row.old, column.old], column, factor))
        if not terms:
            return None
        heights = {row: parts[0][0].shape[0] for row, parts in terms.items()}
        labels, columns = next(iter(terms.values()))[0][0].shape[1], ket_vectors.shape[1]
        half = self.kernels.empty((sum(heights.values()) * labels, columns))
        start = 0
        for row, parts in terms.items():
            target = half[start : start + heights[row] * labels, :]
            start += heights[row] * labels
            for n, (block, column, factor) in enumerate(parts):
                stacked = xp.reshape(block, (target.shape[0], block.shape[2]))
                multiply(target, stacked, ket_vectors[column.start : column.stop, :], factor, n > 0)
        left = xp.concat([bra_vectors[row.start : row.start + height, :rows] for row, height in heights.items()])
        lifted = self.kernels.empty((rows, labels * columns))
        multiply(lifted, left.T, xp.reshape(half, (left.shape[0], labels * columns)), 1.0, False)
        return xp.reshape(lifted, (rows, labels, columns))

    def lift_all(self, old: DeviceBlocks, irrep: Irrep, rows: Mapping[Irrep, int] | None = None) -> DeviceBlocks:
        """Every block of an operator. In shell 0, `old` is in the impurity's multiplet basis."""
        lifted = {}
        for bra, sector in self.sectors.items():
            height = len(sector) if rows is None else rows[bra]
            for ket in self.kets(bra, irrep) if height else ():
                if sector.segments:
                    block = self.lift(old, irrep, (bra, ket), height)
                elif (block := old.get((bra, ket))) is not None:
                    block = self.xp.tensordot(self.vectors[bra][:, :height].T, block @ self.vectors[ket], axes=1)
                if block is not None:
                    lifted[bra, ket] = block
        return lifted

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
