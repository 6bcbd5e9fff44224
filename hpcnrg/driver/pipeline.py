"""A whole run of an input: input, checks, PSFs, result."""

import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hpcnrg.accuracy import Errors, Verdict
from hpcnrg.correlators import Advance, Library, Steps, scaled
from hpcnrg.dmft.start import Guide
from hpcnrg.driver import budget
from hpcnrg.driver.inventory import Inventory, opened
from hpcnrg.driver.job import Job, Request
from hpcnrg.driver.lattice import LatticeRun
from hpcnrg.driver.machine import make_kernels, memory_per_rank, one_thread_per_rank, peak_memory
from hpcnrg.driver.progress import Reporter
from hpcnrg.driver.stages import complete
from hpcnrg.errors import InputError, counted
from hpcnrg.kernels.cpu import CpuKernels
from hpcnrg.kernels.interface import Kernels
from hpcnrg.parallel.comm import Comm
from hpcnrg.parallel.stop import StopRequest
from hpcnrg.post import Context, Input, advice
from hpcnrg.psf.catalog import Task
from hpcnrg.store import SCAN, ResultWriter, writing_result
from hpcnrg.store.journal import Journal, fingerprint
from hpcnrg.version import VERSION

# It rises when the steps of the post-processing store other arrays, so that older checkpoints are not mixed in.
REVISION = 4


def execute(
    settings: Input,
    base: Path,
    root: Path,
    reporter: Reporter,
    stop: StopRequest,
    backend: str | None,
    guides: Sequence[Guide] = (),
) -> None:
    """Collective, inside `shared_fate`. Without a backend, only post-processing is allowed.

    A new DMFT loop starts from the `guides`.
    """
    comm, start = reporter.comm, time.monotonic()
    if comm.from_root((root / SCAN).is_file):
        raise InputError(f"{root} holds a scan, and this input has no [scan]. Choose another --out.")
    run = _Run(root, reporter, stop, make_kernels(backend, comm) if backend else None, start)
    job: Job | None
    if settings.lattice:
        job = LatticeRun(settings, base, root, reporter, stop, run.kernels, run.check, guides).final_job()
        run.seconds_iterating = time.monotonic() - start
    else:
        job = Job.planned(Request(settings, base), root, comm)
    while job:
        job = run.attempt(job)


class _Dropped(Exception):
    """Leaves a draft of the result unpublished."""


@dataclass
class _Run:
    root: Path
    reporter: Reporter
    stop: StopRequest
    kernels: Kernels | None
    start: float
    seconds_saving: float = 0.0
    seconds_iterating: float = 0.0
    seconds_solving: float = 0.0

    def attempt(self, job: Job) -> Job | None:
        """Writes the result, or returns the job that is to come closer to the target."""
        comm, root = self.reporter.comm, self.root
        self.check(job)
        if not self.kernels and not comm.from_root(root.is_dir):
            raise InputError(f"{root} does not exist, so all PSFs are missing. `hpcnrg run` will add them.")
        with one_thread_per_rank(), opened(root, job, self.reporter, job.superseded) as folder:
            inventory = Inventory(job, folder, comm)
            if not self.kernels and any(inventory.missing()):
                inventory = Inventory(job := job.without_wishes(), folder, comm)
                inventory.require_complete()
            self.reporter.say(f"hpcnrg on {counted(comm.size, 'rank')}: {job.describe()}")
            if self.kernels:
                comm.from_root(lambda: job.store(root))
                self.seconds_saving += complete(inventory, self.kernels, self.stop, self.reporter)
            self.seconds_solving, library = time.monotonic() - self.start, inventory.library()
            library.steps = journal = self._journal(inventory)
            errors = Errors(job.calculation, library, job.components) if job.input.wants_errors else None
            refined, obstacle = self._refine(job, inventory, errors.verdict) if errors else (None, "")
            if refined is None:
                refined = self._write(job, inventory, library, errors, obstacle)
            journal.clear()
            return refined

    def check(self, job: Job) -> None:
        """Collective."""
        comm = self.reporter.comm
        limit = memory_per_rank(job.input.parallel, comm)
        comm.from_root(lambda: self._check_room(job, limit))

    def _check_room(self, job: Job, limit: float) -> None:
        budget.check_memory(job, self.reporter.comm.size, limit, self.kernels, job.chosen_keys)
        budget.check_disk(self.root, job)

    def _refine(self, job: Job, inventory: Inventory, found: Verdict | Mapping[str, float]) -> tuple[Job | None, str]:
        """The next job, or else why there is none. A mapping has the errors of the sharp tables."""
        comm, limit = self.reporter.comm, memory_per_rank(job.input.parallel, self.reporter.comm)
        refined = job.refined(found, comm)
        if refined is None:
            if isinstance(found, Verdict):
                return None, "The keys that the input leaves open do not lead to the target."
            if job.choice and not all(job.choice.governs(table, job.input.target or 1) for table in found):
                return None, "This folder was begun for other tables, and is not solved anew. Choose a new --out."
            return None, "No affordable refinement promises to meet the target."
        if not self.kernels:
            return None, "`hpcnrg run` refines this folder."
        stored = (Task.from_name(name) for name in inventory.folder.stored_tasks(0))
        if max(len(task.irreps) for task in stored) > max(len(task.irreps) for task in job.tasks):
            return None, "A finer run would delete this folder's 4p PSFs, which this input does not replace."

        def refusal() -> str:
            try:
                self._check_room(refined, limit)
            except InputError as error:
                return str(error)
            return ""

        if reason := comm.from_root(refusal):
            return None, f"A finer run would not fit in the memory, or on the disk. {reason}"
        errors = {"": found.error} if isinstance(found, Verdict) else {f" of [{x}]": e for x, e in found.items()}
        for subject, error in errors.items():
            self.reporter.say(f"The estimated error{subject} is {100 * error:.2g} %, above the target. Refining.")
        return refined, ""

    def _journal(self, inventory: Inventory) -> Journal:
        """A record's token is new whenever it is computed again."""
        settings, folder = inventory.workload.input, inventory.folder
        paths = [folder.psf(z, task.name) for z in inventory.shifts for task in inventory.tasks]
        tokens = [folder.good[path].token for path in [*paths, *map(folder.shells, inventory.shifts)]]
        tables = settings.model_dump(exclude_none=True, exclude={"parallel", "checkpoint"})
        sources = [VERSION, REVISION, tables, inventory.calculation.physics, tokens]
        source = inventory.comm.from_root(lambda: fingerprint(sources))
        interval = settings.checkpoint.interval
        return Journal(self.root, source, inventory.comm, self.stop, interval, self.reporter.say)

    def _write(self, job: Job, stored: Inventory, library: Library, errors: Errors | None, obstacle: str) -> Job | None:
        """Only the result itself tells the errors at real frequencies. If they call for a finer job, it is dropped."""
        comm, refined = stored.comm, None
        size = int(sum(cost.stored for cost in budget.costs_of(job))) + 2**20
        with suppress(_Dropped), writing_result(self.root, size, comm.rank == 0) as file:
            context = Context(job, library, stored, errors, file)
            with self.reporter.stage("Post-processing") as advance:
                _write_outputs(job, context, advance)
            misses = comm.broadcast(advice.missed_targets(context))
            refined, context.real_obstacle = self._refine(job, stored, misses) if misses else (None, "")
            if refined:
                raise _Dropped
            context.obstacle = obstacle
            _finish(context, file)
            file.annotate(run=self._usage(comm, library.steps))
        return refined

    def _usage(self, comm: Comm, journal: Steps) -> dict[str, Any]:
        """Collective."""
        seconds = {"total": time.monotonic() - self.start, "psfs": self.seconds_solving}
        seconds["dmft"] = self.seconds_iterating
        seconds["checkpoints"] = max(comm.allgather(self.seconds_saving)) + journal.seconds_saving
        operations = self.kernels.operations if isinstance(self.kernels, CpuKernels) else 0
        peak, operations = max(comm.allgather(peak_memory())), sum(comm.allgather(operations))
        return {"ranks": comm.size, "seconds": seconds, "peak_bytes_per_rank": peak, "operations": operations}


def _write_outputs(job: Job, context: Context, advance: Advance) -> None:
    """Collective."""
    work = {output.name: budget.operations(job, output.costs(job)) for output in job.input.outputs}
    is_whole = False
    while not is_whole:  # a second round computes what was damaged
        for output in job.input.outputs:
            context.advance = scaled(advance, work[output.name] / sum(work.values()))
            output.write_sections(context)
            context.library.steps.release()
        is_whole = context.sections.copy_skipped()


def _finish(context: Context, file: ResultWriter) -> None:
    for name, value in context.checks.items():
        file.put(f"checks/{name}", value)
    if context.model.flavours.spin_flip:
        file.copy_spins({"up": "dn", "up_up": "dn_dn", "up_dn": "dn_up"})
    file.annotate(input=context.input.model_dump(exclude_none=True), physics=context.calculation.physics)
    file.annotate(notes=context.calculation.notes, warnings=list(advice.of_outputs(context)))
