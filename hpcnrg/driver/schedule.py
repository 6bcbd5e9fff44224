"""Which ranks compute which PSF. The plan follows from the cost model alone, so every rank arrives at the same."""

from collections.abc import Iterator, Mapping, Sequence
from math import inf
from typing import NamedTuple

from hpcnrg.arrays import Real
from hpcnrg.config import ParallelTable
from hpcnrg.constants import MemoryFit
from hpcnrg.driver.cost import Machine, SweepCost
from hpcnrg.driver.loads import ShellLoad
from hpcnrg.errors import InputError
from hpcnrg.parallel.team import balance
from hpcnrg.post import Setup
from hpcnrg.psf.catalog import Task

Work = tuple[int, Task]  # z, task
Loads = Mapping[int, Sequence[ShellLoad]]  # by z
_MAX_BLOCK_GROUPS = 8  # a few sectors hold most of the work


class Plan(NamedTuple):
    """Teams of consecutive ranks compute the 4p PSFs. Single ranks compute the small ones, before that."""

    block_groups: int
    slice_groups: int
    teams: dict[Work, int]
    ranks: dict[Work, int]
    steps: dict[Work, Real]  # seconds for each shell
    seconds: float
    memory: float
    device_memory: float

    @property
    def team_size(self) -> int:
        return self.block_groups * self.slice_groups


def _shapes(wanted: ParallelTable, ranks: int, sweeps: int) -> Iterator[tuple[int, int]]:
    groups = wanted.block_groups
    if wanted.ranks_per_psf:
        sizes = {wanted.ranks_per_psf}
        if wanted.ranks_per_psf % (groups or 1):
            raise InputError("parallel.block_groups must divide parallel.ranks_per_psf. Change one of them.")
    else:
        sizes = {ranks // teams for teams in range(1, min(ranks, max(sweeps, 1)) + 1)} | {groups or 1}
    for key, value in (("ranks_per_psf", wanted.ranks_per_psf), ("block_groups", groups)):
        if value and value > ranks:
            raise InputError(f"parallel.{key} is {value}, but there are only {ranks} ranks. Lower or remove it.")
    for size in sorted(sizes):
        for blocks in [groups] if groups else range(1, _MAX_BLOCK_GROUPS + 1):
            if blocks <= size and not (wanted.ranks_per_psf and size % blocks):
                yield blocks, size // blocks


def best_plan(setup: Setup, loads: Loads, works: dict[Work, int], ranks: int, limit: float, machine: Machine) -> Plan:
    """The fastest plan that fits in memory, or else the smallest. `works` gives each work's first unfinished shell."""

    def cost(work: Work, blocks: int = 1, slices: int = 1) -> SweepCost:
        return SweepCost(setup.calculation, loads[work[0]], work[1], (blocks, slices), machine)

    small = {work: cost(work) for work in works if len(work[1].irreps) < 4}
    small_steps = {work: c.seconds() for work, c in small.items()}
    small_memory = max((c.memory() for c in small.values()), default=0.0)
    # One sweep serves a 2p task and its mirror image.
    pairs = [(z, task) for z, task in small if len(task.irreps) == 2]
    mirrors = {(z, task.irreps[::-1]): (z, task) for z, task in pairs if task.irreps < task.irreps[::-1]}
    leaders = {(z, task): mirrors.get((z, task.irreps), (z, task)) for z, task in small}
    led = dict.fromkeys(leaders.values(), 0.0)
    for work, leader in leaders.items():
        led[leader] += float(small_steps[work].sum())
    plans, device_limit = [], machine.device_bytes
    for blocks, slices in dict.fromkeys(_shapes(setup.input.parallel, ranks, len(works) - len(small))):
        size = blocks * slices
        large = {work: cost(work, blocks, slices) for work in works if work not in small}
        steps = {work: c.seconds() for work, c in large.items()}
        remaining = {work: float(steps[work][works[work] :].sum()) for work in large}
        teams = balance(remaining, [0.0] * (ranks // size))
        busy = [sum(remaining[work] for work in large if teams[work] == rank // size) for rank in range(ranks)]
        owners = balance(led, busy)
        owners = {work: owners[leaders[work]] for work in small}
        for work, rank in owners.items():
            busy[rank] += small_steps[work].sum()
        memory = MemoryFit.idle + max([small_memory, *(c.memory() for c in large.values())])
        on_gpu = (small | large).values() if device_limit < inf else []
        on_device = max((c.memory(on_device=True) for c in on_gpu), default=0.0)
        plans.append(Plan(blocks, slices, teams, owners, steps | small_steps, max(busy), memory, on_device))
    fitting = [p for p in plans if p.memory <= limit and p.device_memory <= device_limit]
    # Ranks in a team wait for each other at every shell, which the model does not see.
    if fitting:
        return min(fitting, key=lambda p: p.seconds * (1.04 if p.team_size > 1 else 1))
    return min(plans, key=lambda p: max(p.memory / limit, p.device_memory / device_limit))
