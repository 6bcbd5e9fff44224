"""Wilson chains against closed forms, long arithmetic and independent quadrature."""

from decimal import Decimal, localcontext
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import quad

from hpcnrg.bath.chain import Chain, star_to_chain
from hpcnrg.bath.discretize import wilson_chain
from hpcnrg.bath.hybridization import Box, Semicircle, Tabulated
from hpcnrg.errors import InputError

TABLES = {
    "asymmetric": Tabulated([-0.6, -0.11, 0.03, 0.4, 1.5], [0.0, 0.9, 0.5, 0.7, 0.1]),
    "step at zero": Tabulated([-1, 0, 0, 0.7], [1, 1, 0.3, 0.2]),
    "one-sided": Tabulated([0, 0.3, 1], [0.5, 1, 0]),
    "gapped": Tabulated([-2, -1, -0.4, 0.25, 0.25, 1], [0, 1, 0, 0, 0.5, 0.5]),
    "pseudogapped": Tabulated([-1, 0, 0.8], [1, 0, 0.4]),
}
BATHS = {"box": Box(0.04, 2.0), "semicircle": Semicircle(0.5, 2.0), **TABLES}


def integral(function, bath, extra=()):
    """Adaptive quadrature over the band, which shares no code with the package."""
    D = bath.half_bandwidth
    points = np.unique([-D, 0, D, *getattr(bath, "nu", []), *extra])
    pieces = pairwise(points)
    return sum(quad(function, a, b, complex_func=True, epsabs=1e-14, epsrel=1e-11)[0] for a, b in pieces)


def exact_chain(energies, couplings, sites):
    """The Stieltjes recurrence of the star's orthogonal polynomials. It loses about 15 digits per site."""
    with localcontext(prec=20 * sites):
        x = np.array([Decimal(e) for e in energies])
        weights = np.array([Decimal(v) ** 2 for v in couplings])
        before, now, last_norm, on_site, squared = 0 * x, 0 * x + 1, 1, [], []
        for _ in range(sites):
            density = now * now * weights
            norm = density.sum()
            on_site.append((density * x).sum() / norm)
            squared.append(norm / last_norm)
            before, now, last_norm = now, (x - on_site[-1]) * now - squared[-1] * before, norm
    return np.array(on_site, dtype=float), np.sqrt(np.array(squared, dtype=float))


@pytest.mark.parametrize("Lambda", [1.5, 2.0, 4.0, 10.0])
def test_box_chain_is_wilsons_closed_form_down_to_1e_15(Lambda):
    n = np.arange(np.ceil(30 / np.log10(Lambda)) + 1)
    wilson = (1 - Lambda ** (-n - 1)) / np.sqrt((1 - Lambda ** (-2 * n - 1)) * (1 - Lambda ** (-2 * n - 3)))
    exact = 2.0 * (1 - 1 / Lambda) / np.log(Lambda) * Lambda ** (-n / 2) * wilson
    chain = wilson_chain(Box(0.04, 2.0), Lambda, 1.0, n.size + 1)
    assert chain.hoppings[-1] < 2e-15
    assert_allclose(chain.hoppings, [np.sqrt(0.16 / np.pi), *exact], rtol=1e-14)  # a few roundings
    assert not chain.energies.any()


@pytest.mark.parametrize("Lambda", [2.0, 4.0, 10.0])
def test_asymmetric_star_keeps_relative_accuracy_down_to_1e_15(Lambda):
    sites = int(30 / np.log10(Lambda)) + 4
    scales = Lambda ** -np.arange(sites // 2 + 6)
    energies = np.concatenate([scales, -0.7 * scales])
    couplings = np.sqrt(np.concatenate([scales, 0.2 * scales]))
    on_site, hoppings = exact_chain(energies, couplings, sites)
    chain = star_to_chain(energies, couplings, sites)
    assert hoppings[-1] < 2e-15
    assert_allclose(chain.hoppings, hoppings, rtol=1e-15)  # only the final rounding is left
    assert_allclose(chain.energies, on_site, rtol=1e-15)


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(st.lists(st.tuples(st.integers(-6, 6), st.integers(-4, 4)), max_size=10))
def test_star_and_chain_have_the_same_hybridization(levels):
    energies, couplings = np.array(levels, dtype=float).reshape(-1, 2).T / 4
    chain = star_to_chain(energies, couplings)
    assert chain.energies.size == np.unique(energies[couplings != 0]).size
    z = np.array([0.1j, 0.3 - 0.2j, 5j])
    for E, V in ((energies, couplings), chain.star()):
        # Round-off, amplified by 1 / Im z.
        assert_allclose(chain.hybridization(z), (V**2 / (z[:, None] - E)).sum(axis=1), rtol=1e-12)


@pytest.mark.parametrize("count", [6, 7, 40, 41])
def test_symmetric_star_has_no_on_site_energy(count):
    energies = np.linspace(-0.7, 0.7, count)  # mirrored only up to round-off
    chain = star_to_chain(energies, np.cos(energies))
    assert not chain.energies.any()
    assert not star_to_chain(*chain.star()).energies.any()
    assert star_to_chain(energies + 1e-9, np.cos(energies)).energies.any()


def test_no_coupling_is_no_bath():
    for chain in (Chain([], []), wilson_chain(Box(0.0, 1.0), 4.0, 1.0, 10)):
        assert chain.hybridization(np.array([1j])) == 0
        assert chain.star()[0].size == 0


@pytest.mark.parametrize("name", BATHS)
def test_transform_is_the_integral_of_delta(name):
    bath = BATHS[name]
    for z in (0.01j, 0.3 + 0.05j, -0.5 - 0.2j, -3 + 0.01j, 1e4j, 1e4 + 1j):
        exact = integral(lambda nu, z=z: bath(nu) / (np.pi * (z - nu)), bath)
        assert_allclose(bath.transform(np.array([z])), exact, rtol=1e-10)  # the quadrature's accuracy


def test_transform_is_accurate_over_sixteen_decades():
    z = np.outer(np.logspace(-12, 4, 33), [1j, 0.6 + 0.8j, -1 - 0.01j])
    nu = np.linspace(-1, 1, 2001)
    # Round-off of 2000 terms.
    assert_allclose(Tabulated(nu, np.ones_like(nu)).transform(z), Box(1, 1).transform(z), rtol=1e-12)
    y = np.logspace(-12, 4, 33)
    assert_allclose(Box(1, 1).transform(1j * y), -2j / np.pi * np.arctan(1 / y), rtol=1e-14)
    assert_allclose(Semicircle(1, 1).transform(1j * y), -1j / (y + np.hypot(1, y)), rtol=1e-14)
    pseudogap = Tabulated(nu, np.abs(nu)).transform(1j * y)
    assert_allclose(pseudogap.imag, -y / np.pi * np.log1p(y**-2), rtol=1e-12)


@pytest.mark.parametrize("name", BATHS)
def test_chain_holds_all_the_weight(name):
    bath = BATHS[name]
    chain = wilson_chain(bath, 3.0, 0.4, 5)
    assert_allclose(np.pi * chain.hoppings[0] ** 2, integral(bath, bath), rtol=1e-10)  # the quadrature


@pytest.mark.parametrize("name", BATHS)
def test_z_average_reproduces_the_hybridization(name):
    bath, nz = BATHS[name], 16
    z = 1j * np.logspace(-4, 1, 11)
    chains = [wilson_chain(bath, 2.0, (k + 0.5) / nz, 36) for k in range(nz)]
    average = np.mean([chain.hybridization(z) for chain in chains], axis=0)
    # The midpoint rule in z has an error of about 1 / (24 nz^2) = 2e-4.
    assert_allclose(average, bath.transform(z), rtol=2e-4)


def test_z_average_converges_to_the_hybridization_with_no_bias_from_lambda():
    """Wilson's own energies would leave an error of 15 % at Lambda = 4."""
    bath, z = Box(1.0, 1.0), np.array([1e-6j, 1e-3j, 0.3j, 0.5 + 1j])
    nodes, weights = np.polynomial.legendre.leggauss(16)
    values = [wilson_chain(bath, 4.0, (x + 1) / 2, 50).hybridization(z) for x in nodes]
    assert_allclose(weights @ values / 2, bath.transform(z), rtol=1e-8)  # the chain ends at 1e-9 of |z|


@pytest.mark.parametrize("z", [0.25, 1.0])
@pytest.mark.parametrize("bath", [Box(0.04, 1.0), Semicircle(0.5, 1.0)], ids=["box", "semicircle"])
def test_tabulated_band_matches_the_built_in_one(bath, z):
    nu = np.linspace(-1, 1, 2001)
    chain, exact = (wilson_chain(b, 4.0, z, 40) for b in (Tabulated(nu, bath(nu)), bath))
    assert_allclose(chain.hoppings, exact.hoppings, rtol=1e-4)  # straight lines miss the square-root edge
    assert not chain.energies.any()


def test_zero_padding_changes_nothing():
    padded = Tabulated([-9, -1, -1, 1, 1, 3, 5], [0, 0, 0.04, 0.04, 0, 1e-19, 0])
    assert padded.half_bandwidth == 1
    chain, exact = (wilson_chain(b, 4.0, 0.5, 20) for b in (padded, Box(0.04, 1.0)))
    assert_allclose(chain.hoppings, exact.hoppings, rtol=1e-14)  # round-off


def test_symmetry_is_seen_through_round_off_and_uneven_grids():
    nu = np.arange(-2, 2.0005, 0.001)  # drifts by 1e-13
    assert Tabulated(nu, np.exp(-9 * nu**2)).symmetric
    assert Tabulated([-1, 0.3, 1 + 2e-16], [1, 1, 1]).symmetric
    assert not Tabulated(nu, np.exp(-9 * (nu - 1e-6) ** 2)).symmetric
    assert not Tabulated([-1, -1e-10, 0, 1e-10, 2e-10, 1], [1, 1, 1, 2, 1, 1]).symmetric


def test_hard_gap_ends_the_chain_and_holds_no_level():
    chain = wilson_chain(TABLES["gapped"], 2.0, 0.5, 40)
    levels, _ = chain.star()
    assert 2 <= levels.size < 10
    assert np.all((levels < -0.4) | (levels > 0.25))


@pytest.mark.parametrize(("name", "power"), [("asymmetric", 1), ("pseudogapped", 1), ("one-sided", 2)])
def test_energy_scales_separate_along_the_chain(name, power):
    hoppings = wilson_chain(TABLES[name], 4.0, 0.5, 40).hoppings
    # Corrections to scaling are of the order of the hopping itself.
    assert_allclose(hoppings[-3] / hoppings[-1], 4.0**power, rtol=1e-8)


def test_faint_tails_do_not_put_high_energies_deep_in_the_chain():
    tails = Tabulated([-3, -1, -1, 1, 1, 3], [1e-11, 1e-11, 1, 1, 1e-11, 1e-11])
    assert np.all(np.diff(wilson_chain(tails, 2.0, 1.0, 30).hoppings[2:]) < 0)


@pytest.mark.parametrize(
    ("nu", "values"), [([1, 0], [1, 1]), ([0, 1], [1, -1]), ([0, 1], [0, 0]), ([0, 1], [1, np.nan]), ([0], [1])]
)
def test_unphysical_table_is_refused(nu, values):
    with pytest.raises(InputError):
        Tabulated(nu, values)
