"""Sharing weights among grid points, and sampling kernels on them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpcnrg.psf.grid import Grid

T = 1e-5


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.floats(3, 24), st.floats(-30 * T, 1.0))
def test_cubic_sharing_keeps_three_moments(bins, energy):
    grid = Grid.covering(1.0, T, bins)
    weights = grid.weights(np.zeros(1), np.array([energy]))[0, 0]
    for power in range(4):
        moment = weights @ grid.unbiased(grid.energies**power + 0j)
        assert moment == pytest.approx(energy**power, abs=1e-10 * (T + abs(energy)) ** power)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.floats(1, 24), st.floats(-30 * T, 1.0))
def test_nearest_binning_rounds(bins, energy):
    grid = Grid.covering(1.0, T, bins, cubic=False)
    weights = grid.weights(np.zeros(1), np.array([energy]))[0, 0]
    assert sorted(weights)[-2:] == [0, 1]
    assert abs(weights @ grid.energies - energy) == np.abs(grid.energies - energy).min()


@pytest.mark.parametrize(("nu", "power"), [(0.0, 1), (0.0, 2), (0.01, 1), (0.01, 2)])
def test_the_interpolation_error_of_a_kernel_averages_out_over_a_spectrum(nu, power):
    grid, energies = Grid.covering(1.0, T, 8), np.geomspace(1e-3, 1e-1, 2001)
    weights, kernel = grid.weights(np.zeros(1), energies)[0], (1j * nu - grid.energies + 1e-30) ** -power
    plain, unbiased = (weights @ k * (1j * nu - energies) ** power - 1 for k in (kernel, grid.unbiased(kernel)))
    assert abs(unbiased.mean()) < abs(plain.mean()) / 20  # what is left is of sixth order
    assert np.abs(unbiased).max() < np.abs(plain).max()


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.floats(3, 24), st.floats(-30 * T, 1.0))
def test_rational_sharing_is_exact_for_the_lowest_matsubara_frequency(bins, energy):
    grid = Grid.covering(1.0, T, bins, rational=True)
    weights = grid.weights(np.zeros(1), np.array([energy]))[0, 0]
    for kernel in (np.ones_like, lambda e: e + 1j * T, lambda e: 1 / (1j * np.pi * T - e)):
        assert weights @ grid.unbiased(kernel(grid.energies) + 0j) == pytest.approx(kernel(energy), rel=1e-10)
