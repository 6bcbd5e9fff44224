"""The compiled sparse loops.

A sliced block is packed as `coefficients[i, member, j, t]`, the element times its weight for slice
first(i, j) + t. Row i starts at slice `lowest[i]`, and `bounds[i, s]` is its first column whose stencil starts
at slice lowest[i] + s or later. Walking along a row, four running sums cover the current stencil, and each
step up the grid retires one of them. Every loop returns its count of useful floating-point operations.
"""

import numpy as np
from numba import njit

from hpcnrg.arrays import Integers, Real
from hpcnrg.kernels.native import DEPTH, LANES, WIDE, aligned_zeros, compiled, fma, load, plus, store, zero

_PACKED = "float64[:, :, :, ::1], int64[::1], int64[::1], int64[:, ::1]"
_SHARING = "int64[:, ::1], float64[:, :, ::1]"
_PAIR_BATCH = 97  # a bundle of each element fits in the L1 cache. Odd, so that rows fall in different cache sets
_TILE_BYTES = 200_000  # of the middle operator, which every row of a triangle reads again


@compiled(f"Tuple(({_PACKED}))(float64[:, :, :], {_SHARING})")
def pack(block: Real, first: Integers, weights: Real) -> tuple[Real, Integers, Integers, Integers]:
    """Returns the coefficients, `lowest`, the number of slices of each row, and `bounds`."""
    rows, members, columns = block.shape
    coefficients = np.empty((rows, members, columns, 4))
    lowest = np.zeros(rows, np.int64)
    spans = np.zeros(rows, np.int64)
    widest = 0
    for i in range(rows if columns else 0):
        lowest[i] = first[i, 0]
        spans[i] = first[i, columns - 1] - first[i, 0] + 4
        widest = max(widest, spans[i])
    bounds = np.empty((rows, widest + 1), np.int64)
    for i in range(rows):
        j = 0
        for s in range(spans[i] + 1):
            while j < columns and first[i, j] < lowest[i] + s:
                j += 1
            bounds[i, s] = j
        for member in range(members):
            for j in range(columns):
                for t in range(4):
                    coefficients[i, member, j, t] = block[i, member, j] * weights[i, j, t]
    return coefficients, lowest, spans, bounds


@njit(inline="always")
def _zeros() -> tuple:
    return zero(), zero(), zero(), zero()


@njit(inline="always")
def _accumulate(sums: tuple, coefficients: Real, at: int, data: Real, offset: int, stride: int, count: int) -> tuple:
    """Add `count` consecutive bundles of `data`, each times its four coefficients."""
    s0, s1, s2, s3 = sums
    for n in range(count):
        x = load(data, offset + n * LANES, stride)
        s0 = fma(coefficients, at + 4 * n, x, s0)
        s1 = fma(coefficients, at + 4 * n + 1, x, s1)
        s2 = fma(coefficients, at + 4 * n + 2, x, s2)
        s3 = fma(coefficients, at + 4 * n + 3, x, s3)
    return s0, s1, s2, s3


@njit(inline="always")
def _add_to(array: Real, offset: int, stride: int, bundle: object) -> None:
    store(array, offset, stride, plus(load(array, offset, stride), bundle))


@njit(inline="always")
def _add_four(array: Real, offset: int, step: int, stride: int, sums: tuple) -> None:
    _add_to(array, offset, stride, sums[0])
    _add_to(array, offset + step, stride, sums[1])
    _add_to(array, offset + 2 * step, stride, sums[2])
    _add_to(array, offset + 3 * step, stride, sums[3])


@njit(inline="always")
def _round_up(count: int, unit: int) -> int:
    return -(-count // unit) * unit


@compiled(f"int64(float64[:, :, ::1], int64[::1], {_PACKED}, float64[:, :, :])")
def add_product(
    out: Real,
    slots: Integers,
    coefficients: Real,
    lowest: Integers,
    spans: Integers,
    bounds: Integers,
    right: Real,
) -> int:
    """`slots[a]` is the place of slice a in `out`, or -1 if another rank holds it."""
    rows, members, columns, _ = coefficients.shape
    width = right.shape[1] * right.shape[2]
    flat = out.reshape(-1)
    row_size = out.shape[1] * out.shape[2]
    stride = columns * LANES
    strips = aligned_zeros(_round_up(width, WIDE) * columns)
    for j in range(columns):
        for other in range(right.shape[1]):
            for column in range(right.shape[2]):
                place = other * right.shape[2] + column
                strips[place // LANES * stride + j * LANES + place % LANES] = right[j, other, column]
    partial = np.empty(WIDE)
    used = 0
    for i in range(rows):
        for member in range(members):
            at = 4 * (i * members + member) * columns
            for start in range(0, width, WIDE):
                lanes = min(WIDE, width - start)
                sums = _zeros()
                for s in range(spans[i]):
                    a, j = lowest[i] + s, bounds[i, s]
                    count = bounds[i, s + 1] - j
                    if count and max(slots[a], slots[a + 1], slots[a + 2], slots[a + 3]) >= 0:
                        source = start * columns + j * LANES
                        sums = _accumulate(sums, coefficients, at + 4 * j, strips, source, stride, count)
                    if slots[a] >= 0:
                        used += lanes * (bounds[i, s + 1] - bounds[i, max(s - 3, 0)])
                        offset = i * row_size + (slots[a] * members + member) * width + start
                        if lanes == WIDE:
                            _add_to(flat, offset, LANES, sums[0])
                        else:
                            store(partial, 0, LANES, sums[0])
                            for lane in range(lanes):
                                flat[offset + lane] += partial[lane]
                    sums = (sums[1], sums[2], sums[3], zero())
    return 2 * used


@njit(inline="always")
def _add_batch(out: Real, lefts: Real, rights: Real, count: int) -> None:
    """out[t, right label, left label] += sum_n rights[right label, n, t] lefts[n, left label]."""
    _, labels, pitch = out.shape
    for start in range(0, pitch, WIDE):
        for label in range(labels):
            at, source = 4 * label * _PAIR_BATCH, start * _PAIR_BATCH
            sums = _accumulate(_zeros(), rights, at, lefts, source, _PAIR_BATCH * LANES, count)
            _add_four(out, label * pitch + start, labels * pitch, LANES, sums)


@compiled(f"int64(float64[:, :, ::1], int64, float64[:, :, :], float64[:, :, :], {_SHARING}, float64)")
def add_pairs(out: Real, lowest: int, left: Real, right: Real, first: Integers, weights: Real, factor: float) -> int:
    """out[b - lowest, right label, left label], in batches of elements with one stencil. WIDE divides its last axis."""
    rows, _, columns = left.shape
    lefts = aligned_zeros(out.shape[2] * _PAIR_BATCH).reshape(-1, _PAIR_BATCH, LANES)
    rights = aligned_zeros(right.shape[1] * _PAIR_BATCH * 4).reshape(-1, _PAIR_BATCH, 4)
    cursor = np.zeros(rows, np.int64)
    for b in range(first.min(), first.max() + 1):
        filled = 0
        for i in range(rows):
            while cursor[i] < columns and first[i, cursor[i]] == b:
                j = cursor[i]
                cursor[i] += 1
                for label in range(left.shape[1]):
                    lefts[label // LANES, filled, label % LANES] = factor * left[i, label, j]
                w0, w1, w2, w3 = weights[i, j, 0], weights[i, j, 1], weights[i, j, 2], weights[i, j, 3]
                for label in range(right.shape[1]):
                    x = right[i, label, j]
                    rights[label, filled, 0] = w0 * x
                    rights[label, filled, 1] = w1 * x
                    rights[label, filled, 2] = w2 * x
                    rights[label, filled, 3] = w3 * x
                filled += 1
                if filled == _PAIR_BATCH:
                    _add_batch(out[b - lowest :], lefts, rights, filled)
                    filled = 0
        if filled:
            _add_batch(out[b - lowest :], lefts, rights, filled)
    return 8 * left.size * right.shape[1]


@compiled(f"int64(float64[:, :, ::1], int64, float64[:, :, :], float64[:, :, :], {_SHARING}, float64)")
def add_few_pairs(
    out: Real, lowest: int, left: Real, right: Real, first: Integers, weights: Real, factor: float
) -> int:
    """The same for labels that would not fill a vector. Each run of columns with one stencil is summed in registers."""
    rows, lefts, columns = left.shape
    for i in range(rows):
        for one, other in np.ndindex(lefts, right.shape[1]):
            j = 0
            while j < columns:
                b, s0, s1, s2, s3 = first[i, j], 0.0, 0.0, 0.0, 0.0
                while j < columns and first[i, j] == b:
                    x = left[i, one, j] * right[i, other, j]
                    s0, s1 = s0 + x * weights[i, j, 0], s1 + x * weights[i, j, 1]
                    s2, s3 = s2 + x * weights[i, j, 2], s3 + x * weights[i, j, 3]
                    j += 1
                for t, total in enumerate((s0, s1, s2, s3)):
                    out[b - lowest + t, other, one] += factor * total
    return 8 * left.size * right.shape[1]


@njit(inline="always")
def _contract_inner(
    half: Real, pitch: int, tile: Real, width: int, i: int, coefficients: Real, span: int, bounds: Integers
) -> None:
    """half[(slice, member), j] = sum_l inner[i, (slice, member), l] tile[j, l]. Rows of `half` are `pitch` apart."""
    _, members, columns, _ = coefficients.shape
    for j in range(0, width, DEPTH):
        for member in range(members):
            at = 4 * (i * members + member) * columns
            sums = _zeros()
            for s in range(span):
                begin = bounds[i, s]
                source, count = (j * columns + begin) * LANES, bounds[i, s + 1] - begin
                sums = _accumulate(sums, coefficients, at + 4 * begin, tile, source, columns * LANES, count)
                store(half, (s * members + member) * pitch + j * LANES, LANES, sums[0])
                sums = (sums[1], sums[2], sums[3], zero())


@compiled(
    f"int64(float64[::1], UniTuple(int64, 3), int64, {_PACKED}, float64[:, :, :], float64[:, :, :], {_PACKED}, float64)"
)
def add_triangles(
    out: Real,
    steps: tuple[int, int, int],
    origin: int,
    inner: Real,
    inner_lowest: Integers,
    inner_spans: Integers,
    inner_bounds: Integers,
    middle: Real,
    dense: Real,
    outer: Real,
    outer_lowest: Integers,
    outer_spans: Integers,
    outer_bounds: Integers,
    factor: float,
) -> int:
    """out += sum_ijl inner[i, ., l] middle[j, d, l] (dense | outer)[i, ., j], vectorized over d.

    `steps` are the strides of `out` for LANES labels d, for an inner label and for an outer label. Labels
    count from slice `origin`.
    """
    rows, inner_members, length, _ = inner.shape
    _, outer_members, sparse_columns, _ = outer.shape
    _, dense_labels, dense_columns = dense.shape
    columns, d_labels, _ = middle.shape
    d_step, inner_step, outer_step = steps
    groups = (dense_labels + 3) // 4
    packed = np.zeros((rows, groups, dense_columns, 4))
    for i in range(rows if dense_columns else 0):
        for label in range(dense_labels):
            for j in range(dense_columns):
                packed[i, label // 4, j, label % 4] = dense[i, label, j]
    tiles = -(-columns // max(32, _TILE_BYTES // (8 * LANES * length)))
    tile_width = _round_up(-(-columns // tiles), DEPTH)
    pitch = tile_width * LANES
    tile = aligned_zeros(length * pitch)
    half = aligned_zeros((inner_bounds.shape[1] * inner_members + DEPTH) * pitch)
    tile_axes = tile.reshape(tile_width, length, LANES)
    for d in range(0, d_labels, LANES):
        for begin in range(0, columns, tile_width):
            width = min(tile_width, columns - begin)
            for j in range(width):
                for lane in range(min(LANES, d_labels - d)):
                    for column in range(length):
                        tile_axes[j, column, lane] = factor * middle[begin + j, d + lane, column]
            dense_count = min(width, dense_columns - begin)
            shift = begin - dense_columns  # the tile's first column, counted within `outer`
            for i in range(rows):
                _contract_inner(half, pitch, tile, width, i, inner, inner_spans[i], inner_bounds)
                labels = inner_spans[i] * inner_members
                half[labels * pitch : _round_up(labels, DEPTH) * pitch] = 0  # fills the last bundle
                low, high = 0, 0
                if sparse_columns and shift + width > 0:
                    while outer_bounds[i, low + 1] <= max(shift, 0):
                        low += 1
                    high = low
                    while outer_bounds[i, high] < shift + width:
                        high += 1
                    high += 3
                for label in range(0, labels, DEPTH):
                    source = label * pitch
                    target = d // LANES * d_step + ((inner_lowest[i] - origin) * inner_members + label) * inner_step
                    for group in range(groups if dense_count > 0 else 0):
                        at = 4 * ((i * groups + group) * dense_columns + begin)
                        sums = _accumulate(_zeros(), packed, at, half, source, pitch, dense_count)
                        _add_four(out, target + 4 * group * outer_step, outer_step, inner_step, sums)
                    for member in range(outer_members if high else 0):
                        at = 4 * (i * outer_members + member) * sparse_columns
                        place = target + ((outer_lowest[i] - origin) * outer_members + member) * outer_step
                        sums = _zeros()
                        for s in range(low, high):
                            j = max(outer_bounds[i, s], shift)
                            count = min(outer_bounds[i, s + 1], shift + width) - j
                            sums = _accumulate(
                                sums, outer, at + 4 * j, half, source + (j - shift) * LANES, pitch, count
                            )
                            _add_to(out, place + s * outer_members * outer_step, inner_step, sums[0])
                            sums = (sums[1], sums[2], sums[3], zero())
    outer_terms = dense_labels * dense_columns + 4 * outer_members * sparse_columns
    return 2 * d_labels * inner_members * (4 * rows * length * columns + inner_spans.sum() * outer_terms)
