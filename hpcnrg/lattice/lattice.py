"""A lattice and its local propagator, G_a = mean_k [1 / (zeta - H(k))]_aa, with zeta_a = z + mu - Sigma_a."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from hpcnrg.arrays import Complex, Real, digest
from hpcnrg.bath.hybridization import Hybridization, Semicircle, Tabulated
from hpcnrg.config.lattice import LatticeTable
from hpcnrg.config.table import read_table
from hpcnrg.config.wannier import read_hoppings
from hpcnrg.errors import InputError
from hpcnrg.lattice.bands import Bands, normalized

# Momenta per direction, by the number of directions: for one band, and for orbitals that mix
_POINTS = {False: {1: 4096, 2: 400, 3: 64}, True: {1: 1024, 2: 64, 3: 20}}
_OFF_DIAGONAL = 1e-3  # of the local G. Wannier functions keep their symmetries only so well
_EQUAL = 1e-5  # of the bandwidth
_MOST_MOMENTA = 2**24


@dataclass(frozen=True, eq=False)
class Lattice:
    """`densities` are pi times each orbital's density of states. They are empty if the `bands` mix the orbitals."""

    densities: list[Hybridization]
    bands: Bands | None
    points: int
    keys: dict[str, Any]

    @classmethod
    def of(cls, table: LatticeTable, base: Path, orbitals: int) -> "Lattice":
        keys = table.model_dump(exclude={"file", "column", "mu", "filling"}, exclude_none=True)
        if table.D:
            return cls([Semicircle(2 / table.D, table.D)] * orbitals, None, 0, keys)
        if table.file is None:
            hoppings = table.t or 0.0, table.t2 or 0.0, table.t3 or 0.0
            return cls._of_bands(Bands.hypercubic(2 + (table.kind == "cubic"), *hoppings, orbitals), table.nk, keys)
        if table.kind == "dos":
            samples = read_table(base / table.file, table.column, "Delta", "lattice")
            return cls([normalized(*samples)] * orbitals, None, 0, keys | {"file (its values)": digest(*samples)})
        arrays = read_hoppings(base / table.file, orbitals)
        return cls._of_bands(Bands(*arrays), table.nk, keys | {"file (its values)": digest(*arrays)})

    @classmethod
    def _of_bands(cls, bands: Bands, points: int | None, keys: dict[str, Any]) -> "Lattice":
        singles = [bands.of_orbital(a) for a in range(bands.matrices.shape[1])]
        if not (bands.spread if bands.mixes else all(single.spread for single in singles)):
            raise InputError("lattice.file has an orbital without any hopping between sites. Remove that orbital.")
        points = points or _POINTS[bands.mixes][len(bands.spread)]
        if (points ** len(bands.spread)) * bands.matrices[0].size > _MOST_MOMENTA:
            raise InputError(f"lattice.nk = {points} gives too many momenta for the memory. Lower it.")
        if not bands.mixes:
            distinct = {single.matrices.tobytes(): single for single in singles}
            densities = {key: single.density() for key, single in distinct.items()}
            return cls([densities[single.matrices.tobytes()] for single in singles], bands, points, keys)
        lattice = cls([], bands, points, keys)
        lattice._require_diagonal()
        return lattice

    @cached_property
    def levels(self) -> Real:
        """The mean energy of each orbital. Those that are nearly equal, or nearly zero, are made so."""
        if self.densities:
            levels = np.array(list(map(_mean_energy, self.densities)))
        else:
            levels = np.einsum("kaa->a", self._matrices).real / len(self._matrices)
        first = np.argmax(np.abs(levels[:, None] - levels) < _EQUAL * self.half_bandwidth, axis=1)
        return np.where(np.abs(levels) > 1e-12 * self.half_bandwidth, levels, 0.0)[first]

    @cached_property
    def half_bandwidth(self) -> float:
        if self.densities:
            return max(float(np.ptp(energy_range(density))) / 2 for density in self.densities)
        return float(np.ptp(np.linalg.eigvalsh(self._matrices))) / 2

    @property
    def resolution(self) -> float:
        """The broadening that hides the grid of momenta at real frequencies."""
        return 0.0 if self.densities else 3 * self.half_bandwidth / self.points

    @cached_property
    def _matrices(self) -> Complex:
        assert self.bands is not None
        return self.bands.on_grid(self.points)

    def local(self, zeta: Complex) -> Complex:
        """Axes (frequency, orbital)."""
        if self.densities:
            return np.transpose([density.transform(x) for density, x in zip(self.densities, zeta.T, strict=True)])
        return np.array([np.diag(propagators(self._matrices, x).mean(axis=0)) for x in zeta])

    def hybridization(self, zeta: Complex) -> Complex:
        return zeta - self.levels - 1 / self.local(zeta)

    def _require_diagonal(self) -> None:
        """For any diagonal self-energy."""
        for zeta in ([0.6j, 0.6j, 0.6j], [0.3 + 0.5j, -0.2 + 0.9j, 0.7j]):
            g = propagators(self._matrices, self.levels + self.half_bandwidth * np.array(zeta[: len(self.levels)]))
            sizes = np.abs(g.mean(axis=0))
            if (share := (sizes - np.diag(np.diag(sizes))).max() / sizes.max()) > _OFF_DIAGONAL:
                raise InputError(
                    f"lattice.file: the local G has off-diagonal elements of {100 * share:.2g} %, and no bath here "
                    "mixes orbitals. Use a basis in which the symmetry of the site makes it diagonal."
                )


def propagators(matrices: Complex, zeta: Complex) -> Complex:
    return np.asarray(np.linalg.inv(np.diag(zeta) - matrices), complex)


def energy_range(density: Hybridization) -> tuple[float, float]:
    width = density.half_bandwidth
    return (density.nu[0], density.nu[-1]) if isinstance(density, Tabulated) else (-width, width)


def _mean_energy(density: Hybridization) -> float:
    if not isinstance(density, Tabulated) or density.symmetric:
        return 0.0
    e, values = density.nu, density.values
    moments = (2 * e[:-1] + e[1:]) * values[:-1] + (e[:-1] + 2 * e[1:]) * values[1:]
    return float(np.diff(e) @ moments / (6 * np.pi))
