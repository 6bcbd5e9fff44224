"""For the device: the blocks of a batch as one padded array, so that one launch serves them all. Runs on the host."""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hpcnrg.arrays import Integers, Real
from hpcnrg.kernels.batch import Batch, Binning
from hpcnrg.kernels.queue import Buffer

_FREE_WORK = 2**27  # multiplications that take no longer than the launches of one more group
_FREE_NUMBERS = 2**22
_OUTSIDE = 2**60


class Run(NamedTuple):
    """A range of states or labels in each block."""

    first: Integers
    length: Integers

    @classmethod
    def common(cls, *bounds: Integers) -> "Run":
        """The overlap of ranges with axes (block, first and end)."""
        first = np.max([pair[:, 0] for pair in bounds], axis=0)
        return cls(first, np.maximum(np.min([pair[:, 1] for pair in bounds], axis=0) - first, 0))

    @classmethod
    def of(cls, labels: range, blocks: int) -> "Run":
        return cls(np.full(blocks, labels.start), np.full(blocks, len(labels)))

    def take(self, blocks: Integers) -> "Run":
        return Run(self.first[blocks], self.length[blocks])

    def part(self, start: int, count: int) -> "Run":
        return Run(self.first + start, np.clip(self.length - start, 0, count))

    @property
    def longest(self) -> int:
        return int(self.length.max())

    def offsets(self, steps: Integers, reading: bool) -> Integers:
        """Axes (block, place). The padding reads from beyond the buffer, and writes its zeros to the last place."""
        places, counts = np.arange(self.longest), self.length[:, None]
        offsets = (self.first[:, None] + np.clip(places, 0, np.maximum(counts - 1, 0))) * steps[:, None]
        return np.where(places < counts, offsets, _OUTSIDE) if reading else offsets


def rows(batch: Batch) -> Integers:
    return batch.table[:, 4:6]


def columns(batch: Batch) -> Integers:
    return batch.table[:, 6:8]


def groups(runs: list[Run], weight: int, is_product: bool = True) -> Iterator[Integers]:
    """The blocks that are not empty, in groups that padding makes at most twice as costly, or leaves negligible."""
    counts = np.transpose([run.length for run in runs])
    work = weight * counts.prod(axis=1)
    waiting = np.argsort(-work, kind="stable")[: np.count_nonzero(work)]
    while len(waiting):
        padded = weight * np.maximum.accumulate(counts[waiting]).prod(axis=1) * np.arange(1, len(waiting) + 1)
        fits = padded <= np.maximum(2 * np.cumsum(work[waiting]), _FREE_WORK if is_product else _FREE_NUMBERS)
        end = int(np.argmin(np.append(fits, False)))
        yield waiting[:end]
        waiting = waiting[end:]


class Window(NamedTuple):
    """Some rows and columns of each block. The offsets add up to addresses, with axes (block, row, label, column)."""

    data: Buffer
    rows: Integers
    labels: Integers
    columns: Integers

    @classmethod
    def of(cls, batch: Batch, i: Run, j: Run, reading: bool = True) -> "Window":
        origins, row_steps, label_steps, column_steps = batch.table[:, :4].T
        labels = origins[:, None] + np.arange(batch.low, batch.high) * label_steps[:, None]
        rows, columns = i.offsets(row_steps, reading), j.offsets(column_steps, reading)
        return cls(batch.data, rows[:, :, None, None], labels[:, None, :, None], columns[:, None, None, :])


class Polynomials(NamedTuple):
    """The weights of a grid as polynomials in x - origins[n], for an energy x in piece n. `edges` part the pieces.

    `coefficients` has the axes (piece, point of the stencil, power), and the stencil starts at the point firsts[n].
    """

    edges: Real
    origins: Real
    firsts: Integers
    coefficients: Real
    lowest: float
    highest: float
    curvature: float

    @classmethod
    def of(cls, binning: Binning) -> "Polynomials":
        return _pieces(binning.points.tobytes(), binning.norms.tobytes(), binning.curvature, binning.cubic)


@lru_cache(maxsize=4)
def _pieces(point_bytes: bytes, norm_bytes: bytes, curvature: float, cubic: bool) -> Polynomials:
    points, norms = np.frombuffer(point_bytes), np.frombuffer(norm_bytes).reshape(-1, 4)
    below = np.arange(len(points) - 1)
    firsts = np.clip(below - 1, 0, len(points) - 4)
    if not cubic:  # each interval has two pieces, one for either end
        edges, firsts = np.interp(np.arange(0.5, len(below), 0.5), range(len(points)), points), firsts.repeat(2)
        coefficients = np.zeros((len(firsts), 4, 4))
        coefficients[range(len(firsts)), np.arange(1, len(firsts) + 1) // 2 - firsts, 0] = 1.0
        return Polynomials(edges, points[below].repeat(2), firsts, coefficients, points[0], points[-1], 0.0)
    stencils = points[firsts[:, None] + np.arange(4)] - points[below, None]
    r0, r1, r2 = (np.roll(stencils, shift, axis=1) for shift in (1, 2, 3))  # the other three points
    coefficients = np.stack([-r0 * r1 * r2, r0 * r1 + r0 * r2 + r1 * r2, -(r0 + r1 + r2), np.ones(r0.shape)], axis=2)
    return Polynomials(
        points[1:-1], points[below], firsts, norms[firsts][..., None] * coefficients, points[0], points[-1], curvature
    )


class Transitions(NamedTuple):
    """From the rows to the columns of each block. The padding has no factor. They touch only the slices `reached`."""

    pieces: Polynomials
    starts: Real
    ends: Real
    row_factors: Real
    column_factors: Real
    reached: range

    @classmethod
    def of(cls, binning: Binning, i: Run, j: Run, factors: Real, with_factors: bool = True) -> "Transitions":
        last, pieces = len(binning.energies) - 1, Polynomials.of(binning)
        bras, kets = (np.minimum(x.offsets(np.ones(len(factors), int), False), last) for x in (i, j))
        has_row, has_column = (np.arange(x.longest) < x.length[:, None] for x in (i, j))
        starts, ends, used = binning.energies[bras], binning.energies[kets], i.length > 0
        scale = factors[:, None] * has_row * (binning.factors[bras] if with_factors else 1.0)
        extremes = (ends[:, 0] - starts[:, -1])[used].min(), (ends[:, -1] - starts[:, 0])[used].max()
        low, high = pieces.firsts[np.searchsorted(pieces.edges, extremes)].tolist()
        columns = has_column[:, None].astype(float)
        return cls(pieces, starts[..., None], ends[:, None], scale[..., None], columns, range(low, high + 4))
