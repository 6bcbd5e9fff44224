"""X-ray absorption and resonant inelastic scattering. T_s = d_s p^+, and energies count from the threshold.

I_XAS(w) = -Im/pi sum S[T_s, T_s^+](e) / (w - e + i Gamma_p)
I_RIXS(w, loss) = sum S[T_s, T_s'^+, T_s', T_s^+](e1, e2, e3) delta(loss - e2)
                  / ((w - e1 - i Gamma_p) (w - e3 + i Gamma_p))
"""

import numpy as np

from hpcnrg.arrays import Real
from hpcnrg.correlators.broadening import LogGaussian
from hpcnrg.correlators.plane import AxisKernel, convolve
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


def _kernel(broadening: LogGaussian, grid: Grid, omega: Real, conjugate: bool = False) -> AxisKernel:
    def function(values: Real) -> np.ndarray:
        retarded = grid.unbiased(broadening.retarded(values, grid))
        return retarded.conj() if conjugate else retarded

    return AxisKernel(omega[:, None], function, len(grid))


def absorption(psf: Real, grid: Grid, omega_in: Real, broadening: LogGaussian) -> Real:
    return -_kernel(broadening, grid, omega_in).apply(psf)[:, 0].imag / np.pi


def scattering(psf: Real, grid: Grid, omega_in: Real, omega_loss: Real, broadening: LogGaussian) -> tuple[Real, Real]:
    """The inelastic spectrum, with axes (omega_in, omega_loss), and the weight of the elastic line at e2 = 0."""
    kernels = [_kernel(broadening, grid, omega_in, conjugate) for conjugate in (True, False)]
    weights = convolve(psf.transpose(0, 2, 1), [kernels])[0, :, 0].real
    elastic = weights[:, grid.below].copy()
    weights[:, grid.below] = 0.0
    losses = lifetime_broadening(0.0, broadening.sigma, grid.temperature)
    return absorption(weights.T, grid, omega_loss, losses).T, elastic
