"""Leads that mix orbitals, superconductors and the Kondo model, against published and exact values."""

from collections.abc import Iterator

import numpy as np

import hpcnrg
from tests.truth.devices import WILSON, andreev_energy, free_current, rotation, turning_bath, wilson_number
from tools.evidence import report
from tools.evidence.runs import Changes, solved_input, usage

TARGET = {"accuracy.target": 0.01}
PAIRS = {"vertex.estimator": "none", "matsubara.n": [0, 1, 5, 30, 200]}


def junction(phi: float, Delta: float = 0.6, D: float = 10.0) -> Changes:
    return {"lead": [{"Delta": Delta / 2, "D": D, "gap": 1.0, "phase": phase} for phase in (phi, 0.0)]}


def _miss(found: np.ndarray, expected: np.ndarray) -> float:
    """At the worst frequency, over the largest element there."""
    return float(np.max(np.abs(found - expected).max(axis=(1, 2)) / np.abs(expected).max(axis=(1, 2))))


def matrix_baths() -> None:
    """Two unlike orbitals in a rotated basis, and at U = 0 a bath whose eigenvectors turn and eigenvalues cross."""
    levels, baths = np.diag([-0.35, -0.25]), [{"Delta": 0.08}, {"kind": "semicircle", "Delta": 0.15, "D": 0.7}]
    keys = {"model.kind": "kanamori", "model.orbitals": 2, "model.T": 0.005} | PAIRS | TARGET
    hund = keys | {"model.U": 0.3, "model.J": 0.04}
    plain = solved_input("unrotated", hund | {"model.eps_d": np.diag(levels).tolist(), "bath": baths})["matsubara"]
    for angle in (0.3, 2.2):
        turn = rotation(angle)
        turned, expected = turn @ levels @ turn.T, turn @ plain["G/up"] @ turn.T
        leads = [bath | {"to": to.tolist()} for bath, to in zip(baths, turn.T, strict=True)]
        own = {"model.eps_d": np.diag(turned).tolist(), "model.hopping": -turned[0, 1], "lead": leads}
        found = solved_input(f"rotated_{angle}", hund | own)["matsubara"]
        report.percent(f"G, rotated by {angle}", _miss(found["G/up"], expected), 0.01)
        report.at_most("over its stated error", np.max(np.abs(found["G/up"] - expected) / found["G_error/up"]), 1)
    nu, values, transform = turning_bath()
    bath = {"kind": "table", "nu": nu.tolist(), "values": values.tolist()}
    found = solved_input("turning", keys | {"model.U": 0.0, "model.eps_d": [0.05, -0.1], "bath": bath})["matsubara"]
    z = 1j * np.pi * 0.005 * (2 * found["n"] + 1)
    expected = np.linalg.inv(z[:, None, None] * np.eye(2) - np.diag([0.05, -0.1]) - transform(z))
    report.percent("the chains' own G, with turning eigenvectors", _miss(found["G_direct/up"], expected), 0.005)


def superconductor() -> None:
    """The first test of github.com/rokzitko/qdjj_solver, and a junction at U = 0."""
    keys = {"model.U": 2.0, "model.T": 1e-3, "lead": [{"Delta": 0.4, "D": 100.0, "gap": 1.0}]}
    found = solved_input("published_dot", keys | TARGET)["observables"]
    report.percent("singlet-doublet splitting", found["singlet_doublet"] / -0.174387 - 1, 0.005)
    report.percent("its stated error", found["singlet_doublet_error"] / 0.174387)
    report.percent("double occupancy", found["double_occupancy"] / 0.067301 - 1)
    report.at_most("time", usage("published_dot")["seconds"]["total"], 60, "s")
    for phi in (0.5, 2.0, 3.0):
        keys = {"model.U": 0.0, "model.eps_d": 0.2, "model.T": 1e-3} | junction(phi) | TARGET
        free, exact = solved_input(f"free_junction_{phi}", keys), (0.2, 0.6, 10.0, 1.0, phi)
        report.percent(
            f"Andreev energy at phi = {phi}", free["subgap/energies"][-1] / andreev_energy(*exact) - 1, 0.005
        )
        report.percent("current", free["observables/josephson_current"] / free_current(*exact) - 1, 0.005)


def josephson() -> None:
    """The current against 2 dF/dphi. Within one phase, F changes by the integral of <n_up n_dn> over U."""
    nrg = {"nrg": {"Lambda": 4.0, "nz": 2, "keep": 800, "discretization": "fitted"}, "model.T": 1e-3}
    level, phi, step, (nodes, weights) = -1.0, 1.6, 0.05, np.polynomial.legendre.leggauss(3)

    def at(U: float, phase: float) -> hpcnrg.Result:
        keys = nrg | {"model.U": U, "model.eps_d": level} | junction(phase)
        return solved_input(f"josephson_{U:.4f}_{phase:.2f}", keys, ranks=1)["observables"]

    def slope(name: str, U: float) -> float:
        return float(at(U, phi + step)[name] - at(U, phi - step)[name]) / (2 * step)

    def added(first: float, last: float) -> float:
        return (
            (last - first) * weights @ [slope("double_occupancy", first + (last - first) * (1 + x) / 2) for x in nodes]
        )

    of_singlet = free_current(level, 0.6, 10.0, 1.0, phi) + added(0.0, 0.8)
    report.percent("singlet, at U = 0.8", at(0.8, phi)["josephson_current"] / of_singlet - 1, 0.01)
    # The doublet's energy is the singlet's plus the splitting. They cross near U = 1.5.
    of_doublet = of_singlet + added(0.8, 1.5) + 2 * slope("singlet_doublet", 1.5)
    for first, last in ((1.5, 2.5), (2.5, 4.0)):
        of_doublet += added(first, last)
        report.percent(f"doublet, at U = {last}", at(last, phi)["josephson_current"] / of_doublet - 1, 0.01)


def kondo() -> None:
    """Wilson's number, and the entropies of the underscreened and the overscreened spin."""
    keys = {"model.kind": "kondo", "thermodynamics": {}} | TARGET
    found = solved_input("wilson", keys | {"model.J": 0.25, "model.T": 1e-8})["thermodynamics"]
    report.percent("Wilson's number", wilson_number(found) / WILSON - 1, 0.02)
    cases = {
        "spin 1": ({"J": 0.4, "spin": 1, "T": 1e-9}, 1.0),
        "two channels": ({"J": 0.6, "channels": 2, "T": 1e-7}, 0.5),
    }
    for name, (model, bits) in cases.items():
        own = {f"model.{key}": value for key, value in model.items()}
        found = solved_input(name.replace(" ", "_"), keys | own)["thermodynamics"]
        report.percent(f"entropy, {name}", found["entropy"][0] / (bits * np.log(2)) - 1, 0.02)
        report.percent("its stated error", found["entropy_error"][0] / (bits * np.log(2)))


def gap_cases() -> Iterator[tuple[str, Changes, float]]:
    """Names and inputs with few states, and the singlet-doublet splitting with many."""
    models = [
        (2.0, -1.0, 0.4, 100.0, 0.0),
        (3.0, -1.0, 0.9, 10.0, 1.5),
        (0.5, -0.1, 0.1, 5.0, 2.5),
        (20.0, -8.0, 3.0, 100.0, 1.0),
    ]
    for number, (U, level, Delta, D, phi) in enumerate(models):
        keys = {"model": {"U": U, "eps_d": level, "T": 1e-3}, "nrg.discretization": "fitted"} | junction(phi, Delta, D)
        finest = solved_input(f"gap_{number}", keys | {"nrg.Lambda": 3.0, "nrg.keep": 3000})
        for keep in (200, 400, 800):
            own = keys | {"nrg.Lambda": 4.0, "nrg.keep": keep}
            yield f"gap_{number}_{keep}", own, float(finest["observables/singlet_doublet"])


def stated_over_true(result: hpcnrg.Result, true: float) -> np.ndarray:
    return np.array([result["observables/singlet_doublet_error"] / abs(result["observables/singlet_doublet"] - true)])


def gap_errors() -> None:
    """The stated error of the singlet-doublet splitting over the true one, for four dots with 200 to 800 states."""
    ratios = np.concatenate([stated_over_true(solved_input(name, keys), true) for name, keys, true in gap_cases()])
    report.at_least(f"the least of {len(ratios)}", ratios.min(), 1)
    report.value("their median", f"{np.median(ratios):.3g}")
