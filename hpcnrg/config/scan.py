"""The table [scan], and the tables of one of its points. docs/scans.md describes it."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Discriminator, Field, Tag

from hpcnrg.arrays import Real
from hpcnrg.config.base import RealGrid, Span, Table, form, grid_points
from hpcnrg.config.reader import ALTERNATIVES
from hpcnrg.errors import InputError

MOST_POINTS = 10**4
_KEY = re.compile(r"[A-Za-z_]\w*(\[\d+\])?(\.[A-Za-z_]\w*(\[\d+\])?){1,2}", re.ASCII)
_NO_NUMBERS = ("scan", "parallel", "checkpoint")
_NO_QUANTITIES = ("orbitals", "channels", "orbital", "column", "column_dn", "hamiltonian")


def _depth(values: object) -> str:
    return (
        "[grids]" if isinstance(values, list) and any(isinstance(x, list | dict | Span) for x in values) else "[grid]"
    )


_Two = Field(min_length=1, max_length=2)
_Keys = Annotated[Annotated[list[str], _Two, Tag("[list]")] | Annotated[str, Tag("[other]")], Discriminator(form)]
_Grids = Annotated[
    Annotated[list[RealGrid], _Two, Tag("[grids]")] | Annotated[RealGrid, Tag("[grid]")], Discriminator(_depth)
]


class ScanTable(Table):
    key: _Keys
    values: _Grids
    direction: Literal["forward", "backward", "both", "independent"] = "forward"

    @property
    def keys(self) -> list[str]:
        keys = [key.strip() for key in ([self.key] if isinstance(self.key, str) else self.key)]
        for key in keys:
            if not _KEY.fullmatch(key):
                raise InputError(f'scan.key must be of the form "table.key", such as "model.T", but is {key[:60]!r}.')
            if key.lower().startswith(tuple(f"{table}." for table in _NO_NUMBERS)):
                raise InputError(f"scan.key: {key} changes no result, so it cannot be scanned. Name another key.")
            if key.lower().rpartition(".")[2] in _NO_QUANTITIES:
                raise InputError(f"scan.key: {key} is no quantity, so it cannot be scanned. Use separate runs.")
        return keys

    @property
    def grids(self) -> list[list[float]]:
        """For each key. Values are rounded to 12 digits, so that a longer grid finds the folders of a shorter one."""
        given: Any = self.values if _depth(self.values) == "[grids]" else [self.values]
        if len(given) != len(self.keys):
            raise InputError("scan.values must be one grid for one key, and a list of two grids for two. Change it.")
        points = list(map(_points, given))
        if (count := np.prod(list(map(len, points)))) > MOST_POINTS:
            raise InputError(f"scan.values has {count} points, and at most {MOST_POINTS} are allowed. Use fewer.")
        grids = [[float(f"{value:.12g}") + 0.0 for value in x] for x in points]
        if any(len(set(grid)) < len(grid) for grid in grids):
            raise InputError('scan.values has a value twice. Remove it; scan.direction = "both" makes the way back.')
        return grids


def _points(grid: Span | list[float]) -> Real:
    if isinstance(grid, list):
        return np.array(grid)
    if grid.scale == "log":
        return np.geomspace(grid.min, grid.max, grid.points)
    points = grid_points(grid)
    return np.where(np.abs(points) > 1e-14 * np.ptp(points), points, 0.0)


def steps_of(key: str) -> list[str | int]:
    """ "bath[1].Delta" is bath, 1, Delta."""
    return [int(word) if word.isdecimal() else word for word in re.findall(r"\w+", key)]


def with_value(tables: Mapping[str, Any], key: str, value: float) -> dict[str, Any]:
    """A key of [[bath]] or [[lead]] without a number is set in all of them."""

    def changed(node: Any, steps: list[str | int]) -> Any:
        if not steps:
            return int(value) if value.is_integer() and abs(value) < 2**53 else value
        step, rest = steps[0], steps[1:]
        if isinstance(step, int):
            if not isinstance(node, list) or step >= len(node):
                raise InputError(f"scan.key: {key} needs a list with the entry {step}, counted from 0. Give one.")
            return [changed(x, rest) if i == step else x for i, x in enumerate(node)]
        if isinstance(node, list) and all(isinstance(x, dict) for x in node):
            return [changed(x, steps) for x in node]
        own = node if isinstance(node, dict) else {}
        name = next((name for name in own if name.lower() == step.lower()), step)
        rivals = [rival for one, rival in ALTERNATIVES.items() if one.lower() == step.lower()]
        return {x: kept for x, kept in own.items() if x not in rivals} | {name: changed(own.get(name), rest)}

    return dict(changed(dict(tables), steps_of(key)))
