"""The positive bath that fits a hybridization at Matsubara frequencies, and otherwise stays close to a given shape.

With Delta_j = shape_j s_j on a grid, and c_j for the largest share that point j has in any of the data, it minimizes

    sum_n |fit_n - data_n|^2 / (2 noise_n^2) + sum_j c_j (s_j ln s_j - s_j + 1)

The second term is a relative entropy, so the minimum is unique, smooth and positive, and a gap stays a gap.
"""

from typing import NamedTuple

import numpy as np
import scipy

from hpcnrg.arrays import Array, Complex, Real
from hpcnrg.bath.noise import scatter, useful_count
from hpcnrg.errors import InputError

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_RELATIVE_STEP, _STEPS_PER_WIDTH = 0.12, 120
_MOST_FREQUENCIES = 600
_LEAST_NOISE = 2e-5  # relative
_STIFFNESS = 3.0  # times the noise, so that no feature is made up to follow it
MISFIT_LIMIT = 0.05
_HYBRIDIZATION = "a hybridization, which falls as 1/nu: no G0 or Sigma, and with any constant moved to model.eps_d"


def real_grid(temperature: float, width: float) -> Real:
    """Symmetric about zero: even up to T, then geometric, then even again up to `width`."""
    side = [0.0]
    while side[-1] < width:
        side.append(side[-1] + min(_RELATIVE_STEP * np.hypot(side[-1], temperature), width / _STEPS_PER_WIDTH))
    return np.concatenate([-np.array(side[:0:-1]), side])


def kernel(omega: Real, nu: Array) -> Complex:
    """The hybridization at i nu of a Delta that is 1 at one point of `omega`, and linear between the points."""
    along, half = (1 + _NODES) / 2, np.diff(omega)[:, None] / 2
    poles = half * _WEIGHTS / np.pi / (1j * nu[:, None, None] - omega[:-1, None] - 2 * half * along)
    return np.asarray(np.pad(poles @ (1 - along), ((0, 0), (0, 1))) + np.pad(poles @ along, ((0, 0), (1, 0))), complex)


class Reduced(NamedTuple):
    """`rows` is the kernel's Re and Im over the noise. It equals `left` `basis` `shares`, but for what noise hides."""

    rows: Real
    left: Real
    basis: Real
    shares: Real
    largest: float  # singular value

    @classmethod
    def of(cls, matrix: Complex, sizes: Real, noise: Real, offset: bool) -> "Reduced":
        """`sizes` are those of the data."""
        shares = np.abs(matrix / (sizes + noise)[:, None]).max(axis=0)
        if offset:
            matrix = matrix - weighted_mean(matrix.real, noise)
        rows = np.concatenate([matrix.real, matrix.imag]) / np.tile(noise, 2)[:, None]
        left, values, right = np.linalg.svd(rows / shares, full_matrices=False)
        return cls(rows, left[:, values > 1e-4], (values[:, None] * right)[values > 1e-4], shares, values[0])

    def stiffnesses(self, weight: float) -> Real:
        """From where the shape decides, down to 1."""
        return np.geomspace(max(self.largest**2 * weight, 1.0), 1.0, 24)


def fitted(matrix: Complex, shape: Real, data: Complex, noise: Real, offset: bool = False) -> tuple[Real, float]:
    """Delta on the grid of the `kernel` `matrix`, and the minimum. Newton's method solves the dual problem.

    With `offset`, the fit is free to add a real constant.
    """
    problem, data = Reduced.of(matrix, np.abs(data), noise, offset), data - offset * weighted_mean(data.real, noise)
    rows, basis, c = problem.rows, problem.basis, problem.shares * shape
    target = np.append(data.real, data.imag) / np.tile(noise, 2)
    dual, reduced = np.zeros(len(basis)), target @ problem.left
    for stiffness in problem.stiffnesses(c.mean()):
        dual = _newton(basis, c, reduced, dual, stiffness)
    exponents = dual @ basis
    bath, entropy = shape * np.exp(exponents), c @ (np.exp(exponents) * (exponents - 1) + 1)
    return bath, float(np.sum((rows @ bath - target) ** 2) / 2 + entropy)


def weighted_mean(values: Real, noise: Real) -> Real:
    return np.asarray(np.average(values, axis=0, weights=noise**-2))


def _newton(basis: Real, c: Real, target: Real, x: Real, stiffness: float) -> Real:
    """The minimum of c . exp(x basis) - x . target + stiffness x^2 / 2."""
    for _ in range(60):
        weights = c * np.exp(x @ basis)
        gradient = basis @ weights - target + stiffness * x
        step = -np.linalg.solve(basis * weights @ basis.T + stiffness * np.eye(len(x)), gradient)
        change = step @ basis
        # An exponent is trusted to rise by one, or until its weight begins to count.
        room = np.maximum(1.0, np.log(1e-6 * weights.max() / np.maximum(weights, 1e-300)))
        x = x + step / max(1.0, (change / room).max())
        if weights @ change**2 < 1e-20 * weights.sum():
            break
    return x


class Fit(NamedTuple):
    """`misfit` is what noise does not explain, over the largest value. `unseen` is the weight beyond the data.

    `level` is the constant in the data, and `noisy` says that their scatter has shaped the fit.
    """

    omega: Real
    bath: Real
    misfit: float
    unseen: float
    level: float
    noisy: bool

    @classmethod
    def of(cls, nu: Real, data: Complex, has_level: bool = False, heeds_scatter: bool = True) -> "Fit":
        """The shape is the Gaussian that fits best, and the noise is in the end what the fit leaves."""
        known = scatter(nu, data) * heeds_scatter
        chosen = thinned(useful_count(data, known))
        nu, data, known, temperature = nu[chosen], data[chosen], known[chosen], nu[0] / np.pi
        level = float(np.median(data.real[len(nu) // 2 :])) if has_level else 0.0
        data = data - level
        least = least_noise(np.abs(data))
        noise = np.maximum(500 * least, _STIFFNESS * known)
        noisy = bool((noise > 500 * least).any())
        widths = np.geomspace(nu[0] / 2, nu[-1], 2 + int(2 * np.log(nu[-1] / nu[0])))
        few = np.unique(np.geomspace(1, len(nu), 30).astype(int)) - 1
        trials = [_from_gaussian(nu[few], data[few], noise[few], temperature, width, has_level) for width in widths]
        width = widths[np.argmin([trial.score for trial in trials])]
        for _ in range(3):
            omega, bath, constant, residual, _ = _from_gaussian(nu, data, noise, temperature, width, has_level)
            noise = noise_left(np.abs(residual), least)
        if (misfit := bias(residual) / np.abs(data).max()) > MISFIT_LIMIT:
            demand = "G0, which falls as 1/(i nu)" if has_level else _HYBRIDIZATION
            raise InputError(
                f"bath: no positive bath fits these values; the best misses them by {100 * misfit:.2g} %. They must "
                f"be {demand}."
            )
        if np.abs(data.real).max() <= 1e-9 * np.abs(data).max():
            bath, constant = (bath + bath[::-1]) / 2, 0.0
        masses = bath * np.gradient(omega)
        unseen = float(masses[np.abs(omega) > nu[-1]].sum() / masses.sum())
        return cls(omega, bath, misfit, unseen, level + constant, noisy)


def least_noise(sizes: Real) -> Real:
    return np.asarray(_LEAST_NOISE * (sizes + 0.1 * sizes.max()))


def noise_left(residuals: Real, least: Real) -> Real:
    """What the next fit takes for the noise."""
    variance = np.abs(scipy.ndimage.uniform_filter1d(residuals**2, 9)) / 2
    return np.hypot(least, _STIFFNESS * np.sqrt(variance))


def thinned(count: int) -> list[int]:
    """All low frequencies, and fewer and fewer high ones."""
    sparse = np.geomspace(1, count, _MOST_FREQUENCIES).astype(int) - 1
    return sorted({*range(min(count, _MOST_FREQUENCIES // 2)), *sparse.tolist()})


class _Trial(NamedTuple):
    omega: Real
    bath: Real
    constant: float
    residual: Complex
    score: float


def _from_gaussian(nu: Real, data: Complex, noise: Real, temperature: float, width: float, offset: bool) -> _Trial:
    omega = real_grid(temperature, 5 * width)
    matrix, shape = kernel(omega, nu), np.exp(-((omega / width) ** 2) / 2)
    shape *= np.median(np.abs(data / (matrix @ shape)))
    bath, score = fitted(matrix, shape, data, noise, offset)
    constant = float(weighted_mean((data - matrix @ bath).real, noise)) if offset else 0.0
    return _Trial(omega, bath, constant, matrix @ bath + constant - data, score)


def bias(residual: Complex) -> float:
    """The largest mean over an octave of frequencies, less three times its standard error."""
    octaves = np.split(residual, 2 ** np.arange(int(np.log2(len(residual)))))
    excesses = (abs(run.mean()) - 3 * np.sqrt(np.sum(np.abs(np.diff(run)) ** 2) / 2) / len(run) for run in octaves)
    return max(0.0, *excesses)
