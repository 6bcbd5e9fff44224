"""Sums over k and thermodynamics, against free electrons."""

import time
import warnings
from functools import partial

import numpy as np

import hpcnrg
from tests.dmft.test_lattice import square, write_hr
from tests.truth import free_lattices as free
from tests.truth.continuum import free_thermodynamics
from tools.evidence import report
from tools.evidence.runs import STORE

# At U = 0 the impurity's G follows from the bath, and its vertex vanishes, whatever the chains.
FEW_STATES = {"nrg": {"Lambda": 12.0, "nz": 1, "keep": 12}, "psf": {"bins_per_decade": 1}}
TARGET = {"accuracy": {"target": 0.01}}
_FREE = [(0.0, 1e-6, 0.04), (0.03, 3e-4, 0.04), (-0.02, 1e-8, 0.007), (0.15, 1e-3, 0.1), (0.0, 1e-7, 1e-4)]
_INTERACTING = [
    ({"U": 0.2, "T": 1e-6}, 0.03),
    ({"U": 0.5, "T": 1e-8}, 0.03),
    ({"U": 0.4, "eps_d": -0.12, "T": 1e-6}, 0.04),
]


def _run(tables: dict) -> hpcnrg.Result:
    with warnings.catch_warnings(action="ignore"):
        return hpcnrg.run(tables)


def _lattices() -> list[tuple]:
    """Name, table, orbitals, the exact local G, a van Hove energy, and the q that reverses the band."""
    STORE.mkdir(parents=True, exist_ok=True)
    plane, space = (write_hr(STORE / f"two_bands_{d}_hr.dat", free.two_bands(d)) for d in (2, 3))
    return [
        ("square", {}, 1, free.rectangle, 0.0, [0.5, 0.5]),
        ("square, t2 = -0.3", {"t2": -0.3}, 1, partial(free.square, t2=-0.3), -1.2, None),
        ("cubic", {"kind": "cubic"}, 1, free.cuboid, -2.0, [0.5] * 3),
        ("two orbitals, plane", plane, 2, partial(free.rectangle, t_x=1.3, t_y=0.7), 1.2, [0.5, 0.5]),
        ("two orbitals, space", space, 2, partial(free.cuboid, t_x=1.3, t_y=0.7), -0.8, [0.5] * 3),
    ]


def momentum_sums() -> None:
    """G(i pi T) and the static chi at U = 0, from T = t/1000 to 100 t, at a van Hove energy and 0.05 t beside it."""
    for name, table, orbitals, local, singular, nesting in _lattices():
        of_g, of_chi, covered, start = [], [], [], time.monotonic()
        for T, mu in ((T, singular + step) for T in (1e-3, 0.03, 1.0, 100.0) for step in (0.0, 0.05)):
            model = {"U": 0.0, "T": T} | ({"kind": "kanamori", "orbitals": 2} if orbitals > 1 else {})
            corner = nesting or [0.5, 0.5]
            tables = {"susceptibility": {"q": [[0.0] * len(corner), corner]}, "matsubara": {"n": [0]}}
            result = _run({"model": model, "lattice": table | {"mu": mu}, **tables, **FEW_STATES})
            g, g_error = (result[f"matsubara/{x}/up"].ravel()[0] for x in ("G", "G_error"))
            exact_g = local(np.array([mu + 1j * np.pi * T]))[0]
            at_corner = (
                free.nested_chi(local, mu, T)
                if nesting
                else free.lindhard(partial(square, t2=-0.3), corner, mu, T, int(50 + 8 / T))
            )
            exact_chi = orbitals * np.array([free.uniform_chi(local, mu, T), at_corner])
            chi, chi_error = result["lattice/chi/spin"][0], result["lattice/chi_error/spin"][0]
            of_g.append(abs(g / exact_g - 1))
            of_chi.append(np.abs(chi / exact_chi - 1).max())
            covered += [abs(g - exact_g) <= g_error + 1e-6 * abs(g), *(np.abs(chi - exact_chi) <= chi_error)]
        report.percent(f"{name}: G", max(of_g), 0.005)
        report.percent(f"{name}: chi", max(of_chi), 0.005)
        report.value(
            f"{name}: covered by the stated errors, in {time.monotonic() - start:.0f} s", f"{np.mean(covered):.0%}"
        )


THERMAL_CASES = [
    {"model": model, "bath": {"Delta": Delta}, "thermodynamics": {}}
    for model, Delta in [({"U": 0.0, "eps_d": level, "T": T}, Delta) for level, T, Delta in _FREE] + _INTERACTING
]


def entropy_and_moment(result: hpcnrg.Result, suffix: str = "") -> np.ndarray:
    """S and T chi, or with a suffix their errors."""
    found = result["thermodynamics"]
    return np.array([found[f"entropy{suffix}"], found["T"] * found[f"chi{suffix}"]])


def true_thermodynamics(tables: dict, T: np.ndarray) -> np.ndarray:
    """Exact at U = 0, and else from finer chains."""
    if not tables["model"]["U"]:
        return np.array(free_thermodynamics(tables["bath"]["Delta"], tables["model"]["eps_d"], T))
    finer = {"nrg": {"Lambda": 2.8, "nz": 6, "keep": 2500}, "accuracy": {"estimate": False}}
    return entropy_and_moment(_run(tables | finer))


def thermodynamics() -> None:
    """S and T chi with a target of 0.01, at all default temperatures: at U = 0, and with U against finer chains."""
    for tables in THERMAL_CASES:
        result, model = _run(tables | TARGET), tables["model"]
        true = true_thermodynamics(tables, result["thermodynamics/T"])
        values, errors = entropy_and_moment(result), entropy_and_moment(result, "_error")
        ratios, name = errors / np.abs(values - true), ", ".join(f"{key} = {value:g}" for key, value in model.items())
        report.at_least(f"{name}: stated over true, least", ratios.min(), 1)
        report.value(
            "  median, and the largest relative error",
            f"{np.median(ratios):.1f}, {np.abs(values / true - 1).max():.2%}",
        )
        report.percent("  the largest stated error, over ln 4 or 1/4", result["checks/thermodynamics_error"], 0.01)
