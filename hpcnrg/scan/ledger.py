"""scan.json, and the note beside each point's folder: which scan a folder holds, and how each point has ended."""

import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpcnrg import hdf5
from hpcnrg.errors import InputError
from hpcnrg.scan.plan import Point, Scan
from hpcnrg.store import RESULT, SCAN, lock, record_paths, result_physics, result_stamp, views
from hpcnrg.store.folder import check_physics
from hpcnrg.store.formats import scan_physics
from hpcnrg.store.journal import fingerprint
from hpcnrg.version import VERSION

PENDING = "it is not computed yet"


def _read(path: Path) -> dict[str, Any]:
    """Nothing, if it is missing or damaged: the folders of the points know all that matters."""
    views.renew(path)
    found: dict[str, Any] = {}
    with suppress(OSError, ValueError, TypeError, RecursionError):
        found = dict(json.loads(path.read_text()))
    if isinstance(version := found.get("format_version"), int):
        hdf5.check_version(version, path)
    return found


def _note_path(folder: Path) -> Path:
    return folder.with_name(f"{folder.name}.json")


def _files(node: Any) -> Iterator[str]:
    if isinstance(node, dict):
        yield from filter(None, [node.get("file")])
    for child in node.values() if isinstance(node, dict) else node if isinstance(node, list) else ():
        yield from _files(child)


@dataclass(frozen=True)
class Ledger:
    """For one rank."""

    scan: Scan
    root: Path

    def check(self) -> None:
        """Refuses a folder that holds anything else."""
        root, own = self.root, json.loads(json.dumps(self.scan.physics))
        if root.exists() and not root.is_dir():
            raise InputError(f"--out {root} is a file. Name a folder.")
        has_other = (root / RESULT).exists() and "scan.key" not in result_physics(root) and not (root / SCAN).exists()
        if has_other or record_paths(root) or (root / "dmft").is_dir():
            raise InputError(f"{root} holds a single calculation, and no scan. Choose another --out.")
        if isinstance(stored := _read(root / SCAN).get("physics") or result_physics(root), dict) and stored:
            # A single value goes neither way, and a loop that has begun needs its start no more.
            waived = {"scan.direction"} - (stored.keys() & own.keys()) | {"dmft.start"} - own.keys()
            stored, own = ({key: x for key, x in keys.items() if key not in waived} for keys in (stored, own))
            check_physics(own, scan_physics(stored), root, root / SCAN)

    def begin(self) -> None:
        points = [point for line in self.scan.lines for point in line]
        with hdf5.writing(self.root):
            for parent in {self.scan.folder(self.root, point).parent for point in points}:
                views.make_folder(parent, parents=True)
        physics = _read(self.root / SCAN).get("physics")
        contents = {"physics": (physics if isinstance(physics, dict) else {}) | self.scan.physics}
        folders = [str(self.scan.folder(Path(), point)) for point in points]
        origins = sorted({*self.origins(), points[0].values[0]})
        hdf5.write_json(self.root / SCAN, contents | {"points": folders, "origins": origins})

    def origins(self) -> list[float]:
        """The values of the first key at which the lines have begun, in this run and in earlier ones."""
        found = _read(self.root / SCAN).get("origins")
        return [x for x in found if isinstance(x, float)] if isinstance(found, list) else []

    def _source(self, point: Point) -> str:
        """All that a point's result depends on, but for its start."""
        ignored: Any = {"parallel": True, "checkpoint": True, "dmft": {"start"}}
        tables = self.scan.settings(point).model_dump(exclude_none=True, exclude=ignored)
        stamps = []
        for name in _files(tables):
            with suppress(OSError, ValueError):
                stamps.append(((status := (self.scan.base / name).stat()).st_size, status.st_mtime))
        return fingerprint([VERSION, tables, stamps])

    def note(self, point: Point, failure: str) -> None:
        folder = self.scan.folder(self.root, point)
        hdf5.write_json(
            _note_path(folder), {"source": self._source(point), "result": result_stamp(folder), "failure": failure}
        )

    def obstacle(self, point: Point) -> str:
        """Why the point has no result for this input. Empty if it has one."""
        folder = self.scan.folder(self.root, point)
        note = _read(_note_path(folder))
        if note.get("source") != self._source(point):
            return PENDING
        return str(note.get("failure") or ("" if result_stamp(folder) == note.get("result") else PENDING))


def status(root: Path) -> str | None:
    """None if the folder holds no scan."""
    if not (names := _read(root / SCAN).get("points")):
        return None
    notes = {name: _read(_note_path(root / str(name))) for name in names}
    failed = [f"Failed: {name}: {note['failure']}" for name, note in notes.items() if note.get("failure")]
    running = [f"Running: {name} ({job})" for name in names if (job := lock.holder(root / str(name)))]
    kept = (note for name, note in notes.items() if note and note.get("result") == result_stamp(root / str(name)))
    done = sum(not note.get("failure") for note in kept)
    return "\n".join([f"{root}: a scan, with {done} of {len(names)} points finished", *running, *failed])
