"""LAPACK's symmetric eigensolver, called by its address.

SciPy's wrapper holds the GIL, and so stops the thread that tells other hosts that we live. NumPy's computes in double
precision whatever it is given, and copies the matrix twice.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address

from hpcnrg.arrays import Array, Real
from hpcnrg.errors import HpcnrgError

_LARGEST = 32_000  # the length of its workspace must fit in 32 bits


@cache
def _routine(name: str) -> Any:
    prototype = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 11)
    return prototype(get_cython_function_address("scipy.linalg.cython_lapack", name))


def eigensystem(lower: Array) -> tuple[Real, Array]:
    """The ascending eigenvalues, and the eigenvectors as columns in the precision of `lower`, which is used up."""
    size = len(lower)
    if lower.shape != (size, size) or lower.dtype not in (np.float32, np.float64) or not lower.flags.c_contiguous:
        raise ValueError("the eigensolver takes a contiguous, real and square matrix")
    if size > _LARGEST:
        raise HpcnrgError(f"a symmetry sector has {size} multiplets, too many for LAPACK. Lower nrg.keep.")
    values = np.empty(size, lower.dtype)
    # What LAPACK asks for, and room for the blocks of its back-transformation
    work, places = np.empty(2 * size**2 + 70 * size + 4200, lower.dtype), np.empty(5 * size + 3, np.int64)
    # Each integer has eight bytes, lowest first, so it reads the same to a LAPACK of four. To Fortran, it is "upper".
    job, triangle, n, work_size, places_size, failure = (
        np.array([x], np.int64) for x in (ord("V"), ord("U"), size, len(work), len(places), 0)
    )
    arguments = job, triangle, n, lower, n, values, work, work_size, places, places_size, failure
    _routine("dsyevd" if lower.dtype == np.float64 else "ssyevd")(*(x.ctypes.data for x in arguments))
    if failure[0]:
        raise np.linalg.LinAlgError("the eigenvalues did not converge")
    del work, arguments
    return values.astype(float), np.ascontiguousarray(lower.T)
