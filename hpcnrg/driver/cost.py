"""A model of the time and memory of the sweeps, from the sizes of the symmetry blocks.

It schedules tasks, drives the progress bar, and answers `hpcnrg estimate`. Each sector is assumed to couple
to sectors of its own size.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import ceil, log2, prod

import numpy as np

from hpcnrg.arrays import Real
from hpcnrg.calculation import Calculation
from hpcnrg.kernels.native import LANES
from hpcnrg.nrg.shell import Sector
from hpcnrg.parallel.team import balance
from hpcnrg.psf.catalog import Task
from hpcnrg.psf.stack import NOWHERE, hull
from hpcnrg.psf.view import Reach, active_rows
from hpcnrg.symmetry.invariants import pair_channels, triangle_channels
from hpcnrg.symmetry.symmetry import Irrep, Symmetry

IDLE_BYTES = 0.2e9  # Python, NumPy, numba and MPI
_NEIGHBOUR = 0.8  # the mean size of a coupled sector, relative to the sector's own


@dataclass(frozen=True)
class Machine:
    """Costs other than arithmetic are in units of a core's dgemm rate, so that one measurement scales them all."""

    flops: float = 30e9
    bytes_per_second: float = 1e9  # into one rank, with all ranks of its node receiving
    latency: float = 2e-5  # of one step of a collective
    efficiency: float = 0.85
    flops_per_number: float = 40.0  # allocating, clearing and copying
    flops_per_block: float = 6e6  # Python


@dataclass(frozen=True)
class ShellLoad:
    """Multiplets per sector, and the slices that the shell's transitions reach."""

    size: Real
    kept: Real
    active: Real
    reach: Reach

    @classmethod
    def of(cls, sectors: Mapping[Irrep, Sector], calculation: Calculation) -> "ShellLoad":
        active = {q: active_rows(s, calculation.numerics.psf.tolerance) for q, s in sectors.items()}
        counts = np.array([(len(s), s.kept, active[q]) for q, s in sectors.items()], float).T
        return cls(counts[0], counts[1], counts[2], Reach.of(dict(sectors), active, calculation.grid))


def guessed_loads(calculation: Calculation) -> list[ShellLoad]:
    """Typical blocks, for when nothing has been diagonalized yet."""
    impurity, grid, chain = calculation.impurity, calculation.grid, calculation.chains[-1][0]
    states_per_multiplet = 3.0 if impurity.site_creators[0].matrices.shape[1] > 1 else 1.0
    keep = calculation.truncation.count * (states_per_multiplet if calculation.truncation.multiplets else 1)
    spaces = 1 + impurity.core_hole
    sectors = 4 if impurity.site.size == 2 else 14
    loads, states = [], impurity.space.size / spaces
    for n, hopping in enumerate([*np.abs(chain.hoppings), 0.0]):
        kept = 0.0 if n == len(chain.hoppings) else min(states, keep)
        thermal = hopping < calculation.temperature
        counts = np.array([states, kept, states if thermal else 0.7 * kept]) / states_per_multiplet / sectors
        upward = grid.reach(hopping, 40 * max(hopping, calculation.temperature)) if kept < states else NOWHERE
        reach = Reach(upward, range(upward.stop) if thermal else NOWHERE, upward)
        size, kept_counts, active = np.ceil(np.outer(counts, np.ones(sectors * spaces)))
        active[sectors:] = 0
        loads.append(ShellLoad(size, kept_counts, active, reach))
        states = kept * impurity.site.size
    return loads


class SweepCost:
    """One task on one chain, done by a team of `block_groups` times `slice_groups` ranks."""

    def __init__(
        self,
        calculation: Calculation,
        loads: Sequence[ShellLoad],
        task: Task,
        block_groups: int = 1,
        slice_groups: int = 1,
        machine: Machine | None = None,
    ) -> None:
        self.loads, self.blocks, self.slices = loads, block_groups, slice_groups
        self.machine, self.points, self.bins = machine or Machine(), len(task.irreps), len(calculation.grid)
        symmetry: Symmetry = calculation.impurity.symmetry
        members = [len(m) for m in task.members]
        self.first, self.last, self.middle = members[0], members[-1], prod(members[1:-1])
        self.left, self.right = prod(members[:2]), prod(members[-2:])
        four = self.points == 4
        pairs = pair_channels(symmetry, task.irreps) if four else []
        triangles = triangle_channels(symmetry, task.irreps) if four else task.irreps[1:-1]
        # Blocks per sector: an operator connects a large spin to as many others as it has components.
        self.fan = symmetry.dimension(task.irreps[0])
        self.pair_blocks, self.middle_blocks = (sum(map(symmetry.dimension, k)) for k in (pairs, triangles))
        self.triples = sum(min(self.fan * symmetry.dimension(k), self.fan**2) for k in triangles)
        self.histogram_bytes = 8.0 * self.bins ** (self.points - 1) * prod(members) * max(len(pairs), 1)
        self._ab, self._bc, self._later = [NOWHERE], [NOWHERE], [NOWHERE]
        for load, last in zip(loads, loads[:0:-1], strict=False):
            self._ab.append(hull(self._ab[-1], load.reach.active_kept_to_discarded))
            self._bc.append(hull(self._bc[-1], load.reach.kept_to_discarded))
            self._later.insert(0, hull(self._later[0], *last.reach[:2]))

    def _own(self, slices: range) -> int:
        return ceil(len(slices) / self.slices)

    def seconds(self) -> Real:
        """For each shell, on the slowest rank. The last entry includes assembling the histogram."""
        times = np.array([self._shell(n) for n in range(len(self.loads))])
        share, machine = self.histogram_bytes / self.slices, self.machine
        times[-1] += 2 * share * machine.flops_per_number / machine.flops
        times[-1] += share * ((self.slices > 1) + 4 * (self.blocks > 1)) / machine.bytes_per_second
        return times

    def _shell(self, n: int) -> float:
        load, machine = self.loads[n], self.machine
        size, kept, active = load.size, load.kept, load.active
        wide, wide_kept = _NEIGHBOUR * size, _NEIGHBOUR * kept
        cold, hot = np.minimum(active, kept), np.maximum(active - kept, 0)
        later, upward = self._later[n], hull(self._ab[n], load.reach.active_kept_to_discarded)
        thermal, outer = hull(self._ab[n], load.reach.discarded_to_any), hull(*load.reach[:2])
        operators = self.fan * self.first * size * wide
        everywhere = self.points * (2 * operators * 1.3 * size + 3 * machine.flops_per_number * operators)
        everywhere += self.points * self.fan * machine.flops_per_block / 3
        flops, numbers, received, blocks = np.zeros((4, len(size)))
        if self.points > 2 and (self._bc[n] or outer):
            environment = self._own(hull(later, outer)) * (self.first + self.last) * self.fan * active * wide
            flops += 2 * environment * (wide_kept + cold)
            numbers += 4 * environment
            received += len(later) * (self.first + self.last) * self.fan * cold * wide_kept * self.blocks
            d = self._own(self._bc[n]) * self.middle if self.points == 4 else self.middle
            span = 0.6 * len(outer)
            inner = 4 * (cold * (wide - wide_kept) * (wide + wide_kept) + hot * wide**2)
            rest = (
                cold * (2 * 8 * self.first * len(later) * wide_kept / 4 + 8 * self.first * wide)
                + hot * span * 4 * self.first * wide
            )
            flops += self.triples * 2 * ceil(d / LANES) * LANES * self.last * (inner + rest + 8 * span * active * wide)
            blocks += (2 * self.fan + self.triples) * (active > 0)
        if self.points == 4 and (self._bc[n] or outer):
            middle = self.middle_blocks * self._own(self._bc[n]) * self.middle * size * wide
            sides = (
                self.pair_blocks * self._own(hull(upward, later, thermal)) * (self.left + self.right) * active * wide
            )
            lifted = self.pair_blocks * self._own(self._ab[n]) * (self.left + self.right) * active * wide
            flops += 2 * middle * (size + 0.4 * wide) + 2 * lifted * np.maximum(size * 0.7, active + 0.4 * wide)
            kept_rows = self._own(hull(upward, later)) * len(upward) + self._own(upward) * len(later)
            products = cold * (wide - wide_kept) * kept_rows + hot * wide * self._own(thermal) * len(thermal)
            flops += self.pair_blocks * 8 * self.left * self.right * products
            sparse = self.triples * 8 * (self.left + self.right + self.middle) * np.maximum(active, kept) * wide**2
            flops += 2 * sparse * min(1, 4 / self.slices)
            gathered = (
                self.pair_blocks
                * self.right
                * (cold * (wide - wide_kept) * (len(upward) + len(later)) + hot * wide * len(thermal))
            )
            numbers += 2 * middle + 4 * sides + (4 + 3 * (self.slices > 1)) * gathered
            received += gathered
            blocks += 3 * self.pair_blocks * (active > 0) + self.middle_blocks
        work = flops / machine.efficiency + machine.flops_per_number * numbers + machine.flops_per_block * blocks
        seconds = work / machine.flops
        if self.slices > 1:
            steps = 3 * log2(self.slices) * 2 * self.pair_blocks * (active > 0)
            seconds += 8 * received / machine.bytes_per_second + steps * machine.latency
        busiest = seconds.sum()
        if self.blocks > 1:
            owners = balance(dict(enumerate(size**2 * (active + kept))), [0.0] * self.blocks)
            busiest = np.bincount([owners[i] for i in range(len(size))], seconds).max()
            busiest += 8 * self._composites(n) / machine.bytes_per_second
        return float(busiest + everywhere.sum() / machine.flops)

    def _composites(self, n: int) -> float:
        load = self.loads[n]
        outer = (
            self.pair_blocks * self._own(self._ab[n]) * (self.left + self.right) * np.minimum(load.active, load.kept)
        )
        middle = self.middle_blocks * self._own(self._bc[n]) * self.middle * load.kept
        return float((outer + middle) @ load.kept * _NEIGHBOUR)

    def memory(self) -> float:
        """Peak bytes on one rank, above the idle process."""
        environments = peak = 0.0
        for n in reversed(range(len(self.loads))):
            load = self.loads[n]
            kept_block = (
                self.fan * (self.first + self.last) * _NEIGHBOUR * np.minimum(load.active, load.kept) @ load.kept
            )
            environments += kept_block * self._own(self._later[n])
            operators = (1 + (self.points + 1) * self.fan * self.first * _NEIGHBOUR) * load.size @ load.size
            slices = hull(self._bc[n], self._later[n], *load.reach)
            labels = self.left * (4 * self._own(slices) + 2 * len(slices) * (self.slices > 1)) * (self.points == 4)
            block = labels * load.size.max() * max(load.active.max(), load.size.max() / 2)
            gathered = kept_block * len(self._later[n]) * (self.slices > 1)
            peak = max(peak, environments + operators + 2 * self._composites(n) + max(block, 2 * gathered))
        histograms = self.histogram_bytes / self.slices
        return max(8 * peak + 2.6 * histograms, 4 * histograms)


def diagonalization_cost(loads: Sequence[ShellLoad], machine: Machine) -> tuple[float, float]:
    """Seconds and bytes, on one rank."""
    flops = sum(20 * (load.size**3).sum() + 8 * machine.flops_per_block * len(load.size) for load in loads)
    return flops / machine.flops, 8 * sum(load.size @ load.size + load.kept @ load.kept for load in loads)
