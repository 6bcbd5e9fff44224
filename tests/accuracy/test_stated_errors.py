"""The errors of thermodynamics, of the irreducible vertex, and of Sigma at a huge U, against what is known."""

import numpy as np
import pytest

import hpcnrg
from tests.truth import atom
from tests.truth.bethe import kondo_temperature
from tests.truth.continuum import free_thermodynamics

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def thermodynamics(model, Delta, **tables):
    result = hpcnrg.run({"model": model, "bath": {"Delta": Delta}, "thermodynamics": {}, **tables})
    found = result["thermodynamics"]
    values, errors = (np.array([found[f"entropy{x}"], found["T"] * found[f"chi{x}"]]) for x in ("", "_error"))
    return result, found["T"], values, errors


@pytest.mark.parametrize(("level", "T"), [(0.0, 1e-6), (0.03, 3e-4)])
def test_free_thermodynamics_is_right_at_every_temperature(level, T):
    result, temperatures, values, errors = thermodynamics({"U": 0.0, "eps_d": level, "T": T}, 0.04, accuracy={})
    exact = np.array(free_thermodynamics(0.04, level, temperatures))
    assert (np.abs(values - exact) < errors).all() and result["checks/thermodynamics_error"] < 0.01
    np.testing.assert_allclose(values, exact, rtol=3e-3)
    assert (errors < 0.02 * exact).all()


def test_few_states_give_large_errors_that_still_hold_and_a_warning():
    nrg = {"Lambda": 3.0, "keep": 80}
    result, temperatures, values, errors = thermodynamics({"U": 0.0, "T": 1e-7}, 0.04, nrg=nrg)
    assert (np.abs(values - free_thermodynamics(0.04, 0.0, temperatures)) < errors).all()
    assert any("thermodynamics_error" in text for text in result.warnings)


def test_what_is_left_at_zero_temperature_is_not_taken_for_an_artifact():
    def lowest(U, T, nu, values):
        tables = {"bath": {"kind": "table", "nu": nu, "values": values}, "nrg": {"keep": 300}}
        found = hpcnrg.run({"model": {"U": U, "T": T}, "thermodynamics": {"T": [T]}, **tables})["thermodynamics"]
        return [found["entropy"][0], T * found["chi"][0]]

    # Below a tiny gap, a level at zero is free. A pseudogap |nu|^r leaves 2 r ln 2 and r / 8.
    gap = [-1, -1.001e-6, -1e-6, 1e-6, 1.001e-6, 1], [0.1, 0.1, 0, 0, 0.1, 0.1]
    assert lowest(0.0, 1e-9, *gap) == pytest.approx([np.log(4), 1 / 8], rel=0.01)
    nu = np.outer([-1, 1], np.geomspace(1e-13, 1, 200)).ravel()
    nu.sort()
    assert lowest(0.02, 1e-6, nu, 0.1 * np.abs(nu) ** 0.03) == pytest.approx([0.06 * np.log(2), 0.03 / 8], rel=0.02)


def test_the_kondo_limit_has_the_wilson_ratio_two():
    T = 1e-4 * kondo_temperature(2.5, 0.002)
    _, _, values, errors = thermodynamics({"U": 0.005 * np.pi, "T": T}, 0.002, accuracy={})
    ratio = 4 * np.pi**2 / 3 * values[1, 0] / values[0, 0]
    assert ratio == pytest.approx(2, rel=(errors / values)[:, 0].sum()) and (errors < 0.02 * values)[:, 0].all()


@pytest.mark.parametrize("U", [2.5, 3.6, 3.625])
def test_the_error_of_gamma_grows_towards_its_divergence(U):
    """That is at U = 3.6276 T. Coarse bins make the error of F."""
    tables = {"bath": {"kind": "none"}, "psf": {"bins_per_decade": 3, "binning": "rational"}, "matsubara": {"n": 2}}
    result = hpcnrg.run({"model": {"U": U, "T": 1.0}, "vertex": {"irreducible": True}, **tables})
    found = result["matsubara"]
    for channel, values in found["Gamma"].items():
        exact = atom.irreducible(channel, U, 1.0, *np.ix_(found["m"], found["n"], found["n"]))
        assert (np.abs(values - exact) <= found[f"Gamma_error/{channel}"] + 1e-9).all()
    assert any("irreducible_error" in text for text in result.warnings) or U < 3
    assert found["Gamma_error/spin"].max() < 0.2 * np.abs(found["Gamma/spin"]).max()


def test_a_huge_u_is_as_good_as_a_large_one():
    def solve(U):
        tables = {"bath": {"Delta": 0.05}, "nrg": {"keep": 300}, "vertex": {"estimator": "none"}}
        return hpcnrg.run({"model": {"U": U, "eps_d": -0.2, "T": 1e-3}, "matsubara": {"n": [0, 10]}, **tables})

    large = solve(1e3)["matsubara/Sigma/up"]
    for U in (1e5, 1e8):
        found = solve(U)["matsubara"]
        np.testing.assert_allclose(found["Sigma/up"], large, rtol=5e-3)
        assert (found["Sigma_error/up"] < 0.2 * np.abs(large)).all()


def test_a_vertex_that_a_huge_u_drowns_names_it():
    tables = {"bath": {"Delta": 0.05}, "nrg": {"keep": 20, "nz": 1, "sites": 3}, "psf": {"bins_per_decade": 1}}
    result = hpcnrg.run({"model": {"U": 1e6, "eps_d": -0.2, "T": 0.05}, "matsubara": {"n": 1}, **tables})
    assert result["checks/vertex_error"] > 0.99 and any("model.U is so far" in text for text in result.warnings)


@pytest.mark.slow
def test_an_offset_that_is_too_uncertain_to_subtract_is_stated():
    tables = {"model": {"U": 0.2, "T": 1e-6}, "bath": {"Delta": 0.03}, "accuracy": {"target": 0.01}}
    found = hpcnrg.run(tables | {"thermodynamics": {}})["thermodynamics"]
    cold = found["T"] < 5e-5  # a hundredth of T_K, where chi is constant to 0.05 %
    assert np.all(np.abs(found["chi"] - found["chi"][0])[cold] <= found["chi_error"][cold])
