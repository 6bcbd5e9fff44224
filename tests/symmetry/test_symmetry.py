"""Every recoupling factor against explicit sums of Clebsch-Gordan coefficients."""

from itertools import product

import numpy as np
import pytest

from hpcnrg.model.conserved import symmetry_group
from hpcnrg.symmetry.groups import SU2
from hpcnrg.symmetry.invariants import components, crossing_matrix, pair_channels, triangle_channels

SPINS = range(5)  # 2S


@pytest.fixture(params=[False, True], ids=["U(1) charge", "SU(2) charge"])
def symmetry(request):
    return symmetry_group("su2", False, isospin=request.param)


def label(symmetry, charge):
    """2I is the largest charge in its multiplet."""
    return abs(charge) if isinstance(symmetry.groups[0], SU2) else charge


def irreps(symmetry, charges=(0,), spins=SPINS):
    return [(label(symmetry, charge), spin) for charge, spin in product(charges, spins)]


def spin_matrices(doubled):
    m = doubled / 2 - np.arange(doubled + 1)
    return np.diag(m), np.diag(np.sqrt(doubled / 2 * (doubled / 2 + 1) - m[1:] * (m[1:] + 1)), -1)


def operator(symmetry, bra, k, ket):
    """The matrices (component, bra, ket) of a tensor whose reduced matrix element is 1."""
    return np.einsum("nqm->qmn", symmetry.clebsch_gordan(ket, k, bra))


def assert_equal(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize(("a", "b"), list(product(range(7), SPINS)))
def test_clebsch_gordan_coefficients_are_orthogonal_and_commute_with_spin(a, b):
    group = SU2()
    tables = {c: group.clebsch_gordan(a, b, c).reshape(-1, c + 1) for c in group.fuse(a, b)}
    whole = np.hstack(list(tables.values()))
    assert_equal(whole.T @ whole, np.eye((a + 1) * (b + 1)))
    for c, table in tables.items():
        assert group.clebsch_gordan(a, b, c)[0, :, 0].sum() > 0  # Condon and Shortley
        for x, y, z in zip(*map(spin_matrices, (a, b, c)), strict=True):
            assert_equal((np.kron(x, np.eye(b + 1)) + np.kron(np.eye(a + 1), y)) @ table, table @ z)
        assert_equal(group.clebsch_gordan(b, a, c).swapaxes(0, 1), group.swap(a, b, c) * group.clebsch_gordan(a, b, c))


def test_recoupling(symmetry):
    couple, fuse = symmetry.clebsch_gordan, symmetry.fuse
    for a, b, c in product(irreps(symmetry, (1,)), irreps(symmetry, (-2,)), irreps(symmetry, (0,), range(4))):
        for ab, bc in product(fuse(a, b), fuse(b, c)):
            for total in fuse(ab, c):
                first = np.einsum("abx,xcm->abcm", couple(a, b, ab), couple(ab, c, total))
                second = np.einsum("bcx,axm->abcm", couple(b, c, bc), couple(a, bc, total))
                overlap = np.vdot(first, second) / symmetry.dimension(total)
                assert_equal(symmetry.recouple(a, b, c, total, ab, bc), overlap)


def test_product_and_trace_factors(symmetry):
    couple, fuse = symmetry.clebsch_gordan, symmetry.fuse
    for three, left, right in product(
        irreps(symmetry), irreps(symmetry, (1,), range(3)), irreps(symmetry, (-1,), range(3))
    ):
        for two, k in product(fuse(three, right), fuse(right, left)):
            for one in fuse(two, left):
                matrices = operator(symmetry, one, left, two), operator(symmetry, two, right, three)
                dense = np.einsum("aij,bjl,baq->qil", *matrices, couple(right, left, k))
                unit = operator(symmetry, one, k, three)
                assert_equal(dense, symmetry.recouple(three, right, left, one, two, k) * unit)
                if unit.any():
                    assert_equal(np.sum(unit**2, axis=(1, 2)), symmetry.dimension(one) / symmetry.dimension(k))


def test_lift_and_site_factors(symmetry):
    couple, fuse = symmetry.clebsch_gordan, symmetry.fuse
    for ket, spectator, k in product(
        irreps(symmetry, (1,)), irreps(symmetry, (0, 1), range(3)), irreps(symmetry, (0, 1), range(3))
    ):
        for bra in fuse(ket, k):
            for new in product(fuse(spectator, bra), fuse(spectator, ket)):
                unit, old = operator(symmetry, new[0], k, new[1]), operator(symmetry, bra, k, ket)
                bases = couple(spectator, bra, new[0]), couple(spectator, ket, new[1])
                lifted = np.einsum("qij,sim,sjn->qmn", old, *bases)
                assert_equal(lifted, symmetry.lift_factor(spectator, (bra, ket), new, k) * unit)
                bases = couple(bra, spectator, new[0]), couple(ket, spectator, new[1])
                on_site = (-1) ** (k[0] * spectator[0]) * np.einsum("qij,ism,jsn->qmn", old, *bases)
                assert_equal(on_site, symmetry.site_factor(spectator, (bra, ket), new, k) * unit)


def test_the_conjugate_of_a_tensor_is_a_tensor(symmetry):
    for ket, k in product(irreps(symmetry), irreps(symmetry, (1,), range(4))):
        for bra in symmetry.fuse(ket, k):
            conjugate = np.einsum("mn,nij->mji", symmetry.conjugation(k), operator(symmetry, bra, k, ket))
            unit = operator(symmetry, ket, symmetry.dual(k), bra)
            assert_equal(conjugate, np.vdot(unit, conjugate) / np.vdot(unit, unit) * unit)


@pytest.mark.parametrize("spins", [(1, 1, 1, 1), (2, 1, 0, 1), (2, 2, 2, 2), (1, 2, 3, 2)])
def test_invariants_and_crossing_give_every_component_of_a_trace(symmetry, spins):
    a, b, c, d = ks = tuple(zip([1, label(symmetry, -1)] * 2, spins, strict=True))
    couple, one, checked = symmetry.clebsch_gordan, (0, 3), 0
    for two in symmetry.neighbours(one, a):
        for three in symmetry.neighbours(two, b):
            for four in set(symmetry.neighbours(three, c)) & set(symmetry.fuse(one, d)):
                path = (one, two, three, four, one)
                matrices = [operator(symmetry, path[i], k, path[i + 1]) for i, k in enumerate(ks)]
                c_bar, d_bar = (np.einsum("mn,nij->mji", symmetry.conjugation(ks[i]), matrices[i]) for i in (2, 3))
                pairs = [
                    np.einsum(
                        "aij,bjl,ba,xim,yml,yx->",
                        *matrices[:2],
                        couple(b, a, k)[..., 0],
                        d_bar,
                        c_bar,
                        couple(symmetry.dual(c), symmetry.dual(d), k)[..., 0],
                        optimize=True,
                    )
                    for k in pair_channels(symmetry, ks)
                ]
                trace = np.einsum("aij,bjk,ckl,dli->abcd", *matrices, optimize=True)
                assert_equal(np.tensordot(pairs, components(symmetry, ks), 1), trace)
                triangles = [
                    np.einsum(
                        "aij,bjk,ckl,cbp,pa,il->",
                        *matrices[:3],
                        couple(c, b, k),
                        couple(k, a, symmetry.dual(d))[..., 0],
                        d_bar[0],
                        optimize=True,
                    )
                    for k in triangle_channels(symmetry, ks)
                ]
                assert_equal(crossing_matrix(symmetry, ks) @ triangles, pairs)
                checked += trace.any()
    assert checked >= 2
