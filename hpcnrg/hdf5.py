"""Whole-or-nothing HDF5 files. This is the only module that imports h5py."""

import ctypes
import errno
import io
import json
import os
import secrets
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpcnrg.arrays import Real
from hpcnrg.errors import HpcnrgError, InputError

FORMAT_VERSION = 1
HAS_MPIO: bool = h5py.get_config().mpi
Dataset, Group = h5py.Dataset, h5py.Group
# What h5py raises for a file that is damaged, or is not what it should be.
READ_ERRORS = (OSError, KeyError, ValueError, RuntimeError, TypeError)

# The HDF5 1.10 format has checksums on its metadata. Locks are left to the folder's, since many cluster file
# systems refuse HDF5's own.
_FORMAT = ("v110", "v110")
_PIECE = 2**26  # numbers per collective write: MPI-IO counts bytes in 32 bits


def new_token() -> str:
    return secrets.token_hex(4)


def temporary(path: Path, token: str) -> Path:
    return path.with_name(f"{path.name}.{token}.tmp")


@contextmanager
def open_to_read(path: Path) -> Iterator[Any]:
    """Whoever else has the file open, and in whichever way."""
    with ExitStack() as stack:
        try:
            file = h5py.File(path, "r", locking=False)
        except OSError as refusal:
            # HDF5 refuses a file that this process has open with other flags, or another has open for writing.
            # It checks neither for a Python stream, which is slower.
            try:
                _flush_writers(path)
                file = h5py.File(stack.enter_context(path.open("rb")), "r")
            except (*READ_ERRORS, OverflowError):
                raise refusal from None
        yield stack.enter_context(file)


def _flush_writers(path: Path) -> None:
    """A file that this process is editing may be half on disk."""
    for handle in h5py.h5f.get_obj_ids(types=h5py.h5f.OBJ_FILE):
        with suppress(*READ_ERRORS):  # a file in memory has no path
            if handle.get_intent() & h5py.h5f.ACC_RDWR and path.samefile(os.fsdecode(handle.name)):
                h5py.h5f.flush(handle)


def is_hdf5(path: Path) -> bool:
    with suppress(OSError, ValueError):
        return path.is_file() and bool(h5py.is_hdf5(path))
    return False


def member(group: Any, name: str) -> Any:
    """None for what is missing or lies in another file. An input file is data, and opens no others."""
    link = group.get(name, getlink=True)
    item = group.get(name) if isinstance(link, h5py.HardLink | h5py.SoftLink) else None
    elsewhere = isinstance(item, Dataset) and (item.external or item.is_virtual)
    return None if item is None or elsewhere or item.file != group.file else item


def check_version(version: int, path: Path, latest: int = FORMAT_VERSION) -> None:
    if version > latest:
        raise InputError(f"{path} has format_version {version}, and this hpcnrg reads up to {latest}. Upgrade.")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write into a message."""
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error).splitlines()[0]
        raise HpcnrgError(
            f"cannot write {path}: {cause}. Earlier checkpoints are intact: make room, or make the folder "
            "writable, and run again."
        ) from error


def _reserve(descriptor: int, size: int) -> None:
    """Claim `size` bytes for a file. This also sees quotas."""
    # Where a file system cannot do it, os.posix_fallocate would write to every block instead.
    allocate = getattr(ctypes.CDLL(None, use_errno=True), "fallocate64", None)
    if allocate and allocate(descriptor, 0, ctypes.c_int64(0), ctypes.c_int64(size)) == 0:
        return
    if allocate and (number := ctypes.get_errno()) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        raise OSError(number, os.strerror(number))
    disk = os.fstatvfs(descriptor)
    if disk.f_blocks and disk.f_bavail * disk.f_frsize < size:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def check_room(path: Path, size: int) -> None:
    """Fail before the work of filling a file, and without filling the disk."""
    try:
        with path.open("wb") as file:
            _reserve(file.fileno(), size + 2**16)
    finally:
        with suppress(OSError):
            path.unlink()


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def publish(source: Path, path: Path) -> None:
    sync(source)
    source.replace(path)
    with suppress(OSError):  # not every file system can sync a folder
        sync(path.parent)


class _Draft(io.FileIO):
    """Keeps failed writes from HDF5, which cannot close a file after one and later crashes the process."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while len(rest) and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error.with_traceback(None)
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error.with_traceback(None)
            return 0


@contextmanager
def drafted(path: Path) -> Iterator[Any]:
    with _Draft(path, "w+") as draft:
        try:
            with h5py.File(draft, "w", libver=_FORMAT) as file:
                yield file
        finally:
            if draft.failure:
                raise draft.failure


@contextmanager
def created(path: Path, size: int) -> Iterator[Any]:
    """A new file of about `size` bytes. It replaces `path` once it is complete and on disk."""
    draft = temporary(path, new_token())
    with writing(path):
        check_room(draft, size)
        try:
            with drafted(draft) as file:
                yield file
            publish(draft, path)
        finally:
            with suppress(OSError):
                draft.unlink()


def unfilled(file: Any, name: str, length: int) -> Any:
    """A flat dataset that HDF5 does not first fill with zeros. h5py has a keyword for that only from 3.12 on."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    return file.create_dataset(name, (length,), np.float64, dcpl=properties)


def fill_holes(path: Path) -> None:
    """Claim the room of all that is yet to be written inside a file."""
    with path.open("r+b") as file:
        _reserve(file.fileno(), path.stat().st_size)
        os.fsync(file.fileno())


@contextmanager
def opened_together(path: Path, native: Any) -> Iterator[Any]:
    try:
        with h5py.File(path, "r+", driver="mpio", comm=native, libver=_FORMAT) as file:
            yield file
    except RuntimeError as error:
        raise OSError(str(error)) from error


def write_together(dataset: Any, offset: int, data: Real, longest: int) -> None:
    """A collective write of each rank's part of a flat dataset. `longest` is the largest part's length."""
    transfer = h5py.h5p.create(h5py.h5p.DATASET_XFER)
    transfer.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
    for start in range(0, longest, _PIECE):
        piece = data[start : start + _PIECE]
        in_file, in_memory = dataset.id.get_space(), h5py.h5s.create_simple((max(len(piece), 1),))
        if len(piece):
            in_file.select_hyperslab((offset + start,), (len(piece),))
        else:  # a rank with nothing to write must still take part
            in_file.select_none()
            in_memory.select_none()
        dataset.id.write(in_memory, in_file, piece if len(piece) else np.zeros(1), dxpl=transfer)


def write_json(path: Path, contents: dict[str, Any]) -> None:
    """Whole or not at all, and with the version of its format."""
    with writing(path):
        (draft := temporary(path, new_token())).write_text(
            json.dumps({"format_version": FORMAT_VERSION, **contents}, indent=1)
        )
        publish(draft, path)
