"""Uses of libraries that no other quick test reaches. .ci/lowest runs these on the oldest ones allowed."""

import ast
from functools import reduce

import pytest
import threadpoolctl

import hpcnrg
from hpcnrg.driver import progress
from hpcnrg.driver.machine import one_thread_per_rank
from hpcnrg.parallel.environment import THREAD_VARIABLES
from tests.harness.commands import ROOT, call, write_input

ATOM = '[model]\nU = 1.0\nT = 0.5\n[bath]\nkind = "none"\n[psf]\nbins_per_decade = 2\n[matsubara]\nn = 2\n'


def device_names():
    """What follows `xp.` or `cupy.` anywhere in the package, such as ("cuda", "Device")."""
    names = set()
    for path in (ROOT / "hpcnrg").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            words = ast.unparse(node).split(".") if isinstance(node, ast.Attribute) else []
            if all(map(str.isidentifier, words)):
                names |= {tuple(words[i + 1 :]) for i, word in enumerate(words[:-1]) if word in ("xp", "cupy")}
    return names


def test_cupy_has_every_function_that_the_device_code_uses():
    cupy = pytest.importorskip("cupy", reason="needs CuPy, which .ci/lowest installs")
    names = device_names()
    assert {("searchsorted",), ("tensordot",), ("cuda", "runtime", "getDeviceCount")} <= names
    assert [name for name in names if reduce(lambda at, word: getattr(at, word, None), name, cupy) is None] == []


def test_rich_draws_the_bar_and_xarray_labels_the_result(tmp_path, monkeypatch):
    monkeypatch.setattr(progress, "_on_terminal", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    options = "--no-plot", "--set", "vertex.estimator=none"
    outcome = call("run", write_input(tmp_path, ATOM), "--out", tmp_path / "out", *options)
    assert outcome.code == 0 and "━" in outcome.out, outcome
    result = hpcnrg.load(tmp_path / "out")
    assert result.labelled("matsubara/G/up").sel(n=-1) == result["matsubara/G/up"][1]


def test_threadpoolctl_finds_and_limits_each_blas(monkeypatch):
    for name in THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    with threadpoolctl.threadpool_limits(2), one_thread_per_rank():
        threads = [pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"]
    assert threads and set(threads) == {1}
