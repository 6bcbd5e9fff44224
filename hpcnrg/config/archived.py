"""What the readers of other programs' HDF5 files share."""

from typing import Any, NamedTuple

import numpy as np

from hpcnrg import hdf5
from hpcnrg.arrays import Array, Complex, Real
from hpcnrg.config.columns import MAX_ROWS


class ArchivedFunction(NamedTuple):
    """A function of `nu`, with `values` on the axes (orbital, spin, frequency).

    `mixing` is each orbital's largest off-diagonal element, over its largest diagonal one.
    """

    nu: Real
    values: Complex
    mixing: Real


def array(group: Any, name: str) -> Array:
    dataset = hdf5.member(group, name)
    if not isinstance(dataset, hdf5.Dataset) or dataset.size > 32 * MAX_ROWS:
        raise ValueError(name)
    return np.asarray(dataset[()])


def mixing(matrices: Array) -> Real:
    """For each row of matrices with axes (sample, a, b)."""
    sizes = np.abs(matrices).max(axis=0)
    off_diagonal = np.maximum(sizes, sizes.T) * (1 - np.eye(len(sizes)))
    return np.asarray(off_diagonal.max(axis=1) / np.maximum(np.diag(sizes), 1e-300))
