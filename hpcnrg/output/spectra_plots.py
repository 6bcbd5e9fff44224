"""One-particle functions, susceptibilities and x-ray spectra."""

import numpy as np
from matplotlib.figure import Figure

from hpcnrg.arrays import Integers, Real
from hpcnrg.output import drawing
from hpcnrg.output.drawing import NU, OMEGA
from hpcnrg.store.result import Result

_IN, _LOSS = f"{OMEGA}_in", f"{OMEGA}_loss"
_CUTS = 5
_RIXS_DECADES = 5


def _by_part(result: Result, group: str) -> dict[str, Real]:
    functions = drawing.entries(result, group)
    return {
        f"{part} {spin * (len(functions) > 1)}": values
        for spin, function in functions.items()
        for part, values in drawing.parts(function).items()
    }


def matsubara_functions(result: Result) -> Figure:
    """G and Sigma, and the susceptibilities if there are several bosonic frequencies."""
    nu, omega = result["matsubara/nu"], result["matsubara/omega"]
    figure, (axes,) = drawing.panels(1, 2 + (len(omega) > 1), "Matsubara functions")
    drawing.curves(axes[0], nu, _by_part(result, "matsubara/G"), (NU, f"G(i{NU})"))
    drawing.curves(axes[1], nu, _by_part(result, "matsubara/Sigma"), (NU, f"Σ(i{NU})"))
    if len(omega) > 1:
        lines = {name: chi.real for name, chi in result["matsubara/chi"].items()}
        drawing.curves(axes[2], omega, lines, (OMEGA, f"χ(i{OMEGA})"))
    return figure


def one_particle_curves(result: Result, group: str) -> dict[str, tuple[dict[str, Real], dict[str, Real]]]:
    """For A and both parts of the retarded Sigma in this group: the curves, and their errors."""
    sigma = drawing.entries(result, f"{group}/Sigma")

    def errors(quantity: str, name: str) -> dict[str, Real]:
        return drawing.entries(result, f"{group}/{quantity}", beside=f"{group}/{name}")

    if f"{group}/A" in result:
        a = drawing.entries(result, f"{group}/A"), errors("A", "A_error")
    else:
        spectra = {spin: -g.imag / np.pi for spin, g in drawing.entries(result, f"{group}/G").items()}
        a = spectra, {spin: error / np.pi for spin, error in errors("G", "G_error").items()}
    return {
        "A": a,
        "Re Σ": ({spin: values.real for spin, values in sigma.items()}, errors("Sigma", "Sigma_real_error")),
        "Im Σ": ({spin: values.imag for spin, values in sigma.items()}, errors("Sigma", "Sigma_error")),
    }


def spectral_functions(result: Result) -> Figure:
    """A and the retarded Sigma. A logarithmic grid gets a second row, on its own scale."""
    omega, functions = result["spectral/omega"], one_particle_curves(result, "spectral")
    scales = [False, True] if drawing.is_logarithmic(omega) else [False]
    figure, axes = drawing.panels(len(scales), 3, "Spectral function and retarded self-energy")
    for row, log in zip(axes, scales, strict=True):
        for panel, (name, (lines, errors)) in zip(row, functions.items(), strict=True):
            drawing.curves(panel, omega, lines, (OMEGA, f"{name}({OMEGA})"), log, errors)
    return figure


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


def thermodynamics(result: Result) -> Figure:
    """The impurity's entropy and T chi, whose plateaus count its unscreened states."""
    found, temperatures = result["thermodynamics"], result["thermodynamics/T"]
    scales = {"entropy": ("S_imp / ln 2", 1 / np.log(2)), "chi": ("T χ_imp", temperatures)}
    names = [name for name in scales if name in found]
    figure, (axes,) = drawing.panels(1, len(names), "Thermodynamics")
    for panel, name in zip(axes, names, strict=True):
        label, factor = scales[name]
        band = {label: factor * found[f"{name}_error"]} if f"{name}_error" in found else {}
        drawing.curves(panel, temperatures, {label: factor * found[name]}, ("T", label), True, band)
    return figure


def xas(result: Result) -> Figure:
    """On linear and on logarithmic axes."""
    omega, lines = result["xas/omega_in"], drawing.entries(result, "xas/intensity")
    figure, (axes,) = drawing.panels(1, 2, f"XAS, from the threshold at {result['xas/threshold']:.4g}")
    drawing.curves(axes[0], omega, lines, (_IN, "I_XAS"), log=False)
    drawing.log_curves(axes[1], omega, lines, (_IN, "I_XAS"), decades=5)
    return figure


def _cut_points(grid: Real) -> Integers:
    """A few indices spread over the grid, at positive frequencies if it has some."""
    order = np.argsort(grid)
    order = order[grid[order] > 0] if grid.max() > 0 else order
    return order[np.unique(((np.arange(_CUTS) + 0.5) / _CUTS * len(order)).astype(int))]


def rixs(result: Result) -> Figure:
    """For each spin component: the inelastic intensity, the normalized one, and cuts along both axes."""
    incoming, loss = result["rixs/omega_in"], result["rixs/omega_loss"]
    spins = drawing.distinct_spins(result, "rixs/intensity")
    figure, axes = drawing.panels(len(spins), 4, "RIXS, without the elastic line", (4.4, 3.4))
    # The losses below zero are thermally suppressed, and would take half of a mirrored map.
    shown = loss > 0 if drawing.is_logarithmic(loss) and loss.max() > 0 else np.ones(len(loss), bool)
    for row, spin in zip(axes, spins, strict=True):
        intensity, label = result[f"rixs/intensity/{spin}"], f"I_RIXS {drawing.arrows(spin)}"
        normalized = result[f"rixs/normalized/{spin}"]
        maps = (
            (intensity, drawing.positive_scale(intensity, _RIXS_DECADES), label),
            (normalized, drawing.positive_scale(normalized), f"{label}, normalized at each {_IN}"),
        )
        for panel, (values, scale, title) in zip(row, maps, strict=False):
            mesh = drawing.colour_map(panel, incoming, loss[shown], values[:, shown], scale, (_IN, _LOSS))
            drawing.colour_bar(figure, mesh, panel)
            panel.set_title(title)
        cuts = (
            (loss, _LOSS, {f"{_IN} = {incoming[i]:.2g}": intensity[i] for i in _cut_points(incoming)}),
            (incoming, _IN, {f"{_LOSS} = {loss[i]:.2g}": intensity[:, i] for i in _cut_points(loss)}),
        )
        for panel, (grid, name, lines) in zip(row[2:], cuts, strict=True):
            draw = drawing.log_curves if drawing.is_logarithmic(grid) else drawing.curves
            draw(panel, grid, lines, (name, label))
            if len(lines) == 1:
                panel.set_title(*lines)
    return figure
