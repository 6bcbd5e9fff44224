"""The susceptibility of pairs."""

import numpy as np
import pytest

import hpcnrg
from tests.dmft.test_lattice import COARSE, QUICK, iron, write_hr

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("U", [4.0, -2.0])
@pytest.mark.slow
def test_at_half_filling_pairs_respond_as_the_staggered_charge_does(U):
    table = {"q": [[0.0, 0.0], [0.5, 0.5], [0.1, 0.2], [0.4, 0.3]], "m": [0, 1], "pair": True}
    chi = hpcnrg.run({"model": {"U": U, "T": 0.5}, "lattice": {}, "susceptibility": table} | COARSE)["lattice/chi"]
    assert chi["pair"] == pytest.approx(chi["charge"][:, [1, 0, 3, 2]] / 2, rel=5e-3, abs=2e-4)
    assert (chi["pair"][0].real > 0).all()


@pytest.mark.slow
def test_free_pairs_of_orbitals_that_mix_have_the_exact_bubble(tmp_path):
    q, T, mu = np.array([0.1, 0.3]), 0.5, -0.7
    lattice = write_hr(tmp_path / "a_hr.dat", iron()) | {"mu": mu}
    tables = {"model": {"kind": "kanamori", "orbitals": 2, "U": 0.0, "T": T}, "lattice": lattice} | QUICK
    tables["nrg"] = {"nz": 1, "keep": 20, "sites": 2}
    chi = hpcnrg.run(tables | {"susceptibility": {"q": [q], "m": [0, 1, -1], "pair": True}})["lattice/chi/pair"]
    k = np.indices((60, 60)).reshape(2, -1).T / 60
    (e, u), (f, v) = (
        np.linalg.eigh(sum(np.exp(2j * np.pi * p @ R[:2])[:, None, None] * h for R, h in iron().items()))
        for p in (k, q - k)
    )
    e, f, overlaps = e[:, :, None] - mu, f[:, None] - mu, np.abs(np.einsum("kan,kam->knm", u, v)) ** 2
    weights = overlaps * (np.tanh(e / (2 * T)) + np.tanh(f / (2 * T))) / 2
    exact = [np.sum(weights / (e + f - 2j * np.pi * T * m)) / len(k) for m in (0, 1, -1)]
    assert chi[:, 0] == pytest.approx(exact, rel=2e-3)
