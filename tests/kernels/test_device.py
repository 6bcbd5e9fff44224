"""The device kernels against the CPU's, through whole sweeps.

The `device1` of array-api-strict stands in for a GPU: it refuses hidden copies to the host, and mixed devices.
"""

import sys
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import array_api_strict
import numpy as np
import pytest

from hpcnrg.driver.machine import make_kernels
from hpcnrg.errors import InputError
from hpcnrg.kernels.cpu import CpuKernels
from hpcnrg.kernels.device import DeviceKernels, cupy_kernels
from hpcnrg.parallel.comm import Comm
from hpcnrg.psf.four_point import FourPointSweep
from hpcnrg.psf.sweep import take_steps
from tests.harness.chains import Solved, invariants
from tests.harness.commands import call, deviation, without_4p_psfs, write_input
from tests.truth.literal import DOWN, UP

TOLERANCE = 1e-12  # the same terms are summed in another order
MIXED = UP.T + DOWN.T @ DOWN @ UP.T  # a family of two members
ORDERS = {"2p": (UP, MIXED), "3p": (MIXED, UP.T @ UP, UP), "4p": (UP, MIXED, DOWN, DOWN.T)}


def strict_kernels():
    host, device = array_api_strict.Device("CPU_DEVICE"), array_api_strict.Device("device1")

    def to_host(array):
        return np.array(np.from_dlpack(array.to_device(host)))

    def add_at(array, indices, values):
        """The standard has no scattered sum."""
        assert array.device == indices.device == values.device == device
        sums = np.bincount(to_host(indices), to_host(values), array.size).astype(float)
        array += array_api_strict.asarray(sums, dtype=array.dtype, device=device)

    return DeviceKernels(array_api_strict, to_host, add_at, device)


@cache
def why_no_gpu():
    try:
        cupy_kernels(0)
    except InputError as error:
        return str(error)
    return None


@pytest.fixture(params=["device1", "gpu"])
def kernels(request):
    if request.param == "gpu" and why_no_gpu():
        pytest.skip(f"needs a GPU: {why_no_gpu()}")
    return strict_kernels() if request.param == "device1" else cupy_kernels(0)


@cache
def solve(symmetry):
    return Solved(symmetry, keep=8, sites=4, field=0.07 * (symmetry == "abelian"))


def sweep(problem, families):
    return np.stack(
        [invariants(problem, families, grid=grid) for grid in ("coarse", "fine")[: 1 + (len(families) == 2)]]
    )


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("symmetry", ["su2", "abelian"])
def test_device_sweeps_equal_those_on_the_cpu(kernels, symmetry, order, record_property):
    solved = solve(symmetry)
    families = solved.catalog.families(max(solved.catalog.tasks([ORDERS[order]]), key=solved.catalog.invariants))
    expected = sweep(solved.chain, families)
    error = np.abs(sweep(replace(solved.chain, kernels=kernels), families) - expected).max()
    record_property("deviation", float(error))
    assert np.abs(expected).max() > 1e-3 and error < TOLERANCE


@pytest.mark.parametrize("order", ORDERS)
def test_the_size_of_batches_and_groups_changes_nothing(order, monkeypatch):
    solved = Solved("su2", keep=12, sites=3)
    families = solved.catalog.families(max(solved.catalog.tasks([ORDERS[order]]), key=solved.catalog.invariants))
    expected = invariants(solved.chain, families)
    for name in ("padding._FREE_WORK", "padding._FREE_NUMBERS", "launches.WORK_NUMBERS"):
        monkeypatch.setattr(f"hpcnrg.kernels.{name}", 500)
    monkeypatch.setattr("hpcnrg.kernels.launches._PAIR_GROUP", 3)
    on_device = DeviceKernels(np, np.array, np.add.at)
    for kernels in (CpuKernels(), on_device):
        kernels.batch_numbers = 20 * 30 ** (len(families) == 4)
        assert np.abs(invariants(replace(solved.chain, kernels=kernels), families) - expected).max() < TOLERANCE


@pytest.mark.parametrize("kind", [{"rational": True}, {"cubic": False}], ids=str)
@pytest.mark.parametrize("order", ORDERS)
def test_the_device_finds_the_weights_of_every_binning(kernels, order, kind):
    solved = solve("su2")
    families = solved.catalog.families(max(solved.catalog.tasks([ORDERS[order]]), key=solved.catalog.invariants))
    chain = replace(solved.chain, grid=replace(solved.chain.grid, **kind))
    assert np.abs(sweep(replace(chain, kernels=kernels), families) - sweep(chain, families)).max() < TOLERANCE


def test_a_step_sends_its_plan_at_once_and_fetches_nothing():
    events = []

    class Watched:
        def __getattr__(self, name):
            events.append("launch")
            return getattr(np, name)

        def asarray(self, array, dtype=None):
            events.append("launch" if dtype else "upload")
            return np.asarray(array, dtype)

        reshape = staticmethod(np.reshape)  # which only makes views

    solved, kernels = solve("su2"), DeviceKernels(Watched(), lambda x: events.append("download") or x, np.add.at)
    (task,) = solved.catalog.tasks([(UP, UP.T, DOWN, DOWN.T)])
    sweeper = FourPointSweep(replace(solved.chain, kernels=kernels), solved.catalog.families(task))
    state = sweeper.initial_state()
    events.clear()
    for _ in take_steps([sweeper], [state]):
        assert events[:2] == ["upload"] * 2 and set(events[2:]) == {"launch"}  # the integers, and the floats
        events.clear()
    sweeper.results(state)
    assert "download" in events


@pytest.mark.parametrize(("places", "share"), [("abcd", 39.5e9), ("aabb", 19.5e9), ("aaab", 40e9 / 3 - 5e8)])
def test_ranks_share_a_gpu_only_if_it_is_the_same_one(places, share, monkeypatch):
    """Under --gpus-per-task=1, each of a node's ranks sees one GPU, and calls it number 0."""

    class FourRanks(Comm):
        def allgather(self, value):
            return [value.replace("bus a", f"bus {x}") for x in places] if isinstance(value, str) else [value]

    device = SimpleNamespace(use=list, pci_bus_id="bus a", mem_info=(39e9, 40e9))
    cuda = SimpleNamespace(runtime=SimpleNamespace(getDeviceCount=lambda: 1), Device=lambda _: device)
    cupy = SimpleNamespace(__version__="14.0", cuda=cuda, ones=np.ones, asnumpy=np.array, add=np.add)
    monkeypatch.setitem(sys.modules, "cupy", cupy)
    assert make_kernels("cupy", FourRanks((0, 4))).memory == pytest.approx(share)


def test_check_tells_a_right_backend_from_a_wrong_one(kernels, monkeypatch):
    monkeypatch.setattr("hpcnrg.driver.trial.STATES", [6])
    monkeypatch.setattr("hpcnrg.driver.machine.cupy_kernels", lambda *_: kernels)
    outcome = call("check")
    assert outcome.code == 0 and outcome.out.count("times as fast") == outcome.out.count("right") == 2
    assert "numpy, single" in call("check", "--backend", "numpy").out

    def losing_repeats(array, indices, values):
        array[indices] += values

    monkeypatch.setattr("hpcnrg.driver.machine.cupy_kernels", lambda *_: DeviceKernels(np, np.array, losing_repeats))
    outcome = call("check")
    assert outcome.code == 1 and "WRONG" in outcome.out and "Do not use it" in outcome.err


def test_a_sweep_moves_between_cpu_and_device_at_checkpoints(kernels, tmp_path, unbroken, monkeypatch):
    monkeypatch.setattr("hpcnrg.driver.machine.cupy_kernels", lambda *_: kernels)
    out = without_4p_psfs(unbroken, tmp_path / "out", 1)
    run = ["run", write_input(tmp_path), "--out", out, "--no-plot"]
    assert call(*run, "--walltime", "0:00:00").code == 75
    on_device = call(*run, "--walltime", "0:00:00", "--backend", "cupy")
    on_cpu = call(*run)
    assert (on_device.code, on_cpu.code) == (75, 0) and "Resuming" in on_device.out and "Resuming" in on_cpu.out
    assert deviation(out, unbroken) < 1e-10


def test_the_cupy_backend_fails_at_once_without_cupy(tmp_path, monkeypatch):
    """test_install.py has the case of CuPy without a GPU."""
    monkeypatch.setitem(sys.modules, "cupy", None)
    outcome = call("run", write_input(tmp_path), "--out", tmp_path / "out", "--backend", "cupy")
    (message,) = outcome.err.splitlines()
    assert outcome.code == 2 and "needs CuPy" in message
    assert not outcome.out and not (tmp_path / "out").exists()
