"""Connecting to the other ranks. MPI is loaded only if a launcher, or the caller, has a use for it."""

import sys
from typing import Any

from hpcnrg.errors import InputError
from hpcnrg.parallel.comm import Comm
from hpcnrg.parallel.environment import launch, may_have_peers


def connect(native: Any = None) -> Comm:
    """The given mpi4py communicator, or else all ranks of the job."""
    variable, size, _ = launch()
    if native is None and not may_have_peers() and "mpi4py.MPI" not in sys.modules:
        return Comm()
    try:
        from hpcnrg.parallel import mpi
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"started on {size} ranks, but no MPI library loads ({str(error).splitlines()[0]}). "
            'Load your site\'s MPI module, or install hpcnrg with pip install ".[mpich]".'
        ) from error
    if native is None:
        native = mpi.world()
        if native.size < size:
            raise InputError(
                f"the launcher started {size} processes ({variable}), but {mpi.library()} sees {native.size}: they "
                "would be separate copies of one job. Use the mpiexec of that library, or srun --mpi=pmi2 for "
                "MPICH and srun --mpi=pmix for Open MPI."
            )
    elif not mpi.is_communicator(native):
        raise InputError(f"comm: expected an mpi4py communicator that contains this rank, got {native!r}.")
    return mpi.MpiComm(native) if native.size > 1 else Comm()
