"""The folder of an export. New files appear once all are complete, and those of an earlier export then go.

Each file carries a mark with its own name, so a user's files, renamed copies among them, are never taken for ours.
"""

import json
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TextIO

from hpcnrg import hdf5

_HEADER = re.compile(rb"# hpcnrg \S+: (\{.*\})\s*")
_LONGEST_HEADER = 2**20


def warn(message: str) -> None:
    print(f"hpcnrg: warning: {message}", file=sys.stderr)


class Destination:
    """`calculation` is the same for all results that come from the same PSFs."""

    def __init__(self, folder: Path, format: str, calculation: str) -> None:
        self.folder, self._format, self._calculation = folder, format, calculation
        self._drafts: dict[str, Path] = {}
        self._kept: set[str] = set()

    @contextmanager
    def hdf5_file(self, name: str, size: int) -> Iterator[Any]:
        with self._draft(name) as draft:
            hdf5.check_room(draft, size)
            with hdf5.drafted(draft) as file:
                file.attrs["hpcnrg"] = json.dumps(self._mark(name))
                yield file
            hdf5.sync(draft)

    @contextmanager
    def text_file(self, name: str, version: str, settings: dict[str, Any]) -> Iterator[TextIO]:
        with self._draft(name) as draft, draft.open("w") as file:
            file.write(f"# hpcnrg {version}: {json.dumps(settings | {'export': self._mark(name)})}\n")
            yield file

    def has_from_same_calculation(self, name: str) -> bool:
        return _read_mark(self.folder / name) == self._mark(name)

    def keep(self, name: str) -> None:
        self._kept.add(name)

    def publish(self) -> list[Path]:
        with hdf5.writing(self.folder):
            current = {*self._drafts, *self._kept, *(draft.name for draft in self._drafts.values())}
            others = [path for path in sorted(self.folder.iterdir()) if path.name not in current]
            doubtful = [path.name for path in others if self._clear(path)]
        for name, draft in self._drafts.items():
            with hdf5.writing(self.folder / name):
                draft.replace(self.folder / name)
        if doubtful:
            names = ", ".join(doubtful[:3]) + (f" and {len(doubtful) - 3} more" if len(doubtful) > 3 else "")
            warn(f"{self.folder} also holds {names}, which may belong to another result. Check before use.")
        return [self.folder / name for name in self._drafts]

    def discard(self) -> None:
        for draft in self._drafts.values():
            with suppress(OSError):
                draft.unlink()

    def _mark(self, name: str) -> dict[str, str]:
        return {"file": name, "format": self._format, "calculation": self._calculation}

    @contextmanager
    def _draft(self, name: str) -> Iterator[Path]:
        with hdf5.writing(self.folder / name):
            self.folder.mkdir(parents=True, exist_ok=True)
            self._drafts[name] = hdf5.temporary(self.folder / name, f"hpcnrg-{self._format}-{hdf5.new_token()}")
            yield self._drafts[name]

    def _clear(self, path: Path) -> bool:
        """Remove what an earlier export in this format left. True if the file stays, and could mislead."""
        if re.fullmatch(rf".+\.hpcnrg-{self._format}-[0-9a-f]+\.tmp", path.name):  # of an export that was killed
            path.unlink(missing_ok=True)
            return False
        mark = _read_mark(path)
        if not mark or mark.get("file") != path.name:
            return mark == {}
        if mark.get("format") != self._format or path.is_symlink():
            return mark.get("calculation") != self._calculation
        path.unlink(missing_ok=True)
        return False


def _read_mark(path: Path) -> dict[str, str] | None:
    """Empty for a file that looks like an export and has no mark, as older ones. None for any other."""
    with suppress(*hdf5.READ_ERRORS):
        if path.suffix == ".dat" and path.is_file():
            with path.open("rb") as text:
                header = _HEADER.fullmatch(text.readline(_LONGEST_HEADER))
            return dict(json.loads(header[1]).get("export", {})) if header else None
        if path.name in ("triqs.h5", "1p-data.hdf5", "2p-data.hdf5") and path.is_file():
            with hdf5.open_to_read(path) as file:
                return dict(json.loads(file.attrs.get("hpcnrg", "{}")))
    return None
