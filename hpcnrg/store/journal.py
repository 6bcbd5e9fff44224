"""post/: the checkpoints of an unfinished post-processing, one record for each step (see docs/files.md).

Nothing is written until a checkpoint is due, so a short run leaves no trace. Only rank 0 touches the files.
"""

import hashlib
import json
import re
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcnrg import hdf5
from hpcnrg.correlators import Arrays, Steps
from hpcnrg.errors import Stopped
from hpcnrg.parallel.comm import Comm
from hpcnrg.parallel.stop import StopRequest
from hpcnrg.store import records
from hpcnrg.store.folder import RESULT
from hpcnrg.store.records import Damaged, Record

JOURNAL = "post"
# Strict, because these files are deleted, and a user's own must never be.
_RECORD = re.compile(r"step_[0-9a-f]{16}\.h5")
_DRAFT = re.compile(rf"({_RECORD.pattern}|{re.escape(RESULT)})\.[0-9a-f]+\.tmp")
_WORK_PER_SAVING = 10  # however short the interval, checkpoints take at most a tenth of the time


def fingerprint(description: Any) -> str:
    return hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()[:16]


class _Unsaved(NamedTuple):
    state: Callable[[], Arrays]
    notes: Any


class Journal(Steps):
    """For the holder of the folder's lock. Steps with another `source`, a digest of input and PSFs, are deleted."""

    def __init__(
        self, root: Path, source: str, comm: Comm, stop: StopRequest, interval: float, say: Callable[[str], None]
    ) -> None:
        super().__init__(comm)
        self._root, self._source, self._stop, self._interval, self._say = root, source, stop, interval, say
        self._stored: dict[str, Any] = comm.from_root(self._survey)  # the notes of each step on disk
        self._unsaved: dict[str, _Unsaved] = {}
        self._passed: set[str] = set()
        self._obsolete: set[str] = set()
        self._earliest, self._next = 0.0, time.monotonic() + interval
        if self._stored:
            say("Resuming the post-processing")

    def due(self) -> bool:
        self.comm.poll()
        return self._stop.pending(self.comm) or time.monotonic() >= self._next

    def worked(self) -> None:
        self._stop.step_done()

    def hasten(self) -> None:
        self._next = min(self._next, self._earliest)

    def notes(self, name: str) -> Any:
        """Not collective: what was noted with a stored step, or None if there is no such step."""
        return self._stored.get(name)

    def recall(self, name: str) -> Arrays | None:
        if name not in self._stored:
            return None
        arrays = self._read(name) if self.comm.rank == 0 else {}
        if self.comm.broadcast(arrays is None):
            del self._stored[name]
            return None
        if not self._stored[name]["lasting"]:
            self._passed.add(name)
        return arrays

    def keep(self, name: str, state: Callable[[], Arrays], lasting: bool = False, **notes: Any) -> None:
        """`notes` are for JSON."""
        self._unsaved[name] = _Unsaved(state, notes | {"lasting": lasting})
        self._obsolete.discard(name)
        if not lasting:
            self._passed.add(name)
        due, stopping = np.any(self.comm.allgather((self.due(), self._stop.pending(self.comm))), axis=0)
        if due or stopping:
            self._save()
        if stopping:
            raise Stopped(
                f"stopped at a checkpoint in {self._root}: all PSFs are stored. Run the same command again to finish."
            )

    def release(self) -> None:
        """Their files stay until the next checkpoint has what came of them."""
        for name in self._passed:
            self._unsaved.pop(name, None)
            if self._stored.pop(name, None) is not None:
                self._obsolete.add(name)
        self._passed.clear()

    def clear(self) -> None:
        """For a post-processing that has ended."""
        if self.comm.rank == 0:
            for path in self._files(_RECORD):
                records.remove(path)
            with suppress(OSError):  # it is missing, or holds a file of the user's
                (self._root / JOURNAL).rmdir()

    def _path(self, name: str) -> Path:
        return self._root / JOURNAL / f"step_{fingerprint(name)}.h5"

    def _files(self, pattern: re.Pattern[str], folder: str = JOURNAL) -> list[Path]:
        return sorted(path for path in (self._root / folder).glob("*") if pattern.fullmatch(path.name))

    def _survey(self) -> dict[str, Any]:
        """Arrays are verified when they are read, or every job would spend its time on all earlier ones."""
        found = {}
        for path in self._files(_DRAFT) + self._files(_DRAFT, ""):
            with hdf5.writing(path):
                path.unlink(missing_ok=True)
        for path in self._files(_RECORD):
            try:
                meta = Record.open(path).meta
            except Damaged as damage:
                self._discard(path, damage)
                continue
            if meta.get("source") == self._source and path == self._path(meta["step"]):
                found[meta["step"]] = meta["notes"]
            else:
                records.remove(path)
        return found

    def _discard(self, path: Path, damage: Damaged) -> None:
        self._say(f"Warning: {path} is damaged ({damage.args[1]}). That step is computed again.")
        records.remove(path)

    def _read(self, name: str) -> Arrays | None:
        try:
            record = Record.open(self._path(name))
            flat = record.read(record.pieces)
        except Damaged as damage:
            self._discard(self._path(name), damage)
            return None
        return {key: flat[key].view(kind).reshape(shape) for key, (kind, shape) in record.meta["forms"].items()}

    def _write(self, name: str, arrays: Arrays, notes: Any) -> None:
        """Records hold float64, so complex numbers and integers go in as their bits."""
        path, forms = self._path(name), {key: (values.dtype.str, values.shape) for key, values in arrays.items()}
        with hdf5.writing(path):
            path.parent.mkdir(exist_ok=True)
        flat = {key: np.ascontiguousarray(values).reshape(-1).view(np.float64) for key, values in arrays.items()}
        records.write(path, {"step": name, "source": self._source, "notes": notes, "forms": forms}, flat)

    def _save(self) -> None:
        start = time.monotonic()
        for name, step in self._unsaved.items():
            arrays = step.state()
            if self.comm.rank == 0:
                self._write(name, arrays, step.notes)
            self._stored[name] = step.notes
        if self.comm.rank == 0:
            for name in self._obsolete:
                records.remove(self._path(name))
        self._unsaved.clear()
        self._obsolete.clear()
        self.comm.barrier()
        seconds = time.monotonic() - start
        self.seconds_saving += seconds
        self._earliest = time.monotonic() + _WORK_PER_SAVING * seconds
        self._next = max(time.monotonic() + self._interval, self._earliest)
