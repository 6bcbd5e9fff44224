"""The orbital angular momentum of Kanamori's interaction, as a quantum number."""

import numpy as np
import pytest

import hpcnrg
from hpcnrg import InputError
from hpcnrg.model.baths import Bath
from hpcnrg.model.builtin import kanamori
from hpcnrg.model.frame import rotated
from hpcnrg.model.model import Model
from hpcnrg.store import stored_physics
from tests.harness.commands import call, settings, write_input
from tests.truth import exact_orbitals

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

LEVEL = {"kind": "levels", "energies": [0.2], "couplings": [0.4]}
ROTATION = {
    "nrg": {"orbital_symmetry": "rotation"},
    "vertex": {"estimator": "none"},
    "matsubara": {"n": [0, 3], "m": [0, 1]},
}


@pytest.mark.parametrize(
    ("levels", "baths", "field"),
    [
        ([-0.8, -0.8], [LEVEL] * 2, 0.0),
        ([-0.8, -0.8], [LEVEL] * 2, 0.15),
        ([-1.0, -0.7, -1.0], [None, LEVEL, None], 0.0),
    ],
)
def test_rotated_chains_give_the_exact_functions_of_the_users_orbitals(levels, baths, field, tmp_path):
    model = {"kind": "kanamori", "orbitals": len(levels), "U": 1.0, "J": 0.2, "eps_d": levels, "field": field, "T": 0.1}
    tables = {"model": model, "bath": [bath or {"kind": "none"} for bath in baths]} | ROTATION
    result, plain = hpcnrg.run(tables, tmp_path), hpcnrg.run(tables | {"nrg": {}})
    assert "rotated" in stored_physics(tmp_path)["nrg.orbital_symmetry"]
    energies = np.diag(np.add.outer(levels, [-field / 2, field / 2]).ravel())
    stars = [bath and (0.2, 0.4) for bath in baths]
    exact = exact_orbitals.Orbitals(energies, lambda d: exact_orbitals.kanamori(d, 1.0, 0.6, 0.2), stars, 0.1)
    assert result["matsubara/Sigma/up"] == pytest.approx(np.array([exact.sigma(x)[::2, ::2] for x in (1, 7)]), abs=1e-6)
    for path in (x for x in plain if x.startswith(("matsubara/chi", "observables")) and "error" not in x):
        assert result[path] == pytest.approx(plain[path], abs=1e-9), path


@pytest.mark.parametrize(
    ("interaction", "levels", "keys"),
    [
        ((1.0, 0.5, 0.2), [0, 0], "aa"),  # U' is not U - 2J
        ((1.0, 0.6, 0.2), [0, 0.1], "aa"),
        ((1.0, 0.6, 0.2), [0, 0], "ab"),
        ((1.0, 1.0, 0.0), [0, 0], "aa"),  # both charges are conserved already
    ],
)
def test_it_is_not_used_where_it_is_broken_or_gains_nothing(interaction, levels, keys):
    baths = [Bath(None, [], {"name": key}) for key in keys]
    assert rotated(Model.of(kanamori(*interaction, levels), baths)) is None


def test_a_vertex_is_refused_with_it_or_else_gets_other_chains(tmp_path):
    text = """
        model = { kind = "kanamori", orbitals = 2, U = 1.0, J = 0.2, T = 0.5 }
        bath = { Delta = 0.1 }
        nrg = { keep = 12 }
        psf = { bins_per_decade = 1 }
        accuracy = { target = 0.5 }
    """
    run = "run", write_input(tmp_path, text), "--no-plot", "--out", tmp_path / "out"
    vertex = settings(matsubara__n=1, vertex__estimator="direct", vertex__components="[[0, 0, 0, 0]]")
    assert "1 orbital charge" in call(*run).out
    assert "model.U (1.0 there" in call(*run, *vertex, *settings(model__U=2.0)).err
    outcome = call(*run, *vertex)
    assert outcome.code == 0 and "1 orbital parity" in outcome.out, outcome
    outcome = call(*run[:-1], tmp_path / "other", *vertex, *settings(nrg__orbital_symmetry="rotation"))
    assert outcome.code == 2 and "serves only 2p functions" in outcome.err
    system = hpcnrg.LocalSystem(["d"])
    with pytest.raises(InputError, match="rotation"):
        hpcnrg.ImpuritySolver(system.n("d"), "d", 0.1, LEVEL, nrg={"orbital_symmetry": "rotation"})
