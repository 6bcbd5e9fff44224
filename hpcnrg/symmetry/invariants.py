"""The invariants of a thermal trace of 2, 3 or 4 irreducible tensors, and its components.

The sweeps compute <A B C D> as the overlap of (A B)^k with (D~ C~)^k, where O~ is the conjugate tensor.
Each shared irrep k is a channel, with one invariant.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from hpcnrg.arrays import Real
from hpcnrg.symmetry.symmetry import Irrep, Symmetry


def pair_channels(symmetry: Symmetry, irreps: Sequence[Irrep]) -> list[Irrep]:
    """The irreps of (A B) that contribute to <A B C D>."""
    a, b, c, d = irreps
    return [k for k in symmetry.fuse(a, b) if symmetry.dual(k) in symmetry.fuse(c, d)]


def triangle_channels(symmetry: Symmetry, irreps: Sequence[Irrep]) -> list[Irrep]:
    """The irreps of (B C) that contribute to <A B C D>."""
    a, b, c, d = irreps
    return pair_channels(symmetry, (b, c, d, a))


@cache
def components(symmetry: Symmetry, irreps: tuple[Irrep, ...]) -> Real:
    """W[channel, m1, m2, ...], with <A_m1 B_m2 ...> = sum of W times the invariants. May have no channel."""
    couple, dual = symmetry.clebsch_gordan, symmetry.dual
    last = symmetry.conjugation(irreps[-1])
    tensors = []
    if len(irreps) == 2 and irreps[0] == dual(irreps[1]):
        tensors = [last]
    elif len(irreps) == 3 and dual(irreps[2]) in symmetry.fuse(irreps[0], irreps[1]):
        tensors = [np.einsum("baq,qc->abc", couple(irreps[1], irreps[0], dual(irreps[2])), last)]
    elif len(irreps) == 4:
        a, b, c, d = irreps
        third = symmetry.conjugation(c)
        pairs = ((couple(b, a, k), couple(dual(c), dual(d), k)) for k in pair_channels(symmetry, irreps))
        tensors = [np.einsum("baq,xyq,xc,yd->abcd", *pair, third, last) for pair in pairs]
    return np.array(tensors).reshape(len(tensors), *map(symmetry.dimension, irreps))


@cache
def crossing_matrix(symmetry: Symmetry, irreps: tuple[Irrep, ...]) -> Real:
    """M[pair channel, triangle channel]: turns overlaps of (A (B C)^k) with D~ into the invariants."""
    a, b, c, d = irreps
    couple, last = symmetry.clebsch_gordan, symmetry.conjugation(d)
    paths = ((couple(c, b, k), couple(k, a, symmetry.dual(d))) for k in triangle_channels(symmetry, irreps))
    triangles = [np.einsum("cbp,paq,qd->abcd", *path, last).ravel() for path in paths]
    pairs = components(symmetry, irreps).reshape(len(triangles), -1)
    return pairs @ np.transpose(triangles) / np.sum(pairs**2, axis=1)[:, None]
