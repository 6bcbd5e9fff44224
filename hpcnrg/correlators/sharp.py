"""A broadening without bias: a kernel that smooths the chains' levels, and whose low moments vanish.

With x = asinh(e / scale), a weight at x is spread over x + sigma u with the density

    phi(u) = exp(-u^2) L_n^(1/2)(u^2) / sqrt(pi)

for a Laguerre polynomial L. That multiplies a wave exp(i k x) by exp(-s) (1 + s + ... + s^n / n!), with s = (k sigma)^2
/ 4. So a smooth function changes only in the order sigma^(2n + 2). The price is that phi has negative lobes.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar

import numpy as np
import scipy

from hpcnrg.arrays import Array, Complex, Real
from hpcnrg.correlators import relaxation
from hpcnrg.psf.grid import Grid

_DEGREE = 2
_NODES_PER_DEPTH, _REACH = 4, 6.5  # of the trapezoidal rule, which then is exact to 1e-10


@dataclass(frozen=True)
class Sharp:
    """`relaxing` is for a bosonic frequency, as in `LogGaussian`. All operators get the same width."""

    sigma: float
    scale: float
    relaxing: bool = False
    same_for_all: ClassVar[bool] = True

    def retarded(self, omega: Real, grid: Grid, multiple: int = 1, among: Real | None = None) -> Complex:
        factor = self._analytic(omega, grid)
        if self.relaxing:
            factor = relaxation.tilted(factor, omega, grid) + 1j * factor.imag * relaxation.balance(omega, grid)
        return factor

    def continued(self, height: float, grid: Grid, multiple: int = 1) -> Complex:
        z = np.array([1j * height])
        factor = self._analytic(z, grid)
        return (relaxation.tilted(factor, z, grid) if self.relaxing else factor)[0]

    def width(self, energy: float) -> float:
        return self.sigma * float(np.hypot(energy, self.scale))

    def _analytic(self, z: Array, grid: Grid) -> Complex:
        poles, weights = _poles(self.sigma, self.scale, grid)
        return np.asarray(np.reciprocal(z[:, None] - poles) @ weights)


@lru_cache(maxsize=8)
def _poles(sigma: float, scale: float, grid: Grid) -> tuple[Complex, Complex]:
    """phi is analytic, so the integral over x can run below the real axis. Its nodes are poles, with axes (pole, e)."""
    x, depth = np.arcsinh(grid.energies / scale), min(sigma, 1.0)
    step = depth / _NODES_PER_DEPTH
    first, last = (round(end / step) for end in (x[0] - _REACH * sigma, x[-1] + _REACH * sigma))
    nodes = step * np.arange(first, last + 1) - 1j * depth
    squares = ((nodes[:, None] - x) / sigma) ** 2
    weights = np.exp(-squares) * scipy.special.eval_genlaguerre(_DEGREE, 0.5, squares)
    weights[squares.real > _REACH**2] = 0.0
    return scale * np.sinh(nodes), weights / weights.sum(axis=0)
