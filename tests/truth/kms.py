"""The fluctuation-dissipation relations of a Keldysh vertex, as the KMS condition on the contour."""

from itertools import product

import numpy as np

_ROTATION = np.array([[1, -1], [1, 1]]) / np.sqrt(2)


def violation(vertex, omega, nu, T):
    """What must be taken from each Keldysh component of F[nu, nu', k1..k4] for all the relations to hold.

    With a real Hamiltonian, F^(not c) = -(-1)^n exp(W/T) conj(F^c), where the n legs on the forward branch of c
    have the total frequency W. Of each such pair, the one that should be smaller takes the blame.
    """
    w = np.broadcast_arrays(nu[:, None], -nu[:, None] - omega, nu[None, :] + omega, -nu[None, :])
    contour = np.einsum("...ijkl,ia,jb,kc,ld->...abcd", vertex, *[_ROTATION] * 4, optimize=True)
    excess = np.zeros_like(contour)
    for branches in product((0, 1), repeat=4):
        forward = sum(w[leg] for leg in range(4) if not branches[leg]) + np.zeros_like(w[0])
        forward[np.abs(forward) < 1e-9 * T] = 0.0
        partner = contour[(..., *(1 - c for c in branches))].conj()
        expected = -((-1) ** sum(branches)) * np.exp(-np.abs(forward) / T) * partner
        excess[(..., *branches)] = np.heaviside(forward, 0.5) * (contour[(..., *branches)] - expected)
    return np.einsum("...abcd,ia,jb,kc,ld->...ijkl", excess, *[_ROTATION] * 4, optimize=True)
