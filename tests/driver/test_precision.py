"""psf.precision = "single" beside double precision, and where a target chooses it."""

from pathlib import Path

import numpy as np
import pytest

import hpcnrg
from hpcnrg.driver import pace
from hpcnrg.driver.job import Job, Request
from hpcnrg.nrg.diagonalize import Arithmetic
from hpcnrg.outputs import read_input
from tests.harness.commands import TINY, call, deviation, settings, write_input

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SINGLE = settings(psf__precision="single")
PAPER = {"model": {"U": 0.2, "T": 1e-4}, "bath": {"Delta": 0.04}, "accuracy": {"target": 0.01}, "matsubara": {}}


@pytest.mark.slow
def test_single_precision_moves_the_vertex_little_and_resumes_at_any_step(tmp_path, monkeypatch):
    text = TINY.replace('"direct"', '"symmetric"').replace("U = 0.5", "U = 0.5\neps_d = -0.1")
    text = text.replace("sites = 5", "sites = 3").replace("keep = 20", "keep = 10")
    run = "run", write_input(tmp_path, text), "--no-plot", "--out"
    assert call(*run, tmp_path / "double").code == call(*run, tmp_path / "single", *SINGLE).code == 0
    double, single = (hpcnrg.load(tmp_path / name) for name in ("double", "single"))
    for path in ("matsubara/F/up_dn", "matsubara/Sigma/up", "matsubara/chi/spin"):
        assert 1e-10 < np.abs(single[path] - double[path]).max() / np.abs(double[path]).max() < 2e-5
    assert not set(single.warnings) - set(double.warnings)
    sizes = [sum(x.stat().st_size for x in (tmp_path / name).glob("checkpoints/*")) for name in ("single", "double")]
    assert sizes[0] < sizes[1]
    monkeypatch.setattr(pace, "SHORTEST_STRETCH", 0.0)
    for _ in range(14):  # into the first sweeps
        assert call(*run, tmp_path / "cut", *SINGLE, "--walltime", "0:00:00").code == 75
    assert call(*run, tmp_path / "cut", *SINGLE).code == 0 and deviation(tmp_path / "cut", tmp_path / "single") < 1e-9
    assert "magnifies the round-off" in call(*run, tmp_path / "cut", *SINGLE, "--set", "vertex.estimator=direct").out
    assert "psf.precision" in call(*run, tmp_path / "double", *SINGLE).err


@pytest.mark.parametrize(("unit", "is_single"), [(1.0, True), (1e-25, True), (1e25, False)])
def test_the_eigensolver_is_single_only_where_no_level_moves_by_the_resolution(unit, is_single):
    lower = unit * np.tril(np.random.default_rng(0).normal(size=(40, 40))) / 10
    exact = np.linalg.eigvalsh(lower)
    energies, vectors = Arithmetic(np.float32, 1e-5).solve(lower, unit)
    miss = np.abs(energies - exact).max() / unit
    assert vectors.dtype == np.float32 and (1e-10 < miss < 1e-5 if is_single else miss < 1e-13)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, "single"),
        ({"model": {"kind": "kanamori", "orbitals": 2, "U": 0.2, "T": 0.01}, "matsubara": None}, "single"),
        ({"model": {"U": 0.2, "T": 1e-7}}, "double"),
        ({"accuracy": {"target": 1e-3}}, "double"),
        ({"vertex": {"estimator": "direct"}}, "double"),
        ({"vertex": {"estimator": "none"}}, "double"),
        ({"bath": {"kind": "none"}}, "double"),
        ({"accuracy": None}, "double"),
        ({"psf": {"precision": "double"}}, "double"),
    ],
)
def test_a_target_takes_single_precision_where_it_gains_and_does_no_harm(changes, expected):
    assert Job.planned(Request(read_input(PAPER | changes)[0], Path())).calculation.psf.precision == expected


def test_the_stated_error_covers_single_precision_that_is_forced_far_too_cold():
    tables = {"model": {"U": 0.2, "T": 1e-9}, "bath": {"Delta": 0.1}, "matsubara": {"n": [0, 10**7]}}
    tables |= {"nrg": {"Lambda": 30.0, "nz": 1, "keep": 40}}
    double, single = (
        hpcnrg.run(tables | {"psf": {"bins_per_decade": 2, "precision": x}}) for x in ("double", "single")
    )
    moved = np.abs(single["matsubara/F/up_dn"] - double["matsubara/F/up_dn"])
    assert moved.max() > 1e-3 and (moved < single["matsubara/F_error/up_dn"]).all()
    assert single["checks/vertex_error"] > 2 * double["checks/vertex_error"]
