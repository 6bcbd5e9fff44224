"""The conductance between two of a device's leads."""

import pytest

import hpcnrg
from hpcnrg import InputError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

NRG = {"Lambda": 10.0, "nz": 2, "keep": 100}
SERIES = [{"Delta": 0.03, "D": 100.0, "to": [1.0, 0.0]}, {"Delta": 0.05, "D": 100.0, "to": [0.0, 1.0]}]


def conductance(model, leads, **table):
    return hpcnrg.run({"model": model, "lead": leads, "nrg": NRG, "transport": table})["transport/conductance"]


def test_unequal_leads_and_a_third_take_their_share():
    model = {"U": 0.2, "eps_d": -0.07, "T": 0.01}
    equal = conductance(model, [{"Delta": 0.03}, {"Delta": 0.03}])
    assert conductance(model, [{"Delta": 0.01}, {"Delta": 0.0125, "to": [-2.0]}]) == pytest.approx(equal * 5 / 9)
    three = [{"Delta": 0.01}, {"Delta": 0.03}, {"Delta": 0.02}]
    assert conductance(model, three, between=[0, 2]) == pytest.approx(equal * 4 / 9)


def test_free_dots_in_series_have_landauers():
    model = {"kind": "kanamori", "orbitals": 2, "U": 0.0, "eps_d": [0.02, -0.01], "hopping": 0.03, "T": 1e-4}
    g = 0.03 / ((-0.02 + 0.03j) * (0.01 + 0.05j) - 0.03**2)
    assert conductance(model, SERIES) == pytest.approx(8 * 0.03 * 0.05 * abs(g) ** 2, rel=2e-3)


def test_what_g_does_not_tell_is_refused():
    model = {"kind": "kanamori", "orbitals": 2, "U": 0.2, "hopping": 0.03, "T": 0.01}
    with pytest.raises(InputError, match="does not follow from G alone"):
        conductance(model, SERIES)
    with pytest.raises(InputError, match="must name two of the normal"):
        conductance(model, SERIES, between=[0, 2])
    for others in ([], [{"Delta": 0.03}]):
        with pytest.raises(InputError, match="needs two normal leads"):
            conductance({"U": 0.2, "T": 0.01}, [{"Delta": 0.03, "gap": 0.1}, *others])
