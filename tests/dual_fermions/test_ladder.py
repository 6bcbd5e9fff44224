"""The ladder and the gap equation against their formulas, written out on a whole lattice for a made-up vertex."""

from itertools import product

import numpy as np
import pytest

from hpcnrg.correlators import Steps
from hpcnrg.dual_fermions.iteration import fixed_point
from hpcnrg.dual_fermions.local import LocalBox
from hpcnrg.dual_fermions.matsubara import Ladder
from hpcnrg.dual_fermions.pairing import leading_pairing, pairing_vertex
from hpcnrg.lattice.bands import Bands
from hpcnrg.lattice.mesh import Mesh
from hpcnrg.parallel.comm import SERIAL

T, SIZE, POINTS = 0.3, 2, 4
NU = np.pi * T * (2 * np.arange(-SIZE, SIZE) + 1)
MOMENTA = list(product(range(POINTS), repeat=2))


def made_up(U, mu, keeps_filling=False):
    """F depends on all three frequencies, and has the symmetries of a real one."""
    mesh, zeta = Mesh(Bands.hypercubic(2, 1, -0.1, 0, 1), POINTS), 1j * (NU + 0.3 * np.sign(NU)) + mu
    F = []
    for m in range(2 * SIZE):
        nu, omega = NU[: len(NU) - m], 2 * np.pi * T * m
        legs = 1 + 0.4 / ((1j * nu + 0.5) * (1j * (nu + omega) + 0.5))
        ridge = 1 + 0.3 / (1 + np.subtract.outer(nu, nu) ** 2)
        F.append(np.array([U * ridge, -U * np.outer(legs, legs) / ridge]))
    box = LocalBox(T, zeta, mesh.mean(1 / (zeta[:, None] - mesh.energies)), F, np.ones(len(NU)), -1 / U)
    return Ladder(box, mesh, keeps_filling, Steps(SERIAL))


def planes(ladder, G):
    """For each omega of either sign and each q: the indices of nu, F, and P."""
    for m, q in product(range(1 - 2 * SIZE, 2 * SIZE), MOMENTA):
        F = ladder.box.F[m] if m >= 0 else ladder.box.F[-m][:, ::-1, ::-1].conj()
        n = np.arange(max(-m, 0), 2 * SIZE - max(m, 0))
        shifted = np.roll(G[n + m], (-q[0], -q[1]), (1, 2))
        yield m, q, n, F, np.diag(T * np.mean(G[n] * shifted, axis=(1, 2))), shifted


def whole(F, P):
    return np.linalg.inv(np.eye(len(F)) - F @ P) @ F


@pytest.mark.parametrize(("U", "mu", "past_pole"), [(2.0, -0.4, False), (20.0, 0.1, True)])
def test_the_solution_obeys_the_ladders_equation(U, mu, past_pole):
    ladder = made_up(U, mu)
    assert (ladder.leading_eigenvalue(ladder.bare(0.0)) > 1) == past_pole
    solution = ladder.solve("test", None, 1.0, 1e-9, 200)
    G, leading = ladder.mesh.whole(solution.propagator), 0.0
    exact = (
        np.zeros(G.shape, complex) + (ladder.box.F[0][0] @ (ladder.box.weights * G.mean(axis=(1, 2))))[:, None, None]
    )
    for m, _, n, (charge, spin), P, shifted in planes(ladder, G):
        V = sum(x * (whole(F, P) - F - F @ P @ F / 2) for x, F in ((1 / 2, charge), (3 / 2, spin)))
        exact[n] -= T * np.diag(V)[:, None, None] * shifted / len(MOMENTA)
        leading = max(leading, *(np.linalg.eigvals(F @ P).real.max() for F in (charge, spin))) if m == 0 else leading
    assert ladder.mesh.whole(solution.dual) == pytest.approx(exact, abs=1e-7)
    assert solution.eigenvalue == pytest.approx(leading, abs=1e-7) and leading < 1


def test_mu_keeps_the_filling():
    free, kept = (made_up(4.0, -0.8, keeps).solve("test", None, 1.0, 1e-9, 200) for keeps in (False, True))
    assert abs(free.added_filling) > 1e-3 and abs(kept.added_filling) < 1e-10
    assert free.shift == 0 and kept.shift * free.added_filling < 0


def test_the_pairing_eigenvalues_are_those_of_the_whole_kernel():
    ladder = made_up(6.0, -0.3)
    solution = ladder.solve("test", None, 1.0, 1e-9, 200)
    G, kernel = ladder.mesh.whole(solution.propagator), np.zeros((2 * SIZE, POINTS, POINTS) * 2, complex)
    for m, q, n, (charge, spin), P, _ in planes(ladder, G):
        gamma = (charge - spin) / 2 + (whole(charge, P) - charge) / 2 - 3 * (whole(spin, P) - spin) / 2
        for k in MOMENTA:
            x, y = (k[0] + q[0]) % POINTS, (k[1] + q[1]) % POINTS
            kernel[n, *k, n + m, x, y] = -T * np.diag(gamma[:, ::-1]) * np.abs(G[n + m, x, y]) ** 2 / len(MOMENTA)
    gamma = pairing_vertex(solution, lambda: None)
    for kind, sign in (("s", 1), ("d", -1)):
        even = kernel + kernel[:, :, :, ::-1]
        for axis in (4, 5):
            even = even + np.roll(np.flip(even, axis), 1, axis)
        projected = (even + sign * even.swapaxes(4, 5)).reshape(G.size, G.size) / 16
        found = leading_pairing(solution, gamma, kind)
        assert found.eigenvalue == pytest.approx(np.linalg.eigvals(projected).real.max(), abs=1e-7)
        assert np.abs(found.gap.T - sign * found.gap).max() < 1e-9 and found.gap.max() == pytest.approx(1)


def test_an_iteration_that_does_not_converge_says_so():
    found = fixed_point(Steps(SERIAL), "test", lambda x, _: x + 1 + x**2, np.zeros(1), 1e-6, 5, 0.5)
    assert found.iterations == 5 and found.change >= 1
