"""What this machine offers: memory, threads, compiled kernels and a GPU."""

import resource
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
import scipy.linalg  # noqa: F401  loads SciPy's own BLAS, so that the thread limit reaches it
from threadpoolctl import threadpool_limits

from hpcnrg.config import ParallelTable
from hpcnrg.errors import InputError
from hpcnrg.kernels.cpu import CpuKernels
from hpcnrg.kernels.device import cupy_kernels
from hpcnrg.kernels.interface import Kernels
from hpcnrg.parallel.comm import Comm
from hpcnrg.parallel.environment import user_chose_threads


@contextmanager
def one_thread_per_rank() -> Iterator[None]:
    """Unless the user has said otherwise."""
    with threadpool_limits(None if user_chose_threads() else 1):
        yield


def make_kernels(backend: str, comm: Comm) -> Kernels:
    if backend not in ("numpy", "cupy"):
        raise InputError(f'backend must be "numpy" or "cupy", but is {backend!r}.')
    if backend == "numpy":
        return CpuKernels()
    kernels = cupy_kernels(comm.on_node()[0])
    share = kernels.memory / comm.allgather(kernels.identity).count(kernels.identity) - kernels.overhead
    kernels.memory = max(min(comm.allgather(share)), 1.0)
    return kernels


def _node_memory() -> float:
    limits = [float(psutil.virtual_memory().total)]
    roots = {"": Path("/sys/fs/cgroup/memory.max"), "memory": Path("/sys/fs/cgroup/memory/memory.limit_in_bytes")}
    groups = list(roots.values())
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, name = line.split(":", 2)
            group = Path(name.lstrip("/"))
            if root := roots.get(controller):
                groups += [root.parent / folder / root.name for folder in (group, *group.parents)]
    for path in groups:
        with suppress(OSError, ValueError):
            limits.append(float(path.read_text()))
    return min(limits)


def memory_per_rank(table: ParallelTable, comm: Comm) -> float:
    """Bytes: the node's memory, or the job's share of it, over the ranks on the node."""
    if table.memory_gb:
        return table.memory_gb * 1e9
    share = _node_memory() / comm.on_node()[1]
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    return min(comm.allgather(share if address_space == resource.RLIM_INFINITY else min(share, address_space)))


def peak_memory() -> int:
    """The most bytes that this process has held so far."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def dgemm_rate(size: int = 1000, repeats: int = 5) -> float:
    """Floating-point operations per second on one core: the median of a few products."""
    a, out = np.ones((2, size, size))
    b, times = a.copy(), []
    with threadpool_limits(1):
        for _ in range(repeats):
            start = time.perf_counter()
            np.matmul(a, b, out=out)
            times.append(time.perf_counter() - start)
    return 2 * size**3 / float(np.median(times))
