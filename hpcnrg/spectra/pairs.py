"""The 2p correlator of any two operators on the real axis, from its continued retarded part.

The fluctuation-dissipation theorem gives the Keldysh part, and half the sum of all parts is the time-ordered function.
"""

from collections.abc import Sequence

import numpy as np

from hpcnrg.arrays import Complex, Real
from hpcnrg.correlators import Broadening, Library, relaxation
from hpcnrg.spectra.continuation import Continuation
from hpcnrg.spectra.unbroadened import Response, fermionic_transform, scales_of


def fermionic(library: Library, pair: Sequence[Real], spacing: float, omega: Real) -> tuple[Complex, Real]:
    """The Keldysh matrix, with axes (omega, k1, k2), and the spread of the fits."""
    first, second = pair

    def transform(z: Complex) -> Complex:
        return fermionic_transform(library, [first], [second], z).mean(axis=0)[:, 0, 0]

    retarded, spread = Continuation(transform, scales_of(library, spacing)).at(omega)
    if np.array_equal(first, second.T):
        retarded.imag = np.minimum(retarded.imag, 0.0)
    return _matrix(retarded, 2j * np.tanh(omega / (2 * library.grid.temperature)) * retarded.imag), spread


def bosonic(response: Response, means: float, omega: Real, broadening: Broadening) -> tuple[Complex, Real]:
    """The same. The product of the `means`, and what is conserved, make a line at zero, which gets the `broadening`."""
    grid, (chi, spread) = response.grid, response.at(omega)
    fluctuation = response.relaxation(omega)[0].imag / relaxation.static_share(omega, grid.temperature)
    line = broadening.retarded(omega, grid)[:, grid.below].imag
    return _matrix(-chi, 2j * fluctuation + 4j * (means + response.conserved) * line), spread


def _matrix(retarded: Complex, keldysh: Complex) -> Complex:
    return np.array([[np.zeros_like(retarded), retarded.conj()], [retarded, keldysh]]).transpose(2, 0, 1)
