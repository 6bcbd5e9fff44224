"""Second-order perturbation theory on the periodic square lattice, by sums over its momenta."""

import numpy as np
from scipy.special import expit


def self_energy(z, k, points, T, U, mu=0.0):
    """Without the Hartree term, which `mu` includes. k counts in units of 2 pi, and lies on the mesh."""
    grid = np.indices((points, points)).reshape(2, -1).T / points

    def band(p):
        return -2 * np.cos(2 * np.pi * p).sum(axis=-1) - mu

    a, b, c = band(grid)[:, None], band(grid)[None], band(grid[:, None] + grid[None] - np.asarray(k))
    weights = expit(a / T) * expit(b / T) * expit(-c / T) + expit(-a / T) * expit(-b / T) * expit(c / T)
    return np.array([U**2 * np.mean(weights / (x - a - b + c)) for x in np.ravel(z)])
