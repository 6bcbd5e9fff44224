"""The group thermodynamics/."""

from collections.abc import Iterator
from functools import partial
from math import log
from typing import Self

import numpy as np

from hpcnrg.accuracy.thermodynamics import Thermodynamics, own_calculation
from hpcnrg.arrays import Real
from hpcnrg.calculation import Calculation
from hpcnrg.config import RealGrid, Span, grid_points
from hpcnrg.errors import InputError
from hpcnrg.post import Context, Cost, Input, Output, Setup, advice, drawing
from hpcnrg.post.drawing import Figure
from hpcnrg.store import Result

_FREE_SPIN = np.array([np.log(4), 1 / 4])  # what the errors of S and of T chi are measured by


class ThermodynamicsOutput(Output):
    name = "thermodynamics"

    T: RealGrid | None = None

    @property
    def temperatures(self) -> Real:
        """A logarithmic grid is not mirrored."""
        points = grid_points(self.T)
        return points[points > 0] if isinstance(self.T, Span) and self.T.scale == "log" else points

    def completed(self, settings: Input) -> Self:
        settings.model.require_impurity(self.name)
        if self.T and (lowest := self.temperatures.min()) < (1 - 1e-9) * settings.temperature:
            raise InputError(
                f"thermodynamics.T goes down to {lowest:g}, but the chains end at model.T = {settings.temperature:g}. "
                "Lower model.T, or raise the grid."
            )
        return self

    def resolved(self, calculation: Calculation) -> Self:
        lowest, highest = calculation.temperature, 10 * max(calculation.largest_energy, calculation.temperature)
        points = 1 + round(8 * log(highest / lowest, 10))
        return self.with_defaults(T=Span(min=lowest, max=highest, points=points, scale="log"))

    def costs(self, setup: Setup) -> Iterator[Cost]:
        """Five arrays over the levels of a shell, at each temperature and on a ladder of them."""
        levels, count = 2 * setup.calculation.truncation.states, len(self.temperatures) + 100
        chains = partial(own_calculation, setup.calculation, self.temperatures.min())
        yield Cost("thermodynamics.T", stored=40.0 * count, memory=40.0 * levels * count, chains=chains)

    def write(self, context: Context) -> None:
        temperatures, out = self.temperatures, context.out
        chains = own_calculation(context.calculation, temperatures.min())
        values, errors = Thermodynamics(chains, temperatures, context.library.steps).solve()
        names = ["entropy", "chi"] if context.calculation.conserved.spin != "charge" else ["entropy"]
        out.put("thermodynamics/T", temperatures, "T")
        for name, own, error, unit in zip(names, values, errors, (1.0, temperatures), strict=False):
            out.put(f"thermodynamics/{name}", own / unit, "T")
            if context.errors:
                out.put(f"thermodynamics/{name}_error", error / unit, "T")
        if context.errors:
            context.checks["thermodynamics_error"] = float((errors.max(axis=1) / _FREE_SPIN)[: len(names)].max())

    def warnings(self, context: Context) -> Iterator[str]:
        limit = context.input.target or advice.ERROR_LIMIT
        remedy = "That is a share of ln 4 or of 1/4. Raise {keep}, or lower nrg.Lambda."
        return advice.too_large(context, "thermodynamics_error", "the entropy or T chi", limit, remedy)


@ThermodynamicsOutput.picture("thermodynamics")
def thermodynamics(result: Result) -> Figure:
    """The impurity's entropy and T chi, whose plateaus count its unscreened states."""
    found, temperatures = result["thermodynamics"], result["thermodynamics/T"]
    scales = {"entropy": ("S_imp / ln 2", 1 / np.log(2)), "chi": ("T χ_imp", temperatures)}
    names = [name for name in scales if name in found]
    figure, (axes,) = drawing.panels(1, len(names), "Thermodynamics")
    for panel, name in zip(axes, names, strict=True):
        label, factor = scales[name]
        band = {label: factor * found[f"{name}_error"]} if f"{name}_error" in found else {}
        drawing.curves(panel, temperatures, {label: factor * found[name]}, ("T", label), True, band)
    return figure
