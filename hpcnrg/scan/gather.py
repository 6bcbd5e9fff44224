"""The result of a whole scan: each scalar of its points, with the scan's axes in front."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from hpcnrg import hdf5
from hpcnrg.arrays import Array
from hpcnrg.errors import HpcnrgError, InputError
from hpcnrg.scan.crossing import FINDERS, Crossing, Scalars, located
from hpcnrg.scan.ledger import PENDING, Ledger
from hpcnrg.scan.plan import BACKWARD, FORWARD, Point
from hpcnrg.store import ResultWriter, browse, writing_result

_SMALL_AXES = {"a", "b", "m", "q"}  # orbitals, and those of chi(q)
_MOST_NUMBERS = 1000
_TELLS_PHASES, _JUMP = ("observables/Z/up", "lattice/magnetization"), 0.3
_NAMED = 3  # points in a warning


@dataclass(frozen=True)
class Findings:
    """What one point has found."""

    arrays: dict[str, Array]
    axes: dict[str, tuple[str, ...]]
    warnings: list[str]

    @property
    def scalars(self) -> Scalars:
        return {path: float(np.real(values)) for path, values in self.arrays.items() if not values.ndim}


@dataclass(frozen=True)
class Gatherer:
    """For one rank."""

    ledger: Ledger
    _known: dict[Point, Findings] = field(default_factory=dict)

    def findings(self, point: Point) -> Findings | None:
        if point not in self._known and not self.ledger.obstacle(point):
            with browse(self.ledger.scan.folder(self.ledger.root, point)) as result:
                paths = [path for path in result if set(result.axes(path)) <= _SMALL_AXES or path == "lattice/q"]
                arrays = {x: np.asarray(result[x][()]) for x in paths if np.prod(result[x].shape) <= _MOST_NUMBERS}
                self._known[point] = Findings(arrays, {path: result.axes(path) for path in arrays}, result.warnings)
        return self._known.get(point)

    def scalars(self, point: Point) -> Scalars | None:
        return found.scalars if (found := self.findings(point)) else None

    def write(self) -> None:
        """Another part of the scan may finish meanwhile, and must not lose its points to this file."""
        every, written = [point for line in self.ledger.scan.lines for point in line], None
        while written != (obstacles := {point: self.ledger.obstacle(point) for point in every}):
            if all(obstacles.values()):
                point, cause = next((pair for pair in obstacles.items() if pair[1] != PENDING), (every[0], PENDING))
                raise HpcnrgError(f"no point of the scan has a result. At {self.ledger.scan.name(point)}: {cause}")
            self._write(written := obstacles)

    def _write(self, obstacles: dict[Point, str]) -> None:
        scan = self.ledger.scan
        names = ["values"] if len(scan.grids) == 1 else ["values_1", "values_2"]
        ways = {"scan": scan.rows} | ({"scan/backward": list(map(scan.way_back, scan.rows))} if scan.goes_back else {})
        with writing_result(self.ledger.root, 2**20 + 2**15 * len(obstacles), True) as file:
            for name, grid in zip(names, scan.grids, strict=True):
                file.put(f"scan/{name}", grid, name)
            if len(names) == 2:
                file.put(
                    "scan/values", np.stack(np.meshgrid(*scan.grids, indexing="ij"), -1), "values_1, values_2, key"
                )
            for group, rows in ways.items():
                self._put_arrays(file, group, rows, names)
                self._put_crossings(file, group, rows, names)
            settings = scan.settings(scan.points[0]).changed(scan=scan.table.model_copy(update={"key": scan.keys}))
            file.annotate(input=settings.model_dump(exclude_none=True), physics=scan.physics, notes=[])
            file.annotate(warnings=[*self._warnings(obstacles), *self._junctions()], run={"token": hdf5.new_token()})

    def _put_arrays(self, file: ResultWriter, group: str, rows: Sequence[Sequence[Point]], names: list[str]) -> None:
        """An array whose shape differs between the points is left out."""
        found = [self.findings(point) for column in zip(*rows, strict=True) for point in column]
        shape = tuple(map(len, self.ledger.scan.grids))
        for path, axes in {path: axes for one in found if one for path, axes in one.axes.items()}.items():
            arrays = [one.arrays.get(path) if one else None for one in found]
            if len(shapes := {array.shape for array in arrays if array is not None}) == 1:
                missing = np.full(shapes.pop(), np.nan)
                values = np.array([missing if array is None else array for array in arrays]) + 0.0
                file.put(f"{group}/{path}", values.reshape(*shape, *missing.shape), ", ".join([*names, *axes]))

    def _put_crossings(self, file: ResultWriter, group: str, rows: Sequence[Sequence[Point]], names: list[str]) -> None:
        for name in FINDERS:
            found = [crossing(self.ledger, name, row, self.scalars, self.scalars) for row in rows]
            if any(found):
                pairs: Any = np.array([(one.value, one.error) if one else (np.nan, np.nan) for one in found]).T
                for suffix, values in zip(("", "_error"), pairs if names[1:] else pairs[:, 0], strict=True):
                    file.put(f"{group}/{name}{suffix}", values, ", ".join(names[1:]))

    def _warnings(self, obstacles: dict[Point, str]) -> list[str]:
        """One for each cause of a failure, and one for each check that is poor somewhere."""
        causes: dict[str, list[tuple[Point, str]]] = {}
        for point, obstacle in obstacles.items():
            found = self.findings(point)
            texts = found.warnings if found else [f"no result, so the scan has NaN: {obstacle}"]
            for text in texts:
                causes.setdefault("".join(filter(str.isalpha, text))[:60], []).append((point, text))
        return [f"{self._where([point for point, _ in own])}: {own[0][1]}" for own in causes.values()]

    def _junctions(self) -> Iterator[str]:
        """A line's first point did not start from those that were later put before it. A jump there may be false."""
        scan, origins = self.ledger.scan, self.ledger.origins()
        for before, point in (pair for line in scan.lines for pair in pairwise(line)):
            if (
                point.way == FORWARD
                and point.values[0] in origins
                and (old := self.findings(point))
                and (new := self.findings(before))
            ):
                pairs = (
                    (old.arrays[path], new.arrays[path])
                    for path in _TELLS_PHASES
                    if path in old.arrays and path in new.arrays
                )
                if any(np.abs(a - b).max() > _JUMP * max(np.abs([a, b]).max(), 0.05) for a, b in pairs):
                    yield (
                        f"{scan.name(point)} was computed before {scan.name(before)}, and did not start from it. They "
                        "differ so much that it and the points after it may be in another phase. A new --out tells."
                    )

    def _where(self, points: Sequence[Point]) -> str:
        first, *others = (str(self.ledger.scan.folder(Path(), point)) for point in points)
        more = f" and {len(others) - _NAMED} more" if len(others) > _NAMED else ""
        return f"in {first}" + (f" (and likewise in {', '.join(others[:_NAMED])}{more})" if others else "")


def crossing(
    ledger: Ledger,
    name: str,
    row: Sequence[Point],
    known: Callable[[Point], Scalars | None],
    probe: Callable[[Point], Scalars | None],
) -> Crossing | None:
    """Along one row. Further points are asked of `probe`, if the key takes any value."""
    first, scan = row[0], ledger.scan
    way = BACKWARD if any(point.way == BACKWARD for point in row) else FORWARD

    def at(value: float) -> Scalars | None:
        point = Point((value, *first.values[1:]), way)
        try:
            scan.settings(point)
        except InputError:
            return None
        return probe(point)

    points = {point.values[0]: scalars for point in row if (scalars := known(point))}
    return located(FINDERS[name], points, at, (scan.settings(first).target or 0.01) / 2)
