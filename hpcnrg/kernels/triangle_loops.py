"""The triangle sums, compiled: out += sum_ijl inner[i, ., l] middle[j, d, l] (dense | sparse)[i, ., j].

Vectors run over the labels d. For a tile of `middle` and one row i, the sum over l comes first, and leaves `half`.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from hpcnrg.arrays import Real
from hpcnrg.kernels import native
from hpcnrg.kernels.blocks import BATCH, BINNING, address, block_of, check_batch, covers, is_empty, require, sliced
from hpcnrg.kernels.cache import in_each_precision
from hpcnrg.kernels.native import DEPTH, accumulate, add_bundle, aligned_zeros, lanes_of, no_sums, peek, poke, round_up

_TILE_BYTES = 200_000  # of the middle operator, which every row of a triangle reads again


class _Half(NamedTuple):
    """half[inner label, j, lane] has `labels` rows, `pitch` apart, and `width` columns from state `begin` on.

    Its first label goes to `target` in the output, whose inner and outer labels have these steps.
    """

    labels: int
    pitch: int
    begin: int
    width: int
    target: int
    inner_step: int
    outer_step: int


@njit
def _in_fours(dense: tuple, t: int, top: int, bottom: int) -> Real:
    """The dense operand with axes (row, four labels, column, label of the four)."""
    block, labels = block_of(dense[1], t), dense[3] - dense[2]
    columns = max(block.right - block.left, 0) if labels and block.bottom > top else 0
    require(not columns or (block.top <= top and bottom <= block.bottom and block.column_step == 1))
    packed = np.zeros((bottom - top, (labels + 3) // 4, columns, 4), dense[0].dtype)
    for i in range(bottom - top if columns else 0):
        for label in range(labels):
            source = address(block, top + i, dense[2] + label, block.left)
            target = 4 * (i * packed.shape[1] + label // 4) * columns + label % 4
            for j in range(columns):
                poke(packed, target + 4 * j, peek(dense[0], source + j))
    return packed


@njit
def _fill_tile(tile: Real, middle: tuple, t: int, d: int, begin: int, width: int, left: int, length: int) -> None:
    """tile[j, l, lane] = middle[begin + j, d + lane, left + l], and zero for a label that it lacks."""
    data, block, lanes = middle[0], block_of(middle[1], t), lanes_of(tile)
    low, high = max(middle[2] - d, 0), min(middle[3] - d, lanes)
    for j in range(width):
        source, target = address(block, begin + j, d, left), j * length * lanes
        if high - low == lanes:
            for k in range(length):
                for lane in range(lanes):
                    x = peek(data, source + lane * block.label_step + k * block.column_step)
                    poke(tile, target + k * lanes + lane, x)
        else:
            for k in range(length):
                for lane in range(lanes):
                    at = source + lane * block.label_step + k * block.column_step
                    poke(tile, target + k * lanes + lane, peek(data, at) if low <= lane < high else 0.0)


@njit(inline="always")
def _contract_inner(half: Real, at: _Half, tile: Real, i: int, coefficients: Real, span: int, bounds: Real) -> None:
    """half[(slice, member), j] = sum_l inner[i, (slice, member), l] tile[j, l]."""
    (_, members, length, _), lanes = coefficients.shape, lanes_of(half)
    for j in range(0, at.width, DEPTH):
        for member in range(members):
            row, sums = 4 * (i * members + member) * length, no_sums(half)
            for s in range(span):
                begin = bounds[i, s]
                source, count = (j * length + begin) * lanes, bounds[i, s + 1] - begin
                sums = accumulate(sums, coefficients, row + 4 * begin, tile, source, length * lanes, count)
                native.store(half, (s * members + member) * at.pitch + j * lanes, lanes, sums[0])
                sums = (sums[1], sums[2], sums[3], native.zero(half))
    for k in range(at.labels * at.pitch, round_up(at.labels, DEPTH) * at.pitch):  # fills the last bundle
        poke(half, k, 0.0)


@njit(inline="always")
def _contract_dense(out: Real, half: Real, at: _Half, i: int, packed: Real, first_label: int, left: int) -> None:
    """out[inner label, label] += sum_j half[inner label, j] dense[i, label, j], whose first column is `left`."""
    _, groups, columns, _ = packed.shape
    count = min(at.width, left + columns - at.begin)
    for label in range(0, at.labels if columns and count > 0 else 0, DEPTH):
        target = at.target + label * at.inner_step + first_label * at.outer_step
        for group in range(groups):
            row = 4 * ((i * groups + group) * columns + at.begin - left)
            sums = accumulate(no_sums(half), packed, row, half, label * at.pitch, at.pitch, count)
            native.add_four(out, target + 4 * group * at.outer_step, at.outer_step, at.inner_step, sums)


@njit(inline="always")
def _contract_sparse(
    out: Real, half: Real, at: _Half, i: int, coefficients: Real, lowest: int, bounds: Real, left: int
) -> None:
    """The same for the sliced operand."""
    _, members, columns, _ = coefficients.shape
    lanes, shift, low, high = lanes_of(half), at.begin - left, 0, -3
    if columns and shift + at.width > 0:
        while bounds[i, low + 1] <= max(shift, 0):
            low += 1
        high = low
        while bounds[i, high] < shift + at.width:
            high += 1
    for label in range(0, at.labels if high > 0 else 0, DEPTH):
        for member in range(members):
            row, sums = 4 * (i * members + member) * columns, no_sums(half)
            target = at.target + label * at.inner_step + (lowest * members + member) * at.outer_step
            for s in range(low, high + 3):
                j = max(bounds[i, s], shift)
                source, count = label * at.pitch + (j - shift) * lanes, min(bounds[i, s + 1], shift + at.width) - j
                sums = accumulate(sums, coefficients, row + 4 * j, half, source, at.pitch, count)
                add_bundle(out, target + s * members * at.outer_step, at.inner_step, sums[0])
                sums = (sums[1], sums[2], sums[3], native.zero(half))


@in_each_precision(f"int64(float64[:, :, :, ::1], boolean, UniTuple({BATCH}, 4), float64[::1], {BINNING})")
def add_triangles(sums: Real, inner_is_p: bool, operands: tuple, factors: Real, binning: tuple) -> int:
    """`sums` has the axes (d // lanes, c, a, d % lanes), with three labels c and a to spare."""
    inner, middle, dense, sparse = operands
    for batch in operands:
        check_batch(batch, len(factors))
    groups, c_count, a_count, lanes = sums.shape
    inners, outers = (a_count, c_count) if inner_is_p else (c_count, a_count)
    inner_step, outer_step = (lanes, a_count * lanes) if inner_is_p else (a_count * lanes, lanes)
    require(lanes == lanes_of(middle[0]) and middle[3] <= groups * lanes and len(binning[2]) * inner[3] <= inners - 3)
    out, operations = sums.reshape(-1), 0
    for t in range(len(factors)):
        q, x, y, p = block_of(inner[1], t), block_of(middle[1], t), block_of(dense[1], t), block_of(sparse[1], t)
        if is_empty(q) or is_empty(x):
            continue
        packed, has_sparse = _in_fours(dense, t, q.top, q.bottom), not is_empty(p)
        if not (packed.size or has_sparse):
            continue
        first, end = y.left if packed.size else p.left, p.right if has_sparse else y.right
        require(covers(x, first, end, q.left, q.right) and (not packed.size or dense[3] <= outers - 3))
        require(not has_sparse or len(binning[2]) * sparse[3] <= outers - 3)
        coefficients, lowest, spans, bounds = sliced(inner, t, q[4:], binning, factors[t], True)
        outer = sliced(sparse, t, (q.top, q.bottom, p.left, p.right if has_sparse else p.left), binning, 1.0, False)
        outer_coefficients, outer_lowest, _, outer_bounds = outer
        rows, members, length, _ = coefficients.shape
        tiles = -((first - end) // max(32, _TILE_BYTES // (coefficients.itemsize * lanes * length)))
        tile_width = round_up(-((first - end) // tiles), DEPTH)
        pitch = tile_width * lanes
        tile = aligned_zeros(length * pitch, middle[0])
        half = aligned_zeros((bounds.shape[1] * members + DEPTH) * pitch, middle[0])
        for d in range(middle[2] // lanes * lanes, middle[3], lanes):
            for begin in range(first, end, tile_width):
                width = min(tile_width, end - begin)
                _fill_tile(tile, middle, t, d, begin, width, q.left, length)
                for i in range(rows):
                    target = d * c_count * a_count + lowest[i] * members * inner_step
                    at = _Half(spans[i] * members, pitch, begin, width, target, inner_step, outer_step)
                    _contract_inner(half, at, tile, i, coefficients, spans[i], bounds)
                    _contract_dense(out, half, at, i, packed, dense[2], y.left)
                    _contract_sparse(out, half, at, i, outer_coefficients, outer_lowest[i], outer_bounds, p.left)
        terms = (dense[3] - dense[2]) * packed.shape[2] + outer_coefficients.size // rows
        operations += 2 * (middle[3] - middle[2]) * members * (4 * rows * length * (end - first) + spans.sum() * terms)
    return operations
