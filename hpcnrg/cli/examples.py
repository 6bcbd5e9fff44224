"""The example inputs: run/ in a checkout, and a copy of it inside an installed package."""

import shutil
from pathlib import Path

from hpcnrg.errors import HpcnrgError, InputError

_PACKAGE = Path(__file__).parent.parent


def _examples() -> list[Path]:
    folder = _PACKAGE / "examples" if (_PACKAGE / "examples").is_dir() else _PACKAGE.parent / "run"
    return sorted(folder.glob("[0-9][0-9]_*.*"))


def _runnable() -> list[Path]:
    return [path for path in _examples() if path.suffix in (".toml", ".py")]


def listing() -> list[str]:
    """Each example's first line says what it does."""
    return [f"{path.name:32}" + path.read_text().splitlines()[0].strip('#" ') for path in _runnable()]


def write(name: str, folder: Path) -> list[Path]:
    """An example, with the data files that share its number."""
    names = {x: (x.name, x.stem, x.name[:2], x.name[:2].lstrip("0"), x.stem[3:]) for x in _runnable()}
    numbers = {path.name[:2] for path, known in names.items() if name in (*known, "all")}
    if not numbers:
        raise InputError(f"there is no example {name!r}. `hpcnrg example` lists them.")
    copies = {path: folder / path.name for path in _examples() if path.name[:2] in numbers}
    try:
        for source, target in copies.items():
            if target.exists() and target.read_bytes() != source.read_bytes():
                raise InputError(f"{target} exists, with other contents. Move it, or choose another --out.")
        folder.mkdir(parents=True, exist_ok=True)
        for source, target in copies.items():
            if not target.exists():
                shutil.copyfile(source, target)
    except OSError as error:
        raise HpcnrgError(f"cannot write to {folder}: {error.strerror}.") from error
    return list(copies.values())
