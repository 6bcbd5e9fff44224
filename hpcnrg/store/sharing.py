"""Making sure that all ranks see the same files. Every function is collective."""

import socket
import zlib
from contextlib import suppress
from pathlib import Path

from hpcnrg import hdf5
from hpcnrg.errors import HpcnrgError, InputError
from hpcnrg.parallel.comm import Comm
from hpcnrg.store import views
from hpcnrg.store.folder import RESULT, result_stamp


def _dissenters(agrees: bool, comm: Comm) -> str:
    """The hosts of the ranks that disagree, for a message."""
    hosts = sorted({host for host, fine in comm.allgather((socket.gethostname(), agrees)) if not fine})
    return ", ".join(hosts[:3]) + (", ..." if len(hosts) > 3 else "")


def require_shared(root: Path, comm: Comm) -> None:
    """Rank 0 makes a file that no host can know of, and the others look for it."""
    if comm.size == 1:
        return
    probe, seen = hdf5.temporary(root / ".lock", comm.broadcast(hdf5.new_token())), False
    try:
        with hdf5.writing(root):
            comm.from_root(probe.touch)
        maker = comm.broadcast(socket.gethostname())
        with suppress(OSError):
            seen = bool(views.patiently(probe, probe.stat, OSError))
        if hosts := _dissenters(seen, comm):
            raise InputError(
                f"{root}, as {maker} has it, is not seen on {hosts}. Choose an --out that all nodes share."
            )
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                probe.unlink()


def await_result(root: Path, comm: Comm) -> None:
    """A rank that read it too early would get none, or the one before."""
    if comm.size == 1:
        return
    stamp = comm.from_root(lambda: result_stamp(root))

    def compare() -> None:
        if stamp and result_stamp(root) != stamp:
            raise HpcnrgError(f"{root / RESULT} is complete, but has not appeared on {socket.gethostname()}.")

    views.patiently(root / RESULT, compare, HpcnrgError)
    comm.barrier()


def require_same_input(path: Path, comm: Comm) -> None:
    views.renew(path)
    if comm.size == 1:
        return
    checksum = None
    with suppress(OSError):  # the reader explains an input that no rank can read
        checksum = zlib.crc32(path.read_bytes()) if path.is_file() else None
    first, expected = comm.broadcast((socket.gethostname(), checksum))
    if hosts := _dissenters(checksum == expected, comm):
        raise InputError(f"{path} is not the same file on {first} and on {hosts}. Put it where all nodes see it.")
