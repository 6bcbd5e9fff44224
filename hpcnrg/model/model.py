"""The one description of a model: a local Hamiltonian, its baths, and their symmetries."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement, permutations, product

import numpy as np

from hpcnrg.arrays import Array, Complex, Real, as_diagonal, diagonal
from hpcnrg.errors import InputError
from hpcnrg.model.baths import Bath, Lead
from hpcnrg.model.conserved import Conserved
from hpcnrg.model.fitted import Fitted
from hpcnrg.model.flavours import Flavours
from hpcnrg.model.impurity import flavour_weights
from hpcnrg.model.local import LocalHamiltonian
from hpcnrg.model.mixing import Mixing
from hpcnrg.symmetry.groups import Z2


@dataclass(frozen=True, eq=False)
class Model:
    """There is a bath for each coupled orbital, or one `matrix` for all."""

    local: LocalHamiltonian
    baths: Sequence[Bath]
    conserved: Conserved

    @classmethod
    def of(cls, local: LocalHamiltonian, baths: Sequence[Bath], spin: str = "auto", orbital: str = "auto") -> "Model":
        """`spin` and `orbital` limit the symmetries that are used."""
        if baths[0].matrix and baths[0].matrix.pairs:
            if local.fock.moments or local.fock.core_hole:
                raise InputError("a superconducting lead needs a model without local spins and without a core hole.")
            local = replace(local, paired=True)
        return cls(local, baths, Conserved.of(local, baths, spin, orbital))

    @property
    def matrix(self) -> Mixing | None:
        return self.baths[0].matrix

    @property
    def channels(self) -> int:
        """The chains for one spin. Their number sets the cost and the errors."""
        return sum(bath.channels for bath in self.baths)

    @property
    def leads(self) -> list[Lead]:
        return sorted((lead for bath in self.baths for lead in bath.leads), key=lambda lead: lead.number)

    @property
    def fits(self) -> list[Fitted]:
        return [bath.fitted for bath in (*self.baths, *(lead.bath for lead in self.leads)) if bath.fitted]

    @property
    def gap(self) -> float:
        """That of superconducting leads, if no normal one fills it."""
        return self.matrix.whole.edge if self.matrix else 0.0

    @property
    def spin_symmetric(self) -> bool:
        """Under all rotations, whether that symmetry is used or not."""
        return not self.local.breaks("su2") and not self._polarized_bath

    @property
    def continuous(self) -> bool:
        return all(bath.is_continuous for bath in self.baths)

    @property
    def finite(self) -> bool:
        return all(bath.is_finite for bath in self.baths)

    @property
    def interacts(self) -> bool:
        return bool(self.local.interaction.any())

    @property
    def half_bandwidth(self) -> float:
        return max(bath.half_bandwidth for bath in self.baths)

    @property
    def relaxes(self) -> bool:
        """Whether each orbital has a continuum at the Fermi level, so that no local moment is conserved."""
        return all(bath.metallic for bath in self.baths)

    @cached_property
    def flavours(self) -> Flavours:
        local = self.local
        groups = (replace(self.conserved, spin="charge") if local.paired else self.conserved).symmetry.groups
        parities = [isinstance(group, Z2) for group in groups]
        flips = self.conserved.spin == "su2" or bool(self._spin_flips)
        weights = flavour_weights(local, self.conserved)
        return Flavours(
            len(local.coupled), local.fock.spins, weights, parities, flips, list(self._exchanges), local.paired
        )

    @property
    def may_be_overscreened(self) -> bool:
        """Equal baths compete for something besides their own orbitals. The slightest asymmetry then matters."""
        states = np.count_nonzero(self.local.fock.holes == 0)
        return len(self._exchanges) > 1 and states > 4 ** len(self.baths)

    def require_equal_spins(self, name: str) -> None:
        if self.local.paired:
            raise InputError(f"{name} is for normal leads. Remove it, or the gap.")
        if not self.flavours.spin_flip:
            raise InputError(f"{name} needs equal spins and a conserved S_z. Remove it, or what tells the spins apart.")

    def hybridizations(self, z: Array) -> Complex:
        """Axes (z, flavour)."""
        if self.matrix:
            return diagonal(self.matrix.by_flavour(z))
        by_spin = ([bath.hybridization(s, z) for s in range(1 + bath.depends_on_spin)] for bath in self.baths)
        return np.transpose([own[s % len(own)] for own in by_spin for s in range(self.flavours.spins)])

    def hybridization_matrices(self, z: Array) -> Complex:
        """Axes (z, flavour, flavour)."""
        return self.matrix.by_flavour(z) if self.matrix else as_diagonal(self.hybridizations(z))

    def equivalences(self, symmetric_chains: bool, equal_chains: bool) -> list[Real]:
        """Orthogonal local matrices that extend to discrete symmetries of impurity and chains together.

        `symmetric_chains` have no on-site energies. With `equal_chains`, equal baths are discretized alike.
        """
        exchanges = list(self._exchanges.values())[1:] if equal_chains and not self.matrix else []
        found = [self.local.fock.identity]
        for others in (self._particle_hole if symmetric_chains else [], self._spin_flips, exchanges):
            found += [other @ known for other in others for known in found]
        return found[1:]

    def operators(self) -> list[Real]:
        """They span what all results need but the vertex's own composites. Only append: PSFs are stored by place."""
        d, interaction = self.local.annihilators, self.local.interaction
        pairs = list(combinations_with_replacement(d, 2))
        charged = [*d, *(x @ interaction - interaction @ x for x in d)]
        charged += [*(x.T @ y for x, y in pairs), *(x @ y for x, y in pairs), *self.local.emitters]
        charged += self.local.fock.moment_z if self.local.spin_only else []
        return [self.local.fock.identity, *(x.T @ x for x in d), *(y for x in charged for y in (x, x.T))]

    @property
    def _polarized_bath(self) -> bool:
        return any(bath.depends_on_spin for bath in self.baths)

    @cached_property
    def _spin_flips(self) -> list[Real]:
        if self.conserved.spin != "abelian" or self._polarized_bath:
            return []
        return list(filter(self.local.commutes_with, [self.local.fock.spin_flip()]))

    @cached_property
    def _particle_hole(self) -> list[Real]:
        """Hopping between orbitals needs a sign on some of them."""
        fock = self.local.fock
        if fock.core_hole or self._polarized_bath:
            return []
        turn, numbers = fock.particle_hole(), fock.occupations.sum(axis=2)
        turns = (turn * (-1.0) ** (numbers @ (0, *signs)) for signs in product((0, 1), repeat=fock.orbitals - 1))
        return list(filter(self.local.commutes_with, turns))[:1]

    @cached_property
    def _exchanges(self) -> dict[tuple[int, ...], Real]:
        local, found = self.local, {}
        for images in permutations(range(len(local.coupled))):
            if self._baths_are_kept_by(images):
                everything = np.arange(local.fock.orbitals)
                everything[list(local.coupled)] = np.array(local.coupled)[list(images)]
                if local.commutes_with(rotation := local.fock.permutation(everything.tolist())):
                    found[images] = rotation
        return found

    def _baths_are_kept_by(self, images: tuple[int, ...]) -> bool:
        if not self.matrix:
            return all(self.baths[a].keys == self.baths[b].keys for a, b in enumerate(images))
        return list(images) == sorted(images) or (not self.local.paired and self.matrix.is_kept_by(images))
