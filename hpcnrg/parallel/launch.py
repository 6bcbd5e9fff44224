"""Connecting to the other ranks. MPI is loaded only if a launcher, or the caller, has a use for it."""

import os
import sys
from typing import Any

from hpcnrg.errors import InputError
from hpcnrg.parallel.comm import Comm
from hpcnrg.parallel.environment import host_timeout, launch, may_have_peers


class SeparateCopies(InputError):
    """`speaks` is true in one of them. If the launcher gives no size, the first may not know of the others."""

    def __init__(self, message: str, speaks: bool = False) -> None:
        super().__init__(message)
        self.speaks = speaks


def connect(native: Any = None) -> Comm:
    """The given mpi4py communicator, or else all ranks of the job."""
    variable, size, rank, exact = launch()
    if native is None and not may_have_peers() and "mpi4py.MPI" not in sys.modules:
        return Comm()
    host_timeout()  # a bad value is refused before any rank waits for another
    count, speaks = f"{size}" if exact else f"{size} or more", rank == (0 if exact else 1)
    try:
        from hpcnrg.parallel import mpi
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"started on {count} ranks, but no MPI library loads ({str(error).splitlines()[0]}). "
            'Load your site\'s MPI module, or install hpcnrg with pip install ".[mpich]".'
        ) from error
    if native is None:
        native = mpi.world()
        if native.size < size:
            raise SeparateCopies(
                f"the launcher started {count} processes ({variable}), but {mpi.library()} sees {native.size}: they "
                "would be separate copies of one job. Use the mpiexec of that library, or srun --mpi=pmi2 for "
                "MPICH and srun --mpi=pmix for Open MPI. For a batch script, set SLURM_MPI_TYPE (docs/cluster.md)."
                + (f" It is {taken!r} now." if (taken := os.environ.get("SLURM_MPI_TYPE")) else ""),
                speaks,
            )
    elif not mpi.is_communicator(native):
        raise InputError(f"comm: expected an mpi4py communicator that contains this rank, got {native!r}.")
    return mpi.MpiComm(native) if native.size > 1 else Comm()
