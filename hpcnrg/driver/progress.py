"""Progress with the time left: a bar on a terminal, and plain lines in a log file."""

import os
import stat
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from hpcnrg.parallel.comm import Comm

_LAUNCHERS = ("mpiexec", "mpirun", "orterun", "prterun", "srun")
LOG_SECONDS = 5.0


def clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{rest:02}"


def _on_terminal() -> bool:
    """A launcher stands between its ranks and the screen, so it is the launcher's output that counts."""
    with suppress(psutil.Error, OSError, ValueError):
        if stat.S_ISREG(os.fstat(sys.stdout.fileno()).st_mode):
            return False
        for parent in psutil.Process().parents():
            if parent.name().startswith(_LAUNCHERS):
                return str(Path(f"/proc/{parent.pid}/fd/1").readlink()).startswith(("/dev/pts", "/dev/tty"))
    return sys.stdout.isatty()


class Reporter:
    """All ranks report their work. Only rank 0 prints, and only if `verbose`."""

    def __init__(self, comm: Comm, verbose: bool) -> None:
        self.comm, self.verbose, self.speaks = comm, verbose, verbose and comm.rank == 0
        self._stages = 0

    def say(self, text: str) -> None:
        if self.speaks:
            with suppress(OSError):  # a full disk or a closed pipe must not end the run
                print(text, flush=True)

    @contextmanager
    def stage(self, title: str) -> Iterator[Callable[[float], None]]:
        """Collective. Yields a function that takes the share of the stage that this rank has just done."""
        self._stages += 1
        topic, start = f"stage {self._stages}", time.monotonic()
        with self._display(title) as show:

            def advance(share: float = 0.0) -> None:
                if share:
                    self.comm.send_note(topic, share)
                if self.speaks and (done := min(self.comm.notes(topic), 0.999)) > 0:
                    show(done, (time.monotonic() - start) * (1 - done) / done)

            yield advance
            self.comm.barrier(while_waiting=advance)
        self.say(f"{title}: done in {clock(time.monotonic() - start)}")

    @contextmanager
    def _display(self, title: str) -> Iterator[Callable[[float, float], None]]:
        if self.speaks and _on_terminal():
            from rich.console import Console
            from rich.progress import BarColumn, Progress, TextColumn

            columns = TextColumn(title), BarColumn(), TextColumn("{task.percentage:3.0f}% {task.description}")
            with Progress(*columns, console=Console(force_terminal=True), transient=True, refresh_per_second=2) as bar:
                task = bar.add_task("", total=1.0)
                yield lambda done, left: bar.update(task, completed=done, description=f"{clock(left)} left")
            return
        start = last = time.monotonic()
        shown = 0.0

        def log(done: float, left: float) -> None:
            nonlocal last, shown
            now = time.monotonic()
            if done > shown and now - last > max(LOG_SECONDS, (now - start + left) / 25):
                last, shown = now, done
                self.say(f"{title}: {int(100 * done)}%, {clock(left)} left")

        yield log
