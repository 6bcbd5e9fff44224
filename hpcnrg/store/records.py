"""Records: named arrays that a group of ranks writes, and any number of ranks reads (see docs/files.md).

NAME.h5 holds a JSON index with each array's place, shape and CRC-32. The arrays are in its `data` dataset, or,
without parallel HDF5, in one NAME.TOKEN.RANK.part file per rank. Renaming NAME.h5 into place commits a record.
A record grows by keeping the parts of its earlier version.
"""

import errno
import json
import os
import zlib
from collections.abc import Container, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, groupby
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from hpcnrg import hdf5
from hpcnrg.arrays import Array, Real
from hpcnrg.errors import HpcnrgError
from hpcnrg.parallel.comm import SERIAL, Comm, flatten
from hpcnrg.store import views

FORMAT_VERSION = 3
_RUN_NUMBERS = 2**16
Named = Mapping[str, Real]
Pieces = dict[str, tuple[str, int, list[int], int]]  # key -> file, offset, shape, checksum


def compact(array: Array) -> Real:
    """A record holds doubles. The bytes of two single-precision numbers make one, for `expanded` to undo."""
    if array.dtype == np.float64:
        return array
    return (np.append(array, np.float32(0)) if array.size % 2 else np.ascontiguousarray(array).ravel()).view(np.float64)


def expanded(stored: Real, shape: tuple[int, ...]) -> Array:
    """What `compact` has packed is flat."""
    return stored if stored.shape == shape else stored.view(np.float32)[: prod(shape)].reshape(shape)


class Damaged(HpcnrgError):
    def __init__(self, path: Path, cause: str = "") -> None:
        super().__init__(path, cause)

    def __str__(self) -> str:
        return f"{self.args[0]} is damaged ({self.args[1]}). `hpcnrg run` will compute it again."


@contextmanager
def _reading(record: Path, file: Path, what: str) -> Iterator[Any]:
    """A file that the system refuses to read may be whole. Calling it damaged would have it deleted."""
    try:
        with hdf5.open_to_read(file) as opened:
            yield opened
    except hdf5.READ_ERRORS as error:
        if isinstance(error, OSError) and error.errno and error.errno not in (errno.ENOENT, errno.ESTALE):
            raise HpcnrgError(
                f"cannot read {file}: {os.strerror(error.errno)}. Make it readable, or delete it to compute it again."
            ) from error
        raise Damaged(record, f"{what} cannot be read") from error


def _checksum(array: Any) -> int:
    return zlib.crc32(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)


def _runs(places: Mapping[str, tuple[int, int]]) -> list[list[str]]:
    """Small neighbours, by their starts and sizes, which one call of HDF5 serves."""
    runs: list[list[str]] = []
    first = end = 0
    for key, (start, size) in places.items():
        if not runs or start != end or start + size - first > _RUN_NUMBERS:
            runs.append([])
            first = start
        runs[-1].append(key)
        end = start + size
    return runs


@dataclass(frozen=True)
class Record:
    """`token` differs between any two writes."""

    path: Path
    token: str
    meta: dict[str, Any]
    pieces: Pieces

    @classmethod
    def open(cls, path: Path) -> "Record":
        views.renew(path)  # or an earlier version would pass for it
        with _reading(path, path, "its index") as file:
            version = int(file.attrs["format_version"])
            if version <= FORMAT_VERSION:  # a later format may have another layout, and is not damaged
                text, checksum = file["index"][:], file.attrs["index_checksum"]
        hdf5.check_version(version, path, FORMAT_VERSION)
        if _checksum(text) != checksum:
            raise Damaged(path, "its index has the wrong checksum")
        return cls(path, **json.loads(text.tobytes()))

    def read(self, keys: Iterable[str], wait: bool = True) -> dict[str, Real]:
        """The index may have come from another host, ahead of the files. `wait` gives them time to appear here."""
        arrays: dict[str, Any] = dict.fromkeys(keys)
        for part, group in groupby(sorted(arrays, key=self.pieces.__getitem__), lambda key: self.pieces[key][0]):
            file = self.path.with_name(part or self.path.name)
            arrays |= views.patiently(file, partial(self._read_file, file, list(group)), Damaged, wait)
        return arrays

    def _read_file(self, path: Path, keys: list[str]) -> dict[str, Real]:
        arrays = {}
        with _reading(self.path, path, "its data" if path == self.path else path.name) as file:
            data = file["data"]
            for run in _runs({key: (self.pieces[key][1], prod(self.pieces[key][2])) for key in keys}):
                places = [self.pieces[key][1:3] for key in run]
                start, end = places[0][0], places[-1][0] + prod(places[-1][1])
                flat = data[start:end]
                for key, (offset, shape) in zip(run, places, strict=True):
                    arrays[key] = flat[offset - start : offset - start + prod(shape)].reshape(shape)
        for key, array in arrays.items():
            if _checksum(array) != self.pieces[key][3]:
                raise Damaged(self.path, f"{key} has the wrong checksum")
        return arrays

    def verify(self, keys: Iterable[str] | None = None) -> None:
        keys = list(self.pieces if keys is None else keys)
        for start in range(0, len(keys), 8):
            self.read(keys[start : start + 8], wait=False)


def write(
    path: Path,
    meta: dict,
    arrays: Named,
    comm: Comm = SERIAL,
    mpio: bool = hdf5.HAS_MPIO,
    earlier: Pieces | None = None,
) -> Record:
    """Collective. Each rank gives its own arrays, and all give the same `meta`.

    A record that grows names the `earlier` pieces that it keeps, if only none. It always has part files.
    """
    token = comm.broadcast(hdf5.new_token())
    arrays = {key: np.asarray(array, np.float64) for key, array in arrays.items()}
    listings = comm.allgather({key: (array.shape, _checksum(array)) for key, array in arrays.items()})
    lengths = [sum(prod(shape) for shape, _ in listing.values()) for listing in listings]
    one_file = (mpio or comm.size == 1) and earlier is None
    parts = ["" if one_file else f"{path.stem}.{token}.{rank}.part" for rank in range(comm.size)]
    pieces = dict(earlier or {})
    for rank, listing in enumerate(listings):
        offset = sum(lengths[:rank]) if one_file else 0
        for key, (shape, checksum) in listing.items():
            pieces[key] = (parts[rank], offset, list(shape), checksum)
            offset += prod(shape)
    text = json.dumps({"token": token, "meta": meta, "pieces": pieces})
    index = np.frombuffer(text.encode(), np.uint8)

    if one_file and comm.size == 1:
        _write_alone(path, arrays, index)
    elif one_file:
        _write_together(path, token, arrays, index, lengths, comm)
    else:
        if arrays:
            _write_alone(path.with_name(parts[comm.rank]), arrays, None)
        comm.barrier()
        if comm.rank == 0:
            _write_alone(path, {}, index)
    if comm.rank == 0:
        _remove_parts(path, keep={piece[0] for piece in pieces.values()})
    comm.barrier()
    return Record(path, **json.loads(text))


def _lay_out(file: Any, length: int, index: Any) -> Any:
    file.attrs["format_version"] = FORMAT_VERSION
    if index is not None:
        file.attrs["index_checksum"] = _checksum(index)
        file.create_dataset("index", data=index)
    return hdf5.unfilled(file, "data", length)


def _write_alone(path: Path, arrays: Named, index: Any) -> None:
    length = sum(array.size for array in arrays.values())
    with hdf5.created(path, 8 * length + (0 if index is None else len(index))) as file:
        data, offset = _lay_out(file, length, index), 0
        starts = accumulate((array.size for array in arrays.values()), initial=0)
        spans = {key: (start, array.size) for (key, array), start in zip(arrays.items(), starts, strict=False)}
        for run in _runs(spans):
            flat = flatten({key: arrays[key] for key in run}) if len(run) > 1 else arrays[run[0]].ravel()
            if flat.size:
                data[offset : offset + flat.size] = flat
            offset += flat.size


def _write_together(path: Path, token: str, arrays: Named, index: Any, lengths: list[int], comm: Comm) -> None:
    draft, flat = hdf5.temporary(path, token), flatten(arrays)
    with hdf5.writing(path):
        try:
            # Parallel HDF5 crashes on a full disk, so one rank first lays out the file and claims its room.
            if comm.rank == 0:
                with hdf5.drafted(draft) as file:
                    _lay_out(file, sum(lengths), index)[-1:] = 0.0  # the first write places the dataset
                hdf5.fill_holes(draft)
            comm.barrier()
            views.patiently(draft, draft.stat, OSError)
            comm.barrier()  # all open it, or none
            with hdf5.opened_together(draft, comm.native) as file:
                hdf5.write_together(file["data"], sum(lengths[: comm.rank]), flat, max(lengths))
                file.flush()
            comm.barrier()
            _read_back(draft, arrays)
            comm.barrier()
            if comm.rank == 0:
                hdf5.publish(draft, path)
        finally:
            if comm.rank == 0:
                with suppress(OSError):
                    draft.unlink()


def _read_back(draft: Path, keys: Iterable[str]) -> None:
    """MPI-IO can lose a failed write without a word, and the draft is about to replace a good checkpoint."""
    try:
        Record.open(draft).verify(keys)
    except Damaged as error:
        raise OSError("it does not read back as written, as on a full disk") from error


def _remove_parts(path: Path, keep: Container[str] = ()) -> None:
    for part in path.parent.glob(f"{path.stem}.*.part"):
        if part.name not in keep:
            part.unlink(missing_ok=True)


def remove(path: Path) -> None:
    with hdf5.writing(path):
        path.unlink(missing_ok=True)
        _remove_parts(path)
