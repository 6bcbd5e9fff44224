"""accuracy.target at real frequencies, and inputs and folders from before it governed them."""

import json
import shutil
import tomllib

import numpy as np
import pytest

import hpcnrg
from hpcnrg.accuracy.matsubara import Verdict
from hpcnrg.driver.job import Job, Request
from hpcnrg.outputs import read_input
from hpcnrg.parallel.comm import SERIAL
from tests.harness.commands import ROOT, call, settings, tokens, write_input

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

WARM = """
[model]
U = 0.3
T = 0.03

[bath]
Delta = 0.1

[accuracy]
target = 0.03
"""
RELEASED = json.loads((ROOT / "tests" / "named_broadening.json").read_text())


def run(folder, text, command="run", **keys):
    outcome = call(command, write_input(folder, text), "--out", folder / "out", "--no-plot", *settings(**keys))
    assert outcome.code == 0, outcome
    return outcome.out, hpcnrg.load(folder / "out")


@pytest.mark.slow
def test_a_spectrum_that_misses_the_target_is_refined(tmp_path):
    text = WARM.replace("0.03\n\n[bath]", "0.002\n\n[bath]") + "[spectral]\nomega = [0.0, 0.03]"
    _, first = run(tmp_path, text)
    target = max(first["checks/spectral_error"] / 1.5, 1.05 * first["checks/sigma_error"])
    assert first["checks/spectral_error"] > target, "this case must miss on the real axis alone"
    out, kept = run(tmp_path, text, "post", accuracy__target=target)
    assert (
        "Im Sigma of [spectral]" in out
        and "`hpcnrg run` refines this folder" in out
        and kept.input["nrg"] == first.input["nrg"]
    )
    out, refined = run(tmp_path, text, accuracy__target=target)
    assert "The estimated error of [spectral] is" in out and refined["checks/spectral_error"] <= target
    assert refined.input["nrg"]["nz"] > first.input["nrg"]["nz"] and not refined.warnings
    change = np.abs(refined["spectral/Sigma/up"].imag - first["spectral/Sigma/up"].imag)
    assert (change < first["spectral/Sigma_error/up"]).all()
    before = tokens(tmp_path / "out")
    assert "Refining" not in run(tmp_path, text, accuracy__target=target)[0] and tokens(tmp_path / "out") == before


def test_a_table_that_cannot_meet_the_target_is_named_with_its_error(tmp_path):
    out, result = run(tmp_path, WARM + "[spectral]\nomega = [0.0, 0.89]", model__T=0.2, bath__Delta=0.02)
    error = result["checks/spectral_error"]
    assert error > 0.2 and "Refining" not in out
    assert any("of [spectral] at omega" in text and f"off by {100 * error:.0f} %" in text for text in result.warnings)


def test_refinement_ends_if_neither_axis_gains():
    given, base = read_input(tomllib.loads(WARM + "[spectral]"))
    job, rounds = Job.planned(Request(given, base)), 0
    while job := job.refined(Verdict(0.001, 0.036), SERIAL) or job.refined({"spectral": 0.06}, SERIAL):
        rounds += 1
        assert rounds <= 3  # two for the Matsubara axis, and one for the real one
    assert rounds == 3


def test_an_unconverged_loop_keeps_the_broadening_of_the_vertex_that_it_drops():
    tables = {"model": {"U": 2.0, "T": 0.3}, "lattice": {"kind": "bethe"}, "dmft": {"max_iterations": 1}}
    tables |= {"nrg": {"nz": 2, "keep": 30}}
    broadened = hpcnrg.run(tables | {"spectral": {"omega": [0.0], "broadening": "log-gaussian"}})["lattice/Sigma/up"]
    np.testing.assert_array_equal(hpcnrg.run(tables | {"keldysh": {"sigma": 0.3}})["lattice/Sigma/up"], broadened)
    assert np.abs(hpcnrg.run(tables)["lattice/Sigma/up"] - broadened).max() > 0.1


def test_a_folder_is_not_solved_anew_for_a_table_that_it_was_begun_without(tmp_path):
    _, first = run(tmp_path, WARM)
    before = tokens(tmp_path / "out")
    out, result = run(tmp_path, WARM + "[spectral]\nomega = [0.0, 0.3]")
    assert result["checks/spectral_error"] > 0.03 and "Choose a new --out" in out
    assert before.items() <= tokens(tmp_path / "out").items() and result.input["nrg"] == first.input["nrg"]


@pytest.mark.parametrize("name", RELEASED["cases"])
def test_a_named_broadening_gives_the_numbers_of_the_second_release(name):
    case = RELEASED["cases"][name]
    result = hpcnrg.run(case["input"])
    for path, (real, imaginary) in case["values"].items():
        expected = np.array(real) + 1j * np.array(imaginary)
        tolerance = 2e-5 if name == "lattice" else 1e-7  # that release's density of states was no better
        np.testing.assert_allclose(result[path].ravel(), expected, rtol=0, atol=tolerance * np.abs(expected).max())


@pytest.mark.parametrize("release", ["format_1", "format_2"])
def test_the_psfs_of_a_release_serve_the_sharp_tables_unchanged(release, tmp_path):
    out = shutil.copytree(ROOT / "tests" / release / "stopped", tmp_path / "out")
    command = (ROOT / "tests" / release / "input.toml", "--out", out, "--no-plot")
    assert call("run", *command).code == 0
    before, tables = tokens(out), {"spectral__omega": [0.0, 0.1], "keldysh__nu": [0.0, 0.1]}
    assert call("post", *command, *settings(**tables)).code == 0 and tokens(out) == before
    result = hpcnrg.load(out)
    assert result.input["keldysh"]["broadening"] == "sharp" and result["keldysh/F_error/up_dn"].max() > 0
    assert result["spectral/A/up"].min() > 0
