"""From a checked input to the things to compute with: model, chains and grids. Nothing here is expensive."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import ceil, log
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np

from hpcnrg.arrays import Complex, Real
from hpcnrg.bath.chain import Chain, star_to_chain
from hpcnrg.bath.discretize import band_edge, wilson_chain
from hpcnrg.bath.hybridization import Box, Hybridization, Semicircle, Table
from hpcnrg.config.schema import BathTable, Input, NrgTable, Numerics
from hpcnrg.config.table import clean_table, read_table
from hpcnrg.errors import InputError
from hpcnrg.model.anderson import Model, anderson, mahan
from hpcnrg.model.impurity import Impurity
from hpcnrg.nrg.truncation import Truncation
from hpcnrg.psf.grid import Grid

FINE_BINS_PER_DECADE = 96
_TAILS = "bath.tails"
_CHAIN_END = 0.4  # the last hopping, in units of T. Two more sites change the vertex by under 1e-4
_LOWEST_TEMPERATURE = 1e-15  # in units of the largest energy: round-off in the first shells takes over below


Physics = Mapping[str, Any]  # input key -> value, for all that the PSFs depend on
NO_FOLDER: Physics = MappingProxyType({})


def digest(*arrays: Real) -> str:
    return hashlib.sha256(b"".join(np.ascontiguousarray(a + 0.0).tobytes() for a in arrays)).hexdigest()[:16]


@dataclass(frozen=True)
class Bath:
    """`chains[z][spin]`, with one spin if both see the same bath. A finite bath has no `continuum`."""

    chains: list[list[Chain]]
    continuum: list[Hybridization]
    physics: dict[str, Any]

    @classmethod
    def build(
        cls, table: BathTable, nrg: NrgTable, temperature: float, base: Path, stored: Physics = NO_FOLDER
    ) -> "Bath":
        """`stored` is the physics of the output folder. If its chains have the tails of a table, so do these."""
        unphysical = {"file", "column", "column_dn", "convention", "nu", "values", "values_dn"}
        physics = {f"bath.{k}": v for k, v in table.model_dump(exclude=unphysical, exclude_none=True).items()}
        if table.is_finite:
            energies = np.array(table.energies or [], float)
            if table.kind == "levels":
                chain = star_to_chain(energies, np.array(table.couplings, float))
            else:
                chain = Chain(energies, np.array(table.hoppings or [], float))
            if nrg.sites is not None and nrg.sites != len(chain.energies):
                raise InputError(f"nrg.sites is {nrg.sites}, but this bath has {len(chain.energies)} sites. Remove it.")
            return cls([[chain]], [], physics)
        continuum: list[Hybridization]
        tails = table.kind != "table" or bool(stored and _TAILS not in stored)
        physics |= {} if tails else {_TAILS: "dropped"}
        if table.kind == "table":
            samples = _samples(table, base)
            continuum = [Table(*sample) for sample in samples]
            physics["bath.file (its values)"] = digest(*(array for sample in samples for array in sample))
        else:
            continuum = [(Box if table.kind == "box" else Semicircle)(table.Delta or 1.0, table.D or 1.0)]
        width = max(h.half_bandwidth for h in continuum)
        _check_temperature(temperature, width)
        sites = nrg.sites or max(4, 1 + ceil(2 * log(width / (_CHAIN_END * temperature)) / log(nrg.Lambda)))
        if sites > 1000:
            raise InputError(f"nrg.Lambda = {nrg.Lambda} needs {sites} sites to reach model.T. Raise nrg.Lambda.")
        shifts = np.arange(1, nrg.nz + 1) / nrg.nz
        chains = [[wilson_chain(h, nrg.Lambda, z, sites, tails) for h in continuum] for z in shifts.tolist()]
        physics |= {"nrg.Lambda": nrg.Lambda, "nrg.nz": nrg.nz, "nrg.sites": sites}
        return cls([_same_length(spins) for spins in chains], continuum, physics)

    @property
    def symmetric(self) -> bool:
        return not any(chain.energies.any() for spins in self.chains for chain in spins)

    @property
    def depends_on_spin(self) -> bool:
        return len(self.chains[0]) > 1

    @property
    def half_bandwidth(self) -> float:
        if self.continuum:
            return max(map(band_edge, self.continuum))
        return float(np.abs(np.concatenate(self.chains[0][0].star())).max(initial=0.0))

    @property
    def relaxes(self) -> bool:
        """Whether there is a continuum at the Fermi level, so that no local moment is conserved."""
        return any(h.metallic for h in self.continuum)

    def discretized(self, spin: int, z: Complex) -> Complex:
        """The z-averaged hybridization of the chains."""
        return np.mean([spins[spin % len(spins)].hybridization(z) for spins in self.chains], axis=0)

    def hybridization(self, spin: int, z: Complex) -> Complex:
        return self.continuum[spin % len(self.continuum)].transform(z) if self.continuum else self.discretized(spin, z)


def _samples(table: BathTable, base: Path) -> list[tuple[Real, Real]]:
    convention = table.convention or "Delta"
    if table.file is None:
        given = {"values": table.values, "values_dn": table.values_dn}
        return [clean_table(table.nu or [], v, convention, f"bath.{key}") for key, v in given.items() if v]
    columns = [table.column, table.column_dn] if table.depends_on_spin else [table.column]
    return [read_table(base / table.file, column, convention) for column in columns]


def _same_length(chains: list[Chain]) -> list[Chain]:
    """A spin whose bath runs out of levels first gets sites that nothing couples to."""
    length = max(len(chain.energies) for chain in chains)
    return [Chain(*(np.pad(x, (0, length - len(x))) for x in (c.energies, c.hoppings))) for c in chains]


def _check_temperature(temperature: float, scale: float) -> None:
    if temperature < _LOWEST_TEMPERATURE * scale:
        raise InputError(
            f"model.T = {temperature:g} is lost in the round-off of energies of {scale:g}. "
            f"Use at least {_LOWEST_TEMPERATURE * scale:g}."
        )


@dataclass(frozen=True)
class Calculation:
    """All that the PSFs depend on. `chains[z]` has one chain per flavour of the impurity."""

    impurity: Impurity
    chains: list[list[Chain]]
    temperature: float
    truncation: Truncation
    grid: Grid
    fine_grid: Grid
    numerics: Numerics
    physics: dict[str, Any]

    @classmethod
    def build(
        cls,
        impurity: Impurity,
        chains: Sequence[Sequence[Chain]],
        temperature: float,
        numerics: Numerics,
        physics: dict[str, Any],
    ) -> "Calculation":
        flavours = len(impurity.creators)
        nrg, psf = numerics.nrg, numerics.psf
        largest = _widest_spectrum(impurity, [chain for spins in chains for chain in spins])
        _check_temperature(temperature, largest / 10)
        physics = {
            **physics,
            **{
                f"nrg.{k}": v for k, v in nrg.model_dump(include={"keep", "keep_multiplets"}, exclude_none=True).items()
            },
            **{f"psf.{key}": value for key, value in psf.model_dump().items()},
        }
        adaptive, sharing = nrg.truncation == "adaptive", (psf.binning != "nearest", psf.binning == "rational")
        physics |= {"nrg.truncation": nrg.truncation} if adaptive else {}
        return cls(
            impurity,
            [[spins[f % len(spins)] for f in range(flavours)] for spins in chains],
            temperature,
            Truncation(nrg.keep_multiplets or nrg.keep or 0, nrg.keep_multiplets is not None, adaptive),
            Grid.covering(largest, temperature, psf.bins_per_decade, *sharing),
            Grid.covering(largest, temperature, max(FINE_BINS_PER_DECADE, psf.bins_per_decade), *sharing),
            numerics,
            physics,
        )


def _widest_spectrum(impurity: Impurity, chains: Sequence[Chain]) -> float:
    """A bound on any transition energy: the width of the local spectrum, plus that of the hopping terms."""
    hopping = 0.0
    for chain in chains:
        matrix = np.diag(np.append(0.0, chain.energies)) + np.diag(chain.hoppings, -1)
        hopping = max(hopping, np.abs(np.linalg.eigvalsh(matrix)).sum())
    return float(np.ptp(np.linalg.eigvalsh(impurity.hamiltonian)) + np.log2(impurity.site.size) * hopping)


def choose_symmetry(wanted: str, obstacle: str | None) -> str:
    """`obstacle` says what breaks the spin symmetry, if anything does."""
    if wanted == "su2" and obstacle:
        raise InputError(f'nrg.symmetry = "su2" is impossible, because {obstacle}. Use "auto" or "abelian".')
    return "abelian" if obstacle or wanted == "abelian" else "su2"


@dataclass(frozen=True)
class Setup:
    """A built-in model, ready to solve. `spins` are those that differ: 0 is up."""

    input: Input
    model: Model
    bath: Bath
    calculation: Calculation
    spins: tuple[int, ...]

    @classmethod
    def build(cls, settings: Input, base: Path, stored: Physics = NO_FOLDER) -> "Setup":
        settings = settings.with_numerics()
        table = settings.model
        obstacle = None
        if table.kind == "mahan":
            obstacle = 'the "mahan" model has no spin'
        elif table.field:
            obstacle = f"model.field = {table.field:g} breaks the spin symmetry"
        elif settings.bath.depends_on_spin:
            obstacle = "the bath depends on spin"
        symmetry = choose_symmetry(settings.nrg.symmetry, obstacle)
        bath = Bath.build(settings.bath, settings.nrg, settings.temperature, base, stored)
        chains = bath.chains
        if table.kind == "mahan":
            if not len(chains[0][0].energies):
                raise InputError('bath: the "mahan" model needs a band, but this bath has no level. Give it weight.')
            model = mahan(float(np.mean([chain.energies[0] for (chain,) in chains])), table.U_p or 0.0)
            chains = [[Chain(chain.energies[1:], chain.hoppings[1:])] for (chain,) in chains]
        else:
            parameters = (table.U or 0.0, table.eps_d or 0.0, table.field, symmetry, table.U_p)
            model = anderson(*parameters, bath.symmetric, bath.depends_on_spin)
        physics = {f"model.{key}": value for key, value in table.model_dump(exclude_none=True).items()}
        physics |= {**bath.physics, "nrg.symmetry": symmetry}
        calculation = Calculation.build(model.impurity, chains, settings.temperature, settings, physics)
        resolved = {"symmetry": symmetry, "sites": bath.physics.get("nrg.sites")}
        settings = settings.model_copy(update={"nrg": settings.nrg.model_copy(update=resolved)})
        level = table.eps_d or 0.0
        local = max(abs(level), abs(level + (table.U or 0.0))) + abs(table.field) / 2
        return cls(
            settings.with_grids(bath.half_bandwidth, local),
            model,
            bath,
            calculation,
            (0, 1) if obstacle and table.kind != "mahan" else (0,),
        )

    @property
    def spin_pairs(self) -> list[tuple[int, int]]:
        """The spin components that differ."""
        return [(s, t) for s in self.spins for t in range(len(self.model.annihilators))]
