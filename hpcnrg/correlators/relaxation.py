"""Broadening a bosonic frequency at T > 0 without losing its static response (docs/method.md).

A weight S at e and its partner S exp(-e/T) at -e give the static response a(e) times their sum, with
a = tanh(e/2T) / e. Spreading that over e', in place of S, tilts each one's line shape by 1 + a(e) (e' - e).
"""

import numpy as np

from hpcnrg.arrays import Array, Complex, Real
from hpcnrg.psf.grid import Grid

# In units of T. The correction of detailed balance grows as exp(-e/T), so it ends at this energy or grid spacing.
_BALANCED_ENERGY, _BALANCED_SPACING = 10.0, 1.2


def static_share(energies: Real, temperature: float) -> Real:
    """a(e)"""
    x = np.maximum(np.abs(energies) / (2 * temperature), 1e-9)
    return np.tanh(x) / (2 * temperature * x)


def tilted(factor: Complex, z: Array, grid: Grid) -> Complex:
    """The broadened 1/(z - e) of the tilted line shape, from that of the plain one. Axes (z, e)."""
    return factor + static_share(grid.energies, grid.temperature) * ((z[:, None] - grid.energies) * factor - 1)


def balance(omega: Real, grid: Grid) -> Real:
    """The multiple of the plain line shape that the tilted one lacks to obey detailed balance. Axes (omega, e).

    The tilt is exact for the difference of the partners, which is the retarded function. This mends their sum.
    """
    energies, temperature = grid.energies, grid.temperature
    x = np.clip(energies / (2 * temperature), -50, 50)
    share, distance = static_share(energies, temperature), omega[:, None] - energies
    missing = share / static_share(omega, temperature)[:, None] - 1 - np.tanh(x) * share * distance
    end = np.cosh(min(_BALANCED_ENERGY, _BALANCED_SPACING / grid.step) / 2)
    return np.asarray(missing * (1 + np.exp(-2 * x)) / 2 / (1 + (np.cosh(x) / end) ** 6))
