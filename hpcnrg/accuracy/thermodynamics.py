"""The impurity's entropy S and T chi, with their errors (docs/method.md#thermodynamics).

They need only levels, so they get chains of their own: longer ones, since a chain's end is felt far above it, and
for more values of z. Arrays have the axes (S or T chi, temperature).
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import ceil, log
from typing import Any

import numpy as np
import scipy

from hpcnrg.accuracy.rates import Estimate, misfits, product_ripple, usual_states
from hpcnrg.arrays import Real
from hpcnrg.calculation import Calculation
from hpcnrg.constants import ThermalFit
from hpcnrg.correlators import Steps, Tally
from hpcnrg.nrg import sites
from hpcnrg.nrg.diagonalize import Growth, grow
from hpcnrg.nrg.thermodynamics import entropy_and_susceptibility
from hpcnrg.nrg.truncation import Truncation

_LARGEST_LAMBDA = 4.0
_SPACING, _SPACING_OF_SEVERAL = 0.35, 0.6  # of the levels of all z in ln(energy), for one orbital and for several
_PER_PERIOD, _PERIODS_BELOW, _END_BELOW = 6, 2, 30.0  # the ladder of temperatures, and how far the chains go beyond it
_FERMI_LIQUID = 0.1  # the largest relative change of the slope over a period
_FERMI_LIQUID_ENDS = (0.05, 0.01)  # S and T chi are linear in T up to these
_MOST_OFFSET = 3.0  # over its change with the rival's states
_RIVAL_STATES = 0.5
_ROUND_OFF = 1e-9


def own_calculation(calculation: Calculation, lowest: float) -> Calculation:
    """That of the chains for temperatures down to `lowest`."""
    nrg, one_orbital = calculation.nrg, calculation.model.channels == 1
    Lambda, keys = nrg.Lambda, dict[str, Any](sites=None)
    if one_orbital and calculation.model.continuous:  # one orbital can afford better chains
        Lambda, kept = min(Lambda, _LARGEST_LAMBDA), "keep_multiplets" if nrg.keep_multiplets else "keep"
        count = calculation.truncation.count * usual_states(Lambda, 1) / usual_states(nrg.Lambda, 1)
        keys |= {"Lambda": Lambda, kept: round(count), "truncation": "fixed"}
    keys["nz"] = max(nrg.nz, ceil(log(Lambda) / (_SPACING if one_orbital else _SPACING_OF_SEVERAL)))
    end = max(lowest / (Lambda**_PERIODS_BELOW * _END_BELOW), 1e-15 * calculation.grid.energies[-1])
    table = calculation.table.model_copy(update={"T": min(end, calculation.temperature)})
    return Calculation.of(table, nrg.model_copy(update=keys), calculation.psf, calculation.model)


@dataclass(frozen=True, eq=False)
class Thermodynamics:
    """`calculation` is the `own_calculation`."""

    calculation: Calculation
    temperatures: Real
    steps: Steps

    def solve(self) -> Estimate:
        """Collective."""
        truncation, count = self.calculation.truncation, len(self.temperatures)
        own = self._mean(truncation)
        rival = self._mean(replace(truncation, count=ceil(_RIVAL_STATES * truncation.count)))
        artifacts = np.abs(rival - own)[:, count:]
        (values, of_offset), (rival, _) = self._cleaned(own, artifacts), self._cleaned(rival, artifacts)
        # Discretization shifts the scales of energy, and so moves the curves along ln T.
        slopes = np.gradient(values[:, count:], np.log(self._ladder), axis=1)
        misfit, ripple = sum(misfits(self.calculation)), product_ripple(self.calculation)
        rate = np.hypot(ThermalFit.by_misfit * misfit, ThermalFit.by_ripple * ripple)
        of_truncation = ThermalFit.by_rival * self._nearby((rival - values)[:, count:])
        of_truncation[1] = np.maximum(of_truncation[1], ThermalFit.chi_per_entropy * of_truncation[0])
        terms = of_offset[:, :count], rate * self._nearby(slopes), of_truncation, _ROUND_OFF * values[:, :count]
        return Estimate(values[:, :count], np.linalg.norm(terms, axis=0))

    @cached_property
    def _ladder(self) -> Real:
        """Ascending temperatures. Near a fixed point, all artifacts repeat after a period, which is a factor Lambda."""
        step = log(self.calculation.nrg.Lambda) / _PER_PERIOD
        lowest = self.temperatures.min() / np.exp(step * _PER_PERIOD * _PERIODS_BELOW)
        lowest = max(lowest, self.calculation.temperature)
        highest = max(self.temperatures.max(), self.calculation.grid.energies[-1])
        return np.asarray(lowest * np.exp(step * np.arange(ceil(log(highest / lowest) / step) + 3 * _PER_PERIOD)))

    def _nearby(self, on_ladder: Real) -> Real:
        """The largest size within half a period of each temperature, over T too. A difference may vanish by chance."""
        largest_nearby = partial(scipy.ndimage.maximum_filter1d, size=_PER_PERIOD + 1, axis=1)
        plain, over_T = largest_nearby(np.abs(on_ladder)), largest_nearby(np.abs(on_ladder / self._ladder))
        sizes = np.minimum(plain, over_T * self._ladder)
        return np.array([np.interp(self.temperatures, self._ladder, row) for row in sizes])

    @property
    def _all_temperatures(self) -> Real:
        return np.append(self.temperatures, self._ladder)

    def _mean(self, truncation: Truncation) -> Real:
        """Over z, at `_all_temperatures`."""
        tally = Tally(self.steps, f"thermodynamics {truncation.count}", lasting=True)
        for z in tally.share(dict.fromkeys(range(len(self.calculation.chains)), 1.0)):
            tally.add("rows", self._of_chain(z, truncation, self._all_temperatures))
        return np.asarray(tally.total()["rows"] / len(self.calculation.chains))

    def _cleaned(self, rows: Real, artifacts: Real) -> Estimate:
        each = zip(rows, artifacts, _FERMI_LIQUID_ENDS, strict=True)
        return Estimate(*np.swapaxes([_without_offset(self._all_temperatures, self._ladder, *x) for x in each], 0, 1))

    def _of_chain(self, z: int, truncation: Truncation, temperatures: Real) -> Real:
        impurity, chains, growth = self.calculation.impurity, self.calculation.chains[z], Growth()
        for _ in grow(growth, impurity, chains, truncation):
            self.steps.comm.poll()
        order, conserves_spin = sites.additions(chains, impurity.turns), impurity.conserved.spin != "charge"
        entropy, chi = entropy_and_susceptibility(impurity, growth.levels, order, temperatures, conserves_spin)
        return np.array([entropy, temperatures * chi])


def _without_offset(temperatures: Real, ladder: Real, values: Real, artifacts: Real, end: float) -> Estimate:
    """In a Fermi liquid, S and T chi vanish as T. Truncation adds an offset, which 1/T would magnify without bound.

    It repeats with the period, so differences over a period give the true slope. That is taken where it is steadiest.
    The last of the `temperatures` are the `ladder`, on which truncation does about as much as the `artifacts`.
    """
    period, on_ladder = _PER_PERIOD, values[-len(ladder) :]
    slopes = (on_ladder[period:] - on_ladder[:-period]) / (ladder[period:] - ladder[:-period])
    changes = np.abs(slopes[period:] - slopes[:-period]) / np.maximum(np.abs(slopes[:-period]), 1e-300)
    drifts = np.lib.stride_tricks.sliding_window_view(changes, period).max(axis=1)
    for first in np.argsort(drifts)[: np.count_nonzero(drifts < _FERMI_LIQUID)]:
        window, below, anchor = slice(first, first + period), slice(first + period), ladder[first + period]
        slope = slopes[window].mean()
        uncertainty = 2 * drifts[first] * abs(slope) + np.ptp(slopes[window]) / 2
        # What more states do not change is physics, such as a free spin below a small gap.
        left = np.abs(on_ladder - slope * ladder)[below].max()
        if slope and left <= _MOST_OFFSET * artifacts[below].max() + uncertainty * anchor:
            break
    else:
        return Estimate(values, np.zeros(len(values)))
    offsets, offset_error = on_ladder[window] - slopes[window] * ladder[window], 2 * drifts[first] * abs(slope) * anchor
    offset = np.interp(np.log(temperatures), np.log(ladder[window]), offsets, period=log(ladder[period] / ladder[0]))
    if np.abs(offsets).max() < offset_error:  # too uncertain to subtract, so it counts as an error
        offset, offset_error = 0 * offset, np.abs(offsets).max()
    fading = 1 / (1 + abs(slope) * temperatures / end)  # above the Fermi liquid, the offset is another one
    is_linear = temperatures < anchor
    errors = np.where(is_linear, uncertainty * temperatures, offset_error + (1 - fading) * fading * np.abs(offset))
    return Estimate(np.where(is_linear, slope * temperatures, values - fading * offset), errors)
