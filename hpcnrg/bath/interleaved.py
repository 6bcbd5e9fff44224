"""The chains of an orbital whose sites alternate with those of others.

A small z crowds the first hoppings together, and several orbitals then need far more states. So z runs from 1/4 to
5/4. The wide outermost interval would misrepresent the band edge, so its level is moved to fit the hybridization.
"""

from math import log

import numpy as np
import scipy

from hpcnrg.arrays import Real
from hpcnrg.bath.chain import Chain, star_to_chain
from hpcnrg.bath.discretize import band_edge, median_energy, wilson_star
from hpcnrg.bath.hybridization import Hybridization

_LOWEST_SHIFT, _LOWEST_FITTED_SHIFT = 0.25, 2 / 3
_SEMICIRCLE_MEDIAN = 0.4  # over its half width
_SINGLE_CHAINS = 0.2  # the weight of each chain's misfit, beside that of their mean
_LARGEST_MOVE = 0.5  # of the logarithm of an energy


def interleaved_chains(hybridization: Hybridization, Lambda: float, nz: int, lag: float, sites: int) -> list[Chain]:
    energies, weights = shifted_stars(hybridization, Lambda, nz, lag, sites)
    return _chains(_fitted(hybridization, energies, weights), weights, sites)


def chains_to_fit(hybridization: Hybridization, Lambda: float, nz: int, lag: float | None, sites: int) -> list[Chain]:
    energies, weights = stars_to_fit(hybridization, Lambda, nz, lag, sites)
    return _chains(energies, weights, sites)


def stars_to_fit(hybridization: Hybridization, Lambda: float, nz: int, lag: float | None, sites: int) -> Real:
    """A fit of all levels can make up for a still wider outermost interval, which saves most of the states.

    That interval also takes in any long tails, such as Hubbard bands, which would crowd the first hoppings.
    """
    if lag is None:
        return shifted_stars(hybridization, Lambda, nz, 0.0, sites)
    tails = max(_SEMICIRCLE_MEDIAN * band_edge(hybridization) / median_energy(hybridization), 1.0)
    return shifted_stars(hybridization, Lambda, nz, lag, sites, _LOWEST_FITTED_SHIFT, log(tails, Lambda))


def shifted_stars(
    hybridization: Hybridization,
    Lambda: float,
    nz: int,
    lag: float,
    sites: int,
    lowest: float = _LOWEST_SHIFT,
    more: float = 0.0,
) -> Real:
    """For z = i / nz - 1/8 - lag, modulo 1 from the `lowest` on, plus `more`. That eighth keeps z off both ends."""
    shifts = (np.arange(1, nz + 1) / nz - 1 / 8 - lag - lowest) % 1 + lowest + more
    z0 = max(float(shifts.min()) - 0.5 / nz, 0.0)
    return np.stack([wilson_star(hybridization, Lambda, z, sites, False, z0) for z in shifts], axis=1)


def _chains(energies: Real, weights: Real, sites: int) -> list[Chain]:
    stars = zip(energies, weights, strict=True)
    return [star_to_chain(levels.ravel(), np.sqrt(squares.ravel() / np.pi), sites) for levels, squares in stars]


def _fitted(hybridization: Hybridization, energies: Real, weights: Real) -> Real:
    """Axes (z, side, interval)."""
    sizes = np.where(weights > 0, np.abs(energies), 0.0)
    outermost, heights = sizes == sizes.max(axis=2, keepdims=True), np.geomspace(0.03, 3, 24)
    z = 1j * sizes.max() * heights
    exact = hybridization.transform(z)

    def moved(moves: Real) -> Real:
        return energies * np.exp(outermost * moves.reshape(len(energies), -1, 1))

    def misfits(moves: Real) -> Real:
        found = np.sum(weights[..., None] / np.pi / (z - moved(moves)[..., None]), axis=(1, 2))
        relative = (found / exact - 1) / (0.2 + heights)  # the slope at low frequencies rescales every energy
        terms = np.append(relative.mean(axis=0), _SINGLE_CHAINS * relative / np.sqrt(len(relative)))
        return np.concatenate([terms.real, terms.imag, 0.01 * moves])

    start = np.zeros(len(energies) * (1 if hybridization.symmetric else 2))
    bounds = -_LARGEST_MOVE, _LARGEST_MOVE
    return moved(scipy.optimize.least_squares(misfits, start, "3-point", bounds, xtol=1e-13, ftol=1e-13).x)
