"""Writing a result for another program. docs/exports.md gives the layouts and conventions."""

from collections.abc import Callable
from pathlib import Path

from hpcnrg.errors import InputError
from hpcnrg.output import adga, columns, triqs
from hpcnrg.store.result import Result, browse

_WRITERS: dict[str, Callable[[Result, Path], list[Path]]] = {
    "triqs": triqs.write,
    "adga": adga.write,
    "text": columns.write,
}


def export(folder: Path, format: str, out: Path | None = None) -> list[Path]:
    """Write into the folder `out`, by default folder/format. Nothing is written if the result does not fit."""
    if format not in _WRITERS:
        raise InputError(f"--format must be one of {', '.join(_WRITERS)}, but is {format!r}.")
    out = out or (folder.parent if folder.is_file() else folder) / format
    if out.exists() and not out.is_dir():
        raise InputError(f"--out {out} is a file. Name a folder.")
    with browse(folder) as result:
        return _WRITERS[format](result, out)
