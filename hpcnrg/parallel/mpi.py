"""Groups of MPI ranks. This is the only module that imports mpi4py.

Every collective starts with a barrier that sleeps, so that a waiting rank frees its core and hears of failures
elsewhere. Arrays travel in pieces, since an MPI count is a 32-bit integer.
"""

import os
import sys
import time
import traceback
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import prod
from typing import Any

import numpy as np
from mpi4py import MPI

from hpcnrg.arrays import Array, Real
from hpcnrg.errors import HpcnrgError
from hpcnrg.parallel.comm import Comm, Value

MAX_COUNT = 2**26  # numbers per message
_SPIN_SECONDS = 2e-3
_PATIENCE_SECONDS = 120.0  # for the other ranks to notice a failure, before the job is aborted
_FAILED = "failed"


class _PeerFailed(BaseException):
    """Unwinds this rank's stack to the `shared_fate` block."""


class _Channel:
    """Notes between all ranks of a job, outside the order of their collectives."""

    def __init__(self, comm: Any) -> None:
        self.comm = comm.Dup()
        self.totals: Counter[str] = Counter()
        self.sent = np.zeros(comm.size, np.int64)
        self.received = 0
        self.pending: list[Any] = []

    def send(self, topic: str, value: float, ranks: range) -> None:
        self.pending = [request for request in self.pending if not request.Test()]
        for rank in ranks:
            self.pending.append(self.comm.isend((topic, value), rank))
            self.sent[rank] += 1

    def receive(self, expected: int = 0) -> None:
        while self.received < expected or self.comm.iprobe():
            topic, value = self.comm.recv()
            self.totals[topic] += value
            self.received += 1

    def close(self, error: BaseException | None) -> list[BaseException]:
        """Meet all ranks, and return their errors."""
        request, start = self.comm.Ibarrier(), time.monotonic()
        while not request.Test():
            self.receive()
            time.sleep(1e-3)
            if error and time.monotonic() - start > _PATIENCE_SECONDS:
                print(f"hpcnrg: error: {error}", file=sys.stderr, flush=True)
                self.comm.Abort(getattr(error, "exit_code", 1))
        self.receive(int(self.comm.allreduce(self.sent)[self.comm.rank]))
        MPI.Request.Waitall(self.pending)
        errors = self.comm.allgather(error and _portable(error, self.comm.rank))
        self.comm.Free()
        return [error for error in errors if error]


def _portable(error: BaseException, rank: int) -> BaseException:
    if isinstance(error, HpcnrgError | KeyboardInterrupt | MemoryError):
        return error
    details = "".join(traceback.format_exception(error)).rstrip()
    return HpcnrgError(f"rank {rank} failed: {error!r}\n{details}")


class MpiComm(Comm):
    def __init__(self, native: Any, channel: _Channel | None = None) -> None:
        super().__init__()
        self.native, self.rank, self.size = native, native.rank, native.size
        self._channel = channel

    def barrier(self, while_waiting: Callable[[], None] | None = None) -> None:
        request, start = self.native.Ibarrier(), time.monotonic()
        while not request.Test():
            if time.monotonic() - start < _SPIN_SECONDS:
                os.sched_yield()
                continue
            self.poll()
            if while_waiting:
                while_waiting()
            time.sleep(3e-4)

    def allgather(self, value: Value) -> list[Value]:
        self.barrier()
        return list(self.native.allgather(value))

    def broadcast(self, value: Value) -> Value:
        self.barrier()
        result: Value = self.native.bcast(value)
        return result

    def allgather_arrays(self, array: Real) -> list[Real]:
        shapes = self.allgather(array.shape)
        counts = [prod(shape) for shape in shapes]
        flat = np.empty(sum(counts))
        parts = np.split(flat, np.cumsum(counts)[:-1])
        if len(flat) <= MAX_COUNT:
            self.native.Allgatherv(np.ascontiguousarray(array), (flat, counts))
        else:
            parts[self.rank][:] = array.ravel()
            for rank, part in enumerate(parts):
                for piece in _pieces(part):
                    self.native.Bcast(piece, rank)
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]

    def exchange(self, arrays: list[Real]) -> list[Real]:
        self.barrier()
        shapes = self.native.alltoall([array.shape for array in arrays])
        received = [arrays[rank] if rank == self.rank else np.empty(shape) for rank, shape in enumerate(shapes)]
        for distance in range(1, self.size):
            source, target = (self.rank - distance) % self.size, (self.rank + distance) % self.size
            outgoing = np.ascontiguousarray(arrays[target])
            requests = [self.native.Irecv(piece, source) for piece in _pieces(received[source])]
            MPI.Request.Waitall(requests + [self.native.Isend(piece, target) for piece in _pieces(outgoing)])
        return received

    def sum(self, array: Array) -> Array:
        array = np.ascontiguousarray(array)
        self.barrier()
        for piece in _pieces(array):
            self.native.Allreduce(MPI.IN_PLACE, piece)
        return array

    @contextmanager
    def split(self, colour: int) -> Iterator[Comm]:
        self.barrier()
        native = self.native.Split(colour, self.rank)
        yield MpiComm(native, self._channel)
        native.Free()  # not after an error, which may have left a barrier open

    def on_node(self) -> tuple[int, int]:
        self.barrier()
        node = self.native.Split_type(MPI.COMM_TYPE_SHARED)
        place = node.rank, node.size
        node.Free()
        return place

    @contextmanager
    def shared_fate(self) -> Iterator[None]:
        if self._channel:
            yield
            return
        # A failure leaves barriers open, so the caller's communicator must not carry them.
        outer, self.native = self.native, self.native.Dup()
        self._channel = channel = _Channel(outer)
        error: BaseException | None = None
        try:
            yield
        except _PeerFailed:
            pass
        except BaseException as caught:
            error = caught
            channel.send(_FAILED, 1, range(self.size))
        inner, self.native, self._channel = self.native, outer, None
        if errors := channel.close(error):
            raise errors[0] from (error if error is not errors[0] else None)
        inner.Free()

    def poll(self) -> None:
        if self.notes(_FAILED):
            raise _PeerFailed

    def send_note(self, topic: str, value: float, to_all: bool = False) -> None:
        if self._channel:
            self._channel.send(topic, value, range(self._channel.comm.size if to_all else 1))

    def notes(self, topic: str) -> float:
        if not self._channel:
            return 0.0
        self._channel.receive()
        return self._channel.totals[topic]


def _pieces(array: Array) -> list[Array]:
    flat = array.reshape(-1)
    return [flat[start : start + MAX_COUNT] for start in range(0, len(flat), MAX_COUNT)]


def world() -> Any:
    return MPI.COMM_WORLD


def is_communicator(candidate: object) -> bool:
    return isinstance(candidate, MPI.Intracomm) and candidate != MPI.COMM_NULL


def library() -> str:
    return " ".join(MPI.Get_library_version().split("\n")[0].split(",")[0].split())
