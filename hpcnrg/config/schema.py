"""The input, as frozen objects. Every default is in this package. docs/input.md describes the keys."""

from math import log
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Discriminator, Field, Tag, model_validator

from hpcnrg.arrays import Integers
from hpcnrg.config.base import (
    Count,
    IndexGrid,
    NotNegative,
    Positive,
    RealGrid,
    Span,
    Table,
    bosonic_indices,
    form,
    grid_points,
)
from hpcnrg.config.bath import BathTable
from hpcnrg.config.lattice import DmftTable, LatticeTable
from hpcnrg.config.model import ModelTable
from hpcnrg.config.real_axis import (
    AsymptoticsTable,
    RealTable,
    SpectralTable,
    SusceptibilityTable,
    TransportTable,
    WidthTable,
)
from hpcnrg.errors import InputError

Baths = Annotated[
    Annotated[list[BathTable], Field(min_length=1), Tag("[list]")] | Annotated[BathTable, Tag("[other]")],
    Discriminator(form),
]
Component = Annotated[list[Annotated[int, Field(ge=0)]], Field(min_length=4, max_length=4)]


class NrgTable(Table):
    Lambda: Annotated[float, Field(gt=1, le=1000)] = 4.0
    nz: Annotated[int, Field(ge=1, le=1024)] = 2
    keep: Count | None = None
    keep_multiplets: Count | None = None
    truncation: Literal["fixed", "adaptive"] = "fixed"
    symmetry: Literal["auto", "su2", "abelian", "charge"] = "auto"
    orbital_symmetry: Literal["auto", "charge", "parity", "none"] = "auto"
    charge_symmetry: Literal["auto", "su2", "u1"] = "auto"
    interleave: bool | None = None
    sites: Annotated[int, Field(ge=1, le=1000)] | None = None

    @property
    def spacing(self) -> float:
        """Of the levels of all z together, in the logarithm of their energy."""
        return log(self.Lambda) / self.nz

    def completed(self, orbitals: int = 1) -> "NrgTable":
        if self.keep is not None and self.keep_multiplets is not None:
            raise InputError("nrg.keep and nrg.keep_multiplets are both given. Remove one.")
        return self if self.keep_multiplets else self.with_defaults(keep=900 * 4 ** (orbitals - 1))


class PsfTable(Table):
    bins_per_decade: Annotated[float, Field(ge=1, le=128)] = 12
    binning: Literal["cubic", "rational", "nearest"] = "cubic"
    tolerance: Annotated[float, Field(ge=0, le=1e-4)] = 1e-14


class AccuracyTable(Table):
    target: Annotated[float, Field(ge=1e-6, le=0.5)] | None = None
    estimate: bool = True

    def completed(self) -> "AccuracyTable":
        """A table that only turns the estimate off asks for no other settings."""
        return self.with_defaults(target=0.01) if self.estimate else self


class VertexTable(Table):
    estimator: Literal["symmetric", "asymmetric", "direct", "none"] = "symmetric"
    convention: Literal["ph", "pp", "ph-crossed"] = "ph"
    irreducible: bool = False
    components: Annotated[list[Component], Field(min_length=1)] | None = None
    store: list[Literal["parts", "G_con"]] = Field(default=["parts", "G_con"])


class MatsubaraTable(Table):
    n: IndexGrid = 20
    m: IndexGrid = Field(default_factory=lambda: [0])

    @model_validator(mode="after")
    def _not_empty(self) -> Self:
        if self.n == 0:
            raise InputError("matsubara.n = 0 gives an empty grid. Use a positive number, or a list such as [0].")
        return self

    @property
    def fermionic(self) -> Integers:
        return np.array(self.n) if isinstance(self.n, list) else np.arange(-self.n, self.n)

    @property
    def bosonic(self) -> Integers:
        return bosonic_indices(self.m)


class XasTable(Table):
    omega_in: RealGrid
    Gamma_p: NotNegative
    b: Annotated[float, Field(ge=0, le=7)] | None = None


class RixsTable(XasTable):
    omega_loss: RealGrid


class ThermodynamicsTable(Table):
    T: RealGrid | None = None

    def temperatures(self) -> list[float]:
        """A logarithmic grid is not mirrored."""
        points = grid_points(self.T)
        return list(points[points > 0] if isinstance(self.T, Span) and self.T.scale == "log" else points)


class ParallelTable(Table):
    ranks_per_psf: Count | None = None
    block_groups: Count | None = None
    memory_gb: Positive | None = None


class CheckpointTable(Table):
    interval: NotNegative = 600.0
    io: Literal["auto", "mpio", "per-rank"] = "auto"


class Input(Table):
    bath: Baths | None = None
    lattice: LatticeTable | None = None
    dmft: DmftTable | None = None
    nrg: NrgTable = NrgTable()
    psf: PsfTable = PsfTable()
    parallel: ParallelTable = ParallelTable()
    checkpoint: CheckpointTable = CheckpointTable()
    model: ModelTable = ModelTable()
    accuracy: AccuracyTable | None = None
    vertex: VertexTable = VertexTable()
    matsubara: MatsubaraTable | None = None
    spectral: SpectralTable | None = None
    keldysh: RealTable | None = None
    zero_temperature: RealTable | None = None
    asymptotics: AsymptoticsTable | None = None
    xas: XasTable | None = None
    rixs: RixsTable | None = None
    thermodynamics: ThermodynamicsTable | None = None
    susceptibility: SusceptibilityTable | None = None
    transport: TransportTable | None = None

    @property
    def baths(self) -> list[BathTable]:
        """For each orbital. A lattice has none."""
        if self.bath is None:
            return []
        return self.bath if isinstance(self.bath, list) else [self.bath] * self.model.orbital_count

    @property
    def baths_are_finite(self) -> bool:
        return not self.lattice and all(bath.is_finite for bath in self.baths)

    @property
    def has_continuum(self) -> bool:
        """On every orbital. A finite bath has sharp lines, which must be broadened to be seen."""
        return not any(bath.is_finite for bath in self.baths)

    @property
    def temperature(self) -> float:
        assert self.model.T is not None
        return self.model.T

    @property
    def target(self) -> float | None:
        return self.accuracy.target if self.accuracy else None

    @property
    def wants_errors(self) -> bool:
        return self.accuracy is None or self.accuracy.estimate

    @property
    def real_tables(self) -> dict[str, RealTable]:
        return {name: table for name in ("keldysh", "zero_temperature") if (table := getattr(self, name))}

    @property
    def real_susceptibility(self) -> SusceptibilityTable | None:
        return self.susceptibility if self.susceptibility and self.susceptibility.omega else None

    @property
    def multipoint_tables(self) -> dict[str, WidthTable]:
        """All that ask for 3p or 4p functions of real frequencies."""
        tables = {**self.real_tables, "asymptotics": self.asymptotics, "susceptibility": self.real_susceptibility}
        return {name: table for name, table in tables.items() if table}

    @property
    def sharp_tables(self) -> list[str]:
        """The names of the real-frequency tables that are free of broadening."""
        tables = {"spectral": self.spectral, **self.multipoint_tables}
        names = [name for name, table in tables.items() if table and table.sharp]
        return [*names, "transport"] if self.transport else names

    @property
    def one_particle_table(self) -> SpectralTable:
        """How a lattice's G and Sigma are broadened: as in [spectral], or else only if a vertex is."""
        if self.spectral:
            return self.spectral
        sharp = all(table.sharp for table in self.multipoint_tables.values())
        return SpectralTable(broadening="sharp" if sharp else "log-gaussian")

    @property
    def wants_vertex(self) -> bool:
        return self.vertex.estimator != "none" and bool(self.matsubara or self.real_tables or self.susceptibility)

    def completed(self) -> "Input":
        """With the defaults that depend on other keys, after checking that the keys fit together.

        Those that depend on [nrg] wait for `with_numerics` if a target has yet to choose it.
        """
        awaits_file = any(bath.kind == "matsubara" and bath.file for bath in self.baths)
        model = self.model.completed(bool(self.lattice), awaits_file)
        self.nrg.completed()
        assert model.T is not None
        filled: dict[str, Any] = {
            "model": model,
            "accuracy": self.accuracy and self.accuracy.completed(),
        }
        filled |= self._completed_lattice(model) if self.lattice else {"bath": self._completed_baths()}
        self._check_outputs(model)
        if self.asymptotics and self.vertex.estimator != "symmetric":
            raise InputError('[asymptotics] has the terms of vertex.estimator = "symmetric". Use that estimator.')
        for name, table in self.multipoint_tables.items():
            if model.has_core_hole:
                raise InputError(
                    f'[{name}] is not supported for model.kind = "{model.kind}": the real-frequency vertex is '
                    'defined without a core hole. Remove the table, or use model.kind = "anderson".'
                )
            if self.vertex.estimator == "none":
                raise InputError(f'[{name}] asks for a vertex, but vertex.estimator is "none". Change one of them.')
            filled[name] = table.completed(name, model.T, self.has_continuum)
        if self.spectral:
            filled["spectral"] = self.spectral.with_broadening("spectral", self.has_continuum)
        for name, spectrum in (("xas", self.xas), ("rixs", self.rixs)):
            if spectrum and not model.has_core_hole:
                raise InputError(
                    f'[{name}] needs a core hole, which model.kind = "{model.kind}" lacks. '
                    'Use "anderson-core-hole" or "mahan", or remove the table.'
                )
        settings = self.model_copy(update=filled)
        return settings if settings.target else settings.with_numerics()

    def _completed_baths(self) -> BathTable | list[BathTable]:
        shape_only, count = self.model.kind == "mahan", self.model.orbital_count
        for name in ("dmft", "susceptibility"):
            if getattr(self, name):
                raise InputError(f"[{name}] needs a lattice. Write [lattice] in place of [bath], or remove the table.")
        if not isinstance(self.bath, list):
            return (self.bath or BathTable()).completed(shape_only)
        if len(self.bath) != count:
            raise InputError(
                f"bath is a list of {len(self.bath)}, but the model has {count} coupled orbital{'s' * (count > 1)}. "
                "Give one [[bath]] for each, or a single [bath] for all."
            )
        completed = []
        for a, bath in enumerate(self.bath):
            try:
                completed.append(bath.completed(shape_only))
            except InputError as error:
                raise InputError(str(error).replace("bath.", f"bath[{a}].").replace("[bath]", "[[bath]]")) from None
        return completed

    def _completed_lattice(self, model: ModelTable) -> dict[str, Any]:
        assert self.lattice is not None and model.T is not None
        if self.bath is not None:
            raise InputError("[lattice] and [bath] are both given, but DMFT finds the bath. Remove one.")
        if model.kind == "mahan":
            raise InputError('[lattice] needs an impurity, which model.kind = "mahan" lacks. Use another kind.')
        count, table = model.orbital_count, self.susceptibility
        target = (self.accuracy and self.accuracy.completed().target) or 0.01
        dmft = (self.dmft or DmftTable()).with_defaults(tolerance=target / 50)
        filled: dict[str, Any] = {"lattice": self.lattice.completed(count), "dmft": dmft}
        if table is None:
            return filled
        if self.vertex.estimator == "none":
            raise InputError('[susceptibility] needs a vertex, but vertex.estimator is "none". Change one of them.')
        if table.omega is None:
            table.forbid("susceptibility", {"sigma", "b", "gamma"}, "without susceptibility.omega")
        elif count > 1 or model.has_core_hole:
            raise InputError("susceptibility.omega takes one orbital, and no core hole. Remove it, and use m.")
        if (
            count > 1
            and self.lattice.kind != "wannier"
            and not (self.matsubara or self.real_tables or self.asymptotics)
        ):
            densities = [[a, a, c, c] for a in range(count) for c in range(count)]
            filled["vertex"] = self.vertex.with_defaults(components=densities)
        return filled

    def _check_outputs(self, model: ModelTable) -> None:
        if self.vertex.irreducible and not (self.matsubara and self.wants_vertex and not self.vertex.components):
            raise InputError(
                "vertex.irreducible needs [matsubara], an estimator, and all components of the vertex. Add what is "
                "missing, and remove vertex.components."
            )
        for component in self.vertex.components or ():
            if max(component) >= model.orbital_count:
                raise InputError(
                    f"vertex.components has {component}, but orbitals count from 0 to {model.orbital_count - 1}. "
                    "Change it."
                )
        if self.transport:
            self._check_transport(model)
        if self.thermodynamics and model.kind == "mahan":
            raise InputError('[thermodynamics] needs an impurity, which model.kind = "mahan" lacks. Remove the table.')
        if self.thermodynamics and self.thermodynamics.T:
            lowest = min(self.thermodynamics.temperatures())
            if lowest < (1 - 1e-9) * (model.T or 0.0):
                raise InputError(
                    f"thermodynamics.T goes down to {lowest:g}, but the chains end at model.T = {model.T:g}. "
                    "Lower model.T, or raise the grid."
                )

    def _check_transport(self, model: ModelTable) -> None:
        assert self.transport is not None
        if self.lattice and self.lattice.kind == "dos":
            raise InputError(
                '[transport] needs velocities, which lattice.kind = "dos" lacks. Give the hoppings in a Wannier '
                "file, or remove the table."
            )
        if self.lattice:
            return
        self.transport.forbid("transport", {"omega"}, "without [lattice]: an impurity has no optical conductivity")
        if model.kind == "mahan":
            raise InputError('[transport] needs an impurity, which model.kind = "mahan" lacks. Remove the table.')
        if not self.has_continuum:
            raise InputError("[transport] needs leads, but a finite bath carries no current. Give a continuous bath.")

    def with_numerics(self) -> "Input":
        filled: dict[str, Any] = {"nrg": self.nrg.completed(self.model.orbital_count)}
        if self.spectral:
            filled["spectral"] = self.spectral.completed(self.temperature, self.nrg.spacing)
        for name, spectrum in (("xas", self.xas), ("rixs", self.rixs)):
            if spectrum:
                filled[name] = spectrum.with_defaults(b=log(self.nrg.Lambda))
        return self.model_copy(update=filled)

    def with_grids(self, band: float, local: float) -> "Input":
        """The default real grids, from the half bandwidth and the largest energy to add or remove an electron.

        An input in units of the half bandwidth always gets the same ones.
        """
        scale = 1.0 if band == 1 else max(band, local, 5 * self.temperature)
        lowest = 1e-6 if band == 1 else min(1e-6 * scale, self.temperature)
        nu = Span(min=-0.1 * scale, max=0.1 * scale, points=101)
        filled: dict[str, Any] = {name: table.with_defaults(nu=nu) for name, table in self.real_tables.items()}
        if self.asymptotics:
            filled["asymptotics"] = self.asymptotics.with_defaults(nu=nu, omega=nu)
        if self.spectral:
            filled["spectral"] = self.spectral.with_defaults(
                omega=Span(min=lowest, max=2 * scale, points=200, scale="log")
            )
        if self.thermodynamics:
            highest = 10 * max(band, local, self.temperature)
            points = 1 + round(8 * log(highest / self.temperature, 10))
            span = Span(min=self.temperature, max=highest, points=points, scale="log")
            filled["thermodynamics"] = self.thermodynamics.with_defaults(T=span)
        return self.model_copy(update=filled)
