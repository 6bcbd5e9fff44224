"""The impurity's entropy S and T chi, with their errors (docs/method.md#thermodynamics).

They need only levels, so they get chains of their own: longer ones, since a chain's end is felt far above it, and
for more values of z. Arrays have the axes (S or T chi, temperature).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil, log
from typing import Any, NamedTuple

import numpy as np
import scipy

from hpcnrg.accuracy.rates import misfits, product_ripple, usual_states
from hpcnrg.arrays import Real
from hpcnrg.calculation import Calculation
from hpcnrg.correlators.steps import Steps, Tally
from hpcnrg.nrg import sites
from hpcnrg.nrg.diagonalize import Growth, grow
from hpcnrg.nrg.thermodynamics import entropy_and_susceptibility
from hpcnrg.nrg.truncation import Truncation

_LARGEST_LAMBDA = 4.0
_SPACINGS = (0.35, 0.6)  # of the levels of all z in ln(energy), for one orbital and for more: 1e-4 of ripple is left
_PER_PERIOD, _PERIODS_BELOW, _END_BELOW = 6, 2, 30.0  # the ladder of temperatures, and how far the chains go beyond it
_FERMI_LIQUID = 0.1  # the largest relative change of the slope over a period
_ARTIFACTS = np.array([0.05, 0.01])  # a larger S or T chi at T = 0 is physics
_RIVAL_STATES = 0.5
_BY_RIVAL, _BY_MISFIT, _BY_RIPPLE = 2.5, 2.0, 0.3  # fitted by `tools/validate thermodynamics`
_ROUND_OFF = 1e-9


class Estimate(NamedTuple):
    values: Real
    errors: Real


def own_calculation(calculation: Calculation, lowest: float) -> Calculation:
    """That of the chains for temperatures down to `lowest`."""
    settings, nrg = calculation.input, calculation.input.nrg
    Lambda, keys = nrg.Lambda, dict[str, Any](sites=None)
    if len(calculation.model.baths) == 1 and calculation.model.continuous:  # one orbital can afford better chains
        Lambda, kept = min(Lambda, _LARGEST_LAMBDA), "keep_multiplets" if nrg.keep_multiplets else "keep"
        count = calculation.truncation.count * usual_states(Lambda, 1) / usual_states(nrg.Lambda, 1)
        keys |= {"Lambda": Lambda, kept: round(count), "truncation": "fixed"}
    keys["nz"] = max(nrg.nz, ceil(log(Lambda) / _SPACINGS[len(calculation.model.baths) > 1]))
    end = max(lowest / (Lambda**_PERIODS_BELOW * _END_BELOW), 1e-15 * calculation.grid.energies[-1])
    model = settings.model.model_copy(update={"T": min(end, settings.temperature)})
    changed = settings.model_copy(update={"model": model, "nrg": nrg.model_copy(update=keys)})
    return Calculation.of_model(changed, calculation.model)


@dataclass(frozen=True, eq=False)
class Thermodynamics:
    """`calculation` is the `own_calculation`."""

    calculation: Calculation
    temperatures: Real
    steps: Steps

    def solve(self, with_errors: bool) -> Estimate:
        """Collective."""
        truncation, count = self.calculation.truncation, len(self.temperatures)
        values, errors = self._with(truncation)
        if with_errors:
            rival = self._with(replace(truncation, count=ceil(_RIVAL_STATES * truncation.count))).values
            # Discretization shifts the scales of energy, and so moves the curves along ln T.
            slopes = np.gradient(values[:, count:], np.log(self._ladder), axis=1)
            rate = np.hypot(_BY_MISFIT * sum(misfits(self.calculation)), _BY_RIPPLE * product_ripple(self.calculation))
            of_discretization = rate * self._nearby(slopes)
            of_truncation = _BY_RIVAL * self._nearby((rival - values)[:, count:])
            errors = np.linalg.norm([errors[:, :count], of_discretization, of_truncation], axis=0)
        return Estimate(values[:, :count], errors[:, :count] + _ROUND_OFF * np.abs(values[:, :count]))

    @cached_property
    def _ladder(self) -> Real:
        """Ascending temperatures. Near a fixed point, all artifacts repeat after a period, which is a factor Lambda."""
        step = log(self.calculation.input.nrg.Lambda) / _PER_PERIOD
        lowest = max(
            self.temperatures.min() / np.exp(step * _PER_PERIOD * _PERIODS_BELOW), self.calculation.temperature
        )
        highest = max(self.temperatures.max(), self.calculation.grid.energies[-1])
        return np.asarray(lowest * np.exp(step * np.arange(ceil(log(highest / lowest) / step) + 3 * _PER_PERIOD)))

    def _nearby(self, on_ladder: Real) -> Real:
        """The largest size within half a period of each temperature, over T too. A difference may vanish by chance."""
        plain, over_T = (
            scipy.ndimage.maximum_filter1d(np.abs(x), _PER_PERIOD + 1, axis=1)
            for x in (on_ladder, on_ladder / self._ladder)
        )
        sizes = np.minimum(plain, over_T * self._ladder)
        return np.array([np.interp(self.temperatures, self._ladder, row) for row in sizes])

    def _with(self, truncation: Truncation) -> Estimate:
        """At the temperatures, and then on the ladder."""
        temperatures = np.append(self.temperatures, self._ladder)
        tally = Tally(self.steps, f"thermodynamics {truncation.count}", lasting=True)
        for z in tally.share(dict.fromkeys(range(len(self.calculation.chains)), 1.0)):
            tally.add("rows", self._of_chain(z, truncation, temperatures))
        rows = tally.total()["rows"] / len(self.calculation.chains)
        cleaned = [
            _without_offset(temperatures, row, self._ladder, row[-len(self._ladder) :], largest)
            for row, largest in zip(rows, _ARTIFACTS, strict=True)
        ]
        return Estimate(*np.swapaxes(cleaned, 0, 1))

    def _of_chain(self, z: int, truncation: Truncation, temperatures: Real) -> Real:
        impurity, chains, growth = self.calculation.impurity, self.calculation.chains[z], Growth()
        for _ in grow(growth, impurity, chains, truncation):
            self.steps.comm.poll()
        order, conserves_spin = sites.steps(chains, impurity.turns), self.calculation.model.conserved.spin != "charge"
        entropy, chi = entropy_and_susceptibility(impurity, growth.levels, order, temperatures, conserves_spin)
        return np.array([entropy, temperatures * chi])


def _without_offset(temperatures: Real, values: Real, ladder: Real, on_ladder: Real, largest: float) -> Estimate:
    """In a Fermi liquid, S and T chi vanish as T. Truncation adds an offset, which 1/T would magnify without bound.

    It repeats with the period, so differences over a period give the true slope. That is taken where it is steadiest.
    """
    period = _PER_PERIOD
    slopes = (on_ladder[period:] - on_ladder[:-period]) / (ladder[period:] - ladder[:-period])
    changes = np.abs(slopes[period:] - slopes[:-period]) / np.maximum(np.abs(slopes[:-period]), 1e-300)
    changes[np.abs(on_ladder - ladder * np.pad(slopes, (0, period)))[: len(changes)] > largest] = np.inf
    drifts = np.lib.stride_tricks.sliding_window_view(changes, period).max(axis=1)
    first = int(drifts.argmin())
    if not drifts[first] < _FERMI_LIQUID or not slopes[first]:
        return Estimate(values, np.zeros(len(values)))
    window, slope = slice(first, first + period), slopes[first : first + period].mean()
    anchor, uncertainty = (
        ladder[first + period],
        2 * drifts[first] * abs(slope) + np.ptp(slopes[first : first + period]) / 2,
    )
    offsets = on_ladder[window] - slopes[window] * ladder[window]
    offset = np.interp(np.log(temperatures), np.log(ladder[window]), offsets, period=log(ladder[period] / ladder[0]))
    offset_error = 2 * drifts[first] * abs(slope) * anchor
    if np.abs(offsets).max() < offset_error:
        offset, offset_error = 0 * offset, 0.0
    fading = 1 / (1 + abs(slope) * temperatures / largest)  # above the Fermi liquid, the offset is another one
    is_linear = temperatures < anchor
    return Estimate(
        np.where(is_linear, slope * temperatures, values - fading * offset),
        np.where(is_linear, uncertainty * temperatures, offset_error + (1 - fading) * fading * np.abs(offset)),
    )
