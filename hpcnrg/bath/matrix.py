"""A hybridization that is a real symmetric matrix: a sum of constant matrices times scalar baths.

Its indices are orbitals, if both spins see the same, and else flavours. With a superconductor, the two flavours of an
orbital are d_up and d_dn^+.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hpcnrg.arrays import Array, Complex, Real
from hpcnrg.bath.chain import Chain
from hpcnrg.bath.hybridization import Hybridization

Scalar = Hybridization | Chain
SIGMA_X, SIGMA_Z = np.array([[0.0, 1.0], [1.0, 0.0]]), np.diag([1.0, -1.0])
HALF_TURN = np.array([[0.0, 1.0], [-1.0, 0.0]])  # of the physical spin, on (d_up, d_dn^+) and their adjoints
_DEGENERATE, _ROUND_OFF = 1e-13, 1e-14  # relative
_TOWARDS_EDGE = 0.5 ** np.arange(0, 20, 0.5)


class Star(NamedTuple):
    """Levels, and their `couplings` with axes (level, index)."""

    energies: Real
    couplings: Real

    @classmethod
    def joined(cls, stars: Sequence["Star"], size: int) -> "Star":
        energies, couplings = [np.zeros(0)] + [x.energies for x in stars], [x.couplings for x in stars]
        return cls(np.concatenate(energies), np.concatenate([np.zeros((0, size)), *couplings]))

    def transform(self, z: Array) -> Complex:
        """sum_k V_ka V_kb / (z - E_k)"""
        poles = 1 / (np.asarray(z, complex)[..., None] - self.energies)
        return np.asarray(np.einsum("...k,ka,kb->...ab", poles, self.couplings, self.couplings), complex)

    def with_images(self, mirror: Real | None) -> "Star":
        """Each level above zero gets one at -E, with the couplings `mirror` V."""
        if mirror is None:
            return self
        above = self.energies > 0
        images = Star(-self.energies[above], self.couplings[above] @ mirror.T)
        return Star.joined([self, images], len(mirror))


def _fewest_couplings(weight: Real) -> Iterator[Real]:
    """Vectors V whose V V^T add up to a positive matrix, by Cholesky's method with the largest pivot first."""
    rest, least = weight.copy(), _ROUND_OFF * weight.max()
    while rest[j := int(np.diag(rest).argmax()), j] > least:
        yield (column := rest[j] / np.sqrt(rest[j, j]))
        rest = rest - np.outer(column, column)


def scalar_transform(scalar: Scalar, z: Array) -> Complex:
    return scalar.hybridization(z) if isinstance(scalar, Chain) else scalar.transform(z)


@dataclass(frozen=True, eq=False)
class Normal:
    """`matrix` times Delta(nu). If the electrons count as `holes`, it is Delta(-nu)."""

    matrix: Real
    scalar: Scalar
    holes: bool = False
    gap = 0.0

    @property
    def _sign(self) -> int:
        return -1 if self.holes else 1

    def transform(self, z: Array) -> Complex:
        return np.multiply.outer(self._sign * scalar_transform(self.scalar, self._sign * z), self.matrix)

    def density(self, side: int, x: Real, edge: float) -> Real:
        assert isinstance(self.scalar, Hybridization) and not edge
        return np.multiply.outer(self.scalar(self._sign * side * x), self.matrix)

    def knots(self, edge: float) -> Real:
        assert isinstance(self.scalar, Hybridization)
        return np.abs(np.append(self.scalar.knots, self.scalar.half_bandwidth))

    def lines(self) -> tuple[Real, Real]:
        """The energies of a finite bath, and the matrix V V^T of each."""
        assert isinstance(self.scalar, Chain)
        energies, couplings = self.scalar.star()
        return self._sign * energies, np.multiply.outer(couplings**2, self.matrix)

    def in_basis(self, left: Real) -> "Normal":
        """`left` acts on the orbitals."""
        whole = np.kron(left, np.eye(len(self.matrix) // left.shape[1]))
        return replace(self, matrix=whole @ self.matrix @ whole.T)


@dataclass(frozen=True, eq=False)
class Superconductor:
    """A BCS lead whose normal state is `matrix` times Delta(xi). With E^2 = xi^2 + gap^2, it adds

        int dxi Delta(xi) / pi  (z + xi sigma_z + gap cos(phase) sigma_x) / (z^2 - E^2)

    for each pair of orbitals. The terms in sin(phase) must cancel among the leads.
    """

    matrix: Real
    scalar: Scalar
    gap: float
    phase: float

    def _with_orbitals(self, one: Array, along_z: Array, along_x: Array) -> Array:
        terms = (one, np.eye(2)), (along_z, SIGMA_Z), (along_x, SIGMA_X)
        return np.asarray(sum(np.multiply.outer(factor, np.kron(self.matrix, pauli)) for factor, pauli in terms))

    def _integrals(self, z: Array) -> tuple[Complex, Complex]:
        """Of Delta / pi (z^2 - E^2), and of that times xi. Both are even in the root."""
        root = np.sqrt((z - self.gap) * (z + self.gap))
        root = root + 1e-15j * self.gap * (root.imag == 0)  # a real z outside the gap is taken from above
        forward, backward = scalar_transform(self.scalar, root), scalar_transform(self.scalar, -root)
        return (forward - backward) / (2 * root), (forward + backward) / 2

    def transform(self, z: Array) -> Complex:
        even, odd = self._integrals(z)
        return self._with_orbitals(z * even, odd, self.gap * np.cos(self.phase) * even)

    def pairing(self, z: Array) -> Complex:
        """The element between d_up and d_dn^+, with its whole phase. Axes (z, orbital, orbital)."""
        return np.multiply.outer(self.gap * np.exp(1j * self.phase) * self._integrals(z)[0], self.matrix)

    def density(self, side: int, x: Real, edge: float) -> Real:
        assert isinstance(self.scalar, Hybridization)
        xi = np.sqrt(np.maximum(x**2 - (self.gap**2 - edge**2), 0.0))
        nu, slope = side * np.hypot(xi, self.gap), x / np.where(xi > 0, xi, np.inf)  # dxi/dx
        above, below = slope * self.scalar(xi) / 2, slope * self.scalar(-xi) / 2
        along_x = (above + below) * self.gap * np.cos(self.phase) / nu
        return self._with_orbitals(above + below, (above - below) * xi / nu, along_x)

    def knots(self, edge: float) -> Real:
        assert isinstance(self.scalar, Hybridization)
        width = self.scalar.half_bandwidth
        near_gap = np.append(min(self.gap, width) * _TOWARDS_EDGE, 0.0) if self.gap > edge else np.zeros(0)
        return np.sqrt(np.concatenate([self.scalar.knots, [width], near_gap]) ** 2 + (self.gap**2 - edge**2))

    def lines(self) -> tuple[Real, Real]:
        assert isinstance(self.scalar, Chain)
        xi, couplings = np.tile(self.scalar.star(), 2)
        nu, half = np.hypot(xi, self.gap) * np.repeat([1, -1], len(xi) // 2), couplings**2 / 2
        return nu, self._with_orbitals(half, half * xi / nu, half * self.gap * np.cos(self.phase) / nu)

    def in_basis(self, left: Real) -> "Superconductor":
        return replace(self, matrix=left @ self.matrix @ left.T)


Part = Normal | Superconductor


@dataclass(frozen=True, eq=False)
class MatrixHybridization:
    """It has `spins` indices, 1 or 2, for each orbital. If `mirrors`, Delta(-nu) is the `mirror` image of Delta(nu)."""

    parts: Sequence[Part]
    orbitals: int
    spins: int
    mirrors: bool

    @property
    def size(self) -> int:
        return self.orbitals * self.spins

    @property
    def superconductors(self) -> list[Superconductor]:
        return [part for part in self.parts if isinstance(part, Superconductor)]

    @property
    def mirror(self) -> Real | None:
        if not self.mirrors:
            return None
        return np.kron(np.eye(self.orbitals), HALF_TURN if self.superconductors else np.eye(self.spins))

    @property
    def continuum(self) -> "MatrixHybridization":
        return replace(self, parts=[part for part in self.parts if isinstance(part.scalar, Hybridization)])

    @property
    def edge(self) -> float:
        """Where the continuum begins, if superconductors make its gap."""
        return min((part.gap for part in self.continuum.parts or self.parts), default=0.0)

    def transform(self, z: Array) -> Complex:
        z = np.asarray(z, complex)
        return sum((part.transform(z) for part in self.parts), np.zeros((*z.shape, self.size, self.size), complex))

    def density(self, side: int, x: Real) -> Real:
        """Delta(nu) dnu/dx of a `continuum`, at nu = `side` sqrt(x^2 + edge^2). It has no singularity at the edge."""
        edge = self.edge
        return np.asarray(sum(part.density(side, x, edge) for part in self.parts))

    @property
    def knots(self) -> Real:
        """Positive x, up to the end of a `continuum`."""
        return np.unique(np.concatenate([part.knots(self.edge) for part in self.parts]))

    def in_basis(self, left: Real) -> "MatrixHybridization":
        return replace(self, parts=[part.in_basis(left) for part in self.parts], orbitals=len(left))

    def lines(self) -> Star:
        """The levels of its finite parts, without their mirror images. Equal ones are merged."""
        found = [part.lines() for part in self.parts if isinstance(part.scalar, Chain)]
        energies = np.concatenate([np.zeros(0), *(energies for energies, _ in found)])
        if not len(energies):
            return Star.joined([], self.size)
        weights, order = np.concatenate([weights for _, weights in found]), np.argsort(energies)
        starts = np.flatnonzero(np.diff(energies[order], prepend=-np.inf) > _DEGENERATE * np.abs(energies[order]))
        merged = zip(energies[order][starts], np.add.reduceat(weights[order], starts), strict=True)
        levels = [(e, V) for e, weight in merged if e >= 0 or not self.mirrors for V in _fewest_couplings(weight)]
        return Star(np.array([e for e, _ in levels]), np.reshape([V for _, V in levels], (-1, self.size)))
