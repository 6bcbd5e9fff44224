"""The integral of Tr (v_x A v_x A') along lines of momenta in the direction x, for orbitals that mix.

Quasiparticle peaks can be far narrower than any grid of momenta. So each line is cut into panels that shrink towards
the poles of G. What is left to sum over the other directions is smooth.
"""

import numpy as np

from hpcnrg.arrays import Complex, Real
from hpcnrg.kernels.cache import compiled

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_PANEL = 0.6  # times the least distance from its start to a pole, which gives an accuracy of 1e-3


@compiled("void(complex128[:, :, ::1], float64, complex128[:, ::1], complex128[:, ::1])")
def _hamiltonian(hoppings: Complex, k: float, matrix: Complex, velocity: Complex) -> None:
    """H = sum_R hoppings[R] exp(i k R) for R from -reach to reach, and dH/dk."""
    reach, size = len(hoppings) // 2, len(matrix)
    turn, phase = complex(np.cos(k), np.sin(k)), 1.0 + 0j
    for a in range(size):
        for b in range(size):
            matrix[a, b], velocity[a, b] = hoppings[reach, a, b], 0.0
    for r in range(1, reach + 1):
        phase *= turn
        for a in range(size):
            for b in range(size):
                forward, backward = hoppings[reach + r, a, b] * phase, hoppings[reach - r, a, b] * phase.conjugate()
                matrix[a, b] += forward + backward
                velocity[a, b] += 1j * r * (forward - backward)


@compiled("float64(complex128[:, ::1], complex128[::1], complex128[:, ::1])")
def _propagator(matrix: Complex, zeta: Complex, g: Complex) -> float:
    """g = 1 / (zeta - H), and its norm. Im zeta is positive, so Gauss and Jordan need no pivots."""
    size = len(matrix)
    for a in range(size):
        for b in range(size):
            g[a, b] = -matrix[a, b]
        g[a, a] += zeta[a]
    for p in range(size):
        inverse = g[p, p].conjugate() * (1 / (g[p, p].real ** 2 + g[p, p].imag ** 2))
        g[p, p] = 1.0
        for b in range(size):
            g[p, b] *= inverse
        for a in range(size):
            if a != p:
                factor, g[a, p] = g[a, p], 0.0
                for b in range(size):
                    g[a, b] -= factor * g[p, b]
    squares = 0.0
    for a in range(size):
        for b in range(size):
            squares += g[a, b].real ** 2 + g[a, b].imag ** 2
    return np.sqrt(squares)


@compiled("float64(complex128[:, ::1], complex128[:, ::1], complex128[:, ::1])")
def _trace(velocity: Complex, g: Complex, h: Complex) -> float:
    """Tr (v A v A'), with A = i (g - g^+) / 2 pi, and A' likewise from h."""
    size, total = len(velocity), 0.0
    for a in range(size):
        for c in range(size):
            first = second = 0j
            for b in range(size):
                first += velocity[a, b] * (g[b, c] - g[c, b].conjugate())
                second += velocity[c, b] * (h[b, a] - h[a, b].conjugate())
            total -= (first * second).real
    return total / (2 * np.pi) ** 2


@compiled("float64[::1](complex128[:, :, :, ::1], complex128[:, ::1], complex128[:, ::1], float64)")
def line_means(lines: Complex, first: Complex, second: Complex, speed: float) -> Real:
    """The mean over k_x and over the `lines`, which have axes (line, R_x, a, b). `speed` bounds dH/dk.

    `first` and `second` are the zeta of A and of A', with axes (frequency, orbital).
    """
    means, size = np.zeros(len(first)), first.shape[1]
    matrix, velocity = np.empty((size, size), np.complex128), np.empty((size, size), np.complex128)
    g, h = np.empty((size, size), np.complex128), np.empty((size, size), np.complex128)
    widest = 2.0 / max(lines.shape[1] // 2, 4)
    for line in range(len(lines)):
        hoppings = lines[line]
        for i in range(len(first)):
            k = behind = 0.0  # `norm` was taken so far behind k
            _hamiltonian(hoppings, k, matrix, velocity)
            norm = max(_propagator(matrix, first[i], g), _propagator(matrix, second[i], h))
            while k < 2 * np.pi:
                distance = 1 / (norm * speed) - behind
                width = min(max(_PANEL * distance, 1e-13), widest, 2 * np.pi + 1e-13 - k)
                for j in range(len(_NODES)):  # the last one's norm sizes the next panel
                    _hamiltonian(hoppings, k + width * (1 + _NODES[j]) / 2, matrix, velocity)
                    norm = max(_propagator(matrix, first[i], g), _propagator(matrix, second[i], h))
                    means[i] += width * _WEIGHTS[j] / 2 * _trace(velocity, g, h)
                k, behind = k + width, width * (1 - _NODES[-1]) / 2
    return means / (2 * np.pi * len(lines))
