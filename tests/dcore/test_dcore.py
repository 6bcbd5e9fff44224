"""hpcnrg as DCore's impurity solver: its problems as DCore writes them, and DCore itself."""

import json
import sys

import numpy as np
import pytest

import hpcnrg
from hpcnrg import InputError
from hpcnrg.dcore import step
from hpcnrg.dcore.problem import Problem
from tests.harness.commands import HPCNRG, call, execute

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

BETA, U, J = 4.0, 1.5, 0.3
SETTINGS = {"nrg.Lambda": 8.0, "nrg.nz": 1, "nrg.sites": 3, "nrg.keep": 300, "nrg.discretization": "fitted"}
TURN = np.array([[0.8, -0.6], [0.6, 0.8]])


def kanamori_tensor(orbitals):
    """U_ijkl with the orbitals of spin up first."""
    one = np.eye(orbitals)
    terms = [np.einsum(f"{x}->ijkl", one, one) for x in ("ik,jl", "il,jk", "ij,kl")]
    of_orbitals = (U - 2 * J) * terms[0] + J * terms[1] + J * terms[2]
    return np.einsum("ijkl,ac,bd->aibjckdl", of_orbitals, np.eye(2), np.eye(2)).reshape((2 * orbitals,) * 4)


def free_propagator(levels, turn=None):
    """Of semicircles with Delta = 0.5 and D = 1. `levels` has the axes (spin, orbital)."""
    nu = np.pi / BETA * np.arange(-255, 256, 2)
    bath = 0.5j * (nu - np.sign(nu) * np.hypot(nu, 1))
    g0 = 1 / ((1j * nu - bath)[:, None] - np.array(levels)[:, None])[..., None] * np.eye(len(levels[0]))
    return g0 if turn is None else turn @ g0 @ turn.T


@pytest.mark.parametrize(("field", "turn"), [(0.0, TURN), (0.2, np.eye(2))], ids=["rotated", "polarized"])
def test_a_problem_of_dcore_has_the_self_energy_of_the_same_input(tmp_path, field, turn):
    levels = np.add.outer([-field / 2, field / 2], [-1.0, -0.6])
    arrays = {"beta": BETA, "G0": free_propagator(levels, turn), "U": kanamori_tensor(2), "rotations": [turn] * 2}
    np.savez(tmp_path / "problem.npz", **arrays)
    (tmp_path / "options.json").write_text(json.dumps(SETTINGS | {"accuracy.estimate": False}))
    step.solve(tmp_path, [])
    model = {"kind": "kanamori", "orbitals": 2, "U": U, "J": J, "eps_d": [-1.0, -0.6], "field": field, "beta": BETA}
    tables = {"model": model, "bath": {"kind": "semicircle", "Delta": 0.5}, "vertex": {"estimator": "none"}}
    own = hpcnrg.run(tables | {"matsubara": {"n": 128}, "nrg": {key[4:]: x for key, x in SETTINGS.items()}})
    expected = turn @ np.array([own[f"matsubara/Sigma/{spin}"] for spin in ("up", "dn")]) @ turn.T
    # The bath that is fitted to the data has another edge, and so other chains.
    assert np.load(tmp_path / "solution.npz")["Sigma"] == pytest.approx(expected, abs=0.01)


def test_round_off_hides_no_symmetry():
    g0 = free_propagator(np.full((2, 3), -1.0)) * (1 + 1e-13 * np.random.default_rng(0).normal(size=(2, 256, 3, 3)))
    baths = Problem.of(BETA, g0, kanamori_tensor(3), np.array([np.eye(3)] * 2)).tables({})["bath"]
    assert all("values_dn" not in bath and np.array_equal(bath["values"], baths[0]["values"]) for bath in baths)


@pytest.mark.parametrize(
    ("g0", "factor", "options", "words"),
    [
        (free_propagator([[-1.0, -0.6]] * 2, TURN), 1, {}, "mixes the orbitals"),
        (free_propagator([[-1.0, -0.6]]), 1, {}, "spin_orbit"),
        (free_propagator([[0.0] * 5] * 2), 1, {}, "up to 3 orbitals"),
        (free_propagator([[0.0] * 2] * 2), 1j, {}, "complex"),
        (free_propagator([[0.0] * 2] * 2), 1, {"n_cycles": 1000}, "has n_cycles"),
    ],
)
def test_what_hpcnrg_cannot_solve_is_refused_with_the_cause(g0, factor, options, words):
    orbitals = g0.shape[-1]
    with pytest.raises(InputError, match=words):
        Problem.of(BETA, g0, factor * kanamori_tensor(orbitals), np.array([np.eye(orbitals)] * 2)).tables(options)


def test_the_command_says_what_it_lacks(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert "does not exist" in call("dcore", tmp_path / "a.ini").err
    (tmp_path / "a.ini").touch()
    assert "not on the PATH" in call("dcore", tmp_path / "a.ini").err
    outcome = execute(*HPCNRG, "dcore", tmp_path / "a.ini", "--python", sys.executable)
    assert outcome.code == 1 and "has no DCore" in outcome.err


INI = """
[model]
seedname = bethe
lattice = bethe
norb = 1
nelec = 0.8
t = -0.5
kanamori = [(1.5, 0.0, 0.0)]
nk = 100
[system]
fix_mu = True
mu = 0.4
beta = 8.0
n_iw = 128
[impurity_solver]
name = hpcnrg
accuracy.target{float} = 0.01
[control]
max_step = 6
sigma_mix = 0.9
[mpi]
command = env
[post.anacont]
omega_min = -6.0
omega_max = 6.0
Nomega = 241
"""


@pytest.mark.install
def test_dcore_with_hpcnrg_finds_the_solution_of_hpcnrgs_own_loop(tmp_path):
    def succeed(*command):
        outcome = execute(*command, cwd=tmp_path)
        assert outcome.code == 0, outcome.out[-3000:] + outcome.err

    succeed(sys.executable, "-m", "venv", "venv")
    succeed(tmp_path / "venv/bin/pip", "install", "--quiet", "dcore==4.2.0", "dcorelib<1", "mpich")
    (tmp_path / "a.ini").write_text(INI)
    succeed(tmp_path / "venv/bin/dcore_pre", "a.ini")
    for option in ([], ["--real-axis"]):
        succeed(*HPCNRG, "dcore", "a.ini", "--python", tmp_path / "venv/bin/python", *option)
    tables = {"model": {"U": 1.5, "beta": 8.0}, "lattice": {"kind": "bethe", "mu": 0.4}, "accuracy": {}}
    spectral = {"omega": np.linspace(-6, 6, 241)}
    own = hpcnrg.run(tables | {"vertex": {"estimator": "none"}, "matsubara": {"n": 128}, "spectral": spectral})
    sigma = np.load(tmp_path / "bethe_sigma_iw.npz")["data0"].ravel()
    assert sigma.imag == pytest.approx(own["matsubara/Sigma/up"].imag, rel=0.01)
    assert sigma.real == pytest.approx(own["matsubara/Sigma/up"].real, rel=0.01)
    retarded = np.load(tmp_path / "post/sigma_w.npz")["data1"].ravel()
    assert retarded[115:126] == pytest.approx(own["spectral/Sigma/up"][115:126], abs=0.02)
    succeed(tmp_path / "venv/bin/dcore_spectrum", "a.ini", "--np", "1")
