"""How a local matrix lies along the last axis of an array: its diagonal, or all elements if the local G has them.

With `spins` = 2, the two spins alternate along that axis. No element joins them.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from hpcnrg.arrays import Array, Complex, Integers, Real, as_diagonal, causal, diagonal


@dataclass(frozen=True, eq=False)
class Diagonal:
    """Orbitals that have the same number in `groups` mix."""

    groups: Integers
    spins: int = 1

    @property
    def size(self) -> int:
        return len(self.groups) * self.spins

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The row and the column of each element."""
        return [(f, f) for f in range(self.size)]

    @property
    def unit(self) -> Real:
        return self.of(np.eye(self.size))

    def of(self, matrices: Array) -> Array:
        return diagonal(matrices)

    def matrices(self, values: Array) -> Array:
        return as_diagonal(values)

    def diagonal(self, values: Array) -> Array:
        return values

    def inverse(self, values: Array) -> Array:
        return 1 / values

    def at_least(self, values: Real, floor: Real) -> Real:
        return np.maximum(values, floor)

    def causal(self, retarded: Complex) -> Complex:
        return causal(retarded)

    def nearest_to_zero(self, values: Real) -> Real:
        """The absolute value of the least eigenvalue that each element has a part in."""
        return np.abs(values)

    def scales(self, sizes: Real) -> Real:
        """What each element is to be measured by, if these are their own sizes."""
        return sizes


@dataclass(frozen=True, eq=False)
class Symmetric(Diagonal):
    """The axis runs over (a, b, spin). Elements between the groups are exactly zero."""

    @property
    def pairs(self) -> list[tuple[int, int]]:
        orbitals, spins = range(len(self.groups)), self.spins
        return [(spins * a + s, spins * b + s) for a, b, s in product(orbitals, orbitals, range(spins))]

    def of(self, matrices: Array) -> Array:
        rows, columns = np.transpose(self.pairs)
        are_linked = self.groups[rows // self.spins] == self.groups[columns // self.spins]
        return np.asarray((matrices[..., rows, columns] + matrices[..., columns, rows]) / 2 * are_linked)

    def matrices(self, values: Array) -> Array:
        found, (rows, columns) = (
            np.zeros((*values.shape[:-1], self.size, self.size), values.dtype),
            np.transpose(self.pairs),
        )
        found[..., rows, columns] = values
        return found

    def diagonal(self, values: Array) -> Array:
        return values[..., self.unit == 1]

    def by_spin(self, values: Array) -> Array:
        """Axes (..., spin, a, b). Equal spins then stay equal to the last digit."""
        orbitals = len(self.groups)
        return np.moveaxis(values.reshape(*values.shape[:-1], orbitals, orbitals, self.spins), -1, -3)

    def of_spins(self, matrices: Array) -> Array:
        return self.of(self.matrices(np.moveaxis(matrices, -3, -1).reshape(*matrices.shape[:-3], -1)))

    def inverse(self, values: Array) -> Array:
        return self.of_spins(np.linalg.inv(self.by_spin(values)))

    def at_least(self, values: Real, floor: Real) -> Real:
        """The difference is then a positive matrix."""
        lacking, vectors = np.linalg.eigh(self.by_spin(floor - values))
        return values + self.of_spins((vectors * np.maximum(lacking, 0.0)[..., None, :]) @ vectors.swapaxes(-1, -2))

    def causal(self, retarded: Complex) -> Complex:
        return np.asarray(retarded.real - 1j * self.at_least(-retarded.imag, retarded.imag))

    def nearest_to_zero(self, values: Real) -> Real:
        return np.asarray(np.abs(np.linalg.eigvalsh(self.by_spin(values))).min(axis=(-1, -2))[..., None])

    def scales(self, sizes: Real) -> Real:
        own, (rows, columns) = self.diagonal(sizes), np.transpose(self.pairs)
        return np.sqrt(own[..., rows] * own[..., columns])


def elements_of(groups: Integers, spins: int = 1) -> Diagonal:
    return Diagonal(groups, spins) if len(set(groups.tolist())) == len(groups) else Symmetric(groups, spins)
