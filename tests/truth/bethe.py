"""The symmetric Anderson model at T = 0 by the Bethe ansatz: Zlatic and Horvatic, Phys. Rev. B 28, 6904 (1983)."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import quad


class FermiLiquid(NamedTuple):
    F: float
    Z: float
    slope: float

    def vertex(self, omega, nu, prime):
        """F_up_dn at the lowest Matsubara frequencies."""
        return self.F - self.slope * (np.abs(nu - prime) - np.abs(nu + prime + omega))


def fermi_liquid(u, Delta, D=np.inf):
    """u = U / (pi Delta). To first order in Delta / D, a finite band rescales the impurity's propagator."""
    weight = 1 / (1 - 2 * Delta / (np.pi * D))
    u, Delta = u * weight, Delta * weight

    def susceptibility(sign, shape):
        integral = quad(lambda x: np.exp(-(x**2) / (2 * u)) * shape(x), 0, 40)[0]
        return np.exp(sign * np.pi**2 * u / 8) * np.sqrt(2 / (np.pi * u)) * integral

    spin = susceptibility(+1, lambda x: np.pi / 2 * np.sinc((1 - x) / 2) / (1 + x))
    charge = susceptibility(-1, lambda x: np.cosh(np.pi * x / 2) / (1 + x**2))
    static = np.pi * Delta * (spin - charge) / 2
    renormalization = 1 + ((spin + charge) / 2 - 1) / weight
    return FermiLiquid(static / weight**2, 1 / renormalization, static**2 / (np.pi * Delta**2) / weight**2)


def kondo_temperature(u, Delta):
    return np.pi * Delta * fermi_liquid(u, Delta).Z / 4
