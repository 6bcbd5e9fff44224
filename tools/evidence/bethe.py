"""The vertex and Z of the symmetric model against the Bethe ansatz, and how they converge."""

import numpy as np

import hpcnrg
from tests.truth.bethe import fermi_liquid, kondo_temperature
from tools.evidence import report
from tools.evidence.runs import Changes, solved, solved_input

DELTA = 0.004


def run(u: float, label: str, changes: Changes) -> hpcnrg.Result:
    model = {"model.U": u * np.pi * DELTA, "model.T": 1e-5, "bath.Delta": DELTA}
    return solved(f"bethe_u{u:g}_{label}", "02", model | {"matsubara.n": 1, "matsubara.m": 1} | changes)


def errors(u: float, result: hpcnrg.Result) -> tuple[float, float]:
    """The worst relative error of F_up_dn on the eight lowest frequency triples, and that of Z, with their signs."""
    omega, nu = result["matsubara/omega"][:, None, None], result["matsubara/nu"]
    first, second = nu[None, :, None], nu[None, None, :]
    exact = fermi_liquid(u, result.input["bath"]["Delta"])
    lowest = np.maximum(np.abs(first + omega), np.abs(second + omega)) < 1.5 * nu.max()
    deviations = (result["matsubara/F/up_dn"].real / exact.vertex(omega, first, second) - 1)[lowest]
    return deviations[np.argmax(np.abs(deviations))], result["observables/Z/up"] / exact.Z - 1


def bethe_target() -> None:
    """accuracy.target = 0.005 up to u = 2.5, with Delta = D / 1000 and T = T_K / 300."""
    for u in (0.5, 1.0, 1.5, 2.0, 2.5):
        model = {"model.U": u * np.pi * 1e-3, "model.T": kondo_temperature(u, 1e-3) / 300, "bath.Delta": 1e-3}
        result = solved_input(
            f"bethe_u{u:g}_target", model | {"accuracy.target": 0.005, "matsubara.n": 1, "matsubara.m": 1}
        )
        vertex, z = errors(u, result)
        report.percent(f"u = {u}: F, with a stated error of {result['checks/vertex_error']:.2%}", vertex, 0.01)
        report.percent(f"u = {u}: Z", z, 0.01)


def bethe_states() -> None:
    """u = 1 with 300 states, by all three estimators."""
    for estimator in ("symmetric", "asymmetric", "direct"):
        vertex, z = errors(1, run(1, "300_states", {"nrg.keep": 300, "vertex.estimator": estimator}))
        report.percent(f"u = 1, 300 states: F, {estimator}", vertex, 0.03 if estimator == "symmetric" else None)
    report.percent("u = 1, 300 states: Z", z, 0.01)


def bethe() -> None:
    """u = 0.5, 1 and 2 with 300 multiplets."""
    for u in (1, 2, 0.5):
        vertex, z = errors(u, run(u, "300_multiplets", {}))
        report.percent(f"u = {u}, 300 multiplets: F", vertex, 0.01)
        report.percent(f"u = {u}, 300 multiplets: Z", z, 0.01)


def bethe_cold() -> None:
    """u = 2 at a quarter of the temperature. The reference neglects (T / T_K)^2, which is not small in `bethe`."""
    vertex, z = errors(2, run(2, "cold", {"model.T": 2.5e-6}))
    report.percent("u = 2, 300 multiplets: F", vertex, 0.01)
    report.percent("u = 2, 300 multiplets: Z", z, 0.01)


def _varied(u: float, changes: Changes) -> hpcnrg.Result:
    label = "_".join(f"{key.split('.')[1]}={value:g}" for key, value in changes.items()) or "base"
    result = run(u, label, {"nrg.keep_multiplets": 100} | changes)
    vertex, z = errors(u, result)
    discarded = result["checks/discarded_weight"]
    report.value(f"u = {u}, {label}", f"F {vertex:+.3%}  Z {z:+.3%}  discarded weight {discarded:.0e}")
    return result


def convergence() -> None:
    """From 100 multiplets, Lambda = 4, nz = 2 and 8 bins per decade, with one setting changed at a time."""
    base, pruned = (_varied(1, changes)["matsubara/F/up_dn"] for changes in ({}, {"psf.tolerance": 1e-10}))
    report.at_most("change of F by that tolerance", np.abs(pruned / base - 1).max(), 1e-3)
    for key, values in {"nrg.Lambda": (3, 8), "nrg.nz": (1, 4), "psf.bins_per_decade": (4, 12)}.items():
        for value in values:
            _varied(1, {key: value})


def z_averaging() -> None:
    """nz = 1 and 4 at Lambda = 8, where truncation does not hide their effect."""
    for nz in (1, 4):
        _varied(1, {"nrg.Lambda": 8, "nrg.nz": nz})


def kept_states() -> None:
    """u = 2 with 50 and 100 multiplets."""
    for multiplets in (50, 100):
        _varied(2, {"nrg.keep_multiplets": multiplets})
