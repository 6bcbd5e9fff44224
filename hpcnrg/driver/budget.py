"""The time, memory and disk that a run needs. A run that cannot fit is refused before it starts."""

import shutil
from collections.abc import Container, Iterable, Sequence
from math import ceil
from pathlib import Path
from typing import NamedTuple

from hpcnrg.calculation import Calculation
from hpcnrg.constants import MemoryFit, TimeFit
from hpcnrg.correlators import KEPT_BYTES
from hpcnrg.driver.cost import Machine, diagonalization_cost, diagonalization_memory
from hpcnrg.driver.inventory import Workload
from hpcnrg.driver.job import Job, Request
from hpcnrg.driver.lattice import first_history, first_iteration
from hpcnrg.driver.loads import ShellLoad, guessed_loads
from hpcnrg.driver.schedule import Plan, best_plan, least_memory, ranks_per_chain
from hpcnrg.errors import InputError
from hpcnrg.kernels.interface import Kernels
from hpcnrg.nrg.density import thermalize
from hpcnrg.nrg.diagonalize import diagonalize
from hpcnrg.post import Cost, Input
from hpcnrg.post.advice import keep_key
from hpcnrg.post.vertex_cost import order_bytes
from hpcnrg.psf.catalog import Task

_PILOT_SECONDS = 4.0
_MOST_RANKS = 256  # that a refusal tries
_LARGEST_SECTOR = 0.15  # its share of a diagonalization, which no team can split


def gigabytes(size: float) -> str:
    return f"{size / 1e9:.3g} GB"


def costs_of(job: Workload) -> list[Cost]:
    return [cost for output in job.input.outputs for cost in output.costs(job)]


def operations(job: Workload, costs: Iterable[Cost]) -> float:
    """Of the post-processing, with its reading."""
    four_point = [task for task in job.tasks if len(task.irreps) == 4]
    numbers = len(job.calculation.chains) * sum(_histogram_bytes(job, four_point)) / 8
    return sum(cost.operations + TimeFit.reading * cost.readings * numbers for cost in costs)


def _histogram_bytes(job: Workload, tasks: Sequence[Task]) -> list[float]:
    bins = len(job.calculation.grid)
    return [8.0 * job.catalog.invariants(task) * bins ** (len(task.irreps) - 1) for task in tasks]


def _post_memory(job: Workload) -> float:
    """The averages that are kept, one assembled task and its sum, and one order's PSFs with their contractions."""
    histograms = _histogram_bytes(job, job.tasks)
    kept = sum(histograms) if sum(histograms) <= KEPT_BYTES else 0.0
    largest = max(histograms, default=0.0)
    return MemoryFit.idle + MemoryFit.kernel_tables + max(kept, largest) + largest / 2 + 1.5 * order_bytes(job)


def _solving(job: Workload, loads: list[ShellLoad], ranks: int, limit: float, machine: Machine) -> tuple[Plan, float]:
    """The plan for all sweeps, and the peak memory of those and of the diagonalization."""
    shifts = range(len(job.calculation.chains))
    works = {(z, task): 0 for z in shifts for task in job.tasks}
    plan = best_plan(job, dict.fromkeys(shifts, loads), works, ranks, limit, machine)
    per_chain = max(ranks // len(shifts), ranks_per_chain(loads, ranks, limit))
    return plan, max(plan.memory, diagonalization_memory(loads, per_chain))


def _enough_ranks(job: Workload, loads: list[ShellLoad], ranks: int, limit: float) -> int | None:
    """Among the powers of two."""
    counts = (2**power for power in range(ranks.bit_length(), _MOST_RANKS.bit_length()))
    return next((n for n in counts if least_memory(job, loads, job.tasks, n) <= limit), None)


def check_memory(job: Workload, ranks: int, limit: float, kernels: Kernels | None, chosen: Container[str] = ()) -> None:
    """Without `kernels`, there is only post-processing. `chosen` are the keys that accuracy.target has set."""
    histograms, costs = _post_memory(job), costs_of(job)
    needs = [(histograms, "psf.bins_per_decade", "Lower it, or start fewer ranks per node")]
    needs += [(histograms + cost.memory, cost.keys, "Use fewer points") for cost in costs]
    if kernels:
        loads, key = guessed_loads(job.calculation), keep_key(job.calculation.nrg)
        plan, memory = _solving(job, loads, ranks, limit, Machine(device_bytes=kernels.memory))
        if memory > limit:
            enough = _enough_ranks(job, loads, ranks, limit)
            more = (
                f"use {enough} ranks with that much each"
                if enough
                else "give each rank more, since more ranks would not help"
            )
            needs.insert(0, (memory, key, f"Lower it, or {more}"))
        if any(cost.chains for cost in costs):  # each rank has one to itself
            needs.append((diagonalization_memory(loads, 1), key, "Lower it, or start fewer ranks per node"))
        if plan.device_memory > kernels.memory:
            raise InputError(
                f"{'accuracy.target' if key in chosen else key}: the sweeps would need about "
                f"{gigabytes(plan.device_memory)} of GPU memory per rank, and have {gigabytes(kernels.memory)}. "
                "Ask for less, use more GPUs, or use --backend numpy."
            )
    for memory, keys, remedy in needs:
        if memory > limit:
            if keys in chosen:
                keys, remedy = "accuracy.target", remedy.replace("Lower it", "Raise it")
            raise InputError(
                f"{keys}: the job would need about {gigabytes(memory)} of memory per rank, and has "
                f"{gigabytes(limit)}. {remedy} (parallel.memory_gb overrides the limit)."
            )


def check_disk(root: Path, job: Workload) -> None:
    """Refuses only a result that is larger than the whole disk. Space can be freed while a run goes on."""
    total = shutil.disk_usage(next(path for path in (root, *root.absolute().parents) if path.exists())).total
    for cost in costs_of(job):
        if cost.stored > total:
            size = gigabytes(cost.stored)
            raise InputError(f"{cost.keys}: the result would take {size}, more than the disk. Use fewer points.")


class Prediction(NamedTuple):
    """`seconds` is per stage. `piloted` says that block sizes come from a real diagonalization."""

    seconds: dict[str, float]
    memory: float
    disk: float
    plan: Plan
    piloted: bool


def pilot_loads(calculation: Calculation, machine: Machine) -> tuple[list[ShellLoad], bool]:
    guess = guessed_loads(calculation)
    if diagonalization_cost(guess, machine)[0] > _PILOT_SECONDS:
        return guess, False
    eigenstates = diagonalize(
        calculation.impurity, calculation.chains[-1], calculation.truncation, calculation.arithmetic
    )
    shells, _ = thermalize(calculation.impurity, eigenstates, calculation.temperature)
    return [ShellLoad.of(shell.sectors, calculation) for shell in shells], True


def predict(job: Workload, ranks: int, limit: float, machine: Machine, pilot: bool = True) -> Prediction:
    """Without a `pilot`, the block sizes are guessed."""
    calculation, shifts, costs = job.calculation, len(job.calculation.chains), costs_of(job)
    loads, piloted = pilot_loads(calculation, machine) if pilot else (guessed_loads(calculation), False)
    plan, solving_memory = _solving(job, loads, ranks, limit, machine)
    diagonalizing, shell_bytes = diagonalization_cost(loads, machine)
    # Post-processing shares out the orders of one task, of which there are at most 16.
    post = operations(job, costs) / machine.flops / min(ranks, 16)
    seconds = {
        "diagonalization": diagonalizing * max(shifts / ranks, _LARGEST_SECTOR),
        "PSFs": plan.seconds,
        "post-processing": post,
    }
    memory = max(solving_memory, _post_memory(job) + max(cost.memory for cost in costs))
    disk = shifts * (shell_bytes + sum(_histogram_bytes(job, job.tasks))) + sum(cost.stored for cost in costs)
    return Prediction(seconds, memory, disk, plan, piloted)


class Forecast(NamedTuple):
    """`first` is for the `job` alone. `seconds` has all stages, and `memory` is the peak of one rank."""

    job: Job
    first: Prediction
    seconds: dict[str, float]
    memory: float


def forecast(settings: Input, base: Path, ranks: int, limit: float, machine: Machine) -> Forecast:
    """For a whole command: the start, a DMFT loop, the job itself, and perhaps a finer one."""
    request = Request(settings, base, first_history(settings, base) if settings.lattice else None)
    job = Job.planned(request)
    first = predict(job, ranks, limit, machine)
    seconds, memory = {"start and pictures": TimeFit.start}, first.memory
    if request.history:
        iteration = predict(first_iteration(request), ranks, limit, machine, pilot=False)
        solving = iteration.seconds["diagonalization"] + iteration.seconds["PSFs"]
        seconds["DMFT"], memory = TimeFit.iterations * (solving + TimeFit.renewal), max(memory, iteration.memory)
    seconds |= first.seconds
    for output in job.input.outputs:
        for own in (cost.chains() for cost in output.costs(job) if cost.chains):
            one_chain, _ = diagonalization_cost(guessed_loads(own), machine)
            seconds[output.name] = TimeFit.own_chains * one_chain * ceil(len(own.chains) / ranks)
    if settings.target and settings.wants_errors and settings.needs.sharp_tables:
        seconds["refining"], memory = TimeFit.refining * sum(first.seconds.values()), MemoryFit.refining * memory
    return Forecast(job, first, seconds, memory)
