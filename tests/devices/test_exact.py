"""Finite leads that dots share, normal and superconducting, against exact diagonalization."""

from functools import partial
from itertools import product

import numpy as np
import pytest

import hpcnrg
from tests.correlators.test_real_frequency import lorentzian
from tests.truth.devices import Device
from tests.truth.exact import Exact
from tests.truth.exact_orbitals import kanamori, ph_points, spin_flavours
from tests.vertex.test_vertex import assert_close_to_largest

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

T, SIGMA, BINNING = 0.2, 1e-6, 1e-3
VERTEX = {"psf": {"bins_per_decade": 7, "binning": "rational"}, "matsubara": {"n": 1, "m": 1}}
VERTEX |= {"accuracy": {"estimate": False}}
PAIRS = {"vertex": {"estimator": "none"}, "matsubara": {"n": 3}, "psf": {"binning": "rational"}}
POINTS = [(1, 1, 1), (1, 1, 0), (2, 0, 1)]  # zero transfer in two channels, in two others, and in one


def device(levels, leads, U=1.0, U_prime=0.4, J=0.1, hopping=0.0, field=0.0):
    """The tables, the exact solution, and that without interaction."""
    model = {"kind": "kanamori", "orbitals": len(levels), "eps_d": levels, "T": T, "field": field}
    model |= {"U": U, "U_prime": U_prime, "J": J} | ({"hopping": hopping} if hopping else {})
    matrix = np.kron(np.diag(levels) - hopping * (1 - np.eye(len(levels))), np.eye(2))
    matrix -= field / 2 * np.diag([1, -1] * len(levels))
    tables = [{"kind": "levels", "energies": [e], "couplings": [1.0], "to": to, "gap": gap} for e, to, gap in leads]
    exact = Device(matrix, partial(kanamori, U=U, U_prime=U_prime, J=J), leads, T)
    return {"model": model, "lead": tables}, exact, Device(matrix, lambda _: 0.0, leads, T)


def assert_exact_functions(result, exact, free):
    orbitals = len(exact.d) // 4
    up, down, holes = range(0, 2 * orbitals, 2), range(1, 2 * orbitals, 2), range(2 * orbitals, 4 * orbitals, 2)
    blocks = {"{}/up": (up, up), "{}/dn": (down, down), "{}_anomalous": (up, holes)}
    for place, n in enumerate(result["matsubara/n"]):
        g = exact.g(2 * n + 1)
        for name, matrix in (("G", g), ("Sigma", np.linalg.inv(free.g(2 * n + 1)) - np.linalg.inv(g))):
            for path, (rows, columns) in blocks.items():
                found = result["matsubara"].get(path.format(name), np.zeros(len(result["matsubara/n"])))[place]
                assert np.abs(found - matrix[np.ix_(rows, columns)]).max() < SIGMA * np.abs(matrix).max(), (name, path)


NORMAL = {
    "one lead": ([-0.7, -0.5], [(0.1, [0.3, 0.2], 0.0)], {}),
    "two leads and a hopping": ([-0.7, -0.5], [(0.1, [0.3, 0.2], 0.0), (-0.2, [-0.1, 0.25], 0.0)], {"hopping": 0.15}),
    "in a field": ([-0.7, -0.5], [(0.1, [0.3, 0.2], 0.0), (-0.2, [0.0, 0.25], 0.0)], {"field": 0.2}),
    "half filled": ([-0.5, -0.5], [(0.0, [0.3, 0.2], 0.0), (0.0, [0.1, -0.3], 0.0)], {"U_prime": 0.0, "J": 0.0}),
    "equal dots": ([-0.7, -0.7], [(0.1, [0.3, 0.3], 0.0), (0.1, [0.2, 0.2], 0.0)], {}),
}
PAIRED = {
    "one superconductor": ([-0.3], [(0.1, [0.35], 0.4)], {}),
    "two in opposite phase, in a field": ([-0.3], [(0.1, [0.35], 0.4), (-0.3, [0.2], -0.25)], {"field": 0.15}),
    "beside a normal lead": ([-0.6], [(0.1, [0.35], 0.4), (-0.2, [0.3], 0.0)], {}),
    "two dots": ([-0.7, -0.5], [(0.1, [0.3, 0.2], 0.4), (-0.2, [0.0, 0.25], 0.3)], {"hopping": 0.1}),
    "two dots on their own": ([-0.7, -0.5], [(0.1, [0.3, 0.0], 0.4), (-0.2, [0.0, 0.25], 0.3)], {}),
}


def solved(case, tables):
    levels, leads, keys = (NORMAL | PAIRED)[case]
    own, exact, free = device(levels, leads, **keys)
    for lead in own["lead"]:
        lead |= {"gap": abs(lead["gap"]), "phase": np.pi * (lead["gap"] < 0)}
    return hpcnrg.run(own | tables), exact, free


@pytest.mark.parametrize("case", NORMAL | PAIRED)
def test_g_and_sigma_are_exact(case):
    result, exact, free = solved(case, PAIRS)
    assert_exact_functions(result, exact, free)
    up, down = exact.d[:2]
    for name, operator in (
        ("n_dn", down.T @ down),
        ("double_occupancy", up.T @ up @ down.T @ down),
        ("pairing", down @ up),
    ):
        assert np.ravel(result["observables"].get(name, 0.0))[0] == pytest.approx(exact.mean(operator), abs=1e-10)
    charge = sum(d.T @ d for d in exact.d[: len(exact.d) // 2])
    assert result["matsubara/chi/charge"][0] == pytest.approx(exact.chi(charge, charge, 0), rel=1e-5)


@pytest.mark.parametrize("case", ["one superconductor", "two in opposite phase, in a field", "two dots"])
def test_the_lines_in_the_gap_are_exact(case):
    result, exact, _ = solved(case, PAIRS)
    odd, even = (exact.energies[exact.parities == sign].min() for sign in (-1, 1))
    assert result["observables/singlet_doublet"] == pytest.approx(odd - even, abs=1e-12)
    omega = exact.energies[None, :] - exact.energies[:, None]
    weights = (
        np.add.outer(exact.rho, exact.rho)
        * np.mean(exact.rotated[:2] ** 2, axis=0)
        * (np.abs(omega) < result["subgap/gap"])
    )
    energies, found = (
        result["subgap/energies"],
        result["subgap/weights"].reshape(len(result["subgap/energies"]), -1)[:, 0],
    )
    assert np.all(np.diff(energies) > 0)
    for power in range(4):
        assert found @ energies**power == pytest.approx(np.sum(weights * omega**power), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["one lead", "two leads and a hopping"])
def test_the_vertex_of_dots_that_share_leads_is_exact(case):
    result, exact, _ = solved(case, VERTEX)
    for spins in ("up_dn", "up_up"):
        for index, multiples in (point for point in ph_points(result) if point[0] in POINTS):
            expected = exact.vertex(spin_flavours(spins, 2), multiples)
            assert_close_to_largest(result[f"matsubara/F/{spins}"][index], expected, BINNING)


@pytest.mark.parametrize(
    "case", ["one superconductor", pytest.param("two in opposite phase, in a field", marks=pytest.mark.slow)]
)
def test_the_vertex_on_a_superconductor_is_exact(case):
    result, exact, _ = solved(case, VERTEX)
    for spins in ("up_dn", "up_up", "dn_up"):
        flavours = spin_flavours(spins, 2)  # the second orbital is the hole
        for index, multiples in (point for point in ph_points(result) if point[0] in POINTS):
            expected = exact.vertex(flavours, multiples)
            tolerance = BINNING * np.abs(expected).max()
            assert abs(result[f"matsubara/F/{spins}"][index] - expected[0, 0, 0, 0]) < tolerance
            assert np.abs(result[f"matsubara/F_nambu/{spins}"][index] - expected).max() < tolerance
            whole = exact.g4(flavours, multiples)
            assert abs(result[f"matsubara/G4/{spins}"][index] - whole[0, 0, 0, 0]) < BINNING * np.abs(whole).max()


@pytest.mark.slow
def test_real_frequencies_on_a_superconductor_have_the_lehmann_sums():
    """Each disconnected part, the anomalous one too, is a correlator of two independent copies of the system."""
    nu, omega, gamma = [-0.3, 0.2], [0.1], 0.9
    tables = {"psf": {"bins_per_decade": 8}, "vertex": {"estimator": "direct"}, "accuracy": {"estimate": False}}
    result, exact, _ = solved("one superconductor", tables | lorentzian(nu, omega, gamma))
    hamiltonian, one = exact.vectors * exact.energies @ exact.vectors.T, np.eye(len(exact.energies))
    parity = exact.vectors * exact.parities @ exact.vectors.T
    copies = Exact(np.kron(hamiltonian, one) + np.kron(one, hamiltonian), T)
    operators, sums = [exact.d[0], exact.d[0].T, exact.d[1], exact.d[1].T], []
    for a, b in product(nu, nu):
        frequencies = (a, -a - omega[0], b + omega[0], -b)
        time_ordered, keldysh = exact.real(operators, frequencies, gamma)
        for partner in (1, 2, 3):
            placed = [np.kron(x, one) if i in (0, partner) else np.kron(parity, x) for i, x in enumerate(operators)]
            products = copies.real(placed, frequencies, gamma)
            time_ordered, keldysh = time_ordered - products[0], keldysh - products[1]
        sums.append((time_ordered, keldysh))
    for name, expected in zip(("zero_temperature", "keldysh"), zip(*sums, strict=True), strict=True):
        assert_close_to_largest(result[f"{name}/G_con/up_dn"].ravel(), np.ravel(expected), 1e-2)
