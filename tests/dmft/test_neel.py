"""The Neel state, against known moments and against the paramagnet above its transition."""

import numpy as np
import pytest
from scipy.optimize import brentq

import hpcnrg
from hpcnrg import InputError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ROUGH = {"nrg": {"Lambda": 4.0, "nz": 2, "keep": 200}}


def solved(U, T, **lattice):
    return hpcnrg.run({"model": {"U": U, "T": T}, "lattice": {"order": "neel"} | lattice} | ROUGH)


@pytest.mark.slow
def test_the_square_lattice_has_the_known_moment():
    result = solved(4.0, 0.1)
    found = result["lattice"]
    assert found["magnetization"] == pytest.approx(0.567, rel=0.01)  # DCore's tutorial has 0.565 on a coarse mesh
    assert found["magnetization"] == pytest.approx(result["observables/n_up"] - result["observables/n_dn"], abs=5e-3)
    assert found["A/up"] == pytest.approx(found["A/dn"][::-1], abs=0.02)
    assert np.interp(0.0, found["nu"], found["A/up"]) < 1e-3


@pytest.mark.slow
def test_at_strong_coupling_the_bethe_lattice_is_the_mean_field_of_heisenberg_spins():
    """T_N = D^2 / 4U. The corrections are of the order (D / U)^2."""
    exact = brentq(lambda m: np.tanh(m / 0.7) - m, 0.1, 1.0)
    tables = {"model": {"U": 8.0, "T": 0.7 / 32}, "lattice": {"kind": "bethe", "order": "neel"}}
    found = hpcnrg.run(tables | {"nrg": {"Lambda": 6.0, "nz": 2, "keep": 400}})["lattice/magnetization"]
    assert found == pytest.approx(exact, abs=0.03)


@pytest.mark.slow
def test_above_the_transition_all_is_as_without_order():
    tables = {"model": {"U": 4.0, "T": 0.4}, "transport": {"omega": [1.0]}, "nrg": ROUGH["nrg"] | {"nz": 4}}
    ordered, plain = (
        hpcnrg.run(tables | {"lattice": {"t2": -0.25, "filling": 0.9, "order": x}}) for x in ("neel", "none")
    )
    assert ordered["lattice/magnetization"] <= ordered["lattice/magnetization_error"] < 0.01
    for path in ("lattice/mu", "lattice/energy/kinetic", "lattice/energy/grand_potential", "transport/optical_weight"):
        assert ordered[path] == pytest.approx(plain[path], rel=3e-3), path
    for path in ("transport/resistivity", "transport/optical"):
        assert abs(ordered[path] - plain[path]) < plain[f"{path}_error"], path


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"model": {"U": 1.0, "T": 0.1, "field": 0.1}}, "would cant"),
        ({"nrg": {"symmetry": "su2"}}, "breaks nrg.symmetry"),
        ({"susceptibility": {}}, "without order"),
        ({"lattice": {"order": "neel", "t": 0.0, "t2": 1.0}}, "bipartite"),
        ({"lattice": {"order": "ferro"}}, "lattice.order must be"),
    ],
)
def test_an_order_that_cannot_be_is_refused_before_any_work(tmp_path, changes, words):
    with pytest.raises(InputError, match=words):
        hpcnrg.run({"model": {"U": 1.0, "T": 0.1}, "lattice": {"order": "neel"}} | changes, tmp_path / "out")
    assert not (tmp_path / "out").exists()
