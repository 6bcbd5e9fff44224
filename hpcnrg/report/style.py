"""What a user asks of a picture, and the two kinds that honour it: a curve and a map."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from hpcnrg.arrays import Array, Mask, Real
from hpcnrg.errors import InputError
from hpcnrg.lattice.momenta import Given, distances
from hpcnrg.post import drawing
from hpcnrg.post.drawing import Axes
from hpcnrg.post.plots import name_corners

PARTS: dict[str, Callable[[Array], Real]] = {"real": np.real, "imag": np.imag, "abs": np.abs}
_DECADES = 3


class Coordinate(NamedTuple):
    """An axis of a picture. One of `momenta` runs along their path."""

    label: str
    points: Real
    momenta: Real | None = None

    @classmethod
    def along(cls, momenta: Real) -> "Coordinate":
        return cls("", distances(momenta), momenta)


@dataclass(frozen=True)
class Style:
    """The arguments of `hpcnrg.plot`. `options` are for matplotlib."""

    window: Sequence[float] | None = None
    path: Given = None
    log: str = ""
    bands: bool = False
    part: str | None = None
    at: Mapping[str, int] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.window is not None and not _is_interval(self.window):
            raise InputError(f"window must be two finite numbers, the lower one first, but is {self.window!r}.")
        if not isinstance(self.at, Mapping):
            raise InputError(f'at must map axes to indices, as in {{"a": 1}}, but is {self.at!r}.')
        if self.path is not None and not isinstance(self.path, str | Sequence | np.ndarray):
            raise InputError(f"path must name corners, or list their vectors, but is {self.path!r}.")
        if not isinstance(self.log, str) or set(self.log) - set("xyc"):
            raise InputError(
                f'log must have some of the letters x, y and c (for the colours), such as "xy", but is {self.log!r}.'
            )
        if self.part not in (None, *PARTS):
            raise InputError(f"part must be one of {', '.join(PARTS)}, but is {self.part!r}.")

    def inside(self, coordinate: Coordinate) -> Mask:
        """The points in the window, and their neighbours outside it, so that a picture fills it."""
        x = coordinate.points
        if self.window is None or coordinate.momenta is not None:
            return np.ones(len(x), bool)
        low, high = self.window
        if high < x.min() or low > x.max():
            raise InputError(
                f"the window has none of the values of {coordinate.label}, which run from {x.min():g} to {x.max():g}."
            )
        return np.asarray((x >= x[x <= low].max(initial=-np.inf)) & (x <= x[x >= high].min(initial=np.inf)))

    def curve(self, axes: Axes, x: Coordinate, values: Real, error: Real | None, label: str, /, **options: Any) -> Any:
        """Returns the line."""
        shown = np.flatnonzero(self.inside(x))
        shown = shown[np.argsort(x.points[shown], kind="stable")]
        points, values = x.points[shown], values[shown]
        usual: dict[str, Any] = {"marker": "o", "markersize": 3} if len(points) <= 50 else {}
        (line,) = axes.plot(points, values, **(usual | drawing.line_options(self.options) | options))
        _scale(axes, "x", points, "x" in self.log)
        _scale(axes, "y", values, "y" in self.log)
        if error is not None:  # a huge error must not flatten the curve
            limits = axes.get_ylim()
            axes.fill_between(
                points, values - error[shown], values + error[shown], color=line.get_color(), alpha=0.3, lw=0
            )
            if np.nanmax(error[shown], initial=0.0) > np.ptp(limits) > 1e-3 * np.abs(limits).max():
                axes.set_ylim(limits)
        self._finish(axes, "x", x)
        axes.set_ylabel(label)
        return line

    def map(self, axes: Axes, x: Coordinate, y: Coordinate, values: Real, label: str, windowed: str = "xy") -> None:
        """`values` has axes (x, y). The window is for the `windowed` ones."""
        columns, rows = (self.inside(own) | (name not in windowed) for name, own in (("x", x), ("y", y)))
        values, options, decades = values[np.ix_(columns, rows)], dict(self.options), _DECADES if "c" in self.log else 0
        known = values[np.isfinite(values)]
        signed = known.min(initial=0.0) < -1e-3 * known.max(initial=0.0)
        scale = (drawing.signed_scale if signed else drawing.positive_scale)(values, decades)
        if not (signed or decades) and known.min(initial=np.inf) > known.max(initial=0.0) / 3:
            scale.vmin = float(known.min())
        scale.vmin, scale.vmax = options.pop("vmin", scale.vmin), options.pop("vmax", scale.vmax)
        edges = []
        for name, points in (("x", x.points[columns]), ("y", y.points[rows])):
            _scale(axes, name, points, name in self.log)
            edges.append(drawing.cell_edges(getattr(axes, f"{name}axis"), np.sort(points)))
        ordered = values[
            np.ix_(np.argsort(x.points[columns], kind="stable"), np.argsort(y.points[rows], kind="stable"))
        ]
        has_bar = options.pop("colorbar", True)
        usual: dict[str, Any] = {"norm": scale, "cmap": "RdBu_r" if signed else "magma", "rasterized": True}
        mesh = axes.pcolormesh(*edges, ordered.T, **(usual | options))
        if has_bar:
            axes.figure.colorbar(mesh, ax=axes, label=label, pad=0.02)
        for name, own in (("x", x), ("y", y)):
            self._finish(axes, name, own, name in windowed)

    def _finish(self, axes: Axes, which: str, coordinate: Coordinate, windowed: bool = True) -> None:
        axes.set(**{f"{which}label": coordinate.label})
        if coordinate.momenta is not None and which == "x":
            name_corners(axes, coordinate.momenta)
        elif self.window is not None and windowed and coordinate.momenta is None:
            low, high = self.window
            is_log = getattr(axes, f"get_{which}scale")() == "log"
            axes.set(**{f"{which}lim": (None if is_log and low <= 0 else low, high)})


def _is_interval(window: Any) -> bool:
    try:
        low, high = window
        return bool(-np.inf < low < high < np.inf)
    except (TypeError, ValueError):
        return False


def _scale(axes: Axes, which: str, points: Array, logarithmic: bool) -> None:
    """A logarithmic axis is mirrored if it has negative values."""
    sizes = np.abs(points[np.isfinite(points) & (points != 0)])
    if logarithmic and len(sizes):
        is_positive = np.nanmin(points) >= 0
        options = {} if is_positive else {"linthresh": max(sizes.min(), 1e-8 * sizes.max()), "linscale": 0.3}
        getattr(axes, f"set_{which}scale")("log" if is_positive else "symlog", **options)
