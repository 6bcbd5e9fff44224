"""Summing over the ridges of F, at nu' = nu and at its mirror image, on a sparse rule that does not resolve them.

Across a ridge, F is taken to vary as the local susceptibility K does. The rule's error for K, times the height of the
ridge, is put on the ridge itself.
"""

import numpy as np

from hpcnrg.arrays import Complex, Integers, Real
from hpcnrg.correlators.library import Library
from hpcnrg.correlators.matsubara import Matsubara
from hpcnrg.correlators.quadrature import SumRule
from hpcnrg.model.model import Model
from hpcnrg.spectra import response


def _profile(library: Library, model: Model, omega: Integers) -> Real:
    distinct, places = np.unique(np.abs(omega), return_inverse=True)
    operators = [o / (2 if name == "charge" else 1) for name, found in response.densities(model).items() for o in found]
    values = sum(response.susceptibilities(library, Matsubara(), [o], distinct)[:, 0, 0].real for o in operators)
    return np.asarray(values)[places.reshape(omega.shape)]


def with_ridges(vertex: Complex, rule: SumRule, library: Library, model: Model) -> Complex:
    """`vertex` has the rule's nodes on its first two axes."""
    nodes, weights = rule.nodes, rule.weights
    profile, along = (_profile(library, model, x) for x in (nodes[:, None] - nodes, 2 * rule.offsets))
    missing = (2 * rule.outer_weights @ along - along[0] - profile @ weights) / weights
    corrected = vertex.copy()
    for i in np.flatnonzero(np.abs(weights[1:-1] - 1) > 1e-3) + 1:
        peak = profile[i, i] - (profile[i, i - 1] + profile[i, i + 1]) / 2
        for j in (i, len(nodes) - 1 - i) if peak > 0 else ():
            corrected[i, j] += missing[i] / peak * (vertex[i, j] - (vertex[i, j - 1] + vertex[i, j + 1]) / 2)
    return corrected
