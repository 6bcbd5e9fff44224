"""Sums and products of batches, compiled. Every loop returns its count of useful floating-point operations."""

from typing import NamedTuple

import numpy as np
from numba import njit

from hpcnrg.arrays import Integers, Real
from hpcnrg.kernels.blocks import BATCH, address, block_of
from hpcnrg.kernels.cache import compiled
from hpcnrg.kernels.native import dgemm, peek, poke

_PLAIN, _TRANSPOSED = ord("N"), ord("T")


@compiled(f"void({BATCH}, {BATCH})")
def add(out: tuple, blocks: tuple) -> None:
    """Both have contiguous rows."""
    targets, sources = out[0], blocks[0]
    for t in range(len(out[1])):
        o, x = block_of(out[1], t), block_of(blocks[1], t)
        left, right = max(o.left, x.left), min(o.right, x.right)
        for i in range(max(o.top, x.top), min(o.bottom, x.bottom) if right > left else 0):
            for label in range(blocks[2], blocks[3]):
                target, source = address(o, i, label, left), address(x, i, label, left)
                for j in range(right - left):
                    poke(targets, target + j, peek(targets, target + j) + peek(sources, source + j))


class _Product(NamedTuple):
    """One product of blocks: the addresses of the corners of out, a and b, and the rows, terms and columns."""

    out: int
    a: int
    b: int
    rows: int
    terms: int
    columns: int


@njit
def _overlap(out: tuple, left: tuple, right: tuple, t: int) -> _Product:
    o, a, b = block_of(out[1], t), block_of(left[1], t), block_of(right[1], t)
    i, j, k = max(o.top, a.top), max(a.left, b.top), max(o.left, b.left)
    return _Product(
        address(o, i, left[2] * (right[3] - right[2]) + right[2], k),
        address(a, i, left[2], j),
        address(b, j, right[2], k),
        min(o.bottom, a.bottom) - i,
        min(a.right, b.bottom) - j,
        min(o.right, b.right) - k,
    )


@njit
def _adjoining(out: tuple, left: tuple, right: tuple, t: int, first: _Product) -> tuple[int, int]:
    """The products from t on that continue one sum in memory: where they end, and the terms of all."""
    a, b, terms, end = block_of(left[1], t), block_of(right[1], t), first.terms, t + 1
    while end < len(out[1]):
        p = _overlap(out, left, right, end)
        if p.out != first.out or p.rows != first.rows or p.columns != first.columns or p.terms <= 0:
            break
        if p.a != first.a + terms * a.column_step or p.b != first.b + terms * b.row_step:
            break
        if block_of(left[1], end)[1:4] != a[1:4] or block_of(right[1], end)[1:4] != b[1:4]:
            break
        terms, end = terms + p.terms, end + 1
    return end, terms


@njit
def _gemm(scratch: tuple, out: tuple, a: tuple, b: tuple, rows: int, terms: int, columns: int) -> None:
    """A matrix is its address in bytes, its row step and its column step, of which one is 1.

    Each integer has eight bytes, lowest first. So it reads the same to a BLAS with integers of four.
    """
    integers, scalars = scratch
    integers[0] = _PLAIN if b[2] == 1 else _TRANSPOSED
    integers[1] = _PLAIN if a[2] == 1 else _TRANSPOSED
    integers[2], integers[3], integers[4] = columns, rows, terms
    integers[5] = max(b[1], columns) if b[2] == 1 else max(b[2], terms)
    integers[6] = max(a[1], terms) if a[2] == 1 else max(a[2], rows)
    integers[7] = max(out[1], columns)
    n, x = np.int64(integers.ctypes.data), np.int64(scalars.ctypes.data)
    dgemm(n, n + 8, n + 16, n + 24, n + 32, x, b[0], n + 40, a[0], n + 48, x + 8, out[0], n + 56)


@compiled("void(float64[:, ::1], float64[:, ::1], float64[:, ::1], Tuple((int64[::1], float64[::1])))")
def add_product(out: Real, a: Real, b: Real, scratch: tuple[Integers, Real]) -> None:
    """out += a b, by the same call of dgemm as in `multiply`."""
    _gemm(
        scratch,
        (np.int64(out.ctypes.data), out.shape[1]),
        (np.int64(a.ctypes.data), a.shape[1], 1),
        (np.int64(b.ctypes.data), b.shape[1], 1),
        a.shape[0],
        a.shape[1],
        b.shape[1],
    )


@njit
def _side_by_side(data: Real, start: int, steps: tuple, terms: int, labels: int, columns: int) -> Real:
    packed = np.empty(terms * labels * columns)
    for j in range(terms):
        for label in range(labels):
            source, target = start + j * steps[0] + label * steps[1], (j * labels + label) * columns
            for k in range(columns):
                poke(packed, target + k, peek(data, source + k * steps[2]))
    return packed


@compiled(f"int64({BATCH}, {BATCH}, {BATCH}, float64[::1], Tuple((int64[::1], float64[::1])))")
def multiply(out: tuple, left: tuple, right: tuple, factors: Real, scratch: tuple[Integers, Real]) -> int:
    """No `factors` means ones. Labels join the rows and the columns, wherever the memory allows it."""
    outer, inner, t, operations = left[3] - left[2], right[3] - right[2], 0, 0
    outs, lefts, rights = np.int64(out[0].ctypes.data), np.int64(left[0].ctypes.data), np.int64(right[0].ctypes.data)
    packed = right[0]
    while t < len(out[1]) and outer and inner:
        p, o, a, b = _overlap(out, left, right, t), block_of(out[1], t), block_of(left[1], t), block_of(right[1], t)
        if min(p.rows, p.terms, p.columns) <= 0:
            t += 1
            continue
        scratch[1][0] = factors[t] if len(factors) else 1.0
        t, terms = (t + 1, p.terms) if len(factors) else _adjoining(out, left, right, t, p)
        # The right operand as matrices (term, label x column): one, unless the labels of `out` have gaps.
        pieces = 1 if o.label_step == p.columns else inner
        matrix = (rights + 8 * p.b, b.row_step, b.column_step)
        if pieces < inner and (b.label_step != p.columns or b.column_step != 1):
            packed = _side_by_side(right[0], p.b, b[1:4], terms, inner, p.columns)
            matrix = (np.int64(packed.ctypes.data), inner * p.columns, 1)
        # The left one as matrices (row x label, term): one, unless either has gaps between its rows.
        runs, height, a_step, o_step = 1, p.rows, a.row_step, o.row_step
        if outer > 1:
            a_step, o_step = a.label_step, inner * o.label_step
            gapless = a.row_step == outer * a_step and o.row_step == outer * o_step
            runs, height = (1, p.rows * outer) if gapless else (p.rows, outer)
        for run in range(runs):
            for piece in range(pieces):
                _gemm(
                    scratch,
                    (outs + 8 * (p.out + run * o.row_step + piece * o.label_step), o_step),
                    (lefts + 8 * (p.a + run * a.row_step), a_step, a.column_step),
                    (matrix[0] + 8 * piece * b.label_step, matrix[1], matrix[2]),
                    height,
                    terms,
                    p.columns * inner // pieces,
                )
        # dgemm gets bare addresses. Reading `packed` here keeps numba from freeing it before.
        operations += 2 * p.rows * outer * terms * inner * p.columns * int(np.isfinite(packed[0]))
    return operations
