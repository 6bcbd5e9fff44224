"""This checkout beside the releases, which are taken from git history."""

import json
import shutil
import subprocess
import sys
import time
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np

import hpcnrg
from tests.truth.monte_carlo import IMPURITIES
from tools.evidence import report
from tools.evidence.runs import RANKS, ROOT, STORE, Changes, input_file, launcher, timed, usage

FIRST_RELEASE, SECOND_RELEASE = "69b80ce", "e2a4110"
# The releases compile on import.
_COMPILE = "import hpcnrg.driver.pipeline, hpcnrg.cli.solve as solve; getattr(solve, 'compile_all', list)()"
SPECTRUM = {
    "model": {"U": 0.1, "eps_d": -0.03, "T": 1e-4},
    "bath.Delta": 0.01,
    "nrg.nz": 1,
    "nrg.sites": 25,
    "vertex.estimator": "none",
    "spectral": {},
}
VERTEX = {
    "model.U": 0.2,
    "model.T": 1e-4,
    "bath.Delta": 0.04,
    "nrg": {"nz": 2, "keep": 700},
    "psf.bins_per_decade": 8,
    "matsubara.n": 60,
}


@cache
def released_source(commit: str = FIRST_RELEASE) -> Path:
    source = STORE / commit
    source.mkdir(parents=True, exist_ok=True)
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
    subprocess.run(["tar", "-x", "--keep-newer-files", "--warning=none"], input=archive, cwd=source, check=True)
    for tree in (source, ROOT):  # no timed run shall compile kernels or bytecode
        subprocess.run([sys.executable, "-c", _COMPILE], cwd=tree, check=True)
        subprocess.run([sys.executable, "-m", "compileall", "-q", "hpcnrg"], cwd=tree, check=True)
    return source


def seconds_of_run(source: Path, name: str, path: Path, ranks: int, *options: str) -> float:
    """A run from nothing, with the code in `source`."""
    shutil.rmtree(STORE / name, ignore_errors=True)
    return _command_seconds(source, "run", name, path, ranks, *options)


def _command_seconds(source: Path, command: str, name: str, path: Path, ranks: int, *options: str) -> float:
    words = [
        *(launcher(ranks) if ranks > 1 else [sys.executable]),
        "-m",
        "hpcnrg",
        command,
        path,
        "--out",
        STORE / name,
    ]
    start = time.monotonic()
    subprocess.run([*words, *options], cwd=source, stdout=subprocess.DEVNULL, stdin=subprocess.DEVNULL, check=True)
    return time.monotonic() - start


def _compare(name: str, keys: Changes, gain: float, quantity: str, repeats: int = 1) -> None:
    """The same input on one core, without pictures. Short runs take turns, and the best of each counts."""
    path, sources = input_file(name, keys), {f"{name}_released": released_source(), name: ROOT}
    times = [[seconds_of_run(source, x, path, 1, "--no-plot") for x, source in sources.items()] for _ in range(repeats)]
    before, now = np.min(times, axis=0)
    report.at_least(f"{name}: speed-up, from {before:.1f} s to {now:.1f} s", before / now, gain)
    old, new = (usage(folder)["peak_bytes_per_rank"] / 1e9 for folder in sources)
    report.at_most(f"{name}: memory, from {old:.2f} GB", new, 1.0, "GB")
    old, new = (hpcnrg.load(STORE / folder)[quantity] for folder in sources)
    report.value(
        f"{name}: change of {quantity}, over its largest value", f"{np.abs(new - old).max() / np.abs(old).max():.1e}"
    )


def spectrum() -> None:
    """A doped spectral function with 300, 1000 and 3000 multiplets."""
    for multiplets, gain, repeats in ((300, 2.5, 3), (1000, 3, 2), (3000, 3, 1)):
        keys = SPECTRUM | {"nrg.keep_multiplets": multiplets, "parallel.memory_gb": 64}  # or the release refuses it
        _compare(f"spectrum_{multiplets}", keys, gain, "spectral/A/up", repeats)


def half_filled() -> None:
    """The paper's model with 700 states, nz = 2 and 8 bins per decade."""
    _compare("half_filled", VERTEX, 4, "matsubara/F/up_dn")


def doped() -> None:
    """The same away from half filling."""
    _compare("doped", VERTEX | {"model.eps_d": -0.07}, 2, "matsubara/F/up_dn")


def first_release() -> None:
    """The quick start and the paper's case with accuracy.target = 0.01, beside the first release's inputs."""
    for example, name, gain in (("01", "quick start", 1), ("02", "paper's case", 8)):
        (path,) = (released_source() / "run").glob(f"{example}*.toml")
        before = seconds_of_run(released_source(), "released", path, RANKS)
        now = timed("target", example, {"accuracy.target": 0.01})
        report.at_least(f"{name}: speed-up, from {before:.0f} s to {now:.1f} s", before / now, gain)
        old, new = (usage(folder)["peak_bytes_per_rank"] / 1e9 for folder in ("released", "target"))
        report.at_most(f"{name}: memory per rank", new, old, "GB")
        old, new = (hpcnrg.load(STORE / folder)["observables"] for folder in ("released", "target"))
        values = [result["lowest_vertex/up_dn"].real for result in (old, new)]
        report.value(f"{name}: F", f"{values[0]:.4f} then, {values[1]:.4f} +- {new['lowest_vertex_error']:.4f} now")


def small_psf() -> None:
    """One abelian 4p PSF with 100 states and 19 sites, in memory on one core."""
    program = "import json, tools.evidence.speed as speed; print(json.dumps(speed._sweep_in_memory(100)))"
    before, now = (
        json.loads(subprocess.run([sys.executable, "-c", program], cwd=x, stdout=subprocess.PIPE, check=True).stdout)
        for x in (released_source(), ROOT)
    )
    report.at_least(f"the sweeps: speed-up, from {before[1]:.2f} s to {now[1]:.2f} s", before[1] / now[1], 3)
    report.value("the diagonalization", f"from {before[0]:.2f} s to {now[0]:.2f} s")


def sharp_spectrum() -> None:
    """A spectrum with its errors, beside the broadened one of the second release, on one core: the best of three."""
    for multiplets, nz in ((100, 1), (300, 1), (300, 4)):
        path = input_file("sharp_spectrum", SPECTRUM | {"nrg.keep_multiplets": multiplets, "nrg.nz": nz})
        sources = released_source(SECOND_RELEASE), ROOT
        before, now = np.min(
            [[seconds_of_run(x, "sharp_spectrum", path, 1, "--no-plot") for x in sources] for _ in "123"], 0
        )
        report.at_most(f"{multiplets} multiplets, nz = {nz}: from {before:.1f} s to {now:.1f} s", now / before, 2)


def sharp_volume() -> None:
    """A Keldysh vertex of 65 x 129 x 129 points with its errors, beside the second release, from that one's PSFs."""
    keys = VERTEX | {"nrg": {"nz": 4, "keep_multiplets": 30}, "psf.bins_per_decade": 12, "keldysh.nu": [0.0]}
    del keys["matsubara.n"]
    sources, span = (released_source(SECOND_RELEASE), ROOT), {"min": -0.04, "max": 0.04}
    seconds_of_run(sources[0], "sharp_volume", input_file("sharp_volume", keys), RANKS, "--no-plot")
    grids = {"keldysh.nu": span | {"points": 129}, "keldysh.omega": span | {"points": 65}}
    path, seconds = input_file("sharp_volume", keys | grids), []
    for source in sources:
        seconds.append(_command_seconds(source, "post", "sharp_volume", path, RANKS, "--no-plot"))
        memory = usage("sharp_volume")["peak_bytes_per_rank"] / 1e9
        (STORE / "sharp_volume" / "result.h5").unlink()  # 6 GB
    report.at_most(f"from {seconds[0]:.0f} s to {seconds[1]:.0f} s", seconds[1] / seconds[0], 2)
    report.at_most("memory per rank", memory, 4, "GB")


def _beside_second_release(name: str, then: Changes, now: list[Changes], gain: float, ranks: int = RANKS) -> None:
    before = seconds_of_run(released_source(SECOND_RELEASE), name, input_file(name, then), ranks, "--no-plot")
    for keys in (None, *now):
        seconds = (
            seconds_of_run(ROOT, name, input_file(name, then | keys), ranks, "--no-plot")
            if keys is not None
            else before
        )
        checks = hpcnrg.load(STORE / name)["checks"]
        stated = f"states {checks.get('vertex_error', checks['sigma_error']):.2%}"
        if keys is None:
            report.value(f"{SECOND_RELEASE} {stated}", f"{before:.0f} s")
        else:
            report.at_least(
                f"{keys or 'the same input'} {stated}, in {seconds:.0f} s: speed-up", before / seconds, gain
            )


def three_orbitals_then() -> None:
    """Sigma with equal Lambda, nz and states, beside the second release. Then with what a target would add."""
    keys = IMPURITIES["three orbitals"].tables | {"nrg.Lambda": 14.0, "nrg.keep": 16000, "nrg.truncation": "adaptive"}
    same_chains = {"nrg.orbital_symmetry": "rotation", "psf": {"precision": "single", "tolerance": 3e-9}}
    _beside_second_release("three_then", keys, [{}, same_chains, same_chains | {"nrg.discretization": "fitted"}], 3)


def doped_target() -> None:
    """The paper's model at eps_d = -0.07 with a target of 0.01, beside the second release."""
    keys = {key: x for key, x in VERTEX.items() if key[:3] not in ("nrg", "psf")}
    _beside_second_release("doped_target", keys | {"model.eps_d": -0.07, "accuracy.target": 0.01}, [{}], 2)


def one_chain_on_two_ranks() -> None:
    """The spectrum with 3000 multiplets. The idle process is that of a run with 30."""
    found = {}
    for multiplets, ranks in product((30, 3000), (1, 2)):
        name, keys = f"one_chain_{multiplets}_{ranks}", SPECTRUM | {"nrg.keep_multiplets": multiplets}
        seconds = seconds_of_run(ROOT, name, input_file(name, keys), ranks, "--no-plot")
        found[multiplets, ranks] = seconds, usage(name)["peak_bytes_per_rank"] / 1e9
    (one, two), memory = (found[3000, x][0] for x in (1, 2)), [found[3000, x][1] - found[30, x][1] for x in (1, 2)]
    report.at_least(f"speed-up, from {one:.0f} s to {two:.0f} s", one / two, 1.6)
    report.at_most(f"memory above the idle process, from {memory[0]:.2f} GB", 100 * memory[1] / memory[0], 60, "%")
    serial, shared = (hpcnrg.load(STORE / f"one_chain_3000_{ranks}") for ranks in (1, 2))
    report.at_most("change of Z", abs(serial["observables/Z/up"] - shared["observables/Z/up"]), 1e-10)
    change = np.abs(serial["spectral/A/up"] - shared["spectral/A/up"]) / serial["spectral/A_error/up"]
    report.at_most("change of A, over its stated error", change.max(), 0.01)
