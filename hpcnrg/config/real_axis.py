"""The tables that ask for functions of real frequencies, and their broadening."""

from typing import Annotated, Literal, Self

from pydantic import Field

from hpcnrg.config.base import IndexGrid, NotNegative, Positive, RealGrid, Table
from hpcnrg.config.lattice import Momenta


class WidthTable(Table):
    """The broadening of real-frequency multipoint functions."""

    broadening: Literal["sharp", "log-gaussian", "lorentzian"] | None = None
    sigma: Annotated[float, Field(ge=0, le=5)] | None = None
    b: NotNegative | None = None
    gamma: Positive | None = None

    @property
    def sharp(self) -> bool:
        return self.broadening == "sharp"

    def completed(self, name: str, temperature: float, continuum: bool = True) -> Self:
        table = self.model_copy(update={"broadening": _broadening(self, name, self.broadening, continuum)})
        if table.sharp:
            return table
        lorentzian = table.broadening == "lorentzian"
        self.forbid(name, {"sigma" if lorentzian else "b"}, f'for {name}.broadening = "{table.broadening}"')
        if lorentzian:
            return table.with_defaults(b=0.6, gamma=3 * temperature)
        return table.with_defaults(sigma=0.3, gamma=temperature / 2)


class SpectralTable(Table):
    omega: RealGrid | None = None
    broadening: Literal["sharp", "log-gaussian"] | None = None
    sigma: Annotated[float, Field(ge=0, le=5)] | None = None
    gamma: Positive | None = None

    @property
    def sharp(self) -> bool:
        return self.broadening == "sharp"

    def with_broadening(self, name: str, continuum: bool) -> Self:
        return self.model_copy(update={"broadening": _broadening(self, name, self.broadening, continuum)})

    def completed(self, temperature: float, spacing: float) -> Self:
        """`spacing` is that of the levels in ln(omega)."""
        return (
            self if self.sharp else self.with_defaults(sigma=min(max(1.5 * spacing, 0.1), 5.0), gamma=temperature / 2)
        )


def _broadening(table: Table, name: str, given: str | None, continuum: bool) -> str:
    """A width asks for the log-Gaussian, and so does a bath without a `continuum`, whose lines have no width."""
    widths = {key for key in ("sigma", "b", "gamma") if getattr(table, key, None) is not None}
    if given == "sharp":
        table.forbid(name, widths, f'for {name}.broadening = "sharp"')
    if given in (None, "sharp"):
        return "sharp" if continuum and not widths else "log-gaussian"
    return given


class RealTable(WidthTable):
    nu: RealGrid | None = None
    omega: RealGrid = Field(default_factory=lambda: [0.0])
    reattach: bool = True


class AsymptoticsTable(WidthTable):
    nu: RealGrid | None = None
    omega: RealGrid | None = None


class SusceptibilityTable(WidthTable):
    q: Momenta | None = None
    points: Annotated[int, Field(ge=2, le=10**5)] | None = None
    m: IndexGrid = Field(default_factory=lambda: [0])
    omega: RealGrid | None = None


class TransportTable(Table):
    omega: RealGrid | None = None
