"""The default of psf.tolerance, and what vertex.store leaves out."""

import shutil

import numpy as np
import pytest

import hpcnrg
from hpcnrg.outputs import read_input
from hpcnrg.post import Setup
from hpcnrg.store.formats import Settled
from tests.harness.commands import TINY, call, write_input

VERTEX = {"model": {"U": 0.2, "T": 1e-3}, "bath": {"Delta": 0.04}, "nrg": {"keep": 700}, "matsubara": {}}
NO_VERTEX = {"vertex": {"estimator": "none"}}


def tolerance(changes, stored=None):
    physics = {} if stored is None else {"psf.tolerance": stored}
    return Setup.of(*read_input(VERTEX | changes), Settled.of(physics)).calculation.physics["psf.tolerance"]


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, 1e-9),
        ({"nrg": {"keep_multiplets": 3000}}, 1e-12),
        ({"nrg": {"keep": 400}}, 1e-14),
        ({"nrg": {"keep": 1024, "sites": 4}}, 1e-14),
        ({"bath": {"kind": "chain", "energies": [0.0] * 9, "hoppings": [0.3] * 9}}, 1e-14),
        (NO_VERTEX, 1e-14),
        ({"psf": {"tolerance": 1e-14}}, 1e-14),
    ],
)
def test_only_a_costly_truncated_vertex_has_a_looser_tolerance(changes, expected):
    assert tolerance(changes) == expected


def test_a_folder_keeps_the_default_tolerance_that_it_began_with():
    assert tolerance({}, stored=1e-14) == 1e-14
    assert tolerance(NO_VERTEX, stored=1e-9) == 1e-9
    assert tolerance({}, stored=1e-6) != 1e-6  # that was given, and must be given again


@pytest.mark.slow
def test_a_lean_result_lacks_only_the_parts_and_the_connected_correlator(tmp_path):
    text = TINY.replace('"direct"', '"symmetric"').replace("sites = 5", "sites = 1") + "[keldysh]\nnu = [0.1, 0.2]\n"
    command = write_input(tmp_path, text), "--no-plot", "--out"
    assert call("run", *command, tmp_path / "whole").code == 0
    lean = shutil.copytree(tmp_path / "whole", tmp_path / "lean")
    assert call("post", *command, lean, "--set", "vertex.store=[]").code == 0
    assert call("plot", lean).code == 0
    whole, lean = hpcnrg.load(tmp_path / "whole"), hpcnrg.load(lean)
    missing = {tuple(path.split("/")[:2]) for path in set(whole) - set(lean)}
    assert missing == {(table, name) for table in ("matsubara", "keldysh") for name in ("parts", "G_con")}
    for path, values in lean.items():
        np.testing.assert_allclose(values, whole[path], rtol=1e-12, atol=1e-14, err_msg=path)
