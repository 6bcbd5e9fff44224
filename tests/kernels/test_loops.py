"""Each compiled loop of the sweeps against NumPy on dense arrays, and on arguments that it must refuse."""

import numpy as np
import pytest

from hpcnrg.kernels import blocks, dense_loops, moment_loops, native, pair_loops, sliced_loops, triangle_loops
from hpcnrg.kernels.batch import Batch, extents, packing
from hpcnrg.kernels.eigensolver import eigensystem
from hpcnrg.kernels.native import DEPTH, lane_count
from hpcnrg.psf.grid import Grid

STATES = 150  # enough for both ways in which the moments are summed
GRID = Grid(0.05, 3, 9, 10)
TOLERANCES = {np.float64: 1e-11, np.float32: 3e-6}  # the same terms of order 1, in another order


class Numbers(np.random.Generator):
    """Random ones, with the precision of the batches that are made of them."""

    def __init__(self, seed, precision=np.float64):
        super().__init__(np.random.PCG64(seed))
        self.precision, self.lanes, self.wide = precision, lane_count(precision), DEPTH * lane_count(precision)
        self.scratch = np.zeros(8, np.int64), np.ones(2, precision)

    def assert_close(self, found, expected):
        assert np.abs(expected).max() > 0.1
        np.testing.assert_allclose(found, expected, rtol=0, atol=TOLERANCES[self.precision] * np.abs(expected).max())


@pytest.fixture(params=[(0, np.float64), (1, np.float64), (2, np.float32)], ids=["double 0", "double 1", "single"])
def rng(request):
    return Numbers(*request.param)


def batch(rng, rectangles, labels=range(1)):
    table, size = packing(np.array(rectangles), labels)
    return Batch(rng.normal(size=size).astype(rng.precision), table, labels.start, labels.stop)


def dense(x):
    """Axes (block, state, label, state), with zeros outside the rectangles."""
    whole = np.zeros((len(x.table), STATES, x.high, STATES))
    for t, (origin, row_step, label_step, column_step, top, bottom, left, right) in enumerate(x.table):
        i, label, j = np.ix_(range(top, bottom), x.labels, range(left, right))
        whole[t, i, label, j] = x.data[origin + i * row_step + label * label_step + j * column_step]
    return whole


def inside(x):
    return dense(x._replace(data=np.ones(len(x.data))))


def binning(rng, grid=GRID):
    return grid.binning(np.sort(rng.uniform(0, 2, STATES)), rng.uniform(0.5, 1, STATES))


def weights(bins):
    """w_a(E_j - E_i) by Lagrange's formula, with axes (i, j, a)."""
    x, points = (bins.energies - bins.energies[:, None])[..., None], bins.points
    if not bins.cubic:
        return np.eye(len(points))[np.abs(x - points).argmin(axis=2)]
    stencil = np.clip(np.searchsorted(points, x, "right") - 2, 0, len(points) - 4) + np.arange(4)
    found, p = np.zeros((STATES, STATES, len(points))), points[stencil]
    lagrange = np.prod([(x - np.roll(p, s, 2)) / (p - np.roll(p, s, 2)) for s in (1, 2, 3)], axis=0)
    np.put_along_axis(found, stencil, lagrange * (1 + bins.curvature * p**2) / (1 + bins.curvature * x**2), axis=2)
    return found


def test_aligned_zeros_start_on_a_cache_line(rng):
    for size in range(1, 20):
        zeros = native.aligned_zeros(size, np.ones(1, rng.precision))
        assert zeros.ctypes.data % 64 == 0 and np.array_equal(zeros, np.zeros(size)) and zeros.dtype == rng.precision


def test_packed_blocks_have_their_extents_and_are_clipped(rng):
    rectangles, window = rng.integers(0, 9, (2, 30, 4))
    table, size = packing(rectangles, range(2, 5))
    numbered = Batch(np.arange(1.0, size + 1), table, 2, 5)
    whole, (rows, columns) = dense(numbered), np.indices((STATES, 1, STATES))[::2]
    assert np.array_equal(whole[whole > 0], numbered.data)
    assert np.array_equal(np.count_nonzero(whole, axis=(1, 2, 3)), 3 * np.multiply(*extents(rectangles)))
    masks = [(rows >= a) & (rows < b) & (columns >= c) & (columns < d) for a, b, c, d in window]
    assert np.array_equal(dense(numbered.within(window)), whole * masks)


@pytest.mark.parametrize("size", [1, 2, 70])
def test_eigensystem(rng, size):
    lower = np.tril(rng.normal(size=(size, size)) + 1)
    values, vectors = eigensystem(lower.astype(rng.precision))
    assert vectors.dtype == rng.precision and values.dtype == float and (np.diff(values) > 0).all()
    rng.assert_close(vectors * values @ vectors.T, lower + np.tril(lower, -1).T)
    with pytest.raises(ValueError, match="contiguous"):
        eigensystem(np.eye(4)[::2, ::2])


@pytest.mark.parametrize("kind", [{}, {"rational": True}, {"cubic": False}], ids=str)
def test_share_rows_and_share_row(rng, kind):
    bins, found = binning(rng, Grid(0.05, 3, 9, 10, **kind)), np.zeros((STATES, STATES, len(GRID)))
    first, shares = blocks.share(bins, bins.energies, bins.factors, np.zeros(STATES, int), np.full(STATES, STATES))
    np.put_along_axis(found, first[..., None] + np.arange(4), shares, axis=2)
    rng.assert_close(found, bins.factors[:, None, None] * weights(bins))


def test_sliced(rng):
    x, bins = batch(rng, [[2, 9, 20, 70]], range(2)), binning(rng)
    coefficients, lowest, _, bounds = blocks.sliced(x[:], 0, (3, 8, 20, 70), bins[:], 2.0, False)
    found = np.zeros((STATES, 2, STATES, len(GRID)))
    for i, j in np.ndindex(5, 50):
        first = lowest[i] + np.argmax(bounds[i] > j) - 1
        found[3 + i, :, 20 + j, first : first + 4] = coefficients[i, :, j]
    rng.assert_close(found[3:8], np.einsum("imj,ija->imja", 2 * dense(x)[0], weights(bins))[3:8])


def test_add(rng):
    out = batch(rng, [[0, 5, 3, 9], [5, 9, 0, 4], [0, 0, 0, 0]], range(1, 5))
    x = batch(rng, [[2, 7, 0, 6], [5, 9, 0, 4], [1, 2, 1, 2]], range(2, 4))
    expected = dense(out)
    expected[:, :, :4] += dense(x) * inside(out)[:, :, :4]
    dense_loops.add[rng.precision](out[:], x[:])
    rng.assert_close(dense(out), expected)


@pytest.mark.parametrize(
    "outer, inner, transposed", [(1, 1, False), (1, 1, True), (3, 1, False), (1, 4, False), (2, 3, False)]
)
def test_multiply(rng, outer, inner, transposed):
    out = batch(rng, [[0, 6, 10, 17], [6, 9, 0, 5]], range(outer * inner))
    left, right = (
        batch(rng, [[1, 8, 2, 9], [6, 9, 6, 9]], range(outer)),
        batch(rng, [[4, 12, 8, 19], [0, 9, 0, 4]], range(inner)),
    )
    left, factors = left.T if transposed else left, rng.normal(size=2)
    products = np.einsum("t,tiaj,tjbl->tiabl", factors, dense(left), dense(right), optimize=True)
    expected = dense(out) + products.reshape(2, STATES, -1, STATES) * inside(out)
    dense_loops.multiply[rng.precision](out[:], left[:], right[:], factors, rng.scratch)
    rng.assert_close(dense(out), expected)


def sliced_product(rng):
    """For the rank that has the odd slices."""
    slots = np.where(np.arange(len(GRID)) % 2, np.arange(len(GRID)) // 2, -1)
    out = batch(rng, [[0, 4, 5, 5 + rng.wide + 3]], range(len(GRID) // 2 * 6))
    left, right = batch(rng, [[0, 6, 10, 90]], range(2)), batch(rng, [[12, 99, 0, 60]], range(3))
    return [out, slots, left, right, np.array([0.7]), binning(rng)]


def test_add_sliced(rng):
    out, slots, left, right, factors, bins = sliced_product(rng)
    sliced = np.einsum("i,ija,imj->iamj", factors * bins.factors, weights(bins)[..., 1::2], dense(left)[0])
    expected = dense(out) + np.tensordot(sliced, dense(right)[0], 1).reshape(STATES, -1, STATES) * inside(out)
    sliced_loops.add_sliced[rng.precision](out[:], slots, left[:], right[:], factors, bins[:])
    rng.assert_close(dense(out), expected)


def pair_sum(rng, lefts=range(2), rights=range(3), grid=GRID):
    left = batch(rng, [[0, 11, 5, STATES], [20, 30, 0, 25]], lefts)
    right = batch(rng, [[0, STATES, 2, 13], [0, 28, 18, 29]], rights).T
    return [
        np.zeros((len(grid), rights.stop, lefts.stop + rng.wide)),
        left,
        right,
        rng.normal(size=2),
        binning(rng, grid),
    ]


@pytest.mark.parametrize(
    "loop, lefts, rights, grid",
    [
        (pair_loops.add_pairs, range(2, 53), range(1, 4), GRID),
        (pair_loops.add_pairs, range(1), range(1), Grid(0.05, 3, 9, 10, cubic=False)),
        (moment_loops.add_few_pairs, range(2), range(3), GRID),
        (moment_loops.add_few_pairs, range(1), range(1), Grid(0.05, 20, 45, 45)),
        (moment_loops.add_few_pairs, range(3), range(3), Grid(0.05, 20, 45, 45)),
        (moment_loops.add_few_pairs, range(2), range(2), Grid(0.05, 20, 45, 45, rational=True)),
    ],
)
def test_add_pairs_and_add_few_pairs(rng, loop, lefts, rights, grid):
    out, left, right, factors, bins = pair_sum(rng, lefts, rights, grid)
    products = np.einsum("t,i,tilj,tirj->rlij", factors, bins.factors, dense(left), dense(right))
    loop[rng.precision](out, left[:], right[:], factors, bins[:])
    rng.assert_close(out[:, :, : lefts.stop], np.tensordot(weights(bins), products, ((0, 1), (2, 3))))


def triangle_sum(rng, inner_is_p=False):
    """The outer operand is dense up to state 20, and sliced beyond."""
    inner, middle = batch(rng, [[0, 4, 30, 70]], range(2)), batch(rng, [[0, 60, 25, 75]], range(1, rng.lanes + 2))
    whole, sparse = batch(rng, [[0, 4, 0, 20]], range(3, 10)), batch(rng, [[0, 4, 20, 55]])
    sizes = (len(GRID) + 3, 2 * len(GRID) + 3) if inner_is_p else (2 * len(GRID) + 3, len(GRID) + 3)
    return [np.zeros((2, *sizes, rng.lanes)), inner_is_p, inner, middle, whole, sparse, np.array([1.3]), binning(rng)]


@pytest.mark.parametrize("inner_is_p", [False, True])
def test_add_triangles(rng, inner_is_p):
    out, _, inner, middle, whole, sparse, factors, bins = triangle_sum(rng, inner_is_p)
    q = np.einsum("i,ila,iml->iaml", factors * bins.factors, weights(bins), dense(inner)[0]).reshape(STATES, -1, STATES)
    p = np.einsum("ija,ij->iaj", weights(bins), dense(sparse)[0, :, 0])
    p[:, :10] += dense(whole)[0]
    expected = np.einsum("icl,jdl,iaj->cad", q[:4], dense(middle)[0], p[:4], optimize=True)
    triangle_loops.add_triangles[rng.precision](
        out, inner_is_p, (inner[:], middle[:], whole[:], sparse[:]), factors, bins[:]
    )
    found = np.concatenate(out, axis=2)[:-3, :-3, : rng.lanes + 2]
    rng.assert_close(found.swapaxes(0, 1) if inner_is_p else found, expected)


def product(rng):
    return [*(batch(rng, [[0, 5, 0, 5]], range(count)) for count in (2, 2, 1)), np.ones(1), rng.scratch]


CALLS = {
    "add": (dense_loops.add[np.float64], lambda rng: product(rng)[:2]),
    "multiply": (dense_loops.multiply[np.float64], product),
    "add_sliced": (sliced_loops.add_sliced[np.float64], sliced_product),
    "add_pairs": (pair_loops.add_pairs[np.float64], pair_sum),
    "add_few_pairs": (moment_loops.add_few_pairs[np.float64], pair_sum),
    "add_triangles": (
        lambda out, is_p, *x: triangle_loops.add_triangles[np.float64](out, is_p, x[:4], *x[4:]),
        triangle_sum,
    ),
}
FAULTS = {
    "a short buffer": (ValueError, lambda x: x._replace(data=x.data[:-1].copy())),
    "a table of another length": (ValueError, lambda x: x._replace(table=np.vstack([x.table, x.table]))),
    "a table of another width": (ValueError, lambda x: x._replace(table=x.table[:, :7].copy())),
    "a label too many": (ValueError, lambda x: x._replace(high=x.high + 1)),
    "single precision": (TypeError, lambda x: x._replace(data=x.data.astype(np.float32))),
    "a buffer with gaps": (TypeError, lambda x: x._replace(data=x.data.repeat(2)[::2])),
}


def call(kernel, arguments):
    return kernel(*(x[:] if isinstance(x, tuple) else x for x in arguments))


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("name", CALLS)
def test_each_batch_is_checked_before_it_is_read(name, fault):
    (kernel, make), (error, spoil) = CALLS[name], FAULTS[fault]
    arguments = make(Numbers(0))
    call(kernel, arguments)
    for place in (place for place, x in enumerate(arguments) if isinstance(x, Batch)):
        with pytest.raises(error):
            call(kernel, [spoil(x) if i == place else x for i, x in enumerate(arguments)])


@pytest.mark.parametrize("name", CALLS)
def test_an_output_that_is_too_small_is_refused(name):
    kernel, make = CALLS[name]
    out, *others = make(Numbers(0))
    with pytest.raises(ValueError, match="do not fit"):
        call(kernel, [out._replace(high=out.high - 1) if isinstance(out, Batch) else out[:, :-1].copy(), *others])


@pytest.mark.parametrize("name", list(CALLS)[2:])
def test_states_without_an_energy_are_refused(name):
    kernel, make = CALLS[name]
    *others, bins = make(Numbers(0))
    with pytest.raises(ValueError, match="do not fit"):
        call(kernel, [*others, bins._replace(energies=bins.energies[:40].copy())])
