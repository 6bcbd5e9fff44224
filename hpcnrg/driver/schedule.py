"""Which ranks compute which PSF. The plan follows from the cost model alone, so every rank arrives at the same."""

from collections.abc import Iterator, Mapping, Sequence
from math import inf
from typing import NamedTuple

import numpy as np

from hpcnrg.arrays import Real
from hpcnrg.config import ParallelTable
from hpcnrg.constants import MemoryFit
from hpcnrg.driver.cost import Machine, SweepCost, diagonalization_memory
from hpcnrg.driver.loads import ShellLoad
from hpcnrg.errors import InputError
from hpcnrg.parallel.comm import Comm
from hpcnrg.parallel.team import balance
from hpcnrg.post import Setup
from hpcnrg.psf.catalog import Task

Work = tuple[int, Task]  # z, task
Loads = Mapping[int, Sequence[ShellLoad]]  # by z
_MAX_BLOCK_GROUPS = 8  # a few sectors hold most of the work
_MAX_PAIR_RANKS = 64


class Plan(NamedTuple):
    """Teams of consecutive ranks compute the 4p PSFs, and single `ranks` the 3p ones.

    Before that, teams of `pair_ranks` compute the 2p PSFs.
    """

    block_groups: int
    slice_groups: int
    pair_ranks: int
    teams: dict[Work, int]
    ranks: dict[Work, int]
    pairs: dict[Work, int]
    steps: dict[Work, Real]  # seconds for each shell
    seconds: float
    memory: float
    device_memory: float

    def ranks_of(self, work: Work) -> int:
        return {2: self.pair_ranks, 3: 1, 4: self.team_size}[len(work[1].irreps)]

    @property
    def team_size(self) -> int:
        return self.block_groups * self.slice_groups


def ranks_per_chain(loads: Sequence[ShellLoad], ranks: int, limit: float) -> int:
    """The fewest that have the memory to diagonalize it, or else all."""
    return next((n for n in team_sizes(ranks) if diagonalization_memory(loads, n) <= limit), ranks)


def team_sizes(ranks: int) -> list[int]:
    return sorted({ranks // teams for teams in range(1, ranks + 1)})


def turns_of(shifts: list[int], least_ranks: int, comm: Comm) -> list[tuple[int, list[int]]]:
    """This rank's group and its chains: while all groups can have one, and then for the chains left over."""
    groups = min(len(shifts), comm.size // least_ranks)
    even = len(shifts) - len(shifts) % groups
    turns = [(groups, shifts[:even])] + ([(len(shifts) - even, shifts[even:])] if shifts[even:] else [])
    return [(comm.rank % count, chains[comm.rank % count :: count]) for count, chains in turns]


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


def _pair_sizes(wanted: ParallelTable, ranks: int, sweeps: int, has_larger: bool) -> list[int]:
    if wanted.ranks_per_psf and not has_larger:
        return [wanted.ranks_per_psf]
    return sorted({1} | {min(ranks // teams, _MAX_PAIR_RANKS) for teams in range(1, min(ranks, sweeps) + 1)})


def least_memory(setup: Setup, loads: Sequence[ShellLoad], tasks: Sequence[Task], ranks: int) -> float:
    """On each rank, if all share every chain and every sweep that a team can."""
    teams = {2: (min(ranks, _MAX_PAIR_RANKS), 1), 3: (1, 1), 4: (1, ranks)}
    sweeps = (SweepCost(setup.calculation, loads, x, teams[len(x.irreps)], Machine()).memory() for x in tasks)
    return max(diagonalization_memory(loads, ranks), MemoryFit.idle + max(sweeps, default=0.0))


class _Costs(NamedTuple):
    """Of sweeps of one kind: the seconds of each shell, and the most bytes on the host and on a device."""

    steps: dict[Work, Real]
    memory: tuple[float, float]

    @classmethod
    def of(cls, costs: Mapping[Work, SweepCost], machine: Machine) -> "_Costs":
        on_gpu = costs.values() if machine.device_bytes < inf else []
        host = max((cost.memory() for cost in costs.values()), default=0.0)
        device = max((cost.memory(on_device=True) for cost in on_gpu), default=0.0)
        return cls({work: cost.seconds() for work, cost in costs.items()}, (host, device))


def best_plan(setup: Setup, loads: Loads, works: dict[Work, int], ranks: int, limit: float, machine: Machine) -> Plan:
    """The fastest plan that fits in memory, or else the smallest. `works` gives each work's first unfinished shell."""

    def cost(work: Work, blocks: int = 1, slices: int = 1) -> SweepCost:
        return SweepCost(setup.calculation, loads[work[0]], work[1], (blocks, slices), machine)

    by_points = {n: [work for work in works if len(work[1].irreps) == n] for n in (2, 3, 4)}
    triple_steps, triple_memory = _Costs.of({work: cost(work) for work in by_points[3]}, machine)
    # One sweep serves a 2p task and its mirror image.
    mirrors = {(z, task.irreps[::-1]): (z, task) for z, task in by_points[2] if task.irreps < task.irreps[::-1]}
    leaders = {(z, task): mirrors.get((z, task.irreps), (z, task)) for z, task in by_points[2]}

    def planned(shape: tuple[int, int], large: _Costs, pair_ranks: int, pairs: _Costs) -> Plan:
        size, steps = shape[0] * shape[1], large.steps | triple_steps | pairs.steps
        remaining = {work: float(steps[work][works[work] :].sum()) for work in by_points[4]}
        teams = balance(remaining, [0.0] * (ranks // size))
        of_teams = np.bincount(list(teams.values()), [remaining[work] for work in teams], ranks + 1)
        busy, led = of_teams[np.arange(ranks) // size].astype(float), dict.fromkeys(leaders.values(), 0.0)
        for work, leader in leaders.items():
            led[leader] += float(steps[work].sum())
        by_team = busy[: ranks - ranks % pair_ranks].reshape(-1, pair_ranks)
        owners = balance(led, by_team.max(axis=1).tolist())
        for leader, owner in owners.items():
            by_team[owner] += led[leader]
        singles = balance({work: float(x.sum()) for work, x in triple_steps.items()}, busy.tolist())
        for work, rank in singles.items():
            busy[rank] += steps[work].sum()
        memory, on_device = np.max([large.memory, pairs.memory, triple_memory], axis=0).tolist()
        of_pairs = {work: owners[leader] for work, leader in leaders.items()}
        return Plan(*shape, pair_ranks, teams, singles, of_pairs, steps, busy.max(), MemoryFit.idle + memory, on_device)

    def costs(points: int, *team: int) -> _Costs:
        return _Costs.of({work: cost(work, *team) for work in by_points[points]}, machine)

    device_limit = machine.device_bytes
    shapes = {x: costs(4, *x) for x in _shapes(setup.input.parallel, ranks, len(by_points[4]))}
    of_pairs = {}
    for size in _pair_sizes(setup.input.parallel, ranks, len(set(leaders.values())), bool(by_points[4])):
        of_pairs[size] = costs(2, size)
        if by_points[4] and MemoryFit.idle + of_pairs[size].memory[0] <= limit:
            break  # beside 4p sweeps, their time does not count
    plans = [planned(*shape, *pairs) for shape in shapes.items() for pairs in of_pairs.items()]
    fitting = [p for p in plans if p.memory <= limit and p.device_memory <= device_limit]
    # Ranks in a team wait for each other at every shell, which the model does not see.
    if fitting:
        return min(
            fitting, key=lambda p: p.seconds * (1.04 if p.team_size > 1 else 1) * (1.01 if p.pair_ranks > 1 else 1)
        )
    return min(plans, key=lambda p: max(p.memory / limit, p.device_memory / device_limit))
