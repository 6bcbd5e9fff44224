"""The convergence of DMFT, and functions along a path of momenta."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hpcnrg.arrays import Real
from hpcnrg.lattice.momenta import corner_name, distances
from hpcnrg.output import drawing
from hpcnrg.output.drawing import NU, OMEGA
from hpcnrg.output.spectra_plots import one_particle_curves
from hpcnrg.store.result import Result

_MOST_LABELS, _CUTS = 9, 3


def convergence(result: Result) -> Figure:
    loop, (figure, (axes,)) = result["dmft"], drawing.panels(1, 3, "DMFT")
    for panel, name in zip(axes, ("change", "filling", "mu"), strict=True):
        values = np.round(loop[name], 12)
        drawing.curves(panel, 1 + np.arange(len(values)), {name: values}, ("iteration", name), log=False)
        panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes[0].axhline(result.input["dmft"]["tolerance"], color="grey", linestyle=":")
    axes[0].set_yscale("log")
    return figure


def _name_corners(axes: Axes, path: Real) -> None:
    steps = np.diff(path, axis=0)
    steps /= np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), 1e-30)
    corners = np.unique([0, *(1 + np.flatnonzero(np.abs(np.diff(steps, axis=0)).sum(axis=1) > 1e-6)), len(path) - 1])
    if len(corners) <= _MOST_LABELS:
        axes.set_xticks(distances(path)[corners], list(map(corner_name, path[corners])))


def _map(figure: Figure, axes: Axes, x: Real, y: Real, values: Real, labels: tuple[str, str, str]) -> None:
    """`values` has axes (y, x). The colours saturate, since sharp peaks would hide all else."""
    scale = drawing.positive_scale(np.quantile(np.nan_to_num(values), 0.995, keepdims=True))
    drawing.colour_bar(figure, drawing.colour_map(axes, x, y, values.T, scale, labels[:2], linear=True), axes)
    axes.set_title(labels[2])


def spectrum(result: Result) -> Figure:
    """A(k, nu) summed over orbitals and spins, the local A, and Im Sigma."""
    found, (figure, (axes,)) = result["lattice"], drawing.panels(1, 3, "Lattice spectral function", (5.0, 3.8))
    nu, path, has_momenta = found["nu"], found["k"], result.input["lattice"]["kind"] not in ("bethe", "dos")
    total = np.sum([values[()].reshape(len(nu), len(path), -1) for values in found["A_k"].values()], axis=(0, 3))
    x, name = (distances(path), "k") if has_momenta else (path[:, 0], "ε")
    _map(figure, axes[0], x, nu, total, (name, NU, f"A({name}, {NU})"))
    if has_momenta:
        _name_corners(axes[0], path)
    functions = one_particle_curves(result, "lattice")
    for panel, label in zip(axes[1:], ("A", "Im Σ"), strict=True):
        drawing.curves(panel, nu, functions[label][0], (NU, f"{label}({NU})"), False, functions[label][1])
    return figure


def susceptibilities(result: Result) -> Figure:
    """At the Matsubara frequency nearest to zero, beside the bubble, and the leading eigenvalues."""
    found, place = result["lattice"], np.abs(result["lattice/m"]).argmin()
    figure, (axes,) = drawing.panels(1, 3, f"Lattice susceptibilities at m = {found['m'][place]}")
    lines = {f"χ_{name}": {x: found[f"{x}/{name}"][place].real for x in ("chi", "bubble")} for name in found["chi"]}
    lines["leading eigenvalue"] = {name: values[place] for name, values in found["eigenvalue"].items()}
    for panel, (label, own) in zip(axes, lines.items(), strict=True):
        error = found.get(f"chi_error/{label.removeprefix('χ_')}")
        bands = {} if error is None else {"chi": error[place]}
        drawing.curves(panel, distances(found["q"]), own, ("q", label), False, bands)
        _name_corners(panel, found["q"])
    return figure


def structure_factor(result: Result) -> Figure:
    """Im chi(q, omega), with and without vertex corrections, and at a few momenta with its error."""
    found, (figure, axes) = result["lattice"], drawing.panels(2, 3, f"Im χ(q, {OMEGA})", (5.0, 3.5))
    for row, channel in zip(axes, ("spin", "charge"), strict=True):
        for panel, name in zip(row, ("chi", "bubble"), strict=False):
            values = found[f"{name}_retarded/{channel}"].imag * np.sign(found["omega"])[:, None]
            _map(figure, panel, distances(found["q"]), found["omega"], values, ("q", OMEGA, f"{channel}: {name}"))
            _name_corners(panel, found["q"])
        _cuts(row[2], found, channel)
    return figure


def _cuts(axes: Axes, found: Result, channel: str) -> None:
    places = np.unique(((np.arange(_CUTS) + 0.5) / _CUTS * len(found["q"])).astype(int))
    labels = {f"q = ({', '.join(f'{x:.2g}' for x in found['q'][i])})": i for i in places}
    lines = {label: found[f"chi_retarded/{channel}"][:, i].imag for label, i in labels.items()}
    error = found.get(f"chi_retarded_error/{channel}")
    errors = {} if error is None else {label: error[:, i] for label, i in labels.items()}
    drawing.curves(axes, found["omega"], lines, (OMEGA, f"Im χ_{channel}"), errors=errors)
