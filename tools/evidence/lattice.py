"""DMFT and chi(q) against Monte Carlo data, published values and exact relations, and what they cost."""

import os
from pathlib import Path

import h5py
import numpy as np

import hpcnrg
from tools.evidence import report
from tools.evidence.runs import STORE, Changes, solved, solved_input, timed, usage

BOSONIC = [0, 1, 2, 4, 8]


def monte_carlo() -> None:
    """Against the data folder of github.com/jaemolihm/fdDGAsolver.jl, which HPCNRG_FDDGA names."""
    folder = Path(os.environ.get("HPCNRG_FDDGA", "data"))
    for name in ("weak_coupling_U2.0", "Krien_point"):
        if not (folder / f"{name}.h5").exists():
            report.value(name, f"not in {folder}", "set HPCNRG_FDDGA", False)
            continue
        with h5py.File(folder / f"{name}.h5") as file:
            given = {key: float(value[()]) for key, value in file["params"].items()}
            # That program stores i Sigma, and takes U/2 out of it and of mu.
            sigma, occupation = file["Σ/data"][112:144] / 1j, file["occ"][()]
            k1 = file["Γ/\N{GREEK SMALL LETTER GAMMA}a/K1/data"][127 + np.array(BOSONIC)]
            core = file["Γ/F0/Ft_p/data"][:, :, 23]
        U, hoppings = given["U"], {"t": given["t1"], "t2": given.get("t2", 0.0), "t3": given.get("t3", 0.0)}
        keys: Changes = {f"lattice.{key}": value for key, value in hoppings.items()}
        keys |= {"model.U": U, "model.T": given["T"], "lattice.mu": given["μ"] + U / 2, "accuracy.target": 0.01}
        result = solved_input(name, keys | {"matsubara.n": 16, "matsubara.m": BOSONIC})
        found = result["matsubara"]
        report.value(f"{name}: occupation", f"{result['observables/n_up']:.5f} for {occupation:.5f}")
        report.percent("Sigma - U/2", np.abs((found["Sigma/up"] - U / 2) / sigma - 1).max(), 0.01)
        report.percent("K1, over its largest value", np.abs(2 * U**2 * found["chi/spin"] - k1).max() / abs(k1[0]), 0.01)
        largest = np.abs(found["F/up_dn"][0]).max()
        report.percent("core, over the largest F", np.abs(found["parts/core/up_dn"][0] - core).max() / largest, 0.01)


def strong_square() -> None:
    """The half-filled square lattice at U = 10 and T = 1, against the tutorial of TRIQS/tprf."""
    keys = {"model.U": 10.0, "model.T": 1.0, "lattice.t": 1.0, "accuracy.target": 0.01}
    found = solved_input("strong_square", keys | {"susceptibility.q": [[0, 0], [0.5, 0.5]]})["lattice/chi/spin"]
    report.near("2 chi/spin at q = 0", 2 * found[0, 0].real, 0.348, 0.00174)
    report.near("at (pi, pi)", 2 * found[0, 1].real, 0.63, 0.005)


def _real_checks(name: str, limit: float | None) -> None:
    checks = hpcnrg.load(STORE / name, "checks")["checks"]
    report.percent("chi(0, omega) over the local one, above 10 T", checks["lattice_conservation"], limit)
    report.percent("Kramers-Kronig integral against the static chi(q)", checks["lattice_kramers_kronig"], limit)


def real_lattice() -> None:
    """Conservation and the Kramers-Kronig relation in the metal of run/14_structure_factor.toml."""
    solved("structure_factor", "14")
    _real_checks("structure_factor", 0.05)


def dmft() -> None:
    """run/11_dmft.toml near half filling, on two ranks: the loop, and the static chi(q) at 100 momenta."""
    seconds, used = timed("dmft", "11", {"lattice.filling": 0.96}), usage("dmft")
    report.at_most("DMFT", used["seconds"]["dmft"], 60, "s")
    report.at_most("the whole run", seconds, 180, "s")
    report.at_most("memory per rank", used["peak_bytes_per_rank"] / 1e9, 2, "GB")


def real_map() -> None:
    """The same model on the real axis, at 60 momenta and 40 frequencies."""
    grid = {"susceptibility.points": 60, "susceptibility.omega": np.geomspace(0.05, 12, 40).tolist()}
    report.at_most("time", timed("real_map", "11", grid | {"accuracy.target": 0.03}) / 60, 30, "minutes")
    report.at_most("memory per rank", usage("real_map")["peak_bytes_per_rank"] / 1e9, 4, "GB")
    _real_checks("real_map", None)
