"""The irreducible vertices of the half-filled Hubbard atom: Eq. (19) of Thunstroem et al., Phys. Rev. B 98, 235107."""

import numpy as np


def irreducible(channel, U, T, m, n, n_prime):
    """In the paper's particle-particle channels, omega has the opposite sign to ours."""
    m = -m if channel in ("singlet", "triplet") else m
    omega, nu, prime = np.pi * T * 2 * m, np.pi * T * (2 * n + 1), np.pi * T * (2 * n_prime + 1)
    quarter, empty = U**2 / 4, 1 / (1 + np.exp(U / (2 * T)))
    a2, b2, norm, bare, side = {
        "charge": (3 * quarter, quarter * (3 - 4 * empty), 1, U, 1),
        "spin": (-quarter, quarter * (4 * empty - 1), 1, -U, -1),
        "singlet": (0.0, quarter * (3 - 4 * empty), 1 / 2, 2 * U, 1),
        "triplet": (-quarter, 0.0, -1 / 2, 0.0, 0),
    }[channel]
    x, y = nu * (nu + omega), prime * (prime + omega)
    ridge = (nu**2 + quarter) * ((nu + omega) ** 2 + quarter) / (2 * norm * T * x)
    same, mirrored = 1.0 * (n == n_prime), 1.0 * (n + n_prime + m + 1 == 0)
    gamma = bare + ridge * (a2 / (x - a2) * (same - mirrored) + b2 / (x - b2) * (same + mirrored))
    if side:
        root = np.sqrt(4 * b2 + omega**2 + 0j)
        denominator = (U * np.tan((root + omega) / (4 * T)) / root + side).real
        gamma -= U * ((b2 + quarter) ** 2 + quarter * omega**2) / (norm * denominator * (x - b2) * (y - b2))
    return gamma
