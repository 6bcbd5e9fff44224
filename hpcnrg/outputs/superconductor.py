"""The group subgap/, and the observables of a dot on superconductors."""

from collections.abc import Iterator
from functools import partial
from typing import ClassVar, Self

import numpy as np

from hpcnrg.accuracy import Estimate
from hpcnrg.accuracy.superconductor import Subgap, doubt, josephson_current, own_calculation
from hpcnrg.post import Automatic, Context, Cost, Input, Limit, Setup, advice, drawing
from hpcnrg.post.drawing import OMEGA, Figure
from hpcnrg.post.output import listed, plus_minus
from hpcnrg.store import Result

_MOST_LINES = 6  # in the summary


class SuperconductorOutput(Automatic):
    name = "subgap"
    limits: ClassVar = {
        "ground_state": Limit(
            2e-2,
            "the singlet and the doublet are too near to tell their thermal weights, on which all results depend",
            "Move away from the transition, or raise model.T, or lower accuracy.target",
        )
    }

    @classmethod
    def of(cls, settings: Input) -> Self | None:
        return cls() if any(lead.gap for lead in settings.leads) else None

    def costs(self, setup: Setup) -> Iterator[Cost]:
        if setup.model.gap:
            yield Cost(chains=partial(own_calculation, setup.calculation))

    def write(self, context: Context) -> None:
        uncertain = _write_states(context) if context.model.gap else 0.0
        if sum(bool(lead.gap) for lead in context.model.leads) == 2:
            current, error = josephson_current(context.calculation, context.library, context.errors)
            _put(context, "observables/josephson_current", Estimate(current, np.hypot(error, 2 * uncertain * current)))

    def warnings(self, context: Context) -> Iterator[str]:
        limit, remedy = (
            max(context.input.target or 0.0, advice.ERROR_LIMIT),
            "That is a share of the gap. Raise {keep}.",
        )
        return advice.too_large(context, "subgap_error", "an energy in the gap", limit, remedy)

    @classmethod
    def summary(cls, result: Result) -> Iterator[str]:
        found, lines = result[cls.name], []
        energies, weights = found["energies"][()], found["weights"][()]
        totals = weights.sum(axis=tuple(range(1, weights.ndim)))
        for i in np.sort(np.argsort(-totals)[:_MOST_LINES]):
            error = plus_minus(found["energies_error"][i] if "energies_error" in found else None)
            lines.append(f"{energies[i]:.6g}{error} ({listed(weights[i])})")
        yield f"Lines in the gap, with their weights: {', '.join(lines) or 'none'}"


def _put(context: Context, path: str, estimate: Estimate, axes: str = "") -> None:
    context.out.put(path, estimate.values, axes)
    if context.errors:
        context.out.put(f"{path}_error", estimate.error, axes)


def _write_states(context: Context) -> float:
    """Returns how uncertain the thermal weight of the doublet is."""
    states = Subgap(own_calculation(context.calculation), context.temperature, context.library.steps)
    splitting, (energies, weights) = states.singlet_doublet(), states.lines()
    _put(context, "observables/singlet_doublet", splitting)
    _put(context, "subgap/energies", energies, "line")
    context.out.put("subgap/gap", context.model.gap)
    context.out.put_orbitals("subgap/weights", weights.values, "line", 1)
    if not context.errors:
        return 0.0
    context.out.put_orbitals("subgap/weights_error", weights.error, "line", 1)
    context.checks["subgap_error"] = float(np.append(energies.error, splitting.error).max() / context.model.gap)
    # The chains of the PSFs have the error of Sigma, which may move the transition further than that of these.
    of_sigma = (
        context.errors.sigma.error * context.model.gap if context.model.interacts and not context.model.finite else 0.0
    )
    context.checks["ground_state"] = doubt(
        splitting._replace(error=np.hypot(splitting.error, of_sigma)), context.temperature
    )
    return context.checks["ground_state"]


@SuperconductorOutput.picture("subgap/energies")
def subgap(result: Result) -> Figure:
    """The lines of A inside the gap, summed over the orbitals."""
    found, (figure, ((axes,),)) = result["subgap"], drawing.panels(1, 1, "States in the gap", (5.0, 3.2))
    energies, gap = found["energies"][()], float(found["gap"])
    weights = found["weights"][()].sum(axis=tuple(range(1, found["weights"].ndim)))
    axes.vlines(energies, 0.0, weights)
    axes.errorbar(energies, weights, xerr=found["energies_error"][()] if "energies_error" in found else None, fmt="o")
    for sign in (-1, 1):
        axes.axvspan(sign * gap, 1.2 * sign * gap, color="grey", alpha=0.3, lw=0)
    axes.set(xlabel=OMEGA, ylabel="weight", xlim=(-1.2 * gap, 1.2 * gap), ylim=(0.0, 1.1 * weights.max(initial=0.1)))
    return figure
