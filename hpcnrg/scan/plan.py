"""The points of a scan, and the lines along which DMFT goes from one to the next."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcnrg.config import DmftTable
from hpcnrg.config.reader import ALTERNATIVES, Source, read_tables
from hpcnrg.config.scan import ScanTable, steps_of, with_value
from hpcnrg.errors import InputError
from hpcnrg.outputs import WholeInput, validated
from hpcnrg.post import Input

FORWARD, BACKWARD = "points", "backward"  # the folders of both ways
_PHYSICS = {"model", "bath", "lead", "lattice", "nrg", "psf"}


class Point(NamedTuple):
    values: tuple[float, ...]
    way: str = FORWARD


@dataclass(frozen=True)
class Scan:
    """`tables` are those of the input, without [scan]. Files are relative to `base`."""

    table: ScanTable
    tables: Mapping[str, Any]
    base: Path

    @cached_property
    def grids(self) -> list[list[float]]:
        return self.table.grids

    @cached_property
    def keys(self) -> list[str]:
        """As the manual spells them."""
        keys = []
        for key in self.table.keys:
            table, name, *_ = (step for step in steps_of(key) if isinstance(step, str))
            try:
                ((own_table, own),) = read_tables(WholeInput, {table: {name: 0}}, ())[0].items()
            except InputError as error:
                raise InputError(f"scan.key: {error}") from None
            keys.append(own_table + key[len(table) :].replace(name, next(iter(own)), 1))
        names = [key.rpartition(".")[2] for key in keys]
        if len(keys) == 2 and (keys[0] == keys[1] or ALTERNATIVES.get(names[0]) == names[1]):
            raise InputError(f"scan.key names one quantity twice, as {' and '.join(keys)}. Change one.")
        return keys

    def name(self, point: Point) -> str:
        return ",".join(f"{key}={value:.12g}" for key, value in zip(self.keys, point.values, strict=True))

    def folder(self, root: Path, point: Point) -> Path:
        """Where two phases coexist, the way back depends on where it turns."""
        turn = f"from_{self.grids[0][-1]:.12g}" if point.way == BACKWARD else ""
        return root / point.way / turn / self.name(point)

    def _given(self, point: Point) -> Input:
        tables = dict(self.tables)
        for key, value in zip(self.keys, point.values, strict=True):
            tables = with_value(tables, key, value)
        return validated(WholeInput, tables)

    def settings(self, point: Point) -> Input:
        try:
            return self._given(point).completed()
        except InputError as error:
            raise InputError(f"[scan] cannot have {self.name(point)}: {error}") from None

    @property
    def points(self) -> list[Point]:
        return list(map(Point, product(*self.grids)))

    @property
    def corners(self) -> list[Point]:
        return list(map(Point, product(*(sorted({min(grid), max(grid)}) for grid in self.grids))))

    @cached_property
    def continues(self) -> bool:
        """Whether a point starts from the one before it. An impurity has nothing to start from."""
        return self.table.direction != "independent" and self.settings(self.points[0]).lattice is not None

    @property
    def goes_back(self) -> bool:
        return self.table.direction == "both"

    @property
    def rows(self) -> list[list[Point]]:
        """Along the first key, in the order of its values."""
        return [[Point((value, *others)) for value in self.grids[0]] for others in product(*self.grids[1:])]

    @property
    def lines(self) -> list[list[Point]]:
        """No line depends on another. One that goes back has the turning point once."""
        if not self.continues:
            return [[point] for point in self.points]
        rows = [row[::-1] if self.table.direction == "backward" else row for row in self.rows]
        return [row + self.way_back(row)[-2::-1] for row in rows] if self.goes_back else rows

    def way_back(self, row: Sequence[Point]) -> list[Point]:
        """The same values in the same order, as the way back has them."""
        return [*(Point(point.values, BACKWARD) for point in row[:-1]), row[-1]] if self.continues else list(row)

    @property
    def physics(self) -> dict[str, Any]:
        """What all points of a folder must share, whenever they were added."""
        first = self.lines[0][0]
        given = self._given(first).model_dump(include=_PHYSICS, exclude_none=True)
        for key in self.keys:
            given = with_value(given, key, 0.0)
        found = dict(_flat("", given)) | {"scan.key": self.keys}
        # Where two phases coexist, the start and the way decide.
        if start := (self._given(first).dmft or DmftTable()).start:
            found["dmft.start"] = start
        rises = np.sign(self.grids[0][-1] - self.grids[0][0]) * (-1 if self.table.direction == "backward" else 1)
        way = {1: "upwards", -1: "downwards", 0: None}[int(rises)] if self.continues else "independent"
        return found | ({"scan.direction": way} if way and "lattice" in given else {})


def _flat(prefix: str, node: Any) -> Iterator[tuple[str, Any]]:
    """The points judge a file by its values."""
    if not isinstance(node, dict):
        yield prefix.lstrip("."), node
        return
    for key, value in node.items():
        yield from () if key == "file" else _flat(f"{prefix}.{key}", value)


def read_request(source: Source, overrides: Sequence[str] = ()) -> Scan | tuple[Input, Path]:
    """A scan, all of whose points are good inputs. Or else the input, and the folder that its paths start from."""
    tables, base = read_tables(WholeInput, source, overrides)
    if "scan" not in tables:
        return validated(WholeInput, tables).completed(), base
    table = validated(Input, {"scan": tables.pop("scan")}).scan
    assert table is not None
    scan = Scan(table, tables, base)
    for point in scan.points:
        scan.settings(point)
    return scan
