"""Rational approximants of rising degree, by the AAA algorithm.

After Nakatsukasa, Sete and Trefethen, SIAM J. Sci. Comput. 40, A1494 (2018). SciPy's AAA returns its last approximant
alone, and here it is their sequence that tells the error.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hpcnrg.arrays import Array, Complex


@dataclass(frozen=True, eq=False)
class Rational:
    """r(z) = sum_j w_j f_j / (z - z_j) / sum_j w_j / (z - z_j), which takes the `values` f_j at the `nodes` z_j."""

    nodes: Complex
    values: Complex
    weights: Complex

    def __call__(self, z: Array) -> Complex:
        distances = z[:, None] - self.nodes
        distances[distances == 0] = 1e-100 * np.abs(self.nodes).max() or 1.0
        terms = self.weights / distances
        denominator = terms.sum(axis=1)
        return np.asarray(terms @ self.values / np.where(denominator == 0, np.abs(terms).sum(axis=1), denominator))


def approximants(z: Complex, data: Complex, most: int) -> Iterator[tuple[Rational, float]]:
    """Each with its largest misfit. The worst point becomes the next node, and least squares give the weights."""
    chosen, misfits = np.zeros(len(z), bool), np.abs(data - data.mean())
    for _ in range(min(most, len(z) // 2)):
        chosen[np.argmax(np.where(chosen, -1.0, misfits))] = True
        loewner = (data[~chosen, None] - data[chosen]) / (z[~chosen, None] - z[chosen])
        scales = np.linalg.norm(loewner, axis=0)
        scales[scales == 0] = 1.0
        weights = np.linalg.svd(loewner / scales, full_matrices=False)[2][-1].conj() / scales
        rational = Rational(z[chosen], data[chosen], weights)
        misfits = np.zeros(len(z))
        misfits[~chosen] = np.abs(rational(z[~chosen]) - data[~chosen])
        yield rational, float(misfits.max())
