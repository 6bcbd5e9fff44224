"""Runs of the real command, kept under results/evidence so that later cases and the pictures reuse them."""

import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py

import hpcnrg
from hpcnrg.driver.inventory import Inventory, opened
from hpcnrg.driver.job import Job, Request
from hpcnrg.driver.progress import Reporter
from hpcnrg.outputs import read_input
from hpcnrg.parallel.comm import SERIAL
from hpcnrg.post.context import Context
from hpcnrg.store.result import ResultWriter

ROOT = Path(__file__).resolve().parents[2]
STORE = Path(os.environ.get("HPCNRG_EVIDENCE", ROOT / "results" / "evidence"))
RANKS = int(os.environ.get("HPCNRG_RANKS", "2"))
Changes = dict[str, Any]  # table.key -> value


def _fixed(nz: int, keep: str, count: int, bins: int, tolerance: float = 1e-14) -> Changes:
    nrg = {"nrg.Lambda": 4.0, "nrg.nz": nz, f"nrg.{keep}": count}
    return nrg | {"psf.bins_per_decade": bins, "psf.binning": "cubic", "psf.tolerance": tolerance}


# The examples leave these keys to their accuracy.target. Measurements need them fixed, unless they give a target.
SETTINGS = {
    "01": _fixed(2, "keep", 150, 8),
    "02": _fixed(2, "keep_multiplets", 300, 8),
    "04": _fixed(4, "keep_multiplets", 100, 12),
    "05": _fixed(4, "keep_multiplets", 300, 12, 1e-10),
    "06": _fixed(4, "keep", 300, 12),
    "07": _fixed(4, "keep_multiplets", 300, 12),
}


def launcher(ranks: int) -> list[str]:
    return [str(Path(sys.executable).with_name("mpiexec")), "-n", str(ranks), sys.executable]


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + "}"
    return "[" + ", ".join(map(_toml, value)) + "]" if isinstance(value, list) else json.dumps(value)


def arguments(example: str, changes: Changes) -> list[str]:
    (path,) = (ROOT / "run").glob(f"{example}*.toml")
    if "accuracy.target" not in changes:
        changes = SETTINGS.get(example, {}) | changes
    return [str(path), *overrides(changes)]


def single_examples() -> list[Path]:
    """The inputs in run/ that are no scans."""
    return [path for path in sorted((ROOT / "run").glob("*.toml")) if "[scan]" not in path.read_text()]


def overrides(changes: Changes) -> list[str]:
    return [f"--set={key}={_toml(value)}" for key, value in changes.items()]


def timed(name: str, example: str, changes: Changes | None = None, ranks: int = RANKS, command: str = "run") -> float:
    """The wall time of one command on an input in run/, given by its number. `run` starts from nothing."""
    if command == "run":
        shutil.rmtree(STORE / name, ignore_errors=True)
    return _launch(name, arguments(example, changes or {}), ranks, command)


def solved(name: str, example: str, changes: Changes | None = None) -> hpcnrg.Result:
    """The result, from stored PSFs where there are any."""
    _launch(name, arguments(example, changes or {}), RANKS, "run", pictures=False)
    return hpcnrg.load(STORE / name)


def input_file(name: str, keys: Changes) -> Path:
    STORE.mkdir(parents=True, exist_ok=True)
    (path := STORE / f"{name}.toml").write_text("".join(f"{key} = {_toml(value)}\n" for key, value in keys.items()))
    return path


def solved_input(name: str, keys: Changes, ranks: int = RANKS) -> hpcnrg.Result:
    """The same for an input that has just these keys."""
    _launch(name, [str(input_file(name, keys))], ranks, "run", pictures=False)
    return hpcnrg.load(STORE / name)


def job_of(example: str, changes: Changes) -> Job:
    path, *options = arguments(example, changes)
    return Job.planned(Request(*read_input(Path(path), [word.removeprefix("--set=") for word in options])))


@contextmanager
def context_of(name: str) -> Iterator[Context]:
    """What the post-processing of a finished run works with."""
    job = Job.planned(Request(*read_input(hpcnrg.load(STORE / name, "checks").input)))
    with opened(STORE / name, job, Reporter(SERIAL, verbose=False)) as folder:
        stored = Inventory(job, folder, SERIAL)
        yield Context(job, stored.library(), stored, None, ResultWriter())


def usage(name: str) -> dict[str, Any]:
    """What the last command recorded about itself."""
    with h5py.File(STORE / name / "result.h5") as file:
        return json.loads(file.attrs["run"])


def _launch(name: str, given: list[str], ranks: int, command: str, pictures: bool = True) -> float:
    STORE.mkdir(parents=True, exist_ok=True)
    words = [*launcher(ranks), "-m", "hpcnrg", command, *given, "--out", str(STORE / name)]
    words += ["--no-plot"] * (command == "post" or not pictures)
    start = time.monotonic()
    with (STORE / f"{name}.log").open("a") as log:
        subprocess.run(words, stdout=log, stdin=subprocess.DEVNULL, check=True)
    return time.monotonic() - start
