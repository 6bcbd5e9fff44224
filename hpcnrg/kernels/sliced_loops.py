"""The product of a sliced operator with a plain one, compiled."""

import numpy as np
from numba import njit

from hpcnrg.arrays import Integers, Real
from hpcnrg.kernels import native
from hpcnrg.kernels.blocks import BATCH, BINNING, address, block_of, check_batch, covers, require, sliced
from hpcnrg.kernels.cache import in_each_precision
from hpcnrg.kernels.native import DEPTH, accumulate, add_bundle, aligned_zeros, lanes_of, no_sums, peek, poke, round_up


@njit
def _strips(right: tuple, t: int, top: int, terms: int, left: int, columns: int) -> Real:
    """A block with axes (vector, term, lane), where vector and lane count through its members and columns."""
    data, block, members = right[0], block_of(right[1], t), right[3]
    lanes = lanes_of(data)
    strips = aligned_zeros(round_up(members * columns, DEPTH * lanes) * terms, data)
    for place in range(members * columns):
        source = address(block, top, place // columns, left + place % columns)
        target = place // lanes * terms * lanes + place % lanes
        for j in range(terms):
            poke(strips, target + j * lanes, peek(data, source + j * block.row_step))
    return strips


@njit
def _add_rows(out: Real, corner: int, row_step: int, width: int, slots: Integers, left: tuple, strips: Real) -> int:
    """out[i, (slot, member), place] += sum_j left[i, (slice, member), j] strips[j, place]."""
    coefficients, lowest, spans, bounds = left
    rows, members, terms, _ = coefficients.shape
    lanes, wide = lanes_of(strips), DEPTH * lanes_of(strips)
    partial, used = np.empty(wide, strips.dtype), 0
    for start in range(0, width, wide):
        filled = min(wide, width - start)
        for i in range(rows):
            for member in range(members):
                at, sums = 4 * (i * members + member) * terms, no_sums(strips)
                for s in range(spans[i]):
                    a, j = lowest[i] + s, bounds[i, s]
                    count = bounds[i, s + 1] - j
                    if count and max(slots[a], slots[a + 1], slots[a + 2], slots[a + 3]) >= 0:
                        source = start * terms + j * lanes
                        sums = accumulate(sums, coefficients, at + 4 * j, strips, source, terms * lanes, count)
                    if slots[a] >= 0:
                        used += filled * (bounds[i, s + 1] - bounds[i, max(s - 3, 0)])
                        offset = corner + i * row_step + (slots[a] * members + member) * width + start
                        if filled == wide:
                            add_bundle(out, offset, lanes, sums[0])
                        else:
                            native.store(partial, 0, lanes, sums[0])
                            for lane in range(filled):
                                poke(out, offset + lane, peek(out, offset + lane) + peek(partial, lane))
                    sums = (sums[1], sums[2], sums[3], native.zero(strips))
    return 2 * used


@in_each_precision(f"int64({BATCH}, int64[::1], {BATCH}, {BATCH}, float64[::1], {BINNING})")
def add_sliced(out: tuple, slots: Integers, left: tuple, right: tuple, factors: Real, binning: tuple) -> int:
    """`slots[a]` is the place of slice a in `out`, or -1 if another rank holds it. `right` has all columns of `out`."""
    for batch in (out, left, right):
        check_batch(batch, len(factors))
    own, members, operations = slots[slots >= 0], left[3] * right[3], 0
    require(len(slots) >= len(binning[2]) and right[2] == 0)
    require(len(own) > 0 and out[2] <= own.min() * members and (own.max() + 1) * members <= out[3])
    for t in range(len(factors)):
        o, a, b = block_of(out[1], t), block_of(left[1], t), block_of(right[1], t)
        top, bottom, first, end = max(o.top, a.top), min(o.bottom, a.bottom), max(a.left, b.top), min(a.right, b.bottom)
        if min(bottom - top, end - first, o.right - o.left) > 0:
            require(covers(b, first, end, o.left, o.right) and o.label_step == o.right - o.left and o.column_step == 1)
            packed = sliced(left, t, (top, bottom, first, end), binning, factors[t], True)
            strips = _strips(right, t, first, end - first, o.left, o.right - o.left)
            corner, width = address(o, top, 0, o.left), right[3] * (o.right - o.left)
            operations += _add_rows(out[0], corner, o.row_step, width, slots, packed, strips)
    return operations
