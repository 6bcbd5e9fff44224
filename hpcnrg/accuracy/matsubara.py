"""The errors of Sigma, Z and F at Matsubara frequencies, from the PSFs of the run itself (docs/accuracy.md)."""

from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest

import numpy as np

from hpcnrg.accuracy.rates import Rates, negligible, shared_errors
from hpcnrg.arrays import Complex, Integers, Real, diagonal
from hpcnrg.calculation import Calculation
from hpcnrg.constants import MatsubaraFit, OrbitalFit
from hpcnrg.correlators import Arrays, Frequencies, Library, Matsubara
from hpcnrg.model import Legs
from hpcnrg.spectra.propagator import Propagator
from hpcnrg.vertex import Component, OneParticle, frequencies, interaction_is_huge, probed, rivals, total, vertex_parts


@dataclass(frozen=True)
class Verdict:
    """A relative error, and the two that it is made of. The `rest` is truncation and binning."""

    discretization: float
    rest: float

    @property
    def error(self) -> float:
        return float(np.hypot(self.discretization, self.rest))


class Errors:
    """Collective. `lowest_vertex` has the errors of the probed components at omega = 0, nu = -nu' = pi T."""

    def __init__(self, calculation: Calculation, library: Library, components: list[Component]) -> None:
        self.calculation, self.model, self.library = calculation, calculation.model, library
        self.rates = Rates.of(calculation, library)
        self.lowest_vertex: dict[Legs, float] = {}
        self.vertex = self._probe_vertex(probed(self.model, components)) if components else None

    @cached_property
    def sigma(self) -> Verdict:
        """Without the Hartree term, at the worst frequency, which is the lowest."""
        dynamic, _ = self._split_sigma(self.library, np.array([1]))
        sizes, least = np.abs(np.diag(dynamic[0])), negligible(self.calculation)
        size = min(sizes[sizes > least], default=least)
        if self.model.gap:  # there the normal part vanishes with T, and the anomalous one stays
            size = max(size, np.abs(dynamic).max())
        offset = self.rates.offset / max(size - self.rates.offset, size / 30)  # the size includes the offset
        of_mean = self._offset_of_mean / max(size - self._offset_of_mean, size / 30)
        return Verdict(self._smooth.discretization + of_mean, self._smooth.rest + offset)

    @cached_property
    def _offset_of_mean(self) -> float:
        """The mean over z adds (variance of Re Sigma) Im G to Im Sigma, which outlasts that as T falls.

        Only what the error in proportion to Im Sigma leaves of it is counted.
        """
        library, lowest = self.library, np.array([1])
        chains = [Propagator(library.only(z), self.model, False).matsubara(lowest) for z in library.shifts]
        sigma, g = np.array([one.sigma[0] for one in chains]), np.mean([one.direct[0] for one in chains], axis=0)
        shifts = sigma.real - sigma.real.mean(axis=0)
        added = np.abs(np.diag(np.mean(shifts @ g.imag @ shifts, axis=0)))
        covered = self._smooth.error * np.abs(np.diag(sigma.imag.mean(axis=0)))
        return float(np.max(MatsubaraFit.sigma_margin * added - covered, initial=0.0))

    @property
    def _offset(self) -> float:
        """An absolute error of Sigma at the lowest frequencies."""
        return self.rates.offset + self._offset_of_mean

    @property
    def _smooth(self) -> Verdict:
        """The error of Sigma that is in proportion to it."""
        discretization = MatsubaraFit.discretization * self.rates.discretization if self.model.interacts else 0.0
        return Verdict(MatsubaraFit.sigma_margin * discretization, MatsubaraFit.sigma_margin * self.rates.truncation)

    @property
    def verdict(self) -> Verdict:
        """What accuracy.target is for."""
        return self.vertex or self.sigma

    def _split_sigma(self, library: Library, nu: Integers) -> tuple[Complex, Real]:
        """The dynamic part and the Hartree term, as matrices in all flavours."""
        flavours = self.model.flavours
        subsets = [OneParticle.of(library, Matsubara(), self.model.local, b, nu[:, None]) for b in flavours.subsets]
        dynamic, hartree = [one.dynamic[:, 0] for one in subsets], [one.hartree for one in subsets]
        return flavours.matrix(dynamic), flavours.matrix(hartree)

    def of_sigma(self, nu: Integers) -> Real:
        """At these multiples of pi T."""
        error = np.minimum(self._in_proportion(nu), self._by_propagator(nu))
        error = np.minimum(error, self._beside_hartree(nu)) if self.model.channels > 1 else error
        return shared_errors(self.model, error)

    def _beside_hartree(self, nu: Integers) -> Real:
        """With several orbitals the Hartree term is large, and its error mostly cancels that of the dynamic term."""
        lowest = Propagator(self.library, self.model, False).matsubara(np.array([1])).direct
        scattering = np.abs(self._split_sigma(self.library, nu)[0].imag)
        size = scattering + OrbitalFit.by_propagator * np.abs(np.linalg.inv(lowest)).max()
        return np.asarray(self._smooth.error * size + self._offset)

    @cached_property
    def is_huge(self) -> bool:
        """Whether round-off in powers of the interaction swamps the symmetric estimators."""
        return any(interaction_is_huge(self.library, self.model.local, x) for x in self.model.flavours.subsets)

    @cached_property
    def follows_propagator(self) -> bool:
        """Whether U is so large that the Hartree and the dynamic term nearly cancel at low frequencies."""
        lowest = np.array([1])
        return bool(np.any(diagonal(self._by_propagator(lowest) < self._in_proportion(lowest))))

    def _in_proportion(self, nu: Integers) -> Real:
        """Sum rules fix the tail, but for the occupation in the Hartree term."""
        library, rate, flavours = self.library, self._smooth.error, self.model.flavours
        dynamic, hartree = self._split_sigma(library, nu)
        by_z = [self._split_sigma(library.only(z), nu[:1])[1] for z in library.shifts]
        # The occupation is exact at half filling, and where the impurity is empty or full.
        empty_or_full = np.abs(np.abs(hartree) - np.abs(self.model.local.hartree_shift))
        size = np.where(np.eye(len(hartree)), np.minimum(np.abs(hartree), 3 * empty_or_full), np.abs(hartree))
        static = 2 * rate * size + np.ptp(by_z, axis=0) / (2 * len(by_z) ** 2)
        fading = 1 / (1 + np.pi * library.grid.temperature * (np.abs(nu)[:, None, None] - 1) / (3 * self.rates.reach))
        offset = fading * self._offset * flavours.allowed
        return np.asarray(rate * (0.1 + 0.9 * fading) * np.abs(dynamic) + static + offset)

    def _by_propagator(self, nu: Integers) -> Real:
        """The error of 1/G: the same rate, and how far Dyson's equation on the chains is from the estimator."""
        library = self.library
        z, found = np.asarray(1j * np.pi * library.grid.temperature * nu, complex), []
        for shift in library.shifts:
            solution = Propagator(library.only(shift), self.model, False).matsubara(nu)
            free = z[:, None, None] * np.eye(len(self.model.flavours)) - self.calculation.chain_hybridization(shift, z)
            inverse = np.linalg.inv(solution.direct)
            found.append([inverse, free - self.model.local.levels - solution.sigma - inverse])
        size, mismatch = np.abs(np.mean(found, axis=0)).max(axis=(2, 3), keepdims=True)
        return np.asarray(MatsubaraFit.by_propagator * (self._smooth.error * size + mismatch))

    def of_propagator(self, nu: Integers, g: Complex) -> Real:
        """What the error of Sigma makes of G."""
        return np.asarray(np.abs(g) @ self.of_sigma(nu) @ np.abs(g))

    def of_quasiparticle_weight(self, weight: Real) -> Real:
        """1/Z - 1 is the slope of Sigma."""
        slope = np.abs(1 / weight - 1)
        offset = self._offset / (np.pi * self.library.grid.temperature)
        return np.abs(1 / (1 + np.maximum(slope * (1 - self._smooth.error) - offset, 0.0)) - 1 / (1 + slope))

    def of_vertex(self, component: Component, plane: Frequencies, vertex: Complex, rival: Complex | None) -> Real:
        """Arrays have axes (row, column, each leg)."""
        return np.hypot(*self._vertex_terms(component, plane, vertex, rival))

    def _vertex_terms(
        self, component: Component, plane: Frequencies, vertex: Complex, rival: Complex | None
    ) -> tuple[Real, Real]:
        """The error from the discretization, and the rest."""
        rates, fit = self.rates, MatsubaraFit
        size = np.abs(vertex - component.bare(self.library, 1)) + self._cancelling  # the bare vertex is exact
        if rival is None:
            highest = np.pi * self.library.grid.temperature * np.abs(np.broadcast_arrays(*plane)).max(axis=0)
            factor = fit.amputation_direct if component.estimator == "direct" else fit.amputation_asymmetric
            of_legs = factor * highest[..., None, None, None, None] if self.model.interacts else 0.0
            rest = (rates.truncation + rates.binning + fit.scatter * rates.scatter) * (np.abs(vertex) + of_legs)
        else:  # the two may agree by chance, and at weak coupling the rival's own error dominates
            least = fit.least_truncation * rates.truncation + fit.least_binning * rates.binning
            most = fit.most_truncation * rates.truncation + fit.most_binning * rates.binning
            rest = np.clip(fit.by_rival * np.abs(vertex - rival), least * size, most * size)
        if self.is_huge and self.model.continuous:
            rest = np.maximum(rest, size)
        return fit.discretization * rates.discretization * size, rest

    def _probe_vertex(self, chosen: list[Component]) -> Verdict:
        """With several orbitals, relative to the largest component."""
        plane = frequencies("ph", 0, np.array([-1, 1]))

        def probe() -> Arrays:
            found = vertex_parts(self.library, Matsubara(), chosen + rivals(chosen), [plane])
            return {str(i): total(parts) for i, (parts,) in enumerate(found)}

        vertices = list(self.library.steps.once("probe of the errors", probe).values())
        bare = [one.bare(self.library, 1) for one in chosen]
        dressing = max(np.abs(vertex - f0).max() for vertex, f0 in zip(vertices, bare, strict=False))
        self._cancelling = min(MatsubaraFit.cancelling * dressing, 0.5 * max(np.abs(f0).max() for f0 in bare))
        errors, sizes = [], []
        for one, vertex, rival in zip_longest(chosen, vertices[: len(chosen)], vertices[len(chosen) :]):
            terms = self._vertex_terms(one, plane, vertex, rival)
            for legs in one.entries:
                errors.append([one.entry(term, legs).ravel() for term in terms])
                sizes.append(np.abs(one.entry(vertex, legs)).ravel())
                self.lowest_vertex[legs] = one.entry(np.hypot(*terms), legs)[1, 0].item()
        scale = sizes[0] if self.model.flavours.orbitals == 1 else np.max(sizes)
        relative = np.concatenate(errors / np.maximum(scale, negligible(self.calculation)), axis=1)
        return Verdict(*relative[:, np.argmax(np.hypot(*relative))].tolist())
