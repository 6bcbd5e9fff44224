"""Sums over k against free electrons, at and beside van Hove singularities, and the files of Wannier90."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hpcnrg
from hpcnrg import InputError
from hpcnrg.config.lattice import LatticeTable
from hpcnrg.lattice.bands import Bands
from hpcnrg.lattice.density import density_of_states
from hpcnrg.lattice.lattice import Lattice
from hpcnrg.lattice.zone import mean_pair, mean_propagator
from tests.dmft.test_lattice import square, write_hr
from tests.truth import free_lattices as free

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SMALL = {"nrg": {"Lambda": 12.0, "nz": 1, "keep": 12}, "psf": {"bins_per_decade": 1}}
PAIR = {"kind": "kanamori", "orbitals": 2}


def lattice_of(T, orbitals=1, **table):
    return Lattice.of(LatticeTable(**table).completed(orbitals), None, orbitals, T, 2e-3)


@pytest.mark.parametrize("T", [1e-3, 0.05, 100.0])
@pytest.mark.parametrize(
    ("table", "exact", "singular"),
    [
        ({}, free.rectangle, [0.0, -4.0]),
        ({"t2": -0.3}, partial(free.square, t2=-0.3), [-1.2]),
        ({"t2": -0.5}, partial(free.square, t2=-0.5), [-2.0]),
        ({"kind": "cubic"}, free.cuboid, [-2.0, 6.0]),
    ],
)
def test_one_band_has_its_van_hove_singularities(table, exact, singular, T):
    lattice, z = lattice_of(T, **table), np.add.outer(singular, [0, 0.002, -0.03, 0.4]).ravel() + 1j * np.pi * T
    found, rival = (x.local(z[:, None]).ravel() for x in (lattice, lattice.rival))
    errors = np.abs(found / exact(z) - 1)
    assert errors.max() < min(2e-3, np.abs(rival / found - 1).max() + 1e-9)


@pytest.mark.parametrize("dimension", [2, 3])
def test_orbitals_that_mix_have_them_too(tmp_path, dimension):
    lattice = Lattice.of(
        LatticeTable(**write_hr(tmp_path / "hr.dat", free.two_bands(dimension))), tmp_path, 2, 1e-3, 1e-3
    )
    z = np.array([1.2, 1.23]) - 2 * (dimension == 3) + 1e-3j * np.pi
    exact = (free.rectangle if dimension == 2 else free.cuboid)(z, 1.3, 0.7)
    np.testing.assert_allclose(lattice.local(np.outer(z, [1, 1])), np.outer(exact, [1, 1]), rtol=3e-3)


@settings(derandomize=True, database=None, deadline=None, max_examples=15)
@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(1, 2))
def test_integrals_over_the_zone_agree_with_a_dense_grid(seed, orbitals, dimension):
    rng = np.random.default_rng(seed)
    vectors = rng.integers(-2, 3, (4, dimension)) | np.eye(4, dimension, dtype=int)
    matrices = rng.normal(size=(4, orbitals, orbitals, 2)) @ [0.2, 0.2j]
    bands = Bands(np.vstack([vectors, -vectors]), np.vstack([matrices, matrices.conj().swapaxes(1, 2)]))
    q, (first, second) = rng.random(dimension), rng.normal(size=(2, orbitals)) / 2 + np.array([[0.3j], [-0.4j]])
    g, h = (np.linalg.inv(np.diag(z) - bands.on_grid(200, x)) for z, x in ((first, 0 * q), (second, q)))
    np.testing.assert_allclose(mean_propagator(bands, np.diag(first), 1e-4), g.mean(axis=0), atol=1e-6)
    expected = np.tensordot(g - g.mean(axis=0), h - h.mean(axis=0), (0, 0)) / len(g)
    np.testing.assert_allclose(mean_pair(bands, bands.shifted(q), first, second, 1e-4), expected, atol=1e-6)
    single = bands.of_orbital(0)
    z = np.array([first[0]])
    expected = np.mean(1 / (z - single.on_grid(200)))
    assert density_of_states(single, 0.1).transform(z)[0] == pytest.approx(expected, rel=2e-4)


def test_a_cold_square_lattice_has_the_elliptic_integral_within_its_stated_error():
    tables = {"lattice": {}, "matsubara": {"n": [0]}, "vertex": {"estimator": "none"}}
    result = hpcnrg.run({"model": {"U": 0.0, "T": 1e-3}, **SMALL, **tables})
    (found,), (error,) = result["matsubara/G/up"], result["matsubara/G_error/up"]
    assert abs(found - free.rectangle(1e-3j * np.pi)) < error < 2e-3 * abs(found)
    nu = result["lattice/nu"][np.abs(result["lattice/nu"]) > 3e-3][::7]
    found, errors = (np.interp(nu, result["lattice/nu"], result[f"lattice/{x}/up"]) for x in ("A", "A_error"))
    misses = np.abs(found + free.rectangle(nu + 1e-12j).imag / np.pi)
    assert misses.max() < 0.01 * found.max() and np.mean(misses < errors + 1e-9) > 0.8


@pytest.mark.parametrize(("T", "mu"), [(4e-3, -1.2), (4e-3, -1.15), (100.0, -1.2)])
def test_the_static_chi_is_the_lindhard_function_at_the_van_hove_filling(T, mu):
    q = [[0.0, 0.0], [0.5, 0.5], [0.01, 0.0]]
    tables = {"lattice": {"t2": -0.3, "mu": mu}, "susceptibility": {"q": q}, "accuracy": {"estimate": False}}
    found = hpcnrg.run({"model": {"U": 0.0, "T": T}, **SMALL, **tables})["lattice/chi/spin"][0]
    exact = [free.lindhard(partial(square, t2=-0.3), x, mu, T, int(50 + 6 / T)) for x in q]
    np.testing.assert_allclose(found, exact, rtol=2e-3)


@pytest.mark.slow
def test_the_default_sums_of_orbitals_that_mix_find_mu_and_g(tmp_path):
    lattice = write_hr(tmp_path / "hr.dat", free.two_bands(3)) | {"filling": 0.9}
    tables = {"lattice": lattice, "matsubara": {"n": [0]}, "vertex": {"estimator": "none"}}
    result = hpcnrg.run({"model": {**PAIR, "U": 0.0, "T": 0.06}, **SMALL, **tables})
    mu, local = result["lattice/mu"], partial(free.cuboid, t_x=1.3, t_y=0.7)
    assert 4 * (0.5 + free.matsubara_sum(lambda z: local(z + mu), 0.06)) == pytest.approx(0.9, abs=3e-4)
    found, error = result["matsubara/G/up"][0, 0, 0], result["matsubara/G_error/up"][0, 0, 0]
    assert abs(found - local(mu + 0.06j * np.pi)) < error < 0.01 * abs(found)
    nu, (a, errors) = result["lattice/nu"][::20], (result[f"lattice/{x}/up"][::20, 0] for x in ("A", "A_error"))
    misses = np.abs(a + local(mu + nu + 2e-3j).imag / np.pi)
    assert np.median(misses) < 0.03 * a.max() and np.mean(misses < 2 * errors) > 0.8


def write_wsvec(path, images, header="use_ws_distance=.true."):
    lines = [f"## written on 23Dec2026 at 12:00:00 with {header}"]
    for R, shifts in images.items():
        lines += [" ".join(map(str, row)) for row in ((*R, 1, 1), (len(shifts),), *shifts)]
    path.write_text("\n".join(lines))


@pytest.fixture
def folded(tmp_path):
    """A chain from a mesh of three momenta, whose hopping to the next cell is as near as that to the second."""
    table = write_hr(tmp_path / "chain_hr.dat", {(x, 0, 0): [[-1.0 * abs(x)]] for x in (-1, 0, 1)})
    return LatticeTable(**table), {(x, 0, 0): [(0, 0, 0), (-3 * x, 0, 0)][: 1 + abs(x)] for x in (-1, 0, 1)}


@pytest.mark.parametrize(
    ("header", "second"),
    [
        ("use_ws_distance=.true.", 0.5),
        ("use_ws_distance=.false.", 0.0),
        ("use_ws_distance=.true.  write_ndegen_applied=.true.", 0.0),
    ],
)
def test_hoppings_are_shared_among_the_vectors_of_a_wsvec_file(tmp_path, folded, header, second):
    write_wsvec(tmp_path / "chain_wsvec.dat", folded[1], header)
    k, lattice = np.linspace(0, 0.5, 7), Lattice.of(folded[0], tmp_path, 1, 0.01, 1e-3)
    expected = -2 * (1 - second) * np.cos(2 * np.pi * k) - 2 * second * np.cos(4 * np.pi * k)
    np.testing.assert_allclose(lattice.bands.at(np.outer(k, [1, 0, 0])).ravel(), expected, atol=1e-12)


def test_a_folder_that_was_begun_without_the_wsvec_file_goes_on_so_and_warns(tmp_path, folded):
    tables = {"model": {"U": 0.0, "T": 0.5}, "lattice": folded[0].model_dump(exclude_none=True), **SMALL}
    before = hpcnrg.run(tables, tmp_path / "out")
    write_wsvec(tmp_path / "chain_wsvec.dat", folded[1])
    kept, fresh = hpcnrg.run(tables, tmp_path / "out"), hpcnrg.run(tables)
    assert kept["lattice/filling"] == before["lattice/filling"] and "without chain_wsvec.dat" in kept.warnings[0]
    assert abs(fresh["lattice/filling"] - 1) > 0.01 and "chain_wsvec.dat" in fresh.notes[0]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({(1, 0, 0): [(0, 0, 0)]}, "not Hermitian"),
        ({(2, 0, 0): [(0, 0, 0)]}, "starts no list of shifts"),
        ({(1, 0, 0): [(0, 0)]}, "starts no list of shifts"),
        ({(1, 0, 0): None}, "lacks 1 of the hoppings"),
    ],
)
def test_a_wsvec_file_of_another_run_is_refused(tmp_path, folded, change, cause):
    write_wsvec(tmp_path / "chain_wsvec.dat", {R: x for R, x in (folded[1] | change).items() if x})
    with pytest.raises(InputError, match=cause):
        Lattice.of(folded[0], tmp_path, 1, 0.01, 1e-3)


@pytest.mark.parametrize(("size", "orbitals"), [(2, 1), (6, 3), (4, 3)])
def test_a_file_of_spinors_gets_advice_that_can_be_followed(tmp_path, size, orbitals):
    table = LatticeTable(**write_hr(tmp_path / "hr.dat", {(0, 0, 0): np.eye(size)}))
    with pytest.raises(InputError, match="without spinors") as refusal:
        Lattice.of(table, tmp_path, orbitals, 0.01, 1e-3)
    assert ("model.orbitals" in str(refusal.value)) == (size == 2)
