"""The cache of compiled code, on one small kernel. test_install.py does the same with the whole package."""

import re
import sys
from contextlib import ExitStack

import numpy as np
import pytest

from hpcnrg import HpcnrgError
from hpcnrg.kernels import dense_loops
from hpcnrg.kernels.cpu import CpuKernels
from tests.harness.commands import Job, execute, read_only

KERNEL = """
from hpcnrg.kernels.cache import compiled

@compiled("int64(int64)")
def triple(n):
    return 3 * n

print(triple(14), "loaded" if triple.machine_code.stats.cache_hits else "compiled")
"""


@pytest.fixture
def kernel(tmp_path):
    (tmp_path / "kernel.py").write_text(KERNEL)
    return [sys.executable, tmp_path / "kernel.py"]


def test_processes_that_start_at_once_leave_a_cache_that_works(kernel):
    with ExitStack() as stack:
        jobs = [stack.enter_context(Job(*kernel)) for _ in range(3)]
        outcomes = [job.finish() for job in jobs]
    assert all(outcome.out.startswith("42") and not outcome.err for outcome in outcomes), outcomes
    assert execute(*kernel).out == "42 loaded\n"


def test_code_runs_when_neither_the_install_nor_the_home_folder_is_writable(kernel, tmp_path):
    variables = {"HOME": str(tmp_path), "XDG_CACHE_HOME": None, "NUMBA_CACHE_DIR": None}
    outcome = execute(*read_only(tmp_path), *kernel, env=variables)
    assert outcome == (0, "42 compiled\n", "")
    assert [path.name for path in tmp_path.iterdir()] == ["kernel.py"]


def test_no_file_of_the_cache_is_written_for_two_processors_or_two_sources(kernel, tmp_path):
    """Then no order of the writes can give a node the code of another."""

    def written(**variables):
        log = execute(*kernel, env={"NUMBA_DEBUG_CACHE": "1", "NUMBA_CPU_NAME": None, **variables}).out
        return set(re.findall(r"saved to '([^']*)'", log))

    own, generic = written(), written(NUMBA_CPU_NAME="generic")
    assert not written() and not written(NUMBA_CPU_NAME="generic")
    (tmp_path / "kernel.py").write_text(KERNEL.replace("3 * n", "n * 3"))
    edited = written()
    assert len(own) == len(generic) == len(edited) == 2 and len(own | generic | edited) == 6


def test_a_blas_that_misreads_its_integers_is_refused(monkeypatch):
    assert CpuKernels().operations == 2 * 3**3  # of the product that it has tried
    monkeypatch.setitem(dense_loops.multiply, np.float64, lambda *_: 0)  # as one that finds zero rows
    with pytest.raises(HpcnrgError, match="integers of 32 or 64 bits"):
        CpuKernels()
