"""Operators with a frequency index, of which each rank holds some slices."""

from dataclasses import dataclass, field

from hpcnrg.nrg.transport import DeviceBlocks

NOWHERE = range(0)


def hull(*ranges: range) -> range:
    """The smallest range of slices that contains all of these."""
    occupied = [r for r in ranges if r]
    return range(min(r.start for r in occupied), max(r.stop for r in occupied)) if occupied else NOWHERE


def labels(part: range, whole: range, members: int) -> slice:
    """Where the slices `part` lie on the label axis of a stack that holds `whole`."""
    start = whole.index(part.start) if part else 0
    return slice(start * members, (start + len(part)) * members)


@dataclass
class Stack:
    """Kept-kept blocks with axes (bra, slice x members, ket). `slices` is the range over all ranks."""

    slices: range = NOWHERE
    blocks: DeviceBlocks = field(default_factory=dict)
