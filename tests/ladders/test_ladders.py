"""Irreducible vertices, sums over frequencies, and the vertex of a stored run at other frequencies."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hpcnrg
from hpcnrg.correlators.quadrature import RealRule, SumRule
from tests.harness.commands import ROOT, contents
from tests.truth import atom
from tests.vertex.test_vertex import assert_close_to_largest

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ATOM = {"bath": {"kind": "none"}, "accuracy": {"estimate": False}, "psf": {"bins_per_decade": 6, "binning": "rational"}}


def gamma_of(model, **box):
    return hpcnrg.run({"model": model, "vertex": {"irreducible": True}, "matsubara": box, **ATOM})["matsubara"]


def test_the_atom_has_its_closed_form_in_all_channels():
    found = gamma_of({"U": 2.5, "T": 1.0}, n=[-3, -1, 0, 1, 40], m=[-1, 0])
    for channel, values in found["Gamma"].items():
        expected = atom.irreducible(channel, 2.5, 1.0, *np.ix_(found["m"], found["n"], found["n"]))
        assert_close_to_largest(values, expected, 1e-3)  # binning
    assert len(found["Gamma"]) == 4


def test_the_charge_channel_of_the_atom_first_diverges_where_it_should():
    def inverse(U):
        gamma = gamma_of({"U": U, "T": 1.0}, n=1)["Gamma/charge"][0].real
        return 1 / (gamma[1, 1] - gamma[1, 0])

    below, above = inverse(3.55), inverse(3.7)
    assert below > 0 > above
    assert 3.55 + 0.15 * below / (below - above) == pytest.approx(2 * np.pi / np.sqrt(3), rel=2e-3)  # a secant


def test_two_decoupled_atoms_have_no_irreducible_vertex_between_them():
    model = {"kind": "kanamori", "orbitals": 2, "U": 1.5, "U_prime": 0.0, "T": 1.0}
    found = gamma_of(model, n=1, m=[1])
    for channel, values in found["Gamma"].items():
        expected = atom.irreducible(channel, 1.5, 1.0, *np.ix_(found["m"], found["n"], found["n"]))
        np.testing.assert_allclose(values, np.einsum("...,ab,bc,cd->...abcd", expected, *[np.eye(2)] * 3), atol=3e-3)


@settings(derandomize=True, database=None, deadline=None, max_examples=40)
@given(st.integers(-3000, 3000), st.floats(0.5, 3000), st.lists(st.integers(-500, 500), max_size=3))
def test_a_sum_rule_sums_a_bubble(m, width, wanted):
    rule = SumRule.of(2 * m, width, 12, 2 * np.array(wanted, int) + 1)
    found = rule.weights @ (1 / (np.abs(rule.nodes) + width) / (np.abs(rule.nodes + 2 * m) + width))
    nu = np.arange(-400001, 400002, 2) - 2 * (m // 2)
    tail = 1 / (400002 + width)
    assert found == pytest.approx(np.sum(1 / (np.abs(nu) + width) / (np.abs(nu + 2 * m) + width)) + tail, rel=2e-3)
    assert set(rule.nodes) >= {2 * n + 1 for n in wanted} and set(rule.nodes) >= set(rule.coarser().nodes)


@pytest.mark.parametrize("omega", [0.0, 0.003, 0.7])
def test_the_real_rule_resolves_both_fermi_edges(omega):
    rule = RealRule.of(omega, 1e-3, 5.0, 5.0)
    nu, weights = rule.nodes, rule.gathering @ rule.weights
    edges = 1 / np.cosh(np.clip(np.array([nu, nu + omega]) / 2e-3, -300, 300)) ** 2 / 4e-3
    assert np.append(edges @ weights, weights @ np.exp(-(nu**2)) / np.sqrt(np.pi)) == pytest.approx(1, rel=2e-3)


@pytest.fixture(scope="module")
def tabulated(tmp_path_factory):
    """A run whose table has gone."""
    folder = tmp_path_factory.mktemp("stored")
    np.savetxt(folder / "bath.dat", [[-1, 0.1], [0.2, 0.2], [0.8, 0.0]])
    real = {"nu": [-0.2, 0.1], "omega": [0.05], "sigma": 1.5}
    tables = {"nrg": {"nz": 1, "keep": 20, "sites": 3}, "psf": {"bins_per_decade": 3}, "keldysh": real}
    tables |= {"bath": {"kind": "table", "file": folder / "bath.dat"}, "matsubara": {"n": 2, "m": 1}}
    result = hpcnrg.run({"model": {"U": 0.5, "T": 0.1}, "vertex": {"convention": "pp"}, **tables}, folder / "out")
    (folder / "bath.dat").unlink()
    return folder / "out", result


def test_a_stored_run_gives_its_vertex_at_any_frequencies(tabulated):
    (folder, result), before = tabulated, contents(tabulated[0])
    stored = hpcnrg.StoredVertex(folder)
    box = stored.matsubara(*np.ix_([-1, 0, 1], range(-2, 2), range(-2, 2)))
    for spins in ("up_up", "dn_up"):
        np.testing.assert_allclose(box[spins], result[f"matsubara/F/{spins}"], atol=1e-12)
    assert stored.matsubara([1, 0], [-2, 1], 0)["up_dn"] == pytest.approx(box["up_dn"][[2, 1], [0, 3], 2])
    found = stored.keldysh(0.05, -0.2, 0.1, sigma=1.5)["up_dn"]
    np.testing.assert_allclose(found, result["keldysh/F/up_dn"][0, 0, 1], atol=1e-12)
    assert stored.zero_temperature(0.0, [0.1, 0.2, 0.3], 0.1, sigma=1.5)["up_dn"].shape == (3,)
    assert contents(folder) == before


def test_a_folder_of_the_first_release_without_a_vertex_is_refused(monkeypatch):
    monkeypatch.chdir(ROOT / "tests" / "format_1_tails")
    with pytest.raises(hpcnrg.InputError, match="has no vertex"):
        hpcnrg.StoredVertex("finished")


def test_arrays_come_with_labels(tabulated):
    _, result = tabulated
    vertex = result["matsubara"].labelled("F/spin")
    assert vertex.sel(m=1, n=-2, n_prime=0) == result["matsubara/F/spin"][2, 0, 2]
    assert vertex.nu_prime.values.tolist() == result["matsubara/nu"].tolist()
    retarded = result.labelled("keldysh/F/up_dn").sel(k1=1, k2=2, k3=2, k4=2, nu=0.1)
    np.testing.assert_array_equal(retarded, result["keldysh/F/up_dn"][:, 1, :, 0, 1, 1, 1])
    assert all(result.labelled(path).shape == np.shape(values) for path, values in result.items())


def test_labelled_arrays_can_be_written_to_netcdf(tabulated, tmp_path):
    _, result = tabulated
    for number, path in enumerate(result):
        array = result.labelled(path)
        assert array.attrs["path"] == path
        array.real.to_netcdf(tmp_path / f"{number}.nc", engine="scipy")
        assert all(name.isidentifier() for name in (array.name, *array.dims, *array.coords)), path
