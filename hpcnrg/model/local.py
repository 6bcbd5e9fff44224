"""A local Hamiltonian, the orbitals in it that couple to a bath, and its split into levels and interaction."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hpcnrg.arrays import Real
from hpcnrg.model.fock import FockSpace

ROUND_OFF = 1e-14  # of the largest matrix element


@dataclass(frozen=True, eq=False)
class LocalHamiltonian:
    """`correlations` is `matrix` without a core hole, up to one-particle terms of the `coupled` orbitals.

    `breaks("su2")` and `breaks("abelian")` say what stands in the way of that spin symmetry, if anything does.
    """

    fock: FockSpace
    matrix: Real
    coupled: tuple[int, ...]
    correlations: Real
    breaks: Callable[[str], str | None]
    in_band: bool = False  # the coupled orbital is its bath's own first site, and no impurity
    spin_only: bool = False  # the impurity is a local spin, and the coupled orbitals belong to its bands
    paired: bool = False  # by a superconductor

    @cached_property
    def electrons(self) -> list[Real]:
        """The annihilators of both spins of the first coupled orbital, then those of the next."""
        return [d for orbital in self.coupled for d in self.fock.annihilators[orbital]]

    @cached_property
    def annihilators(self) -> list[Real]:
        """d_f for each flavour f. If they are `paired`, the holes (d_dn^+, -d_up^+) follow as further orbitals.

        Those turn as the electrons do under a rotation of the spin. So pairing is a mixing of orbitals.
        """
        d = self.electrons
        return d + [x for up, down in zip(d[::2], d[1::2], strict=True) for x in (down.T, -up.T)] if self.paired else d

    @property
    def emitters(self) -> list[Real]:
        """T_f = d_f p^+, if there is a core hole."""
        return [d @ self.fock.fill_hole for d in self.annihilators] if self.fock.core_hole else []

    def legs(self, flavours: Sequence[int]) -> tuple[Real, ...]:
        """d_1, d_2^+, d_3, d_4^+"""
        return tuple(self.annihilators[f].T if j % 2 else self.annihilators[f] for j, f in enumerate(flavours))

    @cached_property
    def levels(self) -> Real:
        """h_fg, the one-particle energies of the empty impurity. Sigma is counted from them."""
        return self._one_particle(self.matrix, self._empty)

    @cached_property
    def interaction(self) -> Real:
        """H_int, with the Hartree term of half filling taken out, as in U (n_up - 1/2)(n_dn - 1/2)."""
        d = self.electrons
        mean = self._one_particle(self.correlations, np.ones(len(self.matrix)))[: len(d), : len(d)]
        rest = self.correlations - sum(mean[f, g] * d[f].T @ d[g] for f, g in np.argwhere(mean))
        rest -= np.trace(rest) / len(rest) * self.fock.identity
        return np.where(np.abs(rest) > ROUND_OFF * np.abs(self.correlations).max(), rest, 0.0)

    @cached_property
    def hartree_shift(self) -> Real:
        """The part of Sigma_fg that `interaction` lacks."""
        return -self._one_particle(self.interaction, self._empty)

    @property
    def empty_energy(self) -> float:
        return float(self._empty @ self.matrix @ self._empty)

    @property
    def largest_excitation(self) -> float:
        """The largest energy to add an electron to the empty impurity, or to take one from the full one."""
        ends = (self.levels, self.levels + 2 * self.hartree_shift)
        return float(max(np.abs(np.linalg.eigvalsh(levels)).max() for levels in ends))

    def shifted(self, energies: Real) -> "LocalHamiltonian":
        """With these added to the coupled orbitals. A matrix has hoppings too."""
        if energies.ndim == 2:
            d, by_flavour = np.array(self.electrons), np.kron(energies, np.eye(self.fock.spins))
            return replace(self, matrix=self.matrix + np.einsum("fg,fji,gjk->ik", by_flavour, d, d, optimize=True))
        occupations = self.fock.occupations.sum(axis=2)[:, self.coupled]
        return replace(self, matrix=self.matrix + np.diag(occupations @ energies))

    def with_holes_for_down(self) -> "LocalHamiltonian":
        """After d_dn -> d_dn^+. Its charge is the former S_z, and pairing flips its spin."""
        turn = self.fock.holes_for_down()
        matrix, correlations = turn @ self.matrix @ turn.T, turn @ self.correlations @ turn.T
        return LocalHamiltonian(self.fock, matrix, self.coupled, correlations, lambda _: "pairing breaks it")

    def commutes_with(self, rotation: Real) -> bool:
        change = rotation @ self.matrix @ rotation.T - self.matrix
        return bool(np.abs(change).max() <= ROUND_OFF * np.abs(self.matrix).max())

    @property
    def _empty(self) -> Real:
        return np.where(self.fock.occupations.sum(axis=(1, 2)) + self.fock.holes == 0, 1.0, 0.0)

    def _one_particle(self, operator: Real, weights: Real) -> Real:
        """<{[d_f, operator], d_g^+}>, in a mixture of occupation-number states."""
        both = np.add.outer(weights, weights) / weights.sum()
        commutators = [both * (d @ operator - operator @ d) for d in self.annihilators]
        return np.array([[np.vdot(q, d) for d in self.annihilators] for q in commutators])
