"""Susceptibilities, chi = -G_con[O, O], and the fermion-boson function G_con[d_s, d_s^+, n_s']."""

from collections.abc import Iterator, Sequence

import numpy as np

from hpcnrg.arrays import Array, Complex, Real
from hpcnrg.correlators import relaxation
from hpcnrg.correlators.broadening import LogGaussian
from hpcnrg.correlators.evaluate import Leg, few_point, orders
from hpcnrg.correlators.formalism import Formalism
from hpcnrg.correlators.library import Library
from hpcnrg.psf.grid import Grid


def densities(annihilators: Sequence[Real]) -> dict[str, Real]:
    """The charge n_up + n_dn, and the spin S_z = (n_up - n_dn) / 2."""
    numbers = [d.T @ d for d in annihilators]
    spin = {"spin": (numbers[0] - numbers[1]) / 2} if len(numbers) == 2 else {}
    return {"charge": np.sum(numbers, axis=0), **spin}


def susceptibility_requests(operator: Real) -> Iterator[Sequence[Real]]:
    return orders([[operator, np.eye(len(operator))]] * 2)


def susceptibility(library: Library, formalism: Formalism, operator: Real, omega: Array) -> Complex:
    legs = [Leg([operator], sign * omega[:, None], fermionic=False) for sign in (1, -1)]
    return -few_point(library, formalism, legs)[:, 0, -1, 0]


def retarded_susceptibility(
    library: Library, operator: Real, omega: Real, broadening: LogGaussian, relaxes: bool
) -> Complex:
    """sum_e R(e) e^2 / (e^2 - omega^2), with the relaxation function R broadened. Its integral is the static value.

    Unless the bath `relaxes` the impurity, the weight at e = 0 is conserved, and does not respond.
    """
    grid = library.fine_grid
    psf = library.few_point([operator, operator], connected=True, fine=True).mean(axis=0)
    weights = psf * relaxation.static_share(grid.energies, grid.temperature)
    weights[grid.below] *= relaxes
    weights = _moved_against_drift(weights, grid, broadening.sigma)
    above, below = (broadening.retarded(sign * omega, grid) @ weights for sign in (1, -1))
    return np.asarray(2 * weights.sum() - omega * (above - below.conj()))


def _moved_against_drift(weights: Real, grid: Grid, sigma: float) -> Real:
    """The symmetric log-Gaussian keeps the slope of Im chi at zero, but raises the mean of |e| by exp(sigma^2 / 2).

    That mean is the equal-time fluctuation. Lowering the energies from the peak upwards restores it.
    """
    e, amounts = np.abs(grid.energies), np.abs(weights)
    if not (sigma and amounts @ e):
        return weights
    peak = np.exp(np.average(np.log(e + grid.temperature), weights=amounts))
    lowering = np.exp(-(sigma**2) * np.outer(np.linspace(1, 0, 101), e**2 / (e**2 + peak**2)))
    strength = np.interp(np.exp(-(sigma**2) / 2) * amounts @ e, lowering @ (amounts * e), np.linspace(1, 0, 101))
    moved = e * np.exp(-strength * sigma**2 * e**2 / (e**2 + peak**2))
    order = np.argsort(moved)
    sharing = grid.share(np.zeros(1), moved[order])
    places = sharing.first[0, :, None] + np.arange(4)
    return np.bincount(places.ravel(), (weights[order, None] * sharing.weights[0]).ravel(), len(grid)).astype(float)


def fermion_boson_requests(d: Real, other: Real) -> Iterator[Sequence[Real]]:
    return orders([[d], [d.T], [other.T @ other, np.eye(len(d))]])


def fermion_boson(library: Library, formalism: Formalism, d: Real, other: Real, omega: Array, nu: Array) -> Complex:
    """At (nu, -nu - omega, omega), with axes (omega, nu, k1, k2, k3). n_s' has the width of two fermions."""
    omega, nu = omega[:, None], nu[None, :]
    legs = [Leg([d], nu), Leg([d.T], -nu - omega), Leg([other.T @ other], omega, fermionic=False, width=2)]
    return few_point(library, formalism, legs)
