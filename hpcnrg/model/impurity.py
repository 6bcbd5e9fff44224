"""What the diagonalization and the sweeps need to know about a model."""

from dataclasses import dataclass

import numpy as np

from hpcnrg.arrays import Integers, Real
from hpcnrg.model.conserved import Conserved
from hpcnrg.model.fock import FockSpace
from hpcnrg.model.local import LocalHamiltonian
from hpcnrg.symmetry.space import Family, LocalSpace
from hpcnrg.symmetry.symmetry import Irrep, Symmetry


@dataclass(frozen=True, eq=False)
class Impurity:
    """A local Hamiltonian and how it couples to chains.

    Channel c has its own chain, which hops between `creators[c]` on the impurity and `site_creators[c]` on a site.
    A channel is a flavour, or with SU(2) both spins of an orbital. If `interleaved`, the orbitals get their sites in
    turn.

    The last label of an irrep counts core holes if `core_hole` is set. The two spaces are then truncated
    separately, and each has its own zero of energy.
    """

    space: LocalSpace
    hamiltonian: Real
    creators: tuple[Family, ...]
    site: LocalSpace
    site_creators: tuple[Family, ...]
    core_hole: bool
    orbitals: int
    interleaved: bool

    @classmethod
    def of(cls, local: LocalHamiltonian, conserved: Conserved, interleaved: bool = False) -> "Impurity":
        fock, site = local.fock, FockSpace(len(local.coupled), local.fock.spins)
        weights, together = flavour_weights(local, conserved), 2 if conserved.spin == "su2" else 1

        def creators(annihilators: list[Real]) -> tuple[Family, ...]:
            matrices, starts = np.array([[d.T for d in annihilators]]), range(0, len(weights), together)
            return tuple(Family(tuple(weights[f].tolist()), matrices[:, f : f + together]) for f in starts)

        return cls(
            conserved.space(fock),
            local.matrix,
            creators(local.annihilators),
            conserved.space(site, local.coupled),
            creators([c for spins in site.annihilators for c in spins]),
            fock.core_hole,
            len(local.coupled),
            interleaved,
        )

    @property
    def symmetry(self) -> Symmetry:
        return self.space.symmetry

    @property
    def turns(self) -> int:
        """How many shells it takes to give every orbital a site."""
        return self.orbitals if self.interleaved else 1

    def holes(self, sector: Irrep) -> int:
        return sector[-1] if self.core_hole else 0


def flavour_weights(local: LocalHamiltonian, conserved: Conserved) -> Integers:
    """The quantum numbers that an electron of each flavour adds, with axes (flavour, group)."""
    site = FockSpace(len(local.coupled), local.fock.spins)
    filled = [np.argmax(np.abs(c[0])) for spins in site.annihilators for c in spins]
    return conserved.weights(site, local.coupled)[filled]
