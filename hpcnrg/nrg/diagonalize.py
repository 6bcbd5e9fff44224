"""Iterative diagonalization. Each sector is diagonalized by one rank."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.linalg import eigh  # SciPy's holds the GIL, and so stops the thread that tells other hosts that we live

from hpcnrg.arrays import Real
from hpcnrg.bath.chain import Chain
from hpcnrg.model.impurity import Impurity
from hpcnrg.nrg.adaptive import Candidates
from hpcnrg.nrg.hamiltonian import Basis, SiteAdder
from hpcnrg.nrg.shell import Sector, Sectors, Shell
from hpcnrg.nrg.sites import Addition, additions
from hpcnrg.nrg.truncation import Truncation
from hpcnrg.parallel.comm import SERIAL, Comm
from hpcnrg.parallel.team import my_share
from hpcnrg.symmetry import Blocks, Irrep


@dataclass
class Growth:
    """A chain as far as it is diagonalized, without its eigenvectors.

    `shifts[n][holes]` is what was subtracted to put shell n's ground state at zero. For each channel, `creators` has
    the kept blocks of the last site's creation operator, and `orbital` those of the impurity's, for an adaptive cut.
    """

    levels: list[Sectors] = field(default_factory=list)
    shifts: list[list[float]] = field(default_factory=list)
    creators: list[Blocks] = field(default_factory=list)
    orbital: list[Blocks] = field(default_factory=list)


class Eigenstates(NamedTuple):
    growth: Growth
    shells: list[Shell]


def diagonalize(impurity: Impurity, chains: Sequence[Chain], truncation: Truncation) -> Eigenstates:
    """A whole chain in the memory of one rank."""
    growth = Growth()
    vectors = list(grow(growth, impurity, chains, truncation))
    return Eigenstates(growth, list(map(Shell, growth.levels, vectors)))


def my_sectors(sizes: Mapping[Irrep, int], comm: Comm) -> list[Irrep]:
    return my_share({q: float(size) ** 3 for q, size in sorted(sizes.items())}, comm)


def grow(
    growth: Growth, impurity: Impurity, chains: Sequence[Chain], truncation: Truncation, comm: Comm = SERIAL
) -> Iterator[dict[Irrep, Real]]:
    """Adds the remaining shells, and yields this rank's eigenvectors of each. The last shell keeps nothing.

    `chains` has one chain per channel.
    """
    adder, order = SiteAdder(impurity), additions(chains, impurity.turns)
    for added, following in list(zip([None, *order], [*order, None], strict=True))[len(growth.levels) :]:
        if added:
            previous = Shell(growth.levels[-1], {})
            basis = adder.product_basis(previous, added)
            sizes = {q: segments[-1].stop for q, segments in basis.items()}
        else:
            local = impurity.space.reduce(impurity.space.scalar(impurity.hamiltonian))
            sizes = {q: len(block) for (q, _), block in local.items()}
            basis = dict.fromkeys(sizes, ())
            growth.creators = [impurity.space.reduce(family) for family in impurity.creators]
            growth.orbital = growth.creators if truncation.adaptive else []
        energies, vectors = {}, {}
        for q in my_sectors(sizes, comm):
            matrix = adder.hamiltonian(q, basis[q], previous, growth.creators, added) if added else local[q, q][:, 0]
            energies[q], columns = eigh(matrix)
            del matrix
            vectors[q] = np.ascontiguousarray(columns)
        sectors, shift = _from_ground_state(impurity, comm.sum_blocks(energies), basis)
        if following:
            cuts = [_highest_cut(impurity, space, truncation, following) for space in _spaces(impurity, sectors)]
            sectors = _cut_at(impurity, sectors, cuts)
            kept = Shell(sectors, comm.sum_blocks({q: u[:, : sectors[q].kept] for q, u in vectors.items()}))
            growth.creators = [
                adder.newest(kept, f, added) if added and added.sites[f] else adder.carried(kept, f, old)
                for f, old in enumerate(growth.creators)
            ]
            growth.orbital = [adder.carried(kept, f, old) for f, old in enumerate(growth.orbital)]
            if truncation.adaptive:
                lowered = partial(_best_cuts, impurity, sectors, cuts, growth, truncation, following)
                sectors = _cut_at(impurity, sectors, comm.from_root(lowered))
                growth.creators = [_kept_part(blocks, sectors) for blocks in growth.creators]
                growth.orbital = [_kept_part(blocks, sectors) for blocks in growth.orbital]
            del kept
        else:
            growth.creators, growth.orbital = [], []
        growth.levels.append(sectors)
        growth.shifts.append(shift)
        yield vectors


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
    impurity: Impurity, sectors: Sectors, highest: list[float], new: Growth, truncation: Truncation, following: Addition
) -> list[float]:
    cuts = []
    for space, cut in zip(_spaces(impurity, sectors), highest, strict=True):
        energies = {q: s.energies[: s.kept] for q, s in space.items() if s.kept}
        top = max(s.energies[-1] for s in space.values())
        beyond = min((s.energies[s.kept] for s in space.values() if len(s) > s.kept), default=top)
        candidates = Candidates(impurity.symmetry, energies, new.orbital, new.creators, impurity.flavours, cut, beyond)
        cuts.append(candidates.best_cut(truncation, following))
    return cuts


def _cut_at(impurity: Impurity, sectors: Sectors, cuts: list[float]) -> Sectors:
    return {q: replace(s, kept=int(np.sum(s.energies < cuts[impurity.holes(q)]))) for q, s in sectors.items()}


def _kept_part(blocks: Blocks, sectors: Sectors) -> Blocks:
    parts = {(a, b): block[: sectors[a].kept, :, : sectors[b].kept] for (a, b), block in blocks.items()}
    return {pair: np.ascontiguousarray(block) for pair, block in parts.items() if block.size}
