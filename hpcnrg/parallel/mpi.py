"""Groups of MPI ranks. This is the only module that imports mpi4py.

Every collective starts with a roll call, in which a waiting rank sleeps and so frees its core. A rank that leaves a
group, for whatever reason, answers the next roll call with "gone". So either all members go on to exchange data, or
none does, and a failure leaves no rank behind in a collective. Arrays travel in pieces, since an MPI count is a
32-bit integer.
"""

import os
import signal
import sys
import time
import traceback
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

import numpy as np
from mpi4py import MPI

from hpcnrg.arrays import Array, Integers, Real
from hpcnrg.errors import HpcnrgError, Stopped
from hpcnrg.parallel.comm import Comm, LastWords, Value
from hpcnrg.parallel.watch import watching

MAX_COUNT = 2**26  # numbers per message
PATIENCE_SECONDS = 120.0  # for the other ranks to notice a failure, before the job is aborted
_ABORT_SECONDS = 10
_SMALL_COUNT = 2**17  # up to here, latency counts for more than bandwidth
_SPIN_SECONDS = 1e-4
_LONGEST_SLEEP = 2e-3
_GONE = -1
_FAILED, _OUTRANKED = "failed", "outranked"


class _PeerFailed(BaseException):
    """Unwinds this rank's stack to the `shared_fate` block."""


def _wait(request: Any, while_waiting: Callable[[], object] | None = None) -> None:
    """Sleeps ever longer, but never for more than a small part of the time already spent."""
    start = time.monotonic()
    while not request.Test():
        if (waited := time.monotonic() - start) < _SPIN_SECONDS:
            os.sched_yield()
            continue
        if while_waiting:
            while_waiting()
        time.sleep(min(waited / 8, _LONGEST_SLEEP))


def _pieces(array: Array) -> list[Array]:
    flat = array.reshape(-1)
    return [flat[start : start + MAX_COUNT] for start in range(0, len(flat), MAX_COUNT)]


def _portable(error: BaseException, rank: int) -> BaseException:
    if isinstance(error, HpcnrgError | KeyboardInterrupt):
        return error
    if isinstance(error, MemoryError):
        return MemoryError(str(error))
    details = "".join(traceback.format_exception(error)).rstrip()
    return HpcnrgError(f"rank {rank} failed: {error!r}\n{details}")


class _Channel:
    """Notes between all ranks of a job, outside the order of their collectives."""

    def __init__(self, comm: Any, last_words: LastWords | None) -> None:
        self.comm, self.rank, self.last_words = comm.Dup(), comm.rank, last_words
        self.totals: defaultdict[str, float] = defaultdict(float)
        self.sent = np.zeros(comm.size, np.int64)
        self.received = 0
        self.pending: list[Any] = []
        self.left: list[MpiComm] = []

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

    def abort(self, error: BaseException) -> None:
        signal.alarm(_ABORT_SECONDS)  # ends this process even if the launcher, or the disk, is out of reach
        if self.last_words:
            self.last_words(error)
        prefix = "" if isinstance(error, Stopped) else "error: "
        with suppress(OSError):
            print(f"hpcnrg: {prefix}{_portable(error, self.rank)}", file=sys.stderr, flush=True)
        time.sleep(1)  # or the launcher may drop the message
        MPI.COMM_WORLD.Abort(code := getattr(error, "exit_code", 1))
        os._exit(code)  # MPICH's abort returns if the launcher is slow to act

    def close(self, error: BaseException | None, cut_short: bool) -> list[BaseException]:
        """Meet all ranks, and return their errors."""
        rank, start = self.comm.rank, time.monotonic()
        # The first rank with a real failure speaks, or else the first that stopped.
        stopped = isinstance(error, Stopped)
        outranked = f"{_OUTRANKED} stop" if stopped else _OUTRANKED
        if error:
            self.send(_FAILED, 1, range(self.comm.size))
            self.send(outranked, 1, range(rank + 1, self.comm.size))
            if not stopped:
                self.send(f"{_OUTRANKED} stop", 1, range(self.comm.size))

        def lose_patience() -> None:
            self.receive()
            if error and not self.totals[outranked] and time.monotonic() - start > PATIENCE_SECONDS:
                self.abort(error)

        _wait(self.comm.Ibarrier(), lose_patience)
        self.receive(int(self.comm.allreduce(self.sent)[rank]))
        MPI.Request.Waitall(self.pending)
        for group in self.left:
            group.free()
        errors = [error for error in self.comm.allgather(error and _portable(error, rank)) if error]
        if self.comm.allreduce(cut_short, MPI.LOR) and not errors:
            errors = [HpcnrgError("the ranks fell out of step: one ended while another still expected it.")]
        self.comm.Free()
        return errors


class MpiComm(Comm):
    def __init__(self, native: Any, channel: _Channel | None = None, place: tuple[int, int] | None = None) -> None:
        super().__init__(place)
        self._last_words: LastWords | None = None
        self.native, self.rank, self.size = native, native.rank, native.size
        self._channel = channel
        self._calls: list[tuple[Any, Integers]] = []  # open roll calls, whose buffers must stay alive
        self._dissolved = False

    def _answer(self, number: int) -> tuple[Any, Integers]:
        answers = np.full(self.size, number, np.int64)
        self._calls.append((self.native.Iallgather(MPI.IN_PLACE, answers), answers))
        return self._calls[-1]

    def _roll_call(self, number: int = 0, while_waiting: Callable[[], object] | None = None) -> list[int]:
        """Every rank's number."""
        request, answers = self._answer(number)
        _wait(request, while_waiting)
        self._calls.pop()
        if _GONE in answers:
            self._dissolved = True
            raise _PeerFailed
        return list(answers.tolist())

    def _leave(self) -> None:
        if not self._dissolved:
            self._answer(_GONE)
        if self._channel:
            self._channel.left.append(self)
        else:
            self.free()

    def free(self) -> None:
        """For a group that all its members have left."""
        if self._calls:
            _wait(self._calls[0][0])
        if len(self._calls) < 2:  # else this rank was interrupted in a roll call, and its farewell has no match
            self.native.Free()

    def barrier(self, while_waiting: Callable[[], object] | None = None) -> None:
        self._roll_call(0, while_waiting)

    def _gather(self, mine: Array) -> list[Array]:
        """Every rank's flat array."""
        counts = self._roll_call(len(mine))
        flat = np.empty(sum(counts), mine.dtype)
        parts = np.split(flat, np.cumsum(counts)[:-1])
        if len(flat) <= min(_SMALL_COUNT, MAX_COUNT):
            _wait(self.native.Iallgatherv(mine, (flat, counts)))
            return parts
        self.barrier()  # a rank may have run out of memory
        if len(flat) <= MAX_COUNT:
            self.native.Allgatherv(mine, (flat, counts))
            return parts
        parts[self.rank][:] = mine
        for rank, part in enumerate(parts):
            for piece in _pieces(part):
                self.native.Bcast(piece, rank)
        return parts

    def allgather(self, value: Value) -> list[Value]:
        return [MPI.pickle.loads(part) for part in self._gather(np.frombuffer(MPI.pickle.dumps(value), np.uint8))]

    def broadcast(self, value: Value) -> Value:
        message = MPI.pickle.dumps(value) if self.rank == 0 else b""
        result: Value = MPI.pickle.loads(self._gather(np.frombuffer(message, np.uint8))[0])
        return result

    def allgather_arrays(self, array: Real) -> list[Real]:
        shapes, parts = self.allgather(array.shape), self._gather(np.ascontiguousarray(array).reshape(-1))
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]

    def exchange(self, arrays: list[Real]) -> list[Real]:
        self.barrier()
        kinds = self.native.alltoall([(array.shape, array.dtype) for array in arrays])
        received = [arrays[rank] if rank == self.rank else np.empty(*kind) for rank, kind in enumerate(kinds)]
        # One buffer, made before the roll call, so that no rank runs out of memory halfway.
        with_gaps = (x.nbytes for rank, x in enumerate(arrays) if rank != self.rank and not x.flags.c_contiguous)
        buffer = np.empty(max(with_gaps, default=0), np.uint8)
        self.barrier()
        for distance in range(1, self.size):
            source, target = (self.rank - distance) % self.size, (self.rank + distance) % self.size
            outgoing = arrays[target]
            if not outgoing.flags.c_contiguous:
                outgoing = buffer[: outgoing.nbytes].view(outgoing.dtype).reshape(outgoing.shape)
                outgoing[...] = arrays[target]
            requests = [self.native.Irecv(piece, source) for piece in _pieces(received[source])]
            requests += [self.native.Isend(piece, target) for piece in _pieces(outgoing)]
            while not MPI.Request.Testall(requests):
                os.sched_yield()
        return received

    def sum(self, array: Array) -> Array:
        array = np.asarray(array, order="C")
        if len(set(sizes := self._roll_call(array.nbytes))) > 1:
            raise ValueError(f"the ranks sum arrays of different sizes: {sizes} bytes")
        for piece in _pieces(array):
            if len(piece) <= _SMALL_COUNT:
                _wait(self.native.Iallreduce(MPI.IN_PLACE, piece))
            else:
                self.native.Allreduce(MPI.IN_PLACE, piece)
        return array

    @contextmanager
    def split(self, colour: int) -> Iterator[Comm]:
        self.barrier()
        group = MpiComm(self.native.Split(colour, self.rank), self._channel)
        try:
            yield group
        finally:
            group._leave()

    @contextmanager
    def apart(self, colour: int) -> Iterator[Comm]:
        place = self.on_node()
        self.barrier()
        native = self.native.Split(colour, self.rank)
        group = MpiComm(native, None, place)
        group._last_words = self._channel.last_words if self._channel else None
        yield group if group.size > 1 else Comm(place)
        native.Free()

    def on_node(self) -> tuple[int, int]:
        if self._place:
            return self._place
        self.barrier()
        node = self.native.Split_type(MPI.COMM_TYPE_SHARED)
        place = node.rank, node.size
        node.Free()
        return place

    @contextmanager
    def shared_fate(self, last_words: LastWords | None = None) -> Iterator[None]:
        if self._channel:
            yield
            return
        channel, has_threads = (
            _Channel(self.native, last_words or self._last_words),
            MPI.Query_thread() == MPI.THREAD_MULTIPLE,
        )
        with watching(channel.comm, channel.abort) if has_threads else nullcontext(), self._joined(channel):
            yield

    @contextmanager
    def _joined(self, channel: _Channel) -> Iterator[None]:
        # The caller's communicator carries none of our messages, and stays usable after a failure.
        outer = self.native
        inner = MpiComm(outer.Dup(), channel)
        self.native, self._channel, self._calls = inner.native, channel, inner._calls
        error: BaseException | None = None
        cut_short = False
        try:
            yield
        except _PeerFailed:
            cut_short = True
        except BaseException as caught:
            error = caught
        inner._dissolved = self._dissolved
        inner._leave()
        self.native, self._channel, self._calls, self._dissolved = outer, None, [], False
        # A stop on one rank must not hide a failure on another.
        if errors := sorted(channel.close(error, cut_short), key=lambda error: isinstance(error, Stopped)):
            raise errors[0] from error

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


def world() -> Any:
    return MPI.COMM_WORLD


def is_communicator(candidate: object) -> bool:
    return isinstance(candidate, MPI.Intracomm) and candidate != MPI.COMM_NULL


def library() -> str:
    return " ".join(MPI.Get_library_version().split("\n")[0].split(",")[0].split())
