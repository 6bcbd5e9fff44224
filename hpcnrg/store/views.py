"""A host's view of a network file system, which lags behind what other hosts have done.

A client remembers names, their absence, and the sizes of files, on NFS for up to a minute. So whoever reads what
another host has written first renews the view, and waits if the file is known to be there.
"""

import os
import re
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

Value = TypeVar("Value")

PATIENCE_SECONDS = 65.0
_LOCAL = {"btrfs", "ext2", "ext3", "ext4", "f2fs", "overlay", "ramfs", "rootfs", "tmpfs", "xfs", "zfs"}


def _remote_kind(path: Path) -> str | None:
    """The type of the file system that holds a path, or None if no other host can change it."""
    kinds = {}
    with suppress(OSError):
        for line in os.fsdecode(Path("/proc/self/mounts").read_bytes()).splitlines():
            _, place, kind, *_ = line.split(" ")
            kinds[re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), place)] = kind
    real = Path(os.path.realpath(path))
    found = next((kinds[name] for name in map(str, (real, *real.parents)) if name in kinds), None)
    return None if found in _LOCAL else found


def _look_again(path: Path, kind: str) -> None:
    with suppress(OSError):  # NFS asks the server when a folder is opened, and forgets its names if it has changed
        os.close(os.open(path.parent, os.O_RDONLY | os.O_DIRECTORY))
    if kind.startswith("fuse"):  # FUSE asks before it makes a name. None is made: folders cannot be linked
        with suppress(OSError):
            os.link(f"{path.parent}/.", path)


def renew(path: Path) -> bool:
    """Forget what is known of a path, and of the folders above it. False if it is local, and so never stale."""
    if not (kind := _remote_kind(path)):
        return False
    for whole in dict.fromkeys([path.absolute(), Path(os.path.realpath(path))]):
        for step in [*reversed(whole.parents[:-1]), whole]:
            _look_again(step, kind)
    return True


def listing(folder: Path) -> list[Path]:
    """All that a folder holds now, with a renewed view of each. Nothing if it is missing."""
    remote = renew(folder)
    paths = list(folder.glob("*"))
    if remote and (kind := _remote_kind(folder) or "").startswith("fuse"):
        for path in paths:
            _look_again(path, kind)
    return paths


def patiently(
    path: Path, action: Callable[[], Value], errors: type[Exception] | tuple[type[Exception], ...], wait: bool = True
) -> Value:
    """Repeat an action that a stale view of `path` makes fail. Without `wait`, only once."""
    try:
        return action()
    except errors:
        if not renew(path):
            raise
    deadline, pause = time.monotonic() + (PATIENCE_SECONDS if wait else 0.0), 0.05
    while time.monotonic() < deadline:
        with suppress(errors):  # type: ignore[arg-type]
            return action()
        time.sleep(pause := min(2 * pause, 2.0))
        renew(path)
    return action()


def make_folder(path: Path, parents: bool = False) -> None:
    """Another host may just have made it, or the one above it."""
    errors = (FileExistsError,) if parents else (FileExistsError, FileNotFoundError)
    patiently(path, lambda: path.mkdir(parents=parents, exist_ok=True), errors)
