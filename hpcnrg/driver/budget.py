"""The time, memory and disk that a run needs. A run that cannot fit is refused before it starts."""

import shutil
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from hpcnrg.calculation import Calculation
from hpcnrg.correlators.library import KEPT_BYTES
from hpcnrg.driver.cost import IDLE_BYTES, Machine, diagonalization_cost, diagonalization_memory
from hpcnrg.driver.loads import ShellLoad, guessed_loads
from hpcnrg.driver.schedule import Plan, plan
from hpcnrg.errors import InputError
from hpcnrg.kernels.interface import Kernels
from hpcnrg.nrg.density import thermalize
from hpcnrg.nrg.diagonalize import diagonalize
from hpcnrg.post import assemble
from hpcnrg.psf.catalog import Catalog, Task

_PILOT_SECONDS = 4.0
_TABLE_BYTES = 4e7  # of kernels


def gigabytes(size: float) -> str:
    return f"{size / 1e9:.3g} GB"


def _histogram_bytes(calculation: Calculation, catalog: Catalog, tasks: Sequence[Task]) -> list[float]:
    return [8.0 * catalog.invariants(task) * len(calculation.grid) ** (len(task.irreps) - 1) for task in tasks]


def _post_memory(calculation: Calculation, catalog: Catalog, tasks: Sequence[Task]) -> float:
    """The averages that are kept, one assembled task and its sum, and one order's PSFs with their contractions."""
    histograms = _histogram_bytes(calculation, catalog, tasks)
    kept = sum(histograms) if sum(histograms) <= KEPT_BYTES else 0.0
    largest = max(histograms, default=0.0)
    return IDLE_BYTES + _TABLE_BYTES + max(kept, largest) + largest / 2 + 1.5 * assemble.order_bytes(calculation)


def _plan_all(
    calculation: Calculation,
    loads: list[ShellLoad],
    tasks: Sequence[Task],
    ranks: int,
    limit: float,
    machine: Machine,
) -> Plan:
    shifts = range(len(calculation.chains))
    return plan(
        calculation,
        dict.fromkeys(shifts, loads),
        {(z, t): 0 for z in shifts for t in tasks},
        ranks,
        limit,
        machine,
    )


def _solving_memory(calculation: Calculation, loads: list[ShellLoad], layout: Plan, ranks: int) -> float:
    return max(layout.memory, diagonalization_memory(loads, max(1, ranks // len(calculation.chains))))


def check_memory(
    calculation: Calculation,
    catalog: Catalog,
    tasks: Sequence[Task],
    ranks: int,
    limit: float,
    grids: Mapping[str, tuple[float, float]],
    kernels: Kernels | None,
    chosen: Container[str] = (),
) -> None:
    """Without `kernels`, there is only post-processing. `chosen` are the keys that accuracy.target has set."""
    histograms = _post_memory(calculation, catalog, tasks)
    needs = [(histograms, "psf.bins_per_decade", "Lower it, or start fewer ranks per node")]
    needs += [(histograms + memory, keys, "Use fewer points") for keys, (_, memory) in grids.items()]
    if kernels:
        loads, key = (
            guessed_loads(calculation),
            "nrg.keep_multiplets" if calculation.truncation.multiplets else "nrg.keep",
        )
        layout = _plan_all(calculation, loads, tasks, ranks, limit, Machine(device_bytes=kernels.memory))
        needs.append(
            (_solving_memory(calculation, loads, layout, ranks), key, "Lower it, or spread the job over more nodes")
        )
        if calculation.input.thermodynamics:  # each rank has a chain to itself
            needs.append((diagonalization_memory(loads, 1), key, "Lower it, or start fewer ranks per node"))
        if layout.device_memory > kernels.memory:
            raise InputError(
                f"{'accuracy.target' if key in chosen else key}: the sweeps would need about "
                f"{gigabytes(layout.device_memory)} of GPU memory per rank, and have {gigabytes(kernels.memory)}. "
                "Ask for less, use more GPUs, or use --backend numpy."
            )
    for memory, keys, remedy in needs:
        if memory > limit:
            if keys in chosen:
                keys, remedy = "accuracy.target", "Raise it, or spread the job over more nodes"
            raise InputError(
                f"{keys}: the job would need about {gigabytes(memory)} of memory per rank, and has "
                f"{gigabytes(limit)}. {remedy} (parallel.memory_gb overrides the limit)."
            )


def check_disk(root: Path, grids: Mapping[str, tuple[float, float]]) -> None:
    """Refuses only a result that is larger than the whole disk. Space can be freed while a run goes on."""
    total = shutil.disk_usage(next(path for path in (root, *root.absolute().parents) if path.exists())).total
    for keys, (size, _) in grids.items():
        if size > total:
            raise InputError(f"{keys}: the result would take {gigabytes(size)}, more than the disk. Use fewer points.")


@dataclass(frozen=True)
class Estimate:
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
    eigenstates = diagonalize(calculation.impurity, calculation.chains[-1], calculation.truncation)
    shells, _ = thermalize(calculation.impurity, eigenstates, calculation.temperature)
    return [ShellLoad.of(shell.sectors, calculation) for shell in shells], True


def estimate(
    calculation: Calculation,
    catalog: Catalog,
    tasks: Sequence[Task],
    ranks: int,
    limit: float,
    machine: Machine,
    guess: list[ShellLoad] | None = None,
) -> Estimate:
    """With a `guess` of the block sizes, there is no pilot."""
    shifts = len(calculation.chains)
    loads, piloted = (guess, False) if guess else pilot_loads(calculation, machine)
    layout = _plan_all(calculation, loads, tasks, ranks, limit, machine)
    diagonalizing, shell_bytes = diagonalization_cost(loads, machine)
    invariants = sum(catalog.invariants(task) for task in tasks if len(task.irreps) == 4)
    # Post-processing shares out the orders of one task, of which there are at most 16.
    post = sum(assemble.flops(calculation, invariants).values()) / machine.flops / min(ranks, 16)
    seconds = {
        "diagonalization": diagonalizing * -(-shifts // ranks),
        "PSFs": layout.seconds,
        "post-processing": post,
    }
    grids = assemble.sizes(calculation).values()
    memory = _post_memory(calculation, catalog, tasks) + max((memory for _, memory in grids), default=0.0)
    disk = shifts * (shell_bytes + sum(_histogram_bytes(calculation, catalog, tasks))) + sum(size for size, _ in grids)
    return Estimate(seconds, max(memory, _solving_memory(calculation, loads, layout, ranks)), disk, layout, piloted)
