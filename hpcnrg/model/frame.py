"""Operators in which more is conserved. The chains are solved in these, and all else keeps the user's."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy.linalg import expm

from hpcnrg.arrays import Complex, Real
from hpcnrg.model.local import ROUND_OFF
from hpcnrg.model.model import Model


@dataclass(frozen=True, eq=False)
class Frame:
    """An operator O becomes W O W^+, with the `unitary` W."""

    unitary: Complex

    @property
    def is_real(self) -> bool:
        return not self.unitary.imag.any()

    def of_operator(self, operator: Real) -> tuple[int, Real]:
        """k and the real A in W O W^+ = i^k A. k is 1 if the operator changes the parity of y."""
        image = self.unitary @ operator @ self.unitary.conj().T
        noise = 10 * ROUND_OFF * np.abs(operator).max()
        real, imaginary = (np.where(np.abs(part) > noise, part, 0.0) for part in (image.real, image.imag))
        if real.any() and imaginary.any():
            raise ValueError("the operator has no definite orbital parity")
        return (1, imaginary) if imaginary.any() else (0, real)

    def undone(self, density: Real) -> Real:
        """Its imaginary part is <L_z>, which only the different chains of d_+ and d_- make."""
        return np.asarray((self.unitary.conj().T @ density @ self.unitary).real)


def with_holes_for_down(model: Model) -> tuple[Model, Frame]:
    """For a superconductor. After d_dn -> d_dn^+, S_z is the conserved charge, and SU(2) spin is SU(2) charge."""
    solved = Model(model.local.with_holes_for_down(), model.baths, replace(model.conserved, spin="charge"))
    return solved, Frame(model.local.fock.holes_for_down().astype(complex))


def rotated(model: Model) -> tuple[Model, Frame] | None:
    """Kanamori's interaction with U' = U - 2J is the same after any rotation of two orbitals.

    If the two also have equal levels and baths, L_z is conserved, and d_+- = (d_x +- i d_y) / sqrt(2) have L_z = +-1.
    None if no two orbitals have that symmetry, or if their charges are conserved as they are.
    """
    local, conserved = model.local, model.conserved
    fock, numbers = local.fock, local.fock.occupations.sum(axis=2)
    if len(conserved.charges) + len(conserved.parities) < fock.orbitals - 1 or len(local.coupled) < fock.orbitals:
        return None
    for a, b in combinations(range(len(model.baths)), 2) if conserved.parities and not conserved.charges else ():
        x, y = local.coupled[a], local.coupled[b]
        hopping = np.sum([c.T @ d for c, d in zip(fock.annihilators[x], fock.annihilators[y], strict=True)], axis=0)
        frame = Frame(expm(np.pi / 4 * (hopping - hopping.T)) * 1j ** numbers[:, y])
        # L_z + N counts x twice, y not at all, and any other orbital once.
        members = (x, *(orbital for orbital in range(fock.orbitals) if orbital != y))
        label, (_, matrix) = numbers[:, members].sum(axis=1), frame.of_operator(local.matrix)
        if model.baths[a].keys == model.baths[b].keys and not matrix[label[:, None] != label].any():
            own = replace(local, matrix=matrix, correlations=frame.of_operator(local.correlations)[1])
            return Model(own, model.baths, replace(conserved, charges=(members,), parities=())), frame
    return None
