"""The input, as frozen objects. Every default is here. docs/input.md describes the keys."""

from math import log
from typing import Annotated, Any, Literal, Self, TypeVar

import numpy as np
from pydantic import BaseModel, ConfigDict, Discriminator, Field, Tag, model_validator

from hpcnrg.arrays import Integers, Real
from hpcnrg.errors import InputError

MAX_POINTS = 10**6
_LARGEST = 1e30  # keeps fourth powers of energies and of their inverses finite

Number = Annotated[float, Field(ge=-_LARGEST, le=_LARGEST)]
Positive = Annotated[float, Field(gt=0, le=_LARGEST)]
NotNegative = Annotated[float, Field(ge=0, le=_LARGEST)]
Count = Annotated[int, Field(ge=1, le=10**9)]
Numbers = Annotated[list[Number], Field(min_length=1, max_length=MAX_POINTS)]
Indices = Annotated[list[Annotated[int, Field(ge=-(10**14), le=10**14)]], Field(min_length=1, max_length=MAX_POINTS)]
AnyTable = TypeVar("AnyTable", bound="Table")


class Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)

    def with_defaults(self: AnyTable, **defaults: Any) -> AnyTable:
        return self.model_copy(update={key: v for key, v in defaults.items() if getattr(self, key) is None})

    def require(self, table: str, key: str, when: str) -> None:
        if getattr(self, key) is None:
            raise InputError(f"{table}.{key} is missing: it is required {when}. Add it under [{table}].")

    def forbid(self, table: str, keys: set[str], when: str) -> None:
        for key in sorted(keys & self.model_fields_set):
            raise InputError(f"{table}.{key} has no meaning {when}. Remove it.")


class Span(Table):
    """Evenly spaced points. The "log" scale has `points` of them on each side of zero."""

    min: Number
    max: Number
    points: Annotated[int, Field(ge=1, le=MAX_POINTS)]
    scale: Literal["linear", "log"] = "linear"

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min > self.max or (self.min == self.max and self.points > 1):
            raise ValueError("min must be below max")
        if self.scale == "log" and self.min <= 0:
            raise ValueError('min must be positive on a "log" scale, which is mirrored to both signs')
        return self


def _form(value: Any) -> str:
    return "[list]" if isinstance(value, list) else "[other]"


RealGrid = Annotated[Annotated[Numbers, Tag("[list]")] | Annotated[Span, Tag("[other]")], Discriminator(_form)]
IndexGrid = Annotated[
    Annotated[Indices, Tag("[list]")] | Annotated[int, Field(ge=0, le=MAX_POINTS), Tag("[other]")],
    Discriminator(_form),
]


def grid_points(grid: Span | list[float] | None) -> Real:
    assert grid is not None
    if isinstance(grid, list):
        return np.array(grid, float)
    if grid.scale == "linear":
        points = np.linspace(grid.min, grid.max, grid.points)
        return (points - points[::-1]) / 2 if grid.min == -grid.max else points
    side = np.geomspace(grid.min, grid.max, grid.points)
    return np.concatenate([-side[::-1], side])


class ModelTable(Table):
    kind: Literal["anderson", "mahan", "anderson-core-hole"] = "anderson"
    U: Number | None = None
    eps_d: Number | None = None
    field: Number = 0.0
    U_p: Number | None = None
    T: Positive | None = None
    beta: Annotated[float, Field(ge=1e-30, le=_LARGEST)] | None = None

    @property
    def has_core_hole(self) -> bool:
        return self.kind != "anderson"

    def completed(self) -> "ModelTable":
        when = f'for model.kind = "{self.kind}"'
        if self.beta is None:
            self.require("model", "T", "unless model.beta is given")
        elif self.T is not None:
            raise InputError("model.T and model.beta are both given. Remove one.")
        if self.has_core_hole:
            self.require("model", "U_p", when)
        else:
            self.forbid("model", {"U_p"}, f"{when}, which has no core hole")
        table = self.model_copy(update={"T": self.T or 1 / (self.beta or 1), "beta": None})
        if self.kind == "mahan":
            self.forbid("model", {"U", "eps_d"} | ({"field"} if self.field else set()), when)
            return table
        self.require("model", "U", when)
        return table.with_defaults(eps_d=-(self.U or 0.0) / 2)


_BATH_KEYS = {
    "box": {"Delta", "D"},
    "semicircle": {"Delta", "D"},
    "table": {"file", "column", "column_dn", "convention", "nu", "values", "values_dn"},
    "levels": {"energies", "couplings"},
    "chain": {"energies", "hoppings"},
    "none": set(),
}


class BathTable(Table):
    kind: Literal["box", "semicircle", "table", "levels", "chain", "none"] = "box"
    Delta: Positive | None = None
    D: Positive | None = None
    file: str | None = None
    column: Annotated[int, Field(ge=2)] | None = None
    column_dn: Annotated[int, Field(ge=2)] | None = None
    convention: Literal["Delta", "Delta/pi", "Im"] | None = None
    nu: Numbers | None = None
    values: Numbers | None = None
    values_dn: Numbers | None = None
    energies: Numbers | None = None
    couplings: Numbers | None = None
    hoppings: Numbers | None = None

    @property
    def is_finite(self) -> bool:
        return self.kind in ("levels", "chain", "none")

    @property
    def depends_on_spin(self) -> bool:
        return self.column_dn is not None or self.values_dn is not None

    def completed(self, shape_only: bool = False) -> "BathTable":
        when = f'for bath.kind = "{self.kind}"'
        self.forbid("bath", set(type(self).model_fields) - _BATH_KEYS[self.kind] - {"kind"}, when)
        if shape_only:
            self.forbid(
                "bath",
                {"Delta", "column_dn", "values_dn"},
                'for "mahan", whose bath gives only the band shape',
            )
            if self.kind == "none":
                raise InputError('bath.kind = "none" leaves the "mahan" model with no electrons. Choose a band.')
        if self.kind in ("box", "semicircle"):
            if not shape_only:
                self.require("bath", "Delta", when)
            return self.with_defaults(D=1.0)
        if self.kind == "table":
            if self.nu is None and self.values is None:
                self.require("bath", "file", when)
                self.forbid("bath", {"values_dn"}, "with bath.file (use bath.column_dn)")
            else:
                self.forbid("bath", {"file", "column", "column_dn"}, "with bath.nu and bath.values")
                self._same_length("nu", "values", *(["values_dn"] if self.values_dn else []))
            return self.with_defaults(convention="Delta")
        if self.kind != "none":
            self._same_length(*sorted(_BATH_KEYS[self.kind]))
        return self

    def _same_length(self, first: str, *others: str) -> None:
        for key in (first, *others):
            self.require("bath", key, f'for bath.kind = "{self.kind}"')
            if len(getattr(self, key)) != len(getattr(self, first)):
                raise InputError(f"bath.{key} and bath.{first} differ in length. Give as many of one as of the other.")


class NrgTable(Table):
    Lambda: Annotated[float, Field(gt=1, le=1000)] = 4.0
    nz: Annotated[int, Field(ge=1, le=1024)] = 2
    keep: Count | None = None
    keep_multiplets: Count | None = None
    truncation: Literal["fixed", "adaptive"] = "fixed"
    symmetry: Literal["auto", "su2", "abelian"] = "auto"
    sites: Annotated[int, Field(ge=1, le=1000)] | None = None

    def completed(self) -> "NrgTable":
        if self.keep is not None and self.keep_multiplets is not None:
            raise InputError("nrg.keep and nrg.keep_multiplets are both given. Remove one.")
        return self if self.keep_multiplets else self.with_defaults(keep=900)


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
        return np.array(self.m) if isinstance(self.m, list) else np.arange(-self.m, self.m + 1)


class SpectralTable(Table):
    omega: RealGrid | None = None
    sigma: Annotated[float, Field(ge=0, le=5)] | None = None
    gamma: Positive | None = None

    def completed(self, temperature: float, nrg: NrgTable) -> "SpectralTable":
        return self.with_defaults(sigma=min(max(1.5 * log(nrg.Lambda) / nrg.nz, 0.1), 5.0), gamma=temperature / 2)


class WidthTable(Table):
    """The broadening of real-frequency multipoint functions."""

    broadening: Literal["log-gaussian", "lorentzian"] = "log-gaussian"
    sigma: Annotated[float, Field(ge=0, le=5)] | None = None
    b: NotNegative | None = None
    gamma: Positive | None = None

    def completed(self, name: str, temperature: float) -> Self:
        lorentzian = self.broadening == "lorentzian"
        self.forbid(name, {"sigma" if lorentzian else "b"}, f'for {name}.broadening = "{self.broadening}"')
        if lorentzian:
            return self.with_defaults(b=0.6, gamma=3 * temperature)
        return self.with_defaults(sigma=0.3, gamma=temperature / 2)


class RealTable(WidthTable):
    nu: RealGrid | None = None
    omega: RealGrid = Field(default_factory=lambda: [0.0])
    reattach: bool = True


class XasTable(Table):
    omega_in: RealGrid
    Gamma_p: NotNegative
    b: Annotated[float, Field(ge=0, le=7)] | None = None


class RixsTable(XasTable):
    omega_loss: RealGrid


class ParallelTable(Table):
    ranks_per_psf: Count | None = None
    block_groups: Count | None = None
    memory_gb: Positive | None = None


class CheckpointTable(Table):
    interval: NotNegative = 600.0
    io: Literal["auto", "mpio", "per-rank"] = "auto"


class Numerics(Table):
    """All that a calculation needs besides its impurity and its outputs."""

    bath: BathTable = BathTable()
    nrg: NrgTable = NrgTable()
    psf: PsfTable = PsfTable()
    parallel: ParallelTable = ParallelTable()
    checkpoint: CheckpointTable = CheckpointTable()


class Input(Numerics):
    model: ModelTable = ModelTable()
    accuracy: AccuracyTable | None = None
    vertex: VertexTable = VertexTable()
    matsubara: MatsubaraTable | None = None
    spectral: SpectralTable | None = None
    keldysh: RealTable | None = None
    zero_temperature: RealTable | None = None
    xas: XasTable | None = None
    rixs: RixsTable | None = None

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
    def wants_vertex(self) -> bool:
        return self.vertex.estimator != "none" and bool(self.matsubara or self.real_tables)

    def completed(self) -> "Input":
        """With the defaults that depend on other keys, after checking that the keys fit together.

        Those that depend on [nrg] wait for `with_numerics` if a target has yet to choose it.
        """
        model = self.model.completed()
        self.nrg.completed()
        assert model.T is not None
        filled: dict[str, Any] = {
            "model": model,
            "accuracy": self.accuracy and self.accuracy.completed(),
            "bath": self.bath.completed(model.kind == "mahan"),
        }
        for name, table in self.real_tables.items():
            if model.has_core_hole:
                raise InputError(
                    f'[{name}] is not supported for model.kind = "{model.kind}": the real-frequency vertex is '
                    'defined without a core hole. Remove the table, or use model.kind = "anderson".'
                )
            if self.vertex.estimator == "none":
                raise InputError(f'[{name}] asks for a vertex, but vertex.estimator is "none". Change one of them.')
            filled[name] = table.completed(name, model.T)
        for name, spectrum in (("xas", self.xas), ("rixs", self.rixs)):
            if spectrum and not model.has_core_hole:
                raise InputError(
                    f'[{name}] needs a core hole, which model.kind = "anderson" lacks. '
                    'Use "anderson-core-hole" or "mahan", or remove the table.'
                )
        settings = self.model_copy(update=filled)
        return settings if settings.target else settings.with_numerics()

    def with_numerics(self) -> "Input":
        filled: dict[str, Any] = {"nrg": self.nrg.completed()}
        if self.spectral:
            filled["spectral"] = self.spectral.completed(self.temperature, self.nrg)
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
        if self.spectral:
            filled["spectral"] = self.spectral.with_defaults(
                omega=Span(min=lowest, max=2 * scale, points=200, scale="log")
            )
        return self.model_copy(update=filled)
