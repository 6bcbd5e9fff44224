"""Convolving a histogram with products of one-axis kernels, at a list of points:

    value[t, point, x] = sum_abc K_t1(z_1, a) K_t2(z_2, b) K_t3(z_3, c) S[a, b, c, x]

The axes are summed one after another. Points that agree in the first frequency share the first sum, and those that
agree in two share the second. So the points are sorted into a tree, with one level for each axis and one matrix
product for each node. Equal points are one leaf.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, permutations
from math import prod
from typing import NamedTuple

import numpy as np

from hpcnrg.arrays import Array, Complex, Integers, Real
from hpcnrg.correlators.points import Axis
from hpcnrg.kernels.cache import compiled

_TABLE_NUMBERS = 2**22  # beyond this, a kernel is evaluated a few rows at a time
_STEP_NUMBERS = 2**17  # an intermediate of this size stays in the cache
_LEAST_ROWS = 16  # for which a pass over the whole histogram pays
RANK_TOLERANCE = 1e-12


class Chunk(NamedTuple):
    """values[term, rows[i], x] belongs to points[i]. A point may be in several chunks, whose values add up."""

    points: Integers
    rows: Integers
    values: Complex


Chunks = Callable[[int, int], Iterator[Chunk]]  # (way, ways) -> one of so many shares of the work


@dataclass(frozen=True, eq=False)
class AxisKernel:
    """K[i, grid point] = function(z[i]), on a grid of `size` points. Kernels of opposite `sign` are conjugates."""

    z: Array
    function: Callable[[Array], Complex]
    size: int
    sign: int = 0

    @cached_property
    def table(self) -> Complex | None:
        return np.ascontiguousarray(self.function(self.z)) if len(self.z) * self.size <= _TABLE_NUMBERS else None

    def rows(self, wanted: Integers) -> tuple[Complex, Integers]:
        """A table, and the places of the wanted rows in it."""
        if self.table is not None:
            return self.table, wanted
        used, places = np.unique(wanted, return_inverse=True)
        return np.ascontiguousarray(self.function(self.z[used])), places


class _Level(NamedTuple):
    """For each node: its row of the kernel, its parent, and its first leaf. `leaves` ends with their number."""

    rows: Integers
    parents: Integers
    leaves: Integers


Product = tuple[AxisKernel, ...]
Products = Sequence[Sequence[AxisKernel]]


class Convolution:
    """`products[t][axis]` has the values of `axes[axis]`. Where products share a kernel object, they share its work."""

    def __init__(
        self, histogram: Real, axes: Sequence[Axis], products: Products, tolerance: float = RANK_TOLERANCE
    ) -> None:
        self._order, work = _cheapest_order(axes, len(histogram))
        if len(axes) == 3 and len(products) * work > 3 * len(histogram) ** 4:
            histogram, products = _compressed(histogram, products, tolerance)
        self._histogram = np.ascontiguousarray(histogram)
        self._products = [tuple(product[axis] for axis in self._order) for product in products]
        self._points, self._bounds, self._levels = _tree([axes[axis] for axis in self._order])

    def chunks(self, way: int = 0, ways: int = 1) -> Iterator[Chunk]:
        count = len(self._bounds) - 1
        leaves = range(count * way // ways, count * (way + 1) // ways)
        return self._descend(0, leaves, {}, 0) if leaves else iter(())

    def values(self) -> Complex:
        """Axes (term, point, x)."""
        found = np.empty((len(self._products), len(self._points), self._histogram.shape[-1]), complex)
        for chunk in self.chunks():
            found[:, chunk.points] = chunk.values[:, chunk.rows]
        return found

    def _descend(self, depth: int, leaves: range, above: dict[Product, Complex], first_parent: int) -> Iterator[Chunk]:
        """`above` has the sums over the earlier axes, for each sequence of kernels, from the node `first_parent` on."""
        level, shape = self._levels[depth], [self._histogram.shape[axis] for axis in (*self._order[depth:], -1)]
        nodes = range(*np.searchsorted(level.leaves, (leaves.start + 1, leaves.stop)) - (1, 0))
        step = max(_LEAST_ROWS, _STEP_NUMBERS // max(prod(shape[1:]), shape[0] // 4))
        for first in nodes[::step]:
            part, sums = slice(first, min(first + step, nodes.stop)), dict[Product, Complex]()
            for kernels in dict.fromkeys(product[: depth + 1] for product in self._products):
                if mirror := _conjugates(kernels, sums):  # the histogram is real
                    sums[kernels] = sums[mirror].conj()
                    continue
                table, rows = kernels[-1].rows(level.rows[part])
                if depth == 0:
                    sums[kernels] = _first_sum(table[rows], self._histogram, self._order)
                else:
                    operand = above[kernels[:-1]].reshape(-1, shape[0], prod(shape[1:]))
                    sums[kernels] = _later_sum(table, rows, operand, level.parents[part] - first_parent)
            below = range(max(leaves.start, level.leaves[part.start]), min(leaves.stop, level.leaves[part.stop]))
            if depth + 1 < len(self._levels):
                yield from self._descend(depth + 1, below, sums, first)
            else:
                bounds = self._bounds[below.start : below.stop + 1]
                rows = np.repeat(np.arange(len(below)), np.diff(bounds))
                yield Chunk(self._points[bounds[0] : bounds[-1]], rows, np.array([sums[p] for p in self._products]))


def _conjugates(kernels: Product, among: Iterable[Product]) -> Product | None:
    opposite = (other for other in among if all(a.sign * b.sign < 0 for a, b in zip(kernels, other, strict=True)))
    return next(opposite, None)


def _cheapest_order(axes: Sequence[Axis], size: int) -> tuple[tuple[int, ...], float]:
    """With its complex products for each x: size^3 / 2 per first frequency, size^2 per pair, and size per point."""
    counts = [len(axis.values) for axis in axes]
    if len(axes) < 3:
        return tuple(np.argsort(counts, kind="stable").tolist()), 0.0
    pairs = {}
    for i, j in combinations(range(3), 2):
        pairs[i, j] = pairs[j, i] = _count(axes[i].index * counts[j] + axes[j].index, counts[i] * counts[j])
    # The last axis of the histogram makes for many small matrices.
    first = [share * counts[axis] * size**3 for axis, share in enumerate((0.5, 0.6, 1.0))]
    costs = {order: first[order[0]] + pairs[order[0], order[1]] * size**2 for order in permutations(range(3))}
    best = min(costs, key=costs.__getitem__)
    return best, costs[best] + len(axes[0].index) * size


def _count(keys: Integers, size: int) -> int:
    """How many are distinct."""
    if size > 16 * len(keys):
        return 1 + int(np.count_nonzero(np.diff(np.sort(keys))))
    present = np.zeros(size, bool)
    present[keys] = True
    return int(np.count_nonzero(present))


def _tree(axes: Sequence[Axis]) -> tuple[Integers, Integers, list[_Level]]:
    """The points in the order of their leaves, where each leaf begins among them, and the levels from the top."""
    points, bounds = _sorted(axes)
    starts, levels, above = np.zeros(len(bounds) - 1, bool), [], np.zeros(1, np.int64)
    starts[0], samples = True, points[bounds[:-1]]
    for axis in axes:
        rows = axis.index[samples]
        starts[1:] |= rows[1:] != rows[:-1]
        first = np.flatnonzero(starts)
        parents = np.repeat(np.arange(len(above)), np.diff(np.searchsorted(first, above), append=len(first)))
        levels.append(_Level(rows[first], parents, np.append(first, len(starts))))
        above = first
    return points, bounds, levels


def _sorted(axes: Sequence[Axis]) -> tuple[Integers, Integers]:
    """The points by their frequencies, and the bounds of the runs of equal ones."""
    count = len(axes[0].index)
    bits = count.bit_length()
    if prod(len(axis.values) for axis in axes) << bits < 2**63:  # sorting numbers is far faster than ordering them
        keys = axes[0].index
        for axis in axes[1:]:
            keys = keys * len(axis.values) + axis.index
        keys = keys << bits | np.arange(count)
        keys.sort()
        points = keys & (1 << bits) - 1
        keys >>= bits
        changes = keys[1:] != keys[:-1]
    else:
        points = np.lexsort([axis.index for axis in reversed(axes)])
        changes = np.any([np.diff(axis.index[points]) for axis in axes], axis=0)
    return points, np.concatenate([[0], np.flatnonzero(changes) + 1, [count]])


def _first_sum(kernel: Complex, histogram: Real, order: Sequence[int]) -> Complex:
    """out[node, b, c, x] = sum_a K[node, a] S[a, b, c, x], with S real and its axes in any order."""
    before, after = histogram.shape[: order[0]], histogram.shape[order[0] + 1 :]
    parts = np.concatenate([kernel.real, kernel.imag]) @ histogram.reshape(prod(before), kernel.shape[1], -1)
    real, imaginary = np.moveaxis(parts.reshape(*before, 2, len(kernel), *after), order[0], 0)
    out = np.empty((len(kernel), *(histogram.shape[axis] for axis in (*order[1:], -1))), complex)
    out.real, out.imag = real.transpose(*order, -1), imaginary.transpose(*order, -1)
    return out


@compiled("complex128[:, ::1](Array(complex128, 2, 'C', readonly=True), int64[::1], complex128[:, :, ::1], int64[::1])")
def _later_sum(table: Complex, rows: Integers, above: Complex, parents: Integers) -> Complex:
    """out[node, rest] = sum_b K[rows[node], b] above[parents[node], b, rest]: one product for each parent."""
    out = np.empty((len(rows), above.shape[2]), np.complex128)
    kernel = np.empty((len(rows), table.shape[1]), np.complex128)
    first = 0
    for node in range(len(rows)):
        source, target = table[rows[node]], kernel[node - first]
        for b in range(len(source)):
            target[b] = source[b]
        if node + 1 == len(rows) or parents[node + 1] != parents[node]:
            np.dot(kernel[: node + 1 - first], above[parents[node]], out[first : node + 1])
            first = node + 1
    return out


def _compressed(histogram: Real, products: Products, tolerance: float) -> tuple[Real, Products]:
    """K S = (K L) (R S) on each axis. The frequencies of a box resolve fewer directions than the grid has points."""
    reduced = {}
    for axis, column in enumerate(zip(*products, strict=True)):
        tables = {kernel: table for kernel in column if (table := kernel.table) is not None}
        if tables:
            rows = np.concatenate([table for kernel, table in tables.items() if kernel.sign >= 0])
            left, right = _factors(rows, tolerance)
            before, after = histogram.shape[:axis], histogram.shape[axis + 1 :]
            histogram = (right @ histogram.reshape(prod(before), len(left), -1)).reshape(*before, -1, *after)
            for kernel, table in tables.items():
                reduced[kernel] = AxisKernel(np.arange(len(table)), (table @ left).__getitem__, len(right), kernel.sign)
    return histogram, [[reduced.get(kernel, kernel) for kernel in product] for product in products]


def _factors(table: Complex, tolerance: float) -> tuple[Real, Real]:
    """Real L and R with K L R = K. Rows and columns are scaled first, so that small elements keep their digits."""
    table = table / np.abs(table).max(axis=1, keepdims=True)
    scales = np.abs(table).max(axis=0)
    scales[scales == 0] = 1.0
    _, sizes, directions = np.linalg.svd(np.linalg.qr(np.concatenate([table.real, table.imag]) / scales, mode="r"))
    directions = directions[: np.count_nonzero(sizes > tolerance)]
    return (directions / scales).T, directions * scales


def times_real(left: Complex, right: Real) -> Complex:
    """A matrix product that does not make `right` complex."""
    rows = left.shape[-2]
    parts = np.concatenate([left.real, left.imag], axis=-2) @ right
    product = np.empty((*parts.shape[:-2], rows, parts.shape[-1]), complex)
    product.real, product.imag = parts[..., :rows, :], parts[..., rows:, :]
    return product
