"""Stated errors against true ones. The constants of MatsubaraFit were fitted on other models."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

import hpcnrg
from tests.truth.bethe import fermi_liquid, kondo_temperature
from tools.evidence import report
from tools.evidence.runs import Changes, solved_input

BOX = {"matsubara.n": [-60, -8, -1, 0, 7, 59], "matsubara.m": [0, 2]}
LOWEST = np.ix_([0], [2, 3], [2, 3])


def _flat(u: float, Delta: float, over_kondo: float, **model: float) -> Changes:
    """eps_d and field are in units of U and of T_K."""
    U, kondo = u * np.pi * Delta, kondo_temperature(u, Delta)
    keys = {"model.U": U, "model.T": over_kondo * kondo, "bath.Delta": Delta}
    return keys | {"model.eps_d": model.get("eps_d", -0.5) * U, "model.field": model.get("field", 0.0) * kondo}


def _three_peaks(U: float, T: float, width: float, shift: float = 0.0) -> Changes:
    """The shape of a correlated metal's DMFT bath: a quasiparticle peak, Hubbard bands, and their soft tails."""
    side = np.geomspace(1e-3, 5, 150)
    nu = np.concatenate([-side[::-1], side])
    bands = sum(np.exp(-(((nu - shift - sign * U / 2) / 0.6) ** 2)) for sign in (1, -1))
    values = 0.5 / (1 + (nu / width) ** 4) + 0.2 * (1 - 2 * width) * bands
    model = {"model.U": U, "model.eps_d": shift - U / 2, "model.T": T}
    return model | {"bath.kind": "table", "bath.nu": nu.tolist(), "bath.values": values.tolist()}


def _explicit(Lambda: float, nz: int, keep: int, bins: float, **others: object) -> Changes:
    keys = {"nrg.Lambda": Lambda, "nrg.nz": nz, "nrg.keep": keep, "psf.bins_per_decade": bins, "psf.tolerance": 1e-10}
    return keys | {key.replace("__", "."): value for key, value in others.items()}


def _converged(model: Changes) -> Changes:
    """Doping doubles the number of sweeps, and a field multiplies it by six."""
    if model.get("model.eps_d", -model["model.U"] / 2) == -model["model.U"] / 2 and not model.get("model.field"):
        return _target(0.002)
    return _explicit(6, 5, 650, 7.5, nrg__truncation="adaptive", psf__binning="rational", psf__tolerance=1e-9)


def _target(target: float) -> Changes:
    return {"accuracy.target": target}


INSULATOR = {
    "bath.kind": "table",
    "bath.nu": [-2.4, -1.4, -0.4, 0.4, 1.4, 2.4],
    "bath.values": [0, 0.25, 0, 0, 0.25, 0],
}
# name -> the model, and the settings that are judged on it. The truth for "u = ..." is the Bethe ansatz.
CASES: dict[str, tuple[Changes, list[Changes]]] = {
    "u = 0.3": (_flat(0.3, 0.005, 4e-3), [_target(0.02), _explicit(5, 2, 110, 5)]),
    "u = 0.6": (_flat(0.6, 0.004, 2e-3), [_target(0.01), _explicit(8, 2, 210, 7, vertex__estimator="asymmetric")]),
    "u = 1.3": (_flat(1.3, 0.003, 4e-3), [_target(0.015), _explicit(4.5, 1, 170, 6)]),
    "u = 2.1": (_flat(2.1, 0.002, 2e-3), [_target(0.04), _explicit(6, 2, 140, 5)]),
    "u = 3": (_flat(3.0, 0.0015, 1e-3), [_target(0.015), _explicit(7, 1, 220, 6)]),
    "at T_K": (_flat(1.2, 0.03, 1.0), [_target(0.01), _explicit(3, 2, 200, 8), _explicit(14, 1, 300, 6)]),
    "at 10 T_K": (_flat(2.7, 0.02, 10.0), [_target(0.02), _explicit(4, 2, 250, 8), _explicit(6, 1, 400, 7)]),
    "at T_K / 5": (
        _flat(1.9, 0.05, 0.2),
        [_target(0.01), _explicit(4, 2, 300, 8, vertex__estimator="direct"), _explicit(6, 2, 200, 8, nrg__sites=5)],
    ),
    "doped": (
        _flat(2.0, 0.05, 0.5, eps_d=-0.2),
        [_target(0.02), _explicit(5, 2, 150, 5), _explicit(8, 2, 300, 8, psf__binning="nearest")],
    ),
    "in a field": (_flat(1.1, 0.08, 0.6, field=1.5), [_target(0.03), _explicit(6, 1, 150, 5)]),
    "semicircle": (
        {"model.U": 1.5, "model.T": 0.03, "bath.kind": "semicircle", "bath.Delta": 0.5},
        [_target(0.01), _explicit(4, 2, 200, 6), _explicit(16, 2, 200, 4)],
    ),
    "DMFT metal": (_three_peaks(2.3, 0.008, 0.15), [_target(0.02), _explicit(4, 2, 300, 8), _explicit(10, 3, 150, 6)]),
    "DMFT, doped": (_three_peaks(2.0, 0.04, 0.3, 0.4), [_target(0.03), _explicit(4, 1, 150, 6)]),
    "DMFT insulator": ({"model.U": 3.0, "model.T": 0.03} | INSULATOR, [_target(0.02), _explicit(4, 2, 200, 6)]),
}


@dataclass
class Score:
    """Pairs of a stated and a true error, and whether the run warned."""

    quantity: str
    rows: list[tuple[float, float, bool]]

    def report(self) -> None:
        stated, true, warned = np.array(self.rows).T
        name = f"{self.quantity}, {len(true)} cases"
        report.at_least(f"{name}: share that the stated error covers", np.mean(stated >= true), 0.9)
        report.at_least(f"{name}: least stated over true", np.min(stated / true), 0.5)
        report.at_most(f"{name}: median of stated over true", float(np.median(stated / true)), 5)
        report.at_most(f"{name}: largest error without a warning", 100 * true[warned == 0].max(initial=0), 2, "%")


def _runs(name: str, model: Changes, settings: list[Changes]) -> Iterator[tuple[str, hpcnrg.Result]]:
    for i, keys in enumerate(settings):
        label = ", ".join(f"{key.split('.')[1]} {value}" for key, value in keys.items() if key != "psf.tolerance")
        yield label.replace("bins_per_decade", "bins"), solved_input(f"{folder(name)}_{i}", model | keys)


def folder(name: str) -> str:
    return "calibration_" + "".join(letter if letter.isalnum() else "_" for letter in name)


def _dynamic_sigma(result: hpcnrg.Result) -> np.ndarray:
    return result["matsubara/Sigma/up"] - result.input["model"]["U"] * result["observables/n_dn"]


def _warned(result: hpcnrg.Result, check: str) -> bool:
    return any(f"checks/{check}" in warning for warning in result.warnings)


def reference(name: str) -> hpcnrg.Result | None:
    """A far more converged run, unless the Bethe ansatz gives the truth."""
    model, _ = CASES[name]
    return None if name.startswith("u = ") else solved_input(folder(name), model | BOX | _converged(model))


def true_errors(name: str, result: hpcnrg.Result, exact: hpcnrg.Result | None) -> tuple[float, float]:
    """The relative ones of F at the lowest frequencies, and of Sigma."""
    found, nu = result["matsubara/F/up_dn"], result["matsubara/nu"]
    if exact:
        truth = exact["matsubara/F/up_dn"]
        of_sigma = np.abs(_dynamic_sigma(result) / _dynamic_sigma(exact) - 1).max()
    else:
        liquid = fermi_liquid(float(name[4:]), result.input["bath"]["Delta"], 1.0)
        truth = liquid.vertex(0.0, nu[:, None], nu[None, :])[None]
        of_sigma = abs((1 / result["observables/Z/up"] - 1) / (1 / liquid.Z - 1) - 1)
    return np.abs(found[LOWEST] / truth[LOWEST] - 1).max(), of_sigma


def calibration() -> None:
    """F and Sigma against the Bethe ansatz, or a far more converged run. Half an hour on two cores."""
    vertex, sigma, points = Score("F", []), Score("Sigma", []), []
    for name, (model, settings) in CASES.items():
        exact = reference(name)
        print(f"  {name}" + (f": the reference states {exact['checks/vertex_error']:.2%}" if exact else ""))
        for label, result in _runs(name, model | BOX, settings):
            if exact:
                misses = np.abs(result["matsubara/F/up_dn"] - exact["matsubara/F/up_dn"])
                points.append(np.ravel(result["matsubara/F_error/up_dn"] / misses))
            true, true_sigma = true_errors(name, result, exact)
            for score, check, error in ((vertex, "vertex_error", true), (sigma, "sigma_error", true_sigma)):
                score.rows.append((result[f"checks/{check}"], error, _warned(result, check)))
            pairs = (f"{s.quantity} {s.rows[-1][0]:.2%} for {s.rows[-1][1]:.2%}" for s in (vertex, sigma))
            report.value(f"  {label}", ", ".join(pairs))
    vertex.report()
    sigma.report()
    ratios = np.concatenate(points)
    report.at_least(f"F_error, {len(ratios)} points: share that covers the true error", np.mean(ratios >= 1), 0.9)
    report.value("F_error: median of stated over true", f"{np.median(ratios):.3g}")


def _log_grid(lowest: float, highest: float) -> dict[str, object]:
    return {"min": lowest, "max": highest, "points": 12, "scale": "log"}


def _xray(b: float) -> Changes:
    tables = {"omega_in": _log_grid(2e-3, 0.5), "Gamma_p": 4e-3, "b": b}
    keys = {f"{name}.{key}": value for name in ("xas", "rixs") for key, value in tables.items()}
    return keys | {"rixs.omega_loss": np.geomspace(0.03, 0.5, 10).tolist()}


XRAY_CASES: dict[str, tuple[Changes, list[Changes]]] = {  # the first settings give the truth
    "Mahan": (
        {"model.kind": "mahan", "model.U_p": 0.7, "model.T": 2e-4} | _xray(0.8),
        [_explicit(3, 6, 500, 14), _target(0.01), _explicit(4, 1, 60, 6), _explicit(2, 2, 30, 8)],
    ),
    "core hole": (
        {"model.kind": "anderson-core-hole", "model.U": 0.4, "model.U_p": 0.5, "model.T": 2e-4, "bath.Delta": 0.1}
        | _xray(0.8),
        [_explicit(4, 6, 1200, 12), _target(0.01), _explicit(3, 2, 100, 8), _explicit(8, 2, 200, 5)],
    ),
}
XRAY_RESULTS = {"xas": "xas/intensity/up", "rixs": "rixs/intensity/up_up"}


def xray_calibration() -> None:
    """X-ray spectra against finer runs with the same broadening, relative to their maximum."""
    for name, (model, settings) in XRAY_CASES.items():
        (_, exact), *others = _runs(name, model, settings)
        for label, result in others:
            for table, path in ((table, path) for table, path in XRAY_RESULTS.items() if path in exact):
                true = np.abs(result[path] - exact[path]).max() / np.abs(exact[path]).max()
                stated = result[f"checks/{table}_error"]
                text = f"{stated:.2%} for {true:.2%}"
                report.value(f"{name}, {table}: {label}", text, "at least half", stated >= true / 2)
