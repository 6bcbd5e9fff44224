"""result.h5: writing it piece by piece, and reading it."""

import json
import os
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from hpcnrg import hdf5
from hpcnrg.arrays import Array
from hpcnrg.errors import InputError
from hpcnrg.store import formats
from hpcnrg.store.folder import RESULT
from hpcnrg.store.labels import labelled
from hpcnrg.version import VERSION

_CHUNK_BYTES = 2**24
ORBITAL_AXES = ("a", "b", "c", "d")
_SPIN_SIGNS = {"charge": 1, "spin": -1}
Piece = dict[str, Any]  # the arguments of a `put` or `put_part`, with a checksum for the values


class ResultWriter:
    """Any rank may call it. Only the one that has the file `writes`."""

    def __init__(self, file: Any = None) -> None:
        self._file = file
        self._log: list[Piece] = []
        self.writes = file is not None

    def put(self, path: str, values: Any, axes: str = "") -> None:
        """`axes` names the array's axes, separated by commas."""
        if self._file is not None:
            self._log.append({"path": path, "axes": axes, "checksum": _checksum(values)})
            checksum = np.ndim(values) > 0 and np.size(values) > 0  # HDF5 has none for scalars
            self._file.create_dataset(path, data=values, fletcher32=checksum).attrs["axes"] = axes

    def put_part(
        self, path: str, shape: tuple[int, ...], place: tuple[int | slice, ...], values: Array, axes: str, fill: float
    ) -> None:
        """array[place] = values, where `place` has a number or a whole slice for each axis.

        What is never written takes no room, and reads as `fill`.
        """
        if self._file is not None:
            values = np.ascontiguousarray(values).reshape(values.shape)
            numbers = [None if isinstance(where, slice) else int(where) for where in place]
            part = {"shape": list(shape), "place": numbers, "fill": fill}
            self._log.append({"path": path, "axes": axes, "checksum": _checksum(values), **part})
            if path not in self._file:
                chunk = [size if isinstance(where, slice) else 1 for size, where in zip(shape, place, strict=True)]
                longest = int(np.argmax(chunk))
                chunk[longest] = -(-chunk[longest] // -(-values.nbytes // _CHUNK_BYTES))
                options = {"chunks": tuple(chunk), "fletcher32": True, "fillvalue": values.dtype.type(fill)}
                self._file.create_dataset(path, shape, values.dtype, **options).attrs["axes"] = axes
            self._file[path][place] = values

    @contextmanager
    def logging(self) -> Iterator[list[Piece]]:
        """Yields a list of all that this rank writes inside the block."""
        self._log = []
        yield self._log
        self._log = []

    def read_back(self, pieces: Sequence[Piece]) -> dict[str, Array]:
        """A draft keeps silent about a failed write until it is closed, hence the checksums."""
        arrays = [np.asarray(self._file[piece["path"]][_place(piece)]) for piece in pieces]
        if list(map(_checksum, arrays)) != [piece["checksum"] for piece in pieces]:
            raise OSError("it does not read back as written, as on a full disk")
        return {str(i): values for i, values in enumerate(arrays)}

    def put_again(self, pieces: Sequence[Piece], arrays: Mapping[str, Array]) -> None:
        """What `read_back` has taken from another draft."""
        if self._file is None:
            return
        for i, piece in enumerate(pieces):
            path, values, axes = piece["path"], arrays[str(i)], piece["axes"]
            if "place" in piece:
                self.put_part(path, tuple(piece["shape"]), _place(piece), values, axes, piece["fill"])
            else:
                self.put(path, values, axes)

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


def _checksum(values: Any) -> int:
    return zlib.crc32(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)


def _place(piece: Piece) -> tuple[int | slice, ...]:
    return tuple(slice(None) if where is None else where for where in piece.get("place", ()))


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
    are averages over the first spin. Errors add up in both. `input` has every default filled in.
    """

    def __init__(
        self, arrays: dict, axes: dict[str, str], attributes: Mapping, group: str = "", whole: Mapping | None = None
    ) -> None:
        self._whole = arrays if whole is None else whole
        self._arrays, self._axes, self._attributes, self._group = arrays, axes, attributes, group
        self.input: dict[str, Any] = json.loads(attributes["input"])
        self.warnings: list[str] = json.loads(attributes["warnings"])
        self.notes: list[str] = json.loads(attributes.get("notes", "[]"))
        self._parent: Result | None = None
        self.version: str = attributes["version"]
        self.format_version = int(attributes["format_version"])

    def __getitem__(self, path: str) -> Any:
        path = str(path).strip("/")
        if path in self._arrays:
            return self._arrays[path]
        if inside := {p.removeprefix(f"{path}/"): p for p in self._arrays if p.startswith(f"{path}/")}:
            arrays, axes = ({name: table[p] for name, p in inside.items()} for table in (self._arrays, self._axes))
            part = Result(arrays, axes, self._attributes, f"{self._group}/{path}".strip("/"), self._whole)
            part._parent = self._parent or self
            return part
        group, _, name = path.rpartition("/")
        if name in _SPIN_SIGNS and f"{group}/up_dn" in self:
            uu, dd, ud, du = (self[f"{group}/{ss}"][()] for ss in ("up_up", "dn_dn", "up_dn", "dn_up"))
            sign = 1 if (group or self._group).endswith("_error") else _SPIN_SIGNS[name]
            return (uu + dd + sign * (ud + du)) / 2
        raise KeyError(path)

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def __len__(self) -> int:
        return len(self._arrays)

    def __repr__(self) -> str:
        return f"<hpcnrg.Result with {', '.join(dict.fromkeys(path.split('/')[0] for path in self))}>"

    def axes(self, path: str) -> tuple[str, ...]:
        """The names of an array's axes."""
        path = path.strip("/")
        if path not in self._axes and path.rpartition("/")[2] in _SPIN_SIGNS:
            path = path.removesuffix("charge").removesuffix("spin") + "up_dn"
        return tuple(name for name in self._axes[path].split(", ") if name)

    def labelled(self, path: str) -> Any:
        """An array as an `xarray.DataArray`, with its frequencies, momenta and orbitals as coordinates."""
        if not isinstance(values := self[path], np.ndarray | np.generic):
            raise InputError(f"{path} is a group. Name an array in it, such as {next(iter(values))}.")
        path = "/".join(filter(None, (self._group, path.strip("/"))))
        return labelled(values, path, self.axes(path.removeprefix(self._group)), self._whole)


def has_spin_symmetry(result: Result) -> bool:
    """Whether the model is invariant under spin rotations, whichever symmetry the solver used."""
    return formats.is_spin_symmetric(result, result.input)


def whole_of(result: Result, path: str) -> tuple[Result, str]:
    """For a group such as result["lattice"]: the result that it came from, and the path in that."""
    return (result._parent, f"{result._group}/{path}") if result._parent else (result, path)


def is_scan(result: Result) -> bool:
    return "scan" in result.input


def orbital_count(result: Result) -> int:
    orbitals = result.input["model"].get("orbitals", result.input["model"].get("channels", 1))
    return len(orbitals) if isinstance(orbitals, list) else int(orbitals)


def orbital_entries(result: Result, path: str) -> list[tuple[int, ...]]:
    """The indices on an array's orbital axes at which it may be non-zero. Without such axes, one empty index."""
    count = sum(axis in ORBITAL_AXES for axis in result.axes(path))
    if count == 4 and (listed := f"model/components/{path.rpartition('/')[2]}") in result:
        return list(map(tuple, result[listed].tolist()))
    return list(np.ndindex((orbital_count(result),) * count))


def _datasets(group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Unlike h5py's own walk, this gives a linked dataset under each of its names."""
    for name in group:
        item = group[name]
        yield from _datasets(item, f"{prefix}{name}/") if isinstance(item, hdf5.Group) else [(prefix + name, item)]


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"{path} cannot be read. Check its permissions.") from error
    except hdf5.READ_ERRORS as error:
        raise InputError(f"{path} is damaged, or no result of hpcnrg. `hpcnrg post` writes it anew.") from error


class _OnDisk:
    """An array that is read when it is indexed."""

    def __init__(self, dataset: Any, path: Path) -> None:
        self._dataset, self._path, self.shape, self.dtype = dataset, path, dataset.shape, dataset.dtype

    def __getitem__(self, index: Any) -> Any:
        with _explained(self._path):
            return self._dataset[index]


@contextmanager
def _reading(folder: str | os.PathLike[str], groups: Sequence[str] | None, whole: bool) -> Iterator[Result]:
    path = Path(folder) if Path(folder).is_file() else Path(folder) / RESULT
    if not path.is_file():
        raise InputError(f"{path} does not exist. Name the output folder of a finished run.")
    prefixes = ("",) if groups is None else tuple(f"{group.strip('/')}/" for group in groups)
    with ExitStack() as stack:
        with _explained(path):
            file = stack.enter_context(hdf5.open_to_read(path))
            hdf5.check_version(int(file.attrs["format_version"]), path)
            found = {name: item for name, item in _datasets(file) if f"{name}/".startswith(prefixes)}
            arrays = {name: item[()] if whole or item.ndim < 3 else _OnDisk(item, path) for name, item in found.items()}
            result = Result(arrays, {name: item.attrs["axes"] for name, item in found.items()}, dict(file.attrs))
        yield result


def load(folder: str | os.PathLike[str], groups: Sequence[str] | None = None) -> Result:
    """Read the result in an output folder, or only some groups of it, such as ["checks", "keldysh/F"]."""
    with _reading(folder, [groups] if isinstance(groups, str) else groups, whole=True) as result:
        return result


def browse(folder: str | os.PathLike[str]) -> AbstractContextManager[Result]:
    """A result whose arrays of three or more axes stay on disk until they are indexed. It may exceed the memory."""
    return _reading(folder, None, whole=False)
