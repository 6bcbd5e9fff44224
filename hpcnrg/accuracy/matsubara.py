"""The errors of Sigma, Z and F at Matsubara frequencies, from the PSFs of the run itself (docs/accuracy.md)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hpcnrg.accuracy.rates import Rates, negligible
from hpcnrg.arrays import Complex, Integers, Real
from hpcnrg.calculation import Setup
from hpcnrg.correlators.library import Library
from hpcnrg.correlators.matsubara import Matsubara
from hpcnrg.vertex.estimators import Component, Frequencies, frequencies, vertex_parts
from hpcnrg.vertex.self_energy import OneParticle

_DISCRETIZATION = 1.15
_BY_COMPARISON = 1.3
_AMPUTATION = {"asymmetric": 0.1, "direct": 0.6}  # each amputated leg magnifies errors by its frequency


@dataclass(frozen=True)
class Verdict:
    """A relative error, and the two that it is made of. The `rest` is truncation and binning."""

    discretization: float
    rest: float

    @property
    def error(self) -> float:
        return float(np.hypot(self.discretization, self.rest))


def vertex_components(setup: Setup) -> list[Component]:
    d, estimator = setup.model.annihilators, setup.input.vertex.estimator
    return [Component(estimator, d[s], d[t], setup.model.interaction) for s, t in setup.spin_pairs]


def probed_component(setup: Setup) -> Component:
    """up_dn, or the only one of a spinless model."""
    return vertex_components(setup)[len(setup.model.annihilators) - 1]


def rivals(components: Sequence[Component]) -> list[Component]:
    """What the symmetric estimator is compared with. It needs no further PSFs, and an eighth of the work."""
    return [
        replace(component, estimator="asymmetric") for component in components if component.estimator == "symmetric"
    ]


class Errors:
    """Collective."""

    def __init__(self, setup: Setup, library: Library) -> None:
        self.setup, self.library, self.rates = setup, library, Rates.of(setup, library)
        self.vertex = self._probe_vertex() if setup.input.wants_vertex else None

    @cached_property
    def sigma(self) -> Verdict:
        """Without the Hartree term, at the worst frequency, which is the lowest."""
        lowest = (self._one_particle(self.library, spin, np.array([1])) for spin in self.setup.spins)
        size = max(min(abs(one.sigma.item() - one.hartree) for one in lowest), negligible(self.setup))
        offset = self.rates.offset / max(size - self.rates.offset, size / 30)  # the size includes the offset
        return replace(self._smooth, rest=self._smooth.rest + offset)

    @property
    def _smooth(self) -> Verdict:
        """The error of Sigma that is in proportion to it."""
        interacting = bool(self.setup.model.interaction.any())
        return Verdict(1.25 * _DISCRETIZATION * self.rates.discretization * interacting, 1.25 * self.rates.truncation)

    @property
    def verdict(self) -> Verdict:
        """What accuracy.target is for."""
        return self.vertex or self.sigma

    def _one_particle(self, library: Library, spin: int, nu: Integers) -> OneParticle:
        model = self.setup.model
        return OneParticle.of(library, Matsubara(), model.annihilators[spin], model.interaction, nu[:, None])

    def of_sigma(self, spin: int, nu: Integers) -> Real:
        """At these multiples of pi T. Sum rules fix the tail, but for the occupation in the Hartree term."""
        library, rate = self.library, self._smooth.error
        one = self._one_particle(library, spin, nu)
        by_z = [self._one_particle(library.only(z), spin, nu[:1]).hartree for z in library.shifts]
        hartree = 2 * rate * abs(one.hartree) + np.ptp(by_z) / (2 * len(by_z) ** 2)
        fading = 1 / (1 + np.pi * library.grid.temperature * (np.abs(nu) - 1) / (3 * self.rates.reach))
        dynamic = rate * (0.1 + 0.9 * fading) * np.abs(one.sigma.ravel() - one.hartree)
        return np.asarray(dynamic + hartree + fading * self.rates.offset)

    def of_quasiparticle_weight(self, weight: float) -> float:
        """1/Z - 1 is the slope of Sigma."""
        slope = abs(1 / weight - 1)
        offset = self.rates.offset / (np.pi * self.library.grid.temperature)
        return abs(1 / (1 + max(slope * (1 - self._smooth.error) - offset, 0.0)) - 1 / (1 + slope))

    def of_vertex(self, component: Component, plane: Frequencies, vertex: Complex, rival: Complex | None) -> Real:
        """Arrays have axes (row, column)."""
        return np.hypot(*self._vertex_terms(component, plane, vertex, rival))

    def _vertex_terms(
        self, component: Component, plane: Frequencies, vertex: Complex, rival: Complex | None
    ) -> tuple[Real, Real]:
        rates = self.rates
        # The bare vertex is exact. Where the channels cancel in the rest, their errors do not.
        size = np.abs(vertex - component.bare(self.library, 1).item()) + self._cancelling
        if rival is None:
            highest = np.pi * self.library.grid.temperature * np.abs(np.broadcast_arrays(*plane)).max(axis=0)
            amputated = np.abs(vertex) + _AMPUTATION[component.estimator] * highest * component.interaction.any()
            rest = (rates.truncation + rates.binning + 5 * rates.scatter) * amputated
        else:  # the two may agree by chance, and at weak coupling the rival's own error dominates
            least, most = (a * rates.truncation + b * rates.binning for a, b in ((0.7, 0.2), (15, 8)))
            rest = np.clip(_BY_COMPARISON * np.abs(vertex - rival), least * size, most * size)
        return _DISCRETIZATION * rates.discretization * size, rest

    def _probe_vertex(self) -> Verdict:
        component, plane = probed_component(self.setup), frequencies("ph", 0, np.array([-1, 1]))
        found = vertex_parts(self.library, Matsubara(), [component, *rivals([component])], [plane])
        vertex, *others = (np.squeeze(sum(parts.values())) for (parts,) in found)
        bare = component.bare(self.library, 1).item()
        self._cancelling = min(0.15 * np.abs(vertex - bare).max(), 0.5 * abs(bare))
        terms = np.array(self._vertex_terms(component, plane, vertex, others[0] if others else None))
        self.lowest_vertex = float(np.hypot(*terms[:, 1, 0]))
        relative = terms.reshape(2, -1) / np.maximum(np.abs(vertex).ravel(), negligible(self.setup))
        return Verdict(*relative[:, np.argmax(np.hypot(*relative))].tolist())
