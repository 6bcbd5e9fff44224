"""The few lines that end a run."""

from pathlib import Path

import numpy as np

from hpcnrg.store.result import load


def summary(folder: Path) -> str:
    result = load(folder, groups=("observables", "checks", "nrg"))
    names = ("n_up", "n_dn", "double_occupancy", "Z/up", "one_hole/n_up")
    values = [f"{name} = {result['observables'][name]:.6g}" for name in names if name in result["observables"]]
    lines = [f"Observables: {', '.join(values)}"]
    if "lowest_vertex" in result["observables"]:
        name, value = max(result["observables/lowest_vertex"].items())  # up_dn, or the spinless up_up
        lines.append(f"Vertex at omega = 0, nu = -nu' = pi T: F_{name} = {np.real_if_close(value, 1e6):.5g}")
    if "threshold" in result["observables"]:
        lines.append(f"Threshold, without eps_p: {result['observables/threshold']:.6g}")
    lines.append("Checks: " + ", ".join(f"{name} = {value:.1g}" for name, value in result["checks"].items()))
    lines += [f"Warning: {warning}" for warning in result.warnings] or ["All checks are good."]
    if not result.input.keys() & {"matsubara", "spectral", "keldysh", "zero_temperature", "xas", "rixs"}:
        lines.append("The input asks for no functions. Add a table such as [matsubara].")
    return "\n".join(lines)
