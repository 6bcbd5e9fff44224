"""What the diagonalization and the sweeps need to know about a model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcnrg.arrays import Integers, Real
from hpcnrg.model.conserved import Conserved, Orbitals
from hpcnrg.model.fock import FockSpace
from hpcnrg.model.local import LocalHamiltonian
from hpcnrg.model.site import Site, site_of
from hpcnrg.symmetry import HOLES, Family, Irrep, LocalSpace, Symmetry


@dataclass(frozen=True, eq=False)
class Impurity:
    """A local Hamiltonian and how it couples to chains.

    Channel c has its own chain, which couples to `creators[c]`. A channel is a flavour, or with SU(2) spin both spins
    of an orbital. If `interleaved`, the `coupled` orbitals get their sites in turn.

    The spaces with and without a `core_hole` are truncated separately, and each has its own zero of energy.
    """

    space: LocalSpace
    hamiltonian: Real
    creators: tuple[Family, ...]
    conserved: Conserved
    coupled: Orbitals
    spins: int
    interleaved: bool
    band_levels: tuple[float, ...] = ()  # of each channel's orbital, if those belong to the bands

    @classmethod
    def of(cls, local: LocalHamiltonian, conserved: Conserved, interleaved: bool = False) -> "Impurity":
        space, creators = conserved.space(local.fock), conserved.creators(local.fock, local.coupled)
        levels = np.diag(local.levels)[:: len(local.electrons) // len(creators)].tolist() if local.spin_only else ()
        return cls(space, local.matrix, creators, conserved, local.coupled, local.fock.spins, interleaved, (*levels,))

    @property
    def core_hole(self) -> bool:
        return self.conserved.core_hole

    @property
    def hole_counts(self) -> range:
        return range(2 if self.core_hole else 1)

    @property
    def flavours(self) -> int:
        return self.spins * len(self.coupled)

    @property
    def flavours_per_channel(self) -> int:
        return self.flavours // len(self.creators)

    @property
    def symmetry(self) -> Symmetry:
        return self.space.symmetry

    @property
    def turns(self) -> int:
        """How many shells it takes to give every orbital a site."""
        return len(self.coupled) if self.interleaved else 1

    def site(self, sublattices: Sequence[int]) -> Site:
        return site_of(self.conserved, self.coupled, self.spins, tuple(sublattices))

    def holes(self, sector: Irrep) -> int:
        return sector[HOLES] if self.core_hole else 0

    def spin_multiplets(self, energies: Mapping[Irrep, Real]) -> Real:
        """The ascending levels without a core hole, once for each charge that their multiplet spans."""
        copies = self.symmetry.charge_states
        return np.sort(np.concatenate([e.repeat(copies(q)) for q, e in energies.items() if not self.holes(q)]))


def flavour_weights(local: LocalHamiltonian, conserved: Conserved) -> Integers:
    """The quantum numbers that an electron of each flavour adds, with axes (flavour, group)."""
    site = FockSpace(len(local.coupled), local.fock.spins)
    filled = [np.argmax(np.abs(c[0])) for spins in site.annihilators for c in spins]
    if local.paired:  # the quantum numbers are those with holes for spin down
        weights = replace(conserved, spin="charge").weights(site, local.coupled)[filled]
        return np.tile(weights * np.resize([1, -1], len(weights))[:, None], (2, 1))
    return conserved.weights(site, local.coupled)[filled]
