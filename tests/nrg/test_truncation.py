"""Truncation that follows the chain: tails, rising hoppings, spins with different baths, and adaptive shells."""

import shutil
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

import hpcnrg
from hpcnrg.bath.chain import Chain
from hpcnrg.bath.discretize import wilson_chain
from hpcnrg.bath.hybridization import Semicircle
from hpcnrg.model.builtin import anderson
from hpcnrg.model.conserved import Conserved
from hpcnrg.model.impurity import Impurity
from hpcnrg.nrg.density import thermalize
from hpcnrg.nrg.diagonalize import diagonalize
from hpcnrg.nrg.sites import additions
from hpcnrg.nrg.truncation import Truncation
from tests.harness.commands import ROOT, call, tokens

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

OUTSIDE = np.geomspace(1.001, 30, 60)
NU = np.concatenate([-OUTSIDE[::-1], np.linspace(-1, 1, 201), OUTSIDE])
BAND = 0.5 * np.sqrt(np.maximum(1 - NU**2, 0))
TAILS = {
    "floor": 1.0 * (np.abs(NU) < 4),
    "lorentzian": 1 / (1 + NU**2),
    "one side": 1.0 * (NU > 0) * (NU < 1.7),
    "satellite": np.exp(-((NU + 6) ** 2)),
}


@cache
def with_tail(shape, weight, keep=None):
    values = BAND + weight * TAILS[shape] * np.trapezoid(BAND, NU) / np.trapezoid(TAILS[shape], NU)
    tables = {"vertex": {"estimator": "none"}, "matsubara": {"n": [0, 10]}, "nrg": {"keep": keep}}
    return hpcnrg.run({"model": {"U": 2, "T": 0.01}, "bath": {"kind": "table", "nu": NU, "values": values}, **tables})


def change_by_tail(*tail):
    return np.abs(with_tail(*tail)["matsubara/Sigma/up"].imag / with_tail("floor", 0)["matsubara/Sigma/up"].imag - 1)


@pytest.mark.parametrize(
    ("shape", "weight"),
    [("floor", 1e-5), ("floor", 3e-8), ("lorentzian", 1e-5), ("one side", 1e-6), ("satellite", 1e-5)],
)
def test_a_negligible_tail_leaves_sigma_alone(shape, weight):
    assert change_by_tail(shape, weight).max() < 0.005
    assert not with_tail(shape, weight).warnings


def test_a_tail_that_needs_more_states_gives_a_warning_whose_remedy_works():
    assert change_by_tail("satellite", 5e-4, 60).max() > 0.02
    assert any("sigma_error" in text and "nrg.keep" in text for text in with_tail("satellite", 5e-4, 60).warnings)
    assert change_by_tail("satellite", 5e-4, 1200).max() < 0.01 and not with_tail("satellite", 5e-4, 1200).warnings


def test_a_folder_of_the_first_release_keeps_the_tails_of_its_table(tmp_path):
    """Its PSFs are on the grid of those chains. The files are those of that release: do not write them anew."""
    sample = ROOT / "tests" / "format_1_tails"
    out = shutil.copytree(sample / "finished", tmp_path / "out")
    before, old = tokens(out), hpcnrg.load(out)
    for command in ("post", "run"):
        assert call(command, sample / "input.toml", "--out", out, "--no-plot").code == 0
    new, fresh = hpcnrg.load(out), hpcnrg.run(sample / "input.toml")
    assert tokens(out) == before and set(old) < set(new)
    for path in ("matsubara/Sigma/up", "bath/hoppings/up", "psf/energies"):
        np.testing.assert_allclose(new[path], old[path], rtol=1e-10)
    assert new["bath/hoppings/up"].max() > 2 * fresh["bath/hoppings/up"].max()


def kept_states(impurity, chains, truncation):
    shells = diagonalize(impurity, chains, truncation).shells
    return [sum(impurity.symmetry.dimension(q) * s.kept for q, s in shell.sectors.items()) for shell in shells]


def test_a_shell_keeps_more_states_ahead_of_a_larger_hopping():
    impurity, falling = Impurity.of(anderson(1.0, -0.4), Conserved("su2")), 0.3 * 0.5 ** np.arange(8)
    rising = np.where(np.arange(8) == 4, 1.0, falling)
    assert max(kept_states(impurity, [Chain(0.1 * falling, falling)], Truncation(40))) < 48
    counts = kept_states(impurity, [Chain(0.1 * falling, rising)], Truncation(40))
    assert 160 <= counts[4] < 170 and max(counts[5:]) < 48


@pytest.mark.parametrize("down", [0.01 * 0.4 ** np.arange(10), np.r_[0.2, 0.5, np.zeros(8)]], ids=["narrow", "gapped"])
def test_free_electrons_are_right_if_the_spins_have_baths_of_different_scales(down):
    T, level, up = 1e-4, 0.004, 0.3 * 0.4 ** np.arange(10)
    chains = [Chain(0.2 * hoppings * (-1.0) ** np.arange(10), hoppings) for hoppings in (up, down)]
    local = anderson(0.0, level)
    impurity = Impurity.of(local, Conserved("abelian"))
    _, summary = thermalize(impurity, diagonalize(impurity, chains, Truncation(200)), T)
    for d, chain in zip(local.annihilators, chains, strict=True):
        energies, states = np.linalg.eigh(np.diag(np.r_[level, chain.energies]) + np.diag(chain.hoppings, -1))
        exact = states[0] ** 2 @ expit(-energies / T)
        assert np.trace(summary.local_density[0] @ d.T @ d) == pytest.approx(exact, abs=2e-5)  # truncation
    assert summary.discarded_weight < 1e-6


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.lists(st.lists(st.floats(1e-6, 1), max_size=6), min_size=1, max_size=3))
def test_every_coupled_site_is_added_once_and_in_its_order(hoppings):
    order = additions([Chain(np.zeros(6), np.pad(t, (0, 6 - len(t)))) for t in hoppings])
    assert [[step.sites[f][1] for step in order if step.sites[f]] for f in range(len(hoppings))] == hoppings
    assert [step.scale for step in order] == sorted((step.scale for step in order), reverse=True)


def test_a_half_metal_raises_no_false_alarm():
    nu = [-1.0, -0.4, -0.4, 0.4, 0.4, 1.0]
    bath = {"kind": "table", "nu": nu, "values": [0, 0.3, 0.3, 0.3, 0.3, 0], "values_dn": [0, 0.3, 0, 0, 0.3, 0]}
    tables = {"model": {"U": 1.0, "eps_d": -0.3, "T": 0.002}, "bath": bath, "vertex": {"estimator": "none"}}
    few, many = (hpcnrg.run(tables | {"nrg": {"keep": keep}}) for keep in (400, 800))
    assert not few.warnings and few["checks/discarded_weight"] < 1e-8
    assert few["observables/n_dn"] == pytest.approx(many["observables/n_dn"], abs=1e-5)


@pytest.mark.parametrize("symmetry", ["su2", "abelian"])
def test_adaptive_shells_keep_fewer_states_below_the_kondo_scale(symmetry):
    impurity = Impurity.of(anderson(2.0, -1.0), Conserved(symmetry))
    chain = wilson_chain(Semicircle(0.5, 1.0), 8.0, 0.5, 13)
    counts = kept_states(impurity, [chain] * len(impurity.creators), Truncation(300, adaptive=True))
    assert 200 < max(counts) < 320 and all(90 <= count < 130 for count in counts[-4:-1])


def test_adaptive_shells_are_more_accurate_with_fewer_states():
    def sigmas(**nrg):
        tables = {"vertex": {"estimator": "none"}, "matsubara": {"n": [0]}, "nrg": {"Lambda": 8.0, **nrg}}
        bath = {"kind": "semicircle", "Delta": 0.5}
        results = (hpcnrg.run({"model": {"U": U, "T": 0.004}, "bath": bath, **tables}) for U in (1.8, 2.4, 2.8))
        return np.array([result["matsubara/Sigma/up"][0].imag for result in results])

    converged = sigmas(keep_multiplets=300, truncation="adaptive")
    fixed, adaptive = (sigmas(keep_multiplets=110, truncation=name) / converged - 1 for name in ("fixed", "adaptive"))
    assert np.linalg.norm(adaptive) < np.linalg.norm(fixed) / 2
