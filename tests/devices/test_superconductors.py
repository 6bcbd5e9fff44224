"""Dots on superconductors with a continuum."""

import numpy as np
import pytest

import hpcnrg
from hpcnrg import InputError
from tests.harness.commands import Job, call, on_ranks, write_input
from tests.truth.devices import andreev_energy, bcs_lead, free_current

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

NRG = {"Lambda": 6.0, "nz": 2, "keep": 150, "discretization": "fitted"}
PAIRS = {"vertex": {"estimator": "none"}, "matsubara": {"n": [0, 20, 300]}, "nrg": NRG}


def junction(phi, Deltas=(0.3, 0.3), D=10.0):
    return [
        {"Delta": Delta, "D": D, "gap": 1.0, "phase": phase} for Delta, phase in zip(Deltas, (phi, 0.0), strict=True)
    ]


def test_the_published_dot():
    """The values are from the first test of github.com/rokzitko/qdjj_solver."""
    tables = {"model": {"U": 2.0, "T": 1e-3}, "lead": [{"Delta": 0.4, "D": 100.0, "gap": 1.0}]}
    result = hpcnrg.run(tables | PAIRS | {"nrg": NRG | {"keep": 500}})
    found = result["observables"]
    assert abs(found["singlet_doublet"] + 0.174387) < min(found["singlet_doublet_error"], 0.005 * 0.174387)
    assert abs(found["double_occupancy"] - 0.067301) < found["double_occupancy_error"]
    np.testing.assert_allclose(result["subgap/energies"][1:3], [-0.174387, 0.174387], rtol=0.005)


@pytest.mark.parametrize(("phi", "Deltas"), [(0.7, (0.3, 0.3)), (2.8, (0.45, 0.15))])
def test_a_free_junction_is_exact(phi, Deltas):
    """Unequal leads are equal ones at the phase chi, with the same size of the pairing."""
    tables = {"model": {"U": 0.0, "eps_d": 0.2, "T": 1e-3}, "lead": junction(phi, Deltas)} | PAIRS
    result = hpcnrg.run(tables | {"nrg": NRG | {"keep": 300}})
    share = 4 * np.prod(Deltas) / np.sum(Deltas) ** 2
    chi = 2 * np.arcsin(np.sqrt(share) * np.sin(phi / 2))
    exact = andreev_energy(0.2, 0.6, 10.0, 1.0, chi)
    assert abs(result["subgap/energies"][-1] - exact) < min(result["subgap/energies_error"][-1], 0.005 * exact)
    current = free_current(0.2, 0.6, 10.0, 1.0, chi) * share * np.sin(phi) / np.sin(chi)
    assert result["observables/josephson_current"] == pytest.approx(current, rel=0.005)


@pytest.mark.slow
def test_the_current_is_the_derivative_of_the_energy():
    """Far below the splitting, the ground state carries it. So it jumps by twice the slope of the splitting."""

    def at(phi, T):
        more = {"nrg": NRG | {"keep": 300}}
        return hpcnrg.run({"model": {"U": 1.6, "T": T}, "lead": junction(phi)} | PAIRS | more)["observables"]

    cold, warm = at(0.8, 1e-3), at(0.8, 0.08)
    slope = (at(0.85, 1e-3)["singlet_doublet"] - at(0.75, 1e-3)["singlet_doublet"]) / 0.1
    doublet = 1 / (1 + np.exp(cold["singlet_doublet"] / 0.08) / 2)
    assert cold["singlet_doublet"] > 0.01
    assert warm["josephson_current"] - cold["josephson_current"] == pytest.approx(2 * doublet * slope, rel=0.03)


@pytest.mark.parametrize("phi", [0.93, 1.24])
def test_the_last_sites_of_a_junction_are_not_cut_apart(phi):
    """They pair up with a strong bond. Cuts within the pairs put Im Sigma off by 13 %, whatever the states."""
    tables = {"model": {"U": 2.0, "T": 1e-3}, "lead": junction(phi, (0.45, 0.45), 20.0)} | PAIRS
    result = hpcnrg.run(tables | {"nrg": NRG | {"keep": 300, "Lambda": 10.0}})
    assert result["checks/sigma_error"] < 0.02
    np.testing.assert_allclose(
        result["matsubara/G_anomalous"][0], result["matsubara/G_anomalous_direct"][0], rtol=0.005
    )


def test_the_continuum_of_a_free_dot():
    omega = np.array([-3.0, -1.2, 0.1, 1.05, 2.0])
    tables = {
        "model": {"U": 0.0, "eps_d": 0.2, "T": 1e-3},
        "lead": junction(0.0),
        "spectral": {"omega": omega.tolist()},
    }
    found, z = hpcnrg.run(tables | {"nrg": NRG})["spectral"], omega + 1e-12j
    lead = bcs_lead(z, 0.6, 10.0, 1.0)
    determinant = (z * (1 - lead)) ** 2 - 0.2**2 - lead**2
    np.testing.assert_allclose(found["G/up"], (z * (1 - lead) + 0.2) / determinant, rtol=1e-5)
    np.testing.assert_allclose(np.abs(found["G_anomalous"]), np.abs(lead / determinant), rtol=1e-5)


def test_a_gap_far_below_the_kondo_temperature_leaves_a_resonant_level():
    """Half filled, its Andreev state is at gap cos(phi / 2), whatever U."""
    leads = [lead | {"gap": 1e-5, "D": 1.0, "Delta": 0.05} for lead in junction(2.0)]
    result = hpcnrg.run({"model": {"U": 0.3, "T": 1e-8}, "lead": leads} | PAIRS)
    assert result["observables/singlet_doublet"] == pytest.approx(1e-5 * np.cos(1.0), rel=0.005)
    assert result["observables/josephson_current"] == pytest.approx(1e-5 * np.sin(1.0), rel=0.02)


def test_a_superconductor_at_the_side_takes_from_the_conductance():
    """At U = 0 it is 2 / (1 + r^2), where r is the ratio of the couplings."""
    leads = [{"Delta": 0.03, "D": 100.0, "gap": 1.0}, *[{"Delta": 0.01, "D": 100.0}] * 2]
    tables = {"model": {"U": 0.0, "T": 1e-4}, "lead": leads, "transport": {}, "nrg": NRG | {"Lambda": 10.0}}
    ratio = 1.5 * 2 / np.pi * np.arctan(100.0)
    assert hpcnrg.run(tables)["transport/conductance"] == pytest.approx(2 / (1 + ratio**2), rel=1e-3)


def test_a_pairing_that_stays_complex_is_refused():
    leads = junction(1.0)
    with pytest.raises(InputError, match=r"the pairing is complex.* At the frequency .* element \[0, 0\]"):
        hpcnrg.run({"model": {"U": 1.0, "T": 0.01}, "lead": [leads[0], leads[1] | {"gap": 0.5}]} | PAIRS)


JUNCTION = """
model = { U = 2.0, eps_d = -0.7, T = 0.02 }
lead = [{ Delta = 0.3, D = 5.0, gap = 1.0, phase = 1.0 }, { Delta = 0.2, D = 5.0, gap = 1.0 }]
nrg = { Lambda = 10.0, nz = 2, keep = 24 }
psf = { bins_per_decade = 2 }
vertex = { estimator = "direct" }
matsubara = { n = 2 }
spectral = { omega = [0.5, 1.5] }
"""


@pytest.mark.slow
def test_ranks_do_not_matter_and_a_folder_is_reused(tmp_path):
    path = write_input(tmp_path, JUNCTION)
    alone = call("run", path, "--out", tmp_path / "one")
    assert "Lines in the gap" in alone.out and (tmp_path / "one/plots/subgap.png").is_file()
    with Job(*on_ranks(2), "run", path, "--out", tmp_path / "two", "--no-plot") as job:
        assert job.finish().code == 0
    assert call("post", path, "--out", tmp_path / "two", "--no-plot").code == 0
    one, two = (hpcnrg.load(tmp_path / name) for name in ("one", "two"))
    for name in ("matsubara/F_nambu/up_dn", "spectral/G_anomalous", "subgap/energies", "observables/josephson_current"):
        np.testing.assert_allclose(two[name], one[name], rtol=1e-7, atol=1e-8)
    other = call("run", path, "--out", tmp_path / "two", "--set", "lead.phase=2.0")
    assert other.code and "lead[0].phase" in other.err


@pytest.mark.slow
def test_a_target_is_met_between_normal_leads_beside_a_superconductor():
    """The bath has a step at the gap, which intervals miss at any affordable Lambda."""
    leads = [{"Delta": 0.1, "gap": 0.1}, {"Delta": 0.04}, {"Delta": 0.04}]
    result = hpcnrg.run({"model": {"U": 1.0, "T": 1e-4}, "lead": leads, "transport": {}, "accuracy": {"target": 0.03}})
    assert result["checks/sigma_error"] < 0.01 and result["checks/transport_error"] < 0.01
