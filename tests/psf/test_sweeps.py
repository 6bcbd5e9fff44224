"""The two sweeps against the paper's recursion, on chains that are truncated several times."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.harness.chains import Solved
from tests.truth import literal
from tests.truth.literal import DOWN, UP

N_UP, N_DOWN = UP.T @ UP, DOWN.T @ DOWN
Q_UP = (N_DOWN - np.eye(4) / 2) @ UP

CASES = {
    "abelian in a field": {"symmetry": "abelian", "field": 0.07},
    "abelian, spin flip and particle-hole": {"symmetry": "abelian", "eps_d": -0.5, "tilt": 0},
    "su2 off half filling": {"symmetry": "su2"},
    "su2, particle-hole": {"symmetry": "su2", "eps_d": -0.5, "tilt": 0},
    "su2 spin and charge": {"symmetry": "su2", "eps_d": -0.5, "tilt": 0, "charge": "su2"},
    "su2 charge in a field": {"symmetry": "abelian", "eps_d": -0.5, "tilt": 0, "field": 0.07, "charge": "su2"},
}
ORDERS = {
    "2p": (UP, Q_UP.T),
    "3p, boson first": (N_UP, UP, UP.T),
    "3p, spin flip in the middle": (Q_UP, UP.T @ DOWN, DOWN.T),
    "3p, pair last": (UP.T, DOWN.T, UP @ DOWN),
    "4p, opposite spins": (UP, UP.T, DOWN, DOWN.T),
    "4p, equal spins": (UP.T, UP, UP + Q_UP, UP.T),
    "4p, crossed": (DOWN, Q_UP, DOWN.T, UP.T),
    "4p, bosons": (N_UP, UP.T @ DOWN, DOWN.T, UP),
}


def recursion(solved):
    chain = solved.bath
    hamiltonian = solved.model.local.matrix
    shells = literal.dense_nrg(hamiltonian, chain.energies, chain.hoppings, solved.kept_counts(), solved.T)
    return literal.Recursion(shells, solved.chain.grid.energies)


@cache
def both(case):
    solved = Solved(**CASES[case])
    return solved, recursion(solved)


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("case", CASES)
def test_sweeps_equal_the_literal_recursion(case, order):
    solved, paper = both(case)
    operators = ORDERS[order]
    assert sum(shell.discards for shell in solved.chain.shells) >= 4
    expected = {2: paper.two, 3: paper.three, 4: paper.four}[len(operators)](*operators)
    assert np.abs(expected).max() > 1e-3
    # Both sum the same terms, so only round-off separates them.
    np.testing.assert_allclose(solved.psf(*operators), expected, rtol=0, atol=1e-12)


@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.floats(-1.0, 0.3), st.integers(3, 30), st.floats(0.003, 0.3), st.permutations([UP, UP.T, DOWN, DOWN.T]))
def test_total_weight_is_the_expectation_value_whatever_is_truncated(eps_d, keep, T, operators):
    solved = Solved("su2", eps_d=eps_d, keep=keep, T=T, sites=4)
    expected = np.trace(solved.summary.local_density[0] @ np.linalg.multi_dot(operators))
    assert solved.psf(*operators).sum() == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("filling", [{"eps_d": -0.3}, {"eps_d": -0.5, "tilt": 0}])
def test_su2_and_abelian_agree_with_the_same_kept_states(filling):
    su2, abelian = (Solved(name, keep=70, sites=7, T=0.01, bins=4, **filling) for name in ("su2", "abelian"))
    assert su2.kept_counts() == abelian.kept_counts()
    for ours, theirs in zip(su2.chain.shells, abelian.chain.shells, strict=True):
        levels = np.concatenate([np.repeat(s.energies, q[1] + 1) for q, s in ours.sectors.items()])
        expected = np.concatenate([s.energies for s in theirs.sectors.values()])
        np.testing.assert_allclose(np.sort(levels), np.sort(expected), rtol=0, atol=1e-12)
    for operators in ORDERS.values():
        np.testing.assert_allclose(su2.psf(*operators), abelian.psf(*operators), rtol=0, atol=1e-11)
