"""The few lines that end a run."""

from pathlib import Path

import numpy as np

from hpcnrg.arrays import Array
from hpcnrg.store.result import Result, load, orbital_entries

_MOST_COMPONENTS = 4
_LATTICE = ("mu", "mu_error", "filling", "filling_error", "q", "m", "chi", "chi_error", "nu", "Sigma", "Sigma_error")
_FUNCTIONS = {"matsubara", "spectral", "keldysh", "zero_temperature", "xas", "rixs", "thermodynamics", "lattice"}
_FUNCTIONS |= {"asymptotics", "transport"}
_TRANSPORT_UNITS = {
    "resistivity": "hbar/e^2",
    "conductance": "e^2/h",
    "thermopower": "k_B/e",
    "thermal_conductivity": "k_B/hbar",
}


def _plus_minus(error: Array | None) -> str:
    return "" if error is None else f" +- {np.max(error):.2g}"


def _by_orbital(values: Array) -> str:
    listed = ", ".join(f"{value:.6g}" for value in np.ravel(values))
    return f"[{listed}]" if np.ndim(values) else listed


def _visible(value: complex) -> complex:
    return value if abs(value.imag) > 1e-4 * abs(value.real) else value.real


def _vertex(result: Result) -> str:
    vertices = result["observables/lowest_vertex"]
    name = max(vertices)  # up_dn, or the spinless up_up
    values = [
        f"F_{name}{list(entry) or ''} = {_visible(vertices[name][entry]):.5g}"
        for entry in orbital_entries(result, f"observables/lowest_vertex/{name}")
    ]
    error = _plus_minus(result["observables"].get("lowest_vertex_error"))
    return f"Vertex at omega = 0, nu = -nu' = pi T: {', '.join(values[:_MOST_COMPONENTS])}{error}"


def _lattice(found: Result) -> str:
    given = {name: found.get(f"{name}_error") for name in ("mu", "filling")}
    text = "Lattice: " + ", ".join(f"{x} = {found[x]:.6g}{_plus_minus(error or None)}" for x, error in given.items())
    if "chi" in found:
        chi, errors = found["chi/spin"], found.get("chi_error/spin")
        if unstable := np.isnan(chi).any(axis=0).sum():
            return f"{text}, chi/spin is past an instability at {unstable} of {chi.shape[1]} momenta"
        m, q = np.unravel_index(np.abs(chi).argmax(), chi.shape)
        error = _plus_minus(None if errors is None else errors[m, q])
        text += (
            f", largest chi/spin = {chi[m, q].real:.5g}{error} at m = {found['m'][m]}, q = {_by_orbital(found['q'][q])}"
        )
    return text


def _lattice_sigma(found: Result) -> str:
    """Of the first orbital and spin."""
    nu = found["nu"]
    sigma, error = (found[f"{name}/up"].reshape(len(nu), -1)[:, 0] for name in ("Sigma", "Sigma_error"))
    zero, worst = np.abs(nu).argmin(), error.argmax()
    values = (f"{sigma[i].imag:.4g}{_plus_minus(error[i])} at nu = {nu[i]:.3g}" for i in (zero, worst))
    return f"Lattice Im Sigma: {', and least certain '.join(values)}"


def transport_coefficients(found: Result) -> list[str]:
    return [
        f"{name} = {found[name]:.5g}{_plus_minus(found.get(f'{name}_error'))} {unit}"
        for name, unit in _TRANSPORT_UNITS.items()
        if name in found
    ]


def _optical(found: Result) -> str:
    omega, values, place = found["omega"], found["optical"], found["optical"].argmax()
    error = _plus_minus(found["optical_error"][place] if "optical_error" in found else None)
    return f"Optical conductivity: at most {values[place]:.5g}{error} e^2/hbar, at omega = {omega[place]:.4g}"


def summary(folder: Path) -> str:
    result = load(folder, groups=("observables", "checks", "model", "transport", *(f"lattice/{x}" for x in _LATTICE)))
    names = ("n_up", "n_dn", "double_occupancy", "Z/up", "one_hole/n_up")
    found = result["observables"]
    errors = {"Z/up": _plus_minus(found.get("Z_error/up"))}
    values = [f"{name} = {_by_orbital(found[name])}{errors.get(name, '')}" for name in names if name in found]
    lines = [f"Observables: {', '.join(values)}"]
    if "lowest_vertex" in result["observables"]:
        lines.append(_vertex(result))
    if "lattice" in result:
        lines.append(_lattice(result["lattice"]))
    if "lattice/Sigma_error" in result:
        lines.append(_lattice_sigma(result["lattice"]))
    if "transport" in result:
        lines.append(f"Transport: {', '.join(transport_coefficients(result['transport']))}")
    if "transport/optical" in result:
        lines.append(_optical(result["transport"]))
    if "threshold" in result["observables"]:
        lines.append(f"Threshold, without eps_p: {result['observables/threshold']:.6g}")
    lines.append("Checks: " + ", ".join(f"{name} = {value:.1g}" for name, value in result["checks"].items()))
    lines += [f"Warning: {warning}" for warning in result.warnings] or ["All checks are good."]
    if not result.input.keys() & _FUNCTIONS:
        lines.append("The input asks for no functions. Add a table such as [matsubara].")
    return "\n".join(lines)
