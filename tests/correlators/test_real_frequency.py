"""Keldysh and zero-temperature functions against Lehmann sums, perturbation theory and exact relations."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad

import hpcnrg
from hpcnrg.correlators.broadening import LogGaussian
from hpcnrg.psf.grid import Grid
from tests.truth import kms
from tests.truth.exact import REFERENCE, Anderson, as_input, number
from tests.truth.perturbation import SecondOrder
from tests.vertex.test_vertex import assert_close_to_largest, box

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

RETARDED = [(..., *(int(leg != first) for leg in range(4))) for first in range(4)]  # 1222 and its like


def lorentzian(nu, omega, gamma):
    table = {"nu": nu, "omega": omega, "broadening": "lorentzian", "b": 0, "gamma": gamma, "reattach": False}
    return {"keldysh": table, "zero_temperature": table}


def test_a_dimer_has_the_reference_values():
    case = REFERENCE["real_frequency"]
    points = [point["omega_nu_nuprime"] for point in case["points"]]
    omega, nu = [p[0] for p in points], [x for p in points for x in p[1:]]
    tables = {"psf": {"bins_per_decade": 32}, "vertex": {"estimator": "direct"}}
    result = hpcnrg.run(as_input(case["model"], **tables, **lorentzian(nu, omega, case["gamma"])))
    for (i, point), spins in product(enumerate(case["points"]), ("up_up", "up_dn")):
        for name, key in (("zero_temperature", "zero_temperature"), ("keldysh", "keldysh_1111_to_2222")):
            found = result[f"{name}/G_con/{spins}"][i, 2 * i, 2 * i + 1].ravel()
            assert_close_to_largest(found, number(point[spins][key]), 1e-2)


def test_the_hubbard_atom_has_its_lehmann_sums():
    atom, gamma, nu, omega = {"U": 1.0, "eps_d": -0.5, "T": 0.1}, 0.2, [-0.5, 0.0, 0.3], [0.0, 0.4]
    tables = {"psf": {"bins_per_decade": 32}, "vertex": {"estimator": "direct"}}
    result = hpcnrg.run(as_input(atom, **tables, **lorentzian(nu, omega, gamma)))
    # A free dimer has the atom's 2p functions, so its 4p function is the atom's disconnected part.
    full, free = Anderson(**atom), Anderson(0.0, 0.0, 0.1, hoppings=[0.5], energies=[0.0])
    for t, spins in enumerate(("up_up", "up_dn")):
        sums = [
            [
                system.real([system.d[0], system.d[0].T, system.d[t], system.d[t].T], (a, -a - w, b + w, -b), gamma)
                for w, a, b in product(omega, nu, nu)
            ]
            for system in (full, free)
        ]
        for i, name in enumerate(("zero_temperature", "keldysh")):
            expected = np.ravel([whole[i] - disconnected[i] for whole, disconnected in zip(*sums, strict=True)])
            assert_close_to_largest(result[f"{name}/G_con/{spins}"].ravel(), expected, 1e-2)


def test_improved_estimators_are_exact_for_retarded_components_at_any_width(tmp_path):
    model = {"U": 1.0, "eps_d": -0.3, "T": 0.3, "hoppings": [0.3], "energies": [0.1]}
    nu, omega, gamma = [-0.3, 0.1], [0.0, 0.2], 0.8
    tables = {"psf": {"bins_per_decade": 12}, "keldysh": lorentzian(nu, omega, gamma)["keldysh"]}
    symmetric, asymmetric, direct = (
        hpcnrg.run(as_input(model, vertex={"estimator": name}, **tables), tmp_path)["keldysh"]
        for name in ("symmetric", "asymmetric", "direct")
    )
    for spins in ("up_up", "up_dn"):
        expected = direct[f"F/{spins}"]
        for component in RETARDED:  # binning, which the direct estimator amplifies
            np.testing.assert_allclose(symmetric[f"F/{spins}"][component], expected[component], atol=5e-4)
        np.testing.assert_allclose(asymmetric[f"F/{spins}"][RETARDED[0]], expected[RETARDED[0]], atol=5e-4)
        assert np.abs(expected[RETARDED[0]]).max() > 0.01
    exact = Anderson(**model)
    d, density = exact.d[0], exact.d[1].T @ exact.d[1]
    operators = [d, d.T, density - exact.mean(density) * np.eye(len(d))]
    g3 = [exact.real(operators, (a, -a - w, w), gamma, (1, 1, 0), (1, 1, 2))[1] for w, a in product(omega, nu)]
    assert_close_to_largest(symmetric["G3/up_dn"].ravel(), np.ravel(g3), 2e-3)


@pytest.fixture(scope="module")
def weak_run():
    side = np.geomspace(1e-3, 0.3, 6)
    grid = {"nu": [*-side[::-1], 0.0, *side], "omega": [0.0, 0.04]}
    return hpcnrg.run(box(0.005, 150, 5, T=1e-3, nrg={"nz": 4}, keldysh=grid, zero_temperature=grid))


@pytest.fixture
def weak(weak_run):
    return weak_run["keldysh"]


def test_weak_coupling_agrees_with_second_order_in_all_components(weak):
    theory = SecondOrder(0.005, 0.1, 1e-3)
    same, opposite = np.swapaxes([theory.keldysh(omega, weak["nu"]) for omega in weak["omega"]], 0, 1)
    # Broadening rounds the edges of the Bose function, and third order adds a few percent.
    assert_close_to_largest(weak["F/up_up"], same, 0.1)
    assert_close_to_largest(weak["F/up_dn"] - theory.bare_keldysh, opposite, 0.1)


def test_fluctuation_dissipation_relations_hold_at_weak_coupling(weak):
    theory = SecondOrder(0.005, 0.1, 1e-3)
    for omega, vertex in zip(weak["omega"], weak["F/up_dn"], strict=True):
        exact = theory.keldysh(omega, weak["nu"])[1]
        scale = np.abs(exact).max()
        assert np.abs(kms.violation(exact, omega, weak["nu"], 1e-3)).max() < 1e-3 * scale  # its quadrature
        assert np.abs(kms.violation(vertex, omega, weak["nu"], 1e-3)).max() < 0.05 * scale
        assert np.abs(kms.violation(exact, -omega, -weak["nu"], 1e-3)).max() > 0.3 * scale


def test_causality_makes_one_component_vanish(weak):
    for spins in ("up_up", "up_dn"):
        assert np.abs(weak[f"F/{spins}"][..., 1, 1, 1, 1]).max() < 1e-12 * 0.005
        assert np.abs(weak[f"G_con/{spins}"][..., 0, 0, 0, 0]).max() < 1e-12 * np.abs(weak["G_con/up_dn"]).max()


def test_legs_are_reattached_from_the_best_propagator(weak):
    theory, nu = SecondOrder(0.005, 0.1, 1e-3), weak["nu"]
    g = theory.g(nu + 1e-30j)
    first_order = 0.005 / 2 * np.outer(g * g, g.conj() * g)  # legs 1, 2 and 4 are retarded, and 3 is advanced
    assert_close_to_largest(weak["G_con/up_dn"][0, ..., 1, 0, 0, 0], first_order, 0.02)  # second order


def test_the_zero_temperature_vertex_is_the_time_ordered_one_of_second_order(weak_run):
    result, theory = weak_run["zero_temperature"], SecondOrder(0.005, 0.1, 1e-3)
    nu = result["nu"]
    same, opposite = np.swapaxes([theory.contour(omega, nu) for omega in result["omega"]], 0, 1)[..., 0, 0, 0, 0]
    assert_close_to_largest(result["F/up_up"], same, 0.1)  # as for Keldysh
    assert_close_to_largest(result["F/up_dn"] - 0.005, opposite, 0.1)
    g = theory.g(nu + np.where(nu >= 0, 1e-30j, -1e-30j))
    assert_close_to_largest(result["G_con/up_dn"][0], 0.005 * np.outer(g**2, g**2), 0.03)  # second order


@pytest.mark.parametrize(("eps_d", "field"), [(-0.1, 0.0), (-0.06, 0.01)])
def test_spectral_functions_obey_their_sum_rules(eps_d, field):
    Delta, T = 0.04, 1e-6
    tables = {"vertex": {"estimator": "none"}, "matsubara": {"n": [300, 10000]}}
    tables["spectral"] = {"omega": {"min": 1e-8, "max": 4.0, "points": 500, "scale": "log"}}
    result = hpcnrg.run(box(0.2, 300, 4, T, Delta, {"eps_d": eps_d, "field": field}, {"nz": 4}, **tables))
    omega = result["spectral/omega"]
    for spin in ("up", "dn"):
        a, occupation = result[f"spectral/A/{spin}"], result[f"observables/n_{spin}"]
        assert result[f"spectral/Sigma/{spin}"].imag.max() <= 0
        assert np.trapezoid(a, omega) == pytest.approx(1, abs=2e-3)  # the quadrature, and the band edges
        assert np.trapezoid(a * (omega < 0), omega) == pytest.approx(occupation, abs=0.01)  # broadening
        # Friedel's sum rule. Away from half filling the band gives up some charge, of order Delta / D.
        friedel = np.pi * Delta * np.interp(0, omega, a)
        assert friedel == pytest.approx(np.sin(np.pi * occupation) ** 2, abs=0.03 if field else 0.01)
        continued = [np.trapezoid(a / (1j * nu - omega), omega) for nu in result["matsubara/nu"]]
        np.testing.assert_allclose(continued, result[f"matsubara/G/{spin}"], rtol=0.05)  # broadening
    for name in ("charge", "spin"):
        chi, static = result[f"spectral/chi/{name}"], result[f"matsubara/chi/{name}"][0]
        assert (chi.imag * omega)[np.abs(omega) > 10 * T].min() > -1e-12
        assert chi[len(chi) // 2].real == pytest.approx(static.real, rel=1e-3)


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.floats(0.1, 1.4), st.floats(0.01, 0.3), st.floats(-2, 2), st.booleans(), st.booleans())
def test_broadening_is_the_convolution_that_the_paper_defines(sigma, gamma, omega, centered, lorentz):
    grid = Grid(0.1, 2, 3, 3)
    found = LogGaussian(sigma, gamma, centered, lorentz).retarded(np.array([omega]), grid)[0]

    def integrand(u, e):
        exponent = (u / sigma) ** 2 + sigma**2 / 4 if centered else (u / sigma + sigma / 4) ** 2
        x = (omega - e * np.exp(u)) / gamma
        peak = 1 / (np.pi * (1 + x**2)) if lorentz else 0.5 / (1 + np.cosh(min(abs(x), 700)))
        return np.exp(u - exponent) / (np.sqrt(np.pi) * sigma) * peak / gamma

    for e, value in zip(grid.energies, found, strict=True):
        peak = [np.log(omega / e)] if omega * e > 0 and abs(np.log(omega / e)) < 12 else []
        expected = quad(integrand, -12, 12, (e,), points=[0.0, *peak], limit=400, epsabs=1e-11)[0]
        assert -value.imag / np.pi == pytest.approx(expected, abs=1e-6)
