"""Kill runs with SIGKILL, resume them on other numbers of ranks, and compare them with an unbroken run.

Every other kill hits a file that is being written. The seed fixes the ranks, the layout, and the step and delay of
each kill. Which instruction it then hits is up to the scheduler.
"""

import argparse
import os
import random
import shutil
import signal
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from hpcnrg import hdf5
from hpcnrg.store.folder import record_paths
from hpcnrg.store.records import Record
from tests.commands import Job, call, deviation, on_ranks, send, settings, sweeps, tokens, write_input

TOLERANCE = 1e-10


@dataclass
class Tally:
    kills: int = 0
    during_a_write: int = 0
    sweeps_resumed: int = 0
    results: int = 0
    deviation: float = 0.0


def files(out, ending):
    """With their inodes, so that a replaced checkpoint counts as new."""
    found = set()
    for folder in (out, out / "psf", out / "checkpoints"):
        with suppress(FileNotFoundError), os.scandir(folder) as entries:
            found |= {(entry.name, entry.inode()) for entry in entries if entry.name.endswith(ending)}
    return found


def kill_later(job, out, steps, delay):
    """After `steps` more files, kill after `delay` seconds, or without one in the next write. False if it ended."""
    seen, leftovers = files(out, ".h5"), files(out, ".tmp")
    target = len(seen) + steps

    def far_enough():
        seen.update(files(out, ".h5"))
        return len(seen) >= target and "hpcnrg on" in job.out

    def caught_writing():
        if not files(out, ".tmp") - leftovers:
            return False
        send(ranks, signal.SIGSTOP)
        time.sleep(0.02)
        if files(out, ".tmp") - leftovers:
            return True
        send(ranks, signal.SIGCONT)
        return False

    if not job.wait_for(far_enough):
        return False
    ranks = job.ranks()
    if delay is None:
        job.wait_for(caught_writing, pause=3e-4)
    else:
        time.sleep(delay)
    if job.process.poll() is not None:
        return False
    job.kill()
    return True


def random_layout(chance, ranks):
    team = chance.randint(1, ranks)
    blocks = chance.choice([count for count in range(1, team + 1) if team % count == 0])
    io = chance.choice(["mpio", "mpio", "per-rank"] if hdf5.HAS_MPIO else ["per-rank"])
    return settings(parallel__ranks_per_psf=team, parallel__block_groups=blocks, checkpoint__io=io)


def kill_and_resume(source, reference, out, kills, seed, most_ranks, report=lambda tally: None):
    """Whenever a run ends, it is compared with `reference`, and another starts from nothing."""
    chance, tally, ranks = random.Random(seed), Tally(), 0
    while tally.kills < kills:
        finished, unfinished, killed = {}, {}, True
        while killed:
            ranks = chance.choice([count for count in range(1, most_ranks + 1) if count != ranks])
            command = [*on_ranks(ranks), "run", source, "--out", out, "--no-plot", *random_layout(chance, ranks)]
            steps, delay = chance.randint(0, 12), chance.uniform(0, 0.03) if tally.kills % 2 else None
            leftovers = files(out, ".tmp")
            with Job(*command) as job:
                killed = tally.kills < kills and kill_later(job, out, steps, delay)
                outcome = job.finish()
            assert killed or outcome.code == 0, outcome
            assert "damaged" not in outcome.out, outcome
            for path in record_paths(out):
                Record.open(path).verify()
            now, shells = tokens(out), sweeps(out)
            assert finished.items() <= now.items(), "finished work was done again"
            for name, shell in unfinished.items():
                assert f"{name}.h5" in now or shells[name] >= shell, "a sweep went back"
                assert killed or f"Resuming {name} at shell {shell}" in outcome.out, outcome
                tally.sweeps_resumed += f"Resuming {name} at shell {shell}" in outcome.out
            finished, unfinished = now, {name: shell for name, shell in shells.items() if f"{name}.h5" not in now}
            tally.kills += killed
            tally.during_a_write += bool(files(out, ".tmp") - leftovers)
        assert not files(out, ".tmp") and not shells, "the finished run left files behind"
        found = deviation(out, reference)
        assert found < TOLERANCE, f"the result differs by {found}"
        tally.results, tally.deviation = tally.results + 1, max(tally.deviation, found)
        report(tally)
        shutil.rmtree(out)
    return tally


def main():
    parser = argparse.ArgumentParser(prog="tools/kill_test", description=__doc__)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--ranks", type=int, default=4, choices=range(2, 65), metavar="P", help="at most (default: 4)")
    parser.add_argument("--input", type=Path, help="an input with a [matsubara] vertex (default: a tiny one)")
    arguments = parser.parse_args()
    folder = Path(tempfile.mkdtemp(prefix="hpcnrg-kills-"))
    print(f"Working in {folder}, which stays if a check fails", flush=True)
    source = arguments.input or write_input(folder)
    if (unbroken := call("run", source, "--out", folder / "unbroken", "--no-plot")).code:
        parser.exit(unbroken.code, unbroken.err)
    for number in (signal.SIGINT, signal.SIGTERM):  # that run took them over
        signal.signal(number, signal.default_int_handler)
    options = arguments.kills, arguments.seed, arguments.ranks
    kill_and_resume(source, folder / "unbroken", folder / "out", *options, lambda tally: print(tally, flush=True))
    shutil.rmtree(folder)


if __name__ == "__main__":
    main()
