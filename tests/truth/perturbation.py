"""The vertex of the Anderson model in a box band to second order in U. Nothing here is from hpcnrg."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.special import expit


@dataclass(frozen=True)
class SecondOrder:
    """`level` includes the Hartree shift. The half bandwidth is 1."""

    U: float
    Delta: float
    T: float
    level: float = 0.0

    def g(self, z):
        return 1 / (z - self.level - self.Delta / np.pi * (np.log(z + 1) - np.log(z - 1)))

    def _bubble(self, multiple, pair):
        """-T sum G(nu) G(nu + omega), or T sum G(nu) G(omega - nu), at omega = multiple pi T."""
        cut = 2 * int(100 / self.T / np.pi)
        nu = np.arange(1 - cut, cut, 2)
        other = multiple - nu if pair else nu + multiple
        terms = self.g(1j * np.pi * self.T * nu) * self.g(1j * np.pi * self.T * other)
        return (1 if pair else -1) * self.T * terms.sum() + 1 / (np.pi**2 * self.T * cut)

    def matsubara(self, m, n, n_prime):
        """F_up_up and F_up_dn."""
        crossed = self._bubble(2 * (n_prime - n), False)
        direct, pair = self._bubble(2 * m, False), self._bubble(2 * (n + n_prime + m + 1), True)
        return self.U**2 * (crossed - direct), self.U + self.U**2 * (crossed - pair)

    def _contour_bubble(self, omega):
        """i <T rho rho^+> at half filling, with the branches (forward, backward) as its last two axes."""
        distinct, place = np.unique(np.round(omega, 14) + 1e-9 * self.T, return_inverse=True)
        e = np.linspace(-1, 1, int(4 / self.T) + 2)
        step, e = e[1] - e[0], (e[1:] + e[:-1]) / 2
        occupied = -step * expit(-e / self.T) * self.g(e + 1e-30j).imag / np.pi
        retarded = np.array([-occupied @ (self.g(e + w + 1e-30j) + self.g(e - w + 1e-30j).conj()) for w in distinct])
        # The emission rate itself, since Im(retarded) times the Bose function is 0/0 at omega = 0.
        lesser = np.array([-2j * occupied @ (expit((e - w) / self.T) * self.g(e - w + 1e-30j).imag) for w in distinct])
        greater = lesser + 2j * retarded.imag
        matrix = np.moveaxis([[retarded + lesser, lesser], [greater, greater - retarded]], 2, 0)
        return matrix[place.reshape(np.shape(omega))]

    def contour(self, omega, nu):
        """F_up_up and F_up_dn minus the bare vertex, with axes (nu, nu', four branches). Half filling only."""
        w = np.broadcast_arrays(nu[:, None], -nu[:, None] - omega, nu[None, :] + omega, -nu[None, :])
        channels = []
        for partner in (1, 2, 3):
            bubble = self._contour_bubble(w[0] + w[partner])
            channel = np.zeros((len(nu), len(nu), 2, 2, 2, 2), complex)
            for first, second in product((0, 1), repeat=2):
                branches = [first if leg in (0, partner) else second for leg in range(4)]
                channel[(..., *branches)] = (-1) ** (first + second) * self.U**2 * bubble[..., first, second]
            channels.append(channel)
        direct, pair, crossed = channels
        return crossed - direct, crossed - pair

    def keldysh(self, omega, nu):
        rotation = np.array([[1, -1], [1, 1]]) / np.sqrt(2)
        return [np.einsum("...abcd,ia,jb,kc,ld->...ijkl", f, *[rotation] * 4) for f in self.contour(omega, nu)]

    @property
    def bare_keldysh(self):
        return self.U / 2 * (np.indices((2,) * 4).sum(axis=0) % 2)
