"""What launchers and users say through environment variables. It needs no MPI, and imports nothing heavy."""

import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")

# The variables for the number of ranks and for this one's rank. mpiexec inside a SLURM job sets both its own and
# SLURM's, so it comes first. SLURM_NTASKS is no sign of a launcher: a batch script has it too.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


class Launch(NamedTuple):
    variable: str
    size: int
    rank: int


def launch() -> Launch:
    for size, rank in _LAUNCHERS:
        if os.environ.get(size, "").isdecimal():
            return Launch(size, int(os.environ[size]), int(os.environ.get(rank, 0)))
    return Launch("", 1, int(os.environ.get("PMIX_RANK", 0)))


def may_have_peers() -> bool:
    return launch().size > 1 or "PMIX_RANK" in os.environ


def is_first_process() -> bool:
    """Whether this process speaks for the job."""
    return launch().rank == 0


def user_chose_threads() -> bool:
    return any(name in os.environ for name in THREAD_VARIABLES)


def limit_threads() -> None:
    """One BLAS thread per rank. Call it before NumPy loads, or each rank starts a thread per core."""
    if not user_chose_threads():
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))


def local_ranks() -> int:
    """One rank for each core that this process may use, or fewer if the user asked for several threads in each."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, AttributeError):  # hardware threads of one core share its arithmetic units
        siblings = "/sys/devices/system/cpu/cpu{}/topology/thread_siblings_list"
        cores = len({Path(siblings.format(cpu)).read_text() for cpu in os.sched_getaffinity(0)})
    with suppress(OSError, ValueError):  # a container sees all cores, and gets a quota
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        cores = min(cores, -(-quota // period))
    threads = [int(value) for name in THREAD_VARIABLES if (value := os.environ.get(name, "")).isdecimal()]
    return max(1, cores // max([1, *threads]))
