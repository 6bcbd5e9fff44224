"""The Keldysh vertex against perturbation theory, the fluctuation-dissipation relations and the Bethe ansatz."""

import numpy as np

import hpcnrg
from tests.truth import kms
from tests.truth.bethe import fermi_liquid
from tests.truth.perturbation import SecondOrder
from tools.evidence import bethe, report
from tools.evidence.runs import solved

PAPERS_ROUTE = {"vertex.estimator": "asymmetric", "keldysh.broadening": "lorentzian"}
RETARDED = [(..., *(int(leg != first) for leg in range(4))) for first in range(4)]


def fluctuation_dissipation() -> None:
    """U/Delta = 5 at the paper's size, on frequencies from T/10 to D."""
    side = np.geomspace(1e-5, 1.0, 21)
    grid = {"keldysh.nu": [*(-side[::-1]).tolist(), 0.0, *side.tolist()], "keldysh.omega": [0.0, 3e-4, 5e-3, 0.1]}
    result = solved("keldysh", "05", grid)["keldysh"]
    for spins in ("up_up", "up_dn"):
        for omega, vertex in zip(result["omega"], result[f"F/{spins}"], strict=True):
            excess = np.abs(kms.violation(vertex, omega, result["nu"], 1e-4)).max()
            report.percent(
                f"{spins}, omega = {omega:g}: violation over largest component", excess / np.abs(vertex).max(), 0.05
            )


def retarded() -> None:
    """The fully retarded components at zero frequency, at u = 1 with 300 multiplets."""
    vertex = bethe.run(1, "300_multiplets", {"keldysh.nu": [0.0]})["keldysh/F/up_dn"][0, 0, 0]
    expected = fermi_liquid(1, bethe.DELTA).F / 2
    report.percent("largest error of F^1222 and its like", max(abs(vertex[k] / expected - 1) for k in RETARDED), 0.05)


def weak_coupling_run(changes: dict[str, str]) -> tuple[hpcnrg.Result, SecondOrder]:
    return solved("weak_coupling", "04", changes), SecondOrder(0.05, 0.1, 1e-3)


def weak_coupling() -> None:
    """Both routes beside second-order perturbation theory at U/Delta = 1/2, where third order matters."""
    for route, changes in (("paper's route", PAPERS_ROUTE), ("default route", {})):
        result, theory = weak_coupling_run(changes)
        expected = theory.keldysh(0.0, result["keldysh/nu"])
        for spins, bare, second in zip(("up_up", "up_dn"), (0.0, theory.bare_keldysh), expected, strict=True):
            difference = np.abs(result[f"keldysh/F/{spins}"][0] - bare - second)
            for name, part in (("component 1222", RETARDED[0]), ("all components", ...)):
                report.percent(f"{route}, {spins}, {name}", difference[part].max() / np.abs(second[part]).max())
