"""Scans, on the atom whose answers are known and on a small lattice."""

import json
import shutil
import signal

import numpy as np
import pytest

import hpcnrg
from hpcnrg import InputError
from hpcnrg.report import scans
from tests.harness.commands import ROOT, Job, call, contents, execute, on_ranks, settings, write_input

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ATOM = """
[model]
U = 1.0
eps_d = -0.3

[bath]
kind = "none"

[scan]
key = "model.T"
values = [0.4, 0.1, 0.2]
"""
BETHE = """
[model]
T = 0.2

[lattice]
kind = "bethe"

[nrg]
nz = 2
keep = 100

[dmft]
tolerance = 5e-3

[accuracy]
estimate = false

[scan]
key = ["model.U", "lattice.D"]
values = [[1.0, 1.2, 1.4], [1.0, 0.9]]
direction = "both"
"""


def double_occupancy(U, T, eps_d=-0.3):
    return 1 / (1 + 2 * np.exp((eps_d + U) / T) + np.exp((2 * eps_d + U) / T))


def atom(**scan):
    return {"model": {"U": 1.0, "eps_d": -0.3, "T": 0.2}, "bath": {"kind": "none"}, "scan": scan}


def stamps(out):
    return {path.parent.name: path.stat().st_mtime_ns for path in out.glob("points/*/result.h5")}


@pytest.mark.parametrize(("values", "scale"), [([0.1, 0.2, 0.3], "linear"), ([0.01, 0.1, 1.0], "log")])
def test_values_that_span_decades_are_drawn_on_a_logarithmic_axis(tmp_path, values, scale):
    result = hpcnrg.run(atom(key="model.T", values=values), tmp_path)
    assert scans.picture(result).axes[0].get_xscale() == scale


def test_a_scan_gathers_draws_exports_and_takes_more_points_later(tmp_path):
    path, out = write_input(tmp_path, ATOM), tmp_path / "out"
    assert f"{double_occupancy(1.0, 0.1):.6g}" in call("run", path, "--out", out).out
    assert (out / "plots/scan.png").is_file() and "3 of 3 points finished" in call("status", out).out
    assert hpcnrg.load(out / "points/model.T=0.1").input["model"]["T"] == 0.1
    before = stamps(out)
    assert call("run", path, "--out", out, "--no-plot", *settings(scan__values="{min=0.1,max=0.4,points=4}")).code == 0
    assert stamps(out).items() > before.items()
    found = hpcnrg.load(out)["scan"]
    assert found["values"].tolist() == [0.1, 0.2, 0.3, 0.4] and found.axes("observables/Z_error/up") == ("values",)
    assert found["observables/double_occupancy"] == pytest.approx(double_occupancy(1.0, found["values"]), abs=1e-12)
    assert call("export", out, "--format", "text").code == 0
    table = np.genfromtxt(
        out / "text/scan.dat", names=True, skip_header=header_lines(out / "text/scan.dat") - 1, deletechars=""
    )
    assert table["observables/double_occupancy"] == pytest.approx(found["observables/double_occupancy"])
    assert "one of its points" in call("export", out, "--format", "triqs").err


def header_lines(path):
    return sum(line.startswith("#") for line in path.read_text().splitlines())


def test_the_way_back_is_drawn_dashed_also_from_a_group_and_a_single_point_is_a_plane(tmp_path):
    found = hpcnrg.run(atom(key="model.U", values=[1.0, 2.0], direction="both"))["scan"]
    there, back = hpcnrg.plot(found, "observables/n_up", ms=5).lines
    assert there.get_xdata().tolist() == [1, 2] and back.get_linestyle() == "--"
    hpcnrg.run(atom(key=["model.U", "model.T"], values=[[1], [0.1]]), tmp_path)
    assert call("plot", tmp_path).code == 0


def test_a_plane_has_both_axes_and_a_logarithmic_grid_is_not_mirrored(tmp_path):
    values = [{"min": 0.1, "max": 0.4, "points": 3, "scale": "log"}, [1, 2]]
    result = hpcnrg.run(atom(key=["Model.t", "model.u"], values=values), tmp_path)
    T, U = np.moveaxis(result["scan/values"], -1, 0)
    assert T[:, 0] == pytest.approx([0.1, 0.2, 0.4]) and (tmp_path / "points/model.T=0.2,model.U=2").is_dir()
    assert result["scan/observables/double_occupancy"] == pytest.approx(double_occupancy(U, T), abs=1e-12)
    assert call("plot", tmp_path, "--format", "svg").code == 0 and (tmp_path / "plots/scan.svg").is_file()


def test_whole_numbers_entries_of_lists_and_a_keys_alternative_can_be_scanned():
    two = {"kind": "kanamori", "orbitals": 2, "U": 1.0, "U_prime": 0.0, "eps_d": [-0.3, 0.0], "T": 0.2}
    found = hpcnrg.run(atom(key="model.eps_d[1]", values=[-0.2, 0.1]) | {"model": two})[
        "scan/observables/double_occupancy"
    ]
    assert found == pytest.approx(double_occupancy(1.0, 0.2, np.array([[-0.3, -0.2], [-0.3, 0.1]])), abs=1e-12)
    found = hpcnrg.run(atom(key=["model.beta", "psf.bins_per_decade"], values=[[4], [3]]))["scan"]
    assert found["observables/double_occupancy"][0, 0] == pytest.approx(double_occupancy(1.0, 0.25), abs=1e-12)


def test_a_point_that_fails_is_nan_with_its_cause_and_is_tried_again(tmp_path):
    tables = atom(key="model.U", values=[1.0, 2.0, 3.0])
    (tmp_path / "points").mkdir()
    (tmp_path / "points/model.U=2").touch()
    result = hpcnrg.run(tables, tmp_path)
    assert np.isnan(result["scan/observables/n_up"]).tolist() == [False, True, False]
    assert any("model.U=2: no result" in warning and "is a file" in warning for warning in result.warnings)
    assert "Failed: points/model.U=2" in call("status", tmp_path).out
    (tmp_path / "points/model.U=2").unlink()
    assert np.isfinite(hpcnrg.run(tables, tmp_path)["scan/observables/n_up"]).all()


def test_a_new_table_and_a_lost_result_are_made_up_for_but_other_physics_is_refused(tmp_path):
    tables = atom(key="model.U", values=[1.0, 2.0])
    hpcnrg.run(tables, tmp_path)
    (tmp_path / "points/model.U=1/result.h5").unlink()
    (tmp_path / "points/model.U=2.json").write_text("[")
    assert np.isfinite(hpcnrg.run(tables, tmp_path)["scan/observables/n_up"]).all()
    assert (
        "matsubara/chi/spin"
        in hpcnrg.run(tables | {"matsubara": {}, "vertex": {"estimator": "none"}}, tmp_path)["scan"]
    )
    before = contents(tmp_path)
    for other in (tables | {"model": {"T": 0.3}}, atom(key="model.T", values=[0.2])):
        with pytest.raises(InputError, match="other settings"):
            hpcnrg.run(other, tmp_path)
    with pytest.raises(InputError, match="holds a scan"):
        hpcnrg.run(tables | {"scan": None}, tmp_path)
    with pytest.raises(InputError, match="a single calculation"):
        hpcnrg.run(tables, tmp_path / "points/model.U=1")
    assert {path: x for path, x in contents(tmp_path).items() if path.name != ".lock"}.items() <= before.items()


@pytest.mark.parametrize(
    ("scan", "words"),
    [
        ({"key": "model.kind"}, "cannot have model.kind=1: model.kind must be"),
        ({"key": "model.V"}, "scan.key: model.V is not a known key"),
        ({"key": "T"}, "must be of the form"),
        ({"key": "model.T/../x"}, "must be of the form"),
        ({"key": "checkpoint.interval"}, "changes no result"),
        ({"key": "model.orbitals"}, "is no quantity"),
        ({"key": "model.eps_d[1]"}, "needs a list"),
        ({"key": "model.J"}, "model.J has no meaning"),
        ({"key": "nrg.nz", "values": [1.5]}, "must be an integer"),
        ({"values": [0.1, -0.1]}, "cannot have model.T=-0.1"),
        ({"values": [0.1, 1e-20]}, "cannot have model.T=1e-20"),
        ({"values": [0.1, 0.1]}, "a value twice"),
        ({"values": []}, "scan.values is empty"),
        ({"values": [[0.1], [0.2]]}, "one grid for one key"),
        ({"values": {"min": 1, "max": 2, "points": 10**5}}, "at most 10000"),
        ({"key": ["model.T", "model.beta"], "values": [[1], [2]]}, "one quantity twice"),
        ({"direction": "up"}, "scan.direction must be"),
    ],
)
def test_a_bad_scan_is_refused_before_any_work(tmp_path, scan, words):
    with pytest.raises(InputError, match=words):
        hpcnrg.run(atom(**{"key": "model.T", "values": [1.0]} | scan), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_point_too_large_for_the_memory_is_refused_before_any_work(tmp_path):
    tables = atom(key="nrg.keep", values=[20, 10**6]) | {"bath": {"Delta": 0.1}, "nrg": {"sites": 30}}
    with pytest.raises(InputError, match=r"nrg.keep=1000000: nrg.keep: the job would need"):
        hpcnrg.run(tables, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_the_parts_of_an_array_make_up_the_whole(tmp_path):
    path, out = write_input(tmp_path, ATOM), tmp_path / "out"
    for part, missing in (("5/6", None), ("1/2", [True, False, True]), ("0/2", [False] * 3)):
        assert call("run", path, "--out", out, "--no-plot", "--part", part).code == 0
        assert missing is None or np.isnan(hpcnrg.load(out)["scan/observables/n_up"]).tolist() == missing
    assert "I/N" in call("run", path, "--part", "2/2").err


@pytest.mark.slow
def test_teams_of_ranks_go_on_past_a_point_that_fails_in_one_of_them(tmp_path):
    path, out = write_input(tmp_path, ATOM), tmp_path / "out"
    (out / "points").mkdir(parents=True)
    (out / "points/model.T=0.4").touch()
    outcome = execute(*on_ranks(4), "run", path, "--out", out, "--no-plot")
    assert outcome.code == 0 and "3 teams" in outcome.out, outcome.out + outcome.err
    found = hpcnrg.load(out)["scan/observables/double_occupancy"]
    assert np.isnan(found[0]) and found[1:] == pytest.approx(double_occupancy(1.0, np.array([0.1, 0.2])), abs=1e-12)


@pytest.mark.slow
def test_a_scan_that_is_killed_twice_and_stopped_once_gives_the_same_on_other_ranks(tmp_path):
    path, whole, cut = write_input(tmp_path, BETHE), tmp_path / "whole", tmp_path / "cut"
    assert call("run", path, "--out", whole).code == 0
    moments = (
        (2, "points/model.U=1.2*/dmft/loop.h5"),
        (3, "points/model.U=1.4*/psf/*.h5"),
        (2, "backward/*/*/dmft/loop.h5"),
    )
    for number, (ranks, pattern) in enumerate(moments):
        with Job(*on_ranks(ranks), "run", path, "--out", cut) as job:
            assert job.wait_for(lambda pattern=pattern: any(cut.glob(pattern))), job.out
            if number == 2:  # one rank's signal stops the other team too
                job.ranks()[0].send_signal(signal.SIGUSR1)
                assert job.finish().code == 75
    assert execute(*on_ranks(4), "run", path, "--out", cut, "--no-plot").code == 0
    ours, theirs = hpcnrg.load(cut), hpcnrg.load(whole)
    assert set(ours) == set(theirs)
    for name, values in theirs.items():
        assert ours[name] == pytest.approx(values, abs=1e-9), name
    assert theirs["scan/backward/observables/Z/up"] == pytest.approx(theirs["scan/observables/Z/up"], rel=2e-2)
    assert "scan.direction" in call("run", path, "--out", whole, *settings(scan__direction="backward")).err
    assert "dmft.start" in call("run", path, "--out", whole, *settings(dmft__start="cut")).err


@pytest.mark.slow
def test_one_input_gives_the_mott_hysteresis_also_when_its_turning_point_is_added_later(tmp_path):
    tables = {"model": {"T": 0.01}, "lattice": {"kind": "bethe"}, "nrg": {"Lambda": 4.0, "nz": 2, "keep": 300}}
    tables["dmft"] = {"tolerance": 2e-3}
    for values in ([2.2, 2.45], [2.2, 2.45, 2.8]):
        found = hpcnrg.run(tables | {"scan": {"key": "model.U", "values": values, "direction": "both"}}, tmp_path / "a")
    up, down = found["scan/observables/Z/up"], found["scan/backward/observables/Z/up"]
    assert (up > 0.02).tolist() == [True, True, False] and (down > 0.02).tolist() == [True, False, False]
    for values in ([2.45], [2.8, 2.45]):  # the metal that was found first is not what the way down would find
        found = hpcnrg.run(tables | {"scan": {"key": "model.U", "values": values}}, tmp_path / "b")
    assert any("model.U=2.45 was computed before model.U=2.8" in warning for warning in found.warnings)


def test_a_stored_scan_is_read_and_goes_on(tmp_path):
    out = shutil.copytree(ROOT / "tests/format_1_scan/out", tmp_path / "out")
    assert json.loads((out / "scan.json").read_text())["format_version"] == 1
    assert hpcnrg.load(out)["scan/observables/double_occupancy"] == pytest.approx([double_occupancy(1.0, 0.2)])
    found = hpcnrg.run(atom(key="model.U", values=[1.0, 2.0]), out)["scan/observables/double_occupancy"]
    assert found == pytest.approx(double_occupancy(np.array([1.0, 2.0]), 0.2), abs=1e-12)
