"""Pictures made to order, on the user's own axes."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from hpcnrg.errors import InputError
from hpcnrg.post import drawing
from hpcnrg.report.arrays import draw_array
from hpcnrg.report.momenta import GROUPS, draw_a_k, draw_fermi_surface
from hpcnrg.report.style import Style
from hpcnrg.store import Result, browse, whole_of

_OF_MOMENTA = {"A_k": draw_a_k, "fermi_surface": draw_fermi_surface}


def plot(
    result: Result | str | os.PathLike[str],
    what: str,
    ax: Any = None,
    *,
    window: Sequence[float] | None = None,
    path: Any = None,
    log: str = "",
    bands: bool = False,
    part: str | None = None,
    at: Mapping[str, int] | None = None,
    **options: Any,
) -> Any:
    """Draw one quantity of a result or of its folder on the matplotlib axes `ax`, or on a new figure. Returns the axes.

    `what` is "A_k", "fermi_surface", or the path of an array. `window` limits the frequencies, `path` names the corners
    of a path in k, `log` has the letters x, y or c of the logarithmic scales, and `bands` adds the bare ones. `part` is
    "real", "imag" or "abs", and `at` gives an index for each axis too many. The `options` go to matplotlib.
    """
    if not isinstance(result, Result):
        with browse(result) as opened:
            return plot(opened, what, ax, window=window, path=path, log=log, bands=bands, part=part, at=at, **options)
    if not isinstance(what, str):
        raise InputError(f'what must be "A_k", "fermi_surface" or the path of an array, but is {what!r}.')
    result, what = whole_of(result, what)
    style, (group, _, name) = Style(window, path, log, bands, part, at or {}, options), what.strip("/").rpartition("/")
    ax = drawing.panels(1, 1, "", (4.2, 3.0))[1][0, 0] if ax is None else ax
    if name in _OF_MOMENTA and group in ("", *GROUPS) and not (at and group):
        if at or part or (path is not None and name != "A_k"):
            raise InputError(f"{name} takes no {'at' if at else 'part' if part else 'path'}. Remove it.")
        _OF_MOMENTA[name](result, group, ax, style)
    else:
        draw_array(result, what.strip("/"), ax, style)
    return ax
