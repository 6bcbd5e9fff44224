"""One rank's part in diagonalizing chains and computing PSFs, each of which it stores when it is done."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import lru_cache, partial
from math import inf
from pathlib import Path

import numpy as np

from hpcnrg.arrays import Real
from hpcnrg.correlators import Advance, Arrays, scaled
from hpcnrg.driver.cost import shell_seconds
from hpcnrg.driver.inventory import Inventory
from hpcnrg.driver.pace import Pace, Paused
from hpcnrg.driver.schedule import Plan, Work, turns_of
from hpcnrg.kernels.interface import Kernels
from hpcnrg.nrg.density import cool, summarize
from hpcnrg.nrg.diagonalize import grow
from hpcnrg.nrg.sites import additions
from hpcnrg.parallel.comm import Comm
from hpcnrg.parallel.stop import StopRequest
from hpcnrg.parallel.team import ALONE, Team
from hpcnrg.psf.catalog import Irreps, Task
from hpcnrg.psf.four_point import FourPointSweep
from hpcnrg.psf.sweep import Sweep, SweepState, take_steps
from hpcnrg.psf.three_point import ThreePointSweep
from hpcnrg.psf.two_point import TwoPointSweep
from hpcnrg.psf.view import SolvedChain
from hpcnrg.store import Pieces, Record, records, sweep_tasks
from hpcnrg.store.shells import ChainDraft, stored_shells
from hpcnrg.store.sweeps import pack_sweep, read_sweep

_PREPARING = 0.1  # a step before the forward pass, relative to the shell's time
Convoy = list[list[Task]]  # sweeps that advance side by side, each with the tasks that it serves


def _pair_convoys(works: list[Work]) -> Iterator[tuple[int, Convoy]]:
    """For each chain, all its 2p tasks together."""
    for z in sorted({z for z, _ in works}):
        mirrored: dict[Irreps, list[Task]] = {}
        for task in sorted((task for shift, task in works if shift == z), key=lambda task: task.irreps):
            mirrored.setdefault(tuple(sorted(task.irreps)), []).append(task)
        yield z, list(mirrored.values())


class Worker:
    def __init__(self, inventory: Inventory, kernels: Kernels, stop: StopRequest) -> None:
        self.calculation, self.catalog, self.folder = inventory.calculation, inventory.catalog, inventory.folder
        self.inventory, self.comm, self.kernels, self.stop = inventory, inventory.comm, kernels, stop
        self.seconds_saving, kernels.precision = 0.0, self.calculation.arithmetic.precision

    def _save(self, path: Path, meta: dict, arrays: Arrays, comm: Comm, earlier: Pieces | None = None) -> Record:
        start = time.monotonic()
        record = self.folder.write(path, meta, arrays, comm, earlier)
        self.seconds_saving += time.monotonic() - start
        return record

    def _pace(self, group: Comm, save: Callable[[], None]) -> Pace:
        return Pace(self.stop, self.comm, group, self.inventory.workload.input.checkpoint.interval, save)

    def diagonalize(self, shifts: list[int], least_ranks: int, advance: Advance) -> None:
        """`least_ranks` have the memory for one chain."""
        with ExitStack() as stack:
            # All groups are formed first, so that none waits for another.
            turns = [
                (stack.enter_context(self.comm.split(x)), own) for x, own in turns_of(shifts, least_ranks, self.comm)
            ]
            for turn, (group, own) in enumerate(turns):
                with suppress(Paused):
                    for place, z in enumerate(own):
                        if (turn or place) and any(group.allgather(self.stop.pending(self.comm))):
                            break
                        self._diagonalize(z, group, scaled(advance, 1 / (len(shifts) * group.size)))
                        self.stop.step_done()

    def _diagonalize(self, z: int, group: Comm, advance: Advance) -> None:
        calculation, impurity, path = self.calculation, self.calculation.impurity, self.folder.shells(z)
        draft = ChainDraft(self.folder.good.get(path), group, partial(self._save, path), self.kernels.precision)
        growth, cooling, pace = draft.growth, draft.cooling, self._pace(group, draft.save)
        length = 1 + len(additions(calculation.chains[z], impurity.turns))
        for vectors in grow(
            growth, impurity, calculation.chains[z], calculation.truncation, group, calculation.arithmetic
        ):
            draft.add_vectors(vectors)
            del vectors
            advance(0.9 / length)
            pace.after_step(shell_seconds(growth.levels[-1]) / group.size, draft.is_large)
        for shell in cool(cooling, impurity, growth, draft.my_vectors, calculation.temperature, group):
            draft.add_density(shell)
            advance(0.1 / length)
            pace.after_step(shell_seconds(shell.sectors) / group.size / 9, draft.is_large)
        summary, frame = summarize(impurity, growth, cooling, group), calculation.frame
        draft.finish(replace(summary, local_density=frame.undone(summary.local_density)) if frame else summary)

    def _chain(self, z: int) -> SolvedChain:
        calculation = self.calculation
        shells = stored_shells(self.folder.good[self.folder.shells(z)])
        return SolvedChain(calculation.impurity, shells, calculation.grid, self.kernels, calculation.psf.tolerance)

    def compute(self, plan: Plan, starts: dict[Work, int], advance: Advance) -> None:
        comm, size = self.comm, plan.team_size
        total = sum(plan.steps[x][start:].sum() * plan.ranks_of(x) for x, start in starts.items())
        with ExitStack() as stack:
            members = stack.enter_context(comm.split(comm.rank // size))
            team = stack.enter_context(Team.form(members, plan.block_groups if members.size == size else 1))
            partners = stack.enter_context(comm.split(comm.rank // plan.pair_ranks))
            chain, done = lru_cache(maxsize=1)(self._chain), scaled(advance, 1 / total)
            pairs = _pair_convoys([work for work, owner in plan.pairs.items() if owner == comm.rank // plan.pair_ranks])
            triples = ((z, [[task]]) for (z, task), rank in plan.ranks.items() if rank == comm.rank)
            large = ((z, [[task]]) for (z, task), owner in plan.teams.items() if owner == comm.rank // size)
            for group, convoys in ((Team(partners, partners), pairs), (ALONE, triples), (team, large)):
                with suppress(Paused):
                    # Begun sweeps come first, or a series of short runs would pile up their checkpoints.
                    for z, convoy in sorted(convoys, key=lambda x: not self.inventory.checkpoint((x[0], x[1][0][0]))):
                        if any(group.everyone.allgather(self.stop.pending(comm))):
                            break
                        seconds = np.sum([plan.steps[z, task] for tasks in convoy for task in tasks], axis=0)
                        self._sweep(z, chain(z), convoy, group, seconds, done)

    def _sweeper(self, chain: SolvedChain, tasks: list[Task], team: Team) -> Sweep:
        families = list(map(self.catalog.families, tasks))
        if len(families[0]) == 2:
            return TwoPointSweep(chain, families, self.calculation.fine_grid, team, self.inventory.needs_coarse_pairs)
        if len(families[0]) == 3:
            return ThreePointSweep(chain, families[0])
        return FourPointSweep(chain, families[0], team)

    def _resumed(self, z: int, tasks: list[Task], sweep: Sweep) -> SweepState:
        record, names = self.inventory.checkpoint((z, tasks[0])), [task.name for task in tasks]
        if record and sweep_tasks(record.meta, names) == names:
            return read_sweep(sweep, record)
        return sweep.initial_state()

    def _sweep(self, z: int, chain: SolvedChain, convoy: Convoy, team: Team, seconds: Real, done: Advance) -> None:
        """`seconds` is the prediction for each shell."""
        ranks, token = team.everyone, self.folder.good[self.folder.shells(z)].token
        sweeps = [self._sweeper(chain, tasks, team) for tasks in convoy]
        states = [self._resumed(z, tasks, sweep) for tasks, sweep in zip(convoy, sweeps, strict=True)]

        def save() -> None:
            for tasks, sweep, state in zip(convoy, sweeps, states, strict=True):
                meta, arrays = pack_sweep(sweep, state)
                meta |= {"shells": token, "tasks": [task.name for task in tasks]}
                self._save(self.folder.sweep(z, tasks[0].name), meta, arrays, ranks)

        pace, reported = self._pace(ranks, save), min(state.next_shell for state in states)
        for step in take_steps(sweeps, states):
            ends_shell = step.adds and not step.continues
            if ends_shell:
                done(float(seconds[reported : step.shell + 1].sum()))
                reported = step.shell + 1
            if reported < len(seconds) and not (step.continues and team.blocks.size > 1):
                always = ends_shell and isinstance(sweeps[0], FourPointSweep)
                pace.after_step(inf if always else seconds[step.shell] * (step.adds or _PREPARING))
        for tasks, sweep, state in zip(convoy, sweeps, states, strict=True):
            for task, arrays in zip(tasks, sweep.results(state), strict=True):
                self._save(self.folder.psf(z, task.name), {}, arrays if team.blocks.rank == 0 else {}, ranks)
            if ranks.rank == 0:
                records.remove(self.folder.sweep(z, tasks[0].name))
        self.stop.step_done()
