"""The compiled loops outside the sweeps, each against a few lines of NumPy."""

import re
from itertools import product
from pathlib import Path

import numpy as np
import pytest

import hpcnrg.cli.solve  # noqa: F401  it imports every module with a kernel
from hpcnrg.correlators import broadening, connected, convolution, legs
from hpcnrg.kernels.cache import KERNELS
from hpcnrg.lattice import density, lines, zone
from hpcnrg.psf import four_point

ROUND_OFF = {"rtol": 0, "atol": 1e-11}  # of sums whose terms are of order 1


@pytest.fixture(params=range(3))
def rng(request):
    return np.random.default_rng(request.param)


def complex_normal(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def stencils(rng, *shape, size=9):
    """First points and four weights, and the same as a dense array."""
    first, weights, dense = rng.integers(size - 3, size=shape), rng.normal(size=(*shape, 4)), np.zeros((*shape, size))
    np.put_along_axis(dense, first[..., None] + np.arange(4), weights, axis=-1)
    return first, weights, dense


def test_every_kernel_is_named_by_a_test():
    tests = " ".join(
        re.findall(r"def test_\w+", "".join(x.read_text() for x in Path(__file__).parent.glob("*loops.py")))
    )
    names = [kernel.function.__name__.lstrip("_") for kernel in KERNELS]
    assert len(names) > 15 and not [name for name in names if not re.search(rf"_{name}(_|\b)", tests)]


def test_rebin(rng):
    (first, weights, dense), terms, factors = stencils(rng, 5), rng.normal(size=(5, 3, 9)), rng.normal(size=2)
    four_point._rebin(psf := np.zeros((2, 3, 9, 9)), terms, first, weights, factors)
    np.testing.assert_allclose(psf, np.einsum("k,db,dmc->kmbc", factors, dense, terms), **ROUND_OFF)


@pytest.mark.parametrize("crossed", [True, False])
def test_add_products(rng, crossed):
    (*single, w), (*of_sums, w_sum), products = stencils(rng, 6), stencils(rng, 6, 6), rng.normal(size=(6, 6, 2))
    connected._add_products(psf := np.zeros((9, 9, 9, 2)), products, *single, *of_sums, crossed)
    subscripts, sign = ("ia,ijb,jc,ijx->abcx", 1) if crossed else ("ia,ijb,ic,ijx->abcx", -1)
    np.testing.assert_allclose(psf, sign * np.einsum(subscripts, w, w_sum, w, products), **ROUND_OFF)


def test_later_sum(rng):
    table, above = complex_normal(rng, 7, 5), complex_normal(rng, 4, 5, 3)
    rows, parents = rng.integers(7, size=12), np.sort(rng.integers(4, size=12))
    expected = np.einsum("nb,nbr->nr", table[rows], above[parents])
    np.testing.assert_allclose(convolution._later_sum(table, rows, above, parents), expected, **ROUND_OFF)


def test_trigamma(rng):
    x, y, terms = rng.uniform(0.5, 12), 5 * rng.normal(size=8), 10**5
    series = np.sum((x + 1j * y + np.arange(terms)[:, None]) ** -2.0, axis=0) + 1 / (x + 1j * y + terms - 0.5)
    np.testing.assert_allclose(broadening._trigamma(x, y), series, **ROUND_OFF)


@pytest.mark.parametrize("indices", [1, 2])
def test_dress_with_its_gather_and_combine_and_attach(rng, indices):
    """Two legs with 2 and 3 operators, and 3 and 2 outputs, at more points than one batch has lanes."""
    first, second = complex_normal(rng, 4, 2, 3, indices), complex_normal(rng, 5, 3, 2, indices)
    values, signs, vectors = complex_normal(rng, 2, 9, 6), rng.normal(size=6), rng.normal(size=(2, 2, indices))
    entries, points, rows = rng.integers(4, size=(70, 2)), rng.permutation(70), rng.integers(9, size=70)
    table = np.array([(0, 0, first[0].size, 2, 3), (1, first.size, second[0].size, 3, 2)])
    out, matrices = np.zeros((70, 6), complex), np.append(first, second)
    legs._dress(out, np.arange(6), points, rows, values, signs, vectors, matrices, table, entries)
    chosen, terms = entries[points], (values * signs)[:, rows].reshape(2, 70, 2, 3)
    operands = first[chosen[:, 0]], vectors[:, 0], second[chosen[:, 1]], vectors[:, 1], terms
    np.testing.assert_allclose(
        out[points], np.einsum("poak,tk,pqbl,tl,tpoq->pab", *operands).reshape(70, 6), **ROUND_OFF
    )


def test_tangents(rng):
    k, vectors, amplitudes = rng.uniform(0, 6, (5, 3)), rng.integers(-3, 4, (8, 3)), complex_normal(rng, 8)
    terms = amplitudes * np.exp(1j * k @ vectors.T)
    expected = np.column_stack([terms.sum(axis=1), 1j * terms @ vectors]).real
    np.testing.assert_allclose(density._tangents(k, vectors, amplitudes), expected, **ROUND_OFF)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_hat_weights(rng, dimension):
    nodes, energies, rises = np.sort(rng.uniform(-1, 1, 6)), rng.uniform(-1, 1, 3), rng.uniform(0.3, 1, (3, dimension))
    samples = energies + np.array(list(product((np.arange(60) + 0.5) / 60 - 0.5, repeat=dimension))) @ rises.T
    expected = [np.interp(samples, nodes, hat).mean(axis=0).sum() for hat in np.eye(6)]
    # The midpoint rule with 60 points has the square of their spacing, times the hats' slopes.
    np.testing.assert_allclose(density._hat_weights(nodes, energies, rises), expected, rtol=0, atol=3e-3)


def hermitian_hoppings(rng, size):
    """For R = -2..2, with H and dH/dk at momenta that are dense enough for Im zeta = 0.5."""
    hoppings = complex_normal(rng, 5, size, size) / 4
    hoppings, R = hoppings + hoppings[::-1].conj().swapaxes(1, 2), np.arange(-2, 3)
    phases = np.exp(2j * np.pi * np.outer(np.arange(800) / 800, R))
    return hoppings, np.tensordot(phases, hoppings, 1), np.tensordot(1j * R * phases, hoppings, 1)


@pytest.mark.parametrize("size", [2, 3])
def test_line_means_of_currents_with_its_hamiltonian_and_propagator_and_trace(rng, size):
    (hoppings, H, v), zetas = hermitian_hoppings(rng, size), rng.normal(size=(2, 1, size)) + 0.5j
    A, B = (1j * (g - g.conj().swapaxes(1, 2)) / (2 * np.pi) for g in np.linalg.inv(np.eye(size) * zetas[:, None] - H))
    expected, speed = np.trace(v @ A @ v @ B, axis1=1, axis2=2).real.mean(), np.linalg.norm(v, axis=(1, 2)).max()
    assert lines.line_means(hoppings[None], *zetas, speed) == pytest.approx(
        expected, rel=1e-3
    )  # what its panels promise


@pytest.mark.parametrize("size", [1, 2, 3])
def test_line_means_of_two_propagators(rng, size):
    (hoppings, H, _), zetas = hermitian_hoppings(rng, size), rng.normal(size=(2, size)) + 0.5j
    forward, backward = hoppings[3:], hoppings[1::-1]
    waves = np.concatenate([hoppings[2:3], forward + backward, 1j * (forward - backward)]).reshape(1, 5, -1)
    g, h = np.linalg.inv(np.eye(size) * zetas[:, None, None] - H).reshape(2, len(H), -1)
    expected = np.concatenate([g.mean(axis=0), h.mean(axis=0), (g.T @ h).ravel() / len(H)])
    np.testing.assert_allclose(zone._line_means(np.tile(waves, 2).view(float), zetas, 1e-7)[0], expected, **ROUND_OFF)
