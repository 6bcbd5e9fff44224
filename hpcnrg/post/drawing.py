"""Curves and colour maps on any grid: linear, logarithmic or mirrored, unsorted, or a single point.

Figures are made without pyplot, so they need no display and leave a notebook's state alone. Labels are plain
Unicode, which draws much faster than mathtext. Matplotlib is slow to import, so that waits for the first figure.
"""

from collections.abc import Mapping
from importlib import import_module
from math import ceil, floor, log10
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcnrg.arrays import Array, Real
from hpcnrg.store import Result, has_spin_symmetry, orbital_entries

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import QuadMesh
    from matplotlib.colors import Normalize
    from matplotlib.figure import Figure
else:
    Axes = Figure = Normalize = QuadMesh = Any

Curves = dict[str, Real]
Labels = tuple[str, str]  # of both axes
NU, NU_PRIME, OMEGA = "\N{GREEK SMALL LETTER NU}", "\N{GREEK SMALL LETTER NU}\N{PRIME}", "ω"
MOST_ROWS = 8  # of a picture with one row for each component
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_ROUND_OFF = 1e-9  # of a complex function's largest value: a smaller real or imaginary part is drawn as zero


def _matplotlib(module: str) -> Any:
    return import_module(f"matplotlib.{module}")


def panels(rows: int, columns: int, title: str, size: tuple[float, float] = (4.0, 3.0)) -> tuple[Figure, Any]:
    """A figure, and its axes as an array (row, column). `size` is that of one panel, in inches."""
    inches = size[0] * columns, size[1] * rows + 0.3
    figure: Figure = _matplotlib("figure").Figure(figsize=inches, layout="constrained")
    figure.suptitle(title)
    return figure, figure.subplots(rows, columns, squeeze=False)


def line_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """With the long names for short ones, such as ms."""
    return dict(_matplotlib("cbook").normalize_kwargs(dict(options), _matplotlib("lines").Line2D))


def arrows(spins: str) -> str:
    return spins.replace("up", "↑").replace("dn", "↓").replace("_", "")


def has_own(result: Result, path: str) -> bool:
    """Whether it has this path, and not as a copy of the other spin."""
    return path in result and not (path.rpartition("/")[2].startswith("dn") and has_spin_symmetry(result))


def distinct_spins(result: Result, group: str) -> list[str]:
    return [name for name in ("up", "dn", "up_dn", "up_up", "dn_up", "dn_dn") if has_own(result, f"{group}/{name}")]


def entries(result: Result, group: str, layer: int | None = None, beside: str | None = None) -> dict[str, Array]:
    """A label and an array for each spin and orbital component, without those that vanish or repeat another.

    `layer` picks one index of the first axis. `beside` names another group, such as the errors, whose arrays are given
    in their place. There are none if the result lacks it.
    """
    found: dict[str, Array] = {}
    if beside and beside not in result:
        return found
    for spins in distinct_spins(result, group):
        seen: list[Array] = []
        for entry in orbital_entries(result, f"{group}/{spins}"):
            place = (*([] if layer is None else [layer]), ..., *entry)
            values = result[f"{group}/{spins}"][place]
            if not entry or (values.any() and not any(np.array_equal(values, other) for other in seen)):
                seen.append(values)
                label = f"{arrows(spins)} {''.join(map(str, entry))}".strip()
                found[label] = result[f"{beside}/{spins}"][place] if beside else values
    return found


def one_particle_curves(result: Result, group: str) -> dict[str, tuple[dict[str, Real], dict[str, Real]]]:
    """For A and both parts of the retarded Sigma in this group: the curves, and their errors."""
    sigma = entries(result, f"{group}/Sigma")

    def errors(quantity: str, name: str) -> dict[str, Real]:
        return entries(result, f"{group}/{quantity}", beside=f"{group}/{name}")

    if f"{group}/A" in result:
        a = entries(result, f"{group}/A"), errors("A", "A_error")
    else:
        spectra = {spin: -g.imag / np.pi for spin, g in entries(result, f"{group}/G").items()}
        a = spectra, {spin: error / np.pi for spin, error in errors("G", "G_error").items()}
    real = {spin: values.real for spin, values in sigma.items()}, errors("Sigma", "Sigma_real_error")
    imaginary = {spin: values.imag for spin, values in sigma.items()}, errors("Sigma", "Sigma_error")
    return {"A": a, "Re Σ": real, "Im Σ": imaginary}


def parts(values: Array) -> dict[str, Real]:
    """The real and the imaginary part, without magnifying one that is only round-off."""
    noise = _ROUND_OFF * _largest(values)
    return {name: x if _largest(x) > noise else 0 * x for name, x in (("Re", values.real), ("Im", values.imag))}


def is_logarithmic(grid: Array) -> bool:
    """Whether the points crowd towards zero so much that a linear axis would hide them."""
    sizes = np.unique(np.abs(grid[grid != 0]))
    return bool(len(sizes) > 3 and sizes[-1] > 30 * sizes[0] and np.median(sizes) < sizes[-1] / 4)


def _largest(values: Array) -> float:
    return float(np.abs(values[np.isfinite(values)]).max(initial=0.0))


def _power(value: float, _: object = None) -> str:
    sign = "\N{MINUS SIGN}" if value < 0 else ""
    return f"{sign}10{str(round(log10(abs(value)))).translate(_SUPERSCRIPTS)}" if value else "0"


def _tick_decades(axis: Any, smallest: float, ends: tuple[float, float], count: int) -> None:
    """About `count` powers of ten between `ends`, none smaller than `smallest`. Zero, if there, needs room too."""
    has_zero = ends[0] <= 0 <= ends[1]
    decades = sum(log10(abs(end) / smallest) for end in ends if end)
    step = max(1, ceil(decades / count))
    top = floor(log10(max(map(abs, ends))) + 1e-9)
    bottom = ceil(log10(smallest) + (0.5 * step - 0.1 if has_zero else 0.0) - 1e-9)
    choices = (
        [sign * 10.0**exponent for exponent in range(first, bottom - 1, -step) for sign in (-1, 1)]
        for first in range(top, top - step, -1)
    )
    ticks = max(choices, key=lambda choice: sum(ends[0] <= tick <= ends[1] for tick in choice))
    axis.set_major_locator(_matplotlib("ticker").FixedLocator(sorted([*ticks, 0.0] if has_zero else ticks)))
    axis.set_major_formatter(_power)
    axis.set_minor_locator(_matplotlib("ticker").NullLocator())


def fit_axis(axes: Axes, which: str, grid: Array, logarithmic: bool | None = None) -> None:
    """Give the "x" or "y" axis the scale that suits a grid."""
    axis, set_scale = getattr(axes, f"{which}axis"), getattr(axes, f"set_{which}scale")
    sizes = np.abs(grid[grid != 0])
    wide = len(sizes) and sizes.max() > 30 * sizes.min()
    if not (is_logarithmic(grid) if logarithmic is None else logarithmic and wide):
        ticker = _matplotlib("ticker")
        axis.set_major_locator(ticker.MaxNLocator(4) if np.ptp(grid) else ticker.FixedLocator(grid[:1].tolist()))
        axes.ticklabel_format(axis="x" if which == "x" else "y", scilimits=(-3, 4), useOffset=False)
    elif grid.min() <= 0:
        set_scale("symlog", linthresh=sizes.min(), linscale=0.2)
        _tick_decades(axis, sizes.min(), (grid.min(), grid.max()), 5)
    else:
        set_scale("log")
        _tick_decades(axis, sizes.min(), (grid.min(), grid.max()), 6)


def whole_ticks(axes: Axes) -> None:
    axes.xaxis.set_major_locator(_matplotlib("ticker").MaxNLocator(integer=True, min_n_ticks=1))


def curves(
    axes: Axes, grid: Array, lines: Curves, labels: Labels, log: bool | None = None, errors: Curves | None = None
) -> None:
    """Named functions of one grid. `log` overrides the grid's own scale. Those with `errors` get a band."""
    order, colours = np.argsort(grid), {}
    fit_axis(axes, "x", grid, log)
    for name, values in lines.items():
        (line,) = axes.plot(grid[order], values[order], marker="." if len(grid) <= 50 else "", lw=1.2, label=name)
        colours[name] = line.get_color()
    low, high = axes.get_ylim()
    for name, error in (errors or {}).items():
        # A huge error must not flatten the curves.
        edges = (np.clip(lines[name] + sign * error, 1.5 * low - high / 2, 1.5 * high - low / 2) for sign in (-1, 1))
        below, above = (edge[order] for edge in edges)
        axes.fill_between(grid[order], below, above, color=colours[name], alpha=0.3, lw=0.8 if len(grid) == 1 else 0)
    axes.set(xlabel=labels[0], ylabel=labels[1])
    if len(lines) > 1:
        axes.legend(fontsize="small", frameon=False)


def log_curves(
    axes: Axes, grid: Array, lines: Curves, labels: Labels, decades: int = 8, errors: Curves | None = None
) -> None:
    """The positive values at positive frequencies. Both axes are logarithmic, unless the grid is too narrow."""
    positive = grid > 0
    top = max(values[positive].max(initial=0.0) for values in lines.values())
    if not top > 0:
        axes.set(xlabel=labels[0], ylabel=labels[1], xticks=[], yticks=[])
        axes.text(0.5, 0.5, "no weight at\npositive frequencies", ha="center", va="center")
        return
    shown = {name: np.where(values > top / 10**decades, values, np.nan)[positive] for name, values in lines.items()}
    bands = {name: np.minimum(error[positive], 0.99 * shown[name]) for name, error in (errors or {}).items()}
    curves(axes, grid[positive], shown, labels, True, bands)
    axes.set_yscale("log")


def cell_edges(axis: Any, points: Real) -> Real:
    """Halfway between the points, as they appear on this axis."""
    if len(points) == 1:
        return points + np.array([-0.5, 0.5]) * (abs(points[0]) or 1.0)
    transform = axis.get_transform()
    padded = np.pad(transform.transform(points), 1, "reflect", reflect_type="odd")
    return np.asarray(transform.inverted().transform((padded[1:] + padded[:-1]) / 2))


def signed_scale(values: Real, decades: int = 0) -> Normalize:
    """Symmetric about zero, which is white. With `decades`, logarithmic over that many on each side."""
    top, colors = _largest(values), _matplotlib("colors")
    if decades and top:
        return colors.SymLogNorm(top / 10**decades, 0.2, -top, top)
    return colors.Normalize(-top or -1, top or 1)


def positive_scale(values: Real, decades: int = 0) -> Normalize:
    top, colors = _largest(values) or 1.0, _matplotlib("colors")
    return colors.LogNorm(top / 10**decades, top, clip=True) if decades else colors.Normalize(0, top)


def colour_map(
    axes: Axes, x: Array, y: Array, values: Real, scale: Normalize, labels: Labels, linear: bool = False
) -> QuadMesh:
    """`values` has axes (x, y)."""
    (x, columns), (y, rows) = (np.unique(grid, return_index=True) for grid in (x, y))
    fit_axis(axes, "x", x, False if linear else None)
    fit_axis(axes, "y", y, False if linear else None)
    axes.set(xlabel=labels[0], ylabel=labels[1])
    assert scale.vmin is not None
    edges, colours = (cell_edges(axes.xaxis, x), cell_edges(axes.yaxis, y)), "RdBu_r" if scale.vmin < 0 else "magma"
    shown = np.maximum(values[np.ix_(columns, rows)].T, scale.vmin)
    return axes.pcolormesh(*edges, shown, norm=scale, cmap=colours, rasterized=True)


def colour_bar(figure: Figure, mesh: QuadMesh, axes: Any, label: str = "") -> None:
    scale: Any = mesh.norm
    bar = figure.colorbar(mesh, ax=axes, label=label, pad=0.02)
    ends = bar.ax.get_ylim()
    if isinstance(scale, _matplotlib("colors").SymLogNorm):
        _tick_decades(bar.ax.yaxis, scale.linthresh, ends, 8)
    elif isinstance(scale, _matplotlib("colors").LogNorm):
        _tick_decades(bar.ax.yaxis, ends[0], ends, 8)
    else:
        bar.locator = _matplotlib("ticker").MaxNLocator(4, symmetric=scale.vmin != 0)
        bar.ax.ticklabel_format(axis="y", scilimits=(-2, 4))
        bar.ax.yaxis.set_offset_position("left")
