"""The levels that stand for the continuum of a matrix bath (docs/devices.md).

The columns v of its square root write Delta(nu) as a sum of branches v(nu) v(nu)^T. The weight |v|^2 of a branch is a
diagonal element. It is discretized as a scalar bath is, and a level couples along the v of its own energy. So the
average over z returns the matrix. Liu, Wang and Wang (Phys. Rev. B 93, 035102) use eigenvectors for v, which must be
followed through their crossings. The square root is as smooth as Delta.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcnrg.arrays import Complex, Real, diagonal
from hpcnrg.bath.channels import mixing_groups
from hpcnrg.bath.discretize import wilson_star
from hpcnrg.bath.hybridization import Hybridization
from hpcnrg.bath.interleaved import shifted_stars, stars_to_fit
from hpcnrg.bath.matrix import MatrixHybridization, Star

_NEGLIGIBLE = 1e-10  # of a branch's largest weight


@dataclass(frozen=True, eq=False)
class _Branch(Hybridization):
    """The weight of these `columns` of the root, as a function of the signed x of `MatrixHybridization.density`."""

    bath: MatrixHybridization
    columns: slice

    def _matrices(self, x: Real) -> Real:
        density = np.zeros((*x.shape, self.bath.size, self.bath.size))
        for side, own in ((1, x >= 0), (1 if self.symmetric else -1, x < 0)):
            if own.any():
                density[own] = self.bath.density(side, np.abs(x[own]))
        return density

    def vectors(self, x: Real) -> Real:
        """Axes (x, index, column). Indices that do not mix stay exactly apart."""
        sizes, eigenvectors = np.linalg.eigh(matrices := self._matrices(x))
        roots = (eigenvectors * np.sqrt(np.maximum(sizes, 0.0))[:, None]) @ eigenvectors.swapaxes(1, 2)
        groups = mixing_groups(np.abs(matrices))
        return np.asarray(roots * (groups[:, None] == groups))[..., self.columns]

    def __call__(self, nu: Real) -> Real:
        return np.maximum(diagonal(self._matrices(np.asarray(nu, float)))[..., self.columns].sum(axis=-1), 0.0)

    def transform(self, z: Complex) -> Complex:
        raise NotImplementedError("only the sum of all branches is an analytic function")

    @cached_property
    def half_bandwidth(self) -> float:
        """Where its own weight ends, which may be inside that of other branches."""
        ends = np.append(0.0, self.bath.knots)
        middles = (ends[:-1] + ends[1:]) / 2
        weights = self(middles) + self(-middles)
        return float(ends[1:][weights > _NEGLIGIBLE * weights.max()].max(initial=0.0))

    @property
    def symmetric(self) -> bool:
        return self.bath.mirrors

    @cached_property
    def knots(self) -> Real:
        return np.concatenate([-self.bath.knots[::-1], self.bath.knots])


def matrix_stars(bath: MatrixHybridization, Lambda: float, nz: int, sites: int, to_fit: bool) -> list[Star]:
    """For each z, with x in place of the energies, and without mirror images. The `bath` is a continuum.

    An electron and a hole of a superconductor share their levels. Its chain is then the normal one, with the gap on
    each site, and its hoppings fall as usual.
    """
    together = 2 if bath.superconductors else 1
    lowest = bath.knots[-1] * Lambda ** (-(sites - 1) / 2)
    found: list[list[Star]] = [[] for _ in range(nz)]
    for first in range(0, bath.size, together):
        if (branch := _Branch(bath, slice(first, first + together))).half_bandwidth:
            lag = first // bath.spins / (2 * bath.orbitals) if bath.orbitals > 1 and nz > 1 else None
            by_z = zip(*_scalar_stars(branch, Lambda, nz, lag, sites, to_fit), strict=True)
            for own, (energies, weights) in zip(found, by_z, strict=True):
                sides = range(1 if bath.mirrors else 2)
                own += [_with_directions(branch, *_lumped(energies[side], weights[side], lowest)) for side in sides]
    return [Star.joined(stars, bath.size) for stars in found]


def _scalar_stars(branch: _Branch, Lambda: float, nz: int, lag: float | None, sites: int, to_fit: bool) -> Real:
    """x and pi V^2, each with axes (z, side, interval)."""
    if to_fit:
        return stars_to_fit(branch, Lambda, nz, lag, sites)
    if lag is not None:
        return shifted_stars(branch, Lambda, nz, lag, sites)
    return np.stack([wilson_star(branch, Lambda, (i + 1) / nz, sites, False) for i in range(nz)], axis=1)


def _lumped(x: Real, weights: Real, lowest: float) -> tuple[Real, Real]:
    """One level takes the weight and the second moment of all below the `lowest`.

    To cut off the chain instead could leave a state at its end, inside a superconductor's gap.
    """
    inner, outer = (np.abs(x) < lowest) & (weights > 0), (np.abs(x) >= lowest) & (weights > 0)
    if not inner.any():
        return x[outer], weights[outer]
    mean = np.copysign(np.sqrt(np.average(x[inner] ** 2, weights=weights[inner])), x[inner][0])
    return np.append(x[outer], mean), np.append(weights[outer], weights[inner].sum())


def _with_directions(branch: _Branch, x: Real, weights: Real) -> Star:
    if not len(x):
        return Star.joined([], branch.bath.size)
    vectors = branch.vectors(x)
    squares = np.sum(vectors**2, axis=(1, 2))
    couplings = (vectors * np.sqrt(weights / np.pi / np.where(squares > 0, squares, np.inf))[:, None, None]).swapaxes(
        1, 2
    )
    levels, couplings = np.repeat(x, vectors.shape[2]), couplings.reshape(-1, branch.bath.size)
    return Star(levels[couplings.any(axis=1)], couplings[couplings.any(axis=1)])


def beyond_edge(star: Star, edge: float) -> Star:
    """From x to the energies."""
    return Star(np.sign(star.energies) * np.hypot(star.energies, edge), star.couplings)
