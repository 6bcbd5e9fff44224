"""The ranks that compute one PSF together: a grid of block groups times slice groups."""

import heapq
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

from hpcnrg.parallel.comm import SERIAL, Comm, Key


def balance(costs: Mapping[Key, float], loads: list[float]) -> dict[Key, int]:
    """An owner for each item: the most costly first, each to the least loaded. The same on every rank."""
    heap = sorted((load, owner) for owner, load in enumerate(loads))
    owners = {}
    for key in sorted(costs, key=lambda key: -costs[key]):
        load, owners[key] = heap[0]
        heapq.heapreplace(heap, (load + costs[key], owners[key]))
    return owners


def my_share(costs: Mapping[Key, float], comm: Comm) -> list[Key]:
    owners = balance(costs, [0.0] * comm.size)
    return [key for key in costs if owners[key] == comm.rank]


class Team(NamedTuple):
    """The ranks in `blocks` hold the same slices and share out the symmetry blocks, and vice versa."""

    everyone: Comm = SERIAL
    blocks: Comm = SERIAL
    slices: Comm = SERIAL

    @staticmethod
    @contextmanager
    def form(comm: Comm, block_groups: int) -> Iterator["Team"]:
        if comm.size % block_groups:
            raise ValueError(f"{block_groups} block groups do not divide {comm.size} ranks")
        slice_group, block_group = divmod(comm.rank, block_groups)
        with comm.split(slice_group) as blocks, comm.split(block_group) as slices:
            yield Team(comm, blocks, slices)

    def own(self, slices: range, rank: int | None = None) -> range:
        """Slices are dealt out in turn, so that any occupied range is spread evenly."""
        rank = self.slices.rank if rank is None else rank
        return slices[(rank - slices.start) % self.slices.size :: self.slices.size]


ALONE = Team()
