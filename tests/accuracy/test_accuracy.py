"""Stated errors against the Bethe ansatz and exact diagonalization, and runs with accuracy.target."""

import json
import shutil
import tomllib

import numpy as np
import pytest

import hpcnrg
from hpcnrg.constants import MemoryFit
from hpcnrg.store.folder import Folder
from tests.harness.commands import ROOT, call, contents, deviation, execute, on_ranks, settings, tokens, write_input
from tests.truth.bethe import fermi_liquid, kondo_temperature
from tests.truth.exact import REFERENCE, Anderson, as_input

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SIGMA = """
[model]
U = 0.3
eps_d = -0.1
T = 0.01

[bath]
Delta = 0.05

[accuracy]
target = 0.03

[vertex]
estimator = "none"

[matsubara]
n = [0, 3, 40]
"""


def kondo(u, Delta, over_kondo, **tables):
    model = {"U": u * np.pi * Delta, "T": over_kondo * kondo_temperature(u, Delta)}
    return hpcnrg.run({"model": model, "bath": {"Delta": Delta}, "matsubara": {"n": 1}, **tables})


def vertex_error(result, u, Delta):
    nu = result["matsubara/nu"]
    return np.abs(result["matsubara/F/up_dn"][0] - fermi_liquid(u, Delta, 1.0).vertex(0.0, nu[:, None], nu[None, :]))


def test_the_bethe_formulas_give_the_tabulated_values():
    for point in REFERENCE["bethe_ansatz"]["points"]:
        found = fermi_liquid(point["u"], 1 / np.pi)
        assert (found.F / point["u"], found.Z) == pytest.approx((point["F_up_dn_over_U"], point["Z"]), rel=1e-9)


def test_too_few_states_give_a_warning_and_an_error_that_covers_the_truth():
    numerics = {"nrg": {"keep_multiplets": 50, "nz": 1}, "psf": {"bins_per_decade": 5, "tolerance": 1e-9}}
    result = kondo(2, 0.01, 0.01, **numerics)
    true, stated = vertex_error(result, 2, 0.01), result["matsubara/F_error/up_dn"][0]
    assert (true > 0.05 * np.abs(result["matsubara/F/up_dn"][0])).all()
    assert (true < stated).all() and (stated < 3 * true).all()
    assert result["checks/vertex_error"] == pytest.approx((stated / np.abs(result["matsubara/F/up_dn"][0])).max())
    assert any("vertex_error" in text and "nrg.keep_multiplets" in text for text in result.warnings)


def test_a_target_gives_the_bethe_ansatz_within_the_stated_errors():
    result = kondo(1.6, 0.01, 0.01, accuracy={"target": 0.015})
    assert result["checks/vertex_error"] <= 0.015 and not result.warnings
    neglected = 0.003 * np.abs(result["matsubara/F/up_dn"][0])  # by the reference: (pi T / T_K)^2 and (U / D)^2
    assert (vertex_error(result, 1.6, 0.01) < result["matsubara/F_error/up_dn"][0] + neglected).all()
    stated = result["observables/Z_error/up"]
    assert abs(result["observables/Z/up"] - fermi_liquid(1.6, 0.01, 1.0).Z) < stated < 0.01


@pytest.mark.slow
def test_the_error_of_z_shows_what_the_mean_over_z_does_away_from_half_filling():
    """Z of a Fermi liquid does not depend on T, but the chains' spread of Re Sigma adds a constant to Im Sigma."""
    tables = {"bath": {"Delta": 0.04}, "nrg": {"Lambda": 4.0, "nz": 4, "keep": 400}}
    warm, cold = (
        hpcnrg.run(tables | {"model": {"U": 0.2, "eps_d": -0.04, "T": T}})["observables"] for T in (1e-5, 3e-8)
    )
    assert warm["Z_error/up"] < 0.01 and 0.1 < warm["Z/up"] - cold["Z/up"] < cold["Z_error/up"]


def test_the_error_of_z_shows_what_truncation_does_far_below_the_kondo_temperature():
    result = kondo(1.6, 0.02, 1e-6, nrg={"keep": 300}, vertex={"estimator": "none"})
    true = abs(result["observables/Z/up"] - fermi_liquid(1.6, 0.02, 1.0).Z)
    assert 0.02 < true < 1.1 * result["observables/Z_error/up"] < 5 * true
    assert any("sigma_error" in text for text in result.warnings)


@pytest.mark.parametrize("estimator", ["symmetric", "asymmetric", "direct"])
def test_stated_errors_cover_the_binning_of_a_finite_system(estimator):
    model = {"U": 1.0, "eps_d": -0.3, "T": 0.2, "hoppings": [0.3], "energies": [0.1]}
    tables = {"vertex": {"estimator": estimator}, "matsubara": {"n": [-4, 0, 1], "m": [0, 1]}}
    coarse, fine = (hpcnrg.run(as_input(model, psf={"bins_per_decade": bins}, **tables)) for bins in (4, 10))
    exact = Anderson(**model)
    assert fine["observables/n_up"] == pytest.approx(exact.mean(exact.d[0].T @ exact.d[0]))
    for spins in ("up_up", "up_dn", "dn_up"):
        path = f"matsubara/F_error/{spins}"
        true = np.abs(coarse[f"matsubara/F/{spins}"] - fine[f"matsubara/F/{spins}"])
        assert coarse.axes(path) == ("m", "n", "n'") and coarse[path].dtype == float
        assert (true < coarse[path]).all() and true.max() > coarse[path].max() / 30
    errors = coarse["matsubara/F_error"]
    for magnetic in (errors["spin"], coarse["matsubara/F_error/spin"]):
        np.testing.assert_allclose(magnetic, errors["up_up"] + errors["up_dn"])
    assert fine["checks/vertex_error"] < 0.01 and fine["checks/sigma_error"] < 1e-5 and not fine.warnings


def test_errors_vanish_without_interaction():
    result = hpcnrg.run(as_input({"U": 0.0, "eps_d": 0.0, "T": 0.2}, psf={"bins_per_decade": 2}, matsubara={"n": 1}))
    assert result["checks/vertex_error"] == result["checks/sigma_error"] == result["observables/Z_error/up"] == 0
    assert not result["matsubara/Sigma_error/up"].any() and not result["matsubara/F_error/up_dn"].any()


@pytest.fixture(scope="module")
def loose(tmp_path_factory):
    folder = tmp_path_factory.mktemp("loose")
    outcome = call("run", write_input(folder, SIGMA), "--out", folder / "out", "--no-plot")
    assert outcome.code == 0, outcome
    return folder, outcome.out


def rerun(loose, tmp_path, command="run", **keys):
    if not (tmp_path / "out").exists():
        shutil.copytree(loose[0] / "out", tmp_path / "out")
    return call(command, loose[0] / "input.toml", "--out", tmp_path / "out", "--no-plot", *settings(**keys))


def test_the_choice_is_printed_stored_and_reused(loose, tmp_path):
    result = hpcnrg.load(loose[0] / "out")
    chosen = f"nrg.Lambda = {result.input['nrg']['Lambda']}, nrg.nz = {result.input['nrg']['nz']}"
    assert chosen in loose[1] and f"{result['observables/Z/up']:.6g} +- " in loose[1]
    assert chosen in call("estimate", loose[0] / "input.toml").out
    for command, keys in (("run", {}), ("run", {"accuracy__target": 0.3}), ("post", {"spectral__sigma": 0.9})):
        out = rerun(loose, tmp_path, command, **keys).out
        assert chosen in out and ("without the real-frequency tables" in out) == (command == "post")
        assert tokens(loose[0] / "out") == tokens(tmp_path / "out")
    np.testing.assert_array_equal(hpcnrg.run(result.input)["matsubara/Sigma/up"], result["matsubara/Sigma/up"])


def test_a_tighter_target_refines_the_same_folder_and_confirms_the_first_error(loose, tmp_path):
    outcome = rerun(loose, tmp_path, accuracy__target=0.004)
    assert outcome.code == 0 and "Refining" in outcome.out and "Warning" not in outcome.out
    first, refined = hpcnrg.load(loose[0] / "out"), hpcnrg.load(tmp_path / "out")
    assert refined["checks/sigma_error"] <= 0.004 < first["checks/sigma_error"] <= 0.03
    true = np.abs(first["matsubara/Sigma/up"] - refined["matsubara/Sigma/up"])
    assert (true < first["matsubara/Sigma_error/up"]).all()
    assert (first["matsubara/Sigma_error/up"] < 0.03 * np.abs(first["matsubara/Sigma/up"])).all()
    assert not set(tokens(loose[0] / "out").values()) & set(tokens(tmp_path / "out").values())


def test_a_run_that_dies_as_it_refines_resumes_with_the_new_choice(loose, tmp_path, monkeypatch):
    tidy, calls = Folder.tidy, []

    def dying(folder):
        calls.append(folder)
        if len(calls) == 2:
            raise hpcnrg.HpcnrgError("killed")
        tidy(folder)

    monkeypatch.setattr(Folder, "tidy", dying)
    assert rerun(loose, tmp_path, accuracy__target=0.005).code == 1
    assert hpcnrg.load(tmp_path / "out")["checks/sigma_error"] > 0.005
    assert rerun(loose, tmp_path, accuracy__target=0.005, model__U=0.1).code == 2
    assert "lacks PSFs" in rerun(loose, tmp_path, "post", accuracy__target=0.005).err
    outcome = rerun(loose, tmp_path, accuracy__target=0.005)
    assert outcome.code == 0 and "Refining" not in outcome.out
    assert hpcnrg.load(tmp_path / "out")["checks/sigma_error"] <= 0.005


def test_a_refinement_never_deletes_psfs_that_it_does_not_replace(tmp_path):
    out = shutil.copytree(ROOT / "tests" / "format_1_accuracy" / "stopped", tmp_path / "out")
    command = ("run", ROOT / "tests" / "format_1_accuracy" / "input.toml", "--out", out, "--no-plot")
    assert call(*command).code == 0
    before = tokens(out)
    outcome = call(*command, *settings(vertex__estimator="none", accuracy__target=0.001))
    assert outcome.code == 0 and "would delete this folder's 4p PSFs" in outcome.out and tokens(out) == before


def test_a_choice_that_nothing_was_computed_with_binds_nobody(loose, tmp_path):
    (tmp_path / "out").mkdir()
    shutil.copy(loose[0] / "out" / "accuracy.json", tmp_path / "out")
    assert "Chosen for accuracy.target = 0.3:" in rerun(loose, tmp_path, accuracy__target=0.3).out


def test_another_model_in_the_same_folder_is_refused_and_nothing_is_lost(loose, tmp_path):
    outcome = rerun(loose, tmp_path, model__U=0.4, accuracy__target=0.001)
    assert outcome.code == 2 and "model.U" in outcome.err and "nrg." not in outcome.err
    before, after = (contents(folder / "out") for folder in (loose[0], tmp_path))
    assert [data for path, data in sorted(before.items()) if path.name != ".lock"] == [
        data for path, data in sorted(after.items()) if path.name != ".lock"
    ]


@pytest.mark.parametrize("damage", ["", "[1]", {"keys": {"nrg.nz": -1}}, {"keys": {"model.U": 1}}, {"rest": 0}])
def test_a_damaged_choice_is_named_and_can_be_made_anew(loose, tmp_path, damage):
    path = shutil.copytree(loose[0] / "out", tmp_path / "out") / "accuracy.json"
    stored = json.loads(path.read_text())
    path.write_text(damage if isinstance(damage, str) else json.dumps(stored | {"choice": stored["choice"] | damage}))
    outcome = rerun(loose, tmp_path)
    assert outcome.code == 2 and "accuracy.json" in outcome.err and "Delete it" in outcome.err
    path.unlink()
    assert rerun(loose, tmp_path).code == 0 and tokens(loose[0] / "out") == tokens(tmp_path / "out")


def test_given_keys_win_and_a_missed_target_is_a_warning():
    tables = tomllib.loads(SIGMA) | {"nrg": {"Lambda": 3.0, "keep_multiplets": 25}, "accuracy": {"target": 0.002}}
    with pytest.warns(UserWarning, match=r"Sigma may be off by .* above 0.002\).* raise nrg.keep_multiplets"):
        nrg = hpcnrg.run(tables).input["nrg"]
    assert (nrg["Lambda"], nrg["keep_multiplets"], nrg["truncation"]) == (3.0, 25, "fixed")
    assert "keep" not in nrg and nrg["nz"] > 2


def test_a_target_beyond_the_memory_is_refused_before_any_work(tmp_path):
    keys = settings(accuracy__target=1e-6, vertex__estimator="symmetric", parallel__memory_gb=8)
    outcome = call("run", write_input(tmp_path, SIGMA), "--out", tmp_path / "out", *keys)
    assert outcome.code == 2 and "accuracy.target: the job would need" in outcome.err
    assert not (tmp_path / "out").exists()


def test_a_refinement_beyond_the_memory_ends_with_the_error_reached(loose, tmp_path):
    outcome = rerun(loose, tmp_path, accuracy__target=1e-5, parallel__memory_gb=1.2 * MemoryFit.idle / 1e9)
    error = hpcnrg.load(tmp_path / "out")["checks/sigma_error"]
    assert outcome.code == 0 and f"sigma_error = {error:.2g}" in outcome.out and "not fit in the memory" in outcome.out


@pytest.mark.parametrize("target", ["0", "9e-7", "0.51", "-0.1", "nan", "true", "'0.01'", "[0.01]"])
def test_a_bad_target_is_refused(loose, tmp_path, target):
    outcome = rerun(loose, tmp_path, accuracy__target=target)
    assert outcome.code == 2 and "accuracy.target must" in outcome.err


def test_the_estimate_can_be_turned_off_and_changes_no_number(loose, tmp_path):
    assert "+-" not in rerun(loose, tmp_path, accuracy__estimate="false").out
    with_it, without = hpcnrg.load(loose[0] / "out"), hpcnrg.load(tmp_path / "out")
    assert set(without) == {path for path in with_it if "_error" not in path}
    np.testing.assert_array_equal(with_it["matsubara/Sigma/up"], without["matsubara/Sigma/up"])


def test_an_input_without_a_target_keeps_the_default_settings(tmp_path):
    result = hpcnrg.run({"model": {"U": 1.0, "T": 0.5}, "bath": {"Delta": 0.1}, "vertex": {"estimator": "none"}})
    assert {key: result.input["nrg"][key] for key in ("Lambda", "nz", "keep")} == {"Lambda": 4, "nz": 2, "keep": 900}
    assert result.input["psf"] == {"bins_per_decade": 12, "binning": "cubic", "tolerance": 1e-14, "precision": "double"}
    assert 0 < result["checks/sigma_error"] < 0.02 and "accuracy" not in result.input


def test_real_frequency_tables_get_more_chains_and_finer_bins(tmp_path):
    def chosen(**keys):
        line = call("estimate", write_input(tmp_path, SIGMA), *settings(vertex__estimator="symmetric", **keys)).out
        pairs = (pair.split(" = ") for pair in line.splitlines()[1].partition(": ")[2].split(", "))
        return {key: float(value) for key, value in pairs if value[0].isdigit()}

    plain, wide, narrow = chosen(), chosen(keldysh__sigma=0.4), chosen(keldysh__sigma=0.2)
    assert plain["nrg.nz"] < wide["nrg.nz"] < narrow["nrg.nz"]
    assert plain["psf.bins_per_decade"] < wide["psf.bins_per_decade"] < narrow["psf.bins_per_decade"]


def test_a_stored_choice_resumes_on_other_ranks_to_the_result_of_a_fresh_run(tmp_path):
    """The files are those of a release. Change the code to read them, and do not write them anew."""
    sample = ROOT / "tests" / "format_1_accuracy"
    out = shutil.copytree(sample / "stopped", tmp_path / "out")
    done = tokens(out)
    outcome = execute(*on_ranks(2), "run", sample / "input.toml", "--out", out, "--no-plot")
    assert outcome.code == 0 and done and done.items() < tokens(out).items(), outcome
    hpcnrg.run(hpcnrg.load(out).input, tmp_path / "fresh")
    assert deviation(out, tmp_path / "fresh") < 1e-10
