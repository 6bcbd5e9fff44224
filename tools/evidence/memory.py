"""What `hpcnrg estimate` and the check before a run predict, against what the run takes."""

import json
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import hpcnrg
from hpcnrg.driver import budget
from hpcnrg.driver.cost import Machine
from hpcnrg.driver.job import Job, Request
from hpcnrg.driver.lattice import first_history
from hpcnrg.outputs import read_input
from tools.evidence import report
from tools.evidence.release import SPECTRUM, VERTEX
from tools.evidence.runs import RANKS, STORE, launcher, single_examples, solved_input, usage

HUND = {"model": {"kind": "kanamori", "orbitals": 2, "U": 0.2, "J": 0.2 / 6, "T": 1e-3}, "bath.Delta": 0.05}
CASES = {
    "spectrum": SPECTRUM | {"nrg.keep_multiplets": 3000},
    "vertex": VERTEX | {"nrg": {"nz": 1, "keep": 700}},
    "vertex_in_a_field": VERTEX | {"model.field": 0.01, "nrg": {"nz": 1, "keep": 100}},
    "two_orbital_sigma": HUND
    | {
        "nrg": {"Lambda": 6.0, "nz": 1, "keep": 10000, "truncation": "adaptive"},
        "matsubara": {},
        "vertex.estimator": "none",
    },
    "two_orbital_vertex": HUND
    | {
        "nrg": {"Lambda": 12.0, "nz": 1, "keep": 2000, "truncation": "adaptive"},
        "psf": {"bins_per_decade": 6, "tolerance": 1e-6},
        "vertex.components": [[0, 0, 0, 0]],
        "matsubara": {},
    },
    "lattice": {
        "model": {"U": 4.0, "T": 0.2},
        "lattice": {"kind": "square", "filling": 0.8},
        "nrg": {"nz": 2, "keep": 100},
        "dmft.tolerance": 0.01,
        "susceptibility": {"q": ["G", "M"], "points": 4, "omega": np.geomspace(0.2, 8, 16).tolist()},
    },
}


def job_of_run(name: str) -> Job:
    settings, base = read_input(hpcnrg.load(STORE / name, "checks").input)
    return Job.planned(Request(settings, base, first_history(settings, base) if settings.lattice else None))


def report_estimate(name: str) -> None:
    """For a finished run, from the real block sizes where a pilot finds them, and from guessed ones."""
    job, used = job_of_run(name), usage(name)
    peak = used["peak_bytes_per_rank"]
    for kind, pilot in (("estimate", True), ("check", False)):
        found = budget.predict(job, used["ranks"], np.inf, Machine(), pilot)
        report.within_factor(f"{name}: memory of the {kind}, over {peak / 1e9:.2f} GB", found.memory / peak, 1.5)


def memory_model() -> None:
    """Jobs of every kind on one rank."""
    for name, keys in CASES.items():
        shutil.rmtree(STORE / f"memory_{name}", ignore_errors=True)
        solved_input(f"memory_{name}", keys, ranks=1)
        report_estimate(f"memory_{name}")


def measured(example: Path) -> tuple[float, float]:
    """The seconds and the peak bytes of a run with its pictures. They are kept."""
    name = f"example_{example.name[:2]}"
    if not (kept := STORE / f"{name}.json").exists():
        shutil.rmtree(STORE / name, ignore_errors=True)
        seconds, _ = _timed(*launcher(RANKS), "-m", "hpcnrg", "run", example, "--out", STORE / name)
        kept.write_text(json.dumps([seconds, usage(name)["peak_bytes_per_rank"]]))
    return tuple(json.loads(kept.read_text()))


def estimates() -> None:
    """`hpcnrg estimate` for each single example, against a run with its pictures: 45 minutes the first time."""
    for path in single_examples():
        seconds, peak = measured(path)
        answering, text = _timed(sys.executable, "-m", "hpcnrg", "estimate", path, "--ranks", RANKS)
        clock, memory = re.findall(r"Time: ([\d:]+).*Memory per rank: ([\d.]+)", text, re.S)[0]
        predicted = np.dot([int(part) for part in clock.split(":")], [3600, 60, 1])
        report.at_most(f"{path.stem}: the answer", answering, 15, "s")
        report.within_factor(f"  time, over {seconds:.0f} s", predicted / seconds, 2.5)
        report.within_factor(f"  memory, over {peak / 1e9:.2f} GB", 1e9 * float(memory) / peak, 1.5)


def _timed(*words: object) -> tuple[float, str]:
    start = time.monotonic()
    done = subprocess.run(
        list(map(str, words)), stdout=subprocess.PIPE, stdin=subprocess.DEVNULL, text=True, check=True
    )
    return time.monotonic() - start, done.stdout
