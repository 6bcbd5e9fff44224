"""The group spectral/."""

import numpy as np

from hpcnrg.calculation import Calculation
from hpcnrg.config.base import grid_points
from hpcnrg.correlators.broadening import LogGaussian
from hpcnrg.post.context import Context, Requests
from hpcnrg.spectra import response


def requests(calculation: Calculation) -> Requests:
    yield from response.susceptibility_requests(calculation.model) if calculation.input.spectral else ()


def write_spectral(context: Context) -> None:
    table, library, grid = context.input.spectral, context.library, context.library.fine_grid
    assert table is not None and table.sigma is not None and table.gamma is not None
    omega, broadening = grid_points(table.omega), LogGaussian(table.sigma, table.gamma)
    context.out.put("spectral/omega", omega, "omega")
    context.check_resolution("spectral", broadening, grid, np.abs(omega).max())
    propagator = context.propagator(real_axis=True)
    solution = propagator.retarded(omega, broadening)
    for name, values in (("A", -solution.g.imag / np.pi), ("G", solution.g), ("Sigma", solution.sigma)):
        context.layout.put_matrix(f"spectral/{name}", values, "omega")

    position = np.linspace(-1, 1, 2 * grid.above + 1) * (grid.step * grid.above + 3 * table.sigma)
    everywhere = np.einsum("wff->fw", propagator.retarded(grid.temperature * np.sinh(position), broadening).g)
    weights = np.trapezoid(-everywhere.imag / np.pi * grid.temperature * np.cosh(position), position)
    context.checks["spectral_weight_error"] = float(np.abs(weights - 1).max())
    gains = np.einsum("wff,wff->wf", solution.sigma.imag, np.abs(solution.g))
    context.checks["positive_im_sigma"] = max(0.0, gains.max())
    relaxes = context.model.relaxes
    for name, operators in response.densities(context.model).items():
        chis = [response.retarded_susceptibility(library, o, omega, broadening, relaxes) for o in operators]
        context.out.put(f"spectral/chi/{name}", np.mean(chis, axis=0), "omega")
