"""Time and memory. Limits are stated for cores whose dgemm reaches 60 GFlop/s, and scaled to this machine's."""

import json
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np

from hpcnrg.driver import budget
from hpcnrg.driver.cost import Machine
from hpcnrg.driver.machine import dgemm_rate
from hpcnrg.kernels.cpu import CpuKernels
from hpcnrg.psf.four_point import FourPointSweep
from tests.harness.chains import run_sweep
from tools.evidence import report
from tools.evidence.batches import solved_chain
from tools.evidence.memory import report_estimate
from tools.evidence.runs import ROOT, STORE, Changes, job_of, launcher, solved, timed, usage

REFERENCE_RATE = 60e9


@cache
def rate() -> float:
    return dgemm_rate(1500, 9)


def time_limit(name: str, seconds: float, limit: float) -> None:
    scaled = limit * REFERENCE_RATE / rate()
    text = f"{seconds:.3g} s, {rate() / 1e9:.0f} GFlop/s"
    report.value(
        f"{name} (limit {limit:g} s at 60 GFlop/s)",
        text,
        f"{seconds / scaled:.2f} of {scaled:.3g} s",
        seconds <= scaled,
    )


def memory_limit(name: str, gigabytes: float) -> None:
    report.at_most("memory per rank", usage(name)["peak_bytes_per_rank"] / 1e9, gigabytes, "GB")


def _one_psf(states: int, ranks: int, *block_groups: str) -> dict[str, float]:
    words = [*launcher(ranks), "-m", "tools.evidence.one_psf", str(states), *block_groups]
    return json.loads(subprocess.run(words, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout)


def _estimate(example: str, changes: Changes, ranks: int, machine: Machine) -> budget.Prediction:
    job = job_of(example, changes)
    return budget.predict(job, ranks, np.inf, machine)


def _sweep_in_memory(states: int) -> tuple[float, float]:
    """Seconds for the diagonalization and for the two sweeps, with no files: the best of five."""
    job = job_of(
        "02", {"nrg.keep": states, "nrg.sites": 19, "nrg.nz": 1, "nrg.symmetry": "abelian", "nrg.charge_symmetry": "u1"}
    )
    up, down = job.calculation.model.local.annihilators
    (task,), times = job.catalog.tasks([(up, up.T, down, down.T)]), []
    for _ in range(5):
        start = time.monotonic()
        chain = solved_chain(job.calculation, CpuKernels())
        middle = time.monotonic()
        run_sweep(FourPointSweep(chain, job.catalog.families(task)))
        times.append((middle - start, time.monotonic() - middle))
    return tuple(np.min(times, axis=0))


def large_psf() -> None:
    """One abelian 4p PSF with 900 states and 19 sites, through ImpuritySolver.psf, on 1, 2 and 4 ranks."""
    alone = _one_psf(900, 1)
    time_limit("one rank", alone["seconds"], 40)
    report.value("the diagonalization", f"{alone['diagonalization']:.2f} s")
    report.at_most("memory", alone["bytes"] / 1e9, 3, "GB")
    gain = alone["seconds"] / _one_psf(900, 2)["seconds"]
    with ThreadPoolExecutor() as pool:
        copies = max(found["seconds"] for found in pool.map(_one_psf, [900, 900], [1, 1]))
    allowed = 2 * alone["seconds"] / copies
    report.at_least(
        f"speed-up on 2 ranks, where two independent copies gain {allowed:.2f}", gain, min(1.7, 0.9 * allowed)
    )
    share = _one_psf(900, 4, "1")["bytes_above_idle"] / alone["bytes_above_idle"]
    report.at_most(f"memory above idle on 4 slice groups, over {alone['bytes_above_idle'] / 1e9:.2f} GB", share, 0.4)


def su2() -> None:
    """Both spin components by the direct estimator at 900 states and nz = 1, with and without SU(2)."""
    changes = {"nrg.keep": 900, "nrg.nz": 1, "vertex.estimator": "direct"}
    seconds = {name: timed(name, "02", changes | {"nrg.symmetry": name}) for name in ("su2", "abelian")}
    report.at_least(f"speed-up, from {seconds['abelian']:.0f} s", seconds["abelian"] / seconds["su2"], 3)
    memory = [usage(name)["peak_bytes_per_rank"] for name in seconds]
    report.at_most(f"memory per rank, over the abelian {memory[1] / 1e9:.2f} GB", memory[0] / memory[1], 1)


def quickstart() -> None:
    """The quick start on two ranks, and the help text."""
    time_limit("quick start", timed("quickstart", "01"), 30)
    start = time.monotonic()
    subprocess.run([Path(sys.executable).with_name("hpcnrg"), "--help"], stdout=subprocess.DEVNULL, check=True)
    report.at_most("hpcnrg --help", time.monotonic() - start, 0.5, "s")


def error_estimate() -> None:
    """The time with the error estimate over that without, on two ranks: the best of two runs each."""
    cases = {
        "quick start": ("01", {"accuracy.target": 0.01}),
        "quick start, 150 states": ("01", {}),
        "11 x 80 x 80 frequencies": ("01", {"accuracy.target": 0.01, "matsubara.n": 40, "matsubara.m": 5}),
        "spectral function": ("03", {"accuracy.target": 0.01}),
    }
    for name, (example, changes) in cases.items():
        pairs = [
            [timed("estimate", example, changes | {"accuracy.estimate": on}) for on in (True, False)] for _ in "12"
        ]
        with_it, without = np.min(pairs, axis=0)
        report.at_most(f"{name}, from {without:.1f} s", with_it / without, 1.3)


@cache
def _paper_seconds() -> float:
    return timed("paper", "02")


def paper() -> None:
    """The paper's Matsubara vertex on two ranks, and `hpcnrg estimate` for it."""
    time_limit("whole run", _paper_seconds(), 600)
    memory_limit("paper", 4)
    used = usage("paper")
    sustained = used["operations"] / used["ranks"] / used["seconds"]["psfs"]
    report.at_least("useful operations per second up to the last PSF, over dgemm", sustained / rate(), 0.5)
    report.at_most("share of checkpoints", 100 * used["seconds"]["checkpoints"] / _paper_seconds(), 3, "%")
    predicted = _estimate("02", {}, used["ranks"], Machine(flops=rate()))
    ratios = sum(predicted.seconds.values()) / _paper_seconds(), predicted.memory / used["peak_bytes_per_rank"]
    for name, ratio in zip(("time", "memory"), ratios, strict=True):
        report.within_factor(f"estimated {name} over measured", ratio, 1.5)


def two_ranks() -> None:
    """The paper's case on one rank, against two."""
    report.at_least("speed-up", timed("paper_one_rank", "02", ranks=1) / _paper_seconds(), 1.8)


def cold() -> None:
    """The paper's case at T = 1e-8, against 1e-4."""
    report.at_most("cost ratio", timed("paper_cold", "02", {"model.T": 1e-8}) / _paper_seconds(), 6)
    memory_limit("paper_cold", 4)


def doubled() -> None:
    """The paper's case with 300 multiplets, against 150."""
    report.at_most("cost ratio", _paper_seconds() / timed("paper_150", "02", {"nrg.keep_multiplets": 150}), 8)


def keldysh_plane() -> None:
    """A Keldysh plane with 16 components and both spins, from the stored PSFs of the paper's size."""
    if not (STORE / "keldysh" / "result.h5").exists():
        solved("keldysh", "05", {"keldysh.nu": [0.0]})
    seconds = timed("keldysh", "05", command="post")
    time_limit("201 x 201 points, without pictures", seconds, 60)
    memory_limit("keldysh", 4)
    fewer = timed("keldysh", "05", {"keldysh.nu.points": 63}, command="post")
    report.at_most("cost over that of 63 x 63 points", seconds / fewer, 10)


def keldysh_volume() -> None:
    """A Keldysh vertex of 65 x 129 x 129 points from stored PSFs. Their grid counts, and not their states."""
    few_states = {"nrg.keep_multiplets": 30}
    solved("volume", "05", few_states | {"keldysh.nu": [0.0]})
    grids = {"keldysh.nu.points": 129, "keldysh.omega": {"min": -0.04, "max": 0.04, "points": 65}}
    report.at_most("time", timed("volume", "05", few_states | grids, command="post") / 60, 10, "minutes")
    memory_limit("volume", 4)
    report_estimate("volume")
    (STORE / "volume" / "result.h5").unlink()  # 6 GB


def matsubara_box() -> None:
    """A Matsubara vertex of 101 x 200 x 200 points, with its errors, from the quick start's PSFs."""
    solved("box", "01", target := {"accuracy.target": 0.01})
    report.at_most(
        "time", timed("box", "01", target | {"matsubara.n": 100, "matsubara.m": 50}, command="post"), 120, "s"
    )
    memory_limit("box", 4)
    report_estimate("box")


def rixs() -> None:
    """The RIXS maps of both models on two ranks."""
    time_limit("Mahan", timed("mahan", "06"), 60)
    time_limit("Anderson", timed("core_hole", "07"), 600)
    memory_limit("core_hole", 4)


def cluster_model() -> None:
    """Parallel efficiency as the scheduler's cost model predicts it. Nothing is measured."""
    cases = {
        "paper's case": {},
        "nz = 4, 12 bins, 1000 multiplets, off half filling": {
            "nrg.nz": 4,
            "psf.bins_per_decade": 12,
            "nrg.keep_multiplets": 1000,
            "model.eps_d": -0.08,
        },
    }
    machine = Machine(flops=REFERENCE_RATE)
    for name, changes in cases.items():
        alone = _estimate("02", changes, 1, machine).seconds
        print(f"  {name}: {sum(alone.values()):.0f} s on one rank")
        for ranks in (64, 128, 256, 512, 1024):
            found = _estimate("02", changes, ranks, machine)
            seconds = sum(found.seconds.values())
            sweeps, whole = alone["PSFs"] / found.seconds["PSFs"], sum(alone.values()) / seconds
            report.value(
                f"{ranks} ranks, teams of {found.plan.block_groups} x {found.plan.slice_groups}: {seconds:.1f} s",
                f"PSFs {sweeps / ranks:.0%}, all {whole / ranks:.0%}",
            )
