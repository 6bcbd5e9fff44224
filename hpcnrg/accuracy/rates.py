"""Three relative errors, from which those of all results are built (docs/accuracy.md).

The factors here and in `matsubara` were fitted to converged runs. `tools/validate calibration` tests them on others.
"""

from dataclasses import dataclass
from math import ceil, log10

import numpy as np

from hpcnrg.arrays import Integers
from hpcnrg.calculation import Setup
from hpcnrg.correlators.library import Library
from hpcnrg.correlators.matsubara import Matsubara
from hpcnrg.psf.grid import Grid
from hpcnrg.vertex.self_energy import OneParticle


@dataclass(frozen=True)
class Rates:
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
    def of(cls, setup: Setup, library: Library) -> "Rates":
        (first, second), (truncation, offset) = misfits(setup), _truncation(setup, library)
        return cls(truncation, first + second, _binning(library.grid), second, reach(setup), offset)


def reach(setup: Setup) -> float:
    nu = np.geomspace(np.pi * setup.input.temperature, setup.calculation.grid.energies[-1], 40)
    hybridization = max(np.abs(setup.bath.hybridization(spin, 1j * nu)).max() for spin in setup.spins)
    local = np.ptp(np.linalg.eigvalsh(setup.model.impurity.hamiltonian))
    return float(2 / 3 * local + 3 * hybridization) or setup.input.temperature


def misfits(setup: Setup) -> tuple[float, float]:
    """The discretization error, from the chains alone: first and second order in each chain's misfit of the bath.

    Averaging over z removes most of the first order, and none of the second.
    """
    if not setup.bath.continuum:
        return 0.0, 0.0
    lowest, scale = np.pi * setup.input.temperature, reach(setup)
    nu = np.geomspace(lowest, max(10 * lowest, setup.calculation.grid.energies[-1]), 200)
    first = second = 0.0
    for spin, bath in enumerate(setup.bath.continuum):
        exact = bath.transform(1j * nu)
        misfit = np.array([spins[spin].hybridization(1j * nu) / exact - 1 for spins in setup.bath.chains])
        misfit *= scale / (scale + nu)
        # Above the Kondo temperature, the lowest frequencies feel the bath at pi T twice over.
        first = max(first, (np.abs(misfit.mean(axis=0)) * (1 + bath.metallic * lowest / nu)).max())
        # Across a gap the impurity responds almost linearly.
        second = max(second, (1.5 if bath.metallic else 0.3) * (np.abs(misfit) ** 2).mean(axis=0).max())
    return float(first), float(second)


def ladder(highest: float, temperature: float, per_decade: float = 3) -> Integers:
    """Odd multiples of pi T, evenly spaced in their logarithm."""
    top = min(max(highest / (np.pi * temperature), 9.0), 1e15)
    return np.unique(np.geomspace(1, top, 1 + ceil(per_decade * log10(top))).astype(np.int64) | 1)


def _truncation(setup: Setup, library: Library) -> tuple[float, float]:
    """On each chain, only truncation makes the self-energy estimators of Kugler and of Bulla differ.

    At zero frequency Bulla's keeps an error that does not vanish with Sigma. Kugler's keeps its square, times G.
    """
    nu, model = ladder(10 * reach(setup), setup.input.temperature)[:, None], setup.model
    rate = offset = 0.0
    for spin in setup.spins:
        chains = [
            OneParticle.of(library.only(z), Matsubara(), model.annihilators[spin], model.interaction, nu)
            for z in library.shifts
        ]
        differences = np.array([np.abs(one.sigma - one.sigma_left).ravel() for one in chains])
        size = np.mean([np.abs(one.sigma - one.hartree).ravel() for one in chains], axis=0)
        largest_above = np.maximum(np.maximum.accumulate(size[::-1])[::-1], negligible(setup))
        rate = max(rate, 1.3 * (differences.mean(axis=0) / largest_above).max())
        offset = max(offset, np.mean(differences[:, 0] ** 2 * [abs(one.g.flat[0]) for one in chains]))
    return float(rate), float(offset)


def negligible(setup: Setup) -> float:
    """A self-energy or vertex below this is lost in round-off, and has no relative error to speak of."""
    return 1e-10 * abs(setup.input.model.U or 1.0)


def _binning(grid: Grid) -> float:
    return grid.step**4 * (0.25 if grid.rational else 1.0) if grid.cubic else 0.3 * grid.step
