"""Writing a result for another program. docs/exports.md gives the layouts and conventions."""

import hashlib
from pathlib import Path

from hpcnrg import hdf5
from hpcnrg.errors import InputError
from hpcnrg.export import adga, columns, triqs
from hpcnrg.export.destination import Destination
from hpcnrg.store import RESULT, browse, is_scan

_WRITERS = {"triqs": triqs.write, "adga": adga.write, "text": columns.write}


def export(folder: Path, format: str, out: Path | None = None) -> list[Path]:
    """Write into the folder `out`, by default folder/format. Nothing is written if the result does not fit."""
    if format not in _WRITERS:
        raise InputError(f"--format must be one of {', '.join(_WRITERS)}, but is {format!r}.")
    out = out or (folder.parent if folder.is_file() else folder) / format
    if out.exists() and not out.is_dir():
        raise InputError(f"--out {out} is a file. Name a folder.")
    with browse(folder) as result:
        if is_scan(result) and format != "text":
            raise InputError(
                f"{folder} holds a scan, which only --format text takes. Name the folder of one of its points."
            )
        destination = Destination(out, format, _calculation(folder if folder.is_file() else folder / RESULT))
        try:
            _WRITERS[format](result, destination)
            return destination.publish()
        finally:
            destination.discard()


def _calculation(path: Path) -> str:
    """A digest of the keys that the PSFs depend on."""
    with hdf5.open_to_read(path) as file:
        return hashlib.sha256(str(file.attrs.get("physics")).encode()).hexdigest()[:16]
