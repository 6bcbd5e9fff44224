"""Linear transport from the retarded Sigma, with its errors (docs/transport.md).

Both a lattice and a quantum dot have a distribution phi(nu), whose moments L_n = int dnu (-f') nu^n phi(nu) give

    conductivity = L_0        thermopower = -L_1 / (T L_0)        thermal conductivity = (L_2 - L_1^2 / L_0) / T

The errors are the changes with Sigma moved by its error in several ways, with fewer nu, and with fewer k.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import scipy

from hpcnrg.accuracy.rates import Estimate
from hpcnrg.accuracy.spectra import Spectra
from hpcnrg.arrays import Complex, Real, diagonal, submatrix
from hpcnrg.correlators import RealRule, Tally
from hpcnrg.dmft.embedding import Embedding
from hpcnrg.lattice.currents import Currents, currents_of
from hpcnrg.lattice.lattice import Lattice
from hpcnrg.lattice.order import of_each
from hpcnrg.spectra.propagator import dyson
from hpcnrg.spectra.transmission import Transmission

_WINDOW = 30.0  # times T: beyond it, the Fermi function's derivative is below 1e-13
_ROUND_OFF = 1e-10  # of a lattice's phi, in e^2/hbar. An insulator has less
_HALVINGS, _CHANGE = 40, 0.25
_SUM_RULE_STEP = 0.15  # in asinh(omega / the Drude peak's width)


@dataclass(frozen=True)
class Coefficients:
    """`scalars` has the conductivity, the thermopower and the thermal conductivity."""

    nu: Real
    distribution: Estimate
    scalars: Estimate


def _window(nu: Real, omega: float, temperature: float) -> Real:
    """(f(nu) - f(nu + omega)) / omega for omega >= 0, and its limit -f'."""
    filled_then_empty = scipy.special.expit(-nu / temperature) * scipy.special.expit((nu + omega) / temperature)
    return np.asarray(filled_then_empty * scipy.special.exprel(-omega / temperature) / temperature)


def _scalars(nu: Real, terms: Real, temperature: float) -> Real:
    """From the terms of the integral L_0."""
    conductivity = max(terms.sum(), 1e-100)
    mean = nu @ terms / conductivity
    return np.array([conductivity, -mean / temperature, (nu - mean) ** 2 @ terms / temperature])


def _estimate(central: Real, others: list[Real]) -> Estimate:
    return Estimate(central, np.linalg.norm(np.array(others) - central, axis=0))


def _every_third(terms: Real) -> Real:
    """The terms of the same integral with a third of the points. Half of them would mirror the other half."""
    return np.where(np.arange(len(terms)) % 3 == 0, 3 * terms, 0.0)


def _varied(spectra: Spectra, nu: Real) -> list[Complex]:
    """Sigma, and then with errors that are even and odd in nu. The odd ones move the thermopower."""
    sigma, rate = spectra.self_energy(np.append(nu, 0.0)), spectra.sigma_rate
    values, at_zero = sigma.values[:-1], sigma.values[-1]
    # The part of the error that is in proportion to Sigma has one sign.
    unsigned = np.sqrt(np.maximum(sigma.imag_error[:-1] ** 2 - (rate * values.imag) ** 2, 0.0))
    above_zero = scipy.special.expit(nu / spectra.calculation.temperature)[:, None, None]
    even = [varied[:-1] for varied in sigma.variations()]
    return [values, *even, values - 1j * unsigned * above_zero, values + rate * (values - at_zero).real]


def of_dot(spectra: Spectra, transmission: Transmission) -> Coefficients:
    temperature, edges = spectra.calculation.temperature, _around_resonances(spectra)

    def integrand(order: int) -> tuple[Real, Real, list[Real]]:
        """The nodes of Gauss's rule on each interval, their weights, and phi for each variation of Sigma."""
        nodes, weights = np.polynomial.legendre.leggauss(order)
        half = np.diff(edges)[:, None] / 2
        nu = (edges[:-1, None] + half * (1 + nodes)).ravel()
        phis = [transmission.at(nu + 1e-12j * temperature, sigma) for sigma in _varied(spectra, nu)]
        return nu, (half * weights).ravel() * _window(nu, 0.0, temperature), phis

    (nu, weights, (central, *others)), (fewer_nu, fewer_weights, (rough, *_)) = integrand(3), integrand(2)
    scalars, *varied = (_scalars(nu, weights * phi, temperature) for phi in (central, *others))
    varied.append(_scalars(fewer_nu, fewer_weights * rough, temperature))
    return Coefficients(nu, _estimate(central, others), _estimate(scalars, varied))


def _around_resonances(spectra: Spectra) -> Real:
    """Intervals of the Fermi window on which 1/G changes little. That finds a resonance, however narrow."""
    model, temperature = spectra.calculation.model, spectra.calculation.temperature

    def inverse(nu: Real) -> Complex:
        g = dyson(model, nu + 1e-12j * temperature, spectra.self_energy(nu).values)
        if max(map(len, model.flavours.subsets)) == 1:
            return np.reciprocal(diagonal(g))
        return np.reciprocal(np.transpose([np.linalg.det(submatrix(g, subset)) for subset in model.flavours.subsets]))

    reach = min(_WINDOW * temperature, max(width for bath in model.baths for width in bath.widths))
    edges = np.linspace(-reach, reach, 121)
    values = inverse(edges)
    for _ in range(_HALVINGS):
        least = np.minimum(np.abs(values[:-1]), np.abs(values[1:]))
        steep = np.flatnonzero((np.abs(np.diff(values, axis=0)) > _CHANGE * least).any(axis=1))
        if not len(steep):
            break
        middles = (edges[steep] + edges[steep + 1]) / 2
        edges, values = np.insert(edges, steep + 1, middles), np.insert(values, steep + 1, inverse(middles), axis=0)
    return edges


@dataclass(frozen=True, eq=False)
class LatticeTransport:
    """sigma(omega) = pi sum_s int dnu (f(nu) - f(nu + omega)) / omega mean_k Tr (v A_k(nu) v A_k(nu + omega)).

    All methods are collective. The sum over k is refined until its error is below `goal`.
    """

    spectra: Spectra
    embedding: Embedding
    mu: float
    goal: float

    @cached_property
    def _currents(self) -> Callable[[Lattice, float], Currents]:
        return cache(currents_of)

    @property
    def _mixes(self) -> bool:
        return not all(cell.lattice.densities for cell in self.embedding.cells)

    def _finenesses(self, omega: float) -> list[float]:
        """Orbitals that mix cost far more, and get what they need. The optical conductivity has many frequencies."""
        if not self._mixes:
            return [1.0]
        return [1.0, 2.0] if omega else [1.0, 2.0, 4.0, 8.0]

    def coefficients(self) -> Coefficients:
        steps = self.spectra.library.steps
        found = steps.once("dc transport", lambda: steps.comm.from_root(lambda: self._at(0.0)))
        return Coefficients(found["nu"], Estimate(*found["distribution"]), Estimate(*found["scalars"]))

    def optical(self, omega: Real, name: str) -> Estimate:
        """It is even in omega. `name` is for the checkpoints."""
        distinct, places = np.unique(np.abs(omega), return_inverse=True)
        tally = Tally(self.spectra.library.steps, name, lasting=True)
        for i in tally.share(dict.fromkeys(range(len(distinct)), 1.0)):
            found = np.zeros((2, len(distinct)))
            found[:, i] = self._at(distinct[i])["scalars"][:, 0]
            tally.add("optical", found)
        return Estimate(*tally.total()["optical"][:, places])

    def weight(self, matsubara_sigma: Complex) -> float:
        """The integral of sigma over omega > 0, which is pi/2 <d^2 H / dk_x^2>. From Sigma at the `multiples`."""
        embedding = self.embedding
        zeta = embedding.zeta(1j * np.pi * embedding.temperature * embedding.multiples, self.mu, matsubara_sigma)
        terms = sum(of_each(embedding.cells, lambda cell, x: self._currents(cell, 1.0).diamagnetic(x), zeta))
        return float(np.pi / 2 * embedding.matsubara_sum(np.real(terms)))

    def integrated(self, drude_width: float) -> float:
        """The same from sigma itself."""
        count = int(np.arcsinh(3 * self.embedding.scale / drude_width) / _SUM_RULE_STEP) + 1
        u = _SUM_RULE_STEP * (np.arange(count) + 0.5)
        return float(_SUM_RULE_STEP * drude_width * np.cosh(u) @ self.optical(drude_width * np.sinh(u), "f-sum").values)

    def _at(self, omega: float) -> dict[str, Real]:
        temperature = self.embedding.temperature
        rule = RealRule.of(omega, temperature, self.embedding.scale, 0.6 if self._mixes else 3.0)
        inside = (rule.fine > -omega - _WINDOW * temperature) & (rule.fine < _WINDOW * temperature)
        nu = rule.fine[inside]
        weights = rule.weights[inside] * _window(nu, omega, temperature)
        zetas = list(zip(self._zetas(nu), self._zetas(nu + omega), strict=True))

        def scalars(distribution: Real) -> Real:
            return _scalars(nu, weights * distribution, temperature)

        # How Sigma's errors act is clear from few momenta.
        rough, *varied = (self._distribution(0.5, *pair) for pair in zetas)
        central = rough
        for fineness in self._finenesses(omega):
            fewer_k, central = central, self._distribution(fineness, *zetas[0])
            if abs(scalars(fewer_k)[0] / scalars(central)[0] - 1) < self.goal and fineness >= (1 if omega else 2):
                break
        others = [fewer_k, central + _ROUND_OFF, *(central + x - rough for x in varied)]
        coefficients = _estimate(scalars(central), list(map(scalars, [*others, _every_third(central)])))
        return {"nu": nu, "distribution": np.array(_estimate(central, others)), "scalars": np.array(coefficients)}

    def _zetas(self, nu: Real) -> list[Complex]:
        z = nu + 1e-12j * self.embedding.scale
        return [self.embedding.zeta(z, self.mu, diagonal(sigma)) for sigma in _varied(self.spectra, nu)]

    def _distribution(self, fineness: float, first: Complex, second: Complex) -> Real:
        bubbles = of_each(
            self.embedding.cells, lambda x, *zetas: self._currents(x, fineness).bubble(*zetas), first, second
        )
        return np.asarray(np.pi * np.sum(bubbles, axis=0))
