"""Lattices whose local G is not diagonal."""

import numpy as np
import pytest

import hpcnrg
from hpcnrg import InputError
from tests.dmft.test_lattice import write_hr
from tests.truth.devices import rotation

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

T = 0.15
MODEL = {"kind": "kanamori", "orbitals": 2, "T": T}
NRG = {"Lambda": 10.0, "nz": 2, "keep": 250, "discretization": "fitted"}
PAIRS = {"vertex": {"estimator": "none"}, "matsubara": {"n": [0, 1, 6]}, "nrg": NRG}


def chain(on_site, forward):
    return {(0, 0, 0): on_site, (1, 0, 0): forward, (-1, 0, 0): np.conj(forward).T}


def test_free_electrons_have_the_sum_over_k(tmp_path):
    """No constant basis makes this G diagonal."""
    on_site, forward = np.array([[0.1, 0.2], [0.2, -0.2]]), np.array([[-0.5, 0.25], [0.1, -0.3]])
    lattice = write_hr(tmp_path / "hr.dat", chain(on_site, forward)) | {"filling": 1.6}
    result = hpcnrg.run({"model": MODEL | {"U": 0.0}, "lattice": lattice} | PAIRS, tmp_path / "out")
    waves = np.exp(2j * np.pi * np.arange(400) / 400)[:, None, None]
    bands = on_site + waves * forward + waves.conj() * forward.T - result["lattice/mu"] * np.eye(2)
    z = 1j * np.pi * T * (2 * result["matsubara/n"] + 1)
    expected = np.linalg.inv(z[:, None, None, None] * np.eye(2) - bands).mean(axis=1)
    np.testing.assert_allclose(result["matsubara/G/up"], expected, atol=2e-3)
    np.testing.assert_allclose(result["matsubara/G_direct/up"], expected, atol=0.04)  # with these few states
    energies, vectors = np.linalg.eigh(bands)
    occupied = (vectors / (1 + np.exp(energies / T))[:, None]) @ vectors.conj().swapaxes(1, 2)
    assert 2 * np.einsum("kaa", occupied).real.mean() == pytest.approx(1.6, rel=1e-3)
    kinetic = 2 * np.einsum("kab,kba->k", bands - bands.mean(axis=0), occupied).real.mean()
    assert result["lattice/energy/kinetic"] == pytest.approx(kinetic, rel=2e-3)
    weights = np.trapezoid(result["lattice/A/up"], result["lattice/nu"], axis=0)
    np.testing.assert_allclose(weights, np.eye(2), atol=0.1)


@pytest.mark.slow
def test_a_rotated_lattice_has_the_rotated_self_energy(tmp_path):
    def solved(turn):
        hoppings = chain(*(turn @ np.diag(x) @ turn.T for x in ([0.15, -0.1], [-0.5, -0.3])))
        lattice = write_hr(tmp_path / "hr.dat", hoppings) | {"filling": 1.5}
        return hpcnrg.run({"model": MODEL | {"U": 1.0, "J": 0.15}, "lattice": lattice} | PAIRS)

    plain, turned = solved(np.eye(2)), solved(turn := rotation(0.5))
    assert turned["checks/dmft_change"] <= turned.input["dmft"]["tolerance"]
    for name in ("G", "Sigma"):
        expected = turn @ plain[f"matsubara/{name}/up"] @ turn.T
        misses = np.abs(turned[f"matsubara/{name}/up"] - expected)
        assert misses.max() < 0.01 * np.abs(expected).max()
        assert np.all(misses <= turned[f"matsubara/{name}_error/up"])
    for name in ("mu", "energy/kinetic", "energy/potential", "energy/grand_potential"):
        assert abs(turned[f"lattice/{name}"] - plain[f"lattice/{name}"]) < turned[f"lattice/{name}_error"]


@pytest.mark.parametrize(
    ("between", "tables", "cause"),
    [
        (0.2j, {}, r"not symmetric. At the frequency .* element \[0, 1\]"),
        (0.2, {"transport": {}}, "needs a diagonal local G"),
        (0.2, {"susceptibility": {}}, "needs a diagonal local G"),
    ],
)
def test_what_cannot_be_solved_is_refused(tmp_path, between, tables, cause):
    lattice = write_hr(tmp_path / "hr.dat", chain([[0, between], [np.conj(between), 0]], np.diag([-0.5, -0.3])))
    with pytest.raises(InputError, match=cause):
        hpcnrg.run({"model": MODEL | {"U": 1.0}, "lattice": lattice} | tables)
