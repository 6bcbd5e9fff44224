"""A periodic lattice of so many sites per direction, for one band. Convolutions over k are products on its sites.

Functions have the point symmetries of the band, which include k -> -k. So the last axis of an array has only one
momentum, or one site, of each set that these relate: the wedge.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import permutations, product

import numpy as np
import scipy

from hpcnrg.arrays import Array, Integers, Real
from hpcnrg.lattice.bands import PROBES, Bands

_EQUAL = 1e-5  # of the bandwidth. Wannier functions keep their symmetries only so well
_AT_ONCE = 2**22  # pairs of a momentum and a site


@dataclass(frozen=True, eq=False)
class Mesh:
    """It has only the directions with hopping."""

    band: Bands
    points: int

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.points,) * len(self.band.spread)

    @cached_property
    def symmetries(self) -> list[Integers]:
        """The exchanges and reflections of the axes that leave the band alone, as matrices."""
        unit = np.eye(len(self.shape), dtype=int)
        turns = (np.array(rows) * signs for rows in permutations(unit) for signs in product((1, -1), repeat=len(unit)))
        probes = PROBES[:, : len(unit)]
        own = self._energies(probes)
        return [turn for turn in turns if np.abs(self._energies(probes @ turn) - own).max() < _EQUAL * np.ptp(own)]

    def _padded(self, momenta: Real) -> Real:
        """With all directions of the lattice."""
        whole = np.zeros((len(momenta), self.band.dimension))
        whole[:, self.band.spread] = momenta
        return whole

    def _energies(self, momenta: Real) -> Real:
        return self.band.at(self._padded(momenta))[:, 0, 0].real

    @cached_property
    def _places(self) -> Integers:
        return np.indices(self.shape).reshape(len(self.shape), -1).T

    def images(self, turn: Integers) -> Integers:
        """The number of each point's image, on the whole mesh."""
        return np.asarray(np.ravel_multi_index(tuple((self._places @ turn).T), self.shape, mode="wrap"))

    @cached_property
    def _wedge(self) -> tuple[Integers, Integers]:
        """The numbers of its points, and for each point of the whole mesh its place among them."""
        members, places = np.unique(np.min(list(map(self.images, self.symmetries)), axis=0), return_inverse=True)
        return members, places

    @cached_property
    def vectors(self) -> Real:
        """The momenta of the wedge."""
        return self._padded(self._places[self._wedge[0]] / self.points)

    @cached_property
    def energies(self) -> Real:
        return self.band.at(self.vectors)[:, 0, 0].real

    def mean(self, values: Array) -> Array:
        return np.asarray(values @ np.bincount(self._wedge[1]) / len(self._places))

    def whole(self, values: Array) -> Array:
        """With an axis for each direction."""
        return values[..., self._wedge[1]].reshape(*values.shape[:-1], *self.shape)

    def in_wedge(self, whole: Array) -> Array:
        return whole.reshape(*whole.shape[: -len(self.shape)], -1)[..., self._wedge[0]]

    def on_sites(self, values: Array) -> Array:
        """f_r = mean_k f_k exp(i k r)"""
        return self.in_wedge(scipy.fft.ifftn(self.whole(values), self.shape, overwrite_x=True))

    def on_momenta(self, values: Array) -> Array:
        """f_k = sum_r f_r exp(-i k r)"""
        return self.in_wedge(scipy.fft.fftn(self.whole(values), self.shape, overwrite_x=True))

    def at(self, values: Array, momenta: Real) -> Array:
        """A function of the wedge at any momenta, by its Fourier series. They have all directions of the lattice."""
        on_sites, found = self.whole(self.on_sites(values)).reshape(*values.shape[:-1], -1), []
        r = np.fft.fftfreq(self.points, 1 / self.points)
        for k in np.array_split(momenta[:, self.band.spread], 1 + len(momenta) * len(self._places) // _AT_ONCE):
            angles = 2 * np.pi * k.T[:, :, None] * r
            waves = np.where(2 * r == -self.points, np.cos(angles), np.exp(-1j * angles))  # the farthest site is at +-r
            phases = np.prod([wave[:, place] for wave, place in zip(waves, self._places.T, strict=True)], axis=0)
            found.append(on_sites @ phases.real.T)
        return np.concatenate(found, axis=-1)
