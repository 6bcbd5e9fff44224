"""The group spectral/."""

import numpy as np

from hpcnrg.accuracy.spectra import LOW_FREQUENCIES, Spectra, Spectrum, Susceptibility
from hpcnrg.arrays import Real, diagonal
from hpcnrg.calculation import Calculation
from hpcnrg.config.base import grid_points
from hpcnrg.correlators.broadening import Broadening, LogGaussian
from hpcnrg.lattice.history import SelfEnergy
from hpcnrg.post.context import Context, Requests
from hpcnrg.spectra import response


def requests(calculation: Calculation) -> Requests:
    yield from response.susceptibility_requests(calculation.model) if calculation.input.spectral else ()


def write_spectral(context: Context) -> None:
    table, spectra, layout, out = context.input.spectral, context.spectra, context.layout, context.out
    assert table is not None
    omega, names = grid_points(table.omega), list(response.densities(context.model))
    has_errors = context.errors is not None and context.model.continuous
    if table.sharp:
        spectrum, chis = spectra.spectrum(omega), {name: spectra.susceptibility(name, omega) for name in names}
        weights = spectra.weights()
    else:
        broadening = LogGaussian(table.sigma or 0.0, table.gamma or 0.0)
        context.check_resolution("spectral", broadening, context.library.fine_grid, np.abs(omega).max())
        spectrum = broadened_spectrum(context, omega, broadening, has_errors)
        chis = {name: _broadened_chi(context, name, omega, broadening, has_errors) for name in names}
        weights = _broadened_weights(context, broadening)
    out.put("spectral/omega", omega, "omega")
    for name, values in (("A", spectrum.a), ("G", spectrum.g), ("Sigma", spectrum.sigma.values)):
        layout.put_matrix(f"spectral/{name}", values, "omega")
    for name, chi in chis.items():
        out.put(f"spectral/chi/{name}", chi.values, "omega")
    context.checks["spectral_weight_error"] = float(np.abs(weights - 1).max())
    gains = diagonal(spectrum.sigma.values.imag) * np.abs(diagonal(spectrum.g))
    context.checks["positive_im_sigma"] = max(0.0, gains.max())
    if has_errors:
        _write_errors(context, omega, spectrum, chis)


def put_sigma_errors(context: Context, group: str, sigma: SelfEnergy, axis: str) -> None:
    context.layout.put_matrix(f"{group}/Sigma_error", sigma.imag_error, axis)
    context.layout.put_matrix(f"{group}/Sigma_real_error", sigma.real_error, axis)


def _write_errors(context: Context, omega: Real, spectrum: Spectrum, chis: dict[str, Susceptibility]) -> None:
    spectra = context.spectra
    context.layout.put_matrix("spectral/A_error", spectrum.a_error, "omega")
    context.layout.put_matrix("spectral/G_error", spectrum.g_error, "omega")
    put_sigma_errors(context, "spectral", spectrum.sigma, "omega")
    for name, chi in chis.items():
        context.out.put(f"spectral/chi_error/{name}", chi.error, "omega")
        context.out.put(f"spectral/chi_imag_error/{name}", chi.imag_error, "omega")
    low = np.abs(omega) <= LOW_FREQUENCIES * context.input.temperature * (1 + 1e-9)
    if low.any():
        context.check_worst("spectral_error", spectra.relative_errors(omega, spectrum)[low], omega[low])
    else:
        context.check_worst(
            "spectral_error", spectra.relative_errors(np.zeros(1), spectra.spectrum(np.zeros(1))), [0.0]
        )
    context.check_worst("spectral_resolution", _over_largest(spectra, omega, spectrum, chis), omega)


def _over_largest(spectra: Spectra, omega: Real, spectrum: Spectrum, chis: dict[str, Susceptibility]) -> Real:
    """At each omega, the worst error of any function, over that function's largest value anywhere."""
    shares = list(spectra.over_largest(omega, spectrum))
    for name, chi in chis.items():
        largest = np.abs(spectra.susceptibility(name, spectra.axis[::2]).values).max()
        shares.append(chi.error / max(largest, 1e-10 / spectra.axis[-1]))  # a conserved density has only round-off
    return np.asarray(np.max(shares, axis=0))


def broadened_spectrum(context: Context, omega: Real, broadening: Broadening, has_errors: bool) -> Spectrum:
    solution = context.propagator(real_axis=True).retarded(omega, broadening)
    if has_errors:
        return context.spectra.spectrum(omega).judging(solution.g, solution.sigma)
    none = np.zeros(solution.g.shape)
    return Spectrum(solution.g, none, none, SelfEnergy(solution.sigma, none, none))


def _broadened_chi(
    context: Context, name: str, omega: Real, broadening: LogGaussian, has_errors: bool
) -> Susceptibility:
    operators, relaxes = response.densities(context.model)[name], context.model.relaxes
    chis = [response.retarded_susceptibility(context.library, o, omega, broadening, relaxes) for o in operators]
    chi = np.mean(chis, axis=0)
    if not has_errors:
        return Susceptibility(chi, np.zeros(len(omega)), np.zeros(len(omega)))
    sharp = context.spectra.susceptibility(name, omega)
    bias = chi - sharp.values
    return Susceptibility(chi, np.abs(bias) + sharp.error, np.abs(bias.imag) + sharp.imag_error)


def _broadened_weights(context: Context, broadening: LogGaussian) -> Real:
    """The integral of each flavour's A."""
    grid, propagator = context.library.fine_grid, context.propagator(real_axis=True)
    position = np.linspace(-1, 1, 2 * grid.above + 1) * (grid.step * grid.above + 3 * broadening.sigma)
    everywhere = diagonal(propagator.retarded(grid.temperature * np.sinh(position), broadening).g).T
    return np.asarray(np.trapezoid(-everywhere.imag / np.pi * grid.temperature * np.cosh(position), position))
