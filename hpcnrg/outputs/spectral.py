"""The group spectral/."""

from collections.abc import Iterator
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field

from hpcnrg.accuracy import LOW_FREQUENCIES, Spectra, Spectrum, Susceptibility
from hpcnrg.arrays import Real, diagonal
from hpcnrg.calculation import Calculation
from hpcnrg.config import Positive, RealGrid, Span, WidthTable, broadening_name, grid_points, spectrum_widths
from hpcnrg.constants import TimeFit
from hpcnrg.correlators import LogGaussian
from hpcnrg.post import Context, Cost, Input, Limit, Needs, Output, Requests, Setup, advice, drawing
from hpcnrg.post.drawing import OMEGA, Figure
from hpcnrg.spectra import response
from hpcnrg.store import Result

_WIDEN = "It may have a line without width, as outside the band. Give or raise spectral.gamma, or raise {keep}"


class Spectral(Output):
    name = "spectral"
    limits: ClassVar = {
        "spectral_weight_error": Limit(2e-2, "the spectral function does not integrate to 1", _WIDEN),
        "positive_im_sigma": Limit(1e-3, "Im Sigma is positive somewhere", "Raise {keep}, or spectral.sigma"),
        **advice.grid_limit(name, "Raise spectral.sigma or spectral.gamma"),
    }

    omega: RealGrid | None = None
    broadening: Literal["sharp", "log-gaussian"] | None = None
    sigma: Annotated[float, Field(ge=0, le=5)] | None = None
    gamma: Positive | None = None

    def completed(self, settings: Input) -> Self:
        broadening = broadening_name(self, self.name, self.broadening, settings.has_continuum)
        return self.model_copy(update={"broadening": broadening})

    def needs(self, settings: Input) -> Needs:
        return Needs.of_spectrum(WidthTable(broadening=self.broadening, sigma=self.sigma, gamma=self.gamma))

    def resolved(self, calculation: Calculation) -> Self:
        unit, temperature = calculation.grid_unit, calculation.temperature
        lowest = 1e-6 if calculation.model.half_bandwidth == 1 else min(1e-6 * unit, temperature)
        widths = {} if self.broadening == "sharp" else spectrum_widths(temperature, calculation.nrg.spacing)
        return self.with_defaults(omega=Span(min=lowest, max=2 * unit, points=200, scale="log"), **widths)

    def requests(self, setup: Setup) -> Requests:
        return response.susceptibility_requests(setup.model)

    def costs(self, setup: Setup) -> Iterator[Cost]:
        yield Cost(operations=3 * TimeFit.second)

    def write(self, context: Context) -> None:
        spectra, omega, names = context.spectra, grid_points(self.omega), list(response.densities(context.model))
        if self.broadening == "sharp":
            spectrum, chis = spectra.spectrum(omega), {name: spectra.susceptibility(name, omega) for name in names}
            weights = spectra.weights()
        else:
            broadening = LogGaussian(self.sigma or 0.0, self.gamma or 0.0)
            context.check_resolution("spectral", broadening, context.library.fine_grid, np.abs(omega).max())
            spectrum = context.broadened_spectrum(omega, broadening)
            chis = {name: _broadened_chi(context, name, omega, broadening) for name in names}
            weights = _broadened_weights(context, broadening)
        context.out.put("spectral/omega", omega, "omega")
        context.out.put_matrix("spectral/A", spectrum.a, "omega")
        context.put_spectrum("spectral", spectrum, "omega")
        for name, chi in chis.items():
            context.out.put(f"spectral/chi/{name}", chi.values, "omega")
        if not context.model.gap:  # no grid has the lines in it
            context.checks["spectral_weight_error"] = float(np.abs(weights - 1).max())
        gains = diagonal(spectrum.sigma.values.imag) * np.abs(diagonal(spectrum.g))
        context.checks["positive_im_sigma"] = max(0.0, gains.max())
        if context.has_real_errors:
            _write_errors(context, omega, spectrum, chis)

    def warnings(self, context: Context) -> Iterator[str]:
        yield from advice.of_real_table(context, self.name, "Im Sigma of [spectral]", "spectral/Sigma_error")
        subject, arrays = "A, Im Sigma or chi of [spectral]", "spectral/*_error"
        yield from advice.of_resolution(context, "spectral_resolution", subject, arrays, advice.OVER_LARGEST)


def _write_errors(context: Context, omega: Real, spectrum: Spectrum, chis: dict[str, Susceptibility]) -> None:
    spectra = context.spectra
    context.out.put_matrix("spectral/A_error", spectrum.a_error, "omega")
    for name, chi in chis.items():
        context.out.put(f"spectral/chi_error/{name}", chi.error, "omega")
        context.out.put(f"spectral/chi_imag_error/{name}", chi.imag_error, "omega")
    low = np.abs(omega) <= LOW_FREQUENCIES * context.temperature * (1 + 1e-9)
    if low.any():
        context.check_worst("spectral_error", spectra.relative_errors(omega, spectrum)[low], omega[low])
    else:
        zero = np.zeros(1)
        context.check_worst("spectral_error", spectra.relative_errors(zero, spectra.spectrum(zero)), zero)
    context.check_worst("spectral_resolution", _over_largest(spectra, omega, spectrum, chis), omega)


def _over_largest(spectra: Spectra, omega: Real, spectrum: Spectrum, chis: dict[str, Susceptibility]) -> Real:
    """At each omega, the worst error of any function, over that function's largest value anywhere."""
    shares = list(spectra.over_largest(omega, spectrum))
    for name, chi in chis.items():
        largest = np.abs(spectra.susceptibility(name, spectra.axis[::2]).values).max()
        shares.append(chi.error / max(largest, 1e-10 / spectra.axis[-1]))  # a conserved density has only round-off
    return np.asarray(np.max(shares, axis=0))


def _broadened_chi(context: Context, name: str, omega: Real, broadening: LogGaussian) -> Susceptibility:
    operators, relaxes = response.densities(context.model)[name], context.model.relaxes
    chis = [response.retarded_susceptibility(context.library, o, omega, broadening, relaxes) for o in operators]
    chi = np.mean(chis, axis=0)
    if not context.has_real_errors:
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


@Spectral.picture("spectral")
def spectral_functions(result: Result) -> Figure:
    """A and the retarded Sigma. A logarithmic grid gets a second row, on its own scale."""
    omega, functions = result["spectral/omega"], drawing.one_particle_curves(result, "spectral")
    scales = [False, True] if drawing.is_logarithmic(omega) else [False]
    figure, axes = drawing.panels(len(scales), 3, "Spectral function and retarded self-energy")
    for row, log in zip(axes, scales, strict=True):
        for panel, (name, (lines, errors)) in zip(row, functions.items(), strict=True):
            drawing.curves(panel, omega, lines, (OMEGA, f"{name}({OMEGA})"), log, errors)
    return figure


@Spectral.picture("spectral/T_matrix")
def t_matrix(result: Result) -> Figure:
    """Of a local spin. -Im t is its spectral function."""
    omega, functions = result["spectral/omega"], drawing.entries(result, "spectral/T_matrix")
    errors = drawing.entries(result, "spectral/T_matrix", beside="spectral/T_matrix_error")
    figure, (axes,) = drawing.panels(1, 2, "T-matrix")
    for panel, (name, factor) in zip(axes, (("-Im", 1j), ("Re", 1)), strict=True):
        lines = {label: (factor * values).real for label, values in functions.items()}
        drawing.curves(panel, omega, lines, (OMEGA, f"{name} t({OMEGA})"), errors=errors)
    return figure


@Spectral.picture("spectral")
def susceptibilities(result: Result) -> Figure:
    """The retarded ones, and their imaginary parts on logarithmic axes."""
    found, omega, chi = result["spectral"], result["spectral/omega"], result["spectral/chi"]
    figure, (axes,) = drawing.panels(1, len(chi) + 1, "Retarded susceptibilities")
    errors = {part: found[name] for part, name in (("Re", "chi_error"), ("Im", "chi_imag_error")) if name in found}
    for panel, (name, values) in zip(axes, chi.items(), strict=False):
        own = {part: each[name] for part, each in errors.items()}
        drawing.curves(panel, omega, drawing.parts(values), (OMEGA, f"χ_{name}({OMEGA})"), errors=own)
    lines = {name: values.imag for name, values in chi.items()}
    drawing.log_curves(axes[-1], omega, lines, (OMEGA, f"Im χ({OMEGA})"), errors=dict(errors.get("Im", {})))
    return figure
