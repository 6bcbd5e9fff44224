"""Chains that are fitted to their bath at Matsubara frequencies."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hpcnrg
from hpcnrg.bath.chain import Chain
from hpcnrg.bath.fitted_chains import fitted_chains
from hpcnrg.bath.hybridization import Semicircle, Tabulated
from hpcnrg.model.baths import Bath

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def mean_misfit(bath, chains, T):
    z = 1j * np.pi * T * np.geomspace(1, 100 / T, 60)
    return np.abs(np.mean([chain.hybridization(z) for (chain,) in chains], axis=0) / bath.hybridization(0, z) - 1).max()


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.lists(st.floats(0.2, 1), min_size=5, max_size=5), st.floats(0.003, 0.1), st.integers(2, 4))
def test_the_mean_of_fitted_chains_is_near_any_metallic_bath(heights, T, nz):
    bath = Bath(None, [Tabulated(np.array([-1.3, -0.9, -0.3, 0.1, 0.5, 1.4, 2]), np.array([0, *heights, 0]))], {})
    fitted, plain = (mean_misfit(bath, x, T) for x in (bath.fitted_chains(14, nz, 6, None, T), bath.chains(14, nz, 6)))
    assert fitted < min(max(plain / 2, 0.005), 0.02)


@pytest.mark.parametrize("sites", [4, 5, 30])
@pytest.mark.parametrize("lag", [None, 0.25])
def test_a_symmetric_bath_stays_so_and_its_hoppings_still_fall(sites, lag):
    T = 8.0 ** (-(sites - 1) / 2)
    for (chain,) in Bath(None, [Semicircle(0.5, 1.0)], {}).fitted_chains(8, 2, sites, lag, T):
        assert len(chain.energies) == sites and not chain.energies.any()
        assert (chain.hoppings[3:] < chain.hoppings[1:-2] / 2).all()


def test_a_chain_that_is_its_bath_is_left_alone():
    chain = Chain([0.2, -0.1, 0.05], [0.5, 0.4, 0.1])

    class Itself:
        symmetric, transform = False, staticmethod(chain.hybridization)

    (found,) = fitted_chains(Itself(), [chain], 0.02)
    assert np.allclose([found.energies, found.hoppings], [chain.energies, chain.hoppings], atol=1e-10)


def test_a_gap_leaves_chains_of_unequal_length():
    bath = Bath(None, [Tabulated(np.array([-2.4, -1.4, -0.1, 0.1, 1.4, 2.4]), np.array([0, 0.3, 0, 0, 0.2, 0]))], {})
    chains = bath.fitted_chains(6, 3, 9, None, 0.01)
    assert len({len(chain.energies) for (chain,) in chains}) > 1 and mean_misfit(bath, chains, 0.01) < 0.01


def test_the_occupation_of_a_free_level_at_a_large_lambda():
    nu = np.pi * 0.05 * np.arange(1, 10**5, 2)
    exact = 0.5 + 0.1 * np.sum(1 / (1j * nu - 0.6 - 0.65j * (nu - np.hypot(nu, 1.3)) / 1.3)).real
    tables = {"model": {"U": 0.0, "eps_d": 0.6, "T": 0.05}, "bath": {"kind": "semicircle", "Delta": 0.65, "D": 1.3}}
    result = hpcnrg.run(tables | {"nrg": {"Lambda": 14.0, "nz": 2, "discretization": "fitted"}})
    assert result["observables/n_up"] == pytest.approx(exact, rel=1e-3)


def test_a_target_fits_the_chains_of_several_orbitals_unless_their_grid_is_given():
    tables = {"model": {"kind": "kanamori", "orbitals": 2, "U": 1.0, "J": 0.2, "T": 0.3}, "bath": {"Delta": 0.1}}
    for nrg, expected in (({}, "fitted"), ({"Lambda": 10.0}, "intervals"), ({"nz": 1}, "intervals")):
        result = hpcnrg.run(tables | {"nrg": nrg | {"keep": 100}, "accuracy": {"target": 0.3}, "thermodynamics": None})
        assert result.input["nrg"]["discretization"] == expected
