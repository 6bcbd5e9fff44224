"""Names for the array types used in annotations, and a few helpers."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Real = NDArray[np.float64]
Complex = NDArray[np.complex128]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]
Array = NDArray[Any]
Precision = type[np.float64] | type[np.float32]  # of eigenvectors and operators. Energies and sums are always double
DeviceArray = Any  # an array of the kernels' namespace: NumPy or CuPy


def submatrix(matrices: Array, rows: Sequence[int], columns: Sequence[int] | None = None) -> Array:
    """On the last two axes. The columns are the rows, unless given."""
    return matrices.take(rows, -2).take(rows if columns is None else columns, -1)


def diagonal(matrices: Array) -> Array:
    """Of the last two axes."""
    return np.einsum("...ff->...f", matrices)


def as_diagonal(values: Array) -> Array:
    return values[..., None] * np.eye(values.shape[-1])


def kron(left: Array, right: Array) -> Array:
    """Of the last two axes. The annotations of np.kron lose the precision."""
    return np.kron(left, right)


def by_spin(up: Array, down: Array) -> Array:
    """From a matrix in the orbitals for each spin to one in the flavours."""
    return np.asarray(kron(up, np.diag([1, 0])) + kron(down, np.diag([0, 1])))


def digest(*arrays: Array) -> str:
    return hashlib.sha256(b"".join(np.ascontiguousarray(a + 0.0).tobytes() for a in arrays)).hexdigest()[:16]


def causal(retarded: Complex) -> Complex:
    """Round-off can leave a slightly positive imaginary part."""
    return np.asarray(retarded.real - 1j * np.abs(retarded.imag))
