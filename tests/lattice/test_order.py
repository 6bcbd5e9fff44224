"""The doubled cell of the Neel state, against sums in the basis (k, k + Q)."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpcnrg import InputError
from hpcnrg.config.lattice import LatticeTable
from hpcnrg.lattice.currents import currents_of
from hpcnrg.lattice.lattice import Lattice
from hpcnrg.lattice.order import at_momenta, by_flavour, cells_of, neel_vector, of_each
from tests.dmft.test_lattice import iron, write_hr

K = (np.indices((96, 96)).reshape(2, -1).T + np.array([0.3, 0.1])) / 96
ZETA = np.array([[0.9 + 0.4j, -0.5 + 0.3j, 0.3 + 0.5j, -0.8 + 0.6j], [1.5 + 0.5j, 0.2 + 0.7j, 0.4j, 1 + 0.4j]])


def lattice_of(orbitals=1, **keys):
    return Lattice.of(LatticeTable(**keys).completed(orbitals), Path(), orbitals, 0.1, 1e-3)


def square(t2):
    return {(1, 0): [[-1.0]], (-1, 0): [[-1.0]], (0, 1): [[-1.0]], (0, -1): [[-1.0]]} | {
        (x, y): [[-t2]] for x in (1, -1) for y in (1, -1)
    }


def folded(hoppings, zeta):
    """G and v for spin up, as matrices in (k, k + Q) x orbital."""

    def at(k, power):
        return sum(
            (1j * R[0]) ** power * np.exp(2j * np.pi * k @ R[:2])[:, None, None] * np.array(h)
            for R, h in hoppings.items()
        )

    mean, half = np.diag(zeta[::2] + zeta[1::2]) / 2, np.diag(zeta[::2] - zeta[1::2]) / 2 + 0 * at(K, 0)
    inverse = np.block([[mean - at(K, 0), half], [half, mean - at(K + 0.5, 0)]])
    return np.linalg.inv(inverse), np.block([[at(K, 1), 0 * half], [0 * half, at(K + 0.5, 1)]])


@pytest.fixture(params=["nested", "t2", "mixing"])
def case(request, tmp_path):
    if request.param == "mixing":
        return lattice_of(2, **write_hr(tmp_path / "iron_hr.dat", iron())), iron(), ZETA
    t2 = -0.3 if request.param == "t2" else 0.0
    return lattice_of(t2=t2), square(t2), ZETA[:, :2]


def test_the_local_propagator_the_determinant_and_the_unfolded_one(case):
    lattice, hoppings, zeta = case
    cells, n = cells_of(lattice, ordering := neel_vector(lattice)), len(lattice.levels)
    assert ordering[:2].tolist() == [0.5, 0.5]
    k = np.pad(K[:50], ((0, 0), (0, lattice.bands.dimension - 2)))
    unfolded = at_momenta(lattice.bands.at(k), lattice.bands.at(k + ordering), zeta)
    logarithms = np.sum(of_each(cells, lambda cell, x: cell.log_determinant(x), zeta), axis=0)
    for row, local, along, logarithm in zip(
        zeta, by_flavour(cells, Lattice.local, zeta), unfolded, logarithms, strict=True
    ):
        g, _ = folded(hoppings, row)
        uniform, staggered = (np.einsum("kaa->a", x) / len(K) for x in (g[:, :n, :n], g[:, :n, n:]))
        assert local == pytest.approx(np.column_stack([uniform + staggered, uniform - staggered]).ravel(), abs=2e-4)
        assert along[:, ::2] == pytest.approx(np.einsum("kaa->ka", g[:50, :n, :n]), abs=1e-5)  # the file's digits
        assert logarithm == pytest.approx(-np.linalg.slogdet(g)[1].mean(), abs=2e-4)


def test_the_bubble_of_currents_and_its_diamagnetic_term(case):
    lattice, hoppings, zeta = case
    (cell,) = cells_of(lattice, neel_vector(lattice))
    (g, v), (h, _), currents = folded(hoppings, zeta[0]), folded(hoppings, zeta[1]), currents_of(cell.lattice, 1.0)
    a, b = (1j * (x - x.conj().swapaxes(1, 2)) / (2 * np.pi) for x in (g, h))
    for first, second, product in ((0, 0, v @ a @ v @ a), (0, 1, v @ a @ v @ b)):
        exact = np.trace(product, axis1=1, axis2=2).mean().real
        assert currents.bubble(zeta[[first]], zeta[[second]])[0] == pytest.approx(exact, rel=3e-3)
    assert currents.diamagnetic(zeta[:1])[0] == pytest.approx(
        -np.trace(v @ g @ v @ g, axis1=1, axis2=2).mean(), abs=2e-3
    )


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.floats(-3, 3), st.floats(0.01, 5), st.sampled_from([1, -1]))
def test_without_a_moment_the_bethe_lattice_is_its_usual_self(real, imaginary, sign):
    lattice, zeta = lattice_of(kind="bethe"), np.full((1, 2), real + 1j * sign * imaginary)
    ordered, plain = (by_flavour(cells_of(lattice, x), Lattice.local, zeta) for x in (neel_vector(lattice), None))
    assert ordered == pytest.approx(plain, rel=1e-10)


def test_a_gap_carries_no_current():
    lattice, zeta = lattice_of(), np.array([[1.2 + 1e-9j, -0.8 + 1e-9j]])
    assert currents_of(cells_of(lattice, neel_vector(lattice))[0].lattice, 1.0).bubble(zeta, zeta)[0] < 1e-12


def test_lattices_that_are_not_bipartite_are_refused(tmp_path):
    triangular = {(s * x, s * y, 0): [[-1.0]] for x, y in ((1, 0), (0, 1), (1, 1)) for s in (1, -1)}
    np.savetxt(tmp_path / "dos.dat", [[-1, 0], [0, 1], [2, 0]])
    files = write_hr(tmp_path / "a_hr.dat", triangular), {"kind": "dos", "file": str(tmp_path / "dos.dat")}
    for keys in (*files, {"t": 0.0, "t2": 1.0}, {"t2": 1.2}):
        with pytest.raises(InputError, match="needs a bipartite lattice"):
            neel_vector(lattice_of(**keys))
