"""How far broadened functions can be trusted (docs/accuracy.md)."""

from math import exp, log, pi, sqrt

import numpy as np

from hpcnrg.accuracy.matsubara import Errors
from hpcnrg.calculation import Calculation
from hpcnrg.constants import XrayFit
from hpcnrg.correlators import Broadening, LogGaussian
from hpcnrg.psf.grid import Grid


def spacing_over_width(broadening: Broadening, grid: Grid, reach: float) -> float:
    """The grid's spacing over the kernel's width, at its worst for frequencies up to `reach`."""
    energies = [e for e in grid.energies if 0 <= e <= reach]
    return max(grid.step * (e**2 + grid.temperature**2) ** 0.5 / broadening.width(e) for e in energies)


def ripple(broadening: Broadening, Lambda: float, nz: int, reach: float) -> float:
    """The relative oscillation that broadening leaves of the z-averaged levels, for frequencies up to `reach`."""
    if isinstance(broadening, LogGaussian):
        gaussian, lorentzian = broadening.sigma, broadening.gamma / reach
    else:
        gaussian, lorentzian = 0.0, broadening.width(reach) / reach
    periods = pi * nz / log(Lambda)
    return min(1.0, 2 * exp(-((periods * gaussian) ** 2) - 2 * periods * lorentzian))


def of_spectrum(errors: Errors, discarded_weight: float, broadening: Broadening, grid: Grid, reach: float) -> float:
    """The error of a broadened x-ray spectrum, relative to its largest value.

    The self-energy knows nothing of the states with a core hole, so their discarded weight stands in for it.
    """
    truncation = max(errors.rates.truncation, XrayFit.discarded * sqrt(discarded_weight))
    rough = roughness(errors.calculation, broadening, grid, reach)
    return float(np.linalg.norm([truncation, errors.rates.discretization, rough]))


def roughness(calculation: Calculation, broadening: Broadening, grid: Grid, reach: float) -> float:
    """What shows of the levels and of the grid under the broadening."""
    nrg, coarseness = calculation.nrg, spacing_over_width(broadening, grid, reach)
    widest = max((width for bath in calculation.model.baths for width in bath.widths), default=0.0)
    levels = ripple(broadening, nrg.Lambda, nrg.nz, min(max(reach, grid.temperature), widest)) if widest else 0.0
    of_grid = XrayFit.cubic_grid * coarseness**4 if grid.cubic else XrayFit.nearest_grid * coarseness
    return float(np.hypot(levels, min(1.0, of_grid)))
