"""Frequencies as users give them: arrays of any shapes that broadcast."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from hpcnrg.arrays import Array
from hpcnrg.correlators import collapse
from hpcnrg.errors import InputError


def checked_frequencies(values: Sequence[ArrayLike], operators: int, integers: bool) -> list[Array]:
    if len(values) != operators - 1:
        raise InputError(f"{operators} operators take {operators - 1} arrays of frequencies, not {len(values)}.")
    try:
        arrays = np.broadcast_arrays(*map(np.asarray, values))
    except ValueError as error:
        raise InputError("the arrays of frequencies do not broadcast to one shape.") from error
    if not all(a.size and a.dtype.kind in ("iu" if integers else "iuf") and np.isfinite(a).all() for a in arrays):
        raise InputError(f"frequencies must be {'integer indices' if integers else 'real and finite'}, and not empty.")
    limit = 1e14 if integers else 1e30  # as in an input file
    if max(np.abs(array.astype(float)).max() for array in arrays) > limit:
        raise InputError(f"frequencies must lie between {-limit:g} and {limit:g}.")
    return [array.astype(np.int64 if integers else float) for array in arrays]


def as_planes(given: Sequence[Array]) -> tuple[tuple[int, ...], list[list[Array]]]:
    """The shape of a plane, and for each plane these frequencies and minus their sum.

    A plane is cheap if each frequency varies along one of its axes only, so leading axes are looped over.
    """
    shape, scale = given[0].shape, np.abs(given).sum(axis=0).max()
    plane = (*shape, 1, 1)[:2] if len(shape) < 2 else shape[-2:]
    stacks = [frequency.reshape(-1, *plane) for frequency in (*given, -np.sum(given, axis=0))]
    return plane, [[collapse(f, scale) for f in row] for row in zip(*stacks, strict=True)]
