"""The operators that a sweep carries between shells. Of those with a frequency index, each rank holds some slices."""

from dataclasses import dataclass

from hpcnrg.kernels.batch import Batch
from hpcnrg.symmetry import Irrep

NOWHERE = range(0)


def hull(*ranges: range) -> range:
    """The smallest range of slices that contains all of these."""
    occupied = [r for r in ranges if r]
    return range(min(r.start for r in occupied), max(r.stop for r in occupied)) if occupied else NOWHERE


def labels(own: range, members: int) -> range:
    """The labels of a rank's slices. It numbers its slices through the whole grid."""
    first = own.start // own.step if own else 0
    return range(first * members, (first + len(own)) * members)


@dataclass(frozen=True)
class Stack:
    """The kept-kept blocks of one shell, or their first rows. `slices` is the range over all ranks.

    A plain operator has no `slices`, and every rank has all of it.
    """

    irrep: Irrep
    shell: int
    members: int
    slices: range | None
    blocks: Batch
