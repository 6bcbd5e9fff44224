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
from hpcnrg.dmft.checkpoint import open_loop
from hpcnrg.store.folder import record_paths, stored_physics
from hpcnrg.store.records import Record
from tests.harness.commands import TINY, Job, call, deviation, on_ranks, send, settings, sweeps, tokens, write_input

TOLERANCE = 1e-10
CASES = {
    "tiny": TINY,
    "dmft": """
model = { U = 2.0, T = 0.25 }
lattice = { kind = "bethe", filling = 0.9 }
accuracy = { target = 0.1 }
matsubara = { n = 2 }
checkpoint = { interval = 0 }
""",
    "two-orbitals": """
model = { kind = "kanamori", orbitals = 2, U = 0.5, J = 0.1, T = 0.1 }
bath = { Delta = 0.1 }
nrg = { nz = 1, keep = 40, sites = 2 }
psf = { bins_per_decade = 1.5 }
matsubara = { n = 2 }
checkpoint = { interval = 0 }
""",
}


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
    for folder in (root / name for root in (out, out / "dmft") for name in ("", "psf", "checkpoints", "post")):
        with suppress(FileNotFoundError), os.scandir(folder) as entries:
            found |= {(entry.name, entry.inode()) for entry in entries if entry.name.endswith(ending)}
    return found


def kill_later(job, out, steps, delay):
    """After `steps` more files, kill after `delay` seconds, or without one in the next write. False if it ended."""
    seen, leftovers = files(out, ".h5"), files(out, ".tmp")
    target = len(seen) + steps

    def far_enough():
        seen.update(files(out, ".h5"))
        return len(seen) >= target and ("hpcnrg on" in job.out or "DMFT" in job.out)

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


def stored_work(out):
    """The physics, the DMFT iterations, the finished records and the shells of the unfinished ones."""
    for path in (*record_paths(out), *record_paths(out / "dmft"), *out.glob("post/*.h5"), *out.glob("dmft/*.h5")):
        Record.open(path).verify()
    loop = open_loop(out)
    return stored_physics(out), loop.meta["iterations"] if loop else 0, tokens(out), sweeps(out)


def kill_and_resume(source, reference, out, kills, seed, most_ranks, most_steps=12, report=lambda tally: None):
    """Whenever a run ends, it is compared with `reference`, and another starts from nothing."""
    chance, tally, ranks = random.Random(seed), Tally(), 0
    while tally.kills < kills:
        physics, iterations, finished, unfinished, killed = {}, 0, {}, {}, True
        while killed:
            ranks = chance.choice([count for count in range(1, most_ranks + 1) if count != ranks])
            command = [*on_ranks(ranks), "run", source, "--out", out, "--no-plot", *random_layout(chance, ranks)]
            steps, delay = chance.randint(0, most_steps), chance.uniform(0, 0.03) if tally.kills % 2 else None
            leftovers = files(out, ".tmp")
            with Job(*command) as job:
                killed = tally.kills < kills and kill_later(job, out, steps, delay)
                outcome = job.finish()
            assert killed or outcome.code == 0, outcome
            assert "damaged" not in outcome.out, outcome
            earlier, (physics, iterations, now, shells) = (physics, iterations), stored_work(out)
            assert iterations >= earlier[1], "the DMFT loop went back"
            if physics != earlier[0]:  # a refinement replaces all records
                finished, unfinished = {}, {}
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
    parser.add_argument("--input", type=Path, help="an input with a [matsubara] vertex")
    parser.add_argument("--case", choices=CASES, default="tiny", help="a built-in input, without --input")
    parser.add_argument("--steps", type=int, default=12, help="the most files that a run writes before its kill")
    arguments = parser.parse_args()
    folder = Path(tempfile.mkdtemp(prefix="hpcnrg-kills-"))
    print(f"Working in {folder}, which stays if a check fails", flush=True)
    source = arguments.input or write_input(folder, CASES[arguments.case])
    if (unbroken := call("run", source, "--out", folder / "unbroken", "--no-plot")).code:
        parser.exit(unbroken.code, unbroken.err)
    for number in (signal.SIGINT, signal.SIGTERM):  # that run took them over
        signal.signal(number, signal.default_int_handler)
    options = arguments.kills, arguments.seed, arguments.ranks, arguments.steps
    kill_and_resume(source, folder / "unbroken", folder / "out", *options, lambda tally: print(tally, flush=True))
    shutil.rmtree(folder)


if __name__ == "__main__":
    main()
