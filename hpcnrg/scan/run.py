"""Running a scan: teams of ranks take its lines, and a point that fails leaves the others alone."""

import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from math import prod
from pathlib import Path

from hpcnrg.dmft.checkpoint import open_loop
from hpcnrg.dmft.start import Guide
from hpcnrg.driver import budget
from hpcnrg.driver.inventory import held
from hpcnrg.driver.job import Job, Request
from hpcnrg.driver.lattice import first_history
from hpcnrg.driver.machine import make_kernels, memory_per_rank, one_thread_per_rank
from hpcnrg.driver.pipeline import execute
from hpcnrg.driver.progress import Reporter, clock
from hpcnrg.errors import HpcnrgError, InputError, Stopped, counted
from hpcnrg.parallel.comm import Comm, HostLost
from hpcnrg.parallel.stop import StopRequest
from hpcnrg.scan.crossing import FINDERS, Scalars
from hpcnrg.scan.gather import Gatherer, crossing
from hpcnrg.scan.ledger import Ledger
from hpcnrg.scan.plan import BACKWARD, Point, Scan

_GUIDES = 3  # earlier points whose baths are extrapolated


def execute_scan(
    scan: Scan,
    root: Path,
    reporter: Reporter,
    stop: StopRequest,
    backend: str | None,
    part: tuple[int, int] | None = None,
) -> None:
    """Collective, inside `shared_fate`. The `part` (i, n) takes every n-th line from line i, beside other jobs.

    Without a backend, every point is post-processed anew.
    """
    world, ledger = reporter.comm, Ledger(scan, root)
    world.from_root(ledger.check)
    if not backend and not world.from_root(root.is_dir):
        raise InputError(f"{root} does not exist, so all PSFs are missing. `hpcnrg run` will add them.")
    lines = scan.lines[part[0] :: part[1]] if part else scan.lines
    if backend:  # unfinished lines come first, so that the teams get equal shares of them
        lines = world.from_root(lambda: sorted(lines, key=lambda line: not any(map(ledger.obstacle, line))))
    left = world.from_root(lambda: sum(not backend or any(map(ledger.obstacle, line)) for line in lines))
    teams = _affordable_teams(scan, world, min(max(left, 1), world.size), backend) if left else 1
    with held(root / "parts" / str(part[0]) if part else root, world):
        world.from_root(ledger.begin)
        points = f"{counted(sum(map(len, lines)), 'point')} in {counted(len(lines), 'line')}"
        reporter.say(f"Scan of {' and '.join(scan.keys)}: {points}, for {counted(teams, 'team')}")
        stop.world, colour = world, world.rank * teams // world.size
        with world.apart(colour) as team:
            worker = _Team(ledger, team, world, stop, backend, reporter.verbose, alone=teams == 1)
            for line in lines[colour::teams]:
                worker.run_line(line)
        world.barrier()
        if not scan.continues and not part:  # its rows are whole only now
            with world.apart(0) as team:
                worker = _Team(ledger, team, world, stop, backend, reporter.verbose, alone=True)
                for row in scan.rows:
                    worker.locate(row)
        if lines:
            world.from_root(Gatherer(ledger).write)


def _affordable_teams(scan: Scan, world: Comm, teams: int, backend: str | None) -> int:
    """Collective. Small teams are the most efficient, if they have the memory. The corners stand for all points."""
    kernels = make_kernels(backend, world) if backend else None
    limit, found = memory_per_rank(scan.settings(scan.corners[0]).parallel, world), [teams]
    for point in scan.corners[world.rank :: world.size]:
        settings = scan.settings(point)
        try:
            with one_thread_per_rank():
                job = Job.planned(
                    Request(settings, scan.base, first_history(settings, scan.base) if settings.lattice else None)
                )
            check = partial(budget.check_memory, job, limit=limit, kernels=kernels, chosen=job.chosen_keys)
            while found[-1] > 1:
                with suppress(InputError):
                    check(ranks=world.size // found[-1])
                    break
                found.append(found[-1] // 2)
            check(ranks=world.size // found[-1])
        except InputError as error:
            raise InputError(f"[scan] cannot have {scan.name(point)}: {error}") from None
    return min(world.allgather(found[-1]))


@dataclass
class _Team:
    """All methods are collective. A team that is `alone` shows the progress of its points."""

    ledger: Ledger
    comm: Comm
    world: Comm
    stop: StopRequest
    backend: str | None
    verbose: bool
    alone: bool

    @cached_property
    def _gatherer(self) -> Gatherer:
        return Gatherer(self.ledger)

    def run_line(self, line: Sequence[Point]) -> None:
        for i, point in enumerate(line):
            # The way back remembers nothing of the way there but its end.
            earlier = line[len(line) // 2 : i] if point.way == BACKWARD else line[:i]
            self._run(point, earlier)
        if self.ledger.scan.continues:
            row = [point for point in line if point.way != BACKWARD]
            self.locate(row)
            if len(row) < len(line):
                self.locate(line[len(row) - 1 :])

    def locate(self, row: Sequence[Point]) -> None:
        """Adds the points that an instability or a transition needs. `row` is in the order of the run."""

        def probe(point: Point) -> Scalars | None:
            rising = row[0].values[0] < row[-1].values[0]
            before = [x for x in row if (x.values[0] < point.values[0]) == rising] if self.ledger.scan.continues else []
            self._run(point, before[-1:])
            return self._scalars(point)

        for name in FINDERS:
            crossing(self.ledger, name, row, self._scalars, probe)

    def _scalars(self, point: Point) -> Scalars | None:
        with self.comm.shared_fate():
            return self.comm.from_root(lambda: self._gatherer.scalars(point))

    def _run(self, point: Point, earlier: Sequence[Point]) -> None:
        comm, ledger, scan, start = self.comm, self.ledger, self.ledger.scan, time.monotonic()
        folder, reporter = scan.folder(ledger.root, point), Reporter(comm, self.verbose)
        self.world.poll()
        with comm.shared_fate():
            if self.backend and not comm.from_root(lambda: ledger.obstacle(point)):
                return
            if any(comm.allgather(self.stop.pending(comm))):
                raise Stopped(f"stopped between two points of {ledger.root}. Run the same command again to resume.")
            guides = comm.from_root(lambda: self._guides(point, earlier))
        settings, failure = scan.settings(point), ""
        if settings.dmft and guides:
            settings = settings.changed(dmft=settings.dmft.model_copy(update={"start": None}))
        if self.alone:
            reporter.say(f"Point {folder}")
        try:
            with comm.shared_fate():
                execute(
                    settings,
                    scan.base,
                    folder,
                    Reporter(comm, self.verbose and self.alone),
                    self.stop,
                    self.backend,
                    guides,
                )
        except (Stopped, HostLost):
            raise
        except Exception as error:
            failure = str(error) if isinstance(error, HpcnrgError) else f"{type(error).__name__}: {error}"
        with comm.shared_fate():
            if comm.rank == 0:
                if not failure and (loop := open_loop(folder)) and not loop.meta["converged"]:
                    failure = (
                        f"DMFT has not converged in {loop.meta['iterations']} iterations. Raise dmft.max_iterations."
                    )
                if self.backend or not failure or ledger.obstacle(point):  # a failed `post` keeps a good result
                    ledger.note(point, failure)
        reporter.say(
            f"Point {folder}: {f'failed: {failure}' if failure else f'done in {clock(time.monotonic() - start)}'}"
        )

    def _guides(self, point: Point, earlier: Sequence[Point]) -> list[Guide]:
        """The last loop, and the converged ones just before it, with Lagrange's weights."""
        chosen: dict[float, Path] = {}
        for other in reversed(earlier):
            folder = self.ledger.scan.folder(self.ledger.root, other)
            if loop := open_loop(folder):
                if loop.meta["converged"] or not chosen:
                    chosen[other.values[0]] = folder
                if not loop.meta["converged"] or len(chosen) == _GUIDES:
                    break
        x = point.values[0]
        return [Guide(chosen[own], prod((x - y) / (own - y) for y in chosen if y != own)) for own in reversed(chosen)]
