"""The last commit, installed outside the checkout: from a wheel with pip's MPI, and from a git URL with no extras."""

import re
import sys
from collections import Counter

import pytest

from tests.harness.commands import ROOT, deviation, execute, read_only

pytestmark = pytest.mark.install
OUTSIDE = {"PYTHONPATH": None, "NUMBA_CACHE_DIR": None, "XDG_CACHE_HOME": None}
QUICK_START = "01_quickstart.toml"


def succeed(*command, cwd, **variables):
    outcome = execute(*command, cwd=cwd, env=OUTSIDE | variables)
    assert outcome.code == 0, outcome
    return outcome.out


def install(folder, requirement):
    succeed(sys.executable, "-m", "venv", "venv", cwd=folder)
    succeed(folder / "venv/bin/pip", "install", "--quiet", requirement, cwd=folder)
    return folder / "venv" / "bin"


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clone")
    succeed("git", "clone", "--quiet", ROOT, folder, cwd=folder)
    return folder


@pytest.fixture(scope="module")
def from_wheel(tmp_path_factory, clone):
    folder = tmp_path_factory.mktemp("wheel")
    succeed(sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", clone, cwd=folder)
    (wheel,) = folder.glob("hpcnrg-*.whl")
    return install(folder, f"{wheel}[mpich,cupy]")


@pytest.fixture(scope="module")
def quick_start(tmp_path_factory, from_wheel):
    """The wheel's first run, on three ranks at once: its output folder, and its log with numba's remarks."""
    folder = tmp_path_factory.mktemp("quick_start")
    succeed(from_wheel / "hpcnrg", "example", "quickstart", cwd=folder)
    command = from_wheel / "mpiexec", "-n", 3, from_wheel / "hpcnrg", "run", QUICK_START
    return folder / "results" / "01_quickstart", succeed(*command, cwd=folder, NUMBA_DEBUG_CACHE="1")


def test_the_wheel_runs_the_quick_start_and_draws_it(quick_start):
    out, log = quick_start
    assert "on 3 ranks" in log and (out / "result.h5").exists() and any(out.rglob("*.png"))


def test_only_one_rank_compiles(quick_start):
    saved = Counter(re.findall(r"data saved to '([^']*)'", quick_start[1]))
    assert saved and set(saved.values()) == {1} and "data loaded from" in quick_start[1]


def test_the_wheel_lists_and_writes_every_example(from_wheel, clone, tmp_path):
    examples = {path.name: path.read_bytes() for path in (clone / "run").iterdir() if path.is_file()}
    listed = [line.split()[0] for line in succeed(from_wheel / "hpcnrg", "example", cwd=tmp_path).splitlines()]
    assert QUICK_START in listed and listed == sorted(name for name in examples if name.endswith((".toml", ".py")))
    succeed(from_wheel / "hpcnrg", "example", "all", cwd=tmp_path)
    numbered = {name: text for name, text in examples.items() if name[:2].isdecimal()}
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == numbered


def test_cupy_without_a_gpu_fails_before_any_work(from_wheel, clone, tmp_path, quick_start):
    command = from_wheel / "hpcnrg", "run", clone / "run" / QUICK_START, "--backend", "cupy"
    outcome = execute(*command, cwd=tmp_path, env=OUTSIDE | {"CUDA_VISIBLE_DEVICES": ""})
    (message,) = outcome.messages
    assert outcome.code == 2 and "no usable GPU" in message and "Traceback" not in outcome.err
    assert not any(tmp_path.iterdir())


def test_a_read_only_install_from_a_git_url_gives_the_same_result(clone, quick_start, tmp_path):
    (site := tmp_path / "site").mkdir()
    program = install(site, f"git+{clone.as_uri()}") / "hpcnrg"
    succeed(program, "example", "1", cwd=tmp_path)
    succeed(*read_only(site), program, "run", QUICK_START, "--no-plot", cwd=tmp_path, HOME=str(site))
    assert not any(site.rglob("*.nbi"))
    assert deviation(tmp_path / "results" / "01_quickstart", quick_start[0]) < 1e-5  # in single precision
