"""The summary and the picture of a scan."""

from collections.abc import Iterator
from math import ceil

import numpy as np

from hpcnrg.arrays import Real
from hpcnrg.post import drawing
from hpcnrg.post.output import plus_minus
from hpcnrg.report.arrays import draw_array, error_of
from hpcnrg.report.style import Style
from hpcnrg.store import Result

_FIRST = (
    "checks/leading_eigenvalue",
    "lattice/magnetization",
    "transport/",
    "dual_fermions/pairing",
    "observables/T_K",
    "observables/singlet_doublet",
    "observables/josephson_current",
)
_LATER = ("observables/Z", "observables/double", "lattice/energy", "lattice/chi/", "lattice/mu", "lattice/filling")
_LAST = ("observables/", "dual_fermions/", "matsubara/chi/", "xas/")
_PANELS, _COLUMNS, _ROWS = 12, 4, 40
_CROWDED = 0.15
_CROSSINGS = {"instability": "The leading eigenvalue reaches 1", "transition": "The magnetization vanishes"}


def _notable(result: Result) -> list[str]:
    """The scalars that change along the scan, the most telling ones first."""
    found, count = result["scan"], len(result.input["scan"]["key"])
    paths = [path for start in (*_FIRST, *_LATER, *_LAST) for path in found if path.startswith(start)]

    def changes(path: str) -> bool:
        values = np.real(found[path][()])
        known = values[np.isfinite(values)]
        is_scalar = all(
            axis in ("a", "b") or size == 1
            for axis, size in zip(found.axes(path)[count:], values.shape[count:], strict=True)
        )
        return is_scalar and len(known) > 0 and np.ptp(known) > 1e-5 * np.abs(known).max()

    own = [x for x in dict.fromkeys(paths) if "_error" not in x and "dn" not in x.rpartition("/")[2][:4]]
    return list(filter(changes, own)) or own[:1]


def summary(result: Result) -> Iterator[str]:
    keys, paths = result.input["scan"]["key"], _notable(result)[:_COLUMNS]
    for group in filter(result.__contains__, ("scan", "scan/backward")):
        if len(keys) == 1 and len(values := result["scan/values"]) <= _ROWS:
            rows = [[keys[0], *paths]] + [
                [f"{x:.6g}", *(_entry(result, f"{group}/{path}", i) for path in paths)] for i, x in enumerate(values)
            ]
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            yield "Scan:" if group == "scan" else "The way back:"
            yield from ("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
        for name, words in _CROSSINGS.items():
            if f"{group}/{name}" in result:
                pairs = zip(*(np.ravel(result[f"{group}/{name}{x}"]) for x in ("", "_error")), strict=True)
                places = ", ".join(f"{value:.5g}{plus_minus(error)}" for value, error in pairs)
                yield f"{words}{'' if group == 'scan' else ' on the way back'} at {keys[0]} = {places}"


def _entry(result: Result, path: str, index: int) -> str:
    """Of the first orbital."""
    if path not in result or np.isnan(value := np.ravel(result[path][index])[0].real):
        return "nan"
    error = error_of(result, path, "real")
    return f"{value:.6g}{plus_minus(None if error is None else np.ravel(error[index])[0])}"


def _spans_decades(values: Real) -> bool:
    """Whether most of them would crowd at zero on a linear axis."""
    return bool(values.min() > 0 and np.median(values) < _CROWDED * values.max())


def picture(result: Result) -> drawing.Figure:
    paths = _notable(result)[:_PANELS]
    columns = min(len(paths), 3)
    figure, axes = drawing.panels(
        ceil(len(paths) / columns), columns, f"Scan of {' and '.join(result.input['scan']['key'])}"
    )
    keys = zip("xy", ("scan/values", "scan/values_2"), strict=True)
    log = "".join(which for which, name in keys if name in result and _spans_decades(result[name][()]))
    for panel, path in zip(axes.flat, paths, strict=False):
        draw_array(result, f"scan/{path}", panel, Style(part="real", log=log))
    for panel in axes.flat[len(paths) :]:
        panel.axis("off")
    return figure
