"""Lists of frequency points, held as indices into the few values that each frequency takes.

Callers give planes: for each operator an array with axes (row, column), of length 1 where it does not vary.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from hpcnrg.arrays import Array, Integers

Frequencies = Sequence[Array]  # a plane


def collapse(frequency: Array, scale: float) -> Array:
    """Shrink the axes along which a sum of frequencies up to `scale` varies by round-off only."""
    for axis in (0, 1):
        if frequency.shape[axis] > 1 and np.ptp(frequency, axis).max() <= 1e-15 * scale:
            frequency = np.sort(frequency, axis).take([frequency.shape[axis] // 2], axis)
    return frequency


def frequency_sum(first: Array, second: Array) -> Array:
    return collapse(first + second, np.abs(first).max() + np.abs(second).max())


def distinct(keys: Integers, size: int) -> tuple[Integers, Integers]:
    """The distinct keys, which lie in range(size), and the place of each key among them."""
    if size > 8 * len(keys):
        return np.unique(keys, return_inverse=True)
    present = np.zeros(size, bool)
    present[keys] = True
    return np.flatnonzero(present), (np.cumsum(present) - 1)[keys]


@dataclass(frozen=True, eq=False)
class Axis:
    """One frequency at each point: values[index]. The values are distinct, and all of them occur."""

    values: Array
    index: Integers

    @classmethod
    def of(cls, table: Array, index: Integers) -> "Axis":
        """From any table. Sums on an even grid differ in their last bits, which are dropped."""
        used = np.zeros(len(table), bool)
        used[index] = True
        values, places = table[used], np.zeros(len(table), np.int64)
        if values.dtype.kind == "f":
            mantissa, exponent = np.frexp(values)
            values = np.ldexp(np.rint(np.ldexp(mantissa, 42)), exponent - 42)
        values, places[used] = np.unique(values, return_inverse=True)
        return cls(values, places[index])

    @classmethod
    def joined(cls, axes: Sequence["Axis"]) -> "Axis":
        """The points of all, one after another."""
        values = np.unique(np.concatenate([axis.values for axis in axes]))
        return cls(values, np.concatenate([np.searchsorted(values, axis.values)[axis.index] for axis in axes]))

    def __neg__(self) -> "Axis":
        return Axis(-self.values[::-1], len(self.values) - 1 - self.index)

    def at(self, points: Integers) -> "Axis":
        used, index = distinct(self.index[points], len(self.values))
        return Axis(self.values[used], index)


def distinct_points(axes: Sequence[Axis]) -> tuple[Integers, Integers]:
    """One point for each combination of frequencies, and the number of each point's combination."""
    count, numbers = len(axes[0].values), axes[0].index
    for axis in axes[1:]:
        found, numbers = distinct(numbers * len(axis.values) + axis.index, count * len(axis.values))
        count = len(found)
    chosen = np.empty(count, np.int64)
    chosen[numbers] = np.arange(len(numbers))
    return chosen, numbers


class Points:
    """The points of several planes, in one list. An operator's entries are those of its arrays, end to end."""

    def __init__(self, planes: Sequence[Frequencies]) -> None:
        self._planes, self._sums = planes, dict[int, Axis]()
        self.shapes = [np.broadcast_shapes(*(w.shape for w in plane)) for plane in planes]
        self._starts = np.cumsum([0, *map(prod, self.shapes)])

    def __len__(self) -> int:
        return int(self._starts[-1])

    def on_plane(self, values: Array, plane: int) -> Array:
        """From a first axis over all points to the axes (row, column)."""
        return values[self._starts[plane] : self._starts[plane + 1]].reshape(*self.shapes[plane], *values.shape[1:])

    @cached_property
    def entries(self) -> Integers:
        """Axes (point, operator)."""
        return np.stack([self._entries(arrays) for arrays in zip(*self._planes, strict=True)], axis=1)

    @cached_property
    def axes(self) -> list[Axis]:
        """Each operator's frequency."""
        return [self._axis(arrays) for arrays in zip(*self._planes, strict=True)]

    def pair_sum(self, first: int, second: int) -> Axis:
        """Of four operators. The other two have the opposite sum."""
        partner = first + second if 0 in (first, second) else 6 - first - second
        if partner not in self._sums:
            self._sums[partner] = self._axis([frequency_sum(plane[0], plane[partner]) for plane in self._planes])
        return self._sums[partner] if 0 in (first, second) else -self._sums[partner]

    def _entries(self, arrays: Sequence[Array]) -> Integers:
        entries, first = np.empty(len(self), np.int64), 0
        for plane, w in enumerate(arrays):
            self.on_plane(entries, plane)[...] = np.arange(first, first + w.size).reshape(w.shape)
            first += w.size
        return entries

    def _axis(self, arrays: Sequence[Array]) -> Axis:
        return Axis.of(np.concatenate([w.ravel() for w in arrays]), self._entries(arrays))


def as_planes(given: Sequence[Array]) -> tuple[tuple[int, ...], list[list[Array]]]:
    """The shape of a plane, and for each plane these frequencies and minus their sum.

    A plane is cheap if each frequency varies along one of its axes only, so leading axes are looped over.
    """
    shape, scale = given[0].shape, np.abs(given).sum(axis=0).max()
    plane = (*shape, 1, 1)[:2] if len(shape) < 2 else shape[-2:]
    stacks = [frequency.reshape(-1, *plane) for frequency in (*given, -np.sum(given, axis=0))]
    return plane, [[collapse(f, scale) for f in row] for row in zip(*stacks, strict=True)]
