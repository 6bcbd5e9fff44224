"""Several orbitals, spin flips and hidden orbitals against exact diagonalization, from the input to the exports."""

from functools import cache, partial
from itertools import product

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hpcnrg
from hpcnrg.driver.job import Job, Request
from hpcnrg.outputs import read_input
from tests.correlators.test_real_frequency import RETARDED, lorentzian
from tests.export.test_exports import triqs_values
from tests.harness.commands import call
from tests.truth.exact_orbitals import Orbitals, dagger, kanamori, ph_points, spin_flavours, times
from tests.vertex.test_vertex import assert_close_to_largest

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

BINNING = 1e-3  # the only error of a 4p function here
T, INTERACTION, EPS_D = 0.2, {"U": 1.0, "U_prime": 0.55, "J": 0.2}, [-0.9, -0.7]
BATHS = [(0.1, 0.3), (-0.15, 0.22)]
LEVELS = np.diag(np.repeat(EPS_D, 2))
HOPPING = LEVELS + 0.12 * np.kron([[0, 1], [1, 0]], np.eye(2))
COMMON = {"psf": {"bins_per_decade": 7, "binning": "rational"}, "matsubara": {"n": 1, "m": 1}}
QUICK = COMMON | {"accuracy": {"estimate": False}}
POINTS = [(1, 1, 1), (1, 1, 0), (2, 0, 1)]  # zero transfer in two channels, in two others, and in one
HUND = {"kind": "kanamori", "orbitals": 2, "eps_d": EPS_D, "T": T, **INTERACTION}


def bath_tables(baths):
    return [{"kind": "levels", "energies": [e], "couplings": [v]} for e, v in filter(None, baths)]


def custom(levels, interaction, baths):
    """The input of a user's own Hamiltonian, and its exact solution."""
    names = "ab"[: len(baths)]
    system = hpcnrg.LocalSystem(list(names))
    d = [system.c(name, spin) for name in names for spin in ("up", "dn")]
    hamiltonian = interaction([d[:2], d[2:]][: len(baths)])
    hamiltonian += sum(h * d[f].dag * d[g] for (f, g), h in np.ndenumerate(levels))
    coupled = [name for name, bath in zip(names, baths, strict=True) if bath]
    model = {"kind": "custom", "hamiltonian": hamiltonian, "orbitals": coupled, "T": T}
    return {"model": model, "bath": bath_tables(baths)}, Orbitals(levels, interaction, baths, T)


@pytest.fixture(scope="module")
def hund(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hund")
    return folder, hpcnrg.run({"model": HUND, "bath": bath_tables(BATHS), **COMMON}, folder)


@cache
def exact_hund():
    return Orbitals(LEVELS, partial(kanamori, **INTERACTION), BATHS, T)


@cache
def exact_hund_vertex(spins, multiples):
    return exact_hund().vertex(spin_flavours(spins, 2), multiples)


def frequencies(result):
    return [(index, multiples) for index, multiples in ph_points(result) if index in POINTS]


def assert_exact_sigma(result, exact):
    for name, function in (("Sigma", exact.sigma), ("G", exact.g)):
        expected = [function(multiple)[::2, ::2] for multiple in (-1, 1)]
        assert_close_to_largest(result[f"matsubara/{name}/up"], expected, 1e-6)


def test_kanamori_has_the_exact_two_point_functions(hund):
    (_, result), exact = hund, exact_hund()
    assert_exact_sigma(result, exact)
    assert result.axes("matsubara/Sigma/dn") == ("n", "a", "b") and not result.warnings
    n = np.array([d.T @ d for d in exact.d])
    np.testing.assert_allclose(result["observables/n_dn"], [exact.mean(x) for x in n[1::2]], atol=1e-12)
    charges, spins = n[::2] + n[1::2], (n[::2] - n[1::2]) / 2
    assert result["observables/spin_correlation"][0, 1] == pytest.approx(3 * exact.mean(spins[0] @ spins[1]))
    totals = {"charge": charges.sum(axis=0), "spin": spins.sum(axis=0), "orbital": (charges[0] - charges[1]) / 2}
    for name, operator in totals.items():
        expected = [exact.chi(operator, operator, m) for m in (-1, 0, 1)]
        assert_close_to_largest(result[f"matsubara/chi/{name}"], expected, 1e-6)
    expected = [[exact.chi(a, b, 1) for b in spins] for a in spins]
    assert_close_to_largest(result["matsubara/chi_matrix/spin"][2], expected, 1e-6)


@pytest.mark.parametrize("spins", ["up_up", "up_dn"])
def test_kanamori_has_the_exact_vertex_and_its_error_covers_the_rest(hund, spins):
    _, result = hund
    assert result.axes(f"matsubara/F/{spins}") == ("m", "n", "n'", "a", "b", "c", "d")
    for index, multiples in frequencies(result):
        found, expected = result[f"matsubara/F/{spins}"][index], exact_hund_vertex(spins, multiples)
        assert_close_to_largest(found, expected, BINNING)
        assert np.abs(found - expected).max() < result[f"matsubara/F_error/{spins}"][index].max()


@pytest.mark.parametrize("estimator", ["asymmetric", "direct"])
def test_other_estimators_give_the_components_that_are_asked_for(estimator):
    wanted = [[0, 1, 0, 1], [1, 1, 0, 0]]
    vertex = {"estimator": estimator, "components": wanted}
    result = hpcnrg.run({"model": HUND, "bath": bath_tables(BATHS), "vertex": vertex, **QUICK})
    for spins, (index, multiples) in product(("up_up", "up_dn"), frequencies(result)):
        found, expected = result[f"matsubara/F/{spins}"][index], exact_hund_vertex(spins, multiples)
        assert np.isnan(found).sum() == 14  # what was not asked for must not pass for zero
        assert np.nanmax(np.abs(found - expected)) < BINNING * np.abs(exact_hund_vertex("up_dn", multiples)).max()


def test_fewer_components_take_fewer_sweeps():
    def sweeps(**vertex):
        settings = {"model": HUND, "bath": {"kind": "none"}, "vertex": vertex, "matsubara": {}}
        return sum(len(task.irreps) == 4 for task in Job.planned(Request(*read_input(settings))).tasks)

    assert (sweeps(), sweeps(components=[[0, 0, 0, 0]])) == (48, 6)


def test_vanishing_components_take_no_room(hund):
    folder, result = hund
    assert len(result["model/components/up_dn"]) == 8 and not result["matsubara/F/up_dn"][..., 0, 0, 0, 1].any()
    with h5py.File(folder / "result.h5") as file:
        assert file["matsubara/F/up_dn"].id.get_num_chunks() == 8 * len(result["matsubara/m"])


def test_the_vertex_tends_to_the_bare_tensor():
    model, far = HUND | {"eps_d": -0.6}, {"n": [10**5, 3 * 10**5], "m": [7 * 10**5]}
    tables = QUICK | {"matsubara": far, "psf": {"bins_per_decade": 2}}
    vertex = hpcnrg.run({"model": model, "bath": {"kind": "none"}, **tables})["matsubara/F"]
    U, between, J = INTERACTION.values()
    opposite, same = np.zeros((2, 2, 2, 2, 2))
    for a, b in ((0, 1), (1, 0)):
        opposite[a, a, a, a], opposite[a, a, b, b], opposite[a, b, b, a], opposite[a, b, a, b] = U, between, J, J
        same[a, a, b, b], same[a, b, b, a] = between - J, J - between
    for name, expected in (("up_dn", opposite), ("up_up", same)):
        np.testing.assert_allclose(vertex[name][0, 0, 1], expected, atol=1e-4)  # the next order in 1/nu


@pytest.mark.slow
def test_hopping_between_the_orbitals():
    settings, exact = custom(HOPPING, partial(kanamori, **INTERACTION), BATHS)
    result = hpcnrg.run(settings | QUICK | {"vertex": {"estimator": "asymmetric"}})
    assert_exact_sigma(result, exact)
    assert np.abs(result["matsubara/Sigma/up"][:, 0, 1]).min() > 0.01
    for spins, (index, multiples) in zip(("up_up", "up_dn", "up_dn"), frequencies(result), strict=True):
        expected = exact.vertex(spin_flavours(spins, 2), multiples)
        assert_close_to_largest(result[f"matsubara/F/{spins}"][index], expected, BINNING)


def test_correlated_hopping_to_an_orbital_without_a_bath():
    def interaction(d):
        hops = (times(dagger(d[0][s]), d[1][s], dagger(d[0][1 - s]), d[0][1 - s]) for s in (0, 1))
        return kanamori(d, **INTERACTION) + sum(0.2 * (hop + dagger(hop)) for hop in hops)

    settings, exact = custom(HOPPING, interaction, [BATHS[0], None])
    result = hpcnrg.run(settings | QUICK)
    assert "matsubara/parts/leg1/up_dn" in result
    for spins, (index, multiples) in product(("up_up", "up_dn"), frequencies(result)):
        expected = exact.vertex(spin_flavours(spins, 1), multiples).item()
        assert result[f"matsubara/F/{spins}"][index] == pytest.approx(expected, abs=BINNING)


@pytest.mark.slow
def test_a_transverse_field_leaves_only_the_charge(tmp_path):
    settings, exact = custom([[-0.45, 0.1], [0.1, -0.3]], partial(kanamori, **INTERACTION), BATHS[:1])
    result = hpcnrg.run(settings | QUICK, tmp_path)
    assert result.input["nrg"]["symmetry"] == "charge"
    assert result["matsubara/Sigma/up_dn"][1] == pytest.approx(exact.sigma(1)[0, 1], rel=1e-6)
    assert call("export", tmp_path, "--format", "triqs").code == 0
    with h5py.File(tmp_path / "triqs/triqs.h5") as file:
        g2 = triqs_values(file["G2_iw_ph/ud_ud"])
    for index, multiples in frequencies(result):
        expected = exact.vertex([[0, 1]] * 4, multiples)
        for name, spins in {"up_dn": (0, 0, 1, 1), "dn_up_dn_dn": (1, 0, 1, 1), "up_dn_up_dn": (0, 1, 0, 1)}.items():
            assert abs(result[f"matsubara/F/{name}"][index] - expected[spins]) < BINNING * np.abs(expected).max()
        assert_close_to_largest(g2[index], -exact.g4([[0, 1]] * 4, multiples), BINNING)
    assert "diagonal in spin" in call("export", tmp_path, "--format", "adga").err


def test_real_frequencies_have_the_lehmann_sums_by_every_estimator(tmp_path):
    """Pair hopping has no disconnected part. The improved estimators are exact for the retarded components."""
    nu, omega, gamma, exact = [-0.3, 0.2], [0.1], 0.9, Orbitals(LEVELS, partial(kanamori, **INTERACTION), [None] * 2, T)
    settings = {"model": HUND, "bath": {"kind": "none"}, "accuracy": {"estimate": False}, "psf": {"bins_per_decade": 8}}
    settings |= lorentzian(nu, omega, gamma)
    symmetric, asymmetric, direct = (
        hpcnrg.run(settings | {"vertex": {"estimator": name, "components": [[0, 1, 0, 1]]}}, tmp_path)
        for name in ("symmetric", "asymmetric", "direct")
    )
    operators = [exact.d[0], exact.d[2].T, exact.d[1], exact.d[3].T]
    sums = [exact.real(operators, (a, -a - omega[0], b + omega[0], -b), gamma) for a, b in product(nu, nu)]
    for name, expected in zip(("zero_temperature", "keldysh"), zip(*sums, strict=True), strict=True):
        assert_close_to_largest(direct[f"{name}/G_con/up_dn"][..., 0, 1, 0, 1].ravel(), np.ravel(expected), 1e-2)
    found, rival, expected = (result["keldysh/F/up_dn"][..., 0, 1, 0, 1] for result in (symmetric, asymmetric, direct))
    for values, component in [(rival, RETARDED[0]), *((found, one) for one in RETARDED)]:
        assert_close_to_largest(values[component], expected[component], 2e-2)  # binning, amplified by amputation


def test_exports_and_pictures_have_the_orbitals(hund):
    (folder, result), exact = hund, exact_hund()
    assert [call("export", folder, "--format", name).code for name in ("triqs", "adga", "text")] == [0, 0, 0]
    index, (w1, w2, w3, w4) = frequencies(result)[-1]
    with h5py.File(folder / "triqs/triqs.h5") as file:
        assert_close_to_largest(triqs_values(file["G_iw/dn"])[256], exact.g(1)[1::2, 1::2], 1e-6)
        found = triqs_values(file["G2_iw_ph/up_dn"])[index]
    # G2_abcd = -G[a^+, b, c^+, d](-nu, nu + omega, -nu' - omega, nu')
    expected = -exact.g4(spin_flavours("up_dn", 2), (-w2, -w1, -w4, -w3)).transpose(1, 0, 3, 2)
    assert_close_to_largest(found, expected, BINNING)
    with h5py.File(folder / "adga/2p-data.hdf5") as file:
        groups = file["worm-001/ineq-001/g4iw-worm"]
        found = groups[f"{1 + np.ravel_multi_index((0, 3, 1, 2), (4,) * 4):05}/value"][index[1], index[2], 0]
        assert len(groups) == 48
    assert found == pytest.approx(-T * exact.g4([[0], [3], [1], [2]], (w1, w2, w3, w4)).item(), rel=1e-2)
    columns = np.loadtxt(folder / "text/matsubara_F_up_dn_0110.dat")
    np.testing.assert_array_equal(columns[:, 3], result["matsubara/F/up_dn"][..., 0, 1, 1, 0].real.ravel())
    assert len(call("plot", folder).out.split()) == 5


@settings(derandomize=True, database=None, deadline=None, max_examples=8)
@given(
    st.lists(st.sampled_from([-1.0, -0.8, -0.3]), min_size=2, max_size=3),
    st.sampled_from([0.0, 0.15, -0.1]),
    st.sampled_from([("full", 1, 1), ("no-pair-hopping", 1, 0), ("density", 0, 0)]),
    st.sampled_from([0.0, 0.1]),
)
def test_any_kanamori_atom_has_the_exact_self_energy(eps_d, J, terms, field):
    model = {"kind": "kanamori", "orbitals": len(eps_d), "U": 0.7, "J": J, "eps_d": eps_d, "field": field, "T": T}
    tables = QUICK | {"bath": {"kind": "none"}, "vertex": {"estimator": "none"}}
    result = hpcnrg.run({"model": model | {"terms": terms[0]}, **tables})
    levels = np.diag(np.add.outer(eps_d, [-field / 2, field / 2]).ravel())
    interaction = partial(kanamori, U=0.7, U_prime=0.7 - 2 * J, J=J, flip=terms[1], pair=terms[2])
    expected = Orbitals(levels, interaction, [None] * len(eps_d), T).sigma(1)
    for s, spin in enumerate(("up", "dn")):
        assert_close_to_largest(result[f"matsubara/Sigma/{spin}"][1], expected[s::2, s::2], 1e-6)
