"""G, Sigma and chi on the real axis without broadening, and their errors (docs/accuracy.md)."""

from dataclasses import dataclass, field
from functools import cached_property
from math import ceil, exp, log, pi

import numpy as np
import scipy

from hpcnrg.accuracy.matsubara import Errors
from hpcnrg.accuracy.rates import product_ripple, shared_errors
from hpcnrg.arrays import Array, Complex, Integers, Mask, Real, diagonal
from hpcnrg.calculation import Calculation
from hpcnrg.constants import RealFit
from hpcnrg.correlators import Library
from hpcnrg.dmft.embedding import Embedding
from hpcnrg.lattice.lattice import Lattice
from hpcnrg.spectra import response
from hpcnrg.spectra.propagator import Propagator, SelfEnergy, dyson
from hpcnrg.spectra.unbroadened import OneParticleSpectra, Response

LOW_FREQUENCIES = 30.0  # times T: where a target holds for Im Sigma
_HALVINGS, _STEEP = 12, 1e-3
_POLE_MARGIN = 3.0
_GAP = 1e-2  # of the largest A, and of the largest hybridization


@dataclass(frozen=True)
class Spectrum:
    """G and Sigma with axes (omega, flavour, flavour), and the errors of G and of A = -Im G / pi."""

    g: Complex
    g_error: Real
    a_error: Real
    sigma: SelfEnergy

    @classmethod
    def among(cls, g: Complex, others: list[Complex], sigma: SelfEnergy) -> "Spectrum":
        """Each of the `others` is G with one source of error."""
        changes = np.array(others) - g
        return cls(g, np.linalg.norm(changes, axis=0), np.linalg.norm(changes.imag, axis=0) / np.pi, sigma)

    def judging(self, g: Complex, sigma: Complex) -> "Spectrum":
        """Broadened functions, whose errors are their distance from these, plus the errors of these."""
        bias = g - self.g
        errors = np.abs(bias) + self.g_error, np.abs(bias.imag) / np.pi + self.a_error
        return Spectrum(g, *errors, self.sigma.judging(sigma))

    @property
    def a(self) -> Real:
        return -self.g.imag / np.pi


@dataclass(frozen=True)
class Susceptibility:
    """`error` is that of the complex value."""

    values: Complex
    error: Real
    imag_error: Real


@dataclass(frozen=True, eq=False)
class Spectra:
    """Without `errors`, the errors here are only those of the continuation."""

    calculation: Calculation
    library: Library
    errors: Errors | None
    _responses: dict[str, list[Response]] = field(default_factory=dict, init=False)

    @cached_property
    def _one_particle(self) -> OneParticleSpectra:
        return OneParticleSpectra(self.library, self.calculation.model, self.calculation.nrg.spacing)

    def responses(self, name: str) -> list[Response]:
        """Those whose mean is the susceptibility of this name."""
        model, spacing = self.calculation.model, self.calculation.nrg.spacing
        if name not in self._responses:
            operators = response.densities(model)[name]
            self._responses[name] = [Response(self.library, (o, o), spacing, model.relaxes) for o in operators]
        return self._responses[name]

    def rate(self, discretization: float, truncation: float, ripple: float = 0.0) -> float:
        """The relative error that a function has above the real axis too, with these factors on its sources."""
        if not self.errors:
            return 0.0
        calculation, rates, model = self.calculation, self.errors.rates, self.calculation.model
        terms = (
            discretization * rates.discretization,
            (truncation if model.channels == 1 else 1.0) * rates.truncation,
            ripple * product_ripple(calculation),
            min(RealFit.level_ripple * exp(-(pi**2) / calculation.nrg.spacing), 1.0) if model.continuous else 0.0,
            RealFit.of_loop * calculation.history.error if calculation.history else 0.0,
        )
        return float(np.linalg.norm(terms))

    @property
    def sigma_rate(self) -> float:
        return self.rate(RealFit.sigma_discretization, RealFit.sigma_truncation, RealFit.sigma_ripple)

    def self_energy(self, omega: Real) -> SelfEnergy:
        values, spread = self._one_particle.self_energy(omega)
        of_peak = np.minimum(np.abs(values.imag) / self._peak, 1)
        rate = np.hypot(self.sigma_rate, RealFit.sigma_ripple_at_peak * product_ripple(self.calculation) * of_peak)
        of_fits, dynamic = RealFit.sigma_spread * spread, values - self._static
        real_error = np.hypot(np.hypot(of_fits, rate * np.abs(dynamic)), self._static_error(omega))
        # Near zero, the continuation magnifies what a large Lambda leaves of the ripple in the Matsubara values.
        nearness = 1 / (1 + (omega / (3 * self.calculation.temperature)) ** 2)
        near_zero = RealFit.sigma_ripple_at_zero * product_ripple(self.calculation) ** 2.5 * nearness[:, None, None]
        imag_error, model = np.hypot(of_fits, np.hypot(rate, near_zero) * values.imag), self.calculation.model
        return SelfEnergy(values, shared_errors(model, imag_error), shared_errors(model, real_error))

    @cached_property
    def _peak(self) -> float:
        return float(np.abs(self._one_particle.self_energy(self.axis[::8])[0].imag).max()) or 1.0

    @cached_property
    def _static(self) -> Array:
        """What the error of Re Sigma is counted from: the Hartree term, or where that is huge, Sigma at i pi T."""
        if self.errors and self.errors.follows_propagator:
            return Propagator(self.library, self.calculation.model, False).matsubara(np.array([1])).sigma.real
        return self._one_particle.static

    def _static_error(self, omega: Real) -> Real | float:
        """The error at i pi T. A pole of Sigma at zero makes that huge, so the error at i |omega| bounds it."""
        if not self.errors:
            return 0.0
        multiples, errors = self._matsubara_errors
        places = np.log(np.clip(np.abs(omega) / (pi * self.calculation.temperature), 1, multiples[-1]))
        at_omega = scipy.interpolate.make_interp_spline(np.log(multiples), errors, k=1)(places)
        return np.asarray(np.minimum(errors[0], _POLE_MARGIN * at_omega))

    @cached_property
    def _matsubara_errors(self) -> tuple[Integers, Real]:
        """Multiples of pi T that span the spectrum, and the least error of Sigma up to each."""
        assert self.errors is not None
        count = ceil(log(max(self.axis[-1] / (pi * self.calculation.temperature), 3), 3))
        multiples = 3 ** np.arange(count + 1)
        return multiples, np.minimum.accumulate(self.errors.of_sigma(multiples))

    def spectrum(self, omega: Real) -> Spectrum:
        """On a lattice, G is its local one: the bath of the last iteration has the shape of a broadened Sigma."""
        sigma, calculation = self.self_energy(omega), self.calculation
        if calculation.model.local.in_band:
            g, spread = self._one_particle.direct(omega)
            return Spectrum.among(g, [g + 1j * RealFit.sigma_spread * spread, g * (1 + self.sigma_rate)], sigma)
        if calculation.history:
            return local_spectrum(calculation.history.embedding, calculation.history.field.mu, omega, sigma)
        z = omega + 1e-9j * calculation.temperature
        g = dyson(calculation.model, z, sigma.values)
        others = [dyson(calculation.model, z, varied) for varied in sigma.variations(RealFit.sigma_in_g)]
        return Spectrum.among(g, others, sigma)

    def susceptibility(self, name: str, omega: Real) -> Susceptibility:
        values, spread = np.mean([one.at(omega) for one in self.responses(name)], axis=0)
        of_fits, rate = RealFit.chi_spread * spread.real, self.rate(RealFit.chi_discretization, RealFit.chi_truncation)
        imag_error = np.hypot(of_fits / np.sqrt(2), rate * values.imag)
        return Susceptibility(values, np.hypot(of_fits, rate * np.abs(values)), imag_error)

    @cached_property
    def axis(self) -> Real:
        """Frequencies that cover all spectral weight."""
        grid = self.library.fine_grid
        return grid.temperature * np.sinh(grid.step * np.arange(-grid.above, grid.above + 1))

    @cached_property
    def everywhere(self) -> Spectrum:
        return self.spectrum(self.axis)

    def weights(self) -> Real:
        """The integral of each flavour's A. Steep intervals are halved, since a peak can be narrower than any grid."""
        omega, a = self.axis, diagonal(self.everywhere.a)
        for _ in range(_HALVINGS):
            steep = np.flatnonzero(np.abs(np.diff(a, axis=0)).max(axis=1) * np.diff(omega) > _STEEP)
            if not len(steep):
                break
            middles = (omega[steep] + omega[steep + 1]) / 2
            added = diagonal(self.spectrum(middles).a)
            omega, a = np.insert(omega, steep + 1, middles), np.insert(a, steep + 1, added, axis=0)
        return np.asarray(np.trapezoid(a, omega, axis=0))

    def in_gap(self, omega: Real, spectrum: Spectrum) -> Mask:
        """Axes (omega, flavour): where neither A nor the bath has weight, so that Im Sigma means little."""
        model, temperature = self.calculation.model, self.calculation.temperature
        bath, whole_bath = (-model.hybridizations(x + 1e-9j * temperature).imag for x in (omega, self.axis))
        no_bath = bath < _GAP * whole_bath.max(axis=0)
        return np.asarray(no_bath & (diagonal(spectrum.a) < _GAP * diagonal(self.everywhere.a).max(axis=0)))

    def relative_errors(self, omega: Real, spectrum: Spectrum) -> Real:
        """At each omega, the worst of Im Sigma. In a gap it is that of A, over its largest value."""
        damping, error = -diagonal(spectrum.sigma.values.imag), diagonal(spectrum.sigma.imag_error)
        of_sigma = error / np.maximum(damping, max(1e-3 * error.min(), 1e-300))
        of_a = diagonal(spectrum.a_error) / diagonal(self.everywhere.a).max(axis=0)
        return np.asarray(np.where(self.in_gap(omega, spectrum), of_a, of_sigma).max(axis=1))

    def over_largest(self, omega: Real, spectrum: Spectrum) -> tuple[Real, Real]:
        """At each omega, the errors of A and of Im Sigma over their largest values anywhere. A gap has no Im Sigma."""
        whole = self.everywhere
        damping = -diagonal(whole.sigma.values.imag) * ~self.in_gap(self.axis, whole)
        of_sigma = diagonal(spectrum.sigma.imag_error) * ~self.in_gap(omega, spectrum) / (damping.max() or 1.0)
        return diagonal(spectrum.a_error).max(axis=1) / diagonal(whole.a).max(), of_sigma.max(axis=1)


def local_spectrum(embedding: Embedding, mu: float, omega: Real, sigma: SelfEnergy) -> Spectrum:
    """The lattice's local G. Its error includes that of the sum over k."""
    elements = embedding.elements
    values = elements.of(sigma.values)
    g = embedding.local_retarded(omega, mu, values)
    coarser = embedding.rival.local_retarded(omega, mu, values, coarseness=2.0)
    z = omega + 1e-9j * embedding.temperature
    sigmas = sigma.values, *sigma.variations(RealFit.sigma_in_g)
    central, *varied = (embedding.of_lattice(Lattice.sketch, embedding.zeta(z, mu, elements.of(x))) for x in sigmas)
    others = coarser, *(g + x - central for x in varied)
    return Spectrum.among(elements.matrices(g), list(map(elements.matrices, others)), sigma)
