"""Retarded functions that are known exactly on a continuous bath. Nothing here is from hpcnrg."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq
from scipy.signal import fftconvolve
from scipy.special import expit

from tests.truth.bethe import fermi_liquid


def hybridization(bath, z):
    """Of a [bath] table with the half bandwidth 1, for Im z >= 0."""
    z = np.asarray(z) + 1e-30j
    if bath.get("kind") == "semicircle":
        return bath["Delta"] / (z + np.sqrt(z - 1) * np.sqrt(z + 1))
    if bath.get("kind") != "table":
        return bath["Delta"] / np.pi * (np.log(z + 1) - np.log(z - 1))
    nu, values = np.array(bath["nu"]), np.array(bath["values"])  # linear between the points, and zero at both ends
    kinks = np.diff(np.diff(values) / np.diff(nu), prepend=0, append=0)
    return sum(kink * (z - x) * np.log(z - x) for kink, x in zip(kinks, nu, strict=True)) / np.pi


def fermi_liquid_im_sigma(u, Delta, T, omega):
    """The symmetric Anderson model in a box, far below its Kondo temperature (Yamada, Prog. Theor. Phys. 53, 970)."""
    vertex = fermi_liquid(u, Delta, 1.0).F
    return -((vertex / (np.pi * Delta)) ** 2) * (omega**2 + (np.pi * T) ** 2) / (2 * Delta)


@dataclass(frozen=True)
class Free:
    """An impurity without interaction, whose spins have these `levels` inside the band."""

    bath: dict
    T: float
    levels: tuple[float, float] = (0.0, 0.0)

    def g(self, spin, z):
        return 1 / (z - self.levels[spin] - hybridization(self.bath, z))

    @property
    def _energies(self):
        count = int(max(3 / self.T, 5000))
        return (np.arange(-count, count) + 0.5) / count

    def _empty_and_filled(self, spin):
        """The weights of particles at each energy, and of holes at minus that energy."""
        e = self._energies
        weights = -self.g(spin, e).imag / np.pi * (e[1] - e[0])
        return weights * expit(e / self.T), (weights * expit(-e / self.T))[::-1]

    def occupation(self, spin):
        return self._empty_and_filled(spin)[1].sum()

    def _retarded(self, weights, omega):
        """sum_j weights_j / (omega - e_j + i0), for a smooth distribution on a grid that is symmetric about zero."""
        step, weights = np.diff(self._energies[:2])[0], np.pad(weights, len(weights) // 2)
        places = np.arange(1 - len(weights), len(weights))
        principal = fftconvolve(weights, 2 * (places % 2) / np.where(places, places, 1), "valid")
        grid = step * (np.arange(len(weights)) - (len(weights) - 1) / 2)
        return CubicSpline(grid, (principal - 1j * np.pi * weights) / step)(omega)

    def second_order_sigma(self, omega):
        """Of spin up, over U^2 and without the Hartree term."""
        (particle, hole), pair = self._empty_and_filled(0), fftconvolve(*self._empty_and_filled(1))
        return self._retarded(fftconvolve(particle, pair) + fftconvolve(hole, pair)[::-1], omega)

    def chi_charge(self, omega):
        """The spin susceptibility is a quarter of it."""
        pairs = sum(fftconvolve(*self._empty_and_filled(spin)) for spin in (0, 1))
        return -self._retarded(pairs - pairs[::-1], omega)

    def _bubble(self, greater, lesser, omega):
        """i <T A A^+> on the contour's branches, from the weights with which A^+ adds each energy, and A removes it."""
        retarded, emission = -self._retarded(greater - lesser, omega), -2j * self._retarded(lesser, omega).imag
        absorption = emission + 2j * retarded.imag
        return np.moveaxis([[retarded + emission, emission], [absorption, absorption - retarded]], (0, 1), (-2, -1))

    def channel(self, name, spins, transfer):
        """The second-order Keldysh vertex in the channel "a", "p" or "t", over U^2. Its last axes are k1 to k4."""
        (up, up_hole), (down, down_hole) = self._empty_and_filled(0), self._empty_and_filled(1)
        loops = {  # the sign, the two lines that A^+ creates, and the two that A does
            ("t", "up_up"): (-1, down, down_hole, down_hole, down),
            ("a", "up_up"): (1, down, down_hole, down_hole, down),
            ("a", "up_dn"): (1, up, down_hole, up_hole, down),
            ("p", "up_dn"): (-1, up, down, up_hole, down_hole),
        }
        contour = np.zeros((*np.shape(transfer), 2, 2, 2, 2), complex)
        if (name, spins) in loops:
            sign, *lines = loops[name, spins]
            bubble = self._bubble(fftconvolve(*lines[:2]), fftconvolve(*lines[2:])[::-1], transfer)
            for first, second in product((0, 1), repeat=2):
                branches = [first if leg in (0, " tpa".index(name)) else second for leg in range(4)]
                contour[(..., *branches)] = sign * (-1) ** (first + second) * bubble[..., first, second]
        rotation = np.array([[1, -1], [1, 1]]) / np.sqrt(2)
        return np.einsum("...abcd,ia,jb,kc,ld->...ijkl", contour, *[rotation] * 4, optimize=True)

    def second_order_vertex(self, spins, omega, nu):
        """Over U^2, with axes (omega, nu, nu', k1 to k4), in the "ph" convention."""
        omega, nu, prime = np.broadcast_arrays(np.reshape(omega, (-1, 1, 1)), np.reshape(nu, (-1, 1)), nu)
        transfers = {"t": -omega, "p": nu + prime + omega, "a": nu - prime}
        return sum(self.channel(name, spins, transfer) for name, transfer in transfers.items())

    def conductance(self):
        """In e^2/h, and the thermopower in k_B/e."""
        x = np.linspace(-1, 1, 40001) * min(40, 1 / self.T)
        e, window = self.T * x, (x[1] - x[0]) / (4 * np.cosh(x / 2) ** 2)
        transmission = sum(hybridization(self.bath, e).imag * self.g(spin, e).imag for spin in (0, 1))
        return window @ transmission, -(window * x) @ transmission / (window @ transmission)


@dataclass(frozen=True)
class FalicovKimball:
    """H = level n_d + (U n_d + bias) P, where P = (n_f - 1)^2 for an orbital f without a bath. It is solvable."""

    bath: dict
    T: float
    U: float
    level: float
    bias: float = 0.0

    def hamiltonian(self, site):
        """For a LocalSystem with the orbitals d and f."""
        d, f = (site.n(name, "up") + site.n(name, "dn") for name in "df")
        return self.level * d + (self.U * d + self.bias) * (f - 1) * (f - 1)

    def _hybridization(self, z, probability):
        return hybridization(self.bath, z)

    @cached_property
    def probability(self):
        """Of P = 1, from the determinants of the two free problems."""
        z = 1j * np.pi * self.T * np.arange(1, 20001, 2)
        tail = self.U * (self.U + 2 * self.level) / (2 * np.pi * self.T * (np.abs(z[-1]) + np.pi * self.T))

        def implied(w):
            gain = 2 * np.log(np.abs(1 - self.U / (z - self.level - self._hybridization(z, w)))).sum() + tail
            return expit(2 * gain - (self.U + self.bias) / self.T)

        return brentq(lambda w: implied(w) - w, 0, 1)

    def sigma(self, omega):
        """Counted from `level`."""
        w = self.probability
        pole = omega - self.level - self.U * (1 - w) - self._hybridization(omega, w)
        return self.U * w + self.U**2 * w * (1 - w) / pole

    def spectral(self, omega):
        bath = self._hybridization(omega, self.probability)
        return -(1 / (omega - self.level - bath - self.sigma(omega))).imag / np.pi


class FalicovKimballLattice(FalicovKimball):
    """The same on the Bethe lattice with D = 1 and mu = 0, where the hybridization is G / 4."""

    def _hybridization(self, z, probability):
        x, bath = z - self.level + 1e-9j, np.full(np.shape(z), -0.5j)
        for _ in range(5000 if np.isrealobj(z) else 60):
            bath = (bath + ((1 - probability) / (x - bath) + probability / (x - self.U - bath)) / 4) / 2
        return bath

    def transport(self):
        """The resistivity, the thermopower and the thermal conductivity, with v^2 = (1 - e^2) / 3."""
        x, angles = np.linspace(-20, 20, 401), np.pi * (np.arange(4000) + 0.5) / 4000
        nu, weights = self.T * x, 2 / 3 * np.sin(angles) ** 4 / len(angles)
        a = (1 / ((nu - self.level - self.sigma(nu))[:, None] - np.cos(angles))).imag / np.pi
        terms = 2 * np.pi * (x[1] - x[0]) * (a**2 @ weights) / (4 * np.cosh(x / 2) ** 2)
        mean = terms @ nu / terms.sum()
        return 1 / terms.sum(), -mean / self.T, terms @ (nu - mean) ** 2 / self.T


def free_thermodynamics(Delta, level, temperatures):
    """The impurity's S and T chi in a box. The phase shift over pi counts the states that it adds below each energy."""
    side = np.geomspace(1e-4 * min(temperatures), 0.5, 6000)
    side = np.concatenate([side, 1 - np.geomspace(0.5, 1e-12, 3000)[1:], 1 + np.geomspace(1e-12, 500, 6000)])
    e = np.concatenate([-side[::-1], side])
    states = -np.angle(e - level - hybridization({"Delta": Delta}, e)) / np.pi
    states -= np.interp(0.0, e, states)  # a constant adds nothing
    x = e / np.reshape(temperatures, (-1, 1))
    window = expit(x) * expit(-x)
    return 2 * np.trapezoid(states * x * window, x), np.trapezoid(states * np.tanh(x / 2) * window, x) / 2
