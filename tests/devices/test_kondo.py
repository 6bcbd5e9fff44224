"""A spin on a band, against the universal numbers of the Kondo effect."""

import numpy as np
import pytest

import hpcnrg
from hpcnrg import InputError
from tests.truth.devices import WILSON, wilson_number

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

NRG = {"Lambda": 6.0, "nz": 2, "keep": 200, "discretization": "fitted"}


def solved(tables, **model):
    return hpcnrg.run({"model": {"kind": "kondo"} | model, "nrg": NRG} | tables)


def test_a_spin_one_half_is_screened():
    tables = {"thermodynamics": {}, "transport": {}, "matsubara": {"n": [0]}, "vertex": {"estimator": "none"}}
    result = solved(tables, J=0.25, T=1e-8)
    assert wilson_number(result["thermodynamics"]) == pytest.approx(WILSON, rel=0.02)
    assert result["transport/conductance"] == pytest.approx(2.0, rel=0.005)
    assert result["matsubara/T_matrix/up"][0] == pytest.approx(-2j / np.pi, rel=0.01)  # -i / (pi rho)


@pytest.mark.slow
def test_the_pole_of_sigma_does_not_spoil_the_errors_on_the_real_axis():
    """Sigma is 2500 at i pi T. Its error there is not that of Re Sigma at other frequencies."""
    tables = {"spectral": {"omega": [1e-5, 1e-4, 1e-3, 1e-2, 0.1]}}
    coarse, fine = (
        solved(tables | {"nrg": NRG | nrg}, J=0.3, T=1e-7)["spectral"]
        for nrg in ({"Lambda": 4.0, "nz": 3, "keep": 400}, {"Lambda": 3.0, "nz": 4, "keep": 1000})
    )
    for name in ("T_matrix", "A"):
        assert np.all(np.abs(coarse[f"{name}/up"] - fine[f"{name}/up"]) < coarse[f"{name}_error/up"])
        assert fine[f"{name}_error/up"].max() < 0.05 * np.abs(fine[f"{name}/up"]).max()


def test_a_spin_one_is_half_screened():
    entropy = solved({"thermodynamics": {}}, J=0.4, spin=1, T=1e-9)["thermodynamics/entropy"]
    assert entropy[0] == pytest.approx(np.log(2), rel=0.02)


@pytest.mark.slow
def test_two_channels_leave_half_a_degree_of_freedom():
    tables = {"thermodynamics": {}, "nrg": NRG | {"Lambda": 8.0, "keep": 800}}
    entropy = solved(tables, J=0.6, channels=2, T=1e-7)["thermodynamics/entropy"]
    assert entropy[0] == pytest.approx(np.log(2) / 2, rel=0.02)


def test_a_weak_exchange_scatters_as_in_second_order():
    """-Im T = pi rho J^2 S (S + 1) / 4, and the spin has Curie's law."""
    tables = {"matsubara": {"n": [0]}, "vertex": {"estimator": "none"}}
    found = solved(tables, J=1e-3, spin=1.5, T=0.01)["matsubara"]
    band = np.arctan(1 / (np.pi * 0.01))
    assert -found["T_matrix/up"][0].imag == pytest.approx(band * 1e-6 * 15 / 16, rel=0.02)
    assert found["chi/spin"][0] == pytest.approx(15 / 12 / 0.01, rel=0.005)


@pytest.mark.parametrize(
    ("model", "cause"),
    [({"spin": 0.7}, "model.spin"), ({"channels": 4}, "model.channels"), ({"J": [0.1, 0.2]}, "one for each channel")],
)
def test_a_bad_model_is_refused(model, cause):
    with pytest.raises(InputError, match=cause):
        solved({}, **{"J": 0.2, "T": 0.01} | model)
