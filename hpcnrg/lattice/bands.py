"""A tight-binding Hamiltonian, H(k) = sum_R H(R) exp(2 pi i k . R), with k in units of the reciprocal vectors."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product

import numpy as np

from hpcnrg.arrays import Complex, Integers, Real
from hpcnrg.bath.hybridization import Tabulated

_ENERGIES = 400
_LINE_GRIDS = {1: (8192,), 2: (2048, 1024), 3: (512, 96, 96)}
_OFF_CENTRE = (0.5, 0.381966, 0.232051)  # so that no two lines of momenta are related by symmetry
PROBES: Real = np.outer(np.arange(200.0), [0.819173, 0.671044, 0.549700]) % 1  # momenta that fill the zone evenly


@dataclass(frozen=True, eq=False)
class Bands:
    """`matrices` has axes (R, a, b)."""

    vectors: Integers
    matrices: Complex

    @classmethod
    def hypercubic(cls, dimension: int, t: float, t2: float, t3: float, orbitals: int) -> "Bands":
        axes = np.eye(dimension, dtype=np.int64)
        diagonals = [a + sign * b for a, b in combinations(axes, 2) for sign in (1, -1)]
        shells = (t, axes), (t2, diagonals), (t3, 2 * axes)
        hops = [(-h, sign * r) for h, shell in shells for r, sign in product(shell, (1, -1))]
        amplitudes, vectors = zip(*hops, strict=True)
        return cls(np.array(vectors), np.multiply.outer(amplitudes, np.eye(orbitals, dtype=complex)))

    @property
    def dimension(self) -> int:
        return int(self.vectors.shape[1])

    @property
    def spread(self) -> list[int]:
        """The directions with any hopping."""
        return np.flatnonzero(self.vectors[self.matrices.any(axis=(1, 2))].any(axis=0)).tolist()

    @property
    def mixes(self) -> bool:
        return bool((self.matrices * (1 - np.eye(self.matrices.shape[1]))).any())

    @property
    def on_site(self) -> Real:
        """mean_k H(k)"""
        return np.asarray(self.matrices[~self.vectors.any(axis=1)].sum(axis=0).real)

    @property
    def levels(self) -> Real:
        """The mean energy of each orbital."""
        return np.diag(self.on_site)

    @cached_property
    def speed(self) -> float:
        """About the largest dH/dk in any direction, with k in radians."""
        slopes = (Bands(self.vectors, 1j * r[:, None, None] * self.matrices) for r in self.vectors.T[self.spread])
        return max(float(np.abs(np.linalg.eigvalsh(x.at(PROBES[:, : self.dimension]))).max()) for x in slopes)

    def shifted(self, q: Real) -> "Bands":
        """H(k + q)"""
        return Bands(self.vectors, np.exp(2j * np.pi * self.vectors @ q)[:, None, None] * self.matrices)

    def dense(self) -> Complex:
        """H(R), with an axis from -reach to reach for each direction with hopping, and then a and b."""
        hops = self.matrices.any(axis=(1, 2))
        vectors = self.vectors[hops][:, self.spread]
        reach = np.abs(vectors).max(axis=0)
        values = np.zeros((*(2 * reach + 1), *self.matrices.shape[1:]), complex)
        np.add.at(values, tuple((vectors + reach).T), self.matrices[hops])
        return values

    @property
    def singles(self) -> list["Bands"]:
        """Each orbital's hoppings into itself."""
        return [self.of_orbital(a) for a in range(self.matrices.shape[1])]

    def of_orbital(self, orbital: int) -> "Bands":
        return Bands(self.vectors, self.matrices[:, orbital : orbital + 1, orbital : orbital + 1])

    def at(self, momenta: Real) -> Complex:
        return np.tensordot(np.exp(2j * np.pi * momenta @ self.vectors.T), self.matrices, 1)

    def on_grid(self, points: int | tuple[int, ...], q: Real | None = None) -> Complex:
        """H(k + q), with axes (k, a, b), for `points` momenta in each direction with hopping."""
        reach, spread = np.abs(self.vectors).max(axis=0), self.spread
        counts = dict(zip(spread, np.broadcast_to(points, len(spread)), strict=True))
        values = np.zeros((*(2 * reach + 1), *self.matrices.shape[1:]), complex)
        np.add.at(values, tuple((self.vectors + reach).T), self.matrices)
        for axis in reversed(range(self.dimension)):
            count = counts.get(axis, 1)
            # Orbitals that mix need a grid with the symmetries that make them equal.
            offset = 0.0 if self.mixes else _OFF_CENTRE[axis]
            k = (np.arange(count) + offset) / count + (0.0 if q is None else q[axis])
            phases = np.exp(2j * np.pi * np.outer(k, np.arange(-reach[axis], reach[axis] + 1)))
            values = np.tensordot(phases, values, (1, self.dimension - 1))
        return values.reshape(-1, *self.matrices.shape[1:])

    def transport_function(self, fineness: float) -> Tabulated:
        """Pi times mean_k v_x^2 delta(e - eps_k), for one band that hops along x. `fineness` scales all grids."""
        points = tuple(round(fineness * count) for count in _LINE_GRIDS[len(self.spread)])
        energies = self._on_lines(points)
        squares = ((energies - np.roll(energies, 1, 0)) * points[0] / (2 * np.pi)) ** 2
        nodes, values = _histogram(energies, squares, round(fineness * _ENERGIES))
        return Tabulated(nodes, np.pi * squares.mean() * values / np.trapezoid(values, nodes))

    def _on_lines(self, points: tuple[int, ...]) -> Real:
        """One band's energies, with axes (momentum in the first direction with hopping, the others)."""
        return self.on_grid(points).real.reshape(points[0], -1)


def _histogram(energies: Real, weights: Real, count: int) -> tuple[Real, Real]:
    """Nodes, and a density on them. Each segment of a line of momenta spreads its weight evenly over its energies."""
    low, step = energies.min(), np.ptp(energies) / count
    ends = (energies - low) / step + 1
    middle, half = (ends + np.roll(ends, 1, 0)) / 2, np.maximum(np.abs(ends - np.roll(ends, 1, 0)) / 2, 1e-4)
    curvature = sum(shared(middle + sign * half, count + 4, -sign * weights / half) for sign in (1, -1))
    cells = np.maximum(np.cumsum(curvature)[1 : count + 1], 0.0)
    values = np.convolve(cells, [1, 1], "valid")
    return low + step * np.arange(count + 1), np.concatenate([2 * cells[:1], values, 2 * cells[-1:]])


def shared(places: Real, size: int, weights: Real) -> Real:
    """A histogram in which each weight is shared between the integers on either side of its place."""
    below = places.ravel().astype(np.int64)
    upper = (places.ravel() - below) * weights.ravel()
    return np.asarray(np.bincount(below, weights.ravel() - upper, size) + np.bincount(below + 1, upper, size), float)


def normalized(energies: Real, values: Real) -> Tabulated:
    """With the weight pi, so that its transform is a propagator. Symmetry within round-off is made exact."""
    mirrored = np.allclose(energies, -energies[::-1], rtol=0, atol=1e-9 * np.ptp(energies))
    if mirrored and np.allclose(values, values[::-1], rtol=0, atol=1e-6 * values.max()):
        energies, values = (energies - energies[::-1]) / 2, values + values[::-1]
    return Tabulated(energies, np.pi * values / np.trapezoid(values, energies))
