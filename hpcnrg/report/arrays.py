"""Any array of a result as a curve with its error, or as a map."""

import difflib
from typing import Any

import numpy as np

from hpcnrg.arrays import Array, Real
from hpcnrg.errors import InputError
from hpcnrg.post.drawing import NU, NU_PRIME, OMEGA, Axes
from hpcnrg.report.style import PARTS, Coordinate, Style
from hpcnrg.store import ORBITAL_AXES, Result, is_scan

_KELDYSH = ("k1", "k2", "k3", "k4")
_SYMBOLS = {"nu": NU, "nu'": NU_PRIME, "omega": OMEGA, "k_1": "k₁ / 2π", "k_2": "k₂ / 2π"}
_FREQUENCIES = {"n": "nu", "n'": "nu'", "m": "omega"}
_PREFIXES = {"real": "Re ", "imag": "Im ", "abs": "abs "}


def error_of(result: Result, path: str, part: str) -> Real | None:
    """The errors that fit this part of the array best."""
    words = path.split("/")
    names = [
        [*words[:i], words[i] + suffix, *words[i + 1 :]]
        for suffix in (f"_{part}_error", "_error")
        for i in range(len(words))
    ]
    paths = ["/".join(name) for name in names] + [
        path.replace("checks/leading_eigenvalue", "lattice/leading_eigenvalue_error")
    ]
    return next((result[x][()] for x in paths if x != path and x in result and hasattr(result[x], "shape")), None)


def _coordinate(result: Result, path: str, axis: str, size: int) -> Coordinate:
    group = path.partition("/")[0]
    if is_scan(result) and axis.startswith("values"):
        return Coordinate(result.input["scan"]["key"][axis == "values_2"], result[f"scan/{axis}"])
    if is_scan(result) and axis == "q":
        return Coordinate.along(
            np.nanmax(result["scan/lattice/q"][()].reshape(-1, size, result["scan/lattice/q"].shape[-1]), 0)
        )
    name = _FREQUENCIES.get(axis, axis) if group == "matsubara" else axis
    grid = result.get(f"{group}/{name}".removesuffix("'"))
    if grid is None or len(grid) != size:
        is_mesh = axis in ("k_x", "k_y", "k_z")
        return (
            Coordinate(f"{axis} / 2π", np.arange(size) / size)
            if is_mesh
            else Coordinate(f"index of {axis}", np.arange(float(size)))
        )
    return Coordinate.along(grid) if grid.ndim == 2 else Coordinate(_SYMBOLS.get(name, name), grid)


def _place(result: Result, path: str, shape: tuple[int, ...], at: dict[str, int]) -> tuple[int | slice, ...]:
    """Orbitals are 0 unless `at` has them. Of three axes, the transfer frequency is that nearest to zero."""
    axes = result.axes(path)
    if unknown := set(at) - set(axes):
        raise InputError(f"{path} has no axis {unknown.pop()!r}. Its axes are {', '.join(axes)}.")
    chosen = {
        axis: 0
        for axis, size in zip(axes, shape, strict=True)
        if axis in ORBITAL_AXES or (size == 1 and not axis.startswith("values"))
    }
    for axis, index in at.items():
        first, size = int(axis in _KELDYSH), shape[axes.index(axis)]
        if not isinstance(index, int | np.integer) or not first <= index < first + size:
            raise InputError(
                f"the axis {axis} of {path} counts from {first} to {first + size - 1}, and has no {index!r}."
            )
        chosen[axis] = index - first
    free = [axis for axis in axes if axis not in chosen]
    if len(free) > 2 and free[0] in ("m", "omega"):
        chosen[free[0]] = int(np.abs(_coordinate(result, path, free[0], shape[axes.index(free[0])]).points).argmin())
        free = free[1:]
    if not 1 <= len(free) <= 2:
        remedy = "Fix all but two of them with `at`" if free else "A picture needs one or two with several points"
        raise InputError(f"{path} has the axes ({', '.join(axes)}). {remedy}.")
    return tuple(chosen.get(axis, slice(None)) for axis in axes)


def draw_array(result: Result, path: str, axes: Axes, style: Style) -> None:
    if path not in result:
        close = difflib.get_close_matches(path, list(result), 1)
        raise InputError(f"the result has no {path!r}." + (f" Did you mean {close[0]}?" if close else ""))
    if isinstance(whole := result[path], Result):
        raise InputError(f"{path} is a group. Name an array in it, such as {path}/{next(iter(whole))}.")
    if 0 in np.shape(whole):
        raise InputError(f"{path} is empty, so there is nothing to draw.")
    if style.bands or style.path is not None:
        raise InputError(f"bands and path are for A_k and the Fermi surface, and not for {path}. Remove them.")
    place = _place(result, path, np.shape(whole), dict(style.at))
    values, name = np.asarray(whole[place]), path.removeprefix("scan/").removeprefix("backward/").partition("/")[2]
    part = style.part or (
        "imag" if np.abs(np.nan_to_num(values.imag)).max() > 0.1 * np.abs(np.nan_to_num(values.real)).max() else "real"
    )
    label = (_PREFIXES[part] if np.iscomplexobj(values) or part == "abs" else "") + (name or path)
    free = [axis for axis, index in zip(result.axes(path), place, strict=True) if isinstance(index, slice)]
    coordinates = [_coordinate(result, path, axis, size) for axis, size in zip(free, values.shape, strict=True)]
    if len(free) == 2:
        _map(result, path, axes, style, coordinates, PARTS[part](values), label)
        return

    def curve(own: str, **options: Any) -> Any:
        error = error_of(result, own, part)
        return style.curve(
            axes,
            coordinates[0],
            PARTS[part](result[own][place]),
            None if error is None else error[place],
            label,
            **options,
        )

    line = curve(path)
    if (back := path.replace("scan/", "scan/backward/", 1)) != path and back in result:
        curve(back, linestyle="--", color=line.get_color(), markerfacecolor="none", markersize=6, label="_back")
    for found in _boundaries(result, path):
        if coordinates[0].label == result.input["scan"]["key"][0] and not np.ndim(result[found]):
            axes.axvline(result[found], color="grey", linestyle=":")
    if path == "scan/checks/leading_eigenvalue":
        axes.axhline(1.0, color="grey", linestyle=":")


def _boundaries(result: Result, path: str) -> list[str]:
    """Those of the way that this array of a scan is from."""
    group = "scan/backward" if path.startswith("scan/backward/") else "scan"
    return [found for name in ("instability", "transition") if (found := f"{group}/{name}") in result]


def _map(
    result: Result, path: str, axes: Axes, style: Style, coordinates: list[Coordinate], values: Array, label: str
) -> None:
    """Momenta run across. A plane of a scan gets its phase boundaries."""
    x, y = coordinates
    if y.momenta is not None:
        x, y, values = y, x, values.T
    style.map(axes, x, y, values, label, "x" if is_scan(result) else "xy")
    if is_scan(result) and [x.label, y.label] == result.input["scan"]["key"]:
        for found in _boundaries(result, path):
            axes.errorbar(result[found], y.points, xerr=result[f"{found}_error"], color="c", marker="o", markersize=3)
