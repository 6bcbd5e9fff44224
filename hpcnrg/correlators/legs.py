"""The legs of a correlator, and attaching them to the convolution of one operator order:

G[point, k'_1, ...] += sum_t sum_o prod_i (sum_k M_i[point, o_i, k'_i, k] v[t, i, k]) value[t, point, o_1, ...]
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from math import prod

import numpy as np

from hpcnrg.arrays import Array, Complex, Integers, Real
from hpcnrg.correlators.convolution import Chunk
from hpcnrg.kernels.cache import compiled

Order = tuple[int, ...]
_LANES = 64  # points that are dressed side by side. A row has their real parts, and then their imaginary ones


@dataclass(frozen=True)
class Leg:
    """The combination sum_o matrices[o] operators[o], at a frequency with axes (row, column).

    Each matrix is a function of that frequency, has axes (row, column, k', k), and acts on the Keldysh index k.
    Without matrices, each operator is its own value of k', which then is (operator, k).
    """

    operators: Sequence[Real]
    frequency: Array
    fermionic: bool = True
    width: int = 1
    matrices: Sequence[Array] | None = None

    def outputs(self, indices: int) -> int:
        return len(self.operators) * indices if self.matrices is None else self.matrices[0].shape[2]


OnPlanes = Sequence[Sequence[Leg]]  # for each plane, the legs of one correlator


class Dressing:
    """For one correlator's legs on several planes. `entries[point, leg]` counts through that leg's frequencies."""

    def __init__(self, planes: Sequence[Sequence[Leg]], entries: Integers, indices: int) -> None:
        self.legs, self._entries = planes[0], entries
        self.outputs = [leg.outputs(indices) for leg in self.legs]
        tables = [_matrices(alike, indices) for alike in zip(*planes, strict=True)]
        starts = np.cumsum([0, *(table.size for table in tables)])
        self._matrices = np.concatenate([table.ravel() for table in tables], dtype=complex)
        strides = [table[0].size if len(table) > 1 else 0 for table in tables]
        self._table = np.array([(i, starts[i], strides[i], *t.shape[1:3]) for i, t in enumerate(tables)], np.int64)

    def empty(self) -> Complex:
        """Axes (point, all k')."""
        return np.zeros((len(self._entries), prod(self.outputs)), complex)

    def add(self, out: Complex, chunk: Chunk, order: Order, vectors: Real, signs: Real) -> None:
        """The chunk's x runs over the operators at each place of the order, and is still to be given its `signs`."""
        swaps = sum(i > j for i, j in combinations([i for i in order if self.legs[i].fermionic], 2))
        columns = np.arange(out.shape[1]).reshape(self.outputs).transpose(order).flatten()
        table = self._table[list(order)]
        _dress(out, columns, *chunk, (-1.0) ** swaps * signs, vectors, self._matrices, table, self._entries)


def _matrices(planes: Sequence[Leg], indices: int) -> Array:
    """Axes (entry, operator, k', k). If there is just one entry, it is for all."""
    given, count = [leg.matrices for leg in planes if leg.matrices is not None], len(planes[0].operators)
    if not given:
        return np.eye(count * indices).reshape(1, -1, count, indices).swapaxes(1, 2)
    if all(m is given[0] for m in given) and all(m.shape[:2] == (1, 1) for m in given[0]):
        return np.stack(given[0], axis=2)[0]
    tables = []
    for leg, matrices in zip(planes, given, strict=True):
        stacked = np.stack([np.broadcast_to(m, (*leg.frequency.shape, *m.shape[2:])) for m in matrices], axis=2)
        tables.append(stacked.reshape(-1, *stacked.shape[2:]))
    return np.concatenate(tables)


@compiled("void(float64[:, ::1], float64[:, ::1], float64[:, ::1], int64, int64, int64)")
def _attach(new: Real, old: Real, factors: Real, operators: int, rest: int, outputs: int) -> None:
    """new[r, k'] = sum_o old[o, r] factors[o, k']"""
    for r in range(rest):
        for k in range(outputs):
            n = r * outputs + k
            for i in range(2 * _LANES):
                new[n, i] = 0.0
            for o in range(operators):
                a, b = o * rest + r, o * outputs + k
                for i in range(_LANES):
                    x, y, u, v = old[a, i], old[a, _LANES + i], factors[b, i], factors[b, _LANES + i]
                    new[n, i] += x * u - y * v
                    new[n, _LANES + i] += x * v + y * u


@compiled("void(float64[:, ::1], float64[:, ::1], float64[::1], int64)")
def _combine(factors: Real, matrix: Real, vector: Real, count: int) -> None:
    """factors[o, k'] = sum_k M[o, k', k] v[k], for one or two values of k"""
    last = len(vector) - 1
    first_weight, last_weight = vector[0], vector[last] * last
    for j in range(count):
        for i in range(2 * _LANES):
            factors[j, i] = first_weight * matrix[j * len(vector), i] + last_weight * matrix[j * len(vector) + last, i]


@compiled("void(float64[:, ::1], complex128[::1], int64[::1], float64[::1])")
def _gather(lanes: Real, source: Complex, starts: Integers, signs: Real) -> None:
    """lanes[j, i] = signs[j] source[starts[i] + j]"""
    for j in range(len(signs)):
        for i in range(len(starts)):
            value = source[np.uint64(starts[i] + j)]  # unsigned, or each access would test for a negative index
            lanes[j, i], lanes[j, _LANES + i] = signs[j] * value.real, signs[j] * value.imag


@compiled(
    "void(complex128[:, ::1], int64[::1], int64[::1], int64[::1], complex128[:, :, ::1], float64[::1], "
    "float64[:, :, ::1], complex128[::1], int64[:, ::1], int64[:, ::1])"
)
def _dress(
    out: Complex,
    columns: Integers,
    points: Integers,
    rows: Integers,
    values: Complex,
    signs: Real,
    vectors: Real,
    matrices: Complex,
    table: Integers,
    entries: Integers,
) -> None:
    """`table[place]` is (leg, start in `matrices`, stride of an entry, operators, outputs)."""
    sizes = table[:, 3] * table[:, 4] * vectors.shape[2]
    largest, ones = np.prod(np.maximum(table[:, 3], table[:, 4])), np.ones(sizes.max())
    old, new = np.zeros((largest, 2 * _LANES)), np.zeros((largest, 2 * _LANES))
    total, factors = np.zeros((len(columns), 2 * _LANES)), np.zeros((len(ones), 2 * _LANES))
    gathered, flat = np.zeros((len(table), len(ones), 2 * _LANES)), values.ravel()
    for first in range(0, len(points), _LANES):
        starts = np.empty(min(_LANES, len(points) - first), np.int64)
        # Each point's matrices go into its lane.
        for place in range(len(table)):
            for i in range(len(starts)):
                starts[i] = table[place, 1] + table[place, 2] * entries[points[first + i], table[place, 0]]
            _gather(gathered[place], matrices, starts, ones[: sizes[place]])
        # For each term, one leg after another is attached: the first index o goes, and its k' becomes the last.
        total[:] = 0.0
        for term in range(len(values)):
            for i in range(len(starts)):
                starts[i] = (term * values.shape[1] + rows[first + i]) * len(signs)
            _gather(old, flat, starts, signs)
            size = len(signs)
            for place in range(len(table)):
                operators, outputs = table[place, 3], table[place, 4]
                _combine(factors, gathered[place], vectors[term, place], operators * outputs)
                _attach(new, old, factors, operators, size // operators, outputs)
                old, new, size = new, old, size // operators * outputs
            for k in range(size):
                for i in range(2 * _LANES):
                    total[k, i] += old[k, i]
        for i in range(len(starts)):
            for k in range(len(columns)):
                out[points[first + i], columns[k]] += complex(total[k, i], total[k, _LANES + i])
