"""Chains whose levels and couplings are fitted to the hybridization on the imaginary axis.

At a large Lambda, a few values of z do not average to the bath. With r_z = Delta_z(i nu) / Delta(i nu) - 1, and x
for the changes of the logarithms of all levels and weights, the fit minimizes

    sum_nu w^2 (|mean_z r_z|^2 + a^2 mean_z |r_z|^2) + b^2 mean_z |x_z|^2

The first term is the error in first order, and the second stands for the next. The last keeps the levels a factor of
about Lambda apart, without which no truncation would do.
"""

from collections.abc import Sequence

import numpy as np

from hpcnrg.arrays import Complex, Real, diagonal
from hpcnrg.bath.chain import Chain, star_to_chain
from hpcnrg.bath.channels import mixing_groups
from hpcnrg.bath.hybridization import Hybridization
from hpcnrg.bath.matrix import MatrixHybridization, Star

_SINGLE_CHAINS, _STIFFNESS = 0.1, 0.01  # a and b
_PER_DECADE, _MATRICES_PER_DECADE = 8, 5
_INSIDE_GAP = 0.1  # of the gap: below it, a superconductor no longer changes
_HIGHEST = 10.0  # times the outermost level
_STEPS, _LONGEST_STEP = 60, 0.3


def fitted_chains(hybridization: Hybridization, chains: Sequence[Chain], temperature: float) -> list[Chain]:
    """Each keeps its length, so the fit also makes up for the sites beyond its end."""
    stars, length = [chain.star() for chain in chains], max(len(chain.energies) for chain in chains)
    if not length:
        return list(chains)
    # Axes (z, level). A chain that has run out of levels gets some without weight.
    energies, couplings = np.swapaxes([np.pad(star, [(0, 0), (0, length - len(star[0]))]) for star in stars], 0, 1)
    nu, w = _frequencies(np.pi * temperature, max(np.abs(energies).max(), couplings.max()), _PER_DECADE)
    z, exact, x = 1j * nu, hybridization.transform(np.asarray(1j * nu, complex)), np.zeros((len(chains), 2, length))
    for _ in range(_STEPS):
        E, V = energies * np.exp(x[:, 0]), couplings * np.exp(x[:, 1] / 2)
        terms = V[..., None] ** 2 / (z - E[..., None])
        misfits = w * (terms.sum(axis=1) / exact - 1)
        slopes = w / exact * np.concatenate([terms * E[..., None] / (z - E[..., None]), terms], axis=1)
        step = _gauss_newton(_parts(misfits), _parts(slopes), x.reshape(len(x), -1)).reshape(x.shape)
        for own, (levels, _) in zip(step, stars, strict=True):
            if hybridization.symmetric:  # round-off must not break that
                own[:, : len(levels)] = (own[:, : len(levels)] + own[:, : len(levels)][:, ::-1]) / 2
        x += step / np.hypot(1, np.abs(step).max() / _LONGEST_STEP)
        if np.abs(step).max() < 1e-11:
            break
    return list(map(star_to_chain, energies * np.exp(x[:, 0]), couplings * np.exp(x[:, 1] / 2)))


def _frequencies(lowest: float, widest: float, per_decade: int) -> tuple[Real, Real]:
    """nu, and the weights w."""
    highest = _HIGHEST * max(widest, lowest)
    nu = np.geomspace(lowest, highest, int(per_decade * np.log10(highest / lowest)))
    return nu, np.sqrt(np.log(nu[1] / nu[0])) * (1 + lowest / nu) / (1 + nu / widest)


def whitening(values: Complex) -> Real:
    """For each matrix Delta, the symmetric W by which W (Delta' - Delta) W stands for Delta' / Delta - 1."""
    sizes, vectors = np.linalg.eigh((values @ values.conj()).real)
    sizes = np.maximum(sizes, 1e-14 * sizes[..., -1:])
    return np.asarray(vectors * sizes[..., None, :] ** -0.25 @ vectors.swapaxes(-2, -1))


def fitted_stars(bath: MatrixHybridization, stars: Sequence[Star], temperature: float) -> list[Star]:
    """The same for the `matrix_stars` of a continuum, whose levels may also turn. None can move into the gap."""
    length, edge, mirror = max(len(star.energies) for star in stars), bath.edge, bath.mirror
    places = np.array([np.pad(star.energies, (0, length - len(star.energies)), "edge") for star in stars])
    couplings = np.array([np.pad(star.couplings, [(0, length - len(star.energies)), (0, 0)]) for star in stars])
    widest = max(np.hypot(places, edge).max(), np.abs(couplings).max())
    nu, w = _frequencies(max(np.pi * temperature, _INSIDE_GAP * edge), widest, _MATRICES_PER_DECADE)
    z, exact = 1j * nu, bath.transform(1j * nu)
    white, (rows, columns) = whitening(exact) * np.sqrt(w)[:, None, None], np.triu_indices(bath.size)
    target, twice = (white @ exact @ white)[:, rows, columns], np.where(rows == columns, 1.0, np.sqrt(2))
    # A coupling changes in units of its own length, and only towards the indices that it mixes with.
    strengths, groups = np.sqrt(np.abs(diagonal(exact)).max(axis=0)) + 1e-150, mixing_groups(np.abs(exact))
    units = np.linalg.norm(couplings / strengths, axis=2, keepdims=True) * strengths / 2
    units *= groups[np.abs(couplings).argmax(axis=2), None] == groups
    images = [(1, white)] if mirror is None else [(1, white), (-1, white @ mirror)]
    x = np.zeros((len(stars), length, 1 + bath.size))
    for _ in range(_STEPS):
        moved, V = places * np.exp(x[..., 0]), couplings + units * x[..., 1:]
        E = np.sign(moved) * np.hypot(moved, edge)
        found, slopes = np.zeros(1, complex), np.zeros((*x.shape, *target.shape), complex)
        for sign, left in images:  # axes (z, level, unknown, frequency, element)
            v, dv = np.einsum("nab,zkb->zkna", left, V), np.einsum("nab,zkb->zkbna", left, units)
            pole = (1 / (z - sign * E[..., None]))[..., None]
            terms = pole * v[..., rows] * v[..., columns]
            found = found + terms.sum(axis=1)
            slopes[:, :, 0] += terms * pole * (sign * moved**2 / E)[..., None, None]
            products = dv[..., rows] * v[:, :, None, :, columns] + dv[..., columns] * v[:, :, None, :, rows]
            slopes[:, :, 1:] += pole[:, :, None] * products
        misfits, jacobian = (
            (twice * (found - target)).reshape(len(x), -1),
            (twice * slopes).reshape(len(x), x[0].size, -1),
        )
        step = _gauss_newton(_parts(misfits), _parts(jacobian), x.reshape(len(x), -1)).reshape(x.shape)
        x += step / np.hypot(1, np.abs(step).max() / _LONGEST_STEP)
        if np.abs(step).max() < 1e-11:
            break
    each = zip(stars, places * np.exp(x[..., 0]), couplings + units * x[..., 1:], strict=True)
    return [Star(moved[: len(star.energies)], V[: len(star.energies)]) for star, moved, V in each]


def _parts(values: Complex) -> Real:
    return np.concatenate([values.real, values.imag], axis=-1)


def _gauss_newton(r: Real, J: Real, x: Real) -> Real:
    """The step of x. Axes are (z, frequency) for r, (z, unknown, frequency) for J = dr/dx, and (z, unknown) for x.

    With m for the mean of r after the step s, each chain has (a^2 J J^T + b^2) s = -(a^2 J r + b^2 x + J m). So the
    work grows only in proportion to the number of chains.
    """
    a2, b2 = _SINGLE_CHAINS**2, _STIFFNESS**2
    normal = a2 * J @ J.swapaxes(1, 2) + b2 * np.eye(x.shape[1])
    alone = -np.linalg.solve(normal, a2 * J @ r[..., None] + b2 * x[..., None])
    by_mean = -np.linalg.solve(normal, J)
    # m = mean_z (r + J^T (alone + by_mean m))
    feedback = np.mean(J.swapaxes(1, 2) @ by_mean, axis=0)
    m = np.linalg.solve(np.eye(len(feedback)) - feedback, np.mean(r + (J.swapaxes(1, 2) @ alone)[..., 0], axis=0))
    return np.asarray(alone[..., 0] + by_mean @ m)
