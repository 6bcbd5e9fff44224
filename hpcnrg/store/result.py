"""result.h5: writing it piece by piece, and reading it whole."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from hpcnrg.arrays import Array
from hpcnrg.errors import InputError
from hpcnrg.store import hdf5
from hpcnrg.store.folder import RESULT
from hpcnrg.version import VERSION


class ResultWriter:
    """Every rank calls it with the same values. Only the one that has the file writes."""

    def __init__(self, file: Any = None) -> None:
        self._file = file

    def put(self, path: str, values: Any, axes: str = "") -> None:
        """`axes` names the array's axes, separated by commas."""
        if self._file is not None:
            self._file.create_dataset(path, data=values).attrs["axes"] = axes

    def put_layer(self, path: str, index: int, count: int, values: Array, axes: str) -> None:
        """One of `count` entries along the first axis."""
        if self._file is not None:
            if path not in self._file:
                self._file.create_dataset(path, (count, *values.shape), values.dtype).attrs["axes"] = axes
            self._file[path][index] = values

    def copy_spins(self, equal: Mapping[str, str]) -> None:
        """Wherever a dataset is named like a key, link the value's name to it."""
        if self._file is not None:
            names: list[str] = []
            self._file.visit(names.append)
            for group, _, name in (path.rpartition("/") for path in names):
                if name in equal:
                    self._file[f"{group}/{equal[name]}"] = self._file[f"{group}/{name}"]

    def annotate(self, **attributes: Any) -> None:
        if self._file is not None:
            self._file.attrs.update({key: json.dumps(value) for key, value in attributes.items()})


@contextmanager
def writing_result(folder: Path, size: int, has_file: bool) -> Iterator[ResultWriter]:
    if not has_file:
        yield ResultWriter()
        return
    with hdf5.created(folder / RESULT, size) as file:
        file.attrs.update(format_version=hdf5.FORMAT_VERSION, version=VERSION)
        yield ResultWriter(file)


class Result(Mapping[str, Any]):
    """The arrays of a result, by path: `result["matsubara/F/up_dn"]`, or `result["matsubara"]["F"]["up_dn"]`.

    Wherever `up_up` and `up_dn` exist, `charge` gives their sum and `spin` their difference. In a field, these
    are averages over the first spin. `input` has every default filled in.
    """

    def __init__(self, arrays: dict[str, Any], axes: dict[str, str], attributes: Mapping[str, Any]) -> None:
        self._arrays, self._axes, self._attributes = arrays, axes, attributes
        self.input: dict[str, Any] = json.loads(attributes["input"])
        self.warnings: list[str] = json.loads(attributes["warnings"])
        self.version: str = attributes["version"]
        self.format_version = int(attributes["format_version"])

    def __getitem__(self, path: str) -> Any:
        path = path.strip("/")
        if path in self._arrays:
            return self._arrays[path]
        if inside := {p.removeprefix(f"{path}/"): p for p in self._arrays if p.startswith(f"{path}/")}:
            arrays, axes = ({name: table[p] for name, p in inside.items()} for table in (self._arrays, self._axes))
            return Result(arrays, axes, self._attributes)
        group, _, name = path.rpartition("/")
        if name in ("charge", "spin") and f"{group}/up_dn" in self:
            sign = 1 if name == "charge" else -1
            same, other = (self[f"{group}/up_{a}"] + self[f"{group}/dn_{b}"] for a, b in (("up", "dn"), ("dn", "up")))
            return (same + sign * other) / 2
        raise KeyError(path)

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def __len__(self) -> int:
        return len(self._arrays)

    def __repr__(self) -> str:
        return f"<hpcnrg.Result with {', '.join(dict.fromkeys(path.split('/')[0] for path in self))}>"

    def axes(self, path: str) -> tuple[str, ...]:
        """The names of an array's axes."""
        return tuple(name for name in self._axes[path].split(", ") if name)


def load(folder: str | os.PathLike[str], groups: tuple[str, ...] | None = None) -> Result:
    """Read the result in an output folder, or only these top-level groups of it."""
    path = Path(folder) if Path(folder).is_file() else Path(folder) / RESULT
    if not path.is_file():
        raise InputError(f"{path} does not exist. Name the output folder of a finished run.")
    arrays: dict[str, Any] = {}
    axes: dict[str, str] = {}
    linked: dict[Any, Any] = {}

    def read(group: Any, prefix: str) -> None:
        for name, item in group.items():
            if not prefix and groups is not None and name not in groups:
                continue
            if isinstance(item, hdf5.Group):
                read(item, f"{prefix}{name}/")
                continue
            if item not in linked:
                linked[item] = item[()]
            elif isinstance(linked[item], np.ndarray):
                linked[item] = linked[item].copy()
            arrays[prefix + name], axes[prefix + name] = linked[item], item.attrs["axes"]

    try:
        with hdf5.open_to_read(path) as file:
            hdf5.check_version(int(file.attrs["format_version"]), path)
            read(file, "")
            return Result(arrays, axes, dict(file.attrs))
    except InputError:
        raise
    except hdf5.READ_ERRORS as error:
        raise InputError(f"{path} is damaged, or no result of hpcnrg. `hpcnrg post` writes it anew.") from error
