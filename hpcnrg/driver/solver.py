"""Brings the stored PSFs of a calculation up to date. A fresh run and a resumed one are the same code."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from hpcnrg.arrays import Real
from hpcnrg.calculation import Calculation, Physics
from hpcnrg.correlators.library import Library
from hpcnrg.driver.cost import ShellLoad
from hpcnrg.driver.progress import Reporter
from hpcnrg.driver.schedule import Job, Plan, plan
from hpcnrg.errors import HpcnrgError, InputError, Stopped
from hpcnrg.kernels.interface import Kernels
from hpcnrg.nrg.density import Summary, thermalize
from hpcnrg.nrg.diagonalize import diagonalize
from hpcnrg.parallel.comm import SERIAL, Comm
from hpcnrg.parallel.stop import StopRequest
from hpcnrg.parallel.team import Team
from hpcnrg.psf.catalog import Catalog, Task
from hpcnrg.psf.few_point import three_point, two_point
from hpcnrg.psf.four_point import FourPointSweep, SweepState
from hpcnrg.psf.view import Problem
from hpcnrg.store import hdf5, records
from hpcnrg.store.folder import Folder
from hpcnrg.store.lock import locked
from hpcnrg.store.shells import StoredShells, pack_shells, read_sectors, read_summary
from hpcnrg.store.sweeps import pack_sweep, read_sweep


class _Paused(Exception):
    """A sweep has saved its state and given way to a stop request."""


@contextmanager
def opened(
    root: Path, calculation: Calculation, reporter: Reporter, superseded: Sequence[Physics] = ()
) -> Iterator[Folder]:
    """Collective: the output folder, locked, verified, and known to hold no other calculation."""
    comm, io = reporter.comm, calculation.numerics.checkpoint.io
    if io == "mpio" and not hdf5.HAS_MPIO:
        raise InputError('checkpoint.io = "mpio" needs an h5py built with MPI. Use "auto", or see docs/cluster.md.')
    if root.exists() and not root.is_dir():
        raise InputError(f"--out {root} is a file. Name a folder.")
    folder = Folder(root, calculation.physics, hdf5.HAS_MPIO and io != "per-rank", superseded=superseded)
    with ExitStack() as stack:
        if comm.rank == 0:
            with hdf5.writing(root):
                root.mkdir(parents=True, exist_ok=True)
            stack.enter_context(locked(root))
        for damage in folder.survey(comm):
            reporter.say(f"Warning: {damage}")
        yield folder
        comm.barrier()


class Solver:
    def __init__(
        self,
        calculation: Calculation,
        catalog: Catalog,
        tasks: Sequence[Task],
        folder: Folder,
        reporter: Reporter,
    ) -> None:
        self.calculation, self.catalog, self.folder = calculation, catalog, folder
        self.reporter, self.comm = reporter, reporter.comm
        self.shifts = range(len(calculation.chains))
        self.tasks = [self._stored_cover(task) for task in tasks]
        self.seconds_saving = 0.0

    def _stored_cover(self, task: Task) -> Task:
        """A task with more members serves as well, if it is already there."""
        everywhere = set.intersection(*(set(self.folder.stored_tasks(z)) for z in self.shifts))
        covers = [stored for name in sorted(everywhere) if (stored := Task.from_name(name)).covers(task)]
        return min(covers, key=self.catalog.invariants, default=task)

    def missing(self) -> tuple[list[int], list[Job]]:
        good = self.folder.good
        jobs = [(z, task) for z in self.shifts for task in self.tasks if self.folder.psf(z, task.name) not in good]
        return [z for z in self.shifts if self.folder.shells(z) not in good], jobs

    def complete(self, kernels: Kernels, stop: StopRequest, memory_limit: float) -> None:
        """Collective. Raises `Stopped` on all ranks if it was asked to stop before the end."""
        self.comm.from_root(self.folder.tidy)
        if self.comm.rank == 0:
            psfs = [
                self.folder.psf(z, task.name) for task in sorted(self.tasks, key=lambda t: t.name) for z in self.shifts
            ]
            self.folder.expect([*map(self.folder.shells, self.shifts), *psfs])
        chains, jobs = self.missing()
        total = len(self.shifts) * len(self.tasks)
        if len(jobs) < total:
            self.reporter.say(f"Reusing {total - len(jobs)} of {total} stored PSFs")
        if chains:
            with self.reporter.stage("Diagonalizing") as advance:
                self._diagonalize(chains, stop, advance)
                self._catch_up(lambda: self.missing()[0], stop, advance)
        if jobs:
            loads = self.comm.from_root(lambda: {z: self.loads(z) for z in self.shifts})
            starts = {job: self._resume_point(job) for job in jobs}
            layout = self.comm.from_root(lambda: plan(self.calculation, loads, starts, self.comm.size, memory_limit))
            self._announce(layout, starts)
            with self.reporter.stage("Computing PSFs") as advance:
                self._compute(layout, starts, kernels, stop, advance)
                self._catch_up(lambda: self.missing()[1], stop, advance)

    def _catch_up(
        self, unfinished: Callable[[], Sequence[object]], stop: StopRequest, advance: Callable[[float], None]
    ) -> None:
        def stay_in_touch() -> None:
            advance(0.0)
            stop.pending(self.comm)

        self.comm.barrier(while_waiting=stay_in_touch)
        self.folder.refresh(self.comm)
        if not unfinished():
            return
        if any(self.comm.allgather(stop.pending(self.comm))):
            raise Stopped(f"stopped at a checkpoint in {self.folder.root}. Run the same command again to resume.")
        raise HpcnrgError(
            f"files just written to {self.folder.root} are missing. Choose an --out that all nodes share, "
            "and that nothing else changes."
        )

    def _announce(self, layout: Plan, starts: dict[Job, int]) -> None:
        if teams := len(set(layout.teams.values())):
            self.reporter.say(
                f"Layout: {len(layout.teams)} 4p sweeps on {teams} team{'s' * (teams > 1)} of "
                f"{layout.block_groups} block x {layout.slice_groups} slice groups"
            )
        for (z, task), start in starts.items():
            if start:
                self.reporter.say(f"Resuming {self.folder.sweep(z, task.name).stem} at shell {start}")

    def loads(self, z: int) -> list[ShellLoad]:
        record = self.folder.good[self.folder.shells(z)]
        return [ShellLoad.of(read_sectors(record, n), self.calculation) for n in range(len(record.meta["sectors"]))]

    def _resume_point(self, job: Job) -> int:
        """A sweep's state is in the basis of one diagonalization, and means nothing in another."""
        record = self.folder.good.get(self.folder.sweep(job[0], job[1].name))
        usable = record and record.meta["shells"] == self.folder.good[self.folder.shells(job[0])].token
        return int(record.meta["next_shell"]) if record and usable else 0

    def _save(self, path: Path, meta: dict, arrays: dict[str, Real], comm: Comm) -> None:
        start = time.monotonic()
        self.folder.write(path, meta, arrays, comm)
        self.seconds_saving += time.monotonic() - start

    def _diagonalize(self, shifts: list[int], stop: StopRequest, advance: Callable[[float], None]) -> None:
        calculation, groups = self.calculation, min(len(shifts), self.comm.size)

        def shell_done(ranks: int, share: float) -> None:
            advance(share / (len(shifts) * ranks))
            self.comm.poll()

        with self.comm.split(self.comm.rank % groups) as group:
            for z in shifts[self.comm.rank % groups :: groups]:
                chains = calculation.chains[z]
                eigenstates = diagonalize(
                    calculation.impurity, chains, calculation.truncation, group, partial(shell_done, group.size)
                )
                shells, summary = thermalize(calculation.impurity, eigenstates, calculation.temperature, group)
                self._save(self.folder.shells(z), *pack_shells(shells, summary, group), group)
                stop.step_done()
                if any(group.allgather(stop.pending(self.comm))):
                    break

    def _problem(self, z: int, kernels: Kernels) -> Problem:
        calculation = self.calculation
        shells = StoredShells(self.folder.good[self.folder.shells(z)])
        return Problem(calculation.impurity, shells, calculation.grid, kernels, calculation.numerics.psf.tolerance)

    def _compute(
        self,
        layout: Plan,
        starts: dict[Job, int],
        kernels: Kernels,
        stop: StopRequest,
        advance: Callable[[float], None],
    ) -> None:
        comm, size = self.comm, layout.team_size
        total = sum(
            layout.steps[job][start:].sum() * (size if job in layout.teams else 1) for job, start in starts.items()
        )
        with ExitStack() as stack:
            members = stack.enter_context(comm.split(comm.rank // size))
            team = stack.enter_context(Team.form(members, layout.block_groups if members.size == size else 1))
            problem = lru_cache(maxsize=1)(partial(self._problem, kernels=kernels))
            small = sorted((job for job, rank in layout.ranks.items() if rank == comm.rank), key=lambda job: job[0])
            for z, task in small:
                if stop.pending(comm):
                    break
                self._small_psf(problem(z), z, task)
                stop.step_done()
                advance(layout.steps[z, task].sum() / total)
                comm.poll()
            large = [job for job, owner in layout.teams.items() if owner == comm.rank // size]
            # Begun sweeps come first, or a series of short runs would pile up their checkpoints.
            for job in sorted(large, key=lambda job: not starts[job]):
                if any(members.allgather(stop.pending(comm))):
                    break
                sweep = FourPointSweep(problem(job[0]), self.catalog.families(job[1]), team)
                try:
                    self._large_psf(sweep, job, starts[job], stop, advance, layout.steps[job] / total)
                except _Paused:
                    break

    def _small_psf(self, problem: Problem, z: int, task: Task) -> None:
        families = self.catalog.families(task)
        if len(families) == 3:
            arrays = {"coarse": three_point(problem, families)}
        else:
            histograms = two_point(problem, families, self.calculation.fine_grid)
            arrays = dict(zip(("coarse", "fine"), histograms, strict=True))
        self._save(self.folder.psf(z, task.name), {}, arrays, SERIAL)

    def _large_psf(
        self,
        sweep: FourPointSweep,
        job: Job,
        start: int,
        stop: StopRequest,
        advance: Callable[[float], None],
        shares: Real,
    ) -> None:
        (z, task), ranks, reported = job, sweep.team.everyone, start
        checkpoint, last_saved = self.folder.sweep(z, task.name), time.monotonic()

        def after_shell(state: SweepState) -> None:
            nonlocal last_saved, reported
            stop.step_done()
            advance(float(shares[reported : state.next_shell].sum()))
            reported = state.next_shell
            self.comm.poll()
            due = time.monotonic() - last_saved >= self.calculation.numerics.checkpoint.interval
            stopping, saving = np.any(ranks.allgather((stop.pending(self.comm), due)), axis=0)
            if (stopping or saving) and state.next_shell < len(sweep.problem.shells):
                meta, arrays = pack_sweep(sweep, state)
                meta["shells"] = self.folder.good[self.folder.shells(z)].token
                self._save(checkpoint, meta, arrays, ranks)
                last_saved = time.monotonic()
                if stopping:
                    raise _Paused

        psf = sweep.run(read_sweep(sweep, self.folder.good[checkpoint]) if start else None, after_shell)
        slabs = {str(a): slab for a, slab in zip(sweep.own, psf, strict=True)}
        self._save(self.folder.psf(z, task.name), {}, slabs if sweep.team.blocks.rank == 0 else {}, ranks)
        if ranks.rank == 0:
            records.remove(checkpoint)

    def summaries(self) -> list[Summary]:
        return self.comm.from_root(lambda: [read_summary(self.folder.good[self.folder.shells(z)]) for z in self.shifts])

    def library(self) -> Library:
        def read(z: int, task: Task, slices: range | None, fine: bool) -> Real:
            record = self.folder.good[self.folder.psf(z, task.name)]
            keys = ["fine" if fine else "coarse"] if slices is None else map(str, slices)
            return np.concatenate(list(record.read(keys).values()))

        densities = np.array([summary.local_density[0] for summary in self.summaries()])
        grids = self.calculation.grid, self.calculation.fine_grid
        return Library(self.catalog, grids, densities, self.tasks, read, self.comm)
