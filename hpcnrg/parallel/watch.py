"""Noticing a lost host. MPI does not: a rank waits for ever for one that has lost its power or its network.

The hosts form a ring. The first rank of each sends beats to all ranks of the next, from a thread.
"""

import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from hpcnrg.parallel.comm import HostLost
from hpcnrg.parallel.environment import HOST_TIMEOUT, host_timeout

_MISSED_BEATS = 20
_BEAT, _FAREWELL = 1, 2


class _Watch:
    def __init__(self, comm: Any, hosts: list[str], seconds: float, give_up: Callable[[HostLost], None]) -> None:
        self.comm, self.seconds, self.give_up, self.done = comm, seconds, give_up, threading.Event()
        ring, self.own = list(dict.fromkeys(hosts)), hosts[comm.rank]
        self.before, after = (ring[(ring.index(self.own) + step) % len(ring)] for step in (-1, 1))
        self.source, self.is_first = hosts.index(self.before), hosts.index(self.own) == comm.rank
        self.listeners = [rank for rank, host in enumerate(hosts) if host == after and self.is_first]
        self.sending: list[Any] = []
        self.relieved = False

    def _send(self, word: int) -> None:
        with suppress(RuntimeError):  # MPI's errors. The silence that follows says more
            self.sending += [self.comm.isend(word, rank) for rank in self.listeners]

    def _hear(self) -> bool:
        heard = False
        with suppress(RuntimeError):
            self.sending = [request for request in self.sending if not request.Test()]
            while not self.relieved and self.comm.iprobe(self.source):
                heard, self.relieved = True, self.comm.recv(source=self.source) == _FAREWELL
        return heard

    def run(self) -> None:
        # Silence is counted in this thread's own pauses, so the time for which a job is suspended does not count.
        silence, pause, leaving = 0.0, self.seconds / _MISSED_BEATS, False
        while silence < self.seconds:
            if leaving:
                time.sleep(pause := 1e-3)
            else:
                leaving = self.done.wait(pause)
                self._send(_FAREWELL if leaving else _BEAT)
            if self._hear():
                silence = 0.0
            elif leaving or not self.relieved:
                silence += pause
            if leaving and self.relieved and not self.sending:
                return
        if not self.is_first:  # the first speaks for its host
            time.sleep(2 * self.seconds / _MISSED_BEATS + 2)
        cause = f"{self.own} has not heard from {self.before} for {self.seconds:g} s, so the job ends."
        remedy = f"Run the same command again to resume. If that host was only slow, raise {HOST_TIMEOUT}."
        self.give_up(HostLost(f"{cause} {remedy}"))


@contextmanager
def watching(comm: Any, give_up: Callable[[HostLost], None]) -> Iterator[None]:
    """Collective over an mpi4py communicator whose library allows threads. `give_up` must end the process."""
    hosts, timeouts = zip(*comm.allgather((socket.gethostname(), host_timeout())), strict=True)
    if len(set(hosts)) == 1 or not timeouts[0]:
        yield
        return
    watch = _Watch(comm.Dup(), list(hosts), timeouts[0], give_up)
    thread = threading.Thread(target=watch.run, daemon=True)
    thread.start()
    try:
        yield
    finally:
        watch.done.set()
        thread.join()
        watch.comm.Free()
