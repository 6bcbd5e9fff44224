"""The pair sums, compiled: out[b, right label, left label] += sum_ij left[i, ., j] w_b(i, j) right[i, ., j]."""

import numpy as np
from numba import njit

from hpcnrg.arrays import Integers, Real
from hpcnrg.kernels.blocks import BATCH, BINNING, address, block_of, check_batch, require, share_row
from hpcnrg.kernels.cache import in_each_precision
from hpcnrg.kernels.native import DEPTH, accumulate, add_four, aligned_zeros, lanes_of, no_sums, peek, poke, round_up

SIGNATURE = f"int64(float64[:, :, ::1], {BATCH}, {BATCH}, float64[::1], {BINNING})"
_GROUP = 97  # a bundle of each element fits in the L1 cache. Odd, so that rows fall in different cache sets


@njit
def shared(left: tuple, right: tuple, t: int) -> tuple[int, int, int, int]:
    """The rectangle that both blocks have. If it is empty, it has no rows."""
    a, b = block_of(left[1], t), block_of(right[1], t)
    top, first, end = max(a.top, b.top), max(a.left, b.left), min(a.right, b.right)
    return top, max(top, min(a.bottom, b.bottom)) if end > first else top, first, end


@njit
def check_pairs(out: Real, left: tuple, right: tuple, factors: Real, binning: tuple) -> None:
    check_batch(left, len(factors))
    check_batch(right, len(factors))
    require(len(out) == len(binning[2]) and right[3] <= out.shape[1])
    require(left[3] + DEPTH * lanes_of(left[0]) <= out.shape[2])
    for t in range(len(factors)):
        top, bottom, _, end = shared(left, right, t)
        require(bottom == top or max(bottom, end) <= min(len(binning[0]), len(binning[1])))


@njit
def _elements(left: tuple, right: tuple, factors: Real, binning: tuple) -> tuple[Integers, Real, Integers]:
    """For each element of the batch: its first slice, its weights, and its address and label step on both sides."""
    count = 0
    for t in range(len(factors)):
        top, bottom, first, end = shared(left, right, t)
        count += (bottom - top) * (end - first)
    stencils, weights, places = np.empty(count, np.int64), np.empty((count, 4)), np.empty((count, 4), np.int64)
    count = 0
    for t in range(len(factors)):
        (top, bottom, first, end), a, b = shared(left, right, t), block_of(left[1], t), block_of(right[1], t)
        for i in range(top, bottom):
            share_row(stencils[count:], weights[count:], binning, binning[0][i], factors[t] * binning[1][i], first, end)
            for j in range(first, end):
                places[count, 0], places[count, 1] = address(a, i, left[2], j), a.label_step
                places[count, 2], places[count, 3] = address(b, i, right[2], j), b.label_step
                count += 1
    return stencils, weights, places


@njit
def _by_stencil(stencils: Integers, slices: int) -> tuple[Integers, Integers]:
    """A stable counting sort: the order, and where each stencil ends in it."""
    ends, order = np.zeros(slices + 1, np.int64), np.empty(len(stencils), np.int64)
    for b in stencils:
        ends[b + 1] += 1
    for b in range(slices):
        ends[b + 1] += ends[b]
    for n in range(len(stencils)):
        order[ends[stencils[n]]] = n
        ends[stencils[n]] += 1
    return order, ends


@njit
def _gather(
    lefts: Real, rights: Real, left: tuple, right: tuple, group: Integers, weights: Real, places: Integers
) -> None:
    """lefts[vector, n, lane] and rights[label, n, t], the latter with its weights, for the elements n of a group."""
    lanes = lanes_of(lefts)
    for n in range(len(group)):
        e = group[n]
        source, step = places[e, 0], places[e, 1]
        for label in range(left[3] - left[2]):
            poke(lefts, (label // lanes * _GROUP + n) * lanes + label % lanes, peek(left[0], source + label * step))
        source, step = places[e, 2], places[e, 3]
        w0, w1, w2, w3 = weights[e, 0], weights[e, 1], weights[e, 2], weights[e, 3]
        for label in range(right[3] - right[2]):
            x, target = peek(right[0], source + label * step), 4 * (label * _GROUP + n)
            poke(rights, target, w0 * x)
            poke(rights, target + 1, w1 * x)
            poke(rights, target + 2, w2 * x)
            poke(rights, target + 3, w3 * x)


@in_each_precision(SIGNATURE)
def add_pairs(out: Real, left: tuple, right: tuple, factors: Real, binning: tuple) -> int:
    """In groups of elements with one stencil, from all blocks. The last axis of `out` has a bundle to spare."""
    check_pairs(out, left, right, factors, binning)
    slices, labels, pitch = out.shape
    lanes, wide = lanes_of(left[0]), DEPTH * lanes_of(left[0])
    padded, others = round_up(left[3] - left[2], wide), right[3] - right[2]
    stencils, weights, places = _elements(left, right, factors, binning)
    order, ends = _by_stencil(stencils, slices)
    lefts, rights = aligned_zeros(padded * _GROUP, left[0]), np.empty(others * _GROUP * 4, right[0].dtype)
    for b in range(slices):
        for begin in range(ends[b - 1] if b else 0, ends[b], _GROUP):
            count = min(_GROUP, ends[b] - begin)
            _gather(lefts, rights, left, right, order[begin : begin + count], weights, places)
            for start in range(0, padded, wide):
                for label in range(others):
                    at, target = 4 * label * _GROUP, (b * labels + right[2] + label) * pitch + left[2] + start
                    sums = accumulate(no_sums(lefts), rights, at, lefts, start * _GROUP, _GROUP * lanes, count)
                    add_four(out, target, labels * pitch, lanes, sums)
    return 8 * len(order) * (left[3] - left[2]) * others
