"""Whether a model has SU(2) charge symmetry, whose generators are the isospin

    I_z = sum_i (n_i - 1) / 2        I^- = sum_i s_i c_i,dn c_i,up

The sums run over all orbitals and sites. A hopping commutes with I^- if the signs s_i at its two ends are opposite.
"""

from dataclasses import replace
from itertools import product

import numpy as np

from hpcnrg.arrays import Integers, Real
from hpcnrg.errors import InputError
from hpcnrg.model.conserved import Conserved
from hpcnrg.model.discretized import Discretized
from hpcnrg.model.local import ROUND_OFF, LocalHamiltonian


def with_isospin(
    conserved: Conserved, local: LocalHamiltonian, discretized: Discretized, wanted: str = "auto", orbital: str = "auto"
) -> Conserved:
    """`wanted` and `orbital` are the keys nrg.charge_symmetry and nrg.orbital_symmetry.

    The isospin moves pairs, so of an orbital's conserved charge only the parity still labels a multiplet.
    """
    if wanted == "u1":
        return conserved
    if local.fock.spins == 1:
        obstacle = "the model has no spin"
    elif not (signs := _signs(local)):
        obstacle = "the impurity's levels are off half filling, or one of its terms does not commute with the isospin"
    elif not _mirrored(discretized):
        obstacle = "the bath is not exactly particle-hole symmetric"
    elif discretized.blocks and not _on_one_sublattice(discretized.blocks[0].start, np.take(signs, local.coupled)):
        obstacle = "a hopping between two orbitals competes with the bath that they share"
    elif orbital == "charge" and conserved.charges:
        obstacle = 'it mixes the charges that nrg.orbital_symmetry = "charge" asks for'
    else:
        return replace(conserved, charges=(), parities=conserved.charges + conserved.parities, isospin=signs)
    if wanted == "su2":
        raise InputError(f'nrg.charge_symmetry = "su2" is impossible, because {obstacle}. Use "auto" or "u1".')
    return conserved


def _signs(local: LocalHamiltonian) -> tuple[int, ...]:
    """The first s_i of the local orbitals for which I^- commutes with their Hamiltonian, or nothing."""
    fock, matrix = local.fock, local.matrix
    for others in product((1, -1), repeat=fock.orbitals - 1):
        lowering = fock.isospin_lowering((1, *others))
        if np.abs(lowering @ matrix - matrix @ lowering).max() <= ROUND_OFF * np.abs(matrix).max():
            return (1, *others)
    return ()


def _mirrored(discretized: Discretized) -> bool:
    """Each spin's chain is the other's with opposite energies. A chain for both spins then has none."""
    if discretized.blocks:
        return discretized.blocks[0].bipartite
    pairs = [(spins[0], spins[-1]) for orbitals in discretized.chains for spins in orbitals]
    return all(np.array_equal([up.hoppings, up.energies], [dn.hoppings, -dn.energies]) for up, dn in pairs)


def _on_one_sublattice(start: Real, signs: Integers) -> bool:
    """Whether all orbitals that a matrix bath couples to have one sign."""
    return len(set(signs[start.any(axis=0).reshape(len(signs), -1).any(axis=1)])) == 1
