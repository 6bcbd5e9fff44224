"""Mending F so that a sparse `SumRule` sums over its ridges correctly.

F(nu, nu') has a ridge at nu' = nu, and another at its mirror image, where the transfer frequency of another channel
vanishes. They are as narrow as T or the Kondo temperature, however large nu. Far from zero the rule skips most
frequencies, so the node on a ridge has the weight of many, and would count the crest for all of them.

Across a ridge F is taken to vary as the local susceptibility K, whose exact sum is known: F = smooth + h K(nu - nu').
What the rule's sum of h K lacks is added to F on the ridge.
"""

import numpy as np

from hpcnrg.arrays import Complex, Integers, Real
from hpcnrg.correlators import Matsubara, SumRule
from hpcnrg.spectra import response
from hpcnrg.spectra.propagator import Propagator


def _profile(local: Propagator, omega: Integers) -> Real:
    """K = chi_charge / 4 + chi_spin + those of the orbitals."""
    distinct, places = np.unique(np.abs(omega), return_inverse=True)
    densities = response.densities(local.model)
    operators = [densities.pop("charge")[0] / 2, *(o for others in densities.values() for o in others)]
    K = sum(response.susceptibilities(local.library, Matsubara(), [o], distinct)[:, 0, 0].real for o in operators)
    return np.asarray(K)[places.reshape(omega.shape)]


def with_ridges(F: Complex, rule: SumRule, local: Propagator) -> Complex:
    """F has the rule's nodes on its first two axes."""
    nodes, weights, mended = rule.nodes, rule.weights, F.copy()
    K, from_zero = _profile(local, nodes[:, None] - nodes), _profile(local, 2 * rule.offsets)
    exact_sum = 2 * rule.outer_weights @ from_zero - from_zero[0]  # over all bosonic frequencies
    lacking = (exact_sum - K @ weights) / weights  # for each nu, per weight of its node on the ridge
    for i in 1 + np.flatnonzero(np.abs(weights[1:-1] - 1) > 1e-3):  # where frequencies are skipped
        crest_of_K = K[i, i] - (K[i, i - 1] + K[i, i + 1]) / 2
        if crest_of_K > 0:
            for j in (i, len(nodes) - 1 - i):
                height = (F[i, j] - (F[i, j - 1] + F[i, j + 1]) / 2) / crest_of_K
                mended[i, j] += height * lacking[i]
    return mended
