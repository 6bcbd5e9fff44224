"""Iterative diagonalization. A sector's owner diagonalizes it, and holds its rows of the operators."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from hpcnrg.arrays import Array, Precision, Real
from hpcnrg.bath.block_chain import BlockChain
from hpcnrg.kernels.eigensolver import eigensystem
from hpcnrg.model.impurity import Impurity
from hpcnrg.nrg.adaptive import Candidates
from hpcnrg.nrg.hamiltonian import Basis, SiteAdder
from hpcnrg.nrg.shell import Sector, Sectors, Shell
from hpcnrg.nrg.sites import Addition, BathChains, additions
from hpcnrg.nrg.truncation import Truncation
from hpcnrg.parallel.comm import SERIAL, Comm
from hpcnrg.parallel.team import my_share
from hpcnrg.symmetry import Blocks, Family, Irrep

_SINGLE_ERROR = 3e-7  # of an eigenvalue, over the largest


@dataclass
class Growth:
    """A chain as far as it is diagonalized, without its eigenvectors.

    `shifts[n][holes]` is what was subtracted to put shell n's ground state at zero. For each channel, `creators` has
    this rank's kept blocks of the last site's creation operator, and `orbital` those of the impurity's, for an
    adaptive cut.
    """

    levels: list[Sectors] = field(default_factory=list)
    shifts: list[list[float]] = field(default_factory=list)
    creators: list[Blocks] = field(default_factory=list)
    orbital: list[Blocks] = field(default_factory=list)


class Eigenstates(NamedTuple):
    growth: Growth
    shells: list[Shell]


class Arithmetic(NamedTuple):
    """The eigensolver has the `precision` of the products only in shells where it moves no level by `resolution`."""

    precision: Precision = np.float64
    resolution: float = 0.0

    def solve(self, lower: Real, unit: float) -> tuple[Real, Array]:
        """`unit` is about the largest energy of the shell."""
        if self.precision is np.float32 and _SINGLE_ERROR * unit < self.resolution:
            lower = np.multiply(lower, 1 / unit, dtype=np.float64, out=lower).astype(np.float32)
            energies, vectors = eigensystem(lower)
            return unit * energies, vectors
        energies, vectors = eigensystem(lower)
        return energies, vectors.astype(self.precision, copy=False)


DOUBLE = Arithmetic()


def diagonalize(
    impurity: Impurity, chains: BathChains, truncation: Truncation, arithmetic: Arithmetic = DOUBLE
) -> Eigenstates:
    """A whole chain in the memory of one rank."""
    growth = Growth()
    vectors = list(grow(growth, impurity, chains, truncation, SERIAL, arithmetic))
    return Eigenstates(growth, list(map(Shell, growth.levels, vectors)))


def my_sectors(sizes: Mapping[Irrep, int], comm: Comm) -> list[Irrep]:
    return my_share({q: float(size) ** 3 for q, size in sorted(sizes.items())}, comm)


def grow(
    growth: Growth,
    impurity: Impurity,
    chains: BathChains,
    truncation: Truncation,
    comm: Comm = SERIAL,
    arithmetic: Arithmetic = DOUBLE,
) -> Iterator[dict[Irrep, Array]]:
    """Adds the remaining shells, and yields this rank's eigenvectors of each. The last shell keeps nothing."""
    start = chains.start if isinstance(chains, BlockChain) else np.eye(len(impurity.creators))
    used = [bool(row.any()) for row in start]
    adder, order = SiteAdder(impurity, arithmetic.precision), additions(chains, impurity.turns)
    for added, following in list(zip([None, *order], [*order, None], strict=True))[len(growth.levels) :]:
        if added:
            basis, energies, vectors = _with_site(growth, adder, added, comm, arithmetic)
        else:
            basis, energies, vectors = _of_impurity(impurity, comm, arithmetic)
            growth.creators = [combined_creators(impurity, row) if comm.rank == 0 else {} for row in start]
            own = [impurity.space.reduce(family) if comm.rank == 0 else {} for family in impurity.creators]
            growth.orbital = own if truncation.adaptive else []
        sectors, shift = _from_ground_state(impurity, comm.sum_blocks(energies), basis)
        if following:
            cuts = [_highest_cut(impurity, space, truncation, following) for space in _spaces(impurity, sectors)]
            sectors = _cut_at(impurity, sectors, cuts)
            _renew_operators(growth, adder, Shell(sectors, vectors), added, used, comm)
            if truncation.adaptive:
                cuts = _best_cuts(impurity, sectors, cuts, growth, sum(used), truncation, following, comm)
                sectors = _cut_at(impurity, sectors, cuts)
                growth.creators = [_kept_part(blocks, sectors) for blocks in growth.creators]
                growth.orbital = [_kept_part(blocks, sectors) for blocks in growth.orbital]
        else:
            growth.creators, growth.orbital = [], []
        growth.levels.append(sectors)
        growth.shifts.append(shift)
        yield vectors
        del vectors


def combined_creators(impurity: Impurity, amplitudes: Real) -> Blocks:
    """sum_a amplitudes[a] d_a^+, over channels that have one irrep."""
    if not (terms := [(x, family) for x, family in zip(amplitudes, impurity.creators, strict=True) if x]):
        return {}
    return impurity.space.reduce(
        Family(terms[0][1].irrep, np.sum([x * family.matrices for x, family in terms], axis=0))
    )


Eigensystems = tuple[
    Basis, dict[Irrep, Real], dict[Irrep, Array]
]  # with the energies and vectors of this rank's sectors


def _of_impurity(impurity: Impurity, comm: Comm, arithmetic: Arithmetic) -> Eigensystems:
    local, energies, vectors = impurity.space.reduce(impurity.space.scalar(impurity.hamiltonian)), {}, {}
    sizes = {q: len(block) for (q, _), block in local.items()}
    for q in my_sectors(sizes, comm):
        energies[q], vectors[q] = arithmetic.solve(np.array(local[q, q][:, 0]), np.inf)
    return dict.fromkeys(sizes, ()), energies, vectors


def _with_site(growth: Growth, adder: SiteAdder, added: Addition, comm: Comm, arithmetic: Arithmetic) -> Eigensystems:
    previous, energies, vectors = Shell(growth.levels[-1], {}), {}, {}
    basis = adder.product_basis(previous, added)
    sizes = {q: segments[-1].stop for q, segments in basis.items()}
    mine = sorted(my_sectors(sizes, comm), key=sizes.__getitem__, reverse=True)  # while the memory is still free
    bonded = {held for _, held, _ in added.bonds}
    creators = [
        comm.collect(blocks, adder.old_pairs(basis, f, mine)) if f in bonded else {}
        for f, blocks in enumerate(growth.creators)
    ]
    unit = max(s.energies[s.kept - 1] for s in previous.sectors.values() if s.kept)
    unit += 2 * np.abs([site for site in added.sites if site]).sum() + 2 * sum(abs(x) for *_, x in added.crossings)
    for q in mine:
        energies[q], vectors[q] = arithmetic.solve(adder.hamiltonian(q, basis[q], previous, creators, added), unit)
    return basis, energies, dict(sorted(vectors.items()))


def _renew_operators(
    growth: Growth, adder: SiteAdder, shell: Shell, added: Addition | None, used: list[bool], comm: Comm
) -> None:
    """`shell` has the vectors of this rank's sectors. Those of their neighbours come from the other ranks."""
    sectors, mine = shell.sectors, list(shell.vectors)
    basis = {q: sector.segments for q, sector in sectors.items()}
    pairs = [adder.kept_pairs(sectors, f, mine) for f in range(len(growth.creators))]
    columns = {q: vectors[:, : sectors[q].kept] for q, vectors in shell.vectors.items()}
    kept = Shell(sectors, comm.collect(columns, dict.fromkeys(q for own in pairs for pair in own for q in pair)))

    def carried(f: int, old: Blocks) -> Blocks:
        return adder.carried(kept, f, comm.collect(old, adder.old_pairs(basis, f, mine)), pairs[f])

    def held(f: int, old: Blocks) -> Blocks:
        return adder.newest(kept, f, added, pairs[f]) if added and added.sites[f] else carried(f, old)

    growth.creators = [held(f, old) if used[f] else {} for f, old in enumerate(growth.creators)]
    growth.orbital = [carried(f, old) for f, old in enumerate(growth.orbital)]


def _from_ground_state(impurity: Impurity, energies: dict[Irrep, Real], basis: Basis) -> tuple[Sectors, list[float]]:
    """The sectors, with nothing kept yet, and the ground-state energy for each number of core holes."""
    grounds = [float(min(e[0] for q, e in energies.items() if impurity.holes(q) == n)) for n in impurity.hole_counts]
    return {q: Sector(energies[q] - grounds[impurity.holes(q)], 0, basis[q]) for q in sorted(basis)}, grounds


def _spaces(impurity: Impurity, sectors: Sectors) -> list[Sectors]:
    """The spaces with and without a core hole are truncated separately."""
    return [{q: s for q, s in sectors.items() if impurity.holes(q) == holes} for holes in impurity.hole_counts]


def _highest_cut(impurity: Impurity, space: Sectors, truncation: Truncation, following: Addition) -> float:
    return truncation.highest_kept(impurity.symmetry, {q: s.energies for q, s in space.items()}, following)


def _best_cuts(
    impurity: Impurity,
    sectors: Sectors,
    highest: list[float],
    new: Growth,
    channels: int,
    truncation: Truncation,
    following: Addition,
    comm: Comm,
) -> list[float]:
    cuts = []
    for space, cut in zip(_spaces(impurity, sectors), highest, strict=True):
        energies = {q: s.energies[: s.kept] for q, s in space.items() if s.kept}
        top = max(s.energies[-1] for s in space.values())
        beyond = min((s.energies[s.kept] for s in space.values() if len(s) > s.kept), default=top)
        candidates = Candidates(
            impurity.symmetry,
            energies,
            new.orbital,
            new.creators,
            channels * impurity.flavours_per_channel,
            cut,
            beyond,
            comm,
        )
        cuts.append(candidates.best_cut(truncation, following))
    return comm.broadcast(cuts)


def _cut_at(impurity: Impurity, sectors: Sectors, cuts: list[float]) -> Sectors:
    return {q: replace(s, kept=int(np.sum(s.energies < cuts[impurity.holes(q)]))) for q, s in sectors.items()}


def _kept_part(blocks: Blocks, sectors: Sectors) -> Blocks:
    parts = {(a, b): block[: sectors[a].kept, :, : sectors[b].kept] for (a, b), block in blocks.items()}
    return {pair: np.ascontiguousarray(block) for pair, block in parts.items() if block.size}
