"""Where a DMFT loop ends: in a gap, far above the band, past an instability, and after the loss of its files."""

import shutil

import numpy as np
import pytest

import hpcnrg
from hpcnrg import InputError
from hpcnrg.lattice.lattice import Lattice
from tests.harness.commands import ROOT, call, settings, tokens, write_input

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

NO_VERTEX = {"matsubara": {"n": [0]}, "vertex": {"estimator": "none"}}
SMALL = """
[model]
U = 3.0
T = 0.5

[lattice]
t2 = -0.2

[nrg]
nz = 1
keep = 30
sites = 3

[psf]
bins_per_decade = 2

[vertex]
estimator = "direct"

[matsubara]
n = 1
"""


@pytest.mark.slow
def test_mu_settles_in_the_middle_of_a_mott_gap_from_either_side(tmp_path):
    def solve(out=None, lattice=None, **dmft):
        tables = {"lattice": {"t2": -0.2} | (lattice or {"filling": 1.0}), "dmft": {"tolerance": 1e-3, **dmft}}
        tables |= {"nrg": {"Lambda": 6.0, "nz": 2, "keep": 200}, "model": {"U": 14.0, "beta": 10.0}}
        return hpcnrg.run(tables | NO_VERTEX, out)

    solve(tmp_path, {"mu": 8.8}, max_iterations=6)
    below, above = solve(), solve(start=tmp_path)
    for result in (below, above):
        assert result["checks/dmft_change"] < 1e-3 and len(result["dmft/mu"]) < 25
        assert result["lattice/filling"] == pytest.approx(1, abs=2e-3) and abs(result["lattice/mu"] - 7) < 1
    assert abs(above["lattice/mu"] - below["lattice/mu"]) < above["lattice/mu_error"] + below["lattice/mu_error"] < 1


@pytest.mark.parametrize(
    ("T", "lattice"), [(300.0, {"filling": 0.8}), (30.0, {"filling": 0.1}), (1e7, {"kind": "bethe", "filling": 1.3})]
)
def test_far_above_the_band_sigma_is_that_of_the_atom(T, lattice):
    result = hpcnrg.run({"model": {"U": 4.0, "T": T}, "lattice": lattice, **NO_VERTEX})
    n, z = lattice["filling"] / 2, 1j * np.pi * T + result["lattice/mu"]
    atom, (found,) = 4 * n + 16 * n * (1 - n) / (z - 4 * (1 - n)), result["matsubara/Sigma/up"]
    assert abs(found - atom) < result["matsubara/Sigma_error/up"][0]
    assert [found.real, found.imag] == pytest.approx([atom.real, atom.imag], rel=5e-3)  # W / T, and W^2 / T^2


@pytest.mark.slow
def test_past_an_instability_chi_is_no_number(tmp_path):
    changes = {"lattice__t2": 0, "model__U": 4, "model__T": 0.15, "nrg__keep": 60, "vertex__estimator": "symmetric"}
    changes |= {"susceptibility__q": [[0, 0], [0.5, 0.5]], "susceptibility__m": [0, 1], "dmft__tolerance": 0.01}
    changes |= {"susceptibility__omega": [1.0], "susceptibility__sigma": 2.0}
    outcome = call("run", write_input(tmp_path, SMALL), "--out", tmp_path / "out", *settings(**changes))
    assert (
        "past an instability in the spin channel at q = [0.5, 0.5]" in outcome.out and "largest chi" not in outcome.out
    )
    found = hpcnrg.load(tmp_path / "out")["lattice"]
    for name in ("chi", "chi_error", "chi_retarded", "chi_retarded_error"):
        assert np.isnan(found[f"{name}/spin"][:, 1]).all() and np.isfinite(found[f"{name}/charge"]).all()
    assert found["chi/spin"][0, 0].real > 0 and len(list(tmp_path.glob("out/plots/lattice_s*.png"))) == 3


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    assert call("run", write_input(folder, SMALL), "--out", folder / "out", "--no-plot").code == 0
    return folder / "out"


def rerun(command, folder, text=SMALL, **changes):
    return call(command, write_input(folder.parent, text), "--out", folder, "--no-plot", *settings(**changes))


@pytest.mark.parametrize(("lost", "command"), [(["loop"], "post"), (["loop"], "run"), (["loop", "spare"], "run")])
def test_a_damaged_loop_strands_no_psf(tmp_path, finished, lost, command):
    out = shutil.copytree(finished, tmp_path / "out")
    for name in lost:
        (out / "dmft" / f"{name}.h5").write_bytes(b"lost")
    (out / "result.h5").unlink()
    outcome = rerun(command, out, dmft__tolerance=1e-3)
    assert outcome.code == 0 and "loop.h5 is damaged" in outcome.out and ("DMFT   1" in outcome.out) == (len(lost) == 2)
    assert tokens(out) == tokens(finished)
    ours, theirs = (hpcnrg.load(folder)["matsubara/G4/up_dn"] for folder in (out, finished))
    np.testing.assert_allclose(ours, theirs, atol=1e-3 * np.abs(theirs).max())  # the tolerance
    assert ("is damaged" in rerun("post", out).out) == (command == "post")


def test_psfs_of_another_model_are_not_taken_over(tmp_path, finished):
    out = shutil.copytree(finished, tmp_path / "out", ignore=shutil.ignore_patterns("dmft"))
    outcome = rerun("run", out, lattice__t2=0.1)
    assert outcome.code == 2 and "lattice.t2" in outcome.err and "DMFT   1" not in outcome.out


def test_psfs_that_do_not_fit_the_new_loop_give_no_result(tmp_path, finished, monkeypatch):
    out = shutil.copytree(finished, tmp_path / "out", ignore=shutil.ignore_patterns("dmft"))
    before, hybridization = (out / "result.h5").read_bytes(), Lattice.hybridization
    monkeypatch.setattr(Lattice, "hybridization", lambda *given: 1.3 * hybridization(*given))  # as in another phase
    outcome = rerun("run", out)
    assert outcome.code == 2 and "has not found the bath" in outcome.err and (out / "result.h5").read_bytes() == before


def test_a_start_that_an_existing_loop_did_not_have_is_refused(tmp_path, finished):
    other, out = tmp_path / "other", shutil.copytree(finished, tmp_path / "out")
    assert rerun("run", other, model__U=12.0, vertex__estimator="none", dmft__start=finished).code == 0
    outcome = rerun("run", out, dmft__start=other)
    assert outcome.code == 2 and "did not begin at" in outcome.err and tokens(out) == tokens(finished)
    assert rerun("run", out, dmft__start=out).code == 0
    moved = shutil.copytree(finished, tmp_path / "moved")
    assert rerun("run", other, model__U=12.0, vertex__estimator="none", dmft__start=moved).code == 0


@pytest.mark.parametrize("damaged", [False, True])
def test_a_finished_lattice_of_the_second_release_keeps_its_psfs(tmp_path, damaged):
    sample = ROOT / "tests" / "format_1_finished_lattice"
    out = shutil.copytree(sample / "finished", tmp_path / "out")
    if damaged:
        (out / "dmft" / "loop.h5").write_bytes(b"lost")
    found, stored = hpcnrg.run(sample / "input.toml", out), hpcnrg.load(sample / "finished")
    assert tokens(out) == tokens(sample / "finished")
    np.testing.assert_allclose(found["matsubara/G/up"], stored["matsubara/G/up"], rtol=1e-3 if damaged else 1e-6)


def test_a_susceptibility_that_cannot_fit_is_refused_before_the_loop(tmp_path):
    tables = {"model": {"U": 1.0, "T": 0.5}, "lattice": {}, "parallel": {"memory_gb": 8}}
    with pytest.raises(InputError, match=r"susceptibility\.m and susceptibility\.points: .* of memory"):
        hpcnrg.run(tables | {"susceptibility": {"points": 10**5, "m": 1000}}, tmp_path / "out")
    assert not (tmp_path / "out").exists()
