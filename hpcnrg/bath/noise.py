"""The scatter of Monte Carlo data at Matsubara frequencies, before any fit.

In a hybridization from 1/G0 = 1/G + Sigma it grows as nu^2, until it drowns the data.
"""

from math import comb

import numpy as np
import scipy

from hpcnrg.arrays import Complex, Real

_ORDER, _WINDOW = 8, 25  # differences of this order leave 1e-7 of a smooth function, in the median over so many
_MEDIAN_MODULUS = np.sqrt(2 * np.log(2))  # of a complex number whose parts are standard normal
_DROWNED = 0.1  # of the largest value


def scatter(nu: Real, data: Complex) -> Real:
    """The standard deviation of Re and of Im at each frequency. It is zero unless many consecutive ones tell it."""
    if len(nu) < _ORDER + _WINDOW or np.diff(nu).max() > 3 * nu[0]:
        return np.zeros(len(nu))
    differences = np.abs(np.diff(data, _ORDER)) / np.sqrt(comb(2 * _ORDER, _ORDER)) / _MEDIAN_MODULUS
    medians = scipy.ndimage.median_filter(differences, _WINDOW)[_WINDOW // 2 : len(differences) - _WINDOW // 2]
    return np.asarray(np.pad(medians, (_ORDER + _WINDOW) // 2, "edge"))


def useful_count(data: Complex, noise: Real) -> int:
    """Of the lowest frequencies, up to where the noise drowns the data."""
    size = np.abs(data.imag[noise <= 3 * noise[0]]).max()
    drowned = np.flatnonzero(noise > _DROWNED * size)
    return max(int(drowned[0]), _ORDER + _WINDOW) if len(drowned) else len(data)
