"""The vertex and the connected correlator on the plane (nu, nu'), at one transfer frequency, and cuts."""

from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcnrg.arrays import Array, Real
from hpcnrg.output import drawing
from hpcnrg.output.drawing import NU, NU_PRIME, OMEGA
from hpcnrg.output.spectra_plots import one_particle_curves
from hpcnrg.store.result import Result, orbital_entries

_TITLES = {"matsubara": "Matsubara", "zero_temperature": "Zero-temperature", "keldysh": "Keldysh"}
_FULLY_RETARDED = {"F": "1222", "G_con": "2111"}
_FAINT = 1e-4  # of the real part: a smaller imaginary one is within the errors
_DECADES = 3  # G_con falls as the fourth power of the frequencies


def _transfer(result: Result, group: str, index: int | None) -> tuple[int, str]:
    omega = result[f"{group}/omega"]
    index = int(np.argmin(np.abs(omega))) if index is None else index
    return index, f"{OMEGA} = {omega[index]:.4g} ({result.input['vertex']['convention']} convention)"


def vertex(result: Result, group: str, index: int | None = None) -> Figure:
    """F and G_con of "matsubara", "zero_temperature" or, fully retarded, "keldysh".

    `index` counts the transfer frequencies. The default is the one nearest to zero.
    """
    index, where = _transfer(result, group, index)
    nu, found = (
        result[f"{group}/nu"],
        {
            name: drawing.entries(result, f"{group}/{name}", index)
            for name in _FULLY_RETARDED
            if f"{group}/{name}" in result
        },
    )
    spins = list(found["F"])[: drawing.MOST_ROWS] or ["↑↓"]
    columns, nothing = [], np.zeros((len(nu), len(nu), *(2,) * 4 * (group == "keldysh")))
    for quantity in found:
        planes: Any = np.array([found[quantity].get(spin, nothing) for spin in spins])
        keldysh = _FULLY_RETARDED[quantity] * (group == "keldysh")
        rows = list(map(drawing.parts, planes[(..., *(int(k) - 1 for k in keldysh))]))
        real, imaginary = (np.array([row[part] for row in rows]) for part in ("Re", "Im"))
        columns.append(("Re", quantity, keldysh, real))
        if np.abs(imaginary).max() > _FAINT * np.abs(real).max():
            columns.append(("Im", quantity, keldysh, imaginary))
    figure, axes = drawing.panels(len(spins), len(columns), f"{_TITLES[group]} vertex at {where}", (3.9, 3.2))
    for (row, spin), (column, (part, quantity, keldysh, values)) in product(enumerate(spins), enumerate(columns)):
        panel = axes[row, column]
        scale = drawing.signed_scale(values[row], _DECADES * (quantity == "G_con" and drawing.is_logarithmic(nu)))
        drawing.colour_bar(figure, drawing.colour_map(panel, nu, nu, values[row], scale, (NU, NU_PRIME)), panel)
        panel.set_title(f"{part} {quantity} {spin}" + f", k = {keldysh}" * bool(keldysh))
    return figure


def keldysh_components(result: Result, spins: str, index: int | None = None) -> Figure:
    """All 16 components of F: the real parts on the left, the imaginary ones on the right. For the first orbitals."""
    index, where = _transfer(result, "keldysh", index)
    entry = orbital_entries(result, f"keldysh/F/{spins}")[0]
    nu, values = result["keldysh/nu"], result[f"keldysh/F/{spins}"][index, ..., *entry]
    label = f"{drawing.arrows(spins)} {''.join(map(str, entry))}".strip()
    figure, axes = drawing.panels(4, 8, f"Keldysh vertex F {label} at {where}", (2.2, 2.1))
    scale = drawing.signed_scale(np.abs(values), 2)
    for half, (name, part) in enumerate(drawing.parts(values).items()):
        for number, k in enumerate(np.ndindex(2, 2, 2, 2)):
            panel = axes[number // 4, 4 * half + number % 4]
            mesh = drawing.colour_map(panel, nu, nu, part[(..., *k)], scale, (NU, NU_PRIME))
            panel.set_title(f"{name} {''.join(str(i + 1) for i in k)}", fontsize="medium")
            panel.tick_params(labelsize="x-small")
            panel.label_outer(remove_inner_ticks=True)
    drawing.colour_bar(figure, mesh, axes, "F")
    return figure


def _complex_curves(axes: Axes, grid: Real, values: Array, error: Real | None, labels: tuple[str, str]) -> None:
    errors = {} if error is None else {"Re": error, "Im": error}
    drawing.curves(axes, grid, drawing.parts(values), labels, errors=errors)


def cuts(result: Result, group: str) -> Figure:
    """G and Sigma on the grid of a real-frequency vertex, and below them F along three lines, all with their errors."""
    (index, where), nu = _transfer(result, group, None), result[f"{group}/nu"]
    figure, axes = drawing.panels(2, 3, f"{_TITLES[group]} vertex at {where}, and its G and Σ")
    for panel, (name, (lines, errors)) in zip(axes[0], one_particle_curves(result, group).items(), strict=True):
        drawing.curves(panel, nu, lines, (NU, f"{name}({NU})"), errors=errors)
    keldysh = _FULLY_RETARDED["F"] * (group == "keldysh")
    errors = drawing.entries(result, f"{group}/F", index, f"{group}/F_error")
    every, mirrored = np.arange(len(nu)), np.abs(nu[:, None] + nu).argmin(axis=1)
    nearest = np.full(len(nu), np.abs(nu).argmin())
    columns = {f"{nu[nearest[0]]:.3g}": nearest, NU: every, f"\N{MINUS SIGN}{NU}, or nearest": mirrored}
    for label, plane in list(drawing.entries(result, f"{group}/F", index).items())[:1]:
        for panel, (prime, column) in zip(axes[1], columns.items(), strict=True):
            line = (every, column, *(int(k) - 1 for k in keldysh))
            error = errors[label][line] if errors else None
            _complex_curves(panel, nu, plane[line], error, (NU, f"F {label} {keldysh}"))
            panel.set_title(f"{NU_PRIME} = {prime}")
    return figure


def asymptotics(result: Result) -> Figure:
    """Each channel's fully retarded K1, and K2 at the nu nearest to zero, for the first component that has them."""
    found, (figure, axes) = result["asymptotics"], drawing.panels(2, 3, "K1 and K2 of the Keldysh vertex, k = 1222")
    omega, nearest = found["omega"], np.abs(found["nu"]).argmin()
    for (row, kind), (column, channel) in product(enumerate(("K1", "K2")), enumerate("apt")):
        group, line = f"asymptotics/{kind}_{channel}", (slice(None), *[nearest] * row, 0, 1, 1, 1)
        functions, errors = (drawing.entries(result, group, beside=x) for x in (None, f"{group}_error"))
        for label in sorted(functions, key=lambda label: not functions[label].any())[:1]:
            error, name = errors[label][line] if errors else None, f"{kind}_{channel} {label}"
            _complex_curves(axes[row, column], omega, functions[label][line], error, (OMEGA, name))
    return figure
