"""Sums and products of batches, compiled. Every loop returns its count of useful floating-point operations."""

from typing import NamedTuple

import numpy as np
from numba import njit

from hpcnrg.arrays import Integers, Real
from hpcnrg.kernels.blocks import BATCH, address, block_of, check_batch, require
from hpcnrg.kernels.cache import in_each_precision
from hpcnrg.kernels.native import dgemm, peek, poke, sgemm

_PLAIN, _TRANSPOSED = ord("N"), ord("T")


@in_each_precision(f"void({BATCH}, {BATCH})")
def add(out: tuple, blocks: tuple) -> None:
    """Both have contiguous rows."""
    targets, sources = out[0], blocks[0]
    check_batch(out, len(out[1]))
    check_batch(blocks, len(out[1]))
    for t in range(len(out[1])):
        o, x = block_of(out[1], t), block_of(blocks[1], t)
        left, right = max(o.left, x.left), min(o.right, x.right)
        top, bottom = max(o.top, x.top), min(o.bottom, x.bottom)
        if right <= left or bottom <= top or blocks[3] <= blocks[2]:
            continue
        require(out[2] <= blocks[2] and blocks[3] <= out[3] and o.column_step == x.column_step == 1)
        for i in range(top, bottom):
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
    at_out = address(o, i, left[2] * (right[3] - right[2]) + right[2], k)
    rows, terms, columns = min(o.bottom, a.bottom) - i, min(a.right, b.bottom) - j, min(o.right, b.right) - k
    return _Product(at_out, address(a, i, left[2], j), address(b, j, right[2], k), rows, terms, columns)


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


class _Matrix(NamedTuple):
    """Element (i, j) is data[start + i row_step + j column_step]. BLAS gets only its address, so this holds `data`."""

    data: Real
    start: int
    row_step: int
    column_step: int


@njit(inline="always")
def _pointer(x: _Matrix, rows: int, columns: int) -> np.int64:
    last = x.start + (rows - 1) * x.row_step + (columns - 1) * x.column_step
    require(0 <= x.start <= last < len(x.data) and (x.row_step == 1 or x.column_step == 1))
    return np.int64(x.data.ctypes.data) + x.data.itemsize * x.start


@njit
def _gemm(scratch: tuple, out: _Matrix, a: _Matrix, b: _Matrix, rows: int, terms: int, columns: int) -> None:
    """out += scalars[0] a b. Each integer has eight bytes, lowest first, so it reads the same to a BLAS of four."""
    integers, scalars = scratch
    require(len(integers) == 8 and len(scalars) == 2 and out.column_step == 1)
    integers[0] = _PLAIN if b.column_step == 1 else _TRANSPOSED
    integers[1] = _PLAIN if a.column_step == 1 else _TRANSPOSED
    integers[2], integers[3], integers[4] = columns, rows, terms
    integers[5] = max(b.row_step, columns) if b.column_step == 1 else max(b.column_step, terms)
    integers[6] = max(a.row_step, terms) if a.column_step == 1 else max(a.column_step, rows)
    integers[7] = max(out.row_step, columns)
    n, x = np.int64(integers.ctypes.data), np.int64(scalars.ctypes.data)
    at_a, at_b, at_out = _pointer(a, rows, terms), _pointer(b, terms, columns), _pointer(out, rows, columns)
    if scalars.itemsize == 8:
        dgemm(n, n + 8, n + 16, n + 24, n + 32, x, at_b, n + 40, at_a, n + 48, x + 8, at_out, n + 56)
    else:
        sgemm(n, n + 8, n + 16, n + 24, n + 32, x, at_b, n + 40, at_a, n + 48, x + 4, at_out, n + 56)


@njit
def _side_by_side(data: Real, start: int, steps: tuple, terms: int, labels: int, columns: int) -> Real:
    packed = np.empty(terms * labels * columns, data.dtype)
    for j in range(terms):
        for label in range(labels):
            source, target = start + j * steps[0] + label * steps[1], (j * labels + label) * columns
            for k in range(columns):
                poke(packed, target + k, peek(data, source + k * steps[2]))
    return packed


@in_each_precision(f"int64({BATCH}, {BATCH}, {BATCH}, float64[::1], Tuple((int64[::1], real[::1])))")
def multiply(out: tuple, left: tuple, right: tuple, factors: Real, scratch: tuple[Integers, Real]) -> int:
    """No `factors` means ones. Labels join the rows and the columns, wherever the memory allows it."""
    outer, inner, t, operations = left[3] - left[2], right[3] - right[2], 0, 0
    for batch in (out, left, right):
        check_batch(batch, len(out[1]))
    require(len(factors) in (0, len(out[1])))
    while t < len(out[1]) and outer and inner:
        p, o, a, b = _overlap(out, left, right, t), block_of(out[1], t), block_of(left[1], t), block_of(right[1], t)
        if min(p.rows, p.terms, p.columns) <= 0:
            t += 1
            continue
        require(out[2] <= left[2] * inner + right[2] <= out[3] - outer * inner)
        scratch[1][0] = factors[t] if len(factors) else 1.0
        t, terms = (t + 1, p.terms) if len(factors) else _adjoining(out, left, right, t, p)
        # The right operand as matrices (term, label x column): one, unless the labels of `out` have gaps.
        pieces = 1 if o.label_step == p.columns else inner
        matrix = _Matrix(right[0], p.b, b.row_step, b.column_step)
        if pieces < inner and (b.label_step != p.columns or b.column_step != 1):
            matrix = _Matrix(_side_by_side(right[0], p.b, b[1:4], terms, inner, p.columns), 0, inner * p.columns, 1)
        # The left one as matrices (row x label, term): one, unless either has gaps between its rows.
        runs, height, a_step, o_step = 1, p.rows, a.row_step, o.row_step
        if outer > 1:
            a_step, o_step = a.label_step, inner * o.label_step
            gapless = a.row_step == outer * a_step and o.row_step == outer * o_step
            runs, height = (1, p.rows * outer) if gapless else (p.rows, outer)
        for run in range(runs):
            for piece in range(pieces):
                target = _Matrix(out[0], p.out + run * o.row_step + piece * o.label_step, o_step, o.column_step)
                first = _Matrix(left[0], p.a + run * a.row_step, a_step, a.column_step)
                second = _Matrix(matrix.data, matrix.start + piece * b.label_step, matrix.row_step, matrix.column_step)
                _gemm(scratch, target, first, second, height, terms, p.columns * inner // pieces)
        operations += 2 * p.rows * outer * terms * inner * p.columns
    return operations
