"""Free electrons on lattices, by closed forms along one direction and dense sums along the others."""

import numpy as np
from scipy.special import expit


def _cosines(count):
    return np.cos(np.pi * (np.arange(count) + 0.5) / count)


def chain(z, t):
    """mean_k 1 / (z + 2 t cos k)"""
    return 1 / (np.sqrt(z - 2 * t + 0j) * np.sqrt(z + 2 * t + 0j))


def rectangle(z, t_x=1.0, t_y=1.0):
    """The elliptic integral, as an arithmetic-geometric mean."""
    a, b = 1 / chain(z, t_x + t_y), 1 / chain(z, t_x - t_y)
    for _ in range(12):
        a, b = (a + b) / 2, np.sqrt(a * b)
        b = np.where(np.abs(a - b) > np.abs(a + b), -b, b)
    return 1 / a


def cuboid(z, t_x=1.0, t_y=1.0, t_z=1.0):
    return np.array([rectangle(x + 2 * t_z * _cosines(_count(x)), t_x, t_y).mean() for x in np.ravel(z)])


def square(z, t2=0.0):
    lines = ((x, _cosines(_count(x))) for x in np.ravel(z))
    return np.array([chain(x + 2 * c, 1 + 2 * t2 * c).mean() for x, c in lines])


def _count(z):
    return int(200 + 30 / abs(z.imag))


def matsubara_sum(function, T):
    """T sum_nu of a function that is smooth at i nu, even, and falls as 1/nu^2: 40 terms, and an integral beyond."""
    nodes, weights = np.polynomial.legendre.leggauss(60)
    start = 80 * np.pi * T
    span = np.log(1e5 * max(start, 10) / start)
    nu = start * np.exp(span * (1 + nodes) / 2)
    tail = (span * weights / 2 * nu) @ function(1j * nu).real / np.pi
    return 2 * T * function(1j * np.pi * T * (2 * np.arange(40) + 1)).real.sum() + tail


def uniform_chi(local, mu, T):
    """chi/spin at q = 0, from the local G: it is half of dn/dmu per spin."""
    return (
        matsubara_sum(lambda z: (local(z + mu + 1e-4 * z.imag) - local(z + mu - 1e-4 * z.imag)) / (2e-4 * z.imag), T)
        / 2
    )


def nested_chi(local, mu, T):
    """The same at a q for which eps_(k+q) = -eps_k."""
    return -matsubara_sum(lambda z: local(z + mu) / (z + mu), T) / 2


def lindhard(band, q, mu, T, count):
    """chi/spin of a band in two dimensions, by a plain sum."""
    k, total = 2 * np.pi * (np.arange(count) + 0.3) / count, 0.0
    for rows in np.array_split(k, -(-count // 200)):
        e, f = (band(rows[:, None] + 2 * np.pi * x, k + 2 * np.pi * y) - mu for x, y in ((0, 0), q))
        f = f + 1e-7 * T
        total += np.sum((expit(-e / T) - expit(-f / T)) / (f - e))
    return total / count**2 / 2


def two_bands(dimension, t_x=1.3, t_y=0.7):
    """Hoppings of orbitals that mix. Their even and odd sums are bands with t_x and t_y, and with the two swapped."""
    mean, half = (t_x + t_y) / 2 * np.eye(2), (t_x - t_y) / 2 * (1 - np.eye(2))
    hops = {(1, 0, 0): -mean - half, (0, 1, 0): -mean + half, (0, 0, 0): 0 * mean}
    hops |= {(0, 0, 1): -np.eye(2)} if dimension == 3 else {}
    return hops | {tuple(-x for x in R): matrix for R, matrix in hops.items()}
