"""The impurity's share of the entropy and of the uniform spin susceptibility, from the levels of one chain.

    Z / Z_bath = sum_n Z_n / Z_bath,n

Z_n sums the states that shell n discards, and Z_bath,n is exact for the free sites up to that shell. Dividing shell by
shell lets the later sites act on the discarded states as they do on the free bath.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy
from scipy.linalg import eigvalsh_tridiagonal

from hpcnrg.arrays import Mask, Real
from hpcnrg.model.impurity import Impurity
from hpcnrg.nrg.shell import Sectors
from hpcnrg.nrg.sites import Addition
from hpcnrg.symmetry import SPIN


class _Ensemble(NamedTuple):
    """For each temperature: ln Z, <E> / T, <S_z> and the variance of S_z. Energies count from the ground state."""

    log_z: Real
    energy: Real
    moment: Real
    variance: Real


def entropy_and_susceptibility(
    impurity: Impurity, shells: Sequence[Sectors], order: Sequence[Addition], temperatures: Real, conserves_spin: bool
) -> tuple[Real, Real]:
    """The susceptibility is d<S_z>/dB for a field -B S_z on impurity and bath. It needs a conserved S_z."""
    log_z, energy, moment, variance = _shares(impurity, shells, order, temperatures, conserves_spin)[0]
    shares = scipy.special.softmax(log_z, axis=0)
    entropy = np.sum(shares * (log_z + energy - np.log(np.where(shares > 0, shares, 1.0))), axis=0)
    spread = (moment - np.sum(shares * moment, axis=0)) ** 2
    return entropy, np.sum(shares * (variance + spread), axis=0) / temperatures


def free_energy(impurity: Impurity, shells: Sequence[Sectors], order: Sequence[Addition], temperature: float) -> float:
    """-T ln (Z / Z_bath), counted from the ground state of the impurity alone."""
    (log_z, *_), ground = _shares(impurity, shells, order, np.array([temperature]), False)
    return float(ground - temperature * scipy.special.logsumexp(log_z))


def _shares(
    impurity: Impurity, shells: Sequence[Sectors], order: Sequence[Addition], temperatures: Real, conserves_spin: bool
) -> tuple[Real, float]:
    """The fields of `_Ensemble` minus the free bath's, with axes (field, shell, T), and so the last ground state."""
    free = [_free_levels(impurity, order[:n]) for n in range(len(shells))]
    grounds = [-sum(np.abs(levels).sum() for levels, _ in channels) / 2 for channels in free]
    shifts = np.array(list(_shifts(impurity, shells))) - np.diff(grounds)
    offsets = np.append(-np.cumsum(shifts[::-1])[::-1], 0.0)  # from the end, where they are small
    terms = []
    for shell, channels, offset in zip(shells, free, offsets, strict=True):
        if own := _discarded(impurity, shell, temperatures, conserves_spin):
            difference = np.subtract(own, _free(channels, temperatures))
            terms.append(difference + np.outer([-1, 1, 0, 0], offset / temperatures))
    return np.moveaxis(np.array(terms), 1, 0), float(shifts.sum())


def _shifts(impurity: Impurity, shells: Sequence[Sectors]) -> Iterator[float]:
    """The ground-state energy that each site adds. Its terms are traceless, so they leave the mean energy alone."""

    def mean(shell: Sectors, kept: bool) -> float:
        parts = {q: s.energies[: s.kept if kept else None] for q, s in shell.items() if not impurity.holes(q)}
        weights = np.concatenate([np.full(len(e), impurity.symmetry.dimension(q)) for q, e in parts.items()])
        return float(np.average(np.concatenate(list(parts.values())), weights=weights))

    return (mean(old, True) - mean(new, False) for old, new in pairwise(shells))


def _discarded(impurity: Impurity, shell: Sectors, temperatures: Real, conserves_spin: bool) -> _Ensemble | None:
    sectors = {q: s.energies[s.kept :] for q, s in shell.items() if len(s) > s.kept and not impurity.holes(q)}
    if not sectors:
        return None
    counts = list(map(len, sectors.values()))
    sizes = np.repeat([impurity.symmetry.dimension(q) for q in sectors], counts)
    spin_states = np.repeat([impurity.symmetry.spin_states(q) for q in sectors], counts)
    spins = np.repeat([q[SPIN] / 2 if conserves_spin else 0.0 for q in sectors], counts)
    spins[spin_states > 1] = 0.0  # the mean S_z of a multiplet
    energies = np.concatenate(list(sectors.values())) / temperatures[:, None]
    shares = scipy.special.softmax(np.log(sizes) - energies, axis=1)
    moment, squares = shares @ spins, shares @ (spins**2 + (spin_states**2 - 1) / 12)
    log_z = scipy.special.logsumexp(np.log(sizes) - energies, axis=1)
    return _Ensemble(log_z, np.sum(shares * energies, axis=1), moment, squares - moment**2)


def _free_levels(impurity: Impurity, order: Sequence[Addition]) -> list[tuple[Real, float]]:
    """For each flavour, the one-particle levels of the sites that these additions add, and its S_z."""
    if any(added.crossings for added in order):
        return _free_levels_of_block(impurity, order)
    found = []
    for channel in range(len(impurity.creators)):
        local = [(level, 0.0) for level in impurity.band_levels[channel : channel + 1]]
        sites = np.reshape(local + [site for added in order if (site := added.sites[channel])], (-1, 2))
        levels = eigvalsh_tridiagonal(sites[:, 0], sites[1:, 1], lapack_driver="stev") if len(sites) else np.zeros(0)
        spins = [0.5, -0.5] if impurity.flavours_per_channel == 2 else [0.5 - channel % 2]
        found += [(levels, spin) for spin in spins]
    return found


def _free_levels_of_block(impurity: Impurity, order: Sequence[Addition]) -> list[tuple[Real, float]]:
    channels = np.array([c for added in order for c, site in enumerate(added.sites) if site])
    matrix, held, count = np.zeros((len(channels),) * 2), dict[int, int](), 0
    for added in order:
        sites = {c: site for c, site in enumerate(added.sites) if site}
        places = {c: count + i for i, c in enumerate(sites)}
        for c, (energy, _) in sites.items():
            matrix[places[c], places[c]] = energy
        for c, old, hopping in added.bonds:
            if old in held:  # and not the impurity
                matrix[places[c], held[old]] = hopping
        held, count = held | places, count + len(places)

    def levels(chosen: Mask) -> Real:  # this driver follows the grading of the matrix
        return (
            np.asarray(scipy.linalg.eigvalsh(matrix[np.ix_(chosen, chosen)], driver="ev"))
            if chosen.any()
            else np.zeros(0)
        )

    if impurity.conserved.spin == "abelian":
        return [(levels(channels % 2 == spin), 0.5 - spin) for spin in (0, 1)]
    return [(levels(channels >= 0), spin) for spin in ([0.5, -0.5] if impurity.conserved.spin == "su2" else [0.0])]


def _free(channels: list[tuple[Real, float]], temperatures: Real) -> _Ensemble:
    levels = np.concatenate([levels for levels, _ in channels])
    spins = np.concatenate([np.full(len(levels), spin) for levels, spin in channels])
    x = np.abs(levels) / temperatures[:, None]
    excited = scipy.special.expit(-x)
    filled = np.where(levels > 0, excited, 1 - excited)
    variance = excited * (1 - excited) @ spins**2
    return _Ensemble(np.log1p(np.exp(-x)).sum(axis=1), np.sum(excited * x, axis=1), filled @ spins, variance)
