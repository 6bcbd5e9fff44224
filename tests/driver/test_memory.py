"""What the memory model lets run, and its guess of the blocks. `tools/bench memory_model` has real peaks."""

import tracemalloc

import numpy as np
import pytest

from hpcnrg.driver import budget
from hpcnrg.driver.cost import Machine, SweepCost
from hpcnrg.driver.job import Job, Request
from hpcnrg.driver.loads import ShellLoad, guessed_loads
from hpcnrg.errors import InputError
from hpcnrg.kernels.cpu import CpuKernels
from hpcnrg.kernels.device import DeviceKernels
from hpcnrg.nrg.density import thermalize
from hpcnrg.nrg.diagonalize import diagonalize
from hpcnrg.outputs import read_input
from hpcnrg.psf.four_point import FourPointSweep
from hpcnrg.psf.view import SolvedChain
from tests.harness.chains import run_sweep
from tests.harness.commands import call, settings, write_input


def job_of(model=None, nrg=None, **tables):
    given = {"model": {"U": 0.1, "T": 0.01} | (model or {}), "bath": {"Delta": 0.01}, "nrg": {"nz": 1} | (nrg or {})}
    return Job.planned(Request(*read_input(given | (tables or {"spectral": {}}))))


def test_a_large_spectrum_may_run_in_the_memory_that_it_takes():
    """Its measured peak is 0.56 GB."""
    job = job_of({"eps_d": -0.03, "T": 1e-4}, {"sites": 25, "keep_multiplets": 3000})
    budget.check_memory(job, 1, 0.75e9, CpuKernels())
    with pytest.raises(InputError, match=r"nrg\.keep_multiplets: the job would need"):
        budget.check_memory(job, 1, 0.33e9, CpuKernels())


@pytest.mark.parametrize(
    "model",
    [{}, {"eps_d": -0.03}, {"eps_d": -0.03, "field": 0.01}, {"kind": "kanamori", "orbitals": 2, "J": 0.02, "T": 0.1}],
    ids=["su2 charge", "doped", "field", "two orbitals"],
)
def test_the_guessed_blocks_are_as_large_as_the_real_ones(model):
    calculation = job_of(model, {"keep": 500}).calculation
    real, piloted = budget.pilot_loads(calculation, Machine())
    largest = [max(load.size @ load.size for load in loads) for loads in (guessed_loads(calculation), real)]
    assert piloted and 1 / 1.5 < largest[0] / largest[1] < 1.5


def test_a_sweep_takes_the_predicted_memory_on_a_device():
    """NumPy stands in for it, and tells tracemalloc of every array."""
    job = job_of({"eps_d": -0.03}, {"keep": 100, "sites": 5}, matsubara={}, psf={"bins_per_decade": 4})
    calculation, task = job.calculation, next(task for task in job.tasks if len(task.irreps) == 4)
    eigenstates = diagonalize(calculation.impurity, calculation.chains[0], calculation.truncation)
    shells, _ = thermalize(calculation.impurity, eigenstates, calculation.temperature)
    chain = SolvedChain(calculation.impurity, shells, calculation.grid, DeviceKernels(np, np.array, np.add.at), 1e-14)
    tracemalloc.start()
    run_sweep(FourPointSweep(chain, job.catalog.families(task)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    loads = [ShellLoad.of(sectors, calculation) for sectors in shells.levels]
    assert 0.5 < SweepCost(calculation, loads, task, (1, 1), Machine()).memory(on_device=True) / peak < 2


def test_sweeps_beyond_the_memory_of_the_gpu_are_refused_before_any_work(tmp_path, monkeypatch):
    kernels = DeviceKernels(np, np.array, np.add.at)
    kernels.memory = 5e8
    monkeypatch.setattr("hpcnrg.driver.machine.cupy_kernels", lambda *_: kernels)
    keys = settings(nrg__keep=1000, nrg__sites=9, psf__bins_per_decade=8)
    outcome = call("run", write_input(tmp_path), "--out", tmp_path / "out", "--backend", "cupy", *keys)
    assert outcome.code == 2 and "of GPU memory per rank, and have 0.5 GB" in outcome.err
    assert not (tmp_path / "out").exists()
