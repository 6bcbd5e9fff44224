"""Real frequencies at T > 0: static responses, detailed balance, poles in a gap, and default grids."""

import numpy as np
import pytest

import hpcnrg
from tests.truth.bethe import kondo_temperature
from tests.truth.exact import as_input

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

U, DELTA = 0.2, 0.04
KONDO = kondo_temperature(U / (np.pi * DELTA), DELTA)
NO_VERTEX = {"vertex": {"estimator": "none"}, "matsubara": {"n": 1}}


def impurity(T, model=None, **tables):
    return hpcnrg.run({"model": {"U": U, "T": T, **(model or {})}, "bath": {"Delta": DELTA}, **tables})


@pytest.mark.parametrize("model", [{}, {"eps_d": -0.06, "field": 0.01}], ids=["symmetric", "doped in a field"])
@pytest.mark.parametrize("over_kondo", [0.01, 0.2, 1, 10])
def test_the_retarded_susceptibility_obeys_its_sum_rules(over_kondo, model):
    T, omega = over_kondo * KONDO, np.r_[0, np.geomspace(1e-8, 50, 400)]
    result = impurity(T, model, nrg={"keep": 150}, spectral={"omega": omega}, **NO_VERTEX)
    up, down, double = (result[f"observables/{name}"] for name in ("n_up", "n_dn", "double_occupancy"))
    variances = {
        "charge": up + down + 2 * double - (up + down) ** 2,
        "spin": (up + down - 2 * double - (up - down) ** 2) / 4,
    }
    for name, variance in variances.items():
        chi, static = result[f"spectral/chi/{name}"], result[f"matsubara/chi/{name}"][0].real
        w, spectrum = omega[1:], chi[1:].imag / np.pi
        assert chi[0] == pytest.approx(static, rel=1e-6) and spectrum.min() > -1e-9 * spectrum.max()
        assert 2 * np.trapezoid(spectrum, np.log(w)) == pytest.approx(static, rel=1e-3)
        # The Fermi kernel adds up to 7 % of the weight within T of zero.
        fluctuation = np.trapezoid(spectrum / np.tanh(w / (2 * T)) * w, np.log(w))
        assert fluctuation == pytest.approx(variance, rel=0.01 if over_kondo < 0.1 else 0.08)


def test_the_spin_susceptibility_obeys_the_korringa_shiba_relation():
    result = impurity(1e-7, nrg={"keep": 400, "nz": 4}, spectral={"omega": [1e-5]}, **NO_VERTEX)
    slope = result["spectral/chi/spin"][0].imag / 1e-5
    assert slope == pytest.approx(2 * np.pi * result["matsubara/chi/spin"][0].real ** 2, rel=0.05)  # truncation


def test_a_conserved_moment_has_no_retarded_response():
    result = hpcnrg.run(as_input({"U": 1.0, "eps_d": -0.5, "T": 0.1}, spectral={"omega": [0.0, 0.1]}, **NO_VERTEX))
    assert result["matsubara/chi/spin"][0].real > 2 and np.abs(result["spectral/chi/spin"]).max() < 1e-12


@pytest.fixture(scope="module")
def warm():
    numerics = {"nrg": {"Lambda": 6.0, "keep": 150, "truncation": "adaptive"}, "psf": {"tolerance": 1e-9}}
    numerics["psf"]["bins_per_decade"] = 8
    keldysh = {"nu": [0.0], "omega": [0.0, 0.005, 0.02, 0.05], "sigma": 0.5}
    return impurity(0.01, matsubara={"n": 1}, keldysh=keldysh, **numerics)


def test_the_keldysh_k1_has_its_static_value_and_obeys_detailed_balance(warm):
    for spins in ("up_up", "up_dn"):
        k1 = warm[f"keldysh/parts/K1_t/{spins}"][:, 0, 0]
        retarded, keldysh = k1[:, 1, 1, 0, 1], k1[:, 0, 1, 0, 1]
        assert 2 * retarded[0] == pytest.approx(warm[f"matsubara/parts/K1_t/{spins}"][0, 0, 0], rel=2e-3)
        balanced = 2j * retarded[1:].imag / np.tanh(warm["keldysh/omega"][1:] / 0.02)
        np.testing.assert_allclose(keldysh[1:], balanced, atol=0.01 * np.abs(keldysh).max())


def test_a_vertex_whose_lines_are_narrower_than_t_names_the_frequencies_to_trust(warm):
    assert 0.05 < warm["checks/keldysh_continuation"] < 0.15  # it is 0.6 if the spectrum itself is broadened
    assert warm["keldysh/trusted_from"] == pytest.approx(2 * np.pi * 0.01)
    assert any("only at transfer frequencies above 0.063" in text for text in warm.warnings)
    assert warm["checks/keldysh_error"] >= warm["checks/vertex_error"]


@pytest.mark.parametrize("connected", [True, False])
def test_a_solver_of_ones_own_keeps_the_static_response_too(connected):
    site = hpcnrg.LocalSystem(["d"])
    up, down = site.n("d", "up"), site.n("d", "dn")
    solver = hpcnrg.ImpuritySolver(U * up * down - 0.08 * (up + down), "d", 0.02, {"Delta": DELTA}, nrg={"keep": 150})
    retarded = solver.keldysh([up, up], 0.0, connected=connected)[1, 0]
    assert retarded == pytest.approx(solver.matsubara([up, up], 0, connected=True), rel=5e-3)


@pytest.mark.parametrize("model", [{}, {"eps_d": -1.8}, {"T": 0.05}])
def test_a_pole_of_sigma_in_a_hard_gap_is_causal(model):
    bath = {"kind": "table", "nu": [-3.0, -2.0, -1.0, 1.0, 2.0, 3.0], "values": [0.0, 0.25, 0.0, 0.0, 0.25, 0.0]}
    omega = np.r_[-0.01, 0.0, 0.01, np.linspace(-0.5, 0.5, 400)]
    tables = {"vertex": {"estimator": "none"}, "spectral": {"omega": omega, "sigma": 0.3}}
    result = hpcnrg.run({"model": {"U": 4.0, "T": 1e-3} | model, "bath": bath, **tables})
    sigma = result["spectral/Sigma/up"]
    assert sigma.imag.max() <= 0 and result["spectral/A/up"].min() >= 0 and np.abs(sigma).max() > 1e3
    assert result["checks/positive_im_sigma"] == 0


def test_default_grids_follow_the_unit_of_energy():
    def scaled(unit, U=1.0):
        model, bath = {"U": U * unit, "T": 0.1 * unit}, {"Delta": 0.2 * unit, "D": unit}
        numerics = {"nrg": {"keep": 20, "nz": 1, "sites": 3}, "psf": {"bins_per_decade": 2}}
        tables = {"vertex": {"estimator": "direct"}, "spectral": {}, "zero_temperature": {}}
        return hpcnrg.run({"model": model, "bath": bath, **numerics, **tables})

    natural, kelvin, atomic = scaled(1.0), scaled(1e4), scaled(1e-3, U=10)
    assert natural["spectral/omega"][[200, -1]].tolist() == [1e-6, 2] and natural["zero_temperature/nu"][-1] == 0.1
    for path, power in (("spectral/omega", 1), ("zero_temperature/nu", 1), ("spectral/A/up", -1)):
        np.testing.assert_allclose(kelvin[path], 1e4**power * natural[path], rtol=1e-6, atol=1e-14)
    assert atomic["spectral/omega"][-1] == pytest.approx(1e-2)
