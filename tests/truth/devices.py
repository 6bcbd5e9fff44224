"""Dots on shared and superconducting leads: exact diagonalization, and closed forms. Nothing here is from hpcnrg."""

import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq

from tests.truth.exact import Exact, fermions
from tests.truth.exact_orbitals import Orbitals


class Device(Orbitals):
    """Each lead is (energy, amplitudes, gap): one level. `d` has the electrons, then the holes (d_dn^+, -d_up^+)."""

    def __init__(self, levels, interaction, leads, T):
        count = len(levels)
        modes = fermions(count + 2 * len(leads))
        d, self.leads = modes[:count], leads
        hamiltonian = interaction([d[f : f + 2] for f in range(0, count, 2)])
        hamiltonian = hamiltonian + sum(h * d[f].T @ d[g] for (f, g), h in np.ndenumerate(levels))
        for (energy, amplitudes, gap), up, down in zip(leads, modes[count::2], modes[count + 1 :: 2], strict=True):
            hops = sum(v * (up.T @ d[2 * a] + down.T @ d[2 * a + 1]) for a, v in enumerate(amplitudes))
            hops -= gap * up.T @ down.T
            hamiltonian += energy * (up.T @ up + down.T @ down) + hops + hops.T
        Exact.__init__(self, hamiltonian, T)
        self.d = d + [x for up, down in zip(d[::2], d[1::2], strict=True) for x in (down.T, -up.T)]
        self.rotated, self.g = np.array([self.rotate(x) for x in self.d]), self._g
        parity = np.prod([1 - 2 * np.diag(c.T @ c) for c in modes], axis=0)
        self.parities = np.rint(parity @ self.vectors**2)

    def pair(self, first, second, multiple):
        """G[A, B] for two stacks of operators in the eigenbasis."""
        gaps = self.energies[None, :] - self.energies[:, None]
        kernel = np.add.outer(self.rho, self.rho) / (1j * np.pi * self.T * multiple - gaps)
        return np.einsum("aij,bji->ab", first * kernel, second)

    def connected(self, flavours, multiples):
        one, two, three, four = (
            self.rotated[f].swapaxes(1, 2) if j % 2 else self.rotated[f] for j, f in enumerate(flavours)
        )
        w1, w2, w3, _ = multiples
        anomalous = np.einsum("ac,bd->abcd", self.pair(one, three, w1), self.pair(two, four, w2))
        return super().connected(flavours, multiples) - (w1 + w3 == 0) * anomalous / self.T


def bcs_lead(z, Delta, D, gap):
    """A box's hybridization is this times z on the diagonal, and times the gap and its phase off it."""
    root = np.sqrt(gap**2 - z**2 + 0j)
    return -2 * Delta / np.pi * np.arctan(D / root) / root


def free_determinant(z, level, Delta, D, gap, phi):
    """Of 1/G at U = 0, for two equal leads whose Delta add up to this one."""
    lead = bcs_lead(z, Delta, D, gap)
    return ((z * (1 - lead)) ** 2 - level**2 - (lead * gap * np.cos(phi / 2)) ** 2).real


def andreev_energy(level, Delta, D, gap, phi):
    return brentq(free_determinant, 1e-12 * gap, (1 - 1e-12) * gap, (level, Delta, D, gap, phi), xtol=1e-14)


def free_current(level, Delta, D, gap, phi):
    """2 dF/dphi at T = 0, with F = -int_0^inf dnu / pi ln |det|."""

    def integrand(x):
        nu = gap * np.exp(x)
        slope = (bcs_lead(1j * nu, Delta, D, gap).real * gap) ** 2 * np.sin(phi) / 2
        return nu * slope / free_determinant(1j * nu, level, Delta, D, gap, phi)

    return -2 / np.pi * quad(integrand, -25, 15, limit=400)[0]


def rotation(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def turning_bath():
    """A table whose eigenvectors turn by 120 degrees and whose eigenvalues cross twice, and its transform."""
    nu = np.linspace(-1, 1, 81)
    sizes = 0.1 * np.transpose([1 + 0.7 * np.sin(4 * nu + 0.5), 1 - 0.4 * nu])
    values = np.array(
        [rotation(x * np.pi / 3) @ np.diag(own) @ rotation(x * np.pi / 3).T for x, own in zip(nu, sizes, strict=True)]
    )
    values = (values + values.swapaxes(1, 2)) / 2
    fine = np.linspace(-1, 1, 16001)
    dense = np.apply_along_axis(lambda column: np.interp(fine, nu, column), 0, values)
    return nu, values, lambda z: np.trapezoid(dense / (z[:, None] - fine)[..., None, None], fine, axis=1) / np.pi


WILSON = 0.4128  # Wilson, Rev. Mod. Phys. 47, 773 (1975): 4 chi(0) T_K, where T chi = 0.0701 at T_K


def wilson_number(thermodynamics):
    T, chi = thermodynamics["T"], thermodynamics["chi"]
    return 4 * chi[0] * np.exp(np.interp(0.0701, (T * chi)[T < 1e-2], np.log(T[T < 1e-2])))
