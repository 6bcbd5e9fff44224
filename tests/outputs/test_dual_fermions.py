"""[dual_fermions] against perturbation theory and Monte Carlo, and its real axis against its Matsubara axis."""

import shutil

import numpy as np
import pytest

import hpcnrg
from hpcnrg import InputError
from tests.dmft.test_lattice import COARSE, write_hr
from tests.harness.commands import call, execute, on_ranks, planted, write_input
from tests.truth import second_order_lattice

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

K = [[0.0, 0.0], [0.5, 0.0], [0.25, 0.25], [0.5, 0.5]]
TINY = """
[model]
U = 3.0
T = 0.8

[lattice]
t2 = -0.2
filling = 0.9

[nrg]
nz = 1
keep = 30
sites = 3

[psf]
bins_per_decade = 3

[vertex]
estimator = "direct"

[dual_fermions]
nk = 6
points = 7
"""


def solved(U, T, lattice=None, **table):
    tables = {"model": {"U": U, "T": T}, "lattice": lattice or {}, "dual_fermions": {"nk": 8, "k": K} | table}
    return hpcnrg.run(tables | {"matsubara": {"n": [0, 1, 5, -1, 1000]}} | COARSE)


def test_at_weak_coupling_the_nonlocal_part_is_that_of_second_order():
    found = solved(0.25, 0.5)["dual_fermions"]
    z = 1j * np.pi * 0.5 * (2 * found["n"] + 1)
    exact = np.transpose([second_order_lattice.self_energy(z, k, 8, 0.5, 0.25) for k in K])
    ours, theirs = (x - x[:, :1] for x in (found["Sigma"], exact))
    assert np.abs(ours - theirs).max() < 0.03 * np.abs(theirs).max()
    assert (np.abs(found["Sigma"] - 0.125 - exact) < found["Sigma_error"] + 0.01 * np.abs(exact)).all()  # fourth order


@pytest.mark.slow
def test_the_half_filled_lattice_agrees_with_determinant_monte_carlo():
    found = solved(4.0, 0.5)["dual_fermions"]
    sigma = found["Sigma"][0, :3] - 2
    assert sigma == pytest.approx([-0.173 - 0.533j, -0.659j, -0.613j], abs=0.05)  # good to 0.008
    assert (sigma[2] - sigma[1]).imag == pytest.approx(0.046, rel=0.25)


@pytest.mark.slow
def test_the_real_axis_is_causal_and_adds_up_to_the_matsubara_axis(tmp_path):
    nu = 2 * np.sinh(np.linspace(-3, 3, 241))
    # Where the non-local part is large. docs/accuracy.md has warmer and doped cases that miss 5 %.
    tables = {"model": {"U": 4.0, "T": 0.25}, "lattice": {}, "dual_fermions": {"nk": 8, "k": K, "nu": nu}}
    result = hpcnrg.run(tables | {"accuracy": {"target": 0.03}}, tmp_path)
    found = result["dual_fermions"]
    sigma, z = found["Sigma"][20:24], 1j * np.pi * 0.25 * (2 * found["n"][20:24, None, None] + 1)
    integral = -np.trapezoid(found["Sigma_retarded"].imag / np.pi / (z - nu[:, None]), nu, axis=1)
    assert (
        np.abs((integral - integral[:, :1]) - (sigma - sigma[:, :1])).max() < 0.05 * np.abs(sigma - sigma[:, :1]).max()
    )
    assert result["checks/dual_causality"] == 0 and result["checks/dual_spectral_integral"] < 0.05
    assert np.trapezoid(found["A_k"], nu, axis=0) == pytest.approx([1] * 4, abs=0.01)
    assert found["fermi_surface"][32, 0] == pytest.approx(found["A_k"][120, 1], rel=1e-6)
    assert call("plot", tmp_path).code == 0 and (tmp_path / "plots/dual_fermions_spectrum.png").is_file()
    (mesh,) = hpcnrg.plot(result, "A_k", path=[K[1], K[2]], window=(-1, 1)).collections
    assert mesh.get_array()[200, [0, -1]].tolist() == pytest.approx(found["A_k"][120, 1:3], rel=1e-6)


STOP_IN_THE_THIRD_ITERATION = """
from hpcnrg.dual_fermions.matsubara import Ladder

def self_energy(self, *arguments, calls=[], self_energy=Ladder.self_energy):
    calls.append(0)
    if len(calls) == 3:
        os.kill(os.getpid(), signal.SIGUSR1)
    return self_energy(self, *arguments)

Ladder.self_energy = self_energy
"""


@pytest.mark.slow
def test_a_stopped_ladder_resumes_on_other_ranks(tmp_path):
    path, whole, cut = write_input(tmp_path, TINY), tmp_path / "whole", tmp_path / "cut"
    assert "Dual fermions: eigenvalue" in call("run", path, "--out", whole).out
    assert (whole / "plots/dual_fermions.png").is_file() and call("export", whole, "--format", "text").code == 0
    shutil.copytree(whole, cut, ignore=shutil.ignore_patterns("result.h5"))
    assert execute(planted(tmp_path, STOP_IN_THE_THIRD_ITERATION), "run", path, "--out", cut).code == 75
    resumed = execute(*on_ranks(3), "run", path, "--out", cut, "--no-plot")
    assert resumed.code == 0 and "Resuming the post-processing" in resumed.out, resumed.err
    ours, theirs = (hpcnrg.load(x)["dual_fermions"] for x in (cut, whole))
    for name, values in theirs.items():
        assert ours[name] == pytest.approx(values, abs=1e-8), name
    assert theirs["filling"] == pytest.approx(0.9, abs=1e-3)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"lattice": {"kind": "bethe"}}, "needs momenta"),
        ({"lattice": None, "bath": {"Delta": 0.1}}, "needs a lattice"),
        ({"lattice": {"order": "neel"}}, "without order"),
        ({"model": {"kind": "kanamori", "orbitals": 2, "U": 1.0, "T": 0.5}}, "one orbital"),
        ({"model": {"U": 1.0, "T": 0.5, "field": 0.1}}, "spin symmetry"),
        ({"model": {"U": 1.0, "T": 1e-3}}, "dual_fermions.nk and model.T: the job would need"),
        ({"dual_fermions": {"nk": 4096}}, "dual_fermions.nk and model.T: the job would need"),
        ({"dual_fermions": {"nk": 7}}, "must be even"),
        ({"dual_fermions": {"k": "G Q"}}, "dual_fermions.k must be a path"),
        ({"dual_fermions": {"sigma": 0.3}}, "without dual_fermions.nu"),
    ],
)
def test_what_it_cannot_do_is_refused_before_any_work(tmp_path, changes, words):
    tables = {"model": {"U": 1.0, "T": 0.5}, "lattice": {}, "dual_fermions": {}, "parallel": {"memory_gb": 8}}
    with pytest.raises(InputError, match=words):
        hpcnrg.run(tables | changes, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_complex_hoppings_are_refused(tmp_path):
    chain = write_hr(tmp_path / "a_hr.dat", {(1, 0, 0): [[-1 + 0.3j]], (-1, 0, 0): [[-1 - 0.3j]]})
    for table in ({"dual_fermions": {}}, {"susceptibility": {"pair": True}}):
        with pytest.raises(InputError, match="needs real hoppings"):
            hpcnrg.run({"model": {"U": 1.0, "T": 0.5}, "lattice": chain} | table)
