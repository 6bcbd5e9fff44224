"""Means over the zone of propagators whose poles are too near for any grid of momenta.

One direction is integrated inside another, each by halving the panels on which the integrand is not yet a polynomial
(Kaye et al., SciPost Phys. 15, 062). The cost grows with the logarithm of 1 / Im zeta in each direction.
"""

import numpy as np
from numba import njit

from hpcnrg.arrays import Complex, Real
from hpcnrg.kernels.cache import compiled
from hpcnrg.lattice.bands import Bands

_POINTS = 7
_X, _W = np.polynomial.legendre.leggauss(_POINTS)
_NODES = (1 + _X) / 2
# On a panel of width 1: Gauss's rule, and those for the last two Legendre coefficients. One alone may vanish by chance.
_RULES = np.ascontiguousarray(np.polynomial.legendre.legvander(_X, _POINTS - 1).T[[0, -2, -1]] * _W / 2)
_PANELS, _NARROWEST = 4, 1e-11  # at first, in each direction; and in units of the zone
_START = 0.0381966  # of the first panel, off the points of symmetry
_AT_ONCE = 128  # panels


def mean_propagator(bands: Bands, zeta: Complex, tolerance: float) -> Complex:
    """mean_k G_k for a symmetric matrix zeta. The absolute `tolerance` is for each panel; the result is far better."""
    is_even = not bands.matrices.imag.any()  # time reversal then makes G(-k) the transpose of G(k)
    hoppings = bands.dense()
    hoppings[tuple(length // 2 for length in hoppings.shape[:-2])] -= zeta - np.diag(np.diag(zeta))
    means = _means(hoppings[None, ..., None, :, :], np.diag(zeta)[None] + 0j, tolerance, is_even).reshape(zeta.shape)
    return (means + means.T) / 2 if is_even else means


def mean_pair(bands: Bands, shifted: Bands, first: Complex, second: Complex, tolerance: float) -> Complex:
    """mean_k G~_k(first) G~_k(second), on the `bands` and on the `shifted` ones. Axes (a, b, a', b')."""
    size, hoppings = len(first), np.stack([bands.dense(), shifted.dense()], axis=-3)
    (means,) = _means(hoppings[None], np.array([first, second], complex), tolerance)
    g, h, products = np.split(means, [size**2, 2 * size**2])
    return np.asarray((products - np.outer(g, h).ravel()).reshape((size,) * 4))


def _means(hoppings: Complex, zetas: Complex, tolerance: float, is_even: bool = False) -> Complex:
    """`hoppings` has axes (problem, R in each direction, propagator, a, b). The result has those of `_line_means`."""
    reach, size = hoppings.shape[1] // 2, zetas.shape[1]
    if hoppings.ndim == 5:
        forward, backward = hoppings[:, reach + 1 :], hoppings[:, :reach][:, ::-1]
        waves = np.concatenate([hoppings[:, reach, None], forward + backward, 1j * (forward - backward)], axis=1)
        return _line_means(waves.reshape(*waves.shape[:2], -1).view(float), zetas, tolerance)
    means = np.zeros((len(hoppings), size**2 if len(zetas) == 1 else size**2 * (2 + size**2)), complex)
    panels, start, copies = (_PANELS // 2, 0.0, 2) if is_even else (_PANELS, _START, 1)
    problems, places = np.divmod(np.arange(len(hoppings) * panels), panels)
    starts, width = start + places / _PANELS, 1 / _PANELS
    while len(problems):
        rough = np.zeros(len(problems), bool)
        for part in np.array_split(np.arange(len(problems)), -(-len(problems) // _AT_ONCE)):
            k = starts[part, None] + width * _NODES
            phases = np.exp(2j * np.pi * np.multiply.outer(k, np.arange(-reach, reach + 1)))
            inner = phases @ hoppings[problems[part]].reshape(len(part), 2 * reach + 1, -1)
            values = _means(inner.reshape(k.size, *hoppings.shape[2:]), zetas, tolerance)
            sums = _RULES @ values.reshape(*k.shape, -1)
            rough[part] = (np.sqrt(width) * np.abs(sums[:, 1:]).max(axis=(1, 2)) > tolerance) & (width > _NARROWEST)
            np.add.at(means, problems[part][~rough[part]], copies * width * sums[~rough[part], 0])
        width /= 2
        problems, starts = np.repeat(problems[rough], 2), np.add.outer(starts[rough], [0.0, width]).ravel()
    return means


@njit(inline="always")
def _reciprocal(z: complex) -> complex:
    return z.conjugate() * (1 / (z.real**2 + z.imag**2))


@njit(inline="always")
def _invert(m: Complex, at: int, zeta: Complex) -> None:
    """Replaces the -H that starts at m[at] with 1 / (zeta - H), by Cramer's rule or by Gauss and Jordan's."""
    if len(zeta) == 1:
        m[at] = _reciprocal(m[at] + zeta[0])
    elif len(zeta) == 2:
        a, b, c, d = m[at] + zeta[0], m[at + 1], m[at + 2], m[at + 3] + zeta[1]
        r = _reciprocal(a * d - b * c)
        m[at], m[at + 1], m[at + 2], m[at + 3] = r * d, -r * b, -r * c, r * a
    elif len(zeta) == 3:
        a, b, c = m[at] + zeta[0], m[at + 1], m[at + 2]
        d, e, f = m[at + 3], m[at + 4] + zeta[1], m[at + 5]
        g, h, i = m[at + 6], m[at + 7], m[at + 8] + zeta[2]
        first, second, third = e * i - f * h, f * g - d * i, d * h - e * g
        r = _reciprocal(a * first + b * second + c * third)
        m[at], m[at + 1], m[at + 2] = r * first, r * (c * h - b * i), r * (b * f - c * e)
        m[at + 3], m[at + 4], m[at + 5] = r * second, r * (a * i - c * g), r * (c * d - a * f)
        m[at + 6], m[at + 7], m[at + 8] = r * third, r * (b * g - a * h), r * (a * e - b * d)
    else:  # Im zeta has one sign, so no pivots are needed
        size = len(zeta)
        for p in range(size):
            m[at + p * size + p] += zeta[p]
        for p in range(size):
            pivot = at + p * size
            r, m[pivot + p] = _reciprocal(m[pivot + p]), 1.0
            for column in range(size):
                m[pivot + column] *= r
            for row in range(at, at + size * size, size):
                if row != pivot:
                    factor, m[row + p] = m[row + p], 0.0
                    for column in range(size):
                        m[row + column] -= factor * m[pivot + column]


@compiled("complex128[:, ::1](float64[:, :, ::1], complex128[:, ::1], float64)")
def _line_means(waves: Real, zetas: Complex, tolerance: float) -> Complex:
    """Along each line, the mean of each G_ab, and if there are two propagators then of all products of their elements.

    `waves` has axes (line, wave, Re and Im of each element of H). The waves are 1, cos(R k) and sin(R k).
    """
    squares, reach, numbers = zetas.shape[1] ** 2, waves.shape[1] // 2, waves.shape[2]
    length = squares if len(zetas) == 1 else squares * (2 + squares)
    means, values, sums = np.zeros((len(waves), 2 * length)), np.empty(2 * length), np.empty((3, 2 * length))
    elements, first_zeta, last_zeta = values.view(np.complex128), zetas[0], zetas[-1]
    starts, widths = np.empty(_PANELS + 64), np.empty(_PANELS + 64)  # a stack of panels
    for line in range(len(waves)):
        for panel in range(_PANELS):
            starts[panel], widths[panel] = _START + panel / _PANELS, 1 / _PANELS
        waiting = _PANELS
        while waiting:
            waiting -= 1
            start, width = starts[waiting], widths[waiting]
            sums[:] = 0.0
            for node in range(_POINTS):
                k = 2 * np.pi * (start + width * _NODES[node])
                turn, phase = complex(np.cos(k), np.sin(k)), 1.0 + 0j
                for i in range(numbers):
                    values[i] = -waves[line, 0, i]
                for r in range(1, reach + 1):
                    phase *= turn
                    for i in range(numbers):
                        values[i] -= phase.real * waves[line, r, i] + phase.imag * waves[line, reach + r, i]
                _invert(elements, 0, first_zeta)
                if len(zetas) == 2:
                    _invert(elements, squares, last_zeta)
                    for i in range(squares):
                        for j in range(squares):
                            elements[(2 + i) * squares + j] = elements[i] * elements[squares + j]
                for rule in range(3):
                    for i in range(2 * length):
                        sums[rule, i] += _RULES[rule, node] * values[i]
            worst = 0.0
            for i in range(2 * length):
                worst = max(worst, abs(sums[1, i]), abs(sums[2, i]))
            if np.sqrt(width) * worst > tolerance and width > _NARROWEST:
                starts[waiting + 1], widths[waiting], widths[waiting + 1] = start + width / 2, width / 2, width / 2
                waiting += 2
            else:
                for i in range(2 * length):
                    means[line, i] += width * sums[0, i]
    return means.view(np.complex128)
