"""Iterative diagonalization. Each sector is diagonalized, and then held, by one rank."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from hpcnrg.arrays import Real
from hpcnrg.bath.chain import Chain
from hpcnrg.kernels.cpu import CpuKernels
from hpcnrg.model.impurity import Impurity
from hpcnrg.nrg.shell import Sector, Segment, Shell
from hpcnrg.nrg.transport import Transport
from hpcnrg.nrg.truncation import Truncation
from hpcnrg.parallel.comm import SERIAL, Comm
from hpcnrg.parallel.team import my_share
from hpcnrg.symmetry.space import Blocks
from hpcnrg.symmetry.symmetry import Irrep

Basis = dict[Irrep, tuple[Segment, ...]]


@dataclass(frozen=True)
class Eigenstates:
    """`shifts[n, holes]` is what was subtracted to put shell n's ground state at zero."""

    shells: list[Shell]
    shifts: Real


def diagonalize(
    impurity: Impurity,
    chains: Sequence[Chain],
    truncation: Truncation,
    comm: Comm = SERIAL,
    after_shell: Callable[[], None] = lambda: None,
) -> Eigenstates:
    """`chains` has one chain per flavour, all of one length. The last shell keeps nothing."""
    length = len(chains[0].hoppings)
    adder = _SiteAdder(impurity)
    local = impurity.space.reduce(impurity.space.scalar(impurity.hamiltonian))
    sizes = {q: len(block) for (q, _), block in local.items()}
    basis: Basis = dict.fromkeys(sizes, ())
    shells: list[Shell] = []
    shifts = []
    creators: list[Blocks] = []
    for n in range(length + 1):
        if n:
            basis = adder.product_basis(shells[-1])
            sizes = {q: segments[-1].stop for q, segments in basis.items()}
        energies, vectors = {}, {}
        for q in my_share({q: float(size) ** 3 for q, size in sizes.items()}, comm):
            matrix = adder.hamiltonian(q, basis[q], shells[-1], creators, chains, n - 1) if n else local[q, q][:, 0]
            energies[q], vectors[q] = eigh(matrix, driver="evd", check_finite=False)
        sectors, shift = _truncate(impurity, comm.sum_blocks(energies), basis, truncation if n < length else None)
        shells.append(Shell(sectors, {q: np.ascontiguousarray(u) for q, u in vectors.items()}))
        shifts.append(shift)
        if n < length:
            kept = comm.sum_blocks({q: u[:, : sectors[q].kept] for q, u in shells[-1].vectors.items()})
            creators = adder.kept_creators(Shell(sectors, kept), n)
        after_shell()
    return Eigenstates(shells, np.array(shifts))


def _truncate(
    impurity: Impurity, energies: dict[Irrep, Real], basis: Basis, truncation: Truncation | None
) -> tuple[dict[Irrep, Sector], list[float]]:
    sectors, shifts = {}, []
    for holes in range(1 + impurity.core_hole):
        space = [q for q in basis if impurity.holes(q) == holes]
        levels = np.concatenate([energies[q] for q in space])
        dimensions = np.concatenate([[impurity.symmetry.dimension(q)] * len(energies[q]) for q in space])
        ground = levels.min()
        cut = -np.inf if truncation is None else truncation.highest_kept(levels - ground, dimensions)
        for q in space:
            sectors[q] = Sector(energies[q] - ground, int(np.sum(energies[q] - ground < cut)), basis[q])
        shifts.append(ground)
    return dict(sorted(sectors.items())), shifts


class _SiteAdder:
    """Builds H_n = H_(n-1) + e (n - 1/2) + t (f_new^+ f_old + h.c.), summed over flavours.

    The on-site term is traceless, so that neglecting the sites beyond a shell shifts no energy.
    """

    def __init__(self, impurity: Impurity) -> None:
        self.impurity, self.symmetry = impurity, impurity.symmetry
        site = impurity.site
        self.site_creators = [site.reduce(family) for family in impurity.site_creators]
        self.numbers = []
        for family in impurity.site_creators:
            excess = sum(creator @ creator.T - np.eye(site.size) / 2 for creator in family.matrices[0])
            self.numbers.append(site.reduce(site.scalar(np.asarray(excess))))

    def product_basis(self, previous: Shell) -> Basis:
        basis: Basis = {}
        for site, multiplets in self.impurity.site.multiplets.items():
            for multiplet in range(len(multiplets)):
                for old, sector in previous.sectors.items():
                    for q in self.symmetry.fuse(site, old) if sector.kept else ():
                        start = basis[q][-1].stop if q in basis else 0
                        basis[q] = (
                            *basis.get(q, ()),
                            Segment(site, multiplet, old, start, start + sector.kept),
                        )
        return dict(sorted(basis.items()))

    def _site_element(self, flavour: int, row: Segment, column: Segment, new: tuple[Irrep, Irrep]) -> float:
        """<row| f_new^+ |column>, which is diagonal in the old states."""
        block = self.site_creators[flavour].get((row.site, column.site))
        if block is None or row.old != column.old:
            return 0.0
        irrep = self.impurity.site_creators[flavour].irrep
        factor = self.symmetry.site_factor(row.old, (row.site, column.site), new, irrep)
        return factor * block[row.multiplet, 0, column.multiplet]

    def hamiltonian(
        self,
        q: Irrep,
        segments: tuple[Segment, ...],
        previous: Shell,
        creators: list[Blocks],
        chains: Sequence[Chain],
        site: int,
    ) -> Real:
        matrix = np.zeros((segments[-1].stop,) * 2)
        for flavour, chain in enumerate(chains):
            irrep = self.impurity.creators[flavour].irrep
            for row in segments:
                for column in segments:
                    # f_new^+ f_old passes through the column's site state and the row's old states.
                    old = creators[flavour].get((column.old, row.old))
                    if old is None:
                        continue
                    between = Segment(column.site, column.multiplet, row.old, 0, 0)
                    amplitude = sum(
                        self._site_element(flavour, row, between, (q, middle))
                        * self.symmetry.lift_factor(column.site, (column.old, row.old), (q, middle), irrep)
                        for middle in self.symmetry.neighbours(q, irrep)
                    )
                    matrix[row.start : row.stop, column.start : column.stop] += (
                        chain.hoppings[site] * amplitude * old[:, 0].T
                    )
        diagonal = [
            previous.sectors[s.old].energies[: s.stop - s.start]
            + sum(
                chain.energies[site] * number[s.site, s.site][s.multiplet, 0, s.multiplet]
                for chain, number in zip(chains, self.numbers, strict=True)
            )
            for s in segments
        ]
        return matrix + matrix.T + np.diag(np.concatenate(diagonal))

    def kept_creators(self, shell: Shell, n: int) -> list[Blocks]:
        """The creation operators of the site last added. `shell.vectors` holds the kept columns."""
        transport = Transport(shell, self.symmetry, CpuKernels())
        kept = {q: sector.kept for q, sector in shell.sectors.items()}
        creators = []
        for flavour, family in enumerate(self.impurity.creators):
            if n == 0:
                blocks = transport.lift_all(self.impurity.space.reduce(family), family.irrep, kept)
            else:
                pairs = [(bra, ket) for bra in kept for ket in transport.kets(bra, family.irrep)]
                blocks = {pair: self._rotate(shell, flavour, pair) for pair in pairs if kept[pair[0]] * kept[pair[1]]}
            creators.append({pair: block for pair, block in blocks.items() if block.size})
        return creators

    def _rotate(self, shell: Shell, flavour: int, pair: tuple[Irrep, Irrep]) -> Real:
        bra, ket = shell.vectors[pair[0]], shell.vectors[pair[1]]
        block = np.zeros((bra.shape[1], ket.shape[1]))
        for row in shell.sectors[pair[0]].segments:
            for column in shell.sectors[pair[1]].segments:
                if element := self._site_element(flavour, row, column, pair):
                    block += element * bra[row.start : row.stop].T @ ket[column.start : column.stop]
        return block[:, None, :]
