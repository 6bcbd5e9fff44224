"""What a sweep costs beside its arithmetic: time in Python, and launches and memory on a GPU."""

import time
import tracemalloc
from collections.abc import Callable
from contextlib import ExitStack
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import numpy as np

from hpcnrg.calculation import Calculation
from hpcnrg.driver.cost import Machine, SweepCost
from hpcnrg.driver.job import Job
from hpcnrg.driver.loads import ShellLoad
from hpcnrg.kernels import dense_loops, pair_loops, sliced_loops, triangle_loops
from hpcnrg.kernels.cpu import CpuKernels
from hpcnrg.kernels.device import DeviceKernels
from hpcnrg.kernels.interface import Kernels
from hpcnrg.nrg.density import thermalize
from hpcnrg.nrg.diagonalize import diagonalize
from hpcnrg.psf.catalog import Task
from hpcnrg.psf.four_point import FourPointSweep
from hpcnrg.psf.view import SolvedChain
from tests.harness.chains import run_sweep
from tools.evidence import report
from tools.evidence.runs import job_of

_LOOPS = (
    dense_loops.add,
    dense_loops.multiply,
    sliced_loops.add_sliced,
    pair_loops.add_pairs,
    triangle_loops.add_triangles,
)


def solved_chain(calculation: Calculation, kernels: Kernels) -> SolvedChain:
    eigenstates = diagonalize(calculation.impurity, calculation.chains[0], calculation.truncation)
    shells, _ = thermalize(calculation.impurity, eigenstates, calculation.temperature)
    return SolvedChain(calculation.impurity, shells, calculation.grid, kernels, calculation.psf.tolerance)


def _first_sweep(job: Job) -> Task:
    return next(task for task in job.tasks if len(task.irreps) == 4)


def python_share() -> None:
    """The time outside the compiled loops, in one sweep of run/12_hund_vertex.toml with fewer and with all states."""
    inside: list[float] = []

    def timed(loop: Callable) -> Callable:
        def call(*given: Any) -> Any:
            start, found = time.perf_counter(), loop(*given)
            inside.append(time.perf_counter() - start)
            return found

        return call

    for states in (1000, 3200):
        job = job_of("12", {"nrg.keep": states})
        sweep = FourPointSweep(solved_chain(job.calculation, CpuKernels()), job.catalog.families(_first_sweep(job)))
        with ExitStack() as stack:
            for loop in _LOOPS:
                stack.enter_context(patch.dict(loop, {kind: timed(code) for kind, code in loop.items()}))
            inside.clear()
            start, _ = time.perf_counter(), run_sweep(sweep)
            seconds = time.perf_counter() - start
        report.at_most(f"{states} states, of {seconds:.1f} s", 100 * (1 - sum(inside) / seconds), 20, "%")


class _Counted(np.ndarray):
    """Counts each operation that a GPU would launch: all but views."""

    launches = 0

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        _Counted.launches += 1
        if "out" in options:
            options["out"] = tuple(map(np.asarray, options["out"]))
        found = getattr(ufunc, method)(*map(np.asarray, inputs), **options)
        return None if found is None else np.asarray(found).view(_Counted)

    def __setitem__(self, place: Any, values: Any) -> None:
        _Counted.launches += 1
        super().__setitem__(place, values)


def _counted(function: Callable, launches: int = 1) -> Callable:
    def call(first: Any, *others: Any, **options: Any) -> Any:
        found = function(first, *others, **options)
        _Counted.launches += 0 if isinstance(first, _Counted) and np.may_share_memory(found, first) else launches
        return found.view(_Counted)

    return call


def gpu_launches() -> None:
    """One sweep of the quick start with the GPU's kernels, on NumPy. Copies and transfers count as launches."""
    names = "zeros", "asarray", "reshape", "take", "moveaxis", "arange", "searchsorted", "argsort", "where"
    functions = {name: _counted(getattr(np, name)) for name in names} | {"tensordot": _counted(np.tensordot, 3)}
    xp = SimpleNamespace(**(vars(np) | functions))
    for charge in ("su2", "u1"):
        job = job_of("01", {"accuracy.target": 0.01, "nrg.charge_symmetry": charge})
        chain, task = solved_chain(job.calculation, DeviceKernels(xp, np.array, np.add.at)), _first_sweep(job)
        _Counted.launches = 0
        tracemalloc.start()
        run_sweep(FourPointSweep(chain, job.catalog.families(task)))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        report.value(f"{charge} charge: launches", str(_Counted.launches), "at most 14000", _Counted.launches <= 14000)
        loads = [ShellLoad.of(sectors, job.calculation) for sectors in chain.shells.levels]
        predicted = SweepCost(job.calculation, loads, task, (1, 1), Machine()).memory(on_device=True)
        report.within_factor(f"{charge} charge: predicted memory, over {peak / 1e9:.2f} GB", predicted / peak, 2)
