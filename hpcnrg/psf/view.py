"""One shell as the sweeps see it: on the device, with its density matrix and its transition energies."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from hpcnrg.arrays import Integers, Mask, Real
from hpcnrg.kernels.batch import Batch, Binning, Rectangles, areas, extents, only, packing
from hpcnrg.kernels.eigensolver import eigensystem
from hpcnrg.kernels.interface import Kernels, copied, uploaded, zeros
from hpcnrg.model.impurity import Impurity
from hpcnrg.nrg.shell import Sector, Shells
from hpcnrg.parallel.comm import Comm
from hpcnrg.parallel.team import ALONE, Team, balance
from hpcnrg.psf.grid import Grid
from hpcnrg.psf.layout import Layout, States
from hpcnrg.psf.lifting import Lifting
from hpcnrg.psf.stack import NOWHERE, hull, labels
from hpcnrg.symmetry import Blocks, Family, Irrep

# A square root magnifies the round-off of tiny weights. Below this they are split unevenly, with the same product.
_SMOOTH_BELOW = 1e-10
_STABLE_RATIO = 1e-6


@dataclass(frozen=True)
class SolvedChain:
    """What all PSFs of one chain share. States of thermal weight below `tolerance` never act as state 1."""

    impurity: Impurity
    shells: Shells
    grid: Grid
    kernels: Kernels
    tolerance: float = 0.0
    _layouts: list[Layout] = field(default_factory=list, init=False)

    def layout(self, n: int) -> Layout:
        for m in range(len(self._layouts), n + 1):
            previous = self._layouts[-1] if m else None
            self._layouts.append(Layout(self.shells.levels[m], previous, self.impurity.symmetry, self.tolerance))
        return self._layouts[n]

    def start(self, family: Family) -> Batch:
        """What lifts to a family in shell 0."""
        return self.batch(0, family.irrep, self.impurity.space.reduce(family), range(len(family)))

    def batch(self, n: int, irrep: Irrep, blocks: Blocks, labels: range) -> Batch:
        """From the first rows and columns of some blocks in shell n."""
        layout, pairs = self.layout(n), self.layout(n).pairs(irrep)
        keys = [(layout.irreps[bra], layout.irreps[ket]) for bra, ket in zip(pairs.bra, pairs.ket, strict=True)]
        rectangles = pairs.rectangles(layout.all, layout.all)
        shapes = np.array([blocks[key].shape[::2] if key in blocks else (0, 0) for key in keys], int).reshape(-1, 2)
        rectangles[:, 1::2] = rectangles[:, 0::2] + shapes
        return uploaded(self.kernels, [blocks[key] for key in keys if key in blocks], rectangles, labels)

    def blocks(self, n: int, irrep: Irrep, batch: Batch) -> Blocks:
        """The inverse of `batch`, for contiguous blocks."""
        irreps, pairs, flat = self.layout(n).irreps, self.layout(n).pairs(irrep), self.kernels.download(batch.data)
        parts = np.split(flat, np.cumsum(areas(batch.rectangles) * len(batch.labels)))
        each = zip(pairs.bra, pairs.ket, *extents(batch.rectangles), parts, strict=False)
        return {(irreps[a], irreps[b]): x.reshape(m, len(batch.labels), n) for a, b, m, n, x in each if m and n}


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
        from_cold = upward({q: min(active[q], s.kept) for q, s in sectors.items()})
        from_hot = grid.reach(-max(thermal), highest - cut) if thermal else NOWHERE
        return cls(from_cold, from_hot, upward({q: s.kept for q, s in sectors.items()}))


class ShellView(Lifting):
    """`plain` slices a transition. `thermal` also weights it, if it starts from a discarded state.

    It has the matrices of all sectors, or only of those `held`.
    """

    def __init__(self, chain: SolvedChain, n: int, team: Team = ALONE, held: Mask | None = None) -> None:
        layout = chain.layout(n)
        self._held = held = np.full(len(layout.irreps), True) if held is None else held
        irreps = list(compress(layout.irreps, held))
        shell = chain.shells.read(n, set(irreps))
        super().__init__(layout, [shell.vectors[q] for q in irreps], chain.kernels, held)
        self.n, self.grid, self.team, self._sectors = n, chain.grid, team, shell.sectors
        cold = self._counts(layout.cold)
        self._blocks = [shell.density[q][: cold[q], : cold[q]] for q in irreps if cold[q]]
        self._loads = [0.0] * team.blocks.size

    def _counts(self, span: States) -> dict[Irrep, int]:
        return dict(zip(self._sectors, (span[:, 1] - span[:, 0]).tolist(), strict=True))

    @cached_property
    def reach(self) -> Reach:
        return Reach.of(self._sectors, self._counts(self.layout.active), self.grid)

    @property
    def outer_slices(self) -> range:
        return hull(self.reach.active_kept_to_discarded, self.reach.discarded_to_any)

    @cached_property
    def thermal(self) -> Binning:
        sectors = self._sectors.values()
        energies, factors = np.concatenate([s.energies for s in sectors]), np.concatenate([s.weights for s in sectors])
        for first, end in self.layout.kept.tolist():
            factors[first:end] = 1.0
        return self.grid.binning(energies, factors)

    @cached_property
    def plain(self) -> Binning:
        return self.thermal._replace(factors=np.ones_like(self.thermal.factors))

    @cached_property
    def density(self) -> Batch:
        """Its block on the cold states of each sector."""
        return self._on_cold_states(self._blocks)

    @cached_property
    def roots(self) -> list[Batch]:
        """Collective. The root of `density`. If that has tiny weights beside large ones, two that differ in those.

        In single precision the tiny ones are noise, which no second root would mend.
        """
        if self.kernels.precision is np.float32:
            singles = (eigensystem(block.astype(np.float32)) for block in self._blocks)
            return [self._on_cold_states([u * np.sqrt(x.clip(0), dtype=u.dtype) @ u.T for x, u in singles])]
        spectra = list(map(np.linalg.eigh, self._blocks))
        stable = all(values[0] > _STABLE_RATIO * values[-1] > 0 for values, _ in spectra)
        if all(self.team.blocks.allgather(stable)):
            return [self._on_cold_states([vectors * np.sqrt(values) @ vectors.T for values, vectors in spectra])]
        factors: tuple[list[Real], list[Real]] = [], []
        for values, vectors in spectra:
            root = np.sqrt(values + _SMOOTH_BELOW)
            factors[0].append(vectors * (values / root) @ vectors.T)
            factors[1].append(vectors * root @ vectors.T)
        return list(map(self._on_cold_states, factors))

    def _on_cold_states(self, blocks: list[Real]) -> Batch:
        return uploaded(self.kernels, blocks, only(self._held, np.hstack([self.layout.cold] * 2)))

    def zeros(self, rectangles: Rectangles, slices: range, members: int) -> Batch:
        """For this rank's share of these slices."""
        return zeros(self.kernels, rectangles, labels(self.team.own(slices), members))

    def times(self, matrices: Batch, sectors: Integers, blocks: Batch) -> Batch:
        """Each block, with the matrix of its sector on the left."""
        product = zeros(self.kernels, blocks.rectangles, blocks.labels)
        self.kernels.multiply(product, matrices.take(sectors), blocks)
        return product

    def whole_operator(self, old: Batch, irrep: Irrep, rows: States, columns: States) -> Batch:
        """A lifted operator, on every rank. The team shares out the work."""
        ranks, rectangles = self.team.everyone, self.layout.pairs(irrep).rectangles(rows, columns)
        if ranks.size == 1:
            return self.lift(old, irrep, rectangles)
        whole = zeros(self.kernels, rectangles, old.labels)
        mine = _owners(self.layout.lift_costs(rectangles, irrep), [0.0] * ranks.size) == ranks.rank
        self.kernels.add(whole, self.lift(old, irrep, only(mine, rectangles)))
        return self.summed(whole, ranks)

    def my_batches(self, costs: Real, numbers: Integers) -> Iterator[Mask]:
        """This rank's share of the blocks that cost anything, as masks. `numbers` is the memory of each block.

        The ranks of a block group meet once per shell, so they even out the whole shell's load.
        """
        mine = costs > 0 if self.team.blocks.size == 1 else _owners(costs, self._loads) == self.team.blocks.rank
        return self.batches(mine, numbers)

    def batches(self, mine: Mask, numbers: Integers) -> Iterator[Mask]:
        batches = np.cumsum(np.where(mine, numbers, 0)) // self.kernels.batch_numbers
        for batch in dict.fromkeys(batches[mine].tolist()):
            yield mine & (batches == batch)

    def gathered(self, blocks: Batch, slices: range, members: int) -> Batch:
        """All slices of blocks of which every rank in the slice group has its share."""
        ranks, kernels = self.team.slices, self.kernels
        if ranks.size == 1:
            return blocks
        whole = zeros(kernels, blocks.rectangles, labels(slices, members))
        by_slice = blocks.rectangles.copy()  # the members count as columns
        by_slice[:, 3] = by_slice[:, 2] + members * extents(by_slice)[1]
        targets = Batch(whole.data, packing(by_slice, slices)[0], slices.start, slices.stop)
        for rank, flat in enumerate(ranks.allgather_arrays(kernels.download(copied(kernels, blocks).data))):
            own = labels(self.team.own(slices, rank), 1)
            kernels.add(targets.every(ranks.size, rank, own), uploaded(kernels, [flat], by_slice, own))
        return whole

    def summed(self, blocks: Batch, ranks: Comm) -> Batch:
        """The sum over these ranks, which all have the same blocks."""
        if ranks.size == 1:
            return blocks
        return blocks._replace(data=self.kernels.upload(ranks.sum(self.kernels.download(blocks.data))))


def _owners(costs: Real, loads: list[float]) -> Integers:
    """For each block, or -1 if it costs nothing. Adds the costs to `loads`."""
    owners = np.full(len(costs), -1)
    for block, owner in balance({n: cost for n, cost in enumerate(costs.tolist()) if cost}, loads).items():
        owners[block] = owner
        loads[owner] += costs[block]
    return owners
