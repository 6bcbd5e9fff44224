"""One job per folder. The lock dies with its job.

The kernel's flock settles it where the file system supports that across nodes. Where it does not, the holder's
heartbeat does: a lock from another host counts as dead once its file has stopped changing.
"""

import fcntl
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hpcnrg.errors import InputError
from hpcnrg.hdf5 import writing

HEARTBEAT_SECONDS = 5.0
_MISSED_BEATS = 4
_GRACE_SECONDS = 2.0  # the ranks of a killed job take a moment to go
_NAME = ".lock"


def _try_flock(descriptor: int, mode: int = fcntl.LOCK_EX) -> bool | None:
    """None if this file system has no locks."""
    try:
        fcntl.flock(descriptor, mode | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:
        return None
    return True


def _beating(path: Path, holder: str, flock_works: bool) -> bool:
    if not holder.strip() or (flock_works and holder.split()[0] == socket.gethostname()):
        return False
    # Only a change counts, since clocks differ between nodes. Opening the file refreshes NFS's view of it.
    for _ in range(10 * _MISSED_BEATS):
        time.sleep(HEARTBEAT_SECONDS / 10)
        if (now := path.read_text(errors="replace")) != holder:
            return bool(now)
    return False


def _describe(holder: str) -> str:
    host, process, *_ = [*holder.split(), "?", "?"]
    return f"process {process} on {host}"


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    path = folder / _NAME
    with writing(path):
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        deadline = time.monotonic() + _GRACE_SECONDS
        while (state := _try_flock(descriptor)) is False and time.monotonic() < deadline:
            time.sleep(0.1)
        holder = path.read_text(errors="replace")
        if state is False or _beating(path, holder, state is True):
            raise InputError(
                f"{folder} is in use by another job ({_describe(holder)}). Wait for it, or choose another --out."
            )
        with _heartbeat(descriptor):
            yield
    finally:
        os.close(descriptor)


@contextmanager
def _heartbeat(descriptor: int) -> Iterator[None]:
    done = threading.Event()

    def beat() -> None:
        with suppress(OSError):  # a full disk is reported by the next checkpoint
            os.pwrite(descriptor, f"{socket.gethostname()} {os.getpid()} {time.time():.1f}".ljust(128).encode(), 0)
            os.fsync(descriptor)

    def keep_beating() -> None:
        while not done.wait(HEARTBEAT_SECONDS):
            beat()

    beat()
    thread = threading.Thread(target=keep_beating, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        with suppress(OSError):
            os.ftruncate(descriptor, 0)


def holder(folder: Path) -> str | None:
    """The job that is working in a folder, if any. Does not wait."""
    path = folder / _NAME
    with suppress(OSError), path.open(errors="replace") as file:
        text, state = file.read(), _try_flock(file.fileno(), fcntl.LOCK_SH)
        flock_decides = state is True and text.split()[:1] == [socket.gethostname()]
        fresh = time.time() - path.stat().st_mtime < _MISSED_BEATS * HEARTBEAT_SECONDS
        if state is False or (text and fresh and not flock_decides):
            return _describe(text)
    return None
