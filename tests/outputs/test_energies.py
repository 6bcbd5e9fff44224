"""The energies of a lattice, and the Kondo temperature."""

import numpy as np
import pytest
from scipy.special import expit

import hpcnrg
from tests.dmft.test_lattice import COARSE, iron, write_hr
from tests.harness.commands import call, write_input

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("mixes", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_free_electrons_have_their_exact_energies(tmp_path, mixes):
    hoppings = iron() if mixes else {R: h[:1, :1] for R, h in iron().items()}
    model = {"kind": "kanamori", "orbitals": 1 + mixes, "U": 0.0, "T": 0.15}
    lattice = write_hr(tmp_path / "a_hr.dat", hoppings) | {"mu": -0.6}
    nrg = {"Lambda": 8.0, "nz": 2, "keep": 1500 if mixes else 300}
    found = hpcnrg.run({"model": model, "lattice": lattice, "nrg": nrg})["lattice/energy"]
    k = np.indices((200, 200)).reshape(2, -1).T / 200
    matrices = sum(np.exp(2j * np.pi * k @ R[:2])[:, None, None] * h for R, h in hoppings.items())
    energies, vectors = np.linalg.eigh(matrices)
    hopping = np.einsum("kan,kab,kbn->kn", vectors.conj(), matrices - hoppings[0, 0, 0], vectors).real
    kinetic = 2 * np.sum(hopping * expit(-(energies + 0.6) / 0.15)) / len(k)
    grand = -2 * 0.15 * np.sum(np.logaddexp(0, -(energies + 0.6) / 0.15)) / len(k)
    assert found["kinetic"] == pytest.approx(kinetic, rel=1e-3) and abs(found["potential"]) < 1e-12
    assert abs(found["kinetic"] - kinetic) < found["kinetic_error"]
    assert abs(found["grand_potential"] - grand) < min(found["grand_potential_error"], 0.01 if mixes else 1e-3)


@pytest.mark.slow
def test_the_energies_are_the_derivatives_of_the_grand_potential():
    def energies(U=2.0, D=1.0):
        tables = {"model": {"U": U, "T": 0.1}, "lattice": {"kind": "bethe", "D": D, "mu": 0.5}}
        return hpcnrg.run(tables | {"nrg": {"Lambda": 6.0, "nz": 2, "keep": 1200}})["lattice/energy"]

    def slope(key, centre):
        above, below = (energies(**{key: centre * x})["grand_potential"] for x in (1.05, 0.95))
        return (above - below) / 0.1

    found = energies()
    assert slope("D", 1.0) == pytest.approx(found["kinetic"], rel=0.01)
    assert slope("U", 2.0) == pytest.approx(found["potential"], rel=0.01)


def test_the_kondo_temperature_of_a_resonant_level_is_given_only_far_below_it():
    def observables(T):
        tables = {"model": {"U": 0.0, "T": T}, "bath": {"Delta": 1e-3}, "vertex": {"estimator": "none"}}
        return hpcnrg.run(tables | {"matsubara": {"n": 1}, "nrg": COARSE["nrg"]})

    for T in (1e-5, 2e-4):
        result = observables(T)
        assert result["observables/T_K"] == pytest.approx(1 / (4 * result["matsubara/chi/spin"][0].real), rel=1e-12)
        assert abs(result["observables/T_K"] - np.pi * 1e-3 / 2) < result["observables/T_K_error"]
    assert "T_K" not in observables(2e-3)["observables"]


def test_an_input_without_tables_has_the_kondo_temperature_but_can_be_post_processed_without_it(tmp_path):
    path = write_input(tmp_path, "[model]\nU = 0.1\nT = 1e-3\n[bath]\nDelta = 0.1\n[nrg]\nnz = 1\nkeep = 60\n")
    assert "T_K = " in call("run", path, "--out", tmp_path / "out").out
    assert "T_K = " in call("post", path, "--out", tmp_path / "out").out
    (spin,) = (tmp_path / "out").glob("psf/z0_2p_0,2m*.h5")
    spin.unlink()
    outcome = call("post", path, "--out", tmp_path / "out")
    assert outcome.code == 0 and "T_K" not in outcome.out
