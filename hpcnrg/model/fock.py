"""Fock spaces of spin-1/2 or spinless fermions, optionally times local spins and a core hole."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy.linalg import expm

from hpcnrg.arrays import Integers, Real

_ANNIHILATE = np.array([[0.0, 1.0], [0.0, 0.0]])
_PARITY = np.diag([1.0, -1.0])


class FockSpace:
    """Dense matrices of the elementary operators. `spins` is 2 or 1, and `moments` lists 2S for each local spin."""

    def __init__(self, orbitals: int, spins: int = 2, moments: Sequence[int] = (), core_hole: bool = False):
        self.orbitals, self.spins, self.moments, self.core_hole = orbitals, spins, tuple(moments), core_hole
        modes = orbitals * spins
        self._sizes = [2] * modes + [s + 1 for s in moments] + ([2] if core_hole else [])
        self.identity = np.eye(int(np.prod(self._sizes)))
        fermions = [self._embed(_ANNIHILATE, mode, fermionic=True) for mode in range(modes)]
        # annihilators[orbital][0] is spin up
        self.annihilators = [fermions[i : i + spins] for i in range(0, modes, spins)]
        self.moment_z = [self._embed(np.diag(s / 2 - np.arange(s + 1)), modes + i) for i, s in enumerate(moments)]
        ladders = [np.diag(np.sqrt(np.arange(1, s + 1) * np.arange(s, 0, -1)), -1) for s in moments]
        self.moment_lowering = [self._embed(lowering, modes + i) for i, lowering in enumerate(ladders)]
        self.fill_hole = self._embed(_ANNIHILATE, len(self._sizes) - 1) if core_hole else 0 * self.identity

    def _embed(self, matrix: Real, position: int, fermionic: bool = False) -> Real:
        factors = [_PARITY if fermionic and i < position else np.eye(n) for i, n in enumerate(self._sizes)]
        factors[position] = matrix
        return reduce(np.kron, factors)

    @property
    def occupations(self) -> Integers:
        """Axes (state, orbital, spin)."""
        return np.moveaxis(np.abs(self.annihilators).sum(axis=2), 2, 0).astype(np.int64)

    @property
    def holes(self) -> Integers:
        return self.fill_hole.sum(axis=0).astype(np.int64)

    @property
    def doubled_spin_z(self) -> Integers:
        moments = sum((2 * np.diag(z) for z in self.moment_z), np.zeros(len(self.identity)))
        return self.occupations.sum(axis=1) @ [1, -1] + moments.astype(np.int64)

    @property
    def spin_lowering(self) -> Real:
        return np.sum([down.T @ up for up, down in self.annihilators] + self.moment_lowering, axis=0)

    def isospin_lowering(self, signs: Sequence[int]) -> Real:
        """I^- = sum_i signs[i] c_i,dn c_i,up"""
        return np.sum([sign * down @ up for sign, (up, down) in zip(signs, self.annihilators, strict=True)], axis=0)

    def spin_flip(self) -> Real:
        """A half turn of all spins."""
        return np.rint(expm(np.pi / 2 * (self.spin_lowering - self.spin_lowering.T)))

    def particle_hole(self) -> Real:
        """A half turn of each orbital's isospin. It leaves the spin, and so a field, alone."""
        turn = self.identity
        for up, down in self.annihilators:
            moment = up.T @ up - down.T @ down
            turn = turn @ (up @ down - down.T @ up.T + moment @ moment)
        return turn

    def exchanges(self) -> list[Real]:
        """S . s_a between the only local spin and each orbital."""
        (z,), (lowering,), found = self.moment_z, self.moment_lowering, []
        for up, down in self.annihilators:
            flips = lowering @ up.T @ down
            found.append((z @ (up.T @ up - down.T @ down) + flips + flips.T) / 2)
        return found

    def holes_for_down(self) -> Real:
        """The orthogonal W with W c_dn W^T = c_dn^+ and W c_up W^T = c_up, on every orbital."""
        parity = np.diag((-1.0) ** self.occupations.sum(axis=(1, 2)))
        return reduce(np.matmul, [(down - down.T) @ parity for _, down in self.annihilators])

    def permutation(self, images: Sequence[int]) -> Real:
        """The orthogonal R with R c_a R^T = c_images[a]."""
        rotation, current = self.identity, list(range(self.orbitals))
        for a, image in enumerate(images):
            if (held := current[a]) != image:
                for x, y in zip(self.annihilators[held], self.annihilators[image], strict=True):
                    rotation = rotation - (x - y).T @ (x - y) @ rotation
                current = [image if b == held else held if b == image else b for b in current]
        return rotation
