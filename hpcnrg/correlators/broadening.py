"""Broadened retarded factors, int de' delta(e', e) / (w - e' + i0), for a discrete weight at e."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import ClassVar, Protocol

import numpy as np
import scipy

from hpcnrg.arrays import Array, Complex, Real
from hpcnrg.config import WidthTable
from hpcnrg.correlators import relaxation
from hpcnrg.kernels.cache import compiled
from hpcnrg.psf.grid import Grid

_DIRECT_FREQUENCIES = 3000  # for more, interpolating a table is cheaper
_SHARING_ENERGIES = 128
# The least -Im / |factor|. In a hard gap round-off would decide the sign, and a pole of Sigma would magnify it.
_LEAST_DAMPING = 1e-11


class Broadening(Protocol):
    same_for_all: ClassVar[bool]  # whether `multiple` makes no difference

    def retarded(self, omega: Real, grid: Grid, multiple: int = 1, among: Real | None = None) -> Complex:
        """Axes (omega, grid point). `multiple` scales gamma. `among` is a longer list that comes piece by piece."""

    def continued(self, height: float, grid: Grid, multiple: int = 1) -> Complex:
        """The same factor at the frequency i `height`, for each grid point."""

    def width(self, energy: float) -> float:
        """The scale on which the factor varies near this energy."""


@dataclass(frozen=True)
class Lorentzian:
    """Half width gamma + b |e|."""

    b: float
    gamma: float
    same_for_all: ClassVar[bool] = False

    def retarded(self, omega: Real, grid: Grid, multiple: int = 1, among: Real | None = None) -> Complex:
        e = grid.energies
        return np.reciprocal(omega[:, None] - e + 1j * (multiple * self.gamma + self.b * np.abs(e)), dtype=complex)

    def continued(self, height: float, grid: Grid, multiple: int = 1) -> Complex:
        return Lorentzian(self.b, multiple * self.gamma + height).retarded(np.zeros(1), grid)[0]

    def width(self, energy: float) -> float:
        return self.gamma + self.b * abs(energy)


@dataclass(frozen=True)
class LogGaussian:
    """A Gaussian in ln(e'/e), convolved with the Fermi function's derivative, or a Lorentzian, of width gamma.

    The Gaussian is exp(-(ln(e'/e) / sigma - c sigma)^2). The symmetric form, c = 1/4, keeps the heights of
    peaks. The centered one, c = 1/2, keeps their positions.

    `relaxing` is for a bosonic frequency. It broadens the relaxation function in place of the spectrum, so that the
    weight within T of zero stays in the static response. Far above T it changes nothing.
    """

    sigma: float
    gamma: float
    centered: bool = False
    lorentzian: bool = False
    relaxing: bool = False
    same_for_all: ClassVar[bool] = False

    def retarded(self, omega: Real, grid: Grid, multiple: int = 1, among: Real | None = None) -> Complex:
        gamma, among = multiple * self.gamma, omega if among is None else among
        if len(among) <= _DIRECT_FREQUENCIES or self.sigma < 0.05:
            return _direct(self, grid, gamma, np.asarray(omega, float).tobytes())
        reach = int(np.arcsinh(max(among.max(), -among.min()) / gamma)) + 1
        return np.asarray(_table(self, grid, gamma, reach)(np.arcsinh(omega / gamma)))

    def continued(self, height: float, grid: Grid, multiple: int = 1) -> Complex:
        factor = self._analytic(np.zeros(1), height, grid, multiple * self.gamma)
        return (relaxation.tilted(factor, np.array([1j * height]), grid) if self.relaxing else factor)[0]

    def width(self, energy: float) -> float:
        return self.gamma * (1 if self.lorentzian else 2) + self.sigma * abs(energy)

    def _evaluate(self, omega: Real, grid: Grid, gamma: float) -> Complex:
        factor = self._analytic(omega, 0.0, grid, gamma)
        if self.relaxing:
            factor = relaxation.tilted(factor, omega, grid) + 1j * factor.imag * relaxation.balance(omega, grid)
        return factor - 1j * _LEAST_DAMPING * np.abs(factor)

    def _analytic(self, omega: Real, height: float, grid: Grid, gamma: float) -> Complex:
        """The factor of a negative energy is the mirror image of a positive one's: K(w, -e) = -K(-w, e)*."""
        e, omega = grid.energies, np.array(omega, float)
        if not self.sigma:
            return _resolvents(omega, e - 1j * height, gamma, self.lorentzian)
        factor = np.empty((len(omega), len(e)), complex)
        factor[:, e == 0] = _resolvents(omega, np.array([-1j * height]), gamma, self.lorentzian)
        factor[:, e > 0] = self._on_contour(omega, height, e[e > 0], gamma)
        factor[:, e < 0] = -self._on_contour(-omega, height, -e[e < 0], gamma).conj()
        return factor

    def _on_contour(self, omega: Real, height: float, energies: Real, gamma: float) -> Complex:
        """The integrand is analytic for Im e' < 0. On a ray there, the trapezoidal rule in ln e' is exact to 1e-13.

        That holds wherever its nodes begin, so neighbouring energies share them.
        """
        depth = min(self.sigma, 1.2)
        shift = (0.5 if self.centered else 0.25) - (0.5 if self.relaxing else 0.0)
        step, centres = depth / 5, np.log(energies) + self.sigma**2 * shift
        count = int(np.ceil(5.7 * self.sigma / step))
        pieces = []
        for part in np.array_split(centres, 1 + len(centres) // _SHARING_ENERGIES):
            places = np.rint(part / step).astype(int) + np.arange(-count, count + 1)[:, None]
            nodes, rows = np.unique(places, return_inverse=True)
            weights, u = np.zeros((len(nodes), len(part)), complex), (step * places - part - 1j * depth) / self.sigma
            weights[rows.reshape(places.shape), np.arange(len(part))] = np.exp(-(u**2))
            poles = np.exp(step * nodes - 1j * depth) - 1j * height
            pieces.append(_resolvents(omega, poles, gamma, self.lorentzian) @ (weights / weights.sum(axis=0)))
        return np.concatenate(pieces, axis=1)


def broadening_of(table: WidthTable) -> Broadening:
    assert table.gamma is not None
    if table.broadening == "lorentzian":
        return Lorentzian(table.b or 0.0, table.gamma)
    return LogGaussian(table.sigma or 0.0, table.gamma)


def for_bosons(broadening: Broadening, relaxes: bool) -> Broadening:
    """The Lorentzian stays as the paper has it: it evaluates the unbroadened function off the real axis."""
    return replace(broadening, relaxing=True) if relaxes and isinstance(broadening, LogGaussian) else broadening


@lru_cache(maxsize=2)
def _direct(broadening: LogGaussian, grid: Grid, gamma: float, omega: bytes) -> Complex:
    """Every iteration of DMFT asks for the same two tables. They must not be changed."""
    table = broadening._evaluate(np.frombuffer(omega), grid, gamma)
    table.flags.writeable = False
    return table


@lru_cache(maxsize=8)
def _table(broadening: LogGaussian, grid: Grid, gamma: float, reach: int) -> Callable[[Real], Complex]:
    position = np.linspace(-reach, reach, int(24 * reach / min(broadening.sigma, 0.5)))
    return scipy.interpolate.CubicSpline(position, broadening._evaluate(gamma * np.sinh(position), grid, gamma))


@compiled("complex128[::1](float64, float64[::1])")
def _trigamma(x: float, y: Real) -> Complex:
    """psi'(x + i y) for x > 0: the recurrence, then the asymptotic series. Both loops vectorize."""
    out = np.zeros(len(y), np.complex128)
    while x < 10:
        for i in range(len(y)):
            r = complex(x, -y[i]) * (1 / (x * x + y[i] * y[i]))
            out[i] += r * r
        x += 1
    for i in range(len(y)):
        r = complex(x, -y[i]) * (1 / (x * x + y[i] * y[i]))
        s = r * r
        series = 1 / 6 + s * (-1 / 30 + s * (1 / 42 + s * (-1 / 30 + s * (5 / 66 - s * (691 / 2730)))))
        out[i] += r * (1 + r * (0.5 + r * series))
    return out


def _resolvents(omega: Real, poles: Array, gamma: float, lorentzian: bool) -> Complex:
    """1 / (omega - pole), convolved with the Lorentzian or the Fermi function's derivative. Axes (omega, pole)."""
    if lorentzian:
        return np.reciprocal(omega[:, None] - poles + 1j * gamma)
    rate = 0.5 / (np.pi * gamma)
    return -1j * rate * np.transpose([_trigamma(0.5 - rate * p.imag, rate * (p.real - omega)) for p in poles])
