"""Real frequencies and transport with a target of 0.01 and no other numerical key, against what is known."""

import numpy as np

import hpcnrg
from tests.truth.bethe import kondo_temperature
from tests.truth.continuum import Free, fermi_liquid_im_sigma
from tools.evidence import real_errors, report
from tools.evidence.runs import STORE, solved, solved_input, timed

TARGET = {"accuracy.target": 0.01}


def fermi_liquid() -> None:
    """Im Sigma from 0 to 30 T, at Delta = 0.004 and T = T_K / 600."""
    for u in (0.5, 1.5, 2.0):
        T = kondo_temperature(u, 0.004) / 600
        omega = T * np.linspace(0, 30, 31)
        keys = {"model.U": u * np.pi * 0.004, "model.T": T, "bath.Delta": 0.004, "spectral.omega": omega.tolist()}
        found = solved_input(f"fermi_liquid_{u}", keys | TARGET)["spectral/Sigma/up"].imag
        report.percent(f"u = {u}", np.abs(found / fermi_liquid_im_sigma(u, 0.004, T, omega) - 1).max(), 0.02)


def second_order() -> None:
    """Im Sigma up to 3 Delta, at U = Delta / 100 and Delta = 0.1."""
    omega = np.union1d(np.linspace(0, 0.3, 61), np.geomspace(1e-5, 0.01, 16))
    for T in (1e-4, 0.01, 0.1):
        keys = {"model.U": 1e-3, "model.T": T, "bath.Delta": 0.1, "spectral.omega": omega.tolist()}
        found = solved_input(f"second_order_{T}", keys | TARGET)["spectral/Sigma/up"].imag
        true = 1e-6 * Free({"Delta": 0.1}, T).second_order_sigma(omega).imag
        report.percent(f"T / Delta = {10 * T:g}", np.abs(found / true - 1).max(), 0.01)


def second_order_vertex() -> None:
    """All Keldysh components at U = Delta / 1000 and T = Delta / 100, over the largest second-order term."""
    number = next(i for i, (case, _) in enumerate(real_errors.cases()) if case.name.startswith("F, cold"))
    for spins, one in zip(("up_up", "up_dn"), real_errors.judged(number)[0], strict=True):
        report.percent(spins, np.abs(one.found - one.true).max() / np.abs(one.true).max(), 0.015)


def warm_lattice() -> None:
    """The retarded chi(q) of run/11_dmft.toml, at 13 momenta and 17 frequencies. Ten minutes on two cores."""
    grids = {"susceptibility.points": 13, "susceptibility.omega": [0.0, *np.geomspace(0.05, 12, 16).tolist()]}
    result = solved("warm_lattice", "11", grids)
    for check in ("lattice_conservation", "lattice_kramers_kronig"):
        report.percent(check, result[f"checks/{check}"], 0.02)
    found = result["lattice"]
    corner = np.abs(found["q"] - 0.5).sum(axis=1).argmin()
    ratio = found["chi_retarded/spin"][0, corner].real / found["chi/spin"][0, corner].real
    report.percent("chi/spin at (pi, pi) and omega = 0, against the Matsubara one", ratio - 1, 0.01)
    shares = found["chi_retarded_error/spin"][:, corner] / np.abs(found["chi_retarded/spin"][:, corner]).max()
    report.percent("its largest stated error at any omega, over its largest value", shares.max())


def resistivity() -> None:
    """run/15_resistivity.toml. A rational continuation and an extrapolated kernel outside hpcnrg gave 0.0568."""
    report.at_most("time", timed("resistivity", "15"), 180, "s")
    result = hpcnrg.load(STORE / "resistivity")
    report.value("resistivity", f"{result['transport/resistivity']:.5f} +- {result['transport/resistivity_error']:.5f}")
    report.percent("against 0.0568", result["transport/resistivity"] / 0.0568 - 1, 0.03)
    report.percent("optical sum rule", result["checks/optical_sum_rule"], 0.01)


def conductance() -> None:
    """A dot without interaction, and one at u = 2 and T = T_K / 100."""
    for level, T in ((0.0, 1e-3), (0.15, 0.02), (-0.05, 0.2)):
        keys = {"model": {"U": 0.0, "eps_d": level, "T": T}, "bath.Delta": 0.1, "transport": {}}
        found = solved_input(f"free_dot_{level}", keys | TARGET)["transport/conductance"]
        true, _ = Free({"Delta": 0.1}, T, (level, level)).conductance()
        report.percent(f"U = 0, eps_d = {level}, T = {T}", found / true - 1, 0.002)
    keys = {"model": {"U": 0.02 * np.pi, "T": kondo_temperature(2, 0.01) / 100}, "bath.Delta": 0.01, "transport": {}}
    report.percent("the Kondo limit", solved_input("kondo_dot", keys | TARGET)["transport/conductance"] / 2 - 1, 0.005)
