"""Running an input from Python."""

import os
import shutil
import tempfile
import warnings
from pathlib import Path
from typing import Any

from hpcnrg.config.reader import Source
from hpcnrg.driver.pipeline import execute
from hpcnrg.driver.progress import Reporter
from hpcnrg.parallel.comm import Comm
from hpcnrg.parallel.launch import connect
from hpcnrg.parallel.stop import StopRequest
from hpcnrg.scan.plan import Scan, read_request
from hpcnrg.scan.run import execute_scan
from hpcnrg.store import Result, load

FolderPath = str | os.PathLike[str]


def scratch_folder(comm: Comm) -> Path:
    """Collective. Ranks may be on different nodes, which share the working directory but not /tmp."""
    return Path(comm.from_root(lambda: tempfile.mkdtemp(prefix="hpcnrg-", dir=Path.cwd() if comm.size > 1 else None)))


def run(
    path_or_dict: Source,
    out: FolderPath | None = None,
    comm: Any = None,
    *,
    backend: str = "numpy",
    progress: bool = False,
) -> Result:
    """Do what `hpcnrg run` does, and return the result on every rank.

    The input is a TOML file, or a dictionary of its tables. With `out`, PSFs and result.h5 are kept there and
    reused; without it, nothing stays on disk. `comm` is an mpi4py communicator, by default all ranks of the job.
    Bad input raises `InputError`, and a poor check a `UserWarning`.
    """
    ranks = connect(comm)
    with ranks.shared_fate():
        request, reporter = read_request(path_or_dict), Reporter(ranks, progress)
        root = scratch_folder(ranks) if out is None else Path(out)
        try:
            if isinstance(request, Scan):
                execute_scan(request, root, reporter, StopRequest(), backend)
            else:
                execute(*request, root, reporter, StopRequest(), backend)
            result = load(root)
            ranks.barrier()
        finally:
            if out is None and ranks.rank == 0:
                shutil.rmtree(root, ignore_errors=True)
    if ranks.rank == 0:
        for message in result.warnings:
            warnings.warn(message, stacklevel=2)
    return result
