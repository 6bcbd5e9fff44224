"""The output folder: where each record lives, and which ones belong to this calculation."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hpcnrg import hdf5
from hpcnrg.arrays import Real
from hpcnrg.errors import InputError
from hpcnrg.parallel.comm import Comm
from hpcnrg.store import records, views
from hpcnrg.store.records import Damaged, Pieces, Record

RESULT, SCAN = "result.h5", "scan.json"
_EXPECTED = "expected.json"
# Strict, because damaged records and leftovers are deleted, and a user's own files must never be.
_STEM = r"z\d+_(shells|[234]p(_[-\d,]+m[\d,]+)+(@[0-9a-f]+)?)"
_RECORD = re.compile(rf"{_STEM}\.h5")
_LEFTOVER = re.compile(rf"{_STEM}\.[\w.]+\.(tmp|part)|((result|loop|spare)\.h5|\.lock)\.[0-9a-f]+\.tmp")


@dataclass
class Folder:
    """`physics` maps each input key that the PSFs depend on to its value. Every record carries a copy.

    `basis` marks the PSFs of an operator basis other than the built-in models'. Records with one of the
    `superseded` physics are what a refinement has left behind, and `tidy` deletes them.
    """

    root: Path
    physics: dict[str, Any]
    mpio: bool = hdf5.HAS_MPIO
    basis: str = ""
    superseded: Sequence[Mapping[str, Any]] = ()
    good: dict[Path, Record] = field(default_factory=dict)
    _written: set[Path] = field(default_factory=set)

    def shells(self, z: int) -> Path:
        return self.root / "checkpoints" / f"z{z}_shells.h5"

    def sweep(self, z: int, task: str) -> Path:
        return self.root / "checkpoints" / f"z{z}_{task}{self.basis}.h5"

    def psf(self, z: int, task: str) -> Path:
        return self.root / "psf" / f"z{z}_{task}{self.basis}.h5"

    def stored_tasks(self, z: int) -> list[str]:
        names = (path.stem.partition("_")[2].partition("@")[0] for path in self.good)
        return sorted({name for name in names if self.psf(z, name) in self.good})

    def write(
        self, path: Path, meta: Mapping[str, Any], arrays: Mapping[str, Real], comm: Comm, earlier: Pieces | None = None
    ) -> Record:
        with hdf5.writing(path):
            views.make_folder(path.parent)
        if comm.rank == 0:
            self._written.add(path)
        marked = {**meta, "name": path.stem, "physics": self.physics}
        return records.write(path, marked, arrays, comm, self.mpio, earlier)

    def expect(self, paths: list[Path]) -> None:
        """List the records that this run is to have, and the result that it is to replace, for `hpcnrg status`."""
        names = [str(path.relative_to(self.root)) for path in paths]
        hdf5.write_json(self.root / _EXPECTED, {"records": names, "earlier_result": result_stamp(self.root)})

    def survey(self, comm: Comm) -> list[str]:
        """Verify every record, and return what is damaged. Refuses a folder with other physics."""
        paths = comm.from_root(lambda: record_paths(self.root))
        found: dict[Path, Record | Damaged] = {}
        for path in paths[comm.rank :: comm.size]:
            try:
                record = Record.open(path)
                if record.meta["physics"] != self.physics and record.meta["physics"] in self.superseded:
                    continue
                found[path] = record
                check_physics(self.physics, record.meta["physics"], self.root, path)
                if record.meta["name"] != path.stem:
                    raise Damaged(path, "it was renamed")
                record.verify()
            except Damaged as damage:
                found[path] = damage
        everything = {path: state for part in comm.allgather(found) for path, state in part.items()}
        self.good = {path: state for path, state in sorted(everything.items()) if isinstance(state, Record)}
        comm.from_root(self._check_result)
        return [str(state) for state in everything.values() if isinstance(state, Damaged)]

    def refresh(self, comm: Comm) -> None:
        """Learn of the records that were written since the survey. Only its writer is sure to see one at once."""

        def readable(paths: Iterable[Path]) -> dict[Path, Record]:
            found = {}
            for path in paths:
                with suppress(Damaged):
                    found[path] = Record.open(path)
                    check_physics(self.physics, found[path].meta["physics"], self.root, path)
            return found

        new = {path: record for part in comm.allgather(readable(self._written)) for path, record in part.items()}
        old = comm.from_root(lambda: readable(path for path in record_paths(self.root) if path not in new))
        self.good = dict(sorted((old | new).items()))
        self._written.clear()

    def tidy(self) -> None:
        """Delete damaged records and what killed jobs left half written. Only for the holder of the lock."""
        psfs = {path.name for path in self.good if path.parent.name == "psf"}
        for path in record_paths(self.root):
            if path not in self.good or (path.parent.name == "checkpoints" and path.name in psfs):
                records.remove(path)
                self.good.pop(path, None)
        used = {path.with_name(piece[0] or path.name) for path, r in self.good.items() for piece in r.pieces.values()}
        for path in set(_matching(self.root, ("", "psf", "checkpoints"), _LEFTOVER)) - used:
            with hdf5.writing(path):
                path.unlink(missing_ok=True)

    def _check_result(self) -> None:
        views.renew(path := self.root / RESULT)
        if path.exists():
            try:
                with hdf5.open_to_read(path) as file:
                    version, physics = int(file.attrs["format_version"]), json.loads(file.attrs["physics"])
            except hdf5.READ_ERRORS as error:
                if self.good:
                    return
                raise InputError(f"{path} is not a result of hpcnrg. Move it, or choose another --out.") from error
            hdf5.check_version(version, path)
            if physics not in self.superseded:
                check_physics(self.physics, physics, self.root, path)


def check_physics(own: Mapping[str, Any], stored: Mapping[str, Any], root: Path, source: Path) -> None:
    keys = [key for key in sorted({*stored, *own}) if stored.get(key) != own.get(key)]
    changes = [f"{key} ({_brief(stored.get(key))} there, {_brief(own.get(key))} now)" for key in keys]
    if changes:
        raise InputError(
            f"{root} holds a calculation with other settings, in {source.name}: {', '.join(changes)}. "
            "Nothing was overwritten. Choose another --out, or restore these keys."
        )


def _matching(root: Path, folders: tuple[str, ...], pattern: re.Pattern[str]) -> list[Path]:
    return sorted(path for name in folders for path in views.listing(root / name) if pattern.fullmatch(path.name))


def record_paths(root: Path) -> list[Path]:
    return _matching(root, ("checkpoints", "psf"), _RECORD)


def stored_physics(root: Path) -> dict[str, Any]:
    """That of the first file that can be read, or nothing. `Folder.survey` reports what is wrong with the others."""
    views.listing(root)  # a job starts here, and the last one may have run on another host
    for path in record_paths(root):
        with suppress(Damaged):
            return dict(Record.open(path).meta["physics"])
    return result_physics(root)


def stored_grid_sizes(root: Path) -> dict[str, int]:
    """The points of the "coarse" and the "fine" grid of a 2p PSF, by that name and psf.bins_per_decade."""
    for path in record_paths(root):
        with suppress(Damaged):
            if "fine" in (record := Record.open(path)).pieces:
                bins = record.meta["physics"]["psf.bins_per_decade"]
                return {f"{name} {bins:g}": record.pieces[name][2][0] for name in ("coarse", "fine")}
    return {}


def result_physics(root: Path) -> dict[str, Any]:
    views.renew(root / RESULT)
    with suppress(*hdf5.READ_ERRORS), hdf5.open_to_read(root / RESULT) as file:
        return dict(json.loads(file.attrs["physics"]))
    return {}


def result_stamp(root: Path) -> str | None:
    """Differs between any two results, since it holds their run times. None without a readable result."""
    views.renew(root / RESULT)
    try:
        with hdf5.open_to_read(root / RESULT) as file:
            return str(file.attrs["run"])
    except hdf5.READ_ERRORS:
        return None


def read_expected(root: Path) -> tuple[list[str], str | None]:
    """The records that the latest run needs, and the stamp of the result that it found."""
    views.renew(root / _EXPECTED)
    try:
        listing = json.loads((root / _EXPECTED).read_text())
        return list(listing["records"]), listing["earlier_result"]
    except (OSError, ValueError, KeyError, TypeError):
        return [], None


def _brief(value: Any) -> str:
    text = "unset" if value is None else str(value)
    return text if len(text) < 40 else text[:36] + "..."
