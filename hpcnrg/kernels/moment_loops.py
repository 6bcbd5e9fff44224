"""The pair sums of 2p PSFs, compiled. They have too few labels to fill a vector, so vectors run along the rows, or
on a fine grid along the moments.

Each Lagrange weight is a cubic polynomial between two grid points, so four moments of that interval give its sum.
"""

import numpy as np
from numba import njit

from hpcnrg.arrays import Integers, Real
from hpcnrg.kernels.blocks import address, block_of, require
from hpcnrg.kernels.cache import in_each_precision
from hpcnrg.kernels.native import add_powers, aligned_zeros, peek, poke
from hpcnrg.kernels.pair_loops import SIGNATURE, check_pairs, shared

_ROWS = 8  # of a transposed block, which share their cache lines
_LONG_RUN = 12  # elements between two grid points, from which on vectors along the row are faster


@njit
def _copy_rows(rows: Real, batch: tuple, t: int, top: int, count: int, first: int) -> None:
    """rows[label, i, j] = block[top + i, label, first + j]"""
    block, columns = block_of(batch[1], t), rows.shape[2]
    for label in range(len(rows)):
        source, target = address(block, top, label, first), label * _ROWS * columns
        if block.column_step == 1:
            for i in range(count):
                for j in range(columns):
                    poke(rows, target + i * columns + j, peek(batch[0], source + i * block.row_step + j))
        else:
            for j in range(columns):
                for i in range(count):
                    x = peek(batch[0], source + i * block.row_step + j * block.column_step)
                    poke(rows, target + i * columns + j, x)


@njit(fastmath={"reassoc", "contract"})
def _moments(lefts: Real, p: int, rights: Real, q: int, distances: Real, begin: int, end: int) -> tuple:
    """sum_j lefts[p + j] rights[q + j] distances[j]^k, for k = 0..3"""
    m0 = m1 = m2 = m3 = 0.0
    for j in range(begin, end):
        x, term = peek(distances, j), peek(lefts, p + j) * peek(rights, q + j)
        m0 += term
        m1 += term * x
        m2 += term * x * x
        m3 += term * x * (x * x)
    return m0, m1, m2, m3


@njit
def _set_distances(distances: Real, lefts: Real, row: int, binning: tuple, start: float, first: int) -> None:
    """From the energy `start` to the states from `first` on. The row gets the denominator of rational binning."""
    energies, _, points, _, curvature, _ = binning
    columns, lowest, highest = len(distances), points[0], points[-1]
    for j in range(columns):
        poke(distances, j, min(max(peek(energies, first + j) - start, lowest), highest))
    if not curvature:
        return
    for label in range(len(lefts)):
        at = (label * _ROWS + row) * columns
        for j in range(columns):
            poke(lefts, at + j, peek(lefts, at + j) / (1 + curvature * peek(distances, j) ** 2))


@njit
def _add_runs(moments: Real, lefts: Real, rights: Real, row: int, distances: Real, points: Real, factor: float) -> None:
    """One row, interval by interval. `moments` has the axes (interval, right, left, k)."""
    columns, last = len(distances), len(points) - 1
    begin, below = 0, min(max(np.searchsorted(points, distances[0]) - 1, 0), last - 1)
    while begin < columns:
        while below < last - 1 and peek(points, below + 1) <= peek(distances, begin):
            below += 1
        origin, above, end = peek(points, below), peek(points, below + 1) if below < last - 1 else np.inf, begin + 1
        for stride in (64, 8, 1):
            while end + stride <= columns and peek(distances, end + stride - 1) < above:
                end += stride
        for j in range(begin, end):
            poke(distances, j, peek(distances, j) - origin)
        for b in range(len(rights)):
            for a in range(len(lefts)):
                p, q = (a * _ROWS + row) * columns, (b * _ROWS + row) * columns
                at = 4 * ((below * len(rights) + b) * len(lefts) + a)
                found = _moments(lefts, p, rights, q, distances, begin, end)
                for k in range(4):
                    poke(moments, at + k, peek(moments, at + k) + factor * found[k])
        begin = end


@njit(inline="always")
def _add_terms(
    moments: Real, lefts: Real, rights: Real, row: int, distances: Real, factor: float, belows: Integers, m: int, n: int
) -> None:
    """For m labels on the left, and n on the right."""
    columns = len(distances)
    for j in range(columns):
        at, x = 4 * m * n * belows[np.uint64(j)], peek(distances, j)
        for b in range(n):
            right = factor * peek(rights, (b * _ROWS + row) * columns + j)
            for a in range(m):
                add_powers(moments, at + 4 * (b * m + a), right * peek(lefts, (a * _ROWS + row) * columns + j), x)


@njit
def _add_elements(
    moments: Real, lefts: Real, rights: Real, row: int, distances: Real, points: Real, factor: float, belows: Integers
) -> None:
    """The same, element by element. `belows` has the intervals of the row before, whose energy was no higher."""
    for j in range(len(distances)):
        x, below = peek(distances, j), belows[np.uint64(j)]
        below -= x < peek(points, below)  # the usual move, without a branch to mispredict
        while x < peek(points, below):
            below -= 1
        belows[np.uint64(j)] = below
        poke(distances, j, x - peek(points, below))
    # With a constant number of labels, the compiler unrolls their loops.
    if len(lefts) == len(rights) == 1:
        _add_terms(moments, lefts, rights, row, distances, factor, belows, 1, 1)
    elif len(lefts) == len(rights) == 2:
        _add_terms(moments, lefts, rights, row, distances, factor, belows, 2, 2)
    elif len(lefts) == len(rights) == 3:
        _add_terms(moments, lefts, rights, row, distances, factor, belows, 3, 3)
    else:
        _add_terms(moments, lefts, rights, row, distances, factor, belows, len(lefts), len(rights))


@njit
def _intervals(points: Real, energies: Real, start: float) -> Integers:
    """The grid point below each transition from `start` to these ascending energies, short of the last point."""
    belows, below = np.empty(len(energies), np.int64), 0
    for j in range(len(energies)):
        while below < len(points) - 2 and points[below + 1] <= energies[j] - start:
            below += 1
        belows[j] = below
    return belows


@njit
def _add_weights(out: Real, moments: Real, binning: tuple) -> None:
    """The weight of point s of a stencil is its norm times the product of (x - r) over the other three points r."""
    points, norms = binning[2], binning[3]
    for below in range(len(points) - 1):
        first = min(max(below - 1, 0), len(points) - 4)
        if not moments[below].any():
            continue
        for s in range(4):
            r0 = points[first + (s + 1) % 4] - points[below]
            r1 = points[first + (s + 2) % 4] - points[below]
            r2 = points[first + (s + 3) % 4] - points[below]
            c0, c1, c2 = -r0 * r1 * r2, r0 * r1 + r0 * r2 + r1 * r2, -(r0 + r1 + r2)
            for b in range(moments.shape[1]):
                for a in range(moments.shape[2]):
                    m = moments[below, b, a]
                    out[first + s, b, a] += norms[first, s] * (c0 * m[0] + c1 * m[1] + c2 * m[2] + m[3])


@in_each_precision(SIGNATURE)
def add_few_pairs(out: Real, left: tuple, right: tuple, factors: Real, binning: tuple) -> int:
    """As `add_pairs`, for cubic weights and labels from 0 on."""
    check_pairs(out, left, right, factors, binning)
    require(left[2] == right[2] == 0 and binning[5])
    (energies, row_factors, points), elements = binning[:3], 0
    moments = aligned_zeros(len(out) * right[3] * left[3] * 4, out).reshape(len(out), right[3], left[3], 4)
    for t in range(len(factors)):
        top, bottom, first, end = shared(left, right, t)
        if bottom == top:
            continue
        elements += (bottom - top) * (end - first)
        lefts, rights = np.empty((left[3], _ROWS, end - first)), np.empty((right[3], _ROWS, end - first))
        distances, belows = np.empty(end - first), _intervals(points, energies[first:end], energies[top])
        long_runs = end - first >= _LONG_RUN * (belows[-1] - belows[0] + 1)
        for i in range(top, bottom, _ROWS):
            count = min(_ROWS, bottom - i)
            _copy_rows(lefts, left, t, i, count, first)
            _copy_rows(rights, right, t, i, count, first)
            for row in range(count):
                factor = factors[t] * row_factors[i + row]
                _set_distances(distances, lefts, row, binning, energies[i + row], first)
                if long_runs:
                    _add_runs(moments, lefts, rights, row, distances, points, factor)
                else:
                    _add_elements(moments, lefts, rights, row, distances, points, factor, belows)
    if elements:
        _add_weights(out, moments, binning)
    return 8 * elements * left[3] * right[3]
