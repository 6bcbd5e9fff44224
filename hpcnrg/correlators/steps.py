"""Cutting post-processing into steps, after each of which a job may stop. `store/journal.py` keeps them on disk.

A resumed job runs the same code from the top, and finds under each step's name what an earlier job has left.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from hpcnrg.arrays import Array
from hpcnrg.parallel.comm import Comm

Arrays = dict[str, Array]
_DONE = "units done"


class Steps:
    """These remember nothing, and never stop. Every method is collective unless it says otherwise."""

    def __init__(self, comm: Comm) -> None:
        self.comm, self.seconds_saving = comm, 0.0

    def due(self) -> bool:
        """Not collective: whether this rank should head for the next safe point."""
        self.comm.poll()
        return False

    def worked(self) -> None:
        """Not collective: this rank has done something that a checkpoint can keep."""

    def recall(self, name: str) -> Arrays | None:
        """What was kept under this name, if anything. Only rank 0 gets the arrays."""
        return None

    def notes(self, name: str) -> Any:
        """Not collective: those that were kept under this name, or None."""

    def keep(self, name: str, state: Callable[[], Arrays], lasting: bool = False, **notes: Any) -> None:
        """A safe point. If a checkpoint is taken, all ranks call `state`, and rank 0's arrays are stored."""
        self.comm.poll()

    def hasten(self) -> None:
        """Not collective: the next safe point is to be a checkpoint, unless those have been taking too long."""

    def release(self) -> None:
        """The steps that this job has passed are no longer needed, but for the lasting ones."""

    def once(self, name: str, compute: Callable[[], Arrays]) -> Arrays:
        """A small result that is the same on all ranks, computed by the first job that gets here."""
        if (earlier := self.recall(name)) is not None:
            return self.comm.broadcast(earlier)
        found = compute()
        self.worked()
        self.keep(name, lambda: found, lasting=True)
        return found


class Tally:
    """Named `sums`, to which numbered units of work add. Any rank may do any unit, in this job or in a later one."""

    def __init__(self, steps: Steps, name: str, lasting: bool = False) -> None:
        self._steps, self._name, self._lasting, self._summed = steps, name, lasting, False
        self.sums: Arrays = dict(steps.recall(name) or {})
        self.done: set[int] = set(steps.comm.broadcast(self.sums.pop(_DONE, np.zeros(0, int)).tolist()))

    def add(self, key: str, values: Array) -> None:
        self.sums[key] = self.sums[key] + values if key in self.sums else values

    def share(self, costs: Mapping[int, float]) -> Iterator[int]:
        """Collective. This rank's part of the units that are not yet done."""
        steps, comm = self._steps, self._steps.comm
        while left := {unit: cost for unit, cost in costs.items() if unit not in self.done}:
            mine = []
            for unit in _stretch(left, comm):
                yield unit
                mine.append(unit)
                steps.worked()
                if steps.due():
                    break
            comm.barrier(while_waiting=steps.due)
            self.done.update(*comm.allgather(mine))
            steps.keep(self._name, self._state, self._lasting)

    def total(self) -> Arrays:
        """Collective, and the last call. The arrays must not be changed, since a checkpoint may yet store them."""
        self._sum()
        self._summed = True
        return self.sums

    def _sum(self) -> None:
        comm = self._steps.comm
        forms = comm.allgather({key: (values.shape, values.dtype) for key, values in self.sums.items()})
        for key, (shape, kind) in {key: form for own in forms for key, form in own.items()}.items():
            self.sums[key] = comm.sum(self.sums[key] if key in self.sums else np.zeros(shape, kind))

    def _state(self) -> Arrays:
        if not self._summed:
            self._sum()
            if self._steps.comm.rank:
                self.sums.clear()
        return self.sums | {_DONE: np.array(sorted(self.done), np.int64)}


def _stretch(costs: Mapping[int, float], comm: Comm) -> list[int]:
    """Each rank takes a run of units, since neighbours share their preparation."""
    sizes = np.array(list(costs.values()), float)
    owners = (comm.size * (np.cumsum(sizes) - sizes / 2) / sizes.sum()).astype(int)
    return [unit for unit, owner in zip(costs, owners, strict=True) if owner == comm.rank]
