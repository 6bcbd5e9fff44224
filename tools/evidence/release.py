"""This checkout beside the first release, which is taken from git history."""

import shutil
import subprocess
import time

import hpcnrg
from tools.evidence import report
from tools.evidence.runs import RANKS, ROOT, STORE, launcher, timed, usage

FIRST_RELEASE = "69b80ce"


def _released_seconds(name: str, example: str) -> float:
    """The release on its own version of an example, from nothing."""
    source = STORE / FIRST_RELEASE
    source.mkdir(parents=True, exist_ok=True)
    archive = subprocess.run(["git", "archive", FIRST_RELEASE], cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
    subprocess.run(["tar", "-x", "--keep-newer-files", "--warning=none"], input=archive, cwd=source, check=True)
    subprocess.run([launcher(1)[-1], "-c", "import hpcnrg.driver.pipeline"], cwd=source, check=True)  # compiles
    shutil.rmtree(STORE / name, ignore_errors=True)
    (path,) = (source / "run").glob(f"{example}*.toml")
    start = time.monotonic()
    words = [*launcher(RANKS), "-m", "hpcnrg", "run", str(path), "--out", str(STORE / name)]
    subprocess.run(words, cwd=source, stdout=subprocess.DEVNULL, stdin=subprocess.DEVNULL, check=True)
    return time.monotonic() - start


def first_release() -> None:
    """The quick start and the paper's case with accuracy.target = 0.01, beside the first release's inputs."""
    for example, name, gain in (("01", "quick start", 1), ("02", "paper's case", 5)):
        before, now = _released_seconds("released", example), timed("target", example, {"accuracy.target": 0.01})
        report.at_least(f"{name}: speed-up, from {before:.0f} s to {now:.1f} s", before / now, gain)
        old, new = (usage(folder)["peak_bytes_per_rank"] / 1e9 for folder in ("released", "target"))
        report.at_most(f"{name}: memory per rank", new, old, "GB")
        old, new = (hpcnrg.load(STORE / folder)["observables"] for folder in ("released", "target"))
        values = [result["lowest_vertex/up_dn"].real for result in (old, new)]
        report.value(f"{name}: F", f"{values[0]:.4f} then, {values[1]:.4f} +- {new['lowest_vertex_error']:.4f} now")
