"""X-ray absorption and resonant inelastic scattering. T_s = d_s p^+, and energies count from the threshold.

I_XAS(w) = -Im/pi sum S[T_s, T_s^+](e) / (w - e + i Gamma_p)
I_RIXS(w, loss) = sum S[T_s, T_s'^+, T_s', T_s^+](e1, e2, e3) delta(loss - e2)
                  / ((w - e1 - i Gamma_p) (w - e3 + i Gamma_p))
"""

import numpy as np

from hpcnrg.arrays import Complex, Real
from hpcnrg.correlators import Axis, LogGaussian
from hpcnrg.correlators.convolution import AxisKernel, Convolution
from hpcnrg.psf.grid import Grid


def absorption_operators(emitter: Real) -> tuple[Real, ...]:
    return emitter, emitter.T


def scattering_operators(absorbed: Real, emitted: Real) -> tuple[Real, ...]:
    return absorbed, emitted.T, emitted, absorbed.T


def lifetime_broadening(gamma_p: float, b: float, temperature: float) -> LogGaussian:
    """A lifetime below T cannot be resolved, and the Fermi function's derivative takes its place."""
    if gamma_p >= temperature:
        return LogGaussian(b, gamma_p, centered=True, lorentzian=True)
    return LogGaussian(b, temperature / 5, centered=True)


def _convolved(psf: Real, grid: Grid, omega: Real, broadening: LogGaussian) -> Complex:
    """Axes (omega, x), for a PSF with axes (e, x), or (e, e', x). Of two factors, the first is advanced."""
    axis = Axis.of(omega, np.arange(len(omega)))

    def retarded(values: Real) -> Complex:
        return grid.unbiased(broadening.retarded(values, grid, among=axis.values))

    functions = [lambda values: retarded(values).conj(), retarded][3 - psf.ndim :]
    kernels = [AxisKernel(axis.values, function, len(grid)) for function in functions]
    return Convolution(psf, [axis] * len(kernels), [kernels]).values()[0]


def absorption(psf: Real, grid: Grid, omega_in: Real, broadening: LogGaussian) -> Real:
    """The first axis of `psf` becomes that of omega_in."""
    values = _convolved(psf.reshape(len(psf), -1), grid, omega_in, broadening)
    return -values.imag.reshape(-1, *psf.shape[1:]) / np.pi


def scattering(psf: Real, grid: Grid, omega_in: Real, omega_loss: Real, broadening: LogGaussian) -> tuple[Real, Real]:
    """The inelastic spectrum, with axes (omega_in, omega_loss), and the weight of the elastic line at e2 = 0."""
    weights = _convolved(psf.transpose(0, 2, 1), grid, omega_in, broadening).real
    elastic = weights[:, grid.below].copy()
    weights[:, grid.below] = 0.0
    losses = lifetime_broadening(0.0, broadening.sigma, grid.temperature)
    return absorption(weights.T, grid, omega_loss, losses).T, elastic
