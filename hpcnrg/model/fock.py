"""Fock spaces of spin-1/2 or spinless fermions, optionally times local spins and a core hole."""

from collections.abc import Sequence
from functools import cache, reduce

import numpy as np

from hpcnrg.arrays import Real
from hpcnrg.model.impurity import Impurity
from hpcnrg.symmetry.groups import SU2, U1, Group
from hpcnrg.symmetry.space import Family, LocalSpace
from hpcnrg.symmetry.symmetry import Symmetry

_ANNIHILATE = np.array([[0.0, 1.0], [0.0, 0.0]])
_PARITY = np.diag([1.0, -1.0])


@cache
def symmetry_group(name: str, core_hole: bool) -> Symmetry:
    """The groups behind the names "su2", "abelian" and "spinless"."""
    spin: dict[str, list[Group]] = {"su2": [SU2()], "abelian": [U1()], "spinless": []}
    return Symmetry(U1(), *spin[name], *([U1()] if core_hole else []))


class FockSpace:
    """Dense matrices of the elementary operators. `spins` lists 2S for each local spin."""

    def __init__(self, orbitals: int, flavours: int = 2, spins: Sequence[int] = (), core_hole: bool = False):
        self.flavours, self.core_hole = flavours, core_hole
        modes = orbitals * flavours
        self._sizes = [2] * modes + [s + 1 for s in spins] + [2] * core_hole
        self.identity = np.eye(int(np.prod(self._sizes)))
        fermions = [self._embed(_ANNIHILATE, mode, fermionic=True) for mode in range(modes)]
        # annihilators[orbital][0] is spin up
        self.annihilators = [fermions[i : i + flavours] for i in range(0, modes, flavours)]
        self.spin_z = [self._embed(np.diag(s / 2 - np.arange(s + 1)), modes + i) for i, s in enumerate(spins)]
        self.spin_lowering = [
            self._embed(np.diag(np.sqrt(np.arange(1, s + 1) * np.arange(s, 0, -1)), -1), modes + i)
            for i, s in enumerate(spins)
        ]
        self.fill_hole = self._embed(_ANNIHILATE, len(self._sizes) - 1) if core_hole else 0 * self.identity

    def _embed(self, matrix: Real, position: int, fermionic: bool = False) -> Real:
        factors = [_PARITY if fermionic and i < position else np.eye(n) for i, n in enumerate(self._sizes)]
        factors[position] = matrix
        return reduce(np.kron, factors)

    def number(self, flavour: int) -> Real:
        return np.sum([modes[flavour].T @ modes[flavour] for modes in self.annihilators], axis=0)

    def generators(self, name: str) -> dict[str, Real]:
        """The operators that a symmetric Hamiltonian commutes with."""
        found = {"charge": np.sum([self.number(f) for f in range(self.flavours)], axis=0)}
        if name != "spinless":
            found["S_z"] = (self.number(0) - self.number(1)) / 2 + sum(self.spin_z)
        if name == "su2":
            flips = [down.T @ up for up, down in self.annihilators]
            found["total spin"] = np.sum(flips + self.spin_lowering, axis=0)
        return found

    def local_space(self, name: str, core_hole: bool) -> LocalSpace:
        generators = self.generators(name)
        charges = [generators["charge"]]
        if name != "spinless":
            charges.append(2 * generators["S_z"])
        if core_hole:
            charges.append(self.fill_hole.T @ self.fill_hole)
        weights = np.rint([np.diag(charge) for charge in charges]).astype(np.int64).T
        return LocalSpace(symmetry_group(name, core_hole), weights, generators.get("total spin"))

    def impurity(self, hamiltonian: Real, name: str, orbital: int = 0, equivalences: Sequence[Real] = ()) -> Impurity:
        """This space as an impurity whose `orbital` couples to one bath channel."""
        site = FockSpace(1, self.flavours)
        return Impurity(
            self.local_space(name, self.core_hole),
            hamiltonian,
            _creators(self.annihilators[orbital], name, self.core_hole),
            site.local_space(name, self.core_hole),
            _creators(site.annihilators[0], name, self.core_hole),
            self.core_hole,
            tuple(equivalences),
        )


def _creators(annihilators: Sequence[Real], name: str, core_hole: bool) -> tuple[Family, ...]:
    matrices = np.array([[matrix.T for matrix in annihilators]])
    hole = (0,) * core_hole
    if name == "abelian":
        return Family((1, 1, *hole), matrices[:, :1]), Family((1, -1, *hole), matrices[:, 1:])
    return (Family((1, 1, *hole) if name == "su2" else (1, *hole), matrices),)
