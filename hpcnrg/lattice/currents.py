"""The bubble of two currents along the first axis: mean_k Tr (v A_k(nu) v A_k(nu')), with v = dH/dk_x.

Lattice constants are 1, and all orbitals sit at the origin of their cell.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from hpcnrg.arrays import Complex, Real
from hpcnrg.bath.hybridization import Tabulated
from hpcnrg.errors import InputError
from hpcnrg.lattice.bands import Bands
from hpcnrg.lattice.lattice import Lattice, propagators
from hpcnrg.lattice.lines import line_means
from hpcnrg.lattice.order import Nested

_LINES = {0: 1, 1: 48, 2: 12}  # in each further direction, by their number, at the fineness 1
_POINTS = {1: 512, 2: 64, 3: 20}  # in each direction of a plain grid


class Currents(Protocol):
    """zeta has axes (frequency, orbital), and a positive imaginary part."""

    def bubble(self, first: Complex, second: Complex) -> Real:
        """mean_k Tr (v A v A'), for these zeta of A and of A'."""

    def diamagnetic(self, zeta: Complex) -> Complex:
        """-mean_k Tr (v G v G), whose Matsubara sum is the mean of d^2 H / dk_x^2."""


def require_currents(lattice: Lattice) -> None:
    lattice.require_diagonal("[transport]")
    if lattice.bands and 0 not in lattice.bands.spread:
        raise InputError(
            "[transport] is along the first axis, but lattice.file has no hopping along it. Swap the axes."
        )


def currents_of(lattice: Lattice, fineness: float) -> Currents:
    """`fineness` scales the numbers of momenta in each direction."""
    if isinstance(lattice, Nested):
        band = lattice.bands and Bands(lattice.bands.vectors, lattice.bands.matrices[:, :1, 1:])
        if band and 0 not in band.spread:
            return _SeparateBands([None, None])
        function = band.transport_function(fineness) if band else _bethe(lattice.half_bandwidth, fineness)
        e, values = function.nu, function.values  # in a gap, any asymmetry would pass for a current
        return _NestedBand(Tabulated((e - e[::-1]) / 2, (values + values[::-1]) / 2), lattice)
    if lattice.bands is None:
        return _SeparateBands([_bethe(lattice.half_bandwidth, fineness)] * len(lattice.levels))
    if lattice.bands.mixes:
        return _MixingBands(lattice.bands, fineness)
    singles = lattice.bands.singles
    distinct = {single.matrices.tobytes(): single for single in singles if 0 in single.spread}
    functions = {key: single.transport_function(fineness) for key, single in distinct.items()}
    return _SeparateBands([functions.get(single.matrices.tobytes()) for single in singles])


def _bethe(half_bandwidth: float, fineness: float) -> Tabulated:
    """v^2 = (D^2 - e^2) / 3, for which the optical weight is the kinetic energy, as on a chain."""
    e = half_bandwidth * np.sin(np.linspace(-np.pi / 2, np.pi / 2, round(400 * fineness) + 1))
    squares = np.maximum(half_bandwidth**2 - e**2, 0.0)
    return Tabulated(e, squares / 3 * 2 * np.sqrt(squares) / half_bandwidth**2)


class _SeparateBands(NamedTuple):
    """With each band's transport function, the sum over k is done in closed form, at any scattering rate."""

    functions: list[Tabulated | None]

    def bubble(self, first: Complex, second: Complex) -> Real:
        """A A' = Re (G G'* - G G') / (2 pi^2)."""
        total = np.zeros(len(first))
        for function, x, y in zip(self.functions, first.T, second.T, strict=True):
            if function:
                g, h = function.transform(x), function.transform(y)
                mixed, retarded = (g - h.conj()) / (y.conj() - x), _product(function, x, y, g, h)
                total += np.maximum((mixed - retarded).real, 0.0) / (2 * np.pi**2)
        return total

    def diamagnetic(self, zeta: Complex) -> Complex:
        pairs = zip(self.functions, zeta.T, strict=True)
        return -np.sum([_square(function, x) for function, x in pairs if function], axis=0)


class _NestedBand(NamedTuple):
    """The same for a doubled cell with H = eps sigma_x. With p(x, y) = mean_k v^2 / ((x - eps) (y - eps)):

    mean_k Tr (v G v G') = (1 + c) p(z, z') + (1 - c) p(z, -z')        c = (a b' + b a') / (2 z z')
    """

    function: Tabulated
    cell: Nested

    def bubble(self, first: Complex, second: Complex) -> Real:
        (a, b, z), g = self.cell.roots(first), self.function.transform

        def trace(other: Complex) -> Complex:
            a_other, b_other, y = self.cell.roots(other)
            c = (a * b_other + b * a_other) / (2 * z * y)
            same, opposite = (_product(self.function, z, x, g(z), g(x)) for x in (y, -y))
            return np.asarray((1 + c) * same + (1 - c) * opposite)

        return np.asarray(np.maximum((trace(second.conj()) - trace(second)).real, 0.0) / (2 * np.pi**2))

    def diamagnetic(self, zeta: Complex) -> Complex:
        return -2 * _square(self.function, self.cell.roots(zeta)[2])


def _product(function: Tabulated, x: Complex, y: Complex, g: Complex, h: Complex) -> Complex:
    """mean_k v^2 G(x) G(y), by partial fractions. g and h are the transforms at x and y."""
    close = np.abs(y - x) < 1e-3 * x.imag
    products = (g - h) / np.where(close, 1.0, y - x)
    products[close] = _square(function, (x + y)[close] / 2)
    return np.asarray(products)


def _square(function: Tabulated, x: Complex) -> Complex:
    """mean_k v^2 G(x)^2"""
    step = 1e-3 * x.imag + 1e-7 * function.half_bandwidth
    return np.asarray((function.transform(x - step) - function.transform(x + step)) / (2 * step))


@dataclass(frozen=True)
class _MixingBands:
    bands: Bands
    fineness: float

    @cached_property
    def _lines(self) -> Complex:
        """The hoppings along x for each momentum across it, with axes (line, R_x, a, b).

        The grid is shifted off the symmetry points, so that no two lines are equivalent.
        """
        bands, across = self.bands, self.bands.spread[1:]
        count = round(self.fineness * _LINES[len(across)])
        momenta = np.zeros((count ** len(across), bands.dimension))
        for axis, index in zip(across, np.indices((count,) * len(across)), strict=True):
            momenta[:, axis] = (index.ravel() + 0.25) / count
        phases, reach = np.exp(2j * np.pi * momenta @ bands.vectors.T), np.abs(bands.vectors[:, 0]).max()
        rows = [bands.vectors[:, 0] == r for r in range(-reach, reach + 1)]
        return np.stack([np.tensordot(phases[:, row], bands.matrices[row], 1) for row in rows], axis=1)

    @cached_property
    def _momenta(self) -> Real:
        """A plain grid, for functions that are smooth."""
        spread = self.bands.spread
        count = _POINTS[len(spread)]
        momenta = np.zeros((count ** len(spread), self.bands.dimension))
        momenta[:, spread] = np.indices((count,) * len(spread)).reshape(len(spread), -1).T / count
        return momenta

    def _derivative(self, order: int) -> Complex:
        """Of H with respect to k_x, at the `_momenta`."""
        vectors = self.bands.vectors
        return Bands(vectors, (1j * vectors[:, :1, None]) ** order * self.bands.matrices).at(self._momenta)

    @cached_property
    def _speed(self) -> float:
        return float(np.abs(np.linalg.eigvalsh(self._derivative(1))).max())

    def bubble(self, first: Complex, second: Complex) -> Real:
        return line_means(self._lines, np.ascontiguousarray(first), np.ascontiguousarray(second), self._speed)

    def diamagnetic(self, zeta: Complex) -> Complex:
        """By parts it is mean_k Tr (G d^2 H / dk_x^2), which needs fewer momenta."""
        matrices, curvatures = self.bands.at(self._momenta), self._derivative(2)
        return np.array([np.einsum("kab,kba", propagators(matrices, x), curvatures) for x in zeta]) / len(matrices)
