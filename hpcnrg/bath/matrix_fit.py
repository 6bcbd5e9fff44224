"""The positive matrices Delta_j that fit a matrix hybridization at Matsubara frequencies.

This is `fit` with the relative entropy of matrices, tr [Delta (ln Delta - ln shape) - Delta + shape]. So the minimum is

    Delta_j = exp(ln shape_j + sum_k basis_kj X_k)

with symmetric X_k, and is positive whatever the data.
"""

from typing import NamedTuple

import numpy as np

from hpcnrg.arrays import Complex, Real
from hpcnrg.bath import fit
from hpcnrg.bath.channels import mixing_groups
from hpcnrg.bath.noise import scatter, useful_count
from hpcnrg.errors import InputError

_FLOOR = 1e-12  # of the shape's largest eigenvalue
_QUIET = 16  # the lowest frequencies, which tell the channels from the noise
_FIRST_NOISE = 500.0  # times the least


def fitted_matrices(kernel: Complex, shape: Real, data: Complex, noise: Real, offset: bool = False) -> Real:
    """As `fit.fitted`, with matrices on the last two axes of `shape` and `data`. Indices that do not mix stay apart."""
    found, groups = np.zeros(shape.shape), mixing_groups(np.abs(data))
    for members in (np.flatnonzero(groups == group) for group in np.unique(groups)):
        block = np.s_[:, members[:, None], members]
        found[block] = _fitted(kernel, shape[block], data[block], noise, offset)
    return found


def _fitted(kernel: Complex, shape: Real, data: Complex, noise: Real, offset: bool) -> Real:
    problem, units = fit.Reduced.of(kernel, np.abs(data).max(axis=(1, 2)), noise, offset), _units(data.shape[1])
    data = data - offset * fit.weighted_mean(data.real, noise)
    scaled = np.concatenate([data.real, data.imag]) / np.tile(noise, 2)[:, None, None]
    target = problem.left.T @ np.einsum("nab,pab->np", scaled, units)
    sizes, vectors = np.linalg.eigh(shape)
    logarithm = _with_eigenvalues(vectors, np.log(np.maximum(sizes, _FLOOR * sizes.max())))
    dual = np.zeros(target.shape)
    for stiffness in problem.stiffnesses(float(problem.shares @ sizes.max(axis=1)) / len(sizes)):
        dual = _newton(problem, logarithm, target, dual, stiffness)
    exponents, vectors = np.linalg.eigh(logarithm + np.tensordot(problem.basis.T @ dual, units, 1))
    return _with_eigenvalues(vectors, np.exp(exponents))


def _units(size: int) -> Real:
    """An orthonormal basis of the symmetric matrices."""
    pairs = (np.outer(np.eye(size)[a], np.eye(size)[b]) for a, b in zip(*np.triu_indices(size), strict=True))
    return np.array([(x + x.T) / np.linalg.norm(x + x.T) for x in pairs])


def _with_eigenvalues(vectors: Real, eigenvalues: Real) -> Real:
    return np.asarray((vectors * eigenvalues[:, None]) @ vectors.swapaxes(1, 2))


def _newton(problem: fit.Reduced, logarithm: Real, target: Real, x: Real, stiffness: float) -> Real:
    """The minimum of sum_j share_j tr Delta_j - x . target + stiffness x^2 / 2. x has axes (k, element)."""
    basis, units = problem.basis, _units(logarithm.shape[1])
    for _ in range(60):
        exponents, vectors = np.linalg.eigh(logarithm + np.tensordot(basis.T @ x, units, 1))
        weights = problem.shares[:, None] * np.exp(exponents)
        turned = vectors.swapaxes(1, 2)[:, None] @ units @ vectors[:, None]  # axes (j, element, a, b)
        gradient = basis @ np.einsum("jpaa,ja->jp", turned, weights) - target + stiffness * x
        # The derivative of the exponential of a matrix has the divided differences of exp.
        apart = np.maximum(np.abs(exponents[:, :, None] - exponents[:, None]), 1e-9)
        slopes = np.maximum(weights[:, :, None], weights[:, None]) * -np.expm1(-apart) / apart
        curvatures = np.einsum("jpab,jab,jqab->jpq", turned, slopes, turned)
        hessian = np.tensordot(basis[:, None] * basis, curvatures, 1).swapaxes(1, 2).reshape(x.size, x.size)
        step = -np.linalg.solve(hessian + stiffness * np.eye(x.size), gradient.ravel()).reshape(x.shape)
        change = np.einsum("jp,jpab->jab", basis.T @ step, turned)
        # An exponent is trusted to rise by one, or until its weight begins to count.
        room = np.maximum(1.0, np.log(1e-6 * weights.max() / np.maximum(weights, 1e-300))) ** -0.5
        x = x + step / max(1.0, np.linalg.eigvalsh(room[:, :, None] * change * room[:, None]).max())
        if np.sum(slopes * change**2) < 1e-20 * weights.sum():
            break
    return x


class MatrixFit(NamedTuple):
    """`mean` describes the trace over the size. `levels` is the constant in the data."""

    mean: fit.Fit
    bath: Real
    levels: Real

    @classmethod
    def of(cls, nu: Real, data: Complex, has_levels: bool) -> "MatrixFit":
        """The shape is the fit of the trace. Combinations of orbitals that have only noise get no bath."""
        trace = np.einsum("naa->n", data) / data.shape[1]
        mean, known = fit.Fit.of(nu, trace, has_levels), scatter(nu, trace)
        chosen = fit.thinned(useful_count(trace, known))
        nu, data, known, kernel = nu[chosen], data[chosen], known[chosen], fit.kernel(mean.omega, nu[chosen])
        first_guess = np.median(data.real[len(nu) // 2 :], axis=0) * has_levels
        data, weight = data - first_guess, -data[:_QUIET].imag.mean(axis=0)
        sizes, span = np.linalg.eigh(weight)
        wanted = sizes > max(1e-7 * sizes[-1], known[:_QUIET].mean())
        span = np.eye(len(sizes)) if wanted.all() else span[:, wanted]
        shape = np.multiply.outer(mean.bath, span.T @ weight @ span / sizes.mean())
        least = fit.least_noise(np.abs(data).max(axis=(1, 2)))
        noise = np.maximum(_FIRST_NOISE * least, 3 * known)
        for _ in range(3):
            bath = span @ fitted_matrices(kernel, shape, span.T @ data @ span, noise, has_levels) @ span.T
            residual = np.tensordot(kernel, bath, 1) - data
            constant = -fit.weighted_mean(residual.real, noise) * has_levels
            residual += constant
            noise = fit.noise_left(np.abs(residual).max(axis=(1, 2)), least)
        misfits = np.apply_along_axis(fit.bias, 0, residual) / np.abs(data).max()
        if misfits.max() > fit.MISFIT_LIMIT:
            a, b = np.unravel_index(misfits.argmax(), misfits.shape)
            raise InputError(
                f"bath: no positive bath fits these matrices; the best misses the element [{a}, {b}] by "
                f"{100 * misfits.max():.2g} %, most at the frequency {nu[np.abs(residual[:, a, b]).argmax()]:.3g}. "
                "They must be a hybridization, which falls as 1/nu, with any constant moved to model.eps_d and "
                "model.hopping."
            )
        if np.abs(data.real).max() <= 1e-9 * np.abs(data).max():
            bath, constant = (bath + bath[::-1]) / 2, 0 * constant
        return cls(mean._replace(misfit=float(misfits.max())), bath, first_guess + constant)
