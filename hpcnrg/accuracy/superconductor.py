"""The states in the gap and the Josephson current, with their errors (docs/devices.md)."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil, log
from typing import Any

import numpy as np
import scipy

from hpcnrg.accuracy.matsubara import Errors
from hpcnrg.accuracy.rates import Estimate, misfits
from hpcnrg.arrays import Array, Real
from hpcnrg.calculation import Calculation
from hpcnrg.constants import GapFit
from hpcnrg.correlators import Library, Steps, SumRule, Tally
from hpcnrg.nrg.bound_states import BoundStates, bound_states
from hpcnrg.spectra.propagator import Propagator

_LARGEST_LAMBDA, _SPACING = 4.0, 0.35  # of the levels of all z in ln(energy), for one channel
_RIVAL_STATES, _STRONGER = 0.5, 1.02  # the variations: fewer states, and with those a larger Delta too
_MULTIPLETS, _MULTIPLETS_IF_FINITE = 32, 128  # of each parity
_BOUND = 1e-3  # of the gap: a state nearer to the continuum is not told from it
_FAINT, _ROUND_OFF = 1e-8, 1e-10  # a weight, and a share of the gap


def own_calculation(calculation: Calculation) -> Calculation:
    """Levels cost little, so they get better chains. These go on to the edge of the gap, whatever T."""
    nrg, model = calculation.nrg, calculation.model
    if model.finite:
        return calculation
    keys: dict[str, Any] = {"sites": None, "discretization": "fitted"}
    if model.channels == 1:
        Lambda = min(nrg.Lambda, _LARGEST_LAMBDA)
        keys |= {"Lambda": Lambda, "nz": max(nrg.nz, ceil(log(Lambda) / _SPACING)), "truncation": "fixed"}
    table = calculation.table.model_copy(update={"T": min(calculation.temperature, model.gap / 100)})
    psf = calculation.psf.model_copy(update={"precision": "double"})
    return Calculation.of(table, nrg.model_copy(update=keys), psf, model)


@dataclass(frozen=True, eq=False)
class Subgap:
    """`calculation` is the `own_calculation`. All methods are collective."""

    calculation: Calculation
    temperature: float
    steps: Steps

    @property
    def _gap(self) -> float:
        return self.calculation.model.gap

    def _of_chain(self, variation: int, z: int) -> BoundStates:
        calculation, poll = self.calculation, self.steps.comm.poll
        chain, truncation = calculation.discretized.blocks[z], calculation.truncation
        if calculation.model.finite:
            return bound_states(calculation.impurity, chain, truncation, _MULTIPLETS_IF_FINITE, poll)
        if variation:
            truncation = replace(truncation, count=ceil(_RIVAL_STATES * truncation.count))
        if variation == 2:
            chain = replace(chain, start=np.sqrt(_STRONGER) * chain.start)
        return bound_states(calculation.impurity, chain, truncation, _MULTIPLETS, poll)

    @cached_property
    def _states(self) -> BoundStates:
        """With two axes in front: the variation, and z."""
        count, tally = len(self.calculation.chains), Tally(self.steps, "bound states", lasting=True)
        for unit in tally.share({unit: 3.0 if unit < count else 1.0 for unit in range(3 * count)}):
            for name, values in self._of_chain(*divmod(unit, count))._asdict().items():
                tally.add(f"{name} {unit}", values)
        sums = tally.total()
        arrays = (np.array([sums[f"{name} {unit}"] for unit in range(3 * count)]) for name in BoundStates._fields)
        return BoundStates(*(x.reshape(3, count, *x.shape[1:]) for x in arrays))

    def _estimate(self, values: Real, least: Array | float) -> Estimate:
        """From axes (variation, z, ...)."""
        own, rival, stronger = values.mean(axis=1)
        of_chains = GapFit.by_misfit * sum(misfits(self.calculation)) * (stronger - rival) / log(_STRONGER)
        of_spread = GapFit.by_spread * np.ptp(values[0], axis=0) / values.shape[1]
        return Estimate(own, np.sqrt((GapFit.by_rival * (own - rival)) ** 2 + of_chains**2 + of_spread**2 + least**2))

    def singlet_doublet(self) -> Estimate:
        lowest = self._states.energies[..., 0]
        return self._estimate(lowest[..., 1] - lowest[..., 0], _ROUND_OFF * self._gap)

    def _transitions(self) -> tuple[Real, Real]:
        """Between any two discrete states: energies with axes (variation, z, transition), and weights by orbital."""
        energies, sizes, squares = self._states
        # The continuum of one parity is a quasiparticle on top of the lowest state of the other, or two on its own.
        threshold = np.minimum(energies[..., ::-1, :1], energies[..., :1] + self._gap) + (1 - _BOUND) * self._gap
        is_bound = np.isfinite(energies) if self.calculation.model.finite else energies < threshold
        is_bound = is_bound[0].all(axis=0)
        boltzmann = np.where(is_bound, np.exp(-energies / self.temperature), 0.0)
        boltzmann /= np.sum(sizes * boltzmann, axis=(2, 3), keepdims=True)
        parity, bra, ket = np.nonzero(is_bound[:, :, None] & is_bound[::-1, None, :])
        occupied = boltzmann[:, :, parity, bra] + boltzmann[:, :, 1 - parity, ket]
        omega = energies[:, :, parity, bra] - energies[:, :, 1 - parity, ket]
        return omega, occupied[..., None] * squares[:, :, parity, bra, ket]

    def lines(self) -> tuple[Estimate, Estimate]:
        """The ascending energies, and the weights with axes (line, orbital)."""
        (omega, weights), least = self._transitions(), _ROUND_OFF * self._gap
        (centres, errors), shares = self._estimate(omega, least), weights[0].mean(axis=0).sum(axis=1)
        wanted = np.flatnonzero((np.abs(centres) < self._gap) & (shares > _FAINT))
        wanted = wanted[np.argsort(centres[wanted])]
        # Transitions that their errors cannot tell apart are one line.
        errors, shares = errors[wanted], shares[wanted]
        starts = np.flatnonzero(np.diff(centres[wanted], prepend=-np.inf) > errors + np.roll(errors, 1))
        totals = np.add.reduceat(weights[:, :, wanted], starts, axis=2)
        means = np.add.reduceat(shares * omega[:, :, wanted], starts, axis=2) / np.add.reduceat(shares, starts)
        # The states that are left out take weight from the lines, once they are warm.
        left_out = self._states.energies[..., -1].min() if self.calculation.model.finite else self._gap
        thermal = min(GapFit.by_quasiparticles * np.exp(-left_out / self.temperature), 1.0)
        return self._estimate(means, least), self._estimate(totals, thermal * totals[0].mean(axis=0))


def josephson_current(calculation: Calculation, library: Library, errors: Errors | None) -> Estimate:
    """2 dF/dphi = 2 T sum_nu tr (G dDelta/dphi), where phi is the first superconductor's phase minus the second's."""
    model, temperature = calculation.model, calculation.temperature
    assert model.matrix is not None
    (first, second), end = model.matrix.whole.superconductors, model.flavours.electrons
    anomalous = np.s_[:, :end:2, end::2]

    def current(rule: SumRule) -> Estimate:
        multiples = 2 * rule.offsets + 1
        z, g = 1j * np.pi * temperature * multiples, Propagator(library, model, True).matsubara(multiples).g
        slope = (0.5j * (first.pairing(z) - second.pairing(z))).real
        g_error = errors.of_propagator(multiples, g) if errors else np.zeros(g.shape)
        # Twice for the current, for both anomalous elements, and for both signs of nu
        weights = 8 * temperature * rule.outer_weights[:, None, None] * slope
        return Estimate(
            np.tensordot(weights, g[anomalous].real, 3), np.tensordot(np.abs(weights), g_error[anomalous], 3)
        )

    rule = SumRule.of(0, calculation.grid.energies[-1] / (np.pi * temperature), 12)
    (value, of_sigma), (coarser, _) = current(rule), current(rule.coarser())
    return Estimate(value, np.hypot(of_sigma, coarser - value))


def doubt(splitting: Estimate, temperature: float) -> float:
    """By how much the error of the singlet-doublet splitting may change the thermal weight of either."""
    doublet = scipy.special.expit(log(2) - (splitting.values + splitting.error * np.array([-1, 0, 1])) / temperature)
    return float(np.abs(np.diff(doublet)).max())
