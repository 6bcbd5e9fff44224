"""An input with its model, chains and grids: all that the PSFs depend on. Nothing here is expensive."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np

from hpcnrg.arrays import Real, digest
from hpcnrg.bath.chain import Chain
from hpcnrg.config.schema import Input
from hpcnrg.lattice.history import History
from hpcnrg.model.baths import Physics
from hpcnrg.model.conserved import Conserved
from hpcnrg.model.discretized import Discretized, check_temperature
from hpcnrg.model.from_input import baths_of, model_of, with_levels
from hpcnrg.model.impurity import Impurity
from hpcnrg.model.isospin import with_isospin
from hpcnrg.model.model import Model
from hpcnrg.nrg.truncation import Truncation
from hpcnrg.psf.grid import Grid

FINE_BINS_PER_DECADE = 96
NO_FOLDER: Physics = MappingProxyType({})


@dataclass(frozen=True)
class Calculation:
    """`input` has every default filled in. `conserved` is the model's, with SU(2) charge if that is used."""

    input: Input
    model: Model
    discretized: Discretized
    conserved: Conserved
    history: History | None = None

    @classmethod
    def of(
        cls, settings: Input, base: Path, stored: Physics = NO_FOLDER, history: History | None = None
    ) -> "Calculation":
        """Files are relative to `base`. `stored` is the physics of the output folder. A lattice has a `history`."""
        settings = settings.with_numerics()
        if history is None:
            baths = baths_of(settings, base, stored)
            settings = with_levels(settings, baths, stored)
            return cls.of_model(settings, model_of(settings, baths), stored)
        embedding, field = history.embedding, history.field
        if embedding.table.filling is None:
            settings = settings.model_copy(update={"lattice": embedding.table.with_defaults(mu=field.mu)})
        model = model_of(settings, embedding.baths(field), embedding.shifts(field.mu))
        return replace(cls.of_model(settings, model, stored), history=history)

    @classmethod
    def of_model(cls, settings: Input, model: Model, stored: Physics = NO_FOLDER) -> "Calculation":
        """A folder that was begun with U(1) charge keeps it, unless the input insists."""
        nrg = settings.nrg
        interleaved = None if len(model.baths) == 1 else nrg.interleave
        if len(model.baths) > 1 and interleaved is None:
            interleaved = not model.may_be_overscreened
        discretized = Discretized.of(model.baths, nrg, settings.temperature, bool(interleaved))
        charge = nrg.charge_symmetry
        if stored and charge == "auto" and "nrg.charge_symmetry" not in stored:
            charge = "u1"
        conserved = with_isospin(model.conserved, model.local, discretized, charge, nrg.orbital_symmetry)
        symmetry = model.conserved.spin if model.local.fock.spins == 2 else "abelian"
        resolved = {"symmetry": symmetry, "interleave": interleaved, "sites": discretized.keys.get("sites")}
        settings = settings.model_copy(update={"nrg": nrg.model_copy(update=resolved)})
        band = max(bath.half_bandwidth for bath in model.baths)
        local = 0.0 if settings.model.kind == "mahan" else model.local.largest_excitation
        calculation = cls(settings.with_grids(band, local), model, discretized, conserved)._with_tolerance(stored)
        check_temperature(settings.temperature, calculation._widest_spectrum / 10)
        return calculation

    @property
    def loose_tolerance(self) -> float | None:
        """The default of psf.tolerance for a costly vertex."""
        sites = sum(len(spins[0].hoppings) for spins in self.discretized.chains[0])
        return None if self.input.baths_are_finite else self.truncation.negligible_weight(sites)

    def _with_tolerance(self, stored: Physics) -> "Calculation":
        """A folder keeps the default that it began with."""
        settings, loose = self.input, self.loose_tolerance
        wanted = stored["psf.tolerance"] == loose if "psf.tolerance" in stored else settings.wants_vertex
        if not (loose and wanted) or "tolerance" in settings.psf.model_fields_set:
            return self
        psf = settings.psf.model_copy(update={"tolerance": loose})
        return replace(self, input=settings.model_copy(update={"psf": psf}))

    @property
    def temperature(self) -> float:
        return self.input.temperature

    @property
    def notes(self) -> list[str]:
        """What was taken from the input's files."""
        if self.history:
            return [f"Lattice: {note}" for note in self.history.embedding.lattice.notes]
        fits, table = [bath.fitted for bath in self.model.baths if bath.fitted], self.input.model
        found = [f"Bath: {note}" for fitted in fits for note in fitted.notes]
        if any(fitted.levels for fitted in fits):
            own = f"eps_d = {table.eps_d}" + f" and field = {table.field}" * bool(table.field)
            found.append(f"Bath: the model has {'its own levels' if table.eps_d is None else own}.")
        return list(dict.fromkeys(found))

    @cached_property
    def impurity(self) -> Impurity:
        return Impurity.of(self.model.local, self.conserved, bool(self.input.nrg.interleave))

    @cached_property
    def chains(self) -> list[list[Chain]]:
        """[z][channel]. The first site of the Mahan model's band is its impurity."""
        flavours, skipped = self.model.flavours, int(self.input.model.kind == "mahan")
        channels = range(0, len(flavours), 2 if self.model.conserved.spin == "su2" else 1)
        by_z = zip(*(self.discretized.of_flavour(flavours.orbital(f), flavours.spin(f)) for f in channels), strict=True)
        return [[Chain(chain.energies[skipped:], chain.hoppings[skipped:]) for chain in chains] for chains in by_z]

    @property
    def equivalences(self) -> list[Real]:
        """SU(2) charge includes the particle-hole transformation."""
        particle_hole = self.discretized.symmetric and not self.conserved.isospin
        return self.model.equivalences(particle_hole, not self.input.nrg.interleave)

    @property
    def truncation(self) -> Truncation:
        nrg = self.input.nrg
        count, adaptive = nrg.keep_multiplets or nrg.keep or 0, nrg.truncation == "adaptive"
        return Truncation(count, nrg.keep_multiplets is not None, adaptive, len(self.model.baths))

    @cached_property
    def grid(self) -> Grid:
        return self._grid("coarse", self.input.psf.bins_per_decade)

    @cached_property
    def fine_grid(self) -> Grid:
        return self._grid("fine", max(FINE_BINS_PER_DECADE, self.input.psf.bins_per_decade))

    def _grid(self, name: str, bins: float) -> Grid:
        cubic, rational = self.input.psf.binning != "nearest", self.input.psf.binning == "rational"
        grid = Grid.covering(self._widest_spectrum, self.temperature, bins, cubic, rational)
        size = self.history and self.history.grid_sizes.get(f"{name} {self.input.psf.bins_per_decade:g}")
        return grid.with_size(size) if size else grid

    @cached_property
    def _widest_spectrum(self) -> float:
        """A bound on any transition energy: the width of the local spectrum, plus that of the hopping terms."""
        hopping = max(_hopping_width(chain) for chains in self.chains for chain in chains)
        return float(np.ptp(np.linalg.eigvalsh(self.model.local.matrix)) + len(self.model.flavours) * hopping)

    @cached_property
    def physics(self) -> dict[str, Any]:
        """What every file of the output folder is marked with. Keys that one orbital has no use for are left out."""
        settings, nrg, conserved = self.input, self.input.nrg, self.model.conserved
        tables: dict[str, dict[str, Any]] = {
            "model": settings.model.model_dump(exclude_none=True, exclude={"hamiltonian"}),
            **_bath_keys([bath.keys for bath in self.model.baths]),
            "nrg": self.discretized.keys
            | nrg.model_dump(include={"symmetry", "keep", "keep_multiplets", "interleave"}, exclude_none=True),
            "psf": settings.psf.model_dump(),
        }
        if nrg.truncation == "adaptive":
            tables["nrg"]["truncation"] = nrg.truncation
        if self.conserved.isospin:
            tables["nrg"]["charge_symmetry"] = "su2"
        if len(self.model.baths) > 1:
            tables["nrg"]["orbital_symmetry"] = f"charges {conserved.charges}, parities {conserved.parities}"
        own: dict[str, Any] = {}
        if history := self.history:
            own = history.embedding.physics | {"dmft.mu": history.field.mu}
            own |= {} if history.converged else {"dmft.converged": False}
        if settings.model.kind == "custom":
            tables["model"] = {"T": self.temperature}
            own["hamiltonian"] = digest(self.model.local.matrix, *(d.T for d in self.model.local.annihilators))
        own |= {f"{name}.{key}": value for name, keys in tables.items() for key, value in keys.items()}
        return own | self.history.identity if self.history else own


def _bath_keys(baths: Sequence[dict[str, Any]]) -> dict[str, dict[str, Any]]:
    return {"bath": baths[0]} if len(baths) == 1 else {f"bath[{a}]": keys for a, keys in enumerate(baths)}


def _hopping_width(chain: Chain) -> float:
    matrix = np.diag(np.append(0.0, chain.energies)) + np.diag(chain.hoppings, -1)
    return float(np.abs(np.linalg.eigvalsh(matrix)).sum())
