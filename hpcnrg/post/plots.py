"""Pictures that several outputs share: the vertex on the plane (nu, nu'), and maps along a path of momenta."""

from itertools import product
from typing import Any

import numpy as np

from hpcnrg.arrays import Array, Real
from hpcnrg.lattice.momenta import corner_name, distances
from hpcnrg.post import drawing
from hpcnrg.post.drawing import NU, NU_PRIME, OMEGA, Axes, Figure
from hpcnrg.store import Result

_MOST_LABELS = 9
_FULLY_RETARDED = {"F": "1222", "G_con": "2111"}
_FAINT = 1e-4  # of the real part: a smaller imaginary one is within the errors
_DECADES = 3  # G_con falls as the fourth power of the frequencies


def transfer(result: Result, group: str, index: int | None) -> tuple[int, str]:
    omega = result[f"{group}/omega"]
    index = int(np.argmin(np.abs(omega))) if index is None else index
    return index, f"{OMEGA} = {omega[index]:.4g} ({result.input['vertex']['convention']} convention)"


def title(group: str) -> str:
    return group.capitalize().replace("_", "-")


def retarded_indices(result: Result, group: str, quantity: str) -> str:
    """The Keldysh indices of the fully retarded component, or nothing in another formalism."""
    vertices = result[f"{group}/F"]
    return _FULLY_RETARDED[quantity] if "k1" in vertices.axes(next(iter(vertices))) else ""


def vertex_picture(result: Result, group: str, index: int | None = None) -> Figure:
    """F and G_con. `index` counts the transfer frequencies. The default is the one nearest to zero."""
    (index, where), nu = transfer(result, group, index), result[f"{group}/nu"]
    found = {x: drawing.entries(result, f"{group}/{x}", index) for x in _FULLY_RETARDED if f"{group}/{x}" in result}
    spins, columns = list(found["F"])[: drawing.MOST_ROWS] or ["↑↓"], []
    for quantity in found:
        keldysh = retarded_indices(result, group, quantity)
        nothing = np.zeros((len(nu), len(nu), *(2,) * len(keldysh)))
        planes: Any = np.array([found[quantity].get(spin, nothing) for spin in spins])
        rows = list(map(drawing.parts, planes[(..., *(int(k) - 1 for k in keldysh))]))
        real, imaginary = (np.array([row[part] for row in rows]) for part in ("Re", "Im"))
        columns.append(("Re", quantity, keldysh, real))
        if np.abs(imaginary).max() > _FAINT * np.abs(real).max():
            columns.append(("Im", quantity, keldysh, imaginary))
    figure, axes = drawing.panels(len(spins), len(columns), f"{title(group)} vertex at {where}", (3.9, 3.2))
    for (row, spin), (column, (part, quantity, keldysh, values)) in product(enumerate(spins), enumerate(columns)):
        panel = axes[row, column]
        scale = drawing.signed_scale(values[row], _DECADES if quantity == "G_con" and drawing.is_logarithmic(nu) else 0)
        drawing.colour_bar(figure, drawing.colour_map(panel, nu, nu, values[row], scale, (NU, NU_PRIME)), panel)
        panel.set_title(f"{part} {quantity} {spin}" + (f", k = {keldysh}" if keldysh else ""))
    return figure


def complex_curves(axes: Axes, grid: Real, values: Array, error: Real | None, labels: tuple[str, str]) -> None:
    errors = {} if error is None else {"Re": error, "Im": error}
    drawing.curves(axes, grid, drawing.parts(values), labels, errors=errors)


def name_corners(axes: Axes, path: Real) -> None:
    steps = np.diff(path, axis=0)
    steps /= np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), 1e-30)
    corners = np.unique([0, *(1 + np.flatnonzero(np.abs(np.diff(steps, axis=0)).sum(axis=1) > 1e-6)), len(path) - 1])
    if len(corners) <= _MOST_LABELS:
        axes.set_xticks(distances(path)[corners], list(map(corner_name, path[corners])))


def path_map(figure: Figure, axes: Axes, x: Real, y: Real, values: Real, labels: tuple[str, str, str]) -> None:
    """`values` has axes (y, x). The colours saturate, since sharp peaks would hide all else."""
    scale = drawing.positive_scale(np.quantile(np.nan_to_num(values), 0.995, keepdims=True))
    drawing.colour_bar(figure, drawing.colour_map(axes, x, y, values.T, scale, labels[:2], linear=True), axes)
    axes.set_title(labels[2])
