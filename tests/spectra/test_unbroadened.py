"""Spectra without broadening, and their errors, against what is known exactly on a continuous bath."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hpcnrg
from hpcnrg.correlators.sharp import Sharp
from hpcnrg.psf.grid import Grid
from hpcnrg.spectra.continuation import Continuation, Scales
from tests.truth.bethe import kondo_temperature
from tests.truth.continuum import FalicovKimball, Free, fermi_liquid_im_sigma

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

TARGET = {"accuracy": {"target": 0.01}}
MODEST = {"nrg": {"Lambda": 4.0, "nz": 4, "keep": 400, "truncation": "adaptive"}}


@settings(max_examples=8, derandomize=True, deadline=None)
@given(
    st.lists(st.tuples(st.floats(-1, 1), st.floats(0.05, 1), st.floats(0.1, 1)), min_size=1, max_size=3), st.booleans()
)
def test_lorentzians_are_continued_exactly(peaks, bosonic):
    def function(z):
        return sum(weight / (z - centre + 1j * width) for centre, width, weight in peaks)

    omega = np.linspace(-1.5, 1.5, 31)
    values, spread = Continuation(function, Scales(0.01, 2.0, 0.3), bosonic).at(omega)
    np.testing.assert_allclose(values, function(omega), rtol=2e-3)  # the data are rounded, and poorer fits have a vote
    assert (spread < 0.02 * np.abs(values)).all()


@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.floats(0.2, 0.6), st.floats(1.0, 8.0), st.integers(0, 14))
def test_the_sharp_kernel_keeps_the_weight_and_has_no_low_moments(sigma, scale, place):
    grid, u = Grid(1.0, 4, 5, 9), np.linspace(-5, 5, 2001)
    x = np.arcsinh(grid.energies[place] / scale) + sigma * u
    density = (
        -Sharp(sigma, scale).retarded(scale * np.sinh(x), grid)[:, place].imag / np.pi * scale * np.cosh(x) * sigma
    )
    moments = [np.trapezoid(density * u**power, u) for power in range(7)]
    np.testing.assert_allclose(moments, [1, 0, 0, 0, 0, 0, 15 / 8], atol=1e-5)  # the ends of the integral


@pytest.mark.parametrize(
    "u", [pytest.param(0.5, marks=pytest.mark.slow), 1.5, pytest.param(2.0, marks=pytest.mark.slow)]
)
def test_a_fermi_liquid_has_its_scattering_rate(u):
    Delta = 0.004
    T = 1.6e-3 * kondo_temperature(u, Delta)
    omega = T * np.array([0, 1, 3, 10, 30])
    model = {"U": u * np.pi * Delta, "T": T}
    result = hpcnrg.run({"model": model, "bath": {"Delta": Delta}, "spectral": {"omega": omega}, **TARGET})
    # The formula holds to 0.4 % at 30 T. Broadening gave 34 to 66 % more.
    np.testing.assert_allclose(result["spectral/Sigma/up"].imag, fermi_liquid_im_sigma(u, Delta, T, omega), rtol=0.01)
    assert result["checks/spectral_error"] < 0.01 and not result.warnings
    assert result.input["spectral"]["broadening"] == "sharp"


@pytest.mark.parametrize(
    "over_Delta", [pytest.param(0.001, marks=pytest.mark.slow), pytest.param(0.1, marks=pytest.mark.slow), 1.0]
)
def test_weak_coupling_has_the_self_energy_of_second_order(over_Delta):
    free, U, omega = Free({"Delta": 0.1}, 0.1 * over_Delta), 1e-3, np.linspace(-0.3, 0.3, 41)
    result = hpcnrg.run({"model": {"U": U, "T": free.T}, "bath": free.bath, "spectral": {"omega": omega}, **TARGET})
    np.testing.assert_allclose(result["spectral/Sigma/up"].imag, U**2 * free.second_order_sigma(omega).imag, rtol=0.01)


@pytest.fixture(scope="module")
def polarized(tmp_path_factory):
    """Weak coupling, doped and in a field: the free impurity, U, the input, and its folder."""
    free, U = Free({"Delta": 0.1}, 0.02, (-0.02, 0.1)), 1e-4
    up, down = (free.levels[spin] - U * free.occupation(1 - spin) for spin in (0, 1))
    model = {"U": U, "T": free.T, "eps_d": (up + down) / 2, "field": down - up}
    tables = {"model": model, "bath": free.bath, "spectral": {"omega": np.linspace(-0.6, 0.6, 61)}, **MODEST}
    return free, U, tables, tmp_path_factory.mktemp("polarized")


def ratios(found, stated, true):
    return stated / np.abs(found - true)


def test_stated_errors_cover_the_true_ones_and_are_not_far_larger(polarized):
    free, U, tables, folder = polarized
    result = hpcnrg.run(tables, folder)
    found, omega = result["spectral"], result["spectral/omega"]
    sigma = ratios(found["Sigma/up"].imag, found["Sigma_error/up"], U**2 * free.second_order_sigma(omega).imag)
    chi = ratios(found["chi/charge"], found["chi_error/charge"], free.chi_charge(omega))
    assert np.mean(sigma >= 1) >= 0.9 and np.mean(chi >= 1) >= 0.9
    assert np.median(sigma) < 8 and np.median(chi) < 8  # one case. `tools/validate real_errors` judges many
    assert result["checks/sigma_error"] < 0.05  # Bulla's estimator alone would suggest more than 100 %


def test_a_named_broadening_states_its_bias_and_warns(polarized):
    free, U, tables, folder = polarized
    result = hpcnrg.run(tables | {"spectral": tables["spectral"] | {"sigma": 0.6}}, folder)
    found, omega = result["spectral"], result["spectral/omega"]
    true = U**2 * free.second_order_sigma(omega).imag
    assert np.abs(found["Sigma/up"].imag / true - 1).max() > 0.1
    assert np.mean(ratios(found["Sigma/up"].imag, found["Sigma_error/up"], true) >= 1) >= 0.9
    assert any("checks/spectral_error" in text and "bias of its broadening" in text for text in result.warnings)


def test_a_sharp_edge_far_from_zero_gets_a_large_error_and_a_warning():
    exact = FalicovKimball({"kind": "semicircle", "Delta": 0.3}, 0.03, 0.6, -0.4, -0.7)
    model = {"kind": "custom", "hamiltonian": exact.hamiltonian(hpcnrg.LocalSystem(["d", "f"])), "orbitals": ["d"]}
    omega = np.array([-0.1, 0.0, 0.1, -0.99, 0.99])
    result = hpcnrg.run({"model": model | {"T": exact.T}, "bath": exact.bath, "spectral": {"omega": omega}, **MODEST})
    found, true = result["spectral"], exact.sigma(omega).imag
    errors = found["Sigma_error/up"] / -true
    assert (errors[:3] < 0.1).all() and (errors[3:] > 0.1).all()
    assert (np.abs(found["Sigma/up"].imag - true) < 1.5 * found["Sigma_error/up"]).all()
    assert (np.abs(found["A/up"] - exact.spectral(omega)) < 1.5 * found["A_error/up"]).all()
    assert any("checks/spectral_resolution" in text and "0.99" in text for text in result.warnings)


def test_the_spectral_integral_returns_the_matsubara_functions():
    """At strong coupling, away from half filling and warm, where nothing else is known."""
    omega = 0.01 * np.sinh(np.linspace(-7, 7, 1401))
    tables = {
        "spectral": {"omega": omega},
        "matsubara": {"n": [0, 1, 10], "m": [0, 1]},
        "vertex": {"estimator": "none"},
    }
    result = hpcnrg.run({"model": {"U": 0.3, "eps_d": -0.1, "T": 0.01}, "bath": {"Delta": 0.05}, **MODEST, **tables})
    found, matsubara = result["spectral"], result["matsubara"]
    assert (
        found["A/up"].min() >= 0 and found["Sigma/up"].imag.max() <= 0 and (omega * found["chi/spin"].imag).min() >= 0
    )

    def integral(spectrum, z):
        return np.trapezoid(spectrum / (z[:, None] - omega), omega)

    # Each frequency has its own mean of the fits, so these hold only as far as those agree.
    np.testing.assert_allclose(integral(found["A/up"], 1j * matsubara["nu"]), matsubara["G/up"], rtol=3e-3)
    dynamic = matsubara["Sigma/up"] - 0.3 * result["observables/n_dn"]
    np.testing.assert_allclose(integral(-found["Sigma/up"].imag / np.pi, 1j * matsubara["nu"]), dynamic, rtol=1e-2)
    chi = -integral(found["chi/spin"].imag / np.pi, 1j * matsubara["omega"][1:])
    np.testing.assert_allclose(chi, matsubara["chi/spin"][1:], rtol=3e-3)
    assert result["checks/spectral_weight_error"] < 3e-3


def test_two_orbitals_without_a_coupling_have_the_spectrum_of_one():
    free, U, omega = Free({"Delta": 0.1}, 0.05), 1e-3, np.linspace(0, 0.3, 7)
    model = {"kind": "kanamori", "orbitals": 2, "U": U, "U_prime": 0.0, "T": free.T}
    nrg = {"Lambda": 6.0, "nz": 4, "keep": 1000}
    result = hpcnrg.run({"model": model, "bath": free.bath, "nrg": nrg, "spectral": {"omega": omega}})
    found, true = result["spectral"], U**2 * free.second_order_sigma(omega).imag[:, None, None] * np.eye(2)
    assert (np.abs(found["Sigma/up"].imag - true) <= found["Sigma_error/up"]).all()
    np.testing.assert_allclose(found["Sigma/up"].imag, true, rtol=0.2)  # far too few states, as the run says
    assert any("checks/spectral_error" in text for text in result.warnings)


@pytest.fixture(scope="module")
def free_solver():
    site, free = hpcnrg.LocalSystem(["d"]), Free({"Delta": 0.1}, 0.02, (0.05, 0.05))
    return site, free, hpcnrg.ImpuritySolver(0.05 * site.n("d"), "d", free.T, free.bath, **MODEST)


def test_a_solver_of_ones_own_gives_fermions_without_broadening(free_solver):
    site, free, solver = free_solver
    d, omega = site.c("d", "up"), np.array([[-0.2, 0.0, 0.01], [0.05, 0.1, 0.3]])
    found, exact = solver.keldysh([d, d.dag], omega), free.g(0, omega)
    keldysh = 2j * np.tanh(omega / (2 * free.T)) * exact.imag
    expected = np.moveaxis([[0 * exact, exact.conj()], [exact, keldysh]], (0, 1), (2, 3))
    np.testing.assert_allclose(found, expected, atol=0.02 * np.abs(exact).max())  # the plain G keeps the chains' ripple
    np.testing.assert_allclose(solver.zero_temperature([d, d.dag], omega), found.sum(axis=(2, 3)) / 2)
    assert np.abs(solver.keldysh([d, d.dag], omega, sigma=0.6) - expected).max() > 0.08 * np.abs(exact).max()


def test_a_solver_of_ones_own_gives_bosons_without_broadening(free_solver):
    site, free, solver = free_solver
    n, omega = site.n("d"), np.array([-0.1, 1e-6, 0.02, 0.2])
    found, chi = solver.keldysh([n, n], omega, connected=True), free.chi_charge(omega)
    np.testing.assert_allclose(found[:, 1, 0], -chi, rtol=0.015)
    np.testing.assert_allclose(found[:, 1, 1], -2j * chi.imag / np.tanh(omega / (2 * free.T)), rtol=0.02)
    wide = np.linspace(-0.4, 0.4, 401)
    line = solver.keldysh([n, n], wide)[:, 1, 1] - solver.keldysh([n, n], wide, connected=True)[:, 1, 1]
    assert np.trapezoid(line, wide) == pytest.approx(-4j * np.pi * solver.expectation(n) ** 2, rel=1e-3)


@pytest.mark.parametrize("table", ["spectral", "keldysh", "asymptotics"])
def test_a_width_beside_sharp_is_refused(table):
    with pytest.raises(hpcnrg.InputError, match=f'{table}.sigma has no meaning for {table}.broadening = "sharp"'):
        hpcnrg.run(
            {"model": {"U": 1.0, "T": 0.1}, "bath": {"Delta": 0.1}, table: {"broadening": "sharp", "sigma": 0.3}}
        )
