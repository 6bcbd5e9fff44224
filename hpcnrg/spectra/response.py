"""Susceptibilities, chi = -G_con[O, O], and the fermion-boson function G_con[d_1, d_2^+, d_4^+ d_3]."""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from hpcnrg.arrays import Array, Complex, Real
from hpcnrg.correlators import Formalism, Leg, Library, LogGaussian, few_point, orders, relaxation
from hpcnrg.model import Model
from hpcnrg.psf.grid import Grid


def orbital_densities(model: Model) -> dict[str, list[Real]]:
    """For each orbital, the charge n_up + n_dn, and the spin S_z = (n_up - n_dn) / 2."""
    numbers = np.array([d.T @ d for d in model.local.electrons])
    numbers = numbers.reshape(model.flavours.orbitals, -1, *numbers.shape[1:])
    spin = {"spin": list((numbers[:, 0] - numbers[:, 1]) / 2)} if model.flavours.spins == 2 else {}
    return {"charge": list(numbers.sum(axis=1)), **spin}


def densities(model: Model) -> dict[str, list[Real]]:
    """The operators whose mean susceptibility has this name: total charge, total S_z, and each (n_a - n_b) / 2.

    If the impurity is a local spin, "spin" is that alone.
    """
    by_orbital = orbital_densities(model)
    found = {name: [np.sum(operators, axis=0)] for name, operators in by_orbital.items()}
    found |= {"spin": model.local.fock.moment_z} if model.local.spin_only else {}
    imbalances = [(a - b) / 2 for a, b in combinations(by_orbital["charge"], 2)]
    return found | ({"orbital": imbalances} if imbalances else {})


def susceptibility_requests(model: Model) -> Iterator[Sequence[Real]]:
    for operators in orbital_densities(model).values():
        yield from pair_requests(operators)
    if model.local.spin_only:
        yield from pair_requests(densities(model)["spin"])


def pair_requests(operators: list[Real]) -> Iterator[Sequence[Real]]:
    """The identity is for subtracting the means."""
    return orders([[*operators, np.eye(len(operators[0]))]] * 2)


def susceptibilities(library: Library, formalism: Formalism, operators: list[Real], omega: Array) -> Complex:
    """Axes (omega, operator, operator)."""
    legs, k = [Leg(operators, sign * omega[:, None], fermionic=False) for sign in (1, -1)], formalism.indices
    return -few_point(library, formalism, legs)[:, 0, k - 1 :: k, ::k]


def retarded_susceptibility(
    library: Library, operator: Real, omega: Real, broadening: LogGaussian, relaxes: bool
) -> Complex:
    """sum_e R(e) e^2 / (e^2 - omega^2), with the relaxation function R broadened. Its integral is the static value.

    Unless the bath `relaxes` the impurity, the weight at e = 0 is conserved, and does not respond.
    """
    grid = library.fine_grid
    psf = library.few_point([operator, operator], connected=True, fine=True).mean(axis=0)
    weights = psf * relaxation.static_share(grid.energies, grid.temperature)
    if not relaxes:
        weights[grid.below] = 0.0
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


def fermion_boson_requests(d: Sequence[Real]) -> Iterator[Sequence[Real]]:
    return orders([[d[0]], [d[1].T], [d[3].T @ d[2], np.eye(len(d[0]))]])


def fermion_boson(library: Library, formalism: Formalism, d: Sequence[Real], omega: Array, nu: Array) -> Complex:
    """At (nu, -nu - omega, omega), with axes (omega, nu, k1, k2, k3). The boson has the width of two fermions."""
    omega, nu = omega[:, None], nu[None, :]
    legs = [Leg([d[0]], nu), Leg([d[1].T], -nu - omega), Leg([d[3].T @ d[2]], omega, fermionic=False, width=2)]
    return few_point(library, formalism, legs)
