"""One shell as the sweeps see it: on the device, with its density matrix and its transition energies."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hpcnrg.arrays import DeviceArray
from hpcnrg.kernels.interface import Kernels, Sharing, Sliced
from hpcnrg.model.impurity import Impurity
from hpcnrg.nrg.shell import Sector, Shell
from hpcnrg.nrg.transport import DeviceBlocks, Pair, Transport
from hpcnrg.parallel.comm import Comm
from hpcnrg.parallel.team import ALONE, Team, my_share
from hpcnrg.psf.grid import Grid
from hpcnrg.psf.memo import OperatorMemo
from hpcnrg.psf.stack import NOWHERE, Stack, hull, labels
from hpcnrg.symmetry.space import Family
from hpcnrg.symmetry.symmetry import Irrep

# A square root magnifies the round-off of tiny weights. Below this they are split unevenly, with the same product.
_SMOOTH_BELOW = 1e-10


@dataclass(frozen=True)
class SolvedChain:
    """What all PSFs of one chain share. States of thermal weight below `tolerance` never act as state 1."""

    impurity: Impurity
    shells: Sequence[Shell]
    grid: Grid
    kernels: Kernels
    tolerance: float = 0.0
    memo: OperatorMemo = field(default_factory=OperatorMemo, init=False)

    def start(self, family: Family) -> DeviceBlocks:
        return {pair: self.kernels.asarray(block) for pair, block in self.impurity.space.reduce(family).items()}


def active_rows(sector: Sector, tolerance: float) -> int:
    """How many of a sector's lowest multiplets act as state 1 of the trace."""
    assert sector.weights is not None
    heavy = np.flatnonzero(np.abs(sector.weights) > tolerance)
    return int(heavy[-1]) + 1 if len(heavy) else 0


class Reach(NamedTuple):
    """The slices that a shell's transitions touch, by where they start and end."""

    active_kept_to_discarded: range
    discarded_to_any: range
    kept_to_discarded: range

    @classmethod
    def of(cls, sectors: dict[Irrep, Sector], active: dict[Irrep, int], grid: Grid) -> "Reach":
        tops = [s.energies[-1] for s in sectors.values() if len(s) > s.kept]
        cut = min((s.energies[s.kept] for s in sectors.values() if len(s) > s.kept), default=0.0)

        def upward(rows: dict[Irrep, int]) -> range:
            starts = [sectors[q].energies[count - 1] for q, count in rows.items() if count]
            return grid.reach(cut - max(starts), max(tops)) if starts and tops else NOWHERE

        thermal = [s.energies[active[q] - 1] for q, s in sectors.items() if active[q] > s.kept]
        highest = max(s.energies[-1] for s in sectors.values())
        return cls(
            upward({q: min(active[q], s.kept) for q, s in sectors.items()}),
            grid.reach(-max(thermal), highest - cut) if thermal else NOWHERE,
            upward({q: s.kept for q, s in sectors.items()}),
        )


class Region(NamedTuple):
    """A rectangle of a block that has no kept-kept element."""

    pair: Pair
    rows: slice
    columns: slice
    from_kept: bool


class ShellView(Transport):
    def __init__(self, chain: SolvedChain, n: int, team: Team = ALONE) -> None:
        shell = chain.shells[n]
        super().__init__(shell, chain.impurity.symmetry, chain.kernels)
        self.grid, self.team, self.discards = chain.grid, team, shell.discards
        self._n, self._memo = n, chain.memo
        self.active = {q: active_rows(sector, chain.tolerance) for q, sector in self.sectors.items()}
        self.kept = {q: sector.kept for q, sector in self.sectors.items()}
        self.active_kept = {q: min(self.active[q], self.kept[q]) for q in self.sectors}
        self._density = {
            q: self.kernels.asarray(shell.density[q][:rows, :rows]) for q, rows in self.active_kept.items() if rows
        }
        self._roots: dict[Irrep, list[DeviceArray]] = {}
        self.reach = Reach.of(self.sectors, self.active, self.grid)
        self.outer_slices = hull(self.reach.active_kept_to_discarded, self.reach.discarded_to_any)

    def my_pairs(self, irrep: Irrep, cost: Callable[[Irrep, Irrep], float]) -> list[Pair]:
        """This rank's share of the blocks of an operator. Those that cost nothing are left out."""
        costs = {(bra, ket): cost(bra, ket) for bra in self.sectors for ket in self.kets(bra, irrep)}
        return my_share({pair: value for pair, value in costs.items() if value}, self.team.blocks)

    def whole_operator(self, old: DeviceBlocks, family: Family, rows: Mapping[Irrep, int] | None) -> DeviceBlocks:
        """At least these rows of a family's blocks, on every rank. The team shares out the work."""
        ranks, irrep, key = self.team.everyone, family.irrep, (self._n, family.key)
        if ranks.size == 1 and (key in self._memo.known or self._memo.has_room):
            if key not in self._memo.known:
                self._memo.add(key, self.lift_all(old, irrep))
            return self._memo.known[key]
        if ranks.size == 1 or not all(sector.segments for sector in self.sectors.values()):
            return self.lift_all(old, irrep, rows)
        heights = rows or {q: len(sector) for q, sector in self.sectors.items()}
        pairs = [(bra, ket) for bra in self.sectors if heights[bra] for ket in self.kets(bra, irrep)]
        mine = my_share({pair: self.lift_cost(*pair, heights[pair[0]]) for pair in pairs}, ranks)
        lifted = {pair: self.lift(old, irrep, pair, heights[pair[0]]) for pair in mine}
        return self._summed({pair: block for pair, block in lifted.items() if block is not None}, ranks)

    def lift_cost(self, bra: Irrep, ket: Irrep, rows: int) -> float:
        """Multiplications per label. The first product is block diagonal in about four states of the site."""
        columns = len(self.sectors[ket])
        return len(self.sectors[bra]) * columns * (rows + columns / 4) if rows else 0.0

    def from_kept(self, pair: Pair, rows: int | None = None) -> Region | None:
        """Transitions from the active kept states, or from the first `rows`, to discarded ones."""
        rows = self.active_kept[pair[0]] if rows is None else rows
        ket = self.sectors[pair[1]]
        return Region(pair, slice(0, rows), slice(ket.kept, len(ket)), True) if rows and len(ket) > ket.kept else None

    def from_discarded(self, pair: Pair) -> Region | None:
        rows = slice(self.kept[pair[0]], self.active[pair[0]])
        return Region(pair, rows, slice(0, len(self.sectors[pair[1]])), False) if rows.stop > rows.start else None

    def regions(self, pair: Pair) -> Iterator[Region]:
        return filter(None, (self.from_kept(pair), self.from_discarded(pair)))

    def sharing(self, region: Region, grid: Grid | None = None) -> Sharing:
        bra, ket = self.sectors[region.pair[0]], self.sectors[region.pair[1]]
        return (grid or self.grid).share(bra.energies[region.rows], ket.energies[region.columns])

    def weighted(self, region: Region, block: DeviceArray) -> DeviceArray:
        """The density matrix times a block that has the region's rows."""
        bra = region.pair[0]
        if region.from_kept:
            return self._mixed_rows(self._density[bra], block)
        weights = self.sectors[bra].weights
        assert weights is not None
        return self.kernels.asarray(weights[region.rows, None, None]) * block

    def half_weighted(self, bra: Irrep, left: DeviceArray, right: DeviceArray) -> tuple[DeviceArray, DeviceArray]:
        """Two blocks from the active kept states, each times the square root of the density matrix."""
        if bra not in self._roots:
            values, vectors = np.linalg.eigh(self.kernels.to_host(self._density[bra]))
            root = np.sqrt(values + _SMOOTH_BELOW)
            self._roots[bra] = [self.kernels.asarray(vectors * x @ vectors.T) for x in (values / root, root)]
        return self._mixed_rows(self._roots[bra][0], left), self._mixed_rows(self._roots[bra][1], right)

    def _mixed_rows(self, matrix: DeviceArray, block: DeviceArray) -> DeviceArray:
        out = self.kernels.empty((block.shape[0], block.shape[1] * block.shape[2]))
        self.kernels.multiply(out, matrix, self.xp.reshape(self.copy(block), out.shape), 1.0, False)
        return self.xp.reshape(out, block.shape)

    def sliced(self, operator: DeviceBlocks, region: Region, weighted: bool = False) -> Sliced:
        """w(E_ket - E_bra) O, or w(E_ket - E_bra) (rho O), within a region."""
        block = operator[region.pair][region.rows, :, region.columns]
        return self.kernels.slice(self.weighted(region, block) if weighted else block, self.sharing(region))

    def add_stack(self, out: DeviceArray, whole: range, block: DeviceArray, part: range) -> None:
        """Add a block of the slices `part` to one of the slices `whole`. Both hold this rank's share."""
        if own := self.team.own(part):
            out[:, labels(own, self.team.own(whole), block.shape[1] // len(own)), :] += block

    def times(self, block: DeviceArray, right: DeviceArray, factor: float = 1.0) -> DeviceArray:
        """The product of two blocks, whose labels combine."""
        (rows, count, inner), (_, members, columns) = block.shape, right.shape
        out = self.kernels.empty((rows * count, members * columns))
        left = self.xp.reshape(block, (rows * count, inner))
        self.kernels.multiply(out, left, self.xp.reshape(self.copy(right), (inner, members * columns)), factor, False)
        return self.xp.reshape(out, (rows, count * members, columns))

    def gather_slices(self, block: DeviceArray, slices: range, members: int) -> DeviceArray:
        """All slices of a block of which every rank in the slice group has its share."""
        if self.team.slices.size == 1:
            return block
        rows, _, columns = block.shape
        whole = np.empty((rows, len(slices), members * columns))
        for rank, part in enumerate(self.team.slices.allgather_arrays(self.kernels.to_host(block))):
            if own := self.team.own(slices, rank):
                whole[:, own.start - slices.start :: own.step] = part.reshape(rows, len(own), -1)
        return self.kernels.asarray(whole.reshape(rows, len(slices) * members, columns))

    def merged(self, stack: Stack) -> Stack:
        """The sum of what the ranks of the block group have contributed to a stack."""
        return Stack(stack.slices, self._summed(stack.blocks, self.team.blocks))

    def _summed(self, blocks: DeviceBlocks, ranks: Comm) -> DeviceBlocks:
        if ranks.size > 1:
            total = ranks.sum_blocks({pair: self.kernels.to_host(block) for pair, block in blocks.items()})
            blocks = {pair: self.kernels.asarray(block) for pair, block in total.items()}
        return dict(sorted(blocks.items()))


def walk(
    chain: SolvedChain, families: Sequence[Family], team: Team = ALONE, since: int = 0
) -> Iterator[tuple[int, ShellView, list[DeviceBlocks]]]:
    """Each shell from `since` on, with the matrix elements of these families."""
    distinct = {family.key: family for family in families}
    kept = {key: chain.start(family) for key, family in distinct.items()}
    for n in range(len(chain.shells)):
        view = ShellView(chain, n, team)
        rows = None if n >= since else view.kept
        operators = {key: view.whole_operator(old, distinct[key], rows) for key, old in kept.items()}
        if n >= since:
            yield n, view, [operators[family.key] for family in families]
        kept = {key: view.kept_part(blocks) for key, blocks in operators.items()}
        del operators
