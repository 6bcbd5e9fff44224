"""The best estimate of the impurity's propagator: Dyson's equation with the symmetric self-energy estimator."""

from dataclasses import dataclass

import numpy as np

from hpcnrg.arrays import Array, Complex, Integers, Real, submatrix
from hpcnrg.correlators import Broadening, Keldysh, Library, Matsubara
from hpcnrg.model import Model
from hpcnrg.vertex import OneParticle, inverse


@dataclass(frozen=True)
class Solution:
    """Matrices in all flavours, on the last two axes. `direct` is the plain NRG propagator.

    `sigma` includes the Hartree term.
    """

    g: Complex
    sigma: Complex
    direct: Complex


@dataclass(frozen=True, eq=False)
class SelfEnergy:
    """The retarded Sigma with axes (omega, flavour, flavour), and the errors of its two parts."""

    values: Complex
    imag_error: Real
    real_error: Real

    def variations(self, share: float = 1.0) -> tuple[Complex, Complex]:
        """With each part moved by this share of its error, which keeps it causal."""
        return self.values - 1j * share * self.imag_error, self.values + share * self.real_error

    def judging(self, broadened: Complex) -> "SelfEnergy":
        """Other values, whose errors are their distance from these, plus the errors of these."""
        bias = broadened - self.values
        return SelfEnergy(broadened, np.abs(bias.imag) + self.imag_error, np.abs(bias.real) + self.real_error)


@dataclass(frozen=True)
class Propagator:
    """G = 1 / (z - levels - hybridization(z) - Sigma). Without `dyson`, G is the direct one."""

    library: Library
    model: Model
    dyson: bool

    def matsubara(self, frequencies: Integers) -> Solution:
        """At these multiples of pi T."""
        return self._solve(Matsubara(), frequencies, 1j * np.pi * self.library.grid.temperature * frequencies)

    def retarded(self, omega: Real, broadening: Broadening) -> Solution:
        return self._solve(Keldysh(broadening), omega, omega + 1e-9j * self.library.grid.temperature)

    def _solve(self, formalism: Matsubara | Keldysh, frequencies: Array, z: Array) -> Solution:
        local, flavours, k = self.model.local, self.model.flavours, formalism.indices
        nu = frequencies.reshape(-1, 1)
        subsets = [OneParticle.of(self.library, formalism, local, subset, nu) for subset in flavours.subsets]
        direct = flavours.matrix([one.g[:, 0, k - 1 :: k, ::k] for one in subsets])
        sigma: Array = flavours.matrix([one.sigma[:, 0, ::k, k - 1 :: k] for one in subsets]) + local.hartree_shift
        g = dyson(self.model, z.ravel(), sigma) if self.dyson else direct
        return Solution(*(values.reshape(*z.shape, *values.shape[1:]) for values in (g, sigma, direct)))


def dyson(model: Model, z: Array, sigma: Complex) -> Complex:
    """G with axes (z, flavour, flavour), from Sigma with its Hartree term."""
    flavours, whole = model.flavours, -model.local.levels - sigma
    whole += z[:, None, None] * np.eye(len(flavours)) - model.hybridization_matrices(z)
    return flavours.matrix([inverse(submatrix(whole, subset)) for subset in flavours.subsets])


def t_matrix(g: Complex, sigma: Complex) -> Complex:
    """The t in G = G0 + G0 t G0."""
    return np.asarray(sigma + sigma @ g @ sigma)


def t_matrix_error(g: Complex, sigma: Complex, sigma_error: Real) -> Real:
    """dt = (1 + Sigma G) dSigma (1 + G Sigma)"""
    dressing = np.abs(np.eye(g.shape[-1]) + sigma @ g)
    return np.asarray(dressing @ sigma_error @ dressing.swapaxes(-2, -1))


def from_retarded(retarded: Complex, omega: Real, temperature: float, indices: int) -> Complex:
    """The Keldysh matrix or the time-ordered function, by the fluctuation-dissipation theorem.

    `retarded` is a symmetric matrix for each omega. The result's indices are (flavour, Keldysh index).
    """
    omega = omega[..., None, None]
    if indices == 1:  # at T = 0, as the formalism demands. It jumps at omega = 0, where we take the limit from above
        return np.where(omega >= 0, retarded, retarded.conj())
    whole = np.zeros((*retarded.shape[:-2], *2 * np.array(retarded.shape[-2:])), complex)
    whole[..., ::2, 1::2], whole[..., 1::2, ::2] = retarded.conj(), retarded
    whole[..., 1::2, 1::2] = 2j * np.tanh(omega / (2 * temperature)) * retarded.imag
    return whole
