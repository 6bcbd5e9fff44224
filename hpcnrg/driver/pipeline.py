"""A whole run of a built-in model: input, checks, PSFs, result."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcnrg.arrays import Real
from hpcnrg.calculation import Setup
from hpcnrg.config.schema import Input
from hpcnrg.driver import budget
from hpcnrg.driver.machine import make_kernels, memory_per_rank, one_thread_per_rank, peak_memory
from hpcnrg.driver.progress import Reporter
from hpcnrg.driver.solver import Solver, opened
from hpcnrg.errors import InputError, Stopped
from hpcnrg.kernels.cpu import CpuKernels
from hpcnrg.parallel.stop import StopRequest
from hpcnrg.post import assemble
from hpcnrg.post.context import Context
from hpcnrg.post.overview import FLOW_LEVELS
from hpcnrg.psf.catalog import Catalog, Task
from hpcnrg.store.result import ResultWriter, writing_result
from hpcnrg.store.shells import read_sectors


@dataclass(frozen=True)
class Job:
    """An input, and the PSFs that it needs."""

    setup: Setup
    catalog: Catalog
    tasks: list[Task]

    @classmethod
    def of(cls, settings: Input, base: Path) -> "Job":
        setup = Setup.build(settings, base)
        catalog = Catalog(setup.model.impurity, setup.model.spanning)
        return cls(setup, catalog, catalog.tasks(assemble.requests(setup)))

    def describe(self) -> str:
        settings, calculation = self.setup.input, self.setup.calculation
        return (
            f"{settings.model.kind} model, {settings.nrg.symmetry} symmetry, {len(calculation.chains)} chains of "
            f"{len(calculation.chains[0][0].hoppings)} sites, {len(calculation.grid)} grid points"
        )


def execute(job: Job, root: Path, reporter: Reporter, stop: StopRequest, backend: str | None = "numpy") -> None:
    """Collective, inside `shared_fate`. Without a backend, only post-processing is allowed."""
    comm, calculation, start = reporter.comm, job.setup.calculation, time.monotonic()
    kernels = make_kernels(backend, comm) if backend else None
    limit, grids = memory_per_rank(calculation.numerics.parallel, comm), assemble.sizes(job.setup)
    if comm.rank == 0:
        budget.check_memory(calculation, job.catalog, job.tasks, comm.size, limit, grids, sweeps=bool(kernels))
        budget.check_disk(root, grids)
        if not kernels and not root.is_dir():
            raise InputError(f"{root} does not exist, so all PSFs are missing. `hpcnrg run` will add them.")
    comm.barrier()
    with one_thread_per_rank(), opened(root, calculation, reporter) as folder:
        solver = Solver(calculation, job.catalog, job.tasks, folder, reporter)
        if not kernels:
            _require_complete(solver)
        reporter.say(f"hpcnrg on {comm.size} rank{'s' * (comm.size > 1)}: {job.describe()}")
        if kernels:
            solver.complete(kernels, stop, limit)
        solved = time.monotonic()
        with _post_processed(job.setup, solver, stop, int(sum(size for size, _ in grids.values())) + 2**20) as out:
            checkpoints = max(comm.allgather(solver.seconds_saving))
            out.annotate(
                run={
                    "ranks": comm.size,
                    "seconds": {"total": time.monotonic() - start, "psfs": solved - start, "checkpoints": checkpoints},
                    "peak_bytes_per_rank": max(comm.allgather(peak_memory())),
                    "operations": sum(comm.allgather(kernels.operations if isinstance(kernels, CpuKernels) else 0)),
                }
            )


def _require_complete(solver: Solver) -> None:
    chains, jobs = solver.missing()
    if chains or jobs:
        names = [solver.folder.psf(z, task.name).stem for z, task in sorted(jobs, key=lambda j: -len(j[1].irreps))]
        names += [solver.folder.shells(z).stem for z in chains]
        counts = np.bincount([len(task.irreps) for _, task in jobs], minlength=5)
        kinds = ", ".join(f"{count} of {points}p" for points, count in enumerate(counts) if count) or "its shells"
        raise InputError(
            f"{solver.folder.root} lacks PSFs that this input needs ({kinds}): {', '.join(names[:3])}"
            f"{', ...' * (len(names) > 3)}. `hpcnrg run` will add them, and reuse the others."
        )


def _lowest_levels(solver: Solver) -> list[Real]:
    record, impurity = (
        solver.folder.good[solver.folder.shells(solver.shifts[-1])],
        solver.calculation.impurity,
    )
    shells = (read_sectors(record, n) for n in range(len(record.meta["sectors"])))
    spectra = (np.concatenate([s.energies for q, s in shell.items() if not impurity.holes(q)]) for shell in shells)
    return [np.sort(levels)[:FLOW_LEVELS] for levels in spectra]


@contextmanager
def _post_processed(setup: Setup, solver: Solver, stop: StopRequest, size: int) -> Iterator[ResultWriter]:
    """Yields the result, complete but still open."""
    comm, root, library = solver.comm, solver.folder.root, solver.library()

    def give_way() -> None:
        comm.poll()
        if stop.pending(comm):
            raise Stopped(
                f"stopped at a checkpoint in {root}: all PSFs are stored. Run the same command again to finish."
            )

    library.on_step = give_way
    give_way()
    levels = _lowest_levels(solver) if comm.rank == 0 else [np.zeros(1)]
    invariants = sum(solver.catalog.invariants(task) for task in solver.tasks if len(task.irreps) == 4)
    with (
        solver.reporter.stage("Post-processing") as advance,
        writing_result(root, size, comm.rank == 0) as out,
    ):
        assemble.write(Context(setup, library, solver.summaries(), out), levels, advance, invariants)
        yield out
