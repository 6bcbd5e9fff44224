"""How far real-frequency vertices and x-ray spectra can be trusted (docs/accuracy.md)."""

from math import exp, log, pi, sqrt

import numpy as np

from hpcnrg.accuracy.matsubara import Errors
from hpcnrg.accuracy.rates import ladder, negligible
from hpcnrg.arrays import Complex, Real
from hpcnrg.calculation import Calculation
from hpcnrg.constants import XrayFit
from hpcnrg.correlators.broadening import Broadening, LogGaussian
from hpcnrg.correlators.connected import FirstPair
from hpcnrg.correlators.formalism import Formalism
from hpcnrg.correlators.library import Library
from hpcnrg.correlators.matsubara import Matsubara
from hpcnrg.correlators.real_frequency import Continued
from hpcnrg.psf.grid import Grid
from hpcnrg.vertex.estimators import Component
from hpcnrg.vertex.parts import total, vertex_parts
from hpcnrg.vertex.selection import probed

_FULLY_RETARDED = np.array([3, -1, -1, -1])  # every transfer frequency is 2
_STATIC = np.array([[1, -1, -1, 1], [1, -1, 1, -1]])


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


def continuation(
    calculation: Calculation,
    library: Library,
    components: list[Component],
    formalism: Continued,
    first_pair: FirstPair | None,
) -> tuple[Real, Real]:
    """Collective: transfer frequencies, and how far the broadened F, continued to them, is from the Matsubara one.

    These are points of the fully retarded vertex. Zero stands for the static limit, which a conserved moment lacks.
    """
    temperature = calculation.temperature
    rungs = ladder(library.grid.energies[-1] / 10, temperature, per_decade=2)
    static = _STATIC if calculation.model.relaxes else _STATIC[:0]
    points = np.concatenate([static, np.outer(rungs, _FULLY_RETARDED)])
    components, planes = probed(calculation.model, components), [list(points.T[:, :, None])]

    def vertices(kernel: Formalism, pair: FirstPair | None) -> Complex:
        found = zip(components, vertex_parts(library, kernel, components, planes, pair), strict=True)
        return np.array([one.entry(total(parts), legs).ravel() for one, (parts,) in found for legs in one.entries])

    exact, broadened = vertices(Matsubara(), None), vertices(formalism, first_pair)
    sizes = np.maximum(np.abs(exact).max(axis=0), negligible(calculation))
    sizes[: len(static)] = sizes[: len(static)].max(initial=0.0)
    transfers = np.concatenate([np.zeros(len(static)), 2 * np.pi * temperature * rungs], dtype=float)
    return transfers, np.abs(broadened - exact).max(axis=0) / sizes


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
    widest = max((h.half_bandwidth for bath in calculation.model.baths for h in bath.continuum), default=0.0)
    levels = ripple(broadening, nrg.Lambda, nrg.nz, min(max(reach, grid.temperature), widest)) if widest else 0.0
    of_grid = XrayFit.cubic_grid * coarseness**4 if grid.cubic else XrayFit.nearest_grid * coarseness
    return float(np.hypot(levels, min(1.0, of_grid)))
