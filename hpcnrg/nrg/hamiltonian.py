"""One shell's basis and Hamiltonian, from the kept states of the shell before."""

from collections.abc import Iterable, Sequence
from functools import cache
from itertools import product

import numpy as np

from hpcnrg.arrays import Array, Precision
from hpcnrg.model.impurity import Impurity
from hpcnrg.model.site import Site
from hpcnrg.nrg.shell import Sectors, Segment, Shell
from hpcnrg.nrg.sites import Addition
from hpcnrg.symmetry import Blocks, Irrep

Basis = dict[Irrep, tuple[Segment, ...]]
Pair = tuple[Irrep, Irrep]
Bare = tuple[tuple[Irrep, int, Irrep], ...]  # segments, without their sizes


class SiteAdder:
    """Builds H_n = H_(n-1) + e (n - 1/2) + t (f_new^+ f_old + h.c.), summed over channels and their bonds.

    The on-site term is traceless, so that neglecting the sites beyond a shell shifts no energy. With SU(2) charge, the
    tensor f^+ holds the annihilators too, so that f_new^+ f_old, summed over the channels, is its own conjugate.
    """

    def __init__(self, impurity: Impurity, precision: Precision = np.float64) -> None:
        self.impurity, self.symmetry, self.precision = impurity, impurity.symmetry, precision
        self._known_couplings = cache(self._couplings)

    def product_basis(self, previous: Shell, added: Addition) -> Basis:
        basis: Basis = {}
        for site, multiplet in self.impurity.site(added.sublattices).multiplets:
            for old, sector in ((old, sector) for old, sector in previous.sectors.items() if sector.kept):
                for q in self.symmetry.fuse(site, old):
                    start = basis[q][-1].stop if q in basis else 0
                    basis[q] = (*basis.get(q, ()), Segment(site, multiplet, old, start, start + sector.kept))
        return dict(sorted(basis.items()))

    def _site_element(self, site: Site, channel: int, row: Segment, column: Segment, new: tuple[Irrep, Irrep]) -> float:
        """<row| f_new^+ |column>, which is diagonal in the old states."""
        block = site.creators[channel].get((row.site, column.site))
        if block is None or row.old != column.old:
            return 0.0
        irrep = self.impurity.creators[channel].irrep
        factor = self.symmetry.site_factor(row.old, (row.site, column.site), new, irrep)
        return factor * block[row.multiplet, 0, column.multiplet]

    def _couplings(self, site: Site, channel: int, q: Irrep, states: Bare) -> list[tuple[int, int, float]]:
        """(row, column, a) for each pair of segments with <row| f_new^+ f_old |column> = a <column| f_old^+ |row>."""
        irrep, found = self.impurity.creators[channel].irrep, []
        for (i, row), (j, column) in product(enumerate(Segment(*state, 0, 0) for state in states), repeat=2):
            joins_sites = (row.site, column.site) in site.creators[channel]
            if joins_sites and row.old in self.symmetry.neighbours(column.old, irrep):
                # The product passes through the column's site state and the row's old states.
                between = column._replace(old=row.old)
                amplitude = sum(
                    self._site_element(site, channel, row, between, (q, middle))
                    * self.symmetry.lift_factor(column.site, (column.old, row.old), (q, middle), irrep)
                    for middle in self.symmetry.neighbours(q, irrep)
                )
                found.append((i, j, amplitude / self.symmetry.charge_states(irrep)))
        return [(i, j, amplitude) for i, j, amplitude in found if amplitude]

    def hamiltonian(
        self, q: Irrep, segments: tuple[Segment, ...], previous: Shell, creators: list[Blocks], added: Addition
    ) -> Array:
        """Its lower triangle, in double precision."""
        matrix, site = np.zeros((segments[-1].stop,) * 2), self.impurity.site(added.sublattices)
        present = {channel: terms for channel, terms in enumerate(added.sites) if terms}
        states, spans = tuple(s[:3] for s in segments), [slice(s.start, s.stop) for s in segments]
        for channel, held, hopping in added.bonds:
            for i, j, amplitude in self._known_couplings(site, channel, q, states):
                if (old := creators[held].get((segments[j].old, segments[i].old))) is not None:
                    block = np.float64(hopping * amplitude) * old[:, 0]
                    matrix[spans[max(i, j)], spans[min(i, j)]] += block.T if i > j else block
        diagonal = []
        for s in segments:
            excess = {channel: site.excess[channel][s.site, s.site][s.multiplet, 0, s.multiplet] for channel in present}
            on_site = sum(energy * excess[channel] for channel, (energy, _) in present.items())
            diagonal.append(previous.sectors[s.old].energies[: s.stop - s.start] + on_site)
        np.fill_diagonal(matrix, np.concatenate(diagonal))
        return matrix

    def kept_pairs(self, sectors: Sectors, channel: int, bras: Iterable[Irrep]) -> list[Pair]:
        """The blocks of a creation operator in these rows."""
        irrep, kept = self.impurity.creators[channel].irrep, {q for q, sector in sectors.items() if sector.kept}
        return [
            (bra, ket) for bra in bras if bra in kept for ket in self.symmetry.neighbours(bra, irrep) if ket in kept
        ]

    def old_pairs(self, basis: Basis, channel: int, bras: Iterable[Irrep]) -> list[Pair]:
        """The blocks of the shell before that enter the Hamiltonian of these sectors, or their rows of an operator."""
        irrep = self.impurity.creators[channel].irrep
        olds = dict.fromkeys(old for q in bras for old in [s.old for s in basis[q]] or [q])
        return [(bra, ket) for bra in olds for ket in self.symmetry.neighbours(bra, irrep)]

    def carried(self, shell: Shell, channel: int, old: Blocks, pairs: Sequence[Pair]) -> Blocks:
        """A creation operator of an earlier site, or of the impurity. `shell.vectors` holds the kept columns."""
        irrep = self.impurity.creators[channel].irrep
        return {pair: self._lifted(shell, irrep, pair, old) for pair in pairs}

    def _lifted(self, shell: Shell, irrep: Irrep, pair: Pair, old: Blocks) -> Array:
        bra, ket = shell.vectors[pair[0]], shell.vectors[pair[1]]
        if not shell.sectors[pair[0]].segments:  # `old` is in the impurity's multiplet basis
            return (bra.T @ old[pair][:, 0] @ ket)[:, None].astype(self.precision)
        half = np.zeros((len(bra), ket.shape[1]), self.precision)
        columns: dict[tuple, list[Segment]] = {}
        for column in shell.sectors[pair[1]].segments:
            columns.setdefault(column[:2], []).append(column)
        for row in shell.sectors[pair[0]].segments:
            for column in columns.get(row[:2], ()):
                if (block := old.get((row.old, column.old))) is not None:
                    factor = float(self.symmetry.lift_factor(row.site, (row.old, column.old), pair, irrep))
                    half[row.start : row.stop] += factor * (block[:, 0] @ ket[column.start : column.stop])
        return (bra.T @ half)[:, None]

    def newest(self, shell: Shell, channel: int, added: Addition, pairs: Sequence[Pair]) -> Blocks:
        """The creation operator of the site that this shell adds."""
        site = self.impurity.site(added.sublattices)
        return {pair: self._rotate(shell, site, channel, pair) for pair in pairs}

    def _rotate(self, shell: Shell, site: Site, channel: int, pair: Pair) -> Array:
        bra, ket = shell.vectors[pair[0]], shell.vectors[pair[1]]
        block = np.zeros((bra.shape[1], ket.shape[1]), self.precision)
        for row in shell.sectors[pair[0]].segments:
            for column in shell.sectors[pair[1]].segments:
                if element := float(self._site_element(site, channel, row, column, pair)):
                    block += element * (bra[row.start : row.stop].T @ ket[column.start : column.stop])
        return block[:, None, :]
