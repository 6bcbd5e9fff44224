"""The Matsubara vertex, from the input to the result, against exact diagonalization and closed forms."""

from itertools import product

import numpy as np
import pytest

import hpcnrg
from tests.truth.exact import REFERENCE, Anderson, as_input, number
from tests.truth.perturbation import SecondOrder

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ESTIMATORS = ("symmetric", "asymmetric", "direct")
SPINS = ("up", "dn")
SMALL = {"U": 1.0, "eps_d": -0.3, "T": 0.2, "hoppings": [0.3], "energies": [0.1]}


def pick(result, path, m, n, n_prime):
    ms, ns = result["matsubara/m"].tolist(), result["matsubara/n"].tolist()
    return result[f"matsubara/{path}"][ms.index(m), ns.index(n), ns.index(n_prime)]


def assert_close_to_largest(found, expected, tolerance):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


@pytest.mark.parametrize(
    "name", ["hubbard_atom", "short_chain", pytest.param("short_chain_in_field", marks=pytest.mark.slow)]
)
def test_every_estimator_gives_the_exact_vertex(name, tmp_path):
    case = REFERENCE[name]
    points = [point["m_n_nprime"] for point in case["points"]]
    grid = {"m": sorted({p[0] for p in points}), "n": sorted({n for p in points for n in p[1:]} | {*case["n"]})}
    expected = {
        (quantity, spins): [number(point[spins][quantity]) for point in case["points"]]
        for quantity, spins in product(("F", "G_con", "G4"), ("up_up", "up_dn"))
    }
    exact = Anderson(**case["model"])
    multiples = [(2 * n + 1, -2 * (n + m) - 1, 2 * (k + m) + 1, -2 * k - 1) for m, n, k in points]
    for s, t in product((0, 1), repeat=2):
        if s and not case["model"].get("field"):
            expected["F", f"dn_{SPINS[t]}"] = expected["F", f"up_{SPINS[1 - t]}"]
            continue
        values = [exact.vertex(s, t, w) for w in multiples]
        # The stored numbers and the diagonalization here come from different programs.
        np.testing.assert_allclose(expected.setdefault(("F", f"{SPINS[s]}_{SPINS[t]}"), values), values, atol=1e-8)
    for estimator in ESTIMATORS:
        tables = {"psf": {"bins_per_decade": 16}, "vertex": {"estimator": estimator}, "matsubara": grid}
        tables["accuracy"] = {"estimate": name == "hubbard_atom"}
        result = hpcnrg.run(as_input(case["model"], **tables), tmp_path)
        for (quantity, spins), values in expected.items():
            # Binning is the only error, and is of fourth order in the grid's spacing.
            assert_close_to_largest([pick(result, f"{quantity}/{spins}", *p) for p in points], values, 5e-4)
        assert not result.warnings
    places = [grid["n"].index(n) for n in case["n"]]
    for quantity in ("G", "Sigma"):  # on the fine grid
        assert_close_to_largest(result[f"matsubara/{quantity}/up"][places], number(case[f"{quantity}_up"]), 1e-6)
    assert result["observables/n_up"] == pytest.approx(case["n_up"], abs=1e-12)
    up, down = (d.T @ d for d in exact.d)
    assert result["observables/double_occupancy"] == pytest.approx(exact.mean(up @ down), abs=1e-12)


def test_conventions_susceptibilities_and_the_fermion_boson_function(tmp_path):
    exact, ns, ms = Anderson(**SMALL), [-1, 0, 2], [0, 1]
    conventions = {"pp": lambda w, a, b: (a, b - w, w - a, -b), "ph-crossed": lambda w, a, b: (a, -b, b + w, -a - w)}
    for name, multiples in conventions.items():
        tables = {"psf": {"bins_per_decade": 12}, "vertex": {"convention": name}, "matsubara": {"n": ns, "m": ms}}
        result = hpcnrg.run(as_input(SMALL, **tables), tmp_path)
        points = [multiples(2 * m, 2 * n + 1, 2 * k + 1) for m, n, k in product(ms, ns, ns)]
        for t, (quantity, function) in product((0, 1), (("F", exact.vertex), ("G4", exact.g4))):
            found = result[f"matsubara/{quantity}/up_{SPINS[t]}"].ravel()
            assert_close_to_largest(found, [function(0, t, w) for w in points], 1e-3)  # binning

    def centered(operator):
        return operator - exact.mean(operator) * np.eye(len(operator))

    d, numbers = exact.d[0], [centered(d.T @ d) for d in exact.d]
    for name, operator in (("charge", numbers[0] + numbers[1]), ("spin", (numbers[0] - numbers[1]) / 2)):
        chi = [-exact.matsubara([operator] * 2, [2 * m], (False, False)) for m in ms]
        assert_close_to_largest(result[f"matsubara/chi/{name}"], chi, 1e-6)
    for spin, density in zip(SPINS, numbers, strict=True):
        g3 = [
            exact.matsubara([d, d.T, density], [2 * n + 1, -2 * (n + m) - 1], (True, True, False))
            for m, n in product(ms, ns)
        ]
        assert_close_to_largest(result[f"matsubara/G3/up_{spin}"].ravel(), g3, 1e-3)


def box(U, keep, bins, T=0.01, Delta=0.1, model=None, nrg=None, **tables):
    return {
        "model": {"U": U, "T": T, **(model or {})},
        "bath": {"Delta": Delta},
        "nrg": {"keep": keep, "nz": 1, **(nrg or {})},
        "psf": {"bins_per_decade": bins},
        **tables,
    }


@pytest.mark.parametrize("estimator", ["symmetric", "asymmetric"])
def test_improved_estimators_vanish_exactly_without_interaction(estimator):
    tables = {"vertex": {"estimator": estimator}, "matsubara": {"n": 2, "m": 1}}
    result = hpcnrg.run(box(0.0, 20, 2, model={"eps_d": 0.03}, **tables))
    assert np.abs(result["matsubara/G4/up_dn"]).max() > 1
    for spins in ("up_up", "up_dn"):
        assert not result[f"matsubara/F/{spins}"].any()


@pytest.mark.parametrize("level", [0.0, 0.05])
def test_weak_coupling_agrees_with_second_order(level):
    U, ns, ms = 1e-3, [-8, -1, 0, 3], [0, 2]
    tables = {"model": {"eps_d": level - U / 2}, "nrg": {"nz": 2}, "matsubara": {"n": ns, "m": ms}}
    result = hpcnrg.run(box(U, 200, 2, **tables))
    theory = SecondOrder(U, 0.1, 0.01, level + U * (result["observables/n_up"] - 0.5))
    same, opposite = np.transpose([theory.matsubara(*point) for point in product(ms, ns, ns)])
    # Third order is 0.5 % of the second. Truncation and discretization add about as much.
    assert_close_to_largest(result["matsubara/F/up_up"].ravel(), same, 0.015)
    assert_close_to_largest(result["matsubara/F/up_dn"].ravel() - U, opposite - U, 0.015)


@pytest.fixture(scope="module")
def correlated(tmp_path_factory):
    """Runs on a truncated chain, away from half filling, which share their PSFs."""
    folder = tmp_path_factory.mktemp("correlated")
    return lambda **tables: hpcnrg.run(box(0.4, 100, 5, model={"eps_d": -0.13}, **tables), folder)


def test_equal_spins_follow_from_opposite_spins_by_crossing(correlated):
    result = correlated(matsubara={"n": 3, "m": 5})
    points = [(m, n, k) for m, n, k in product(range(-2, 3), range(-3, 3), range(-3, 3)) if -3 <= n + m < 3]
    same = [pick(result, "F/up_up", *point) for point in points]
    crossed = [pick(result, "F/up_dn", m, n, k) - pick(result, "F/up_dn", k - n, n, n + m) for m, n, k in points]
    # The symmetric estimator treats all legs alike, so SU(2) makes this exact whatever is truncated.
    assert_close_to_largest(same, crossed, 1e-9)


@pytest.mark.parametrize("estimator", ["symmetric", "asymmetric"])
def test_the_vertex_tends_to_u_when_all_transfer_frequencies_are_large(correlated, estimator):
    deviations = []
    result = correlated(vertex={"estimator": estimator}, matsubara={"n": [30, 100, 3000, 10000], "m": [50, 5000]})
    for point in ((50, 30, 100), (5000, 3000, 10000)):
        deviations.append(abs(pick(result, "F/up_dn", *point) - 0.4) + abs(pick(result, "F/up_up", *point)))
    # The leading correction is U^2 chi(omega), which falls at least as 1 / omega.
    assert deviations[1] < deviations[0] / 100
    assert deviations[1] < 1e-4 * 0.4


def test_the_parts_add_up_and_only_the_asymptotic_ones_survive(correlated):
    result = correlated(matsubara={"n": [0, 1, 10**5, 3 * 10**5], "m": [1]})
    parts = {name.split("/")[0]: values for name, values in result["matsubara/parts"].items() if "up_dn" in name}
    vertex = result["matsubara/F/up_dn"][0]
    assert_close_to_largest(sum(parts.values())[0], vertex, 1e-14)
    limit = (parts["bare"] + parts["K1_t"])[0, 0, 0]
    assert limit == pytest.approx(vertex[2, 3], abs=1e-4)
    assert limit + parts["K2_t"][0, 1, 0] == pytest.approx(vertex[1, 3], abs=1e-4)
    assert limit + parts["K2prime_t"][0, 0, 1] == pytest.approx(vertex[3, 1], abs=1e-4)
    assert abs(parts["K2_t"][0, 1, 0]) > 1e-3


@pytest.mark.parametrize("eps_d", [-0.2, -0.13])
def test_su2_and_abelian_runs_agree_with_the_same_kept_states(eps_d):
    su2, abelian = (
        hpcnrg.run(box(0.4, 30, 2.5, model={"eps_d": eps_d}, nrg={"symmetry": name}, matsubara={"n": 2, "m": 1}))
        for name in ("su2", "abelian")
    )
    assert su2["checks/discarded_weight"] > 1e-6
    assert su2["nrg/kept_states"] == abelian["nrg/kept_states"]
    for path in su2:
        if path.startswith(("matsubara/", "psf/", "observables/")):
            np.testing.assert_allclose(su2[path], abelian[path], atol=1e-9 * (1e-3 + np.abs(su2[path]).max()), rtol=0)


def test_a_poor_truncation_is_reported_with_the_key_to_change():
    with pytest.warns(UserWarning, match=r"checks/discarded_weight.*Raise nrg\.keep"):
        hpcnrg.run(box(0.4, 12, 4, vertex={"estimator": "none"}, matsubara={}))
