"""A(k, nu) along any path, and the Fermi surface, from the hoppings and the Sigma that a result has."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from hpcnrg.arrays import Array, Complex, Real, as_diagonal, by_spin
from hpcnrg.errors import InputError
from hpcnrg.lattice.bands import Bands
from hpcnrg.lattice.elements import Diagonal, elements_of
from hpcnrg.lattice.mesh import Mesh
from hpcnrg.lattice.momenta import path_through, plane_of_momenta
from hpcnrg.lattice.order import at_momenta
from hpcnrg.post.drawing import NU, Axes
from hpcnrg.report.style import Coordinate, Style
from hpcnrg.store import Result, orbital_count

GROUPS = ("dual_fermions", "lattice")
_PATH_POINTS, _SIDE, _FREQUENCIES = 301, 201, 401
_GRIDS = {1: 2048, 2: 128, 3: 32}
_BARE: dict[str, Any] = {"color": "c", "linewidth": 0.8}


@dataclass(frozen=True)
class _Spectrum:
    """That of DMFT if the `group` is "lattice", and else that of the dual fermions."""

    result: Result
    group: str

    @cached_property
    def bands(self) -> Bands:
        if "lattice/hoppings" not in self.result:
            raise InputError(
                "this result has no hoppings. A Bethe lattice and a density of states have no momenta, so draw "
                "lattice/A_k/up. For any other lattice, `hpcnrg post` adds them."
            )
        return Bands(self.result["lattice/hoppings/vectors"][()], self.result["lattice/hoppings/matrices"][()])

    @cached_property
    def _elements(self) -> Diagonal:
        orbitals, mixes = orbital_count(self.result), "b" in self.result.axes("lattice/levels")
        return elements_of(np.zeros(orbitals, int) if mixes else np.arange(orbitals), spins=2)

    def _matrices(self, path: str) -> Array:
        """In the orbitals."""
        values = np.asarray(self.result[path][()])
        if "b" in self.result.axes(path):
            return values
        return as_diagonal(values if orbital_count(self.result) > 1 else values[..., None])

    def _by_element(self, path: str) -> Array:
        return self._elements.of(by_spin(self._matrices(f"{path}/up"), self._matrices(f"{path}/dn")))

    @cached_property
    def _levels(self) -> Real:
        """The model's own, without the lattice's."""
        shifts = self._matrices("lattice/levels")
        return self._by_element("model/levels") - self._elements.of(by_spin(shifts, shifts))

    @property
    def nu(self) -> Real:
        return np.unique(self.result[f"{self.group}/nu"])

    def _at(self, values: Complex, nu: Real) -> Complex:
        """Linear in the frequency, which keeps it causal."""
        own, places = np.unique(self.result[f"{self.group}/nu"], return_index=True)
        if nu.min() < own[0] or nu.max() > own[-1]:
            raise InputError(f"{self.group}/nu runs only from {own[0]:g} to {own[-1]:g}. Run again with a wider grid.")
        if len(own) == 1:
            return values[:1]
        return np.asarray(scipy.interpolate.make_interp_spline(own, values[places], k=1)(nu))

    def a(self, nu: Real, k: Real, least_width: Array | float) -> Real:
        """Per spin, and summed over the orbitals, with axes (k, nu). No peak is narrower than `least_width`."""
        elements = self._elements
        free = np.outer(nu + self.result[f"{self.group}/mu"], elements.unit) - self._levels
        least_width = np.reshape(least_width, (-1, 1))
        if self.group == "dual_fermions":
            on_mesh = self.result["dual_fermions/mesh/Sigma_retarded"][()]
            mesh = Mesh(self.bands, on_mesh.shape[-1])
            zeta = free[:, :1] - mesh.at(self._at(mesh.in_wedge(on_mesh), nu), k) - self.bands.at(k)[:, 0, 0].real
            return np.asarray(-(1 / (zeta.real + 1j * np.maximum(zeta.imag, least_width))).imag.T / np.pi)
        zeta = free - elements.causal(self._at(self._by_element("lattice/Sigma"), nu))
        ordering = self.result.get("lattice/ordering_vector")
        there = None if ordering is None else self.bands.at(k + ordering)
        zeta = zeta.real + 1j * elements.at_least(zeta.imag, least_width * elements.unit)
        g = at_momenta(self.bands.at(k), there, zeta)
        return np.asarray(-g.imag.sum(axis=2).T / (2 * np.pi))

    def bare(self, k: Real) -> Real:
        """The bands without interaction at the same filling, counted from their Fermi level. Axes (k, band)."""
        both, temperature = self._elements.matrices(self._levels), self.result.input["model"]["T"]
        levels = (both[::2, ::2] + both[1::2, 1::2]) / 2
        energies = np.linalg.eigvalsh(self.bands.on_grid(_GRIDS[len(self.bands.spread)]) + levels)
        share, reach = (
            self.result[f"{self.group}/filling"] / (2 * len(levels)),
            np.abs(energies).max() + 50 * temperature,
        )
        mu = scipy.optimize.brentq(
            lambda x: scipy.special.expit((x - energies) / temperature).mean() - share, -reach, reach
        )
        return np.asarray(np.linalg.eigvalsh(self.bands.at(k) + levels) - mu)


def _spectrum(result: Result, group: str) -> _Spectrum:
    """Without a `group`, the best that the result has."""
    if "lattice/A_k" in result and "model/levels" not in result:
        raise InputError("A_k needs the groups model and lattice. Load the whole result, or name its folder.")
    if found := [x for x in ([group] if group else GROUPS) if f"{x}/A_k" in result]:
        return _Spectrum(result, found[0])
    table = "[dual_fermions] with nu" if group == "dual_fermions" else "[lattice]"
    raise InputError(f"this result has no A_k. That needs a single run with {table}.")


def draw_a_k(result: Result, group: str, axes: Axes, style: Style) -> None:
    spectrum = _spectrum(result, group)
    k, own = path_through(spectrum.bands, style.path, _PATH_POINTS), spectrum.nu
    ends = own[style.inside(Coordinate(NU, own))][[0, -1]]
    low, high = ends if style.window is None else np.clip(style.window, *ends)
    nu = np.linspace(low, high, _FREQUENCIES if high > low else 1)
    a = spectrum.a(nu, k, (high - low) / _FREQUENCIES / 2)
    style.map(axes, x := Coordinate.along(k), Coordinate(NU, nu), a, f"A(k, {NU})")
    if style.bands:
        limits = axes.get_ylim()
        axes.plot(x.points, spectrum.bare(k), **_BARE)
        axes.set_ylim(limits)


def draw_fermi_surface(result: Result, group: str, axes: Axes, style: Style) -> None:
    spectrum = _spectrum(result, group)
    if len(spectrum.bands.spread) < 2:
        raise InputError("a Fermi surface needs a lattice of two or three dimensions.")
    side, k = plane_of_momenta(spectrum.bands, _SIDE)
    a = spectrum.a(np.zeros(1), k, spectrum.bands.speed * np.pi / _SIDE).reshape(_SIDE, _SIDE)
    style.map(axes, Coordinate("k₁ / 2π", side), Coordinate("k₂ / 2π", side), a, "A(k, 0)")
    axes.set_aspect("equal")
    for band in spectrum.bare(k).T if style.bands else ():
        if band.min() < 0 < band.max():
            axes.contour(
                side, side, band.reshape(_SIDE, _SIDE).T, [0.0], colors=_BARE["color"], linewidths=_BARE["linewidth"]
            )
