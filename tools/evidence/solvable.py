"""Inputs whose real-frequency results are known without NRG, from tests/truth/continuum.py."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

import hpcnrg
from tests.truth.bethe import kondo_temperature
from tests.truth.continuum import FalicovKimball, FalicovKimballLattice, Free, fermi_liquid_im_sigma

Tables = dict[str, Any]
WEAK = 1e-3  # U over Delta. The next order is then below 0.1 %


class Comparison(NamedTuple):
    """`scale` is what a warning measures the error against."""

    quantity: str
    found: np.ndarray
    stated: np.ndarray
    true: np.ndarray
    scale: np.ndarray | float


@dataclass(frozen=True)
class Case:
    name: str
    tables: Tables
    compare: Callable[[hpcnrg.Result], Iterator[Comparison]]


def _over_largest(quantity: str, found: np.ndarray, stated: np.ndarray, true: np.ndarray) -> Comparison:
    return Comparison(quantity, found, stated, true, np.abs(true).max())


def _im_sigma(group: hpcnrg.Result, omega: np.ndarray, true: np.ndarray, near: float) -> Comparison:
    """Up to `near`, its error counts against its own value, unless that lies outside the band."""
    largest = np.abs(true).max()
    scale = np.where((np.abs(omega) <= near) & (np.abs(true) > 1e-9 * largest), np.abs(true), largest)
    return Comparison("Im Sigma", group["Sigma/up"].imag, group["Sigma_error/up"], true, scale)


def _frequencies(T: float, highest: float, points: int = 20) -> np.ndarray:
    side = np.geomspace(T / 2, highest, points)
    return np.concatenate([-side[::-1], [0.0], side])


def _weak_model(free: Free, U: float) -> Tables:
    """Its levels are those of `free` once the Hartree terms are added."""
    up, down = (free.levels[spin] - U * free.occupation(1 - spin) for spin in (0, 1))
    if free.levels == (0.0, 0.0) and free.bath.get("kind") != "table":
        up = down = -U / 2
    return {"model": {"U": U, "T": free.T, "eps_d": (up + down) / 2, "field": down - up}, "bath": free.bath}


def _weak_u(free: Free) -> float:
    return WEAK * (free.bath.get("Delta") or max(free.bath["values"]))


def weak_spectra(name: str, free: Free) -> Case:
    """Sigma in second order, and chi in zeroth."""
    U, omega = _weak_u(free), _frequencies(free.T, 1.7)

    def compare(result: hpcnrg.Result) -> Iterator[Comparison]:
        found, chi = result["spectral"], free.chi_charge(omega)
        yield _im_sigma(found, omega, U**2 * free.second_order_sigma(omega).imag, 30 * free.T)
        yield _over_largest("chi", found["chi/charge"], found["chi_error/charge"], chi)
        yield _over_largest("Im chi", found["chi/spin"].imag, found["chi_imag_error/spin"], chi.imag / 4)

    return Case(name, _weak_model(free, U) | {"spectral": {"omega": omega}}, compare)


def weak_asymptotics(name: str, free: Free) -> Case:
    """K1 in second order."""
    U, omega = _weak_u(free), _frequencies(free.T, 0.8, 12)

    def compare(result: hpcnrg.Result) -> Iterator[Comparison]:
        for channel, spins, sign in (("t", "up_up", -1), ("a", "up_dn", -1), ("p", "up_dn", 1)):
            found, stated = (result[f"asymptotics/K1_{channel}{x}/{spins}"] for x in ("", "_error"))
            yield _over_largest("K1", found, stated, U**2 * free.channel(channel, spins, sign * omega))

    return Case(name, _weak_model(free, U) | {"asymptotics": {"omega": omega, "nu": [0.0]}}, compare)


def weak_vertex(name: str, free: Free) -> Case:
    """All Keldysh components of F in second order."""
    U, nu, omega = _weak_u(free), _frequencies(2 * free.T, 0.3, 6), [0.0, 2 * free.T, 0.04]
    bare = U / 2 * (np.indices((2,) * 4).sum(axis=0) % 2)

    def compare(result: hpcnrg.Result) -> Iterator[Comparison]:
        for spins in ("up_up", "up_dn"):
            found, stated = result[f"keldysh/F/{spins}"] - bare * (spins == "up_dn"), result[f"keldysh/F_error/{spins}"]
            yield Comparison("F", found, stated, U**2 * free.second_order_vertex(spins, omega, nu), U / 2)

    return Case(name, _weak_model(free, U) | {"keldysh": {"nu": nu, "omega": omega}}, compare)


def fermi_liquid(u: float, Delta: float, over_kondo: float) -> Case:
    """Up to a hundredth of T_K, where the next term is below 0.1 %."""
    T = over_kondo * kondo_temperature(u, Delta)
    omega = np.linspace(0, min(0.01 / over_kondo, 30), 16) * T

    def compare(result: hpcnrg.Result) -> Iterator[Comparison]:
        yield _im_sigma(result["spectral"], omega, fermi_liquid_im_sigma(u, Delta, T, omega), 30 * T)

    tables = {"model": {"U": u * np.pi * Delta, "T": T}, "bath": {"Delta": Delta}, "spectral": {"omega": omega}}
    return Case(f"Fermi liquid, u = {u}, T = {over_kondo} T_K", tables, compare)


def falicov_kimball(name: str, exact: FalicovKimball) -> Case:
    """Strong coupling at any temperature, with sharp band edges. On a lattice, the loop's own spectra are judged."""
    hamiltonian, on_lattice = (
        exact.hamiltonian(hpcnrg.LocalSystem(["d", "f"])),
        isinstance(exact, FalicovKimballLattice),
    )
    tables: Tables = {"model": {"kind": "custom", "hamiltonian": hamiltonian, "orbitals": ["d"], "T": exact.T}}
    tables |= {"lattice": {"kind": "bethe", "mu": 0.0}} if on_lattice else {"bath": exact.bath}

    def compare(result: hpcnrg.Result) -> Iterator[Comparison]:
        found, omega = result["spectral"], result["spectral/omega"]
        yield _im_sigma(found, omega, exact.sigma(omega).imag, 30 * exact.T)
        yield _over_largest("A", found["A/up"], found["A_error/up"], exact.spectral(omega))

    return Case(name, tables | {"spectral": {"omega": _frequencies(exact.T, 0.97 + exact.U / 2 * on_lattice)}}, compare)


def weak_lattice(T: float) -> Case:
    """The DMFT loop's Sigma on the Bethe lattice, in second order."""
    free, U = Free({"kind": "semicircle", "Delta": 0.5}, T), 0.01

    def compare(result: hpcnrg.Result) -> Iterator[Comparison]:
        found, nu = result["lattice"], result["lattice/nu"]
        every = _im_sigma(found, nu, U**2 * free.second_order_sigma(nu).imag, 10 * T)
        yield Comparison(every.quantity, *(values[::6] for values in every[1:]))

    return Case(f"Bethe lattice, T = {T}", {"model": {"U": U, "T": T}, "lattice": {"kind": "bethe"}}, compare)


def box(Delta: float) -> Tables:
    return {"Delta": Delta}


def semicircle(Delta: float) -> Tables:
    return {"kind": "semicircle", "Delta": Delta}


SLOPED = {"kind": "table", "nu": [-1.0, -0.6, 0.1, 0.7], "values": [0.0, 0.3, 0.15, 0.0]}
PEAKED = {"kind": "table", "nu": [-1.0, -0.6, -0.15, 0.0, 0.15, 0.6, 1.0], "values": [0, 0.2, 0.1, 0.3, 0.1, 0.2, 0]}
