"""What runs on a GPU. It is written against the array API standard and a scattered sum, and never waits for the host.

All shapes follow from the plan. A GPU multiplies dense stacks faster than it follows sparse indices, so a sliced block
is dense over the slices that it can reach. Every buffer ends in a zero, which the padding reads.
"""

from collections.abc import Callable
from math import prod
from typing import Any, NamedTuple

import numpy as np

from hpcnrg.arrays import DeviceArray, Integers, Real
from hpcnrg.kernels.padding import Transitions, Window
from hpcnrg.kernels.queue import Buffer

WORK_NUMBERS = 2**26  # in the largest intermediate of a kernel
_PAIR_GROUP = 256  # elements with one stencil that are multiplied together


class Slicing(NamedTuple):
    """For each piece of the grid, the `places` of its four slices among the `slots`. Others are not `held`."""

    transitions: Transitions
    slots: range
    places: Integers
    held: Real

    @classmethod
    def of(cls, transitions: Transitions, own: range | None = None) -> "Slicing":
        """A rank numbers its `own` slices through the whole grid."""
        reached, slices = transitions.reached, transitions.pieces.firsts[:, None] + np.arange(4)
        step, mine = (1, list(reached)) if own is None else (own.step, [a for a in own if a in reached])
        slots, held = range(mine[0] // step, mine[-1] // step + 1) if mine else range(0), np.isin(slices, mine)
        return cls(transitions, slots, np.where(held, slices // step - slots.start, 0), held.astype(float))


class Launches:
    """`add_at(array, indices, values)` adds to a flat array, also where indices repeat."""

    def __init__(self, xp: Any, add_at: Callable[..., None], place: dict[str, Any]) -> None:
        self._xp, self._add_at, self._place = xp, add_at, place

    def zeros(self, shape: tuple[int, ...], kind: Any) -> DeviceArray:
        return self._xp.zeros(shape, dtype=kind, **self._place)

    def allocate(self, buffer: Buffer, size: int, kind: str) -> None:
        buffer.array = self.zeros((size + 1,), getattr(self._xp, kind))

    def _counting(self, count: int) -> DeviceArray:
        return self._xp.arange(count, **self._place)

    def _flat(self, array: DeviceArray) -> DeviceArray:
        return self._xp.reshape(array, (-1,))

    def _taken(self, table: DeviceArray, rows: DeviceArray) -> DeviceArray:
        """table[rows]"""
        return self._xp.reshape(self._xp.take(table, self._flat(rows), axis=0), (*rows.shape, *table.shape[1:]))

    def _read(self, buffer: Buffer, addresses: DeviceArray) -> DeviceArray:
        return self._taken(buffer.array, self._xp.minimum(addresses, buffer.array.shape[0] - 1))

    def _gather(self, x: Window) -> DeviceArray:
        return self._read(x.data, x.rows + x.labels + x.columns)

    def _scatter(self, x: Window, values: DeviceArray) -> None:
        self._add_at(x.data.array, self._flat(x.rows + x.labels + x.columns), self._flat(values))

    def _product(self, left: DeviceArray, right: DeviceArray) -> DeviceArray:
        """Axes (block, row x label, label' x column)."""
        count, terms = right.shape[:2]
        return self._xp.reshape(left, (count, -1, terms)) @ self._xp.reshape(right, (count, terms, -1))

    def _weights(self, t: Transitions) -> tuple[DeviceArray, DeviceArray]:
        """Each transition's piece of the grid, with axes (block, row, column), and its four weights."""
        xp, pieces = self._xp, t.pieces
        x = xp.minimum(xp.maximum(t.ends - t.starts, float(pieces.lowest)), float(pieces.highest))
        piece, factors = xp.searchsorted(pieces.edges, x), t.row_factors * t.column_factors
        if pieces.curvature:
            factors = factors / (1 + pieces.curvature * x * x)
        y, c = (x - self._taken(pieces.origins, piece))[..., None], self._taken(pieces.coefficients, piece)
        return piece, factors[..., None] * (c[..., 0] + y * (c[..., 1] + y * (c[..., 2] + y * c[..., 3])))

    def _sliced(self, window: Window, slicing: Slicing) -> DeviceArray:
        """Axes (block, row, slot x member, column)."""
        xp, blocks, slots = self._xp, self._gather(window), len(slicing.slots)
        (count, height, members, width), (piece, weights) = blocks.shape, self._weights(slicing.transitions)
        rows = xp.reshape(self._counting(count * height) * slots, (count, height, 1, 1))
        places = (rows + self._taken(slicing.places, piece)) * width + self._counting(width)[:, None]
        dense = self.zeros((count * height * slots * width,), blocks.dtype)
        weights = xp.asarray(weights * self._taken(slicing.held, piece), dtype=blocks.dtype)
        self._add_at(dense, self._flat(places), self._flat(weights))
        stack = xp.reshape(dense, (count, height, slots, 1, width)) * blocks[:, :, None, :, :]
        return xp.reshape(stack, (count, height, slots * members, width))

    def add(self, out: Window, blocks: Window) -> None:
        self._scatter(out, self._gather(blocks))

    def multiply(self, out: Window, left: Window, right: Window, factors: DeviceArray | None) -> None:
        values = self._product(self._gather(left), self._gather(right))
        self._scatter(out, values if factors is None else values * factors)

    def add_sliced(self, out: Window, left: Window, slicing: Slicing, right: Window) -> None:
        self._scatter(out, self._product(self._sliced(left, slicing), self._gather(right)))

    def add_pairs(
        self, total: Buffer, labels: tuple[slice, slice], left: Window, right: Window, t: Transitions
    ) -> None:
        """The elements are sorted by their stencil, and each stencil's are padded to whole groups."""
        xp, (piece, weights), stencils = self._xp, self._weights(t), len(t.reached) - 3
        count, per_block = prod(piece.shape), prod(piece.shape[1:])
        firsts = self._flat(self._taken(t.pieces.firsts, piece)) - t.reached.start
        order, every = xp.argsort(firsts), self._counting(stencils + 1)
        starts, size = xp.searchsorted(self._taken(firsts, order), every), min(_PAIR_GROUP, -(-count // stencils))
        groups = (starts[1:] - starts[:-1] + size - 1) // size
        before = xp.sum(xp.where(every[:-1] < every[:, None], groups, 0), axis=1)  # each stencil's first group
        corners = [self._flat(x.rows + x.columns) for x in (left, right)]
        widths = left.labels.shape[2], right.labels.shape[2]
        most, step = count // size + stencils, max(1, WORK_NUMBERS // (size * (widths[0] + 5 * widths[1])))
        for first in range(0, most, step):
            group = first + self._counting(min(step, most - first))
            stencil = xp.searchsorted(before[1:-1], group, side="right") if stencils > 1 else 0 * group
            ranks = (self._taken(starts, stencil) + size * (group - self._taken(before, stencil)))[:, None]
            ranks = ranks + self._counting(size)
            chosen, counts = (
                self._taken(order, xp.minimum(ranks, count - 1)),
                ranks < self._taken(starts, stencil + 1)[:, None],
            )
            lefts, rights = (
                self._read(
                    x.data, self._taken(own, chosen)[..., None] + self._taken(x.labels[:, 0, :, 0], chosen // per_block)
                )
                for x, own in zip((left, right), corners, strict=True)
            )
            shares = xp.where(counts[..., None], self._taken(xp.reshape(weights, (-1, 4)), chosen), 0.0)
            shared = xp.asarray(shares, dtype=rights.dtype)[..., None] * rights[:, :, None, :]
            terms = xp.moveaxis(xp.reshape(shared, (*chosen.shape, -1)), 1, 2) @ lefts  # (group, point x right, left)
            spread = self._counting(stencils + 3)[:, None] == self._flat(stencil[:, None] + self._counting(4))
            terms = xp.asarray(xp.reshape(terms, (spread.shape[1], -1)), dtype=xp.float64)
            terms = xp.reshape(xp.asarray(spread, dtype=xp.float64) @ terms, (stencils + 3, widths[1], widths[0]))
            total.array[t.reached.start : t.reached.stop, labels[0], labels[1]] += xp.moveaxis(terms, 1, 2)

    def add_triangles(
        self,
        total: Buffer,
        firsts: tuple[int, int, int],
        inner: tuple[Window, Slicing],
        middle: Window,
        outer: tuple[Window, Slicing | None],
        inner_is_p: bool,
    ) -> None:
        """`firsts` are the first labels of the three."""
        xp, q, x = self._xp, self._sliced(*inner), self._gather(middle)
        p = self._sliced(outer[0], outer[1]) if outer[1] else self._gather(outer[0])
        half = xp.reshape(self._product(q, x), (*q.shape[:3], *x.shape[2:]))  # (block, i, inner label, d, j)
        term = xp.asarray(xp.tensordot(p, half, axes=((0, 1, 3), (0, 1, 4))), dtype=xp.float64)
        of_q, of_x, of_p = (slice(first, first + y.shape[2]) for first, y in zip(firsts, (q, x, p), strict=True))
        if inner_is_p:
            total.array[of_p, of_q, of_x] += term
        else:
            total.array[of_q, of_p, of_x] += xp.moveaxis(term, 0, 1)
