"""A model with its chains and grids: all that the PSFs depend on. Nothing here is expensive."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hpcnrg.arrays import Array, Complex, Real, as_diagonal, digest
from hpcnrg.bath.block_chain import BlockChain
from hpcnrg.bath.chain import Chain
from hpcnrg.config import ModelTable, NrgTable, PsfTable
from hpcnrg.dmft.history import History
from hpcnrg.errors import InputError
from hpcnrg.model import Model
from hpcnrg.model.conserved import Conserved
from hpcnrg.model.discretized import Discretized, check_temperature
from hpcnrg.model.frame import Frame, rotated, with_holes_for_down
from hpcnrg.model.impurity import Impurity
from hpcnrg.model.isospin import with_isospin
from hpcnrg.nrg.diagonalize import DOUBLE, Arithmetic
from hpcnrg.nrg.sites import BathChains
from hpcnrg.nrg.truncation import Truncation
from hpcnrg.psf.grid import Grid

FINE_BINS_PER_DECADE = 96
_RESOLUTION = 3e-4  # of T: what round-off may do to a level


@dataclass(frozen=True)
class Calculation:
    """The tables have every default filled in. `conserved` is that of the `solved` model, with SU(2) charge if used.

    That is the `model` itself, or else its image in a `frame`.
    """

    table: ModelTable
    nrg: NrgTable
    psf: PsfTable
    model: Model
    discretized: Discretized
    conserved: Conserved
    solved: Model
    frame: Frame | None
    history: History | None = None

    @classmethod
    def of(cls, table: ModelTable, nrg: NrgTable, psf: PsfTable, model: Model, charge: str = "auto") -> "Calculation":
        """`charge` is what nrg.charge_symmetry = "auto" stands for."""
        assert table.T is not None
        interleaved = _is_interleaved(model, nrg.interleave)
        solved, frame = (nrg.orbital_symmetry == "rotation" and rotated(model)) or (model, None)
        discretized = Discretized.of(model.baths, nrg, table.T, bool(interleaved))
        charge = charge if nrg.charge_symmetry == "auto" else nrg.charge_symmetry
        if model.local.paired:
            if nrg.charge_symmetry == "su2":
                raise InputError('nrg.charge_symmetry = "su2" is impossible with a superconductor. Use "auto".')
            (solved, frame), charge = with_holes_for_down(model), "auto" if model.conserved.spin == "su2" else "u1"
        conserved = with_isospin(solved.conserved, solved.local, discretized, charge, nrg.orbital_symmetry)
        symmetry = model.conserved.spin if model.local.fock.spins == 2 else "abelian"
        resolved = {"symmetry": symmetry, "interleave": interleaved, "sites": discretized.keys.get("sites")}
        calculation = cls(table, nrg.model_copy(update=resolved), psf, model, discretized, conserved, solved, frame)
        check_temperature(table.T, calculation._widest_spectrum / 10)
        return calculation

    @property
    def loose_tolerance(self) -> float | None:
        """The default of psf.tolerance for a costly vertex."""
        sites = sum(self.discretized.lengths)
        return None if self.model.finite else self.truncation.negligible_weight(sites)

    @property
    def temperature(self) -> float:
        assert self.table.T is not None
        return self.table.T

    @property
    def largest_energy(self) -> float:
        """The half bandwidth, or the energy to add or remove an electron on the impurity."""
        return max(self.model.half_bandwidth, 0.0 if self.model.local.in_band else self.model.local.largest_excitation)

    @property
    def grid_unit(self) -> float:
        """W, the unit of the default real grids. An input in units of the half bandwidth always gets the same ones."""
        return 1.0 if self.model.half_bandwidth == 1 else max(self.largest_energy, 5 * self.temperature)

    @property
    def notes(self) -> list[str]:
        """What was taken from the input's files."""
        if self.history:
            return [f"Lattice: {note}" for note in self.history.embedding.lattice.notes]
        fits, table = self.model.fits, self.table
        found = [f"Bath: {note}" for fitted in fits for note in fitted.notes]
        if any(fitted.levels for fitted in fits):
            own = f"eps_d = {table.eps_d} and field = {table.field}" if table.field else f"eps_d = {table.eps_d}"
            found.append(f"Bath: the model has {'its own levels' if table.eps_d is None else own}.")
        return list(dict.fromkeys(found))

    @cached_property
    def impurity(self) -> Impurity:
        return Impurity.of(self.solved.local, self.conserved, bool(self.nrg.interleave))

    @cached_property
    def chains_by_flavour(self) -> list[list[Chain]]:
        """[flavour][z]"""
        flavours = self.model.flavours
        return [self.discretized.of_flavour(flavours.orbital(f), flavours.spin(f)) for f in range(len(flavours))]

    @cached_property
    def chains(self) -> Sequence[BathChains]:
        """For each z. They lack their first site if that is the local orbital."""
        if blocks := self.discretized.blocks:
            return [x if len(x.start) == len(self.impurity.creators) else x.for_each_spin() for x in blocks]
        skipped, step = 1 if self.model.local.in_band else 0, 2 if self.model.conserved.spin == "su2" else 1
        by_z = zip(*self.chains_by_flavour[::step], strict=True)
        return [[Chain(chain.energies[skipped:], chain.hoppings[skipped:]) for chain in chains] for chains in by_z]

    def chain_hybridization(self, shift: int, z: Array) -> Complex:
        """Axes (z, flavour, flavour)."""
        if self.model.matrix:
            return self.model.matrix.by_flavour(z, self.discretized.blocks[shift])
        return as_diagonal(np.transpose([by_z[shift].hybridization(z) for by_z in self.chains_by_flavour]))

    @property
    def equivalences(self) -> list[Real]:
        """SU(2) charge includes the particle-hole transformation."""
        particle_hole = self.discretized.symmetric and not self.conserved.isospin
        return self.solved.equivalences(particle_hole, not self.nrg.interleave)

    @property
    def truncation(self) -> Truncation:
        nrg = self.nrg
        count, adaptive = nrg.keep_multiplets or nrg.keep or 0, nrg.truncation == "adaptive"
        return Truncation(
            count, nrg.keep_multiplets is not None, adaptive, self.model.channels, self.psf.precision == "single"
        )

    @property
    def arithmetic(self) -> Arithmetic:
        return Arithmetic(np.float32, _RESOLUTION * self.temperature) if self.psf.precision == "single" else DOUBLE

    @cached_property
    def grid(self) -> Grid:
        return self._grid("coarse", self.psf.bins_per_decade)

    @cached_property
    def fine_grid(self) -> Grid:
        return self._grid("fine", max(FINE_BINS_PER_DECADE, self.psf.bins_per_decade))

    def _grid(self, name: str, bins: float) -> Grid:
        cubic, rational = self.psf.binning != "nearest", self.psf.binning == "rational"
        grid = Grid.covering(self._widest_spectrum, self.temperature, bins, cubic, rational)
        size = self.history and self.history.grid_sizes.get(f"{name} {self.psf.bins_per_decade:g}")
        return grid.with_size(size) if size else grid

    @cached_property
    def _widest_spectrum(self) -> float:
        """A bound on any transition energy: the width of the local spectrum, plus that of the hopping terms."""
        hopping = max(_hopping_width(chains, self.impurity) for chains in self.chains)
        return float(np.ptp(np.linalg.eigvalsh(self.model.local.matrix)) + hopping)

    @cached_property
    def physics(self) -> dict[str, Any]:
        """What every file of the output folder is marked with. Keys without any effect are left out."""
        nrg, conserved = self.nrg, self.solved.conserved
        given = nrg.model_dump(include={"symmetry", "keep", "keep_multiplets", "interleave"}, exclude_none=True)
        tables = {"model": self.table.model_dump(exclude_none=True, exclude={"hamiltonian"})}
        tables |= _bath_keys([bath.keys for bath in self.model.baths])
        tables |= {"nrg": self.discretized.keys | given, "psf": self.psf.model_dump(exclude={"precision"})}
        if self.psf.precision == "single":
            tables["psf"]["precision"] = "single"
        if nrg.truncation == "adaptive":
            tables["nrg"]["truncation"] = nrg.truncation
        if self.conserved.isospin:
            tables["nrg"]["charge_symmetry"] = "su2"
        if self.model.flavours.orbitals > 1:
            tables["nrg"]["orbital_symmetry"] = f"charges {conserved.charges}, parities {conserved.parities}"
            tables["nrg"]["orbital_symmetry"] += ", rotated" if self.frame else ""
        own: dict[str, Any] = {}
        if history := self.history:
            own = history.embedding.physics | {"dmft.mu": history.field.mu}
            own |= {} if history.converged else {"dmft.converged": False}
        if self.table.kind == "custom":
            tables["model"] = {"T": self.temperature}
            own["hamiltonian"] = digest(self.model.local.matrix, *(d.T for d in self.model.local.annihilators))
        own |= {f"{name}.{key}": value for name, keys in tables.items() for key, value in keys.items()}
        return own | self.history.identity if self.history else own


def _bath_keys(baths: Sequence[dict[str, Any]]) -> dict[str, dict[str, Any]]:
    return {"bath": baths[0]} if len(baths) == 1 else {f"bath[{a}]": keys for a, keys in enumerate(baths)}


def _is_interleaved(model: Model, given: bool | None) -> bool | None:
    if model.channels == 1:
        return None
    if model.matrix and given is False:
        raise InputError("nrg.interleave = false is impossible for a bath that mixes orbitals. Remove it.")
    return bool(model.matrix or not model.may_be_overscreened) if given is None else given


def _hopping_width(chains: BathChains, impurity: Impurity) -> float:
    if isinstance(chains, BlockChain):
        return impurity.flavours_per_channel * chains.hopping_width()
    matrices = (np.diag(np.append(0.0, chain.energies)) + np.diag(chain.hoppings, -1) for chain in chains)
    return impurity.flavours * max(float(np.abs(np.linalg.eigvalsh(matrix)).sum()) for matrix in matrices)
