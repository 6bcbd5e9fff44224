"""Finding an instability or a transition on curves whose answer is known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpcnrg.scan.crossing import instability, located, transition

GRIDS = st.sampled_from([[0.4, 0.1], [0.5, 0.3, 0.1], [0.1, 0.15, 0.2, 0.3, 0.4]])


@settings(max_examples=40, deadline=None, derandomize=True)
@given(GRIDS, st.floats(0.16, 0.39), st.floats(0.5, 1.5))
def test_an_instability_is_found_within_its_error(grid, T_c, power):
    def point(T):
        return {"checks/leading_eigenvalue": (T_c / T) ** power}

    found = located(instability, {T: point(T) for T in grid}, point, 0.005)
    assert abs(found.value - T_c) <= 1.5 * found.error + 1e-4 and found.error < 0.1 * T_c


@settings(max_examples=40, deadline=None, derandomize=True)
@given(GRIDS, st.floats(0.16, 0.39))
def test_a_transition_is_found_within_its_error(grid, T_c):
    def point(T):
        return {"lattice/magnetization": 0.6 * np.sqrt(max(1 - (T / T_c) ** 3, 0.0))}

    found = located(transition, {T: point(T) for T in grid}, point, 0.005)
    assert abs(found.value - T_c) <= 1.5 * found.error + 1e-4


def test_a_jump_is_bracketed_and_the_points_own_errors_count():
    found = transition({U: {"lattice/magnetization": 0.5 + U / 100 if U > 2.1 else 0.0} for U in (1.0, 2.0, 3.0, 4.0)})
    assert (found.value, found.error) == (2.5, 0.5)
    line = {x: {"checks/leading_eigenvalue": 2 * x, "lattice/leading_eigenvalue_error": 0.02} for x in (0.2, 0.4, 0.6)}
    assert (instability(line).value, instability(line).error) == pytest.approx((0.5, 0.01))
    assert instability({0.1: line[0.2], 0.2: line[0.4]}) is None and transition(line) is None
