"""The few lines that end a run."""

from pathlib import Path

import numpy as np

from hpcnrg.store.result import load


def _plus_minus(error: float | None) -> str:
    return "" if error is None else f" +- {error:.2g}"


def summary(folder: Path) -> str:
    result = load(folder, groups=("observables", "checks", "nrg"))
    names = ("n_up", "n_dn", "double_occupancy", "Z/up", "one_hole/n_up")
    found = result["observables"]
    errors = {"Z/up": _plus_minus(found.get("Z_error/up"))}
    values = [f"{name} = {found[name]:.6g}{errors.get(name, '')}" for name in names if name in found]
    lines = [f"Observables: {', '.join(values)}"]
    if "lowest_vertex" in result["observables"]:
        name, value = max(result["observables/lowest_vertex"].items())  # up_dn, or the spinless up_up
        error = _plus_minus(found.get("lowest_vertex_error"))
        lines.append(f"Vertex at omega = 0, nu = -nu' = pi T: F_{name} = {np.real_if_close(value, 1e6):.5g}{error}")
    if "threshold" in result["observables"]:
        lines.append(f"Threshold, without eps_p: {result['observables/threshold']:.6g}")
    lines.append("Checks: " + ", ".join(f"{name} = {value:.1g}" for name, value in result["checks"].items()))
    lines += [f"Warning: {warning}" for warning in result.warnings] or ["All checks are good."]
    if not result.input.keys() & {"matsubara", "spectral", "keldysh", "zero_temperature", "xas", "rixs"}:
        lines.append("The input asks for no functions. Add a table such as [matsubara].")
    return "\n".join(lines)
