"""Sharing weights among grid points, and sampling kernels on them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpcnrg.kernels.cpu import CpuKernels
from hpcnrg.kernels.interface import uploaded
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


@pytest.mark.parametrize("rational", [False, True])
@pytest.mark.parametrize(("bins", "columns"), [(96, 40), (96, 400), (2, 1000)], ids=["sparse", "short", "long"])
def test_pair_sums_have_the_grids_weights_however_many_levels_share_an_interval(bins, columns, rational):
    """With degenerate levels, and transitions beyond both ends of the grid."""
    rng, grid, kernels = np.random.default_rng(bins), Grid.covering(1.0, 0.01, bins, rational=rational), CpuKernels()
    bra, ket = np.sort(rng.integers(0, 200, 19)) / 100, np.sort(rng.integers(0, 400, columns)) / 100
    left, right, factors = rng.normal(size=(19, 2, columns)), rng.normal(size=(19, 3, columns)), rng.random(19)
    rectangle = np.array([[0, 19, 19, 19 + columns]])
    total = kernels.pair_sum((len(grid), 2, 3))
    blocks = (uploaded(kernels, [x], rectangle, range(x.shape[1])) for x in (left, right))
    total.add(*blocks, np.array([0.5]), grid.binning(np.append(bra, ket), np.append(factors, np.ones(columns))))
    expected = np.einsum("i,iaj,ibj,ije->eab", factors / 2, left, right, grid.weights(bra, ket), optimize=True)
    np.testing.assert_allclose(total.total(), expected, atol=1e-12 * np.abs(expected).max())  # round-off


@pytest.mark.parametrize("largest", [0.3, 4.0, 29.0, 31.0, 1e3])
def test_a_grid_follows_from_its_size(largest):
    grid = Grid.covering(largest, 1.0, 6)
    assert Grid.covering(50.0, 1.0, 6).with_size(len(grid)) == grid
