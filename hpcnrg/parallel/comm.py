"""What the solver needs from a group of ranks. This class is the group of one; `mpi.py` has the others."""

from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from contextlib import contextmanager
from math import prod
from typing import Any, TypeVar

import numpy as np

from hpcnrg.arrays import Array, Real
from hpcnrg.errors import HpcnrgError

Key = TypeVar("Key", bound=Hashable)
Value = TypeVar("Value")
LastWords = Callable[[BaseException], object]


class HostLost(HpcnrgError):
    """A host of the job has died, or is cut off. The folder is as healthy as after a stop."""


class Comm:
    """Every method is collective unless it says otherwise."""

    rank = 0
    size = 1
    native: Any = None  # the mpi4py communicator, for parallel HDF5

    def __init__(self, place: tuple[int, int] | None = None) -> None:
        """`place` is the answer of `on_node`, if the node has ranks of other groups too."""
        self._place = place
        self._notes: defaultdict[str, float] = defaultdict(float)

    def barrier(self, while_waiting: Callable[[], object] | None = None) -> None:
        pass

    def allgather(self, value: Value) -> list[Value]:
        """For small Python objects."""
        return [value]

    def broadcast(self, value: Value) -> Value:
        """Rank 0's value, a small Python object."""
        return value

    def allgather_arrays(self, array: Real) -> list[Real]:
        """Arrays of one type and any size, with any shape on each rank."""
        return [array]

    def exchange(self, arrays: list[Real]) -> list[Real]:
        """Send arrays[r] to rank r, and return what each rank sent here."""
        return arrays

    def sum(self, array: Array) -> Array:
        """The sum over ranks, in place if `array` is contiguous."""
        return array

    @contextmanager
    def split(self, colour: int) -> Iterator["Comm"]:
        yield self

    @contextmanager
    def apart(self, colour: int) -> Iterator["Comm"]:
        """As `split`, but a group has `shared_fate` blocks of its own, whose failures leave the others alone."""
        yield Comm(self.on_node())

    def on_node(self) -> tuple[int, int]:
        """This rank's place among the ranks of its node, and their number."""
        return self._place or (0, 1)

    @contextmanager
    def shared_fate(self, last_words: LastWords | None = None) -> Iterator[None]:
        """An exception on any rank inside this block is raised on all of them.

        If some rank is past reach, another passes the cause to `last_words`, and aborts the job.
        """
        self._notes.clear()
        yield

    def poll(self) -> None:
        """Not collective: leave the `shared_fate` block if another rank has failed."""

    def send_note(self, topic: str, value: float, to_all: bool = False) -> None:
        """Not collective: add `value` to a running total on rank 0, or on all ranks."""
        self._notes[topic] += value

    def notes(self, topic: str) -> float:
        """Not collective: the total that has reached this rank in the current `shared_fate` block."""
        return self._notes[topic]

    def from_root(self, action: Callable[[], Value]) -> Value:
        """Run `action` on rank 0 alone, and give its result to all."""
        result: Any = action() if self.rank == 0 else None
        return self.broadcast(result)

    def sum_blocks(self, blocks: Mapping[Key, Real]) -> dict[Key, Real]:
        """The sum of named arrays over the ranks that have them."""
        if self.size == 1:
            return dict(blocks)
        by_rank = self.allgather({key: block.shape for key, block in blocks.items()})
        shapes = {key: shape for own in by_rank for key, shape in own.items()}
        flat = np.zeros(sum(map(prod, shapes.values())))
        total = unflatten(flat, shapes)
        for key, block in blocks.items():
            total[key][...] = block
        self.sum(flat)
        return total

    def collect(self, blocks: Mapping[Key, Array], wanted: Collection[Key]) -> dict[Key, Array]:
        """As `sum_blocks`, but each rank gets only the arrays that it wants. Those that no rank has are left out."""
        found = {key: blocks[key] for key in wanted if key in blocks}
        if self.size == 1:
            return found
        everyone = self.allgather(({key: block.shape for key, block in blocks.items()}, set(wanted)))
        outgoing = [
            flatten({key: block for key, block in blocks.items() if key in wishes and rank != self.rank})
            for rank, (_, wishes) in enumerate(everyone)
        ]
        for rank, flat in enumerate(self.exchange(outgoing)):
            shapes = {key: shape for key, shape in everyone[rank][0].items() if key in everyone[self.rank][1]}
            for key, block in unflatten(flat, {} if rank == self.rank else shapes).items():
                found[key] = found[key] + block if key in found else block
        return {key: found[key] for key in wanted if key in found}


def flatten(blocks: Mapping[Key, Real]) -> Real:
    return np.concatenate([block.ravel() for block in blocks.values()] or [np.zeros(0)])


def unflatten(flat: Real, shapes: Mapping[Key, tuple[int, ...]]) -> dict[Key, Real]:
    blocks, start = {}, 0
    for key, shape in shapes.items():
        blocks[key] = flat[start : start + prod(shape)].reshape(shape)
        start += prod(shape)
    return blocks


SERIAL = Comm()
