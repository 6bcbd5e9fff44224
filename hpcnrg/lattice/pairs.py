"""The mean over k of two nonlocal propagators, G~_k = G_k - G_loc. It is P without the weight of nu:

    P[(c d), (a b)](q) = mean_k G~_da(k; zeta_1) G~_bc(k + q; zeta_2)

If the bands do not mix the orbitals, the pairs are only (a a).
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import product

import numpy as np

from hpcnrg.arrays import Complex, Real
from hpcnrg.bath.hybridization import Hybridization
from hpcnrg.correlators.convolution import times_real
from hpcnrg.lattice.bands import Bands
from hpcnrg.lattice.lattice import Lattice, propagators
from hpcnrg.lattice.zone import mean_pair

_ENERGIES = 400
_GRID_DAMPING, _STEP_DAMPING = 10.0, 15.0  # the Im zeta that hides a grid: in speed / points, and in its step in energy
_TOLERANCE = 2.5  # of an integral over the zone, in the lattice's goal
_USUAL = 30.0  # P times the square of the half bandwidth
PairMeans = Callable[[Complex, Complex], Complex]  # from two zeta with axes (nu, orbital) to axes (nu, pair, pair)


def orbital_pairs(lattice: Lattice) -> list[tuple[int, int]]:
    orbitals = range(len(lattice.levels))
    return [(a, b) for a, b in product(orbitals, orbitals) if a == b or not lattice.densities]


def pair_means(lattice: Lattice, q: Real, fineness: float = 1.0, matsubara: bool = False) -> PairMeans:
    """`fineness` scales the numbers of momenta and energies. The lowest `matsubara` frequencies get no fixed grid."""
    points = 2 * round(fineness * lattice.points / 2)
    tolerance = _TOLERANCE * lattice.goal / fineness**2 if matsubara and lattice.goal else None
    if not lattice.densities:
        assert lattice.bands is not None
        on_grid = partial(_of_matrices, lattice.bands.on_grid(points), lattice.bands.on_grid(points, q))
        return _NearAxis(on_grid, lattice.bands, q, lattice.half_bandwidth, 0.0, points, tolerance)
    first, energies = lattice.densities.index, round(fineness * _ENERGIES)
    bands = {x: _of_band(lattice, first(x), q, points, energies, tolerance) for x in dict.fromkeys(lattice.densities)}

    def diagonal(first: Complex, second: Complex) -> Complex:
        values = [bands[density](x, y) for density, x, y in zip(lattice.densities, first.T, second.T, strict=True)]
        return np.transpose(values)[:, :, None] * np.eye(len(values))

    return diagonal


@dataclass(frozen=True)
class _NearAxis:
    """`on_grid` where Im zeta hides its `points` momenta per direction and its `step` in energy. Elsewhere the zone is
    integrated, if there is a relative `tolerance`.
    """

    on_grid: PairMeans
    bands: Bands
    q: Real
    half_bandwidth: float
    step: float
    points: int
    tolerance: float | None
    _known: dict[tuple[complex, ...], Complex] = field(default_factory=dict)

    def __call__(self, first: Complex, second: Complex) -> Complex:
        values = self.on_grid(first, second)
        if self.tolerance:
            first, second = first.reshape(len(values), -1), second.reshape(len(values), -1)
            hidden = max(_GRID_DAMPING * self.bands.speed / self.points, _STEP_DAMPING * self.step)
            for i in np.flatnonzero(np.abs(np.hstack([first, second]).imag).min(axis=1) < hidden):
                values[i] = self._integrated(first[i], second[i]).transpose(3, 0, 1, 2).reshape(values.shape[1:])
        return values

    def _integrated(self, first: Complex, second: Complex) -> Complex:
        """P is at most 1 / (bandwidth Im zeta), and a frequency's weight in the sum over nu grows as Im zeta does."""
        assert self.tolerance is not None
        if first[0].imag < 0:
            return self._integrated(first.conj(), second.conj()).transpose(1, 0, 3, 2).conj()
        if (key := (*first, *second)) not in self._known:
            largest = 1 / (self.half_bandwidth * (first.imag.max() + np.abs(second.imag).max()))
            usual = _USUAL / self.half_bandwidth**2  # P mostly stays far below its bound, near the axis
            tolerance = self.tolerance * min(largest, np.sqrt(largest * usual))
            self._known[key] = mean_pair(self.bands, self.bands.shifted(self.q), first, second, tolerance)
        return self._known[key]


def _of_matrices(here: Complex, there: Complex, first: Complex, second: Complex) -> Complex:
    found, size = [], here.shape[1]
    for x, y in zip(first, second, strict=True):
        g, h = propagators(here, x), propagators(there, y)
        found.append(np.tensordot(g - g.mean(axis=0), h - h.mean(axis=0), (0, 0)).transpose(3, 0, 1, 2) / len(g))
    return np.reshape(found, (len(first), size**2, size**2))


def _of_band(lattice: Lattice, orbital: int, q: Real, points: int, energies: int, tolerance: float | None) -> PairMeans:
    density, centre = lattice.densities[orbital], lattice.levels[orbital]
    if lattice.bands is None:
        return partial(_nested, density, centre, -1 if q.any() else 1)
    band = lattice.bands.of_orbital(orbital)
    here, there = band.on_grid(points).real.ravel(), band.on_grid(points, q).real.ravel()
    for sign in (1, -1):
        if np.ptp(there - sign * here) < 1e-9 * np.ptp(here):
            return partial(_nested, density, centre, sign)
    low, high = min(here.min(), there.min()), max(here.max(), there.max())
    nodes = np.linspace(low, high + 1e-9 * (high - low), energies)
    (i, x), (j, y) = ((p.astype(np.int64), p % 1) for p in ((e - low) / (nodes[1] - low) for e in (here, there)))
    shares = {(s, t): (x if s else 1 - x) * (y if t else 1 - y) for s, t in product((0, 1), repeat=2)}
    joint = sum(np.bincount((i + s) * energies + j + t, share, energies**2) for (s, t), share in shares.items())
    on_grid = partial(_of_joint_density, nodes, np.reshape(joint, (energies, energies)) / len(here))
    return _NearAxis(on_grid, band, q, (high - low) / 2, nodes[1] - low, points, tolerance)


def _nested(density: Hybridization, centre: float, sign: int, first: Complex, second: Complex) -> Complex:
    """Exact, where eps_(k+q) - centre = sign (eps_k - centre)."""
    g, other = density.transform, centre + sign * (second - centre)
    step = 1e-4 * np.abs(first.imag) + 1e-7 * density.half_bandwidth
    close, middle = np.abs(other - first) < step, (first + other) / 2
    x, y = np.where(close, middle - step, first), np.where(close, middle + step, other)
    return np.asarray(sign * ((g(x) - g(y)) / (y - x) - g(first) * g(other)))


def _of_joint_density(nodes: Real, joint: Real, first: Complex, second: Complex) -> Complex:
    g, h = _smeared(first, nodes), _smeared(second, nodes)
    g, h = g - (g @ joint.sum(axis=1))[:, None], h - (h @ joint.sum(axis=0))[:, None]
    return np.asarray(np.sum(times_real(g, joint) * h, axis=1))


def _smeared(zeta: Complex, nodes: Real) -> Complex:
    """1 / (zeta - eps), averaged over a triangle around each node, so that no pole falls between two."""
    step, x = nodes[1] - nodes[0], zeta[:, None] - nodes
    values, near = 1 / x, np.abs(x) < 20 * step
    values *= 1 + (step * values) ** 2 / 6
    values[near] = sum(c * (x[near] + s) * np.log(x[near] + s) for c, s in ((1, -step), (-2, 0), (1, step))) / step**2
    return values
