"""The keys that broaden functions of real frequencies."""

from typing import Annotated, Literal, Self

from pydantic import Field

from hpcnrg.config.base import NotNegative, Positive, Table


class WidthTable(Table):
    """Its defaults are those of 3p and 4p functions."""

    broadening: Literal["sharp", "log-gaussian", "lorentzian"] | None = None
    sigma: Annotated[float, Field(ge=0, le=5)] | None = None
    b: NotNegative | None = None
    gamma: Positive | None = None

    @property
    def sharp(self) -> bool:
        return self.broadening == "sharp"

    def with_widths(self, name: str, temperature: float, continuum: bool = True) -> Self:
        table = self.model_copy(update={"broadening": broadening_name(self, name, self.broadening, continuum)})
        if table.sharp:
            return table
        lorentzian = table.broadening == "lorentzian"
        self.forbid(name, {"sigma" if lorentzian else "b"}, f'for {name}.broadening = "{table.broadening}"')
        if lorentzian:
            return table.with_defaults(b=0.6, gamma=3 * temperature)
        return table.with_defaults(sigma=0.3, gamma=temperature / 2)


def spectrum_widths(temperature: float, spacing: float) -> dict[str, float]:
    """The defaults for 2p functions. `spacing` is that of the levels in ln(omega)."""
    return {"sigma": min(max(1.5 * spacing, 0.1), 5.0), "gamma": temperature / 2}


def broadening_name(table: Table, name: str, given: str | None, continuum: bool) -> str:
    """A width asks for the log-Gaussian, and so does a bath without a `continuum`, whose lines have no width."""
    widths = {key for key in ("sigma", "b", "gamma") if getattr(table, key, None) is not None}
    if given == "sharp":
        table.forbid(name, widths, f'for {name}.broadening = "sharp"')
    if given in (None, "sharp"):
        return "sharp" if continuum and not widths else "log-gaussian"
    return given
