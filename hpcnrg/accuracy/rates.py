"""Three relative errors, from which those of all results are built (docs/accuracy.md)."""

from collections.abc import Iterator
from math import ceil, exp, log, log10
from typing import NamedTuple

import numpy as np

from hpcnrg.arrays import Complex, Integers, Real, diagonal, submatrix
from hpcnrg.bath.fitted_chains import whitening
from hpcnrg.calculation import Calculation
from hpcnrg.constants import MatsubaraFit, OrbitalFit, RealFit, StatesFit
from hpcnrg.correlators import Library, Matsubara
from hpcnrg.model import Model
from hpcnrg.nrg.density import Summary
from hpcnrg.psf.grid import Grid
from hpcnrg.vertex import OneParticle

USUAL_TRUNCATION = 0.0065


class Estimate(NamedTuple):
    values: Real
    error: Real


class Rates(NamedTuple):
    """`scatter` is the second-order part of `discretization`. The bath shapes the self-energy up to `reach`.

    `offset` is an absolute error of Sigma at the lowest frequencies. It matters far below the Kondo temperature.
    """

    truncation: float
    discretization: float
    binning: float
    scatter: float
    reach: float
    offset: float

    @classmethod
    def of(cls, calculation: Calculation, library: Library) -> "Rates":
        (first, second), (truncation, offset) = misfits(calculation), _truncation(calculation, library)
        if calculation.model.interacts:
            truncation += MatsubaraFit.lost_weight * _lost_weight(calculation, library)
        if calculation.psf.precision == "single":
            truncation += round_off(calculation)
        if calculation.model.channels > 1:
            second += OrbitalFit.spread_squared * _spread(calculation, library) ** 2
        return cls(truncation, first + second, _binning(library.grid), second, reach(calculation), offset)


def reach(calculation: Calculation) -> float:
    nu = np.geomspace(np.pi * calculation.temperature, calculation.grid.energies[-1], 40)
    model = calculation.model
    hybridization = np.abs(model.hybridizations(1j * nu)).max()
    local = np.ptp(np.linalg.eigvalsh(model.local.matrix)) / model.flavours.orbitals**1.5  # it grows faster than U
    return float(2 / 3 * local + 3 * hybridization) or calculation.temperature


def round_off(calculation: Calculation) -> float:
    """Of single precision. The disconnected part of a 4p function, which must cancel, grows as 1/T."""
    return MatsubaraFit.round_off * max(reach(calculation) / calculation.temperature, 10.0)


def misfits(calculation: Calculation) -> tuple[float, float]:
    """The discretization error, from the chains alone: first and second order in each chain's misfit of the bath.

    Averaging over z removes most of the first order, and none of the second.
    """
    lowest, scale = np.pi * calculation.temperature, reach(calculation)
    nu = np.geomspace(lowest, max(10 * lowest, calculation.grid.energies[-1]), 200)
    first = second = 0.0
    several = calculation.model.channels > 1
    for misfit, metallic in _misfit_matrices(calculation, nu):
        misfit *= (scale / (scale + nu))[:, None, None]
        # Above the Kondo temperature, the lowest frequencies feel the bath at pi T twice over.
        sensitivity = 1 + lowest / nu if metallic else 1.0
        linear = OrbitalFit.misfit if several else 1.0
        first = max(first, linear * (_norm(misfit.mean(axis=0)) * sensitivity).max())
        factor = MatsubaraFit.misfit_squared_metal if metallic else MatsubaraFit.misfit_squared_gap
        factor = OrbitalFit.misfit_squared if several else factor
        second = max(second, factor * (_norm(misfit) ** 2).mean(axis=0).max())
    return float(first), float(second)


def _misfit_matrices(calculation: Calculation, nu: Real) -> Iterator[tuple[Complex, bool]]:
    """Of each bath: its chains over itself, minus 1, with axes (z, nu, index, index), and whether it can screen."""
    discretized, matrix, z = calculation.discretized, calculation.model.matrix, np.asarray(1j * nu, complex)
    if matrix and not matrix.is_finite:
        reduced, blocks = matrix.channels.reduced, discretized.blocks
        exact, used = reduced.transform(z), np.flatnonzero(blocks[0].start.any(axis=1)).tolist()
        found, white = np.array([submatrix(x.star.transform(z), used) for x in blocks]), whitening(exact)
        yield white @ (found - exact) @ white, matrix.metallic or matrix.pairs
    for orbital, bath in enumerate(calculation.model.baths):
        for spin, own in enumerate(bath.continuum):
            ratios = discretized.hybridizations(orbital, spin, z) / own.transform(z)
            yield ratios[..., None, None] - 1, own.metallic


def _norm(matrices: Complex) -> Real:
    return np.abs(matrices[..., 0, 0]) if matrices.shape[-1] == 1 else np.linalg.norm(matrices, 2, axis=(-2, -1))


def product_ripple(calculation: Calculation) -> float:
    """Averaging over z leaves some ripple in a product of two spectra, since both have the levels of one chain."""
    return exp(-RealFit.product_decay / log(calculation.nrg.Lambda)) if calculation.model.continuous else 0.0


def ladder(highest: float, temperature: float, per_decade: float = 3) -> Integers:
    """Odd multiples of pi T, evenly spaced in their logarithm."""
    top = min(max(highest / (np.pi * temperature), 9.0), 1e15)
    return np.unique(np.geomspace(1, top, 1 + ceil(per_decade * log10(top))).astype(np.int64) | 1)


def _truncation(calculation: Calculation, library: Library) -> tuple[float, float]:
    """On each chain, only truncation makes the self-energy estimators of Kugler and of Bulla differ.

    At zero frequency Bulla's keeps an error that does not vanish with Sigma. Kugler's keeps its square, times G.
    At very weak coupling, Bulla's error is of first order in U, and dwarfs Sigma. The states then limit the estimate.
    """
    nu, model = ladder(10 * reach(calculation), calculation.temperature)[:, None], calculation.model
    rate = offset = 0.0
    factor = MatsubaraFit.bulla_one_orbital if model.channels == 1 else OrbitalFit.bulla
    for subset in model.flavours.subsets:
        chains = [OneParticle.of(library.only(z), Matsubara(), model.local, subset, nu) for z in library.shifts]
        differences = np.array([np.abs(one.sigma - one.sigma_left).max(axis=(1, 2, 3)) for one in chains])
        size = np.mean([np.abs(one.dynamic).max(axis=(1, 2, 3)) for one in chains], axis=0)
        largest_above = np.maximum(np.maximum.accumulate(size[::-1])[::-1], negligible(calculation))
        first_order = MatsubaraFit.first_order * 4 * np.abs(model.local.interaction).max()
        plain, floored = (differences.mean(axis=0) / x for x in (largest_above, np.maximum(largest_above, first_order)))
        rate = max(rate, factor * floored.max(), min(factor * plain.max(), usual_truncation(calculation)))
        offset = max(offset, np.mean(differences[:, 0] ** 2 * [np.abs(one.g[0]).max() for one in chains]))
    return float(rate), float(offset)


def _spread(calculation: Calculation, library: Library) -> float:
    """Of Sigma among the chains, over its size. Its square tells the second order where a Kondo scale magnifies it."""
    nu, model, spreads = ladder(10 * reach(calculation), calculation.temperature)[:, None], calculation.model, []
    for subset in model.flavours.subsets:
        chains = [OneParticle.of(library.only(z), Matsubara(), model.local, subset, nu) for z in library.shifts]
        scattering = np.array([diagonal(one.dynamic[:, 0]).imag for one in chains])
        size = np.maximum(np.abs(scattering.mean(axis=0)), 1e-3 * np.abs(scattering).max() + negligible(calculation))
        spreads.append((scattering.std(axis=0) / size).max())
    return float(max(spreads))


def usual_states(Lambda: float, orbitals: int) -> float:
    """Those that leave the error USUAL_TRUNCATION."""
    at_lambda = StatesFit.usual * (8 / Lambda) ** (StatesFit.lambda_power * orbitals)
    return float(at_lambda * StatesFit.per_orbital ** (orbitals - 1))


def usual_truncation(calculation: Calculation) -> float:
    usual = usual_states(calculation.nrg.Lambda, calculation.model.channels)
    return float(USUAL_TRUNCATION * (usual / calculation.truncation.states) ** StatesFit.error_power)


def _lost_weight(calculation: Calculation, library: Library) -> float:
    """What psf.tolerance leaves out of the density matrix."""
    d = calculation.model.local.annihilators[0]
    return float(abs(1 - sum(library.few_point(order, fine=True).sum(axis=1).mean() for order in ((d, d.T), (d.T, d)))))


def orbital_asymmetry(calculation: Calculation, library: Library) -> float:
    """How far interleaving moves the self-energies of equal orbitals from their mean, relative to the largest above."""
    nu, model = ladder(10 * reach(calculation), calculation.temperature)[:, None], calculation.model
    subsets = [OneParticle.of(library, Matsubara(), model.local, x, nu).dynamic for x in model.flavours.subsets]
    mean = model.flavours.matrix(subsets)
    largest_above = np.maximum.accumulate(np.abs(mean).max(axis=(1, 2, 3))[::-1])[::-1]
    differences = [own - submatrix(mean, subset) for subset, own in zip(model.flavours.subsets, subsets, strict=True)]
    differences = [np.abs(difference).max(axis=(1, 2, 3)) for difference in differences]
    return float(np.max(differences / np.maximum(largest_above, negligible(calculation))))


def shared_errors(model: Model, errors: Real) -> Real:
    """An off-diagonal element may be a small difference of two diagonal ones in another basis, and has their errors."""
    if not model.matrix:
        return errors
    own = np.sqrt(diagonal(errors))
    return np.asarray(np.maximum(errors, model.flavours.allowed * own[..., :, None] * own[..., None, :] / 2))


def negligible(calculation: Calculation) -> float:
    """A self-energy or vertex below this is lost in round-off, and has no relative error to speak of."""
    return 1e-10 * (4 * np.abs(calculation.model.local.interaction).max() or 1.0)


def _binning(grid: Grid) -> float:
    if not grid.cubic:
        return MatsubaraFit.nearest_binning * grid.step
    return grid.step**4 * (MatsubaraFit.rational_binning if grid.rational else 1.0)


def checks_of_chains(model: Model, summaries: list[Summary]) -> dict[str, float]:
    found = {"discarded_weight": max(summary.discarded_weight for summary in summaries)}
    return found | ({"finite_bath_truncated": float(summaries[0].truncated)} if model.finite else {})
