"""The best estimate of the impurity's propagator: Dyson's equation with the symmetric self-energy estimator."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpcnrg.arrays import Array, Complex, Integers, Real
from hpcnrg.correlators.broadening import Broadening
from hpcnrg.correlators.library import Library
from hpcnrg.correlators.matsubara import Matsubara
from hpcnrg.correlators.real_frequency import Keldysh
from hpcnrg.model.anderson import Model
from hpcnrg.vertex.self_energy import OneParticle


@dataclass(frozen=True)
class Solution:
    """`direct` is the plain NRG propagator. `sigma` includes the Hartree term."""

    g: Complex
    sigma: Complex
    direct: Complex


@dataclass(frozen=True)
class Propagator:
    """G = 1 / (bare_inverse(z) - Sigma) for one spin. Without `bare_inverse`, G is the direct one."""

    library: Library
    model: Model
    spin: int
    bare_inverse: Callable[[Complex], Complex] | None

    def matsubara(self, frequencies: Integers) -> Solution:
        """At these multiples of pi T."""
        return self._solve(Matsubara(), frequencies, 1j * np.pi * self.library.grid.temperature * frequencies)

    def retarded(self, omega: Real, broadening: Broadening) -> Solution:
        return self._solve(Keldysh(broadening), omega, omega + 1e-9j * self.library.grid.temperature)

    def _solve(self, formalism: Matsubara | Keldysh, frequencies: Array, z: Array) -> Solution:
        d = self.model.annihilators[self.spin]
        functions = OneParticle.of(self.library, formalism, d, self.model.interaction, frequencies.reshape(-1, 1))
        direct = functions.g[:, 0, -1, 0].reshape(z.shape)
        sigma = functions.sigma[:, 0, 0, -1].reshape(z.shape) + self.model.hartree_shift
        g = direct if self.bare_inverse is None else 1 / (self.bare_inverse(z.ravel()).reshape(z.shape) - sigma)
        return Solution(g, sigma, direct)


def from_retarded(retarded: Complex, omega: Real, temperature: float, indices: int) -> Complex:
    """The Keldysh matrix or the time-ordered function, by the fluctuation-dissipation theorem."""
    if indices == 1:  # at T = 0, as the formalism demands. It jumps at omega = 0, where we take the limit from above
        return np.where(omega >= 0, retarded, retarded.conj())[..., None, None]
    occupation = np.tanh(omega / (2 * temperature))
    rows = [[np.zeros_like(retarded), retarded.conj()], [retarded, 2j * occupation * retarded.imag]]
    return np.moveaxis(np.array(rows), (0, 1), (-2, -1))
