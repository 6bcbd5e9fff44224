"""A model of the time and memory of the sweeps, from the sizes of the symmetry blocks.

It schedules tasks, drives the progress bar, and answers `hpcnrg estimate`. Each sector is assumed to couple
to sectors of its own size.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import ceil, inf, log2, prod

import numpy as np

from hpcnrg.arrays import Real
from hpcnrg.calculation import Calculation
from hpcnrg.constants import MemoryFit, TimeFit
from hpcnrg.driver.loads import ShellLoad
from hpcnrg.kernels.cpu import CpuKernels
from hpcnrg.kernels.device import DeviceKernels
from hpcnrg.kernels.launches import WORK_NUMBERS
from hpcnrg.kernels.native import lane_count
from hpcnrg.nrg.shell import Sector
from hpcnrg.psf.catalog import Task
from hpcnrg.psf.stack import NOWHERE, hull
from hpcnrg.store.shells import UNSAVED_BYTES
from hpcnrg.symmetry import Irrep, Symmetry, pair_channels, triangle_channels

_DEVICE_COPIES = 12  # of a batch on a GPU: its padded and its dense slices, their products, and all their addresses


@dataclass(frozen=True)
class Machine:
    """`flops` is a core's dgemm rate, which scales all of `TimeFit`."""

    flops: float = 30e9
    bytes_per_second: float = 1e9  # into one rank, with all ranks of its node receiving
    latency: float = 2e-5  # of one step of a collective
    device_bytes: float = inf  # of one rank, if its sweeps run on a GPU

    def in_precision(self, number_bytes: int) -> "Machine":
        return self if number_bytes == 8 else replace(self, flops=TimeFit.single_precision * self.flops)


@dataclass
class _Work:
    """For each sector: arithmetic, numbers written to memory, numbers received, and blocks handled in Python."""

    flops: Real
    numbers: Real
    received: Real
    blocks: Real


def _lift_depth(rows: Real, load: ShellLoad) -> Real:
    """Products per element of a lift to this many rows: one on each side, with about four old sectors per new one."""
    return load.size * (1 + MemoryFit.neighbour / 4 * load.size / np.maximum(rows, load.size / 2))


def _with_halo(ranks: int) -> float:
    """The share of a shell's sectors that one of these ranks owns, or that couple to its own."""
    return min(1.0, 1 / ranks + MemoryFit.halo / ranks**0.5)


class SweepCost:
    """One task on one chain, done by a `team` of so many block groups and slice groups."""

    def __init__(
        self, calculation: Calculation, loads: Sequence[ShellLoad], task: Task, team: tuple[int, int], machine: Machine
    ) -> None:
        self.loads, (self.blocks, self.slices) = loads, team
        self._lanes, self._bytes = lane_count(calculation.arithmetic.precision), loads[0].number_bytes
        self.machine, self.points, self.bins = (
            machine.in_precision(self._bytes),
            len(task.irreps),
            len(calculation.grid),
        )
        symmetry: Symmetry = calculation.impurity.symmetry
        members = [len(m) for m in task.members]
        self.first, self.last, self.middle = members[0], members[-1], prod(members[1:-1])
        self.left, self.right = prod(members[:2]), prod(members[-2:])
        four = self.points == 4
        pairs = pair_channels(symmetry, task.irreps) if four else []
        triangles = triangle_channels(symmetry, task.irreps) if four else task.irreps[1:-1]
        by_orbitals = MemoryFit.kept_families, MemoryFit.kept_families_two, MemoryFit.kept_families_three
        self._together = by_orbitals[calculation.model.flavours.orbitals - 1]
        # Blocks per sector: an operator connects a large spin to as many others as it has components.
        self.fan = symmetry.dimension(task.irreps[0])
        self.pair_blocks, self.middle_blocks = (sum(map(symmetry.dimension, k)) for k in (pairs, triangles))
        self.triples = sum(min(self.fan * symmetry.dimension(k), self.fan**2) for k in triangles)
        self.histogram_bytes = 8.0 * self.bins ** (self.points - 1) * prod(members) * max(len(pairs), 1)
        self._ab, self._bc, self._later = [NOWHERE], [NOWHERE], [NOWHERE]
        for load, last in zip(loads, loads[:0:-1], strict=False):
            self._ab.append(hull(self._ab[-1], load.reach.active_kept_to_discarded))
            self._bc.append(hull(self._bc[-1], load.reach.kept_to_discarded))
            self._later.insert(0, hull(self._later[0], last.outer))

    def _own(self, slices: range) -> int:
        return ceil(len(slices) / self.slices)

    def seconds(self) -> Real:
        """For each shell, on the slowest rank. The last entry includes assembling the histogram."""
        times = np.array([self._shell(n) for n in range(len(self.loads))])
        share, machine = self.histogram_bytes / self.slices, self.machine
        times[-1] += 2 * share * TimeFit.per_number / machine.flops
        messages = (1 if self.slices > 1 else 0) + (4 if self.blocks > 1 else 0)  # an exchange, and two sums
        times[-1] += share * messages / machine.bytes_per_second
        return times

    def _shell(self, n: int) -> float:
        load, machine = self.loads[n], self.machine
        if self.points == 2:
            return self._two_point_seconds(load)
        work = _Work(*np.zeros((4, len(load.size))))
        if self._bc[n] or load.outer:
            self._add_environments(work, n)
            self._add_triangles(work, n)
            if self.points == 4:
                self._add_composites(work, n)
                self._add_pairs(work, n)
        seconds = work.flops + TimeFit.per_number * work.numbers
        seconds = (seconds + TimeFit.per_block * work.blocks) / machine.flops
        if self.slices > 1:
            steps = 6 * log2(self.slices) * self.pair_blocks * load.busy
            seconds += 8 * work.received / machine.bytes_per_second + steps * machine.latency
        busiest = seconds.sum()
        if self.blocks > 1:
            parts = max(1, self.pair_blocks)  # ranks share out a sector's blocks
            busiest = max(busiest / self.blocks, seconds.max() / parts) + seconds.mean() / parts / 2
            busiest += 16 * self._composites(n) / machine.bytes_per_second
        return float(busiest + self._operator_seconds(load))

    def _two_point_seconds(self, load: ShellLoad) -> float:
        """Lifting the rows that count, weighting them, and binning each element twice."""
        rows = np.maximum(load.active, load.kept)
        per_element = self.first * (2.5 * load.size + 6 * load.cold + 4 * TimeFit.per_number * self.last)
        flops = rows * load.coupled * (per_element + 10 * TimeFit.per_number)
        busiest = 2 * self.fan * flops.sum() / self.blocks + (flops.max() if self.blocks > 1 else 0.0)
        python = 8 * self.fan * TimeFit.per_block * len(flops) * (1 + 1 / self.blocks) / 2  # half of it is planning
        received = (
            self._bytes * self.fan * self.first * load.kept @ load.kept * (_with_halo(self.blocks) - 1 / self.blocks)
        )
        return float((busiest + python) / self.machine.flops + received / self.machine.bytes_per_second)

    def _operator_seconds(self, load: ShellLoad) -> float:
        """Lifting the plain operators, which every rank of a team needs in full."""
        machine, ranks = self.machine, self.blocks * self.slices
        elements = self.points * self.fan * self.first * load.coupled * load.size
        flops = elements * (2.6 * load.size + 3 * TimeFit.per_number)
        flops += self.points * self.fan * TimeFit.per_block / 3
        busiest = max(flops.sum() / ranks, flops.max() / self.points / self.fan)
        summing = 16 * elements.sum() / machine.bytes_per_second if ranks > 1 else 0.0
        return float(busiest / machine.flops + summing)

    def _add_environments(self, work: _Work, n: int) -> None:
        load, later, legs = self.loads[n], self._later[n], self.fan * (self.first + self.last)
        elements = legs * self._own(hull(later, load.outer)) * load.active * load.coupled
        work.flops += 2 * elements * (load.coupled_kept + load.cold)
        work.numbers += 4 * elements
        work.received += legs * len(later) * load.cold * load.coupled_kept * self.triples / self.fan
        work.blocks += 2 * self.fan * load.busy

    def _add_triangles(self, work: _Work, n: int) -> None:
        load, span = self.loads[n], TimeFit.row_span * len(self.loads[n].outer)
        columns, kept = load.coupled, load.coupled_kept
        inner = 4 * (load.cold * (columns**2 - kept**2) + load.hot * columns**2)
        outer = span * self.first * (2 * load.cold * len(self._later[n]) * kept + 4 * load.active * columns)
        labels = self.middle * (self._own(self._bc[n]) if self.points == 4 else 1)
        work.flops += 2 * self.triples * ceil(labels / self._lanes) * self._lanes * self.last * (inner + outer)
        work.blocks += self.triples * load.busy

    def _add_composites(self, work: _Work, n: int) -> None:
        """Lifting the three composites, and the sparse products that they gain."""
        load, columns = self.loads[n], self.loads[n].coupled
        middle = self.middle_blocks * self._own(self._bc[n]) * self.middle * load.size * columns
        outer = self.pair_blocks * self._own(self._ab[n]) * (self.left + self.right) * load.active * columns
        work.flops += 2 * middle * _lift_depth(load.size, load) + 2 * outer * _lift_depth(load.active, load)
        rows = (self.left + self.right) * load.active + self.middle * load.kept / 4
        work.flops += 16 * self.triples * rows * columns**2 * min(1, 4 / self.slices)
        work.numbers += 2 * middle
        work.blocks += self.middle_blocks

    def _add_pairs(self, work: _Work, n: int) -> None:
        load, later = self.loads[n], self._later[n]
        upward, thermal = (hull(self._ab[n], reach) for reach in load.reach[:2])
        cold, hot = load.cold * (load.coupled - load.coupled_kept), load.hot * load.coupled
        cold_labels = self._own(hull(upward, later)) * len(upward) + self._own(upward) * len(later)
        products = cold * cold_labels + hot * self._own(thermal) * len(thermal)
        work.flops += 8 * self.pair_blocks * self.left * self.right * products
        gathered = self.pair_blocks * self.right * (cold * (len(upward) + len(later)) + hot * len(thermal))
        sides = self.pair_blocks * (self.left + self.right) * self._own(hull(upward, later, thermal)) * (cold + hot)
        work.numbers += 6 * sides + (3 if self.slices > 1 else 1) * gathered
        work.received += gathered
        work.blocks += 3 * self.pair_blocks * load.busy

    def _composites(self, n: int) -> float:
        load = self.loads[n]
        outer = self.pair_blocks * self._own(self._ab[n]) * (self.left + self.right) * load.cold
        middle = self.middle_blocks * self._own(self._bc[n]) * self.middle * load.kept
        return float((outer + middle) @ load.kept * MemoryFit.neighbour)

    def memory(self, on_device: bool = False) -> float:
        """Peak bytes of one rank above the idle process, or on its GPU."""
        histograms, stacks, peak = self.histogram_bytes / self.slices, 0.0, 0.0
        copies, least = (_DEVICE_COPIES, DeviceKernels.batch_numbers) if on_device else (3, CpuKernels.batch_numbers)
        operator = self.fan * self.first * MemoryFit.neighbour  # blocks of one family, in units of the squared sectors
        for n, load in enumerate(self.loads):  # the backward sweep leaves something in every shell
            stacks += operator * (self.points - 1) * float(load.kept @ load.kept)
            stacks += 2 * operator * float(load.cold @ load.kept) * self._own(self._later[n])
        for n, load in enumerate(self.loads):
            vectors, area = float(load.size @ load.size), load.size.max() * max(load.active.max(), load.kept.max())
            if self.points == 2:  # the sweeps of all irreps advance together
                labels, held = float(self.first), 2 * vectors * _with_halo(self.blocks)
                held += self._together * operator * float(load.kept @ load.kept) / self.blocks
            else:
                slices = self._own(hull(self._bc[n], self._later[n], *load.reach))
                labels = (self.left if self.points == 4 else self.first / 2) * slices
                held = stacks + (1 + (self.points - 2) * operator) * vectors
                held += 2 * self._composites(n) if self.points == 4 else 0.0
            everything = labels * self.fan * MemoryFit.neighbour * float(load.size @ np.maximum(load.active, load.kept))
            if on_device and self.points > 2:  # half a triangle, padded, with the dense slices of one side
                held += min(WORK_NUMBERS, 48 * labels * self.fan * len(load.size) * area)
            peak = max(peak, held + copies * min(least + labels * area, everything))
        peak *= 8 if on_device else self._bytes  # a device has an address for each number
        return peak + 2 * histograms if on_device else max(peak + 1.5 * histograms, 3 * histograms)


def _diagonalization_flops(sizes: Real) -> float:
    return float(TimeFit.eigensolver * (sizes**3).sum() + TimeFit.sector_blocks * TimeFit.per_block * len(sizes))


def shell_seconds(sectors: Mapping[Irrep, Sector]) -> float:
    """To diagonalize one shell on one core."""
    return _diagonalization_flops(np.array(list(map(len, sectors.values())), float)) / Machine.flops


def diagonalization_cost(loads: Sequence[ShellLoad], machine: Machine) -> tuple[float, float]:
    """Seconds on one rank, and the bytes of the stored chain."""
    flops = sum(_diagonalization_flops(load.size) for load in loads)
    stored = sum(float(x.number_bytes * x.size @ x.size + 8 * x.kept @ x.kept) for x in loads)
    return flops / machine.in_precision(loads[0].number_bytes).flops, stored


def diagonalization_memory(loads: Sequence[ShellLoad], ranks: int) -> float:
    """On each of a chain's ranks: shells that wait to be saved, the eigensolver's matrices, and the kept blocks."""
    width = loads[0].number_bytes
    shells = [width * float(load.size @ load.size) for load in loads]
    solver = max((8 + 2 * width) * x.size.max() ** 2 for x in loads)
    kept = max(
        4 * x.kept @ x.kept * _with_halo(ranks) + x.size @ x.kept * (_with_halo(ranks) - 1 / ranks) for x in loads
    )
    return MemoryFit.idle + min(sum(shells), UNSAVED_BYTES + max(shells)) / ranks + solver + width * kept
