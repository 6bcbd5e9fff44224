"""The kernels on a GPU, written against the array API standard and a scattered sum. Only this module imports CuPy.

Each kernel gathers the blocks of a batch into a padded array, multiplies all of them at once, and scatters the result.
A GPU multiplies dense stacks faster than it follows sparse indices, so a sliced block is dense over the range of slices
that it occupies. Only tables and weights come from the host. Every buffer ends in a zero, which the padding reads.
"""

from collections.abc import Callable
from math import inf, prod
from typing import Any

import numpy as np

from hpcnrg.arrays import Array, DeviceArray, Integers, Real
from hpcnrg.errors import InputError
from hpcnrg.kernels.batch import Batch, Binning, Triangle
from hpcnrg.kernels.blocks import Sharing, share
from hpcnrg.kernels.padding import Run, addresses, columns, groups, rows

WORK_NUMBERS = 2**26  # in the largest intermediate of a kernel
_TYPICAL_LABELS = 48  # of a sliced operator in one shell
_CONTEXT_BYTES = 5e8  # that CUDA and cuBLAS take in each process
_PAIR_GROUP = 256  # elements with one stencil that are multiplied together


def _sharing(binning: Binning, i: Run, j: Run, factors: Real, with_factors: bool = True) -> Sharing:
    """Axes (block, row, column). The padding has no weight."""
    present = np.arange(i.longest) < i.length[:, None]
    states, lefts = (i.first[:, None] + np.arange(i.longest)) * present, j.first[:, None] * present
    scale = factors[:, None] * (binning.factors[states] if with_factors else present)
    ends = (lefts + j.length[:, None] * present).ravel()
    first, weights = share(binning, binning.energies[states].ravel(), scale.ravel(), lefts.ravel(), ends)
    return Sharing(first.reshape(*present.shape, -1), weights.reshape(*present.shape, -1, 4))


class DeviceKernels:
    """`add_at(array, indices, values)` adds to a flat array, also where indices repeat."""

    batch_numbers = 2**25
    memory = inf

    def __init__(
        self, xp: Any, to_host: Callable[[DeviceArray], Real], add_at: Callable[..., None], device: Any = None
    ) -> None:
        self.xp, self.to_host, self._add_at = xp, to_host, add_at
        self._place = {} if device is None else {"device": device}

    def zeros(self, *shape: int) -> DeviceArray:
        return self.xp.zeros(shape, dtype=self.xp.float64, **self._place)

    def buffer(self, size: int) -> DeviceArray:
        return self.zeros(size + 1)

    def upload(self, flat: Real) -> DeviceArray:
        return self.send(np.append(flat, 0.0))[0]

    def download(self, buffer: DeviceArray) -> Real:
        return self.to_host(buffer)[:-1]

    def send(self, *arrays: Array) -> list[DeviceArray]:
        """Arrays of one type, in one transfer."""
        flat, ends = np.concatenate([x.ravel() for x in arrays]), np.cumsum([x.size for x in arrays]).tolist()
        sent = self.xp.asarray(flat, **self._place)
        return [self.xp.reshape(sent[end - x.size : end], x.shape) for x, end in zip(arrays, ends, strict=True)]

    def read(self, data: DeviceArray, one: DeviceArray, other: DeviceArray) -> DeviceArray:
        """The elements at the sums of two offsets."""
        places = self.xp.minimum(one + other, data.shape[0] - 1)
        return self.xp.reshape(self.xp.take(data, self.xp.reshape(places, (-1,))), places.shape)

    def gather(self, *parts: tuple[Batch, Run, Run]) -> list[DeviceArray]:
        """For each batch, these rows and columns, with axes (block, row, label, column)."""
        halves = [addresses(x, (i, Run.of(x.labels, len(i.length)), j), True) for x, i, j in parts]
        sent = self.send(*(half for pair in halves for half in pair))
        return [self.read(x.data, *sent[2 * n : 2 * n + 2]) for n, (x, _, _) in enumerate(parts)]

    def _scatter(self, out: Batch, i: Run, labels: range, j: Run, values: DeviceArray) -> None:
        one, other = self.send(*addresses(out, (i, Run.of(labels, len(i.length)), j), False))
        self._add_at(out.data, self.xp.reshape(one + other, (-1,)), self.xp.reshape(values, (-1,)))

    def dense_slices(
        self, blocks: DeviceArray, sharing: Sharing, held: range | None = None
    ) -> tuple[range, DeviceArray]:
        """The occupied slices of those `held`, and the blocks with axes (block, row, slice x member, column)."""
        xp, (count, height, _, width) = self.xp, blocks.shape
        slices = sharing.first[..., None] + np.arange(4)
        used = sharing.weights != 0
        if held is not None:
            used &= (slices >= held.start) & (slices < held.stop) & ((slices - held.start) % held.step == 0)
            slices //= held.step
        n, i, j, _ = np.nonzero(used)
        occupied = range(slices[used].min(), slices[used].max() + 1) if len(n) else range(0)
        dense = self.zeros(count * height * len(occupied) * width)
        places = ((n * height + i) * len(occupied) + slices[used] - occupied.start) * width + j
        self._add_at(dense, *self.send(places), *self.send(sharing.weights[used]))
        stack = xp.reshape(dense, (count, height, len(occupied), 1, width)) * blocks[:, :, None, :, :]
        return occupied, xp.reshape(stack, (count, height, len(occupied) * blocks.shape[2], width))

    def product(self, left: DeviceArray, right: DeviceArray) -> DeviceArray:
        """Axes (block, row x label, label' x column)."""
        count, terms = right.shape[:2]
        return self.xp.reshape(left, (count, -1, terms)) @ self.xp.reshape(right, (count, terms, -1))

    def add(self, out: Batch, blocks: Batch) -> None:
        runs = Run.common(rows(out), rows(blocks)), Run.common(columns(out), columns(blocks))
        for group in groups(list(runs), len(blocks.labels), False):
            i, j = (run.take(group) for run in runs)
            self._scatter(out.take(group), i, blocks.labels, j, *self.gather((blocks.take(group), i, j)))

    def multiply(self, out: Batch, left: Batch, right: Batch, factors: Real | None = None) -> None:
        first, count = left.low * len(right.labels) + right.low, len(left.labels) * len(right.labels)
        runs = _product_runs(out, left, right)
        for group in groups(runs, count):
            i, j, k = (run.take(group) for run in runs)
            values = self.product(*self.gather((left.take(group), i, j), (right.take(group), j, k)))
            if factors is not None and np.any(factors[group] != 1):
                values = values * self.send(factors[group, None, None])[0]
            self._scatter(out.take(group), i, range(first, first + count), k, values)

    def add_sliced(self, out: Batch, slices: range, left: Batch, right: Batch, factors: Real, binning: Binning) -> None:
        members, runs = left.high * right.high, _product_runs(out, left, right)
        for group in groups(runs, len(slices) * members):
            i, j, k = (run.take(group) for run in runs)
            a, b = self.gather((left.take(group), i, j), (right.take(group), j, k))
            slots, stack = self.dense_slices(a, _sharing(binning, i, j, factors[group]), slices)
            if slots:
                labels = range(slots.start * members, slots.stop * members)
                self._scatter(out.take(group), i, labels, k, self.product(stack, b))

    def pair_sum(self, shape: tuple[int, int, int]) -> "_PairSum":
        return _PairSum(self, shape)

    def triangle_sum(self, shape: tuple[int, int, int]) -> "_TriangleSum":
        return _TriangleSum(self, shape)


def _product_runs(out: Batch, left: Batch, right: Batch) -> list[Run]:
    bounds = (rows(out), rows(left)), (columns(left), rows(right)), (columns(out), columns(right))
    return [Run.common(*pair) for pair in bounds]


class _Sum:
    def __init__(self, kernels: DeviceKernels, shape: tuple[int, int, int]) -> None:
        self._kernels, self._sum = kernels, kernels.zeros(*shape)

    def total(self) -> Real:
        return self._kernels.to_host(self._sum)

    def resume(self, total: Real, labels: slice) -> None:
        self._sum[:, :, labels] = self._kernels.send(total)[0]


class _PairSum(_Sum):
    def add(self, left: Batch, right: Batch, factors: Real, binning: Binning) -> None:
        runs = Run.common(rows(left), rows(right)), Run.common(columns(left), columns(right))
        for group in groups(list(runs), 4 * len(left.labels) * len(right.labels)):
            i, j = (run.take(group) for run in runs)
            first, weights = _sharing(binning, i, j, factors[group])
            elements = np.argwhere(weights.any(axis=3))
            elements = elements[np.argsort(first[*elements.T], kind="stable")]
            step = max(1, WORK_NUMBERS // (len(left.labels) + 5 * len(right.labels)))
            for start in range(0, len(elements), step):
                n, row, column = elements[start : start + step].T
                states = group[n], i.first[n] + row, j.first[n] + column
                self._add_elements(left, right, states, Sharing(first[n, row, column], weights[n, row, column]))

    def _add_elements(self, left: Batch, right: Batch, states: tuple[Integers, ...], sharing: Sharing) -> None:
        """They are sorted by stencil, and each stencil's are padded to whole groups."""
        kernels, xp = self._kernels, self._kernels.xp
        stencils, starts, counts = np.unique(sharing.first, return_index=True, return_counts=True)
        size = min(_PAIR_GROUP, int(counts.max()))
        owners = np.repeat(np.arange(len(counts)), -(-counts // size))
        ranks = (np.arange(len(owners)) - np.searchsorted(owners, owners))[:, None] * size + np.arange(size)
        chosen = starts[owners, None] + np.minimum(ranks, counts[owners, None] - 1)
        (block, i, j), offsets = (x[chosen] for x in states), []
        for batch in (left, right):
            origin, row_step, label_step, column_step = np.moveaxis(batch.table[block, :4], -1, 0)
            corners = origin + i * row_step + j * column_step
            offsets += [corners[..., None], label_step[..., None], np.array(batch.labels)]
        sent = kernels.send(*offsets)
        lefts = kernels.read(left.data, sent[0], sent[1] * sent[2])
        rights = kernels.read(right.data, sent[3], sent[4] * sent[5])
        slices = np.arange(stencils[0], stencils[-1] + 4)
        spread = np.where(slices[:, None] == (stencils[owners, None] + np.arange(4)).ravel(), 1.0, 0.0)
        weights, spread = kernels.send(sharing.weights[chosen] * (ranks < counts[owners, None])[..., None], spread)
        shared = xp.reshape(weights[..., None] * rights[:, :, None, :], (len(owners), size, -1))
        terms = spread @ xp.reshape(xp.moveaxis(shared, 1, 2) @ lefts, (4 * len(owners), -1))
        terms = xp.moveaxis(xp.reshape(terms, (len(slices), len(right.labels), -1)), 1, 2)
        self._sum[int(slices[0]) : int(slices[-1]) + 1, left.low : left.high, right.low : right.high] += terms


class _TriangleSum(_Sum):
    def add(self, operands: Triangle, factors: Real, binning: Binning, inner_is_p: bool) -> None:
        inner, middle, dense, sparse = operands
        kernels, middle = self._kernels, middle if inner_is_p else middle.T
        for outer in (dense, sparse):
            runs = [Run.common(rows(inner), rows(outer)), Run.common(columns(inner), rows(middle))]
            runs.append(Run.common(columns(outer), columns(middle)))
            for group in groups(runs, 8 * len(middle.labels) if outer.labels else 0):
                whole, k, j = (run.take(group) for run in runs)
                (x,) = kernels.gather((middle.take(group), k, j))
                step = max(1, WORK_NUMBERS // (_TYPICAL_LABELS * prod(x.shape) // k.longest))
                for i in (whole.part(start, step) for start in range(0, whole.longest, step)):
                    q, p = kernels.gather((inner.take(group), i, k), (outer.take(group), i, j))
                    slices, q = kernels.dense_slices(q, _sharing(binning, i, k, factors[group]))
                    first = outer.low
                    if outer is sparse:
                        own, p = kernels.dense_slices(p, _sharing(binning, i, j, np.ones(len(group)), False))
                        first = own.start * outer.high
                    if q.size and p.size:
                        self._add_term(q, x, p, (slices.start * inner.high, first, middle.low), inner_is_p)

    def _add_term(
        self, q: DeviceArray, x: DeviceArray, p: DeviceArray, firsts: tuple[int, ...], inner_is_p: bool
    ) -> None:
        xp = self._kernels.xp
        half = xp.reshape(self._kernels.product(q, x), (*q.shape[:3], *x.shape[2:]))  # (block, i, inner label, d, j)
        term = xp.tensordot(p, half, axes=((0, 1, 3), (0, 1, 4)))
        inner, outer, d = (slice(first, first + y.shape[2]) for first, y in zip(firsts, (q, p, x), strict=True))
        if inner_is_p:
            self._sum[outer, inner, d] += term
        else:
            self._sum[inner, outer, d] += xp.moveaxis(term, 0, 1)


def cupy_kernels(rank_on_node: int, ranks_on_node: int = 1) -> DeviceKernels:
    """The ranks of a node take its visible GPUs in turn."""
    try:
        import cupy
    except ImportError as error:
        raise InputError(
            '--backend cupy needs CuPy, which does not import. Install it with pip install ".[cupy]", '
            "or use --backend numpy."
        ) from error
    if int(cupy.__version__.partition(".")[0]) < 14:
        raise InputError(f"--backend cupy needs CuPy 14 or later, and found {cupy.__version__}. Upgrade it.")
    try:
        devices = cupy.cuda.runtime.getDeviceCount()
        (device := cupy.cuda.Device(rank_on_node % devices)).use()
        probe = cupy.ones((2, 2))
        cupy.asnumpy(probe @ probe + probe)  # cuBLAS and the run-time compiler load on first use
    except Exception as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(
            f"--backend cupy found no usable GPU ({cause}). Ask for one, or use --backend numpy."
        ) from error
    kernels = DeviceKernels(cupy, cupy.asnumpy, cupy.add.at)
    kernels.memory = max(device.mem_info[1] / -(-ranks_on_node // devices) - _CONTEXT_BYTES, 1.0)
    return kernels
