"""Requests to stop at the next safe point: signals, and the wall-time limit."""

import signal
import time
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hpcnrg.parallel.comm import Comm

_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)
_TOPIC = "stop"
_RESERVE = 3.0  # seconds for the launcher, the last checkpoint and the exit, however short the steps are


class StopRequest:
    def __init__(self, walltime: float | None = None, started: float | None = None) -> None:
        self._last = time.monotonic()
        self._deadline = None if walltime is None else (started or self._last) + walltime - _RESERVE
        self._longest_step = 0.0
        self._signalled = self._announced = self._worked = False
        self.world: Comm | None = None  # if groups of ranks work apart, all of them: they stop together

    def listen(self) -> None:
        """Catch the signals from now on. For the command line: a library leaves its caller's handlers alone."""

        def note(number: int, _: object) -> None:
            self._signalled = True
            if number == signal.SIGINT:  # a second Ctrl-C ends the run at once
                signal.signal(number, signal.SIG_DFL)

        for number in _SIGNALS:
            signal.signal(number, note)

    def step_done(self) -> None:
        """Note work that a checkpoint can keep. Time alone never stops a run before its first such step."""
        now = time.monotonic()
        if self._worked:
            self._longest_step = max(self._longest_step, now - self._last)
        self._last, self._worked = now, True

    def pending(self, comm: "Comm") -> bool:
        """Not collective. One rank's request reaches the others a moment later."""
        comm = self.world or comm
        # The next step may be longer than any so far, and a checkpoint follows it.
        late = self._deadline is not None and time.monotonic() + 2 * self._longest_step > self._deadline
        if (self._signalled or (late and self._worked)) and not self._announced:
            self._announced = True
            comm.send_note(_TOPIC, 1, to_all=True)
        return self._announced or comm.notes(_TOPIC) > 0
