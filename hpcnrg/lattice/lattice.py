"""A lattice and its local propagator, G = mean_k 1 / (zeta - H(k)), with zeta = z + mu - Sigma.

Both are given by their `elements`, on the last axis. Usually those are one for each orbital.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from hpcnrg.arrays import Complex, Integers, Real, digest
from hpcnrg.bath.channels import mixing_groups
from hpcnrg.bath.hybridization import Hybridization, Semicircle, Tabulated
from hpcnrg.config import LatticeTable
from hpcnrg.config.table import read_table
from hpcnrg.config.wannier import images_path, read_hoppings
from hpcnrg.errors import InputError
from hpcnrg.lattice.bands import Bands, normalized
from hpcnrg.lattice.density import density_of_states
from hpcnrg.lattice.elements import Diagonal, elements_of
from hpcnrg.lattice.zone import mean_propagator

# Momenta per direction of a plain grid, by the number of directions: for one band, and for orbitals that mix
_POINTS, _MIXING_POINTS = {1: 4096, 2: 400, 3: 64}, {1: 1024, 2: 64, 3: 20}
_OFF_DIAGONAL = 1e-3  # of the local G. Wannier functions keep their symmetries only so well
_EQUAL = 1e-5  # of the bandwidth
_MOST_MOMENTA, _MOST_KNOWN = 2**24, 4096
_FINEST = {1: 8.0, 2: 8.0, 3: 2.0}  # the most cells per direction of a density of states, over the usual number
_LEAST_DAMPING = {1: 1e-5, 2: 1e-3, 3: 2e-2}  # over the half bandwidth, that orbitals which mix can afford
_FAR = 1e4  # times the half bandwidth
_GAUSS = 0.5 + np.array([-1, 1]) / np.sqrt(12)  # two equal weights on an interval of width 1
_FILE_KEY = "file (its values)"


@dataclass(frozen=True, eq=False)
class Lattice:
    """`densities` are pi times each orbital's density of states. They are empty if the `bands` mix the orbitals.

    Sums over k have the relative error `goal` where Im zeta is `resolution` or more. Without a goal, they are
    plain sums over `points` momenta per direction. `fineness` is that of the densities.
    If the local G is not diagonal, orbitals with the same number in `groups` mix in it.
    """

    densities: list[Hybridization]
    bands: Bands | None
    points: int
    keys: dict[str, Any]
    goal: float | None = None
    resolution: float = 0.0
    fineness: float = 1.0
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    groups: Integers | None = None

    @classmethod
    def of(
        cls, table: LatticeTable, base: Path, orbitals: int, temperature: float, goal: float, begun_with: str = ""
    ) -> "Lattice":
        """Hoppings whose digest is `begun_with` are not shared out as a _wsvec.dat says."""
        keys = table.model_dump(exclude={"file", "column", "mu", "filling", "order"}, exclude_none=True)
        keys |= {"order": table.order} if table.is_ordered else {}
        if table.D:
            return cls([Semicircle(2 / table.D, table.D)] * orbitals, None, 0, keys)
        if table.file is None:
            hoppings = table.t or 0.0, table.t2 or 0.0, table.t3 or 0.0
            bands = Bands.hypercubic(3 if table.kind == "cubic" else 2, *hoppings, orbitals)
            return cls._of_bands(bands, table.nk, keys, temperature, goal)
        if table.kind == "dos":
            samples = read_table(base / table.file, table.column, "Delta", "lattice")
            return cls([normalized(*samples)] * orbitals, None, 0, keys | {_FILE_KEY: digest(*samples)})
        arrays, notes, warnings = read_hoppings(base / table.file, orbitals), [], []
        if images := images_path(base / table.file):
            alone, shared = digest(*arrays), read_hoppings(base / table.file, orbitals, images)
            if begun_with == alone != digest(*shared):
                warnings.append(f"this folder was begun without {images.name}, and goes on so. A new --out uses it.")
            else:
                arrays, notes = shared, [f"the hoppings are shared out as {images.name} says."]
        lattice = cls._of_bands(Bands(*arrays), table.nk, keys | {_FILE_KEY: digest(*arrays)}, temperature, goal)
        return replace(lattice, notes=tuple(notes), warnings=tuple(warnings))

    @classmethod
    def _of_bands(cls, bands: Bands, nk: int | None, keys: dict, temperature: float, goal: float) -> "Lattice":
        if not (bands.spread if bands.mixes else all(single.spread for single in bands.singles)):
            raise InputError("lattice.file has an orbital without any hopping between sites. Remove that orbital.")
        points = nk or (_MIXING_POINTS if bands.mixes else _POINTS)[len(bands.spread)]
        if (points ** len(bands.spread)) * bands.matrices[0].size > _MOST_MOMENTA:
            raise InputError(f"lattice.nk = {points} gives too many momenta for the memory. Lower it.")
        lattice = cls([], bands, points, keys, None if nk else goal, np.pi * temperature)
        if bands.mixes:
            return replace(lattice, groups=lattice._local_groups())
        coarse, lattice = lattice._with_densities(0.5), lattice._with_densities(1.0)
        while lattice._differs_from(coarse) > 3 * goal and lattice.fineness < _FINEST[len(bands.spread)]:
            coarse, lattice = lattice, lattice._with_densities(2 * lattice.fineness)
        return lattice

    def with_mixing(self, bands: Bands) -> "Lattice":
        """For other bands, which mix their orbitals."""
        points = self.keys.get("nk") or _MIXING_POINTS[len(bands.spread)]
        return Lattice([], bands, points, self.keys, self.goal, self.resolution)

    def _with_densities(self, fineness: float) -> "Lattice":
        assert self.bands is not None
        distinct = {single.matrices.tobytes(): single for single in self.bands.singles}
        found = {key: density_of_states(single, self.resolution, fineness) for key, single in distinct.items()}
        return replace(self, densities=[found[x.matrices.tobytes()] for x in self.bands.singles], fineness=fineness)

    def _differs_from(self, other: "Lattice") -> float:
        """The largest relative difference of G, wherever the Fermi level may be."""
        changes = []
        for own, theirs in dict(zip(self.densities, other.densities, strict=True)).items():
            zeta = theirs.knots[:: 1 + len(theirs.knots) // 200].astype(complex) + 1j * self.resolution
            changes.append(np.abs(theirs.transform(zeta) / own.transform(zeta) - 1).max())
        return float(max(changes))

    @cached_property
    def rival(self) -> "Lattice":
        """With coarser sums over k. Its difference from this one is taken as their error."""
        if self.bands is None:
            return self
        if self.densities:
            return self._with_densities(self.fineness / 2)
        if self.goal:
            return replace(self, goal=3 * self.goal)
        return replace(self, points=2 * round(0.35 * self.points))

    @cached_property
    def levels(self) -> Real:
        """The mean energy of each orbital. Those that are nearly equal, or nearly zero, are made so."""
        levels = self.bands.levels if self.bands else np.array(list(map(_mean_energy, self.densities)))
        first = np.argmax(np.abs(levels[:, None] - levels) < _EQUAL * self.half_bandwidth, axis=1)
        return np.where(np.abs(levels) > 1e-12 * self.half_bandwidth, levels, 0.0)[first]

    @cached_property
    def elements(self) -> Diagonal:
        return elements_of(np.arange(len(self.levels)) if self.groups is None else self.groups)

    @cached_property
    def on_site(self) -> Real:
        """The `levels`, with the hoppings within a site, as `elements`."""
        within = self.bands.on_site - np.diag(self.bands.levels) if self.bands else 0.0
        return self.elements.of(np.diag(self.levels) + within)

    @cached_property
    def half_bandwidth(self) -> float:
        if self.densities:
            return max(float(np.ptp(energy_range(density))) / 2 for density in self.densities)
        return float(np.ptp(np.linalg.eigvalsh(self._matrices))) / 2

    @cached_property
    def _matrices(self) -> Complex:
        assert self.bands is not None
        return self.bands.on_grid(self.points)

    def local(self, zeta: Complex, summed: bool = False) -> Complex:
        """Axes (Matsubara frequency, element). If they are to be `summed`, the low ones count little."""
        if self.densities or not self.goal:
            return self.plain_local(zeta)
        # Far from the real axis, precision costs little, and the hybridization is a small difference.
        nearness = np.clip(0.02 * self.half_bandwidth / self._heights(zeta), 0.3, 50.0 if summed else 3.0)
        return np.array([self._integrated(tuple(x), self.goal * n) for x, n in zip(zeta, nearness, strict=True)])

    def hybridization(self, zeta: Complex) -> Complex:
        """Far above the band that difference would be all round-off. One pole then stands for it."""
        far, height = self._heights(zeta) > _FAR * self.half_bandwidth, 100 * self.half_bandwidth
        probe = self.on_site + 1j * height * self.elements.unit
        taken = np.where(far[:, None], probe, zeta)
        values = taken - self.on_site - self.elements.inverse(self.local(taken))
        if self.groups is None:
            weights = height / (1 / values[far]).imag
            values[far] = 1 / (1 / values[far] + (zeta[far] - probe) / weights)
        else:  # at zero, since the weight may have no inverse
            values[far] = 1j * values[far].imag * height / zeta[far, :1].imag
        return np.asarray(values)

    def _heights(self, zeta: Complex) -> Real:
        """Above or below the real axis."""
        return np.asarray(self.elements.nearest_to_zero(zeta.imag).min(axis=1))

    def retarded(self, zeta: Complex, coarseness: float = 1.0) -> Complex:
        """G along the real axis. Orbitals that mix get a damping, if they have too little. `coarseness` scales it."""
        if self.densities:  # they need none, but hide what is narrower than their nodes
            return self.plain_local(zeta + 1j * (coarseness - 1) * np.maximum(self.resolution / 8 - zeta.imag, 0.0))
        if not self.goal:
            return self.plain_local(zeta + 1j * coarseness * self._grid_damping)
        assert self.bands is not None
        least = max(_LEAST_DAMPING[len(self.bands.spread)] * self.half_bandwidth, 0.01 * self.resolution)
        zeta = zeta + 1j * coarseness * (self.elements.at_least(zeta.imag, least * self.elements.unit) - zeta.imag)
        # G varies on the scale of Im zeta, so a few of the frequencies do for all.
        heights = self.elements.nearest_to_zero(zeta.imag)
        steps = np.abs(np.diff(zeta, axis=0)) / np.minimum(heights[1:], heights[:-1])
        path = np.append(0.0, np.cumsum(steps.max(axis=1)))
        stages = np.flatnonzero(np.diff(np.floor(2 * path)))
        chosen = np.unique([0, *stages, *(stages + 1), len(zeta) - 1])
        values = np.array([self._integrated(tuple(x), 15 * self.goal) for x in zeta[chosen]])
        return np.transpose([np.interp(path, path[chosen], column) for column in values.T])

    def sketch(self, zeta: Complex) -> Complex:
        """The same, quickly. A broadening hides the grid of momenta."""
        return self.plain_local(zeta + 1j * self._grid_damping)

    def sketched_hybridization(self, zeta: Complex) -> Complex:
        return np.asarray(
            zeta + 1j * self._grid_damping - self.on_site - self.elements.inverse(self.sketch(zeta)), complex
        )

    @property
    def _grid_damping(self) -> Real:
        return self.elements.unit * (0.0 if self.densities else 3 * self.half_bandwidth / self.points)

    def plain_local(self, zeta: Complex) -> Complex:
        if self.densities:
            return np.transpose([density.transform(x) for density, x in zip(self.densities, zeta.T, strict=True)])
        return self.elements.of(np.array([propagators(self._matrices, x).mean(axis=0) for x in zeta], complex))

    def log_determinant(self, zeta: Complex) -> Real:
        """mean_k ln |det (zeta - H(k))|. That is so smooth that a plain grid does."""
        if not self.densities:
            return np.array([np.linalg.slogdet(x - self._matrices)[1].mean() for x in self.elements.matrices(zeta)])
        total = np.zeros(len(zeta))
        for density, x in zip(self.densities, zeta.T, strict=True):
            edges = np.union1d(density.knots, np.linspace(*energy_range(density), 400))
            energies = (edges[:-1, None] + np.diff(edges)[:, None] * _GAUSS).ravel()
            weights = density(energies) * np.repeat(np.diff(edges), len(_GAUSS))
            total += np.log(np.abs(x[:, None] - energies)) @ weights / weights.sum()
        return total

    def _integrated(self, zeta: tuple[complex, ...], tolerance: float) -> Complex:
        """`tolerance` is relative. The filling, the bath and the ladders ask for the same values, which are kept."""
        assert self.bands is not None
        if zeta[0].imag < 0:
            return self._integrated(tuple(np.conj(zeta)), tolerance).conj()
        if len(self._known) > _MOST_KNOWN:
            self._known.clear()
        if (zeta, tolerance) not in self._known:
            mean = mean_propagator(self.bands, self.elements.matrices(np.array(zeta)), tolerance / self.half_bandwidth)
            self._known[zeta, tolerance] = self.elements.of(mean)
        return self._known[zeta, tolerance]

    @cached_property
    def _known(self) -> dict[tuple[tuple[complex, ...], float], Complex]:
        return {}

    def require_time_reversal(self, key: str) -> None:
        if self.bands and np.abs(self.bands.matrices.imag).max() > _EQUAL * self.half_bandwidth:
            raise InputError(f"{key} needs real hoppings, but those of lattice.file are complex. Remove one of them.")

    def require_diagonal(self, key: str) -> None:
        if self.groups is not None:
            raise InputError(
                f"{key} needs a diagonal local G, but that of lattice.file mixes orbitals. Remove it, or use a basis "
                "in which the symmetry of the site makes G diagonal."
            )

    def _local_groups(self) -> Integers | None:
        """For any diagonal self-energy."""
        linked = np.eye(len(self.levels), dtype=bool)
        for zeta in ([0.6j, 0.6j, 0.6j], [0.3 + 0.5j, -0.2 + 0.9j, 0.7j]):
            z = self.half_bandwidth * np.array(zeta[: len(self.levels)])
            g = propagators(self._matrices, self.levels + z).mean(axis=0)
            if (uneven := np.abs(g - g.T) / np.abs(g).max()).max() > _OFF_DIAGONAL:
                a, b = np.unravel_index(uneven.argmax(), uneven.shape)
                raise InputError(
                    f"lattice.file: the local G is not symmetric. At the frequency {z[0]:.3g}, its element [{a}, {b}] "
                    f"differs from [{b}, {a}] by {100 * uneven.max():.2g} %. Use Wannier functions with real hoppings. "
                    "Spinors with spin-orbit coupling cannot be used."
                )
            linked |= np.abs(g) > _OFF_DIAGONAL * np.abs(g).max()
        return mixing_groups(1.0 * linked) if linked.sum() > len(linked) else None


def propagators(matrices: Complex, zeta: Complex) -> Complex:
    """zeta has one number for each orbital, or for each pair of them."""
    size = matrices.shape[-1]
    whole = np.diag(zeta) if len(zeta) == size else zeta.reshape(size, size)
    return np.asarray(np.linalg.inv(whole - matrices), complex)


def energy_range(density: Hybridization) -> tuple[float, float]:
    width = density.half_bandwidth
    return (density.nu[0], density.nu[-1]) if isinstance(density, Tabulated) else (-width, width)


def _mean_energy(density: Hybridization) -> float:
    if not isinstance(density, Tabulated) or density.symmetric:
        return 0.0
    e, values = density.nu, density.values
    moments = (2 * e[:-1] + e[1:]) * values[:-1] + (e[:-1] + 2 * e[1:]) * values[1:]
    return float(np.diff(e) @ moments / (6 * np.pi))
