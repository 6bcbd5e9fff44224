"""Several truncated chains: known fixed points, another program's values, thermodynamics, ranks and refusals."""

import numpy as np
import pytest
from scipy.special import expit

import hpcnrg
from hpcnrg import InputError
from hpcnrg.driver.job import Job, Request
from hpcnrg.outputs import read_input
from tests.harness.commands import call, deviation, execute, on_ranks, settings, sweeps, without_4p_psfs, write_input
from tests.truth.exact import Exact, chain_hamiltonian, fermions

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

PAIR = """
[model]
kind = "kanamori"
orbitals = 2
U = 0.5
J = 0.1
T = 0.05

[[bath]]
Delta = 0.1

[[bath]]
kind = "semicircle"
Delta = 0.2

[nrg]
nz = 1
keep = 30
sites = 2

[psf]
bins_per_decade = 1.5

[vertex]
estimator = "direct"
components = [[0, 1, 0, 1]]

[matsubara]
n = 1
"""


def dots(**spins):
    system = hpcnrg.LocalSystem(["a", "b"], spins)
    return system, sum(system.n(name, "up") * system.n(name, "dn") for name in "ab")


@pytest.mark.parametrize("interleave", [True, False])
def test_two_orbitals_have_the_values_of_nrg_ljubljana(interleave):
    """Its test45_model_2orb_JU, with 1000 multiplets."""
    system, repulsion = dots()
    n_a, n_b, exchange = system.n("a"), system.n("b"), system.exchange("a", "b")
    hamiltonian = repulsion - 0.4 * (n_a + n_b) + 0.1 * n_a * n_b + 0.2 * exchange
    nrg = {"Lambda": 8.0, "nz": 1, "keep_multiplets": 400 if interleave else 250, "interleave": interleave}
    solver = hpcnrg.ImpuritySolver(hamiltonian, ["a", "b"], 2.5e-8, [{"Delta": 0.1}] * 2, nrg=nrg)
    assert [solver.expectation(x) for x in (n_a, exchange)] == pytest.approx([0.96535, -0.60597], abs=1e-3)


@pytest.mark.slow
def test_two_channels_overscreen_a_spin():
    """Affleck, Ludwig, Pang and Cox, Phys. Rev. B 45, 7918 (1992): the levels, in units of the free spacing."""
    system, _ = dots(S=0.5)
    hamiltonian = 0.7 * (system.exchange("a", "S") + system.exchange("b", "S"))
    model = {"kind": "custom", "hamiltonian": hamiltonian, "orbitals": ["a", "b"], "T": 1e-5}
    nrg = {"Lambda": 4.5, "nz": 1, "keep_multiplets": 400}
    tables = {"bath": {"Delta": 0.4}, "nrg": nrg, "thermodynamics": {"T": np.geomspace(2e-5, 9e-5, 5)[1:]}}
    result = hpcnrg.run({"model": model, "accuracy": {"estimate": False}, **tables})
    assert not result.input["nrg"]["interleave"]
    assert result["thermodynamics/entropy"].mean() == pytest.approx(np.log(2) / 2, rel=0.03)
    levels = result["nrg/levels"][-2]
    distinct = levels[np.append(True, np.diff(levels) > 0.3 * levels[levels > 1e-3 * levels[-1]][0])][:5]
    assert distinct / distinct[2] / 2 == pytest.approx([0, 1 / 8, 1 / 2, 5 / 8, 1], rel=0.03)


@pytest.mark.parametrize("field", [0.0, 0.2])
def test_thermodynamics_of_a_short_chain_is_exact(field):
    energies, hoppings, temperatures, modes = [0.1, -0.05], [0.4, 0.2], [0.05, 0.3, 2.0], fermions(6)
    bath = {"kind": "chain", "energies": energies, "hoppings": hoppings}
    model = {"U": 1.0, "eps_d": -0.3, "field": field, "T": 0.05}
    result = hpcnrg.run({"model": model, "bath": bath, "thermodynamics": {"T": temperatures}})["thermodynamics"]
    n = np.array([c.T @ c for c in modes])
    coupled, free = (
        sum(chain_hamiltonian(modes[s::2], energies, [first, hoppings[1]]) for s in (0, 1)) for first in (0.4, 0.0)
    )
    coupled += n[0] @ n[1] - 0.3 * (n[0] + n[1]) - field / 2 * (n[0] - n[1])

    def measured(hamiltonian, T):
        exact, spin = Exact(hamiltonian, T), (n[::2] - n[1::2]).sum(axis=0) / 2
        return np.array([-exact.rho @ np.log(exact.rho), (exact.mean(spin @ spin) - exact.mean(spin) ** 2) / T])

    # Without its coupling and its terms, the impurity adds four equal states to the bath.
    expected = [measured(coupled, T) - measured(free, T) + [np.log(4), 1 / (8 * T)] for T in temperatures]
    np.testing.assert_allclose(np.transpose([result["entropy"], result["chi"]]), expected, atol=1e-10)


@pytest.mark.slow
def test_thermodynamics_of_free_orbitals_follows_from_their_phase_shifts():
    eps_d, Deltas, temperatures = [0.0, 0.03], [0.02, 0.05], np.geomspace(0.01, 0.1, 4)
    model = {"kind": "kanamori", "orbitals": 2, "U": 0.0, "eps_d": eps_d, "T": 0.01}
    tables = {"bath": [{"Delta": x} for x in Deltas], "nrg": {"Lambda": 8.0, "nz": 2, "keep": 2500}}
    result = hpcnrg.run({"model": model, "thermodynamics": {"T": temperatures}, **tables})["thermodynamics"]
    omega = np.linspace(-0.999, 0.999, 200001)
    shifts = [
        -np.angle(omega - e - D / np.pi * np.log((1 + omega) / (1 - omega)) + 1j * D)
        for e, D in zip(eps_d, Deltas, strict=True)
    ]
    states, x = np.gradient(np.sum(shifts, axis=0)) / np.pi, np.abs(omega) / temperatures[:, None]
    entropy, moment = 2 * (np.log1p(np.exp(-x)) + x * expit(-x)) @ states, expit(x) * expit(-x) / 2 @ states
    np.testing.assert_allclose(result["entropy"], entropy, atol=0.02)  # truncation, and two values of z
    np.testing.assert_allclose(result["chi"] * temperatures, moment, atol=0.003)


@pytest.mark.slow
def test_ranks_and_restarts_change_nothing(tmp_path):
    run = ["run", write_input(tmp_path, PAIR), "--no-plot", "--out"]
    assert call(*run, tmp_path / "serial").code == 0
    without_4p_psfs(tmp_path / "serial", tmp_path / "broken", 2)
    for path in tmp_path.glob("broken/*/z0_[2s]*"):  # so that two ranks also diagonalize
        path.unlink()
    assert execute(*on_ranks(2), *run, tmp_path / "broken", "--walltime", "0:00:00").code == 75
    while not sweeps(tmp_path / "broken"):
        assert call(*run, tmp_path / "broken", "--walltime", "0:00:00").code == 75
    outcome = execute(*on_ranks(2), *run, tmp_path / "broken", *settings(parallel__ranks_per_psf=2))
    assert outcome.code == 0 and "Resuming" in outcome.out, outcome
    assert deviation(tmp_path / "broken", tmp_path / "serial") < 1e-10


@pytest.mark.parametrize(
    ("changes", "symmetry"),
    [
        ({}, "su2 symmetry, 1 orbital parity"),
        ({"terms": "no-pair-hopping"}, "su2 symmetry, 1 orbital charge"),
        ({"terms": "density", "orbitals": 3}, "abelian symmetry, 2 orbital charges"),
        ({"orbitals": 3, "field": 0.1}, "abelian symmetry, 2 orbital parities"),
    ],
)
def test_the_symmetries_of_a_model_are_found(changes, symmetry):
    model = {"kind": "kanamori", "orbitals": 2, "U": 1.0, "J": 0.1, "T": 0.1} | changes
    assert symmetry in Job.planned(Request(*read_input({"model": model, "bath": {"Delta": 0.1}}))).describe()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"model__orbitals": 3}, "bath is a list of 2, but the model has 3"),
        ({"model__orbitals": 4}, "at most 3 orbitals"),
        ({"model__eps_d": [0.1, 0.2, 0.3]}, "model.eps_d has 3 levels"),
        ({"model__terms": "density", "nrg__symmetry": "su2"}, '"density" breaks the spin symmetry'),
        ({"nrg__orbital_symmetry": "charge"}, "pair hopping breaks it"),
        ({"vertex__components": [[0, 0, 0, 1]]}, "vanishes by symmetry"),
        ({"vertex__components": [[0, 0, 2, 2]]}, "orbitals count from 0 to 1"),
        ({"model__kind": "custom"}, "an operator from Python"),
        ({"thermodynamics__T": [0.001]}, "the chains end at model.T"),
        ({"nrg__keep": 10**6, "nrg__sites": 20}, "of memory per rank"),
    ],
)
def test_a_bad_model_is_refused_before_any_work(tmp_path, changes, cause):
    outcome = call("run", write_input(tmp_path, PAIR), "--out", tmp_path / "out", *settings(**changes))
    assert outcome.code == 2 and cause in outcome.err and not (tmp_path / "out").exists()


def test_a_complex_term_is_refused():
    system, _ = dots()
    with pytest.raises(InputError, match="must be real"):
        1j * system.c("a", "up").dag * system.c("b", "up")
