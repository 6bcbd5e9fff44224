"""What the compiled loops share: one block of a batch, the weights of its transitions, and its sliced form."""

from typing import NamedTuple

import numpy as np
from numba import njit

from hpcnrg.arrays import Integers, Real
from hpcnrg.kernels.cache import compiled
from hpcnrg.kernels.native import peek, poke

# A `Batch` and a `Binning` arrive as plain tuples.
BATCH = "Tuple((real[::1], int64[:, ::1], int64, int64))"
BINNING = "Tuple((float64[::1], float64[::1], float64[::1], float64[:, ::1], float64, boolean))"


class Block(NamedTuple):
    origin: int
    row_step: int
    label_step: int
    column_step: int
    top: int
    bottom: int
    left: int
    right: int


class Sharing(NamedTuple):
    """Transition (i, j) gives `weights[i, j, t]` to slice `first[i, j] + t`, for t = 0..3."""

    first: Integers
    weights: Real


@njit
def block_of(table: Integers, t: int) -> Block:
    return Block(table[t, 0], table[t, 1], table[t, 2], table[t, 3], table[t, 4], table[t, 5], table[t, 6], table[t, 7])


@njit
def address(block: Block, row: int, label: int, column: int) -> int:
    return block.origin + row * block.row_step + label * block.label_step + column * block.column_step


@njit
def require(fits: bool) -> None:
    if not fits:
        raise ValueError("the arrays of a kernel do not fit together")


@njit
def is_empty(block: Block) -> bool:
    return block.bottom <= block.top or block.right <= block.left


@njit
def covers(block: Block, top: int, bottom: int, left: int, right: int) -> bool:
    return block.top <= top and bottom <= block.bottom and block.left <= left and right <= block.right


@njit
def check_batch(batch: tuple, count: int) -> None:
    """The loops use bare addresses. So each first checks that a batch has `count` blocks, all inside its buffer."""
    data, table, low, high = batch
    require(table.shape == (count, 8) and low >= 0)
    for t in range(count):
        x = block_of(table, t)
        if high > low and not is_empty(x):
            require(min(x.row_step, x.label_step, x.column_step, x.top, x.left, address(x, x.top, low, x.left)) >= 0)
            require(address(x, x.bottom - 1, high - 1, x.right - 1) < len(data))


@compiled(f"void(int64[::1], float64[:, ::1], {BINNING}, float64, float64, int64, int64)")
def share_row(
    first: Integers, weights: Real, binning: tuple, start: float, factor: float, left: int, right: int
) -> None:
    """The weights of the transitions from the energy `start` to the states left..right - 1, which ascend.

    Energies off the grid go to its ends.
    """
    energies, _, points, norms, curvature, cubic = binning
    if right <= left:
        return
    require(left >= 0 and right <= len(energies) and right - left <= min(len(first), len(weights)))
    require(weights.shape[1] == norms.shape[1] == 4 and len(norms) >= len(points) - 3 > 0)
    last, begin = len(points) - 1, 0
    lowest, highest = points[0], points[last]
    below = min(max(np.searchsorted(points, peek(energies, left) - start) - 1, 0), last - 1)
    while begin < right - left:  # a run of states between two points
        while below < last - 1 and peek(points, below + 1) <= peek(energies, left + begin) - start:
            below += 1
        a, above, end = min(max(below - 1, 0), last - 3), points[below + 1] if below < last - 1 else np.inf, begin
        while end < right - left and (end == begin or peek(energies, left + end) - start < above):
            first[np.uint64(end)] = a
            end += 1
        if cubic:
            p0, p1, p2, p3 = peek(points, a), peek(points, a + 1), peek(points, a + 2), peek(points, a + 3)
            n0, n1, n2, n3 = peek(norms, 4 * a), peek(norms, 4 * a + 1), peek(norms, 4 * a + 2), peek(norms, 4 * a + 3)
            for j in range(begin, end):
                x = min(max(peek(energies, left + j) - start, lowest), highest)
                scale = factor / (1 + curvature * x * x) if curvature else factor
                lower, upper = (x - p0) * (x - p1) * scale, (x - p2) * (x - p3) * scale
                poke(weights, 4 * j, n0 * (x - p1) * upper)
                poke(weights, 4 * j + 1, n1 * (x - p0) * upper)
                poke(weights, 4 * j + 2, n2 * (x - p3) * lower)
                poke(weights, 4 * j + 3, n3 * (x - p2) * lower)
        else:
            for j in range(begin, end):
                x = peek(energies, left + j) - start
                nearest = below + 1 if x - points[below] > points[below + 1] - x else below
                for t in range(4):
                    poke(weights, 4 * j + t, factor if a + t == nearest else 0.0)
        begin = end


@compiled(f"void(int64[:, ::1], float64[:, :, ::1], {BINNING}, float64[:], float64[:], int64[:], int64[:])")
def share_rows(
    first: Integers, weights: Real, binning: tuple, starts: Real, factors: Real, lefts: Integers, rights: Integers
) -> None:
    require(len(first) == len(weights) == len(starts) == len(factors) == len(lefts) == len(rights))
    for i in range(len(starts)):
        share_row(first[i], weights[i], binning, starts[i], factors[i], lefts[i], rights[i])


def share(binning: tuple, starts: Real, factors: Real, lefts: Integers, rights: Integers) -> Sharing:
    """Several rows. Short ones are padded with zero weights."""
    shape = len(starts), int((rights - lefts).max(initial=0))
    sharing = Sharing(np.zeros(shape, np.int64), np.zeros((*shape, 4)))
    share_rows(*sharing, tuple(binning), starts, factors, lefts, rights)
    return sharing


@njit
def sliced(batch: tuple, t: int, rectangle: tuple, binning: tuple, factor: float, with_factors: bool) -> tuple:
    """w_a(E_j - E_i) O[i, member, j] for a rectangle of block t, with rows and columns counted from its corner.

    `coefficients[i, member, j, s]` is the element times its weight for slice first(i, j) + s. Row i has `spans[i]`
    slices from `lowest[i]` on, and `bounds[i, s]` is its first column whose stencil starts at lowest[i] + s or later.
    Walking along a row, four running sums cover the current stencil, and each step up the grid retires one of them.
    """
    (data, table, _, members), (top, bottom, left, right) = batch, rectangle
    block, rows, columns = block_of(table, t), bottom - top, max(right - left, 0)
    require(not columns or (covers(block, top, bottom, left, right) and batch[2] == 0 and bottom <= len(binning[1])))
    first, weights = np.empty((rows, columns), np.int64), np.empty((columns, 4))
    coefficients = np.empty((rows, members, columns, 4), data.dtype)
    lowest, spans, widest = np.zeros(rows, np.int64), np.zeros(rows, np.int64), 0
    for i in range(rows if columns else 0):
        scale = factor * binning[1][top + i] if with_factors else factor
        share_row(first[i], weights, binning, binning[0][top + i], scale, left, right)
        lowest[i], spans[i] = first[i, 0], first[i, columns - 1] - first[i, 0] + 4
        widest = max(widest, spans[i])
        for member in range(members):
            source, target = address(block, top + i, member, left), 4 * (i * members + member) * columns
            for j in range(columns):
                x = peek(data, source + j * block.column_step)
                for s in range(4):
                    poke(coefficients, target + 4 * j + s, x * peek(weights, 4 * j + s))
    bounds = np.empty((rows, widest + 1), np.int64)
    for i in range(rows):
        j = 0
        for s in range(spans[i] + 1):
            while j < columns and first[i, j] < lowest[i] + s:
                j += 1
            bounds[i, s] = j
    return coefficients, lowest, spans, bounds
