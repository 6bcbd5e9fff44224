"""The kernels on a GPU, as the host plans them. Only this module imports CuPy.

Each kernel gathers the blocks of a batch into a padded array, multiplies all of them at once, and scatters the result.
The host only queues that, with the offsets and energies of the rows and columns. They cross when the step is over.
"""

import socket
from collections.abc import Callable
from math import inf
from typing import Any

import numpy as np

from hpcnrg.arrays import Array, DeviceArray, Precision, Real
from hpcnrg.errors import InputError
from hpcnrg.kernels import launches
from hpcnrg.kernels.batch import Batch, Binning, Triangle
from hpcnrg.kernels.launches import Launches, Slicing
from hpcnrg.kernels.padding import Run, Transitions, Window, columns, groups, rows
from hpcnrg.kernels.queue import Buffer, Queue

_TYPICAL_LABELS = 48  # of a sliced operator in one shell
_CONTEXT_BYTES = 5e8  # that CUDA and cuBLAS take in each process


class DeviceKernels:
    """`add_at(array, indices, values)` adds to a flat array, also where indices repeat.

    Ranks with the same `identity` use the same GPU, and each takes `overhead` bytes of its `memory`.
    """

    batch_numbers = 2**25
    memory, overhead, identity = inf, 0.0, ""
    precision: Precision = np.float64

    def __init__(
        self, xp: Any, to_host: Callable[[DeviceArray], Real], add_at: Callable[..., None], device: Any = None
    ) -> None:
        place = {} if device is None else {"device": device}
        self.xp, self.to_host, self.queue, self.launches = xp, to_host, Queue(xp, place), Launches(xp, add_at, place)

    def buffer(self, size: int) -> Buffer:
        self.queue.put(self.launches.allocate, buffer := Buffer(), size, self.precision.__name__)
        return buffer

    def upload(self, flat: Array) -> Buffer:
        self.queue.put(setattr, buffer := Buffer(), "array", np.concatenate([flat, [0.0]], dtype=self.precision))
        return buffer

    def download(self, buffer: Buffer) -> Array:
        self.finish()
        return self.to_host(buffer.array)[:-1]

    def finish(self) -> None:
        self.queue.run()

    def add(self, out: Batch, blocks: Batch) -> None:
        runs, out = (
            (Run.common(rows(out), rows(blocks)), Run.common(columns(out), columns(blocks))),
            _with(out, blocks.labels),
        )
        for group in groups(list(runs), len(blocks.labels), False):
            i, j = (run.take(group) for run in runs)
            self.queue.put(
                self.launches.add, Window.of(out.take(group), i, j, False), Window.of(blocks.take(group), i, j)
            )

    def multiply(self, out: Batch, left: Batch, right: Batch, factors: Real | None = None) -> None:
        first, count = left.low * len(right.labels) + right.low, len(left.labels) * len(right.labels)
        runs, out = _product_runs(out, left, right), _with(out, range(first, first + count))
        for group in groups(runs, count):
            i, j, k = (run.take(group) for run in runs)
            own = (
                None
                if factors is None or np.all(factors[group] == 1)
                else factors[group, None, None].astype(self.precision)
            )
            operands = Window.of(left.take(group), i, j), Window.of(right.take(group), j, k)
            self.queue.put(self.launches.multiply, Window.of(out.take(group), i, k, False), *operands, own)

    def add_sliced(self, out: Batch, slices: range, left: Batch, right: Batch, factors: Real, binning: Binning) -> None:
        members, runs = left.high * right.high, _product_runs(out, left, right)
        for group in groups(runs, len(slices) * members):
            i, j, k = (run.take(group) for run in runs)
            slicing = Slicing.of(Transitions.of(binning, i, j, factors[group]), slices)
            if slots := slicing.slots:
                target = Window.of(
                    _with(out.take(group), range(slots.start * members, slots.stop * members)), i, k, False
                )
                operands = Window.of(left.take(group), i, j), slicing, Window.of(right.take(group), j, k)
                self.queue.put(self.launches.add_sliced, target, *operands)

    def pair_sum(self, shape: tuple[int, int, int]) -> "_PairSum":
        return _PairSum(self, shape)

    def triangle_sum(self, shape: tuple[int, int, int]) -> "_TriangleSum":
        return _TriangleSum(self, shape)


def _with(batch: Batch, labels: range) -> Batch:
    return batch._replace(low=labels.start, high=labels.stop)


def _product_runs(out: Batch, left: Batch, right: Batch) -> list[Run]:
    bounds = (rows(out), rows(left)), (columns(left), rows(right)), (columns(out), columns(right))
    return [Run.common(*pair) for pair in bounds]


class _Sum:
    def __init__(self, kernels: DeviceKernels, shape: tuple[int, int, int]) -> None:
        self._kernels, self._sum = kernels, Buffer()
        self._sum.array = kernels.launches.zeros(shape, kernels.xp.float64)

    def total(self) -> Real:
        self._kernels.finish()
        return self._kernels.to_host(self._sum.array)

    def resume(self, total: Real, labels: slice) -> None:
        self._kernels.queue.put(self._sum.array.__setitem__, (slice(None), slice(None), labels), total)


class _PairSum(_Sum):
    def add(self, left: Batch, right: Batch, factors: Real, binning: Binning) -> None:
        kernels, labels = self._kernels, (slice(left.low, left.high), slice(right.low, right.high))
        runs = Run.common(rows(left), rows(right)), Run.common(columns(left), columns(right))
        for group in groups(list(runs), 4 * len(left.labels) * len(right.labels)):
            i, j = (run.take(group) for run in runs)
            sides = (Window.of(x.take(group), i, j, False) for x in (left, right))  # their padding has no weight
            transitions = Transitions.of(binning, i, j, factors[group])
            kernels.queue.put(kernels.launches.add_pairs, self._sum, labels, *sides, transitions)


class _TriangleSum(_Sum):
    def add(self, operands: Triangle, factors: Real, binning: Binning, inner_is_p: bool) -> None:
        inner, middle, dense, sparse = operands
        kernels, middle = self._kernels, middle if inner_is_p else middle.T
        for outer in (dense, sparse):
            runs = [Run.common(rows(inner), rows(outer)), Run.common(columns(inner), rows(middle))]
            runs.append(Run.common(columns(outer), columns(middle)))
            for group in groups(runs, 8 * len(middle.labels) if outer.labels else 0):
                whole, k, j = (run.take(group) for run in runs)
                x = Window.of(middle.take(group), k, j)
                step = max(1, launches.WORK_NUMBERS // (_TYPICAL_LABELS * len(group) * len(middle.labels) * j.longest))
                for i in (whole.part(start, step) for start in range(0, whole.longest, step)):
                    of_q = Slicing.of(Transitions.of(binning, i, k, factors[group]))
                    of_p = (
                        Slicing.of(Transitions.of(binning, i, j, np.ones(len(group)), False))
                        if outer is sparse
                        else None
                    )
                    firsts = (
                        of_q.slots.start * inner.high,
                        middle.low,
                        of_p.slots.start * outer.high if of_p else outer.low,
                    )
                    q, p = (Window.of(inner.take(group), i, k), of_q), (Window.of(outer.take(group), i, j), of_p)
                    kernels.queue.put(kernels.launches.add_triangles, self._sum, firsts, q, x, p, inner_is_p)


def cupy_kernels(rank_on_node: int) -> DeviceKernels:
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
    # SLURM shows each rank only its own GPU, as number 0. Its place on the bus tells them apart.
    kernels.identity = f"{socket.gethostname()} {device.pci_bus_id}"
    kernels.memory, kernels.overhead = device.mem_info[1], _CONTEXT_BYTES
    return kernels
