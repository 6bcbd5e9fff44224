"""What every run computes on the way: the PSFs, the flow of energies and the discretized bath."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hpcnrg.output import drawing
from hpcnrg.output.drawing import NU
from hpcnrg.store.result import Result, orbital_count

_PSF_DECADES = 5
_CUTS = ("full", "connected")


def two_point_psf(result: Result) -> Figure:
    """The unbroadened weights of S[d, d^+]."""
    figure, ((axes,),) = drawing.panels(1, 1, "2p PSF S[d, d†]", (6.0, 3.5))
    lines = drawing.entries(result, "psf/two_point")
    drawing.curves(axes, result["psf/fine_energies"], lines, ("ε", "weight per grid point"))
    return figure


def four_point_psfs(result: Result) -> Figure:
    """Cuts through S[d_s, d_s^+, d_s', d_s'^+] and its connected part, as in the paper."""
    energies, cuts = result["psf/energies"], {name: drawing.entries(result, f"psf/{name}") for name in _CUTS}
    shown = [label for label in cuts["full"] if label in cuts["connected"]][: drawing.MOST_ROWS]
    figure, axes = drawing.panels(len(shown), 2, "4p PSFs S[d, d†, d, d†]: weight per grid point", (4.8, 3.8))
    for row, label in zip(axes, shown, strict=True):
        same = len(set(label.split()[0])) == 1
        labels, where = (("ε₁ = ε₃", "ε₂"), "") if same else (("ε₁", "ε₃"), " at ε₂ = 0")
        scale = drawing.signed_scale(cuts["full"][label], _PSF_DECADES)
        for panel, name in zip(row, _CUTS, strict=True):
            mesh = drawing.colour_map(panel, energies, energies, cuts[name][label], scale, labels)
            panel.set_title(f"{name} {label}{where}")
        drawing.colour_bar(figure, mesh, row)
    return figure


def energy_flow(result: Result) -> Figure:
    """The lowest levels at z = 1, for even and odd numbers of bath sites. Fixed points are plateaus."""
    levels = result["nrg/levels"] - result["nrg/levels"][:, :1]
    sites, label = np.arange(len(levels)), "E"
    turns = orbital_count(result) if result.input["nrg"].get("interleave") else 1
    if "sites" in result.input["nrg"]:  # a Wilson chain
        # One Lambda^(-N/2) would not do: the hoppings of a one-sided or gapped bath fall faster.
        hoppings = result.get("nrg/hoppings")
        if hoppings is None:  # format 1 did not always have them
            hoppings = np.max([np.abs(chains[-1]) for chains in result["bath/hoppings"].values()], axis=0)
        hoppings = hoppings[hoppings > 0][1 - len(levels) :]
        if len(hoppings):
            sites, levels = sites[1 : len(hoppings) + 1], levels[1 : len(hoppings) + 1] / hoppings[:, None]
            label = "E / last hopping"
    figure, (axes,) = drawing.panels(1, 2, "Energy flow", (4.8, 3.8))
    top = np.nanmax(levels[len(levels) // 2 :]) * 1.1 or 1.0
    for parity, panel in enumerate(axes):
        chosen = sites % (2 * turns) == parity * turns
        panel.plot(sites[chosen] / turns, levels[chosen], color=f"C{parity}", linewidth=0.8, marker=".", markersize=3)
        panel.set(xlabel=f"bath sites ({('even', 'odd')[parity]})", ylabel=label, ylim=(-0.02 * top, top))
        panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return figure


def hybridization(result: Result) -> Figure:
    """The input, and what the chains represent on average."""
    figure, (axes,) = drawing.panels(1, 2, "Hybridization at imaginary frequencies")
    functions = {
        f"{name} {label}": drawing.parts(values)
        for name, path in (("input", "hybridization_input"), ("chains", "hybridization"))
        for label, values in drawing.entries(result, f"bath/{path}").items()
    }
    for panel, part in zip(axes, ("Re", "Im"), strict=True):
        lines = {name: function[part] for name, function in functions.items()}
        drawing.curves(panel, result["bath/nu"], lines, (NU, f"{part} hybridization(i{NU})"), log=True)
    return figure
