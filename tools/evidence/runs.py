"""Runs of the real command, kept under results/evidence so that later cases and the pictures reuse them."""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import h5py

import hpcnrg

ROOT = Path(__file__).resolve().parents[2]
STORE = Path(os.environ.get("HPCNRG_EVIDENCE", ROOT / "results" / "evidence"))
RANKS = int(os.environ.get("HPCNRG_RANKS", "2"))
Changes = dict[str, Any]  # table.key -> value


def launcher(ranks: int) -> list[str]:
    return [str(Path(sys.executable).with_name("mpiexec")), "-n", str(ranks), sys.executable]


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + "}"
    return json.dumps(value)


def arguments(example: str, changes: Changes) -> list[str]:
    (path,) = (ROOT / "run").glob(f"{example}*.toml")
    return [str(path), *(f"--set={key}={_toml(value)}" for key, value in changes.items())]


def timed(name: str, example: str, changes: Changes | None = None, ranks: int = RANKS, command: str = "run") -> float:
    """The wall time of one command on an input in run/, given by its number. `run` starts from nothing."""
    if command == "run":
        shutil.rmtree(STORE / name, ignore_errors=True)
    return _launch(name, example, changes or {}, ranks, command)


def solved(name: str, example: str, changes: Changes | None = None) -> hpcnrg.Result:
    """The result, from stored PSFs where there are any."""
    _launch(name, example, changes or {}, RANKS, "run", pictures=False)
    return hpcnrg.load(STORE / name)


def usage(name: str) -> dict[str, Any]:
    """What the last command recorded about itself."""
    with h5py.File(STORE / name / "result.h5") as file:
        return json.loads(file.attrs["run"])


def _launch(name: str, example: str, changes: Changes, ranks: int, command: str, pictures: bool = True) -> float:
    STORE.mkdir(parents=True, exist_ok=True)
    words = [*launcher(ranks), "-m", "hpcnrg", command, *arguments(example, changes), "--out", str(STORE / name)]
    words += ["--no-plot"] * (command == "post" or not pictures)
    start = time.monotonic()
    with (STORE / f"{name}.log").open("a") as log:
        subprocess.run(words, stdout=log, stdin=subprocess.DEVNULL, check=True)
    return time.monotonic() - start
