"""Two and three orbitals against Monte Carlo and exact limits, the t2g example, and DCore (docs/accuracy.md)."""

import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import hpcnrg
from tests.truth.monte_carlo import IMPURITIES
from tools.evidence import report
from tools.evidence.runs import RANKS, ROOT, STORE, Changes, solved_input, timed, usage

THREE_ORBITALS: Changes = {"accuracy.target": 0.035}


class Case(NamedTuple):
    """`truth` is Im Sigma of the first orbital at the input's frequencies, with the standard deviations `noise`."""

    name: str
    keys: Changes
    truth: np.ndarray
    noise: np.ndarray | float

    def miss(self, result: hpcnrg.Result) -> float:
        """The largest relative one, or with noise the weighted mean, since it has one sign and about one size."""
        misses = result["matsubara/Sigma/up"][:, 0, 0].imag / self.truth - 1
        weights = (self.truth / self.noise) ** 2 if np.any(self.noise) else np.abs(misses) == np.abs(misses).max()
        return float(np.average(misses, weights=weights))


def _fresh(name: str, keys: Changes) -> hpcnrg.Result:
    shutil.rmtree(STORE / name, ignore_errors=True)
    return solved_input(name, keys)


def _against_monte_carlo(name: str, keys: Changes, limit: float, stated: float, minutes: float) -> None:
    folder, impurity = name.replace(" ", "_"), IMPURITIES[name]
    result = _fresh(folder, impurity.tables | keys)
    sigma, error = (result[f"matsubara/{x}/up"][:, 0, 0] for x in ("Sigma", "Sigma_error"))
    for n, expected in enumerate(impurity.imaginary):
        report.percent(f"{name}: Im Sigma = {sigma[n].imag:.4f} at n = {n}", sigma[n].imag / expected - 1, limit)
    report.at_most("  Re Sigma at n = 0: its miss", abs(sigma[0].real - impurity.real), error[0])
    report.percent("  the stated error", result["checks/sigma_error"], stated)
    report.value("  settings", str({key: result.input["nrg"][key] for key in ("Lambda", "nz", "keep")}))
    report.at_most("  time", usage(folder)["seconds"]["total"] / 60, minutes, "minutes")
    report.at_most("  memory per rank", usage(folder)["peak_bytes_per_rank"] / 1e9, 4, "GB")


def two_orbitals() -> None:
    """Sigma at U = 4, J = 0.6 and beta = 20 against Monte Carlo."""
    _against_monte_carlo("two orbitals", {"accuracy.target": 0.01}, 0.01, 0.01, 1)


def three_orbitals() -> None:
    """The same for three."""
    _against_monte_carlo("three orbitals", THREE_ORBITALS, 0.03, 0.05, 10)


def _settings(Lambda: float, nz: int, keep: int, discretization: str = "fitted") -> Changes:
    nrg = {"Lambda": Lambda, "nz": nz, "keep": keep, "discretization": discretization, "truncation": "adaptive"}
    return {"nrg": nrg | {"orbital_symmetry": "rotation"}, "psf": {"precision": "single", "tolerance": 1e-9}}


def orbital_cases() -> Iterator[Case]:
    """Monte Carlo, and at lower T orbitals without any interaction between them, for which one orbital is the truth."""
    two = [_settings(14, 2, 800), _settings(8, 3, 3000), _settings(10, 2, 2000, "intervals")]
    three = [_settings(14, 2, 4000), _settings(10, 2, 3000, "intervals")]
    for name, impurity in IMPURITIES.items():
        for keys in two if impurity.model["orbitals"] == 2 else three:
            yield Case(name, impurity.tables | keys, np.array(impurity.imaginary), np.array(impurity.errors))
    apart = {
        "apart, below T_K": ({"U": 0.2, "T": 1e-3}, {"Delta": 0.05}),
        "apart, doped and cold": ({"U": 0.4, "eps_d": -0.12, "T": 2e-4}, {"Delta": 0.05}),
        "apart, with U above D": ({"U": 2.5, "T": 0.01}, {"kind": "semicircle", "Delta": 0.5}),
    }
    for number, (name, (model, bath)) in enumerate(apart.items()):
        common = {"bath": bath, "vertex.estimator": "none", "matsubara.n": [0, 1, 4, 20]}
        one = solved_input(f"apart_{number}", common | {"model": model, "accuracy.target": 0.001})
        for keys in two:
            pair = {"kind": "kanamori", "orbitals": 2, "U_prime": 0.0} | model
            yield Case(name, common | keys | {"model": pair}, one["matsubara/Sigma/up"].imag, 0.0)


def orbital_errors() -> None:
    """The stated error of Sigma over the true one. Most runs have poor settings, so that Monte Carlo can tell it."""
    ratios = []
    for number, case in enumerate(orbital_cases()):
        result = solved_input(f"orbital_errors_{number}", case.keys)
        stated, true, nrg = result["checks/sigma_error"], case.miss(result), case.keys["nrg"]
        ratios.append(stated / abs(true))
        label = f"{case.name}: {nrg['discretization']}, {nrg['Lambda']}, {nrg['nz']}, {nrg['keep']}"
        report.value(label, f"{stated:.2%} for {true:+.2%}")
    report.at_least(f"the share of {len(ratios)} runs that it covers", np.mean(np.array(ratios) >= 1), 0.9)
    report.at_least("the least ratio", min(ratios), 0.7)
    report.at_most("the median ratio", float(np.median(ratios)), 3)


def free_occupation() -> None:
    """At U = 0, the impurity against the lattice: the t2g bands, and three semicircles."""
    model = {"kind": "kanamori", "orbitals": 3, "U": 0.0, "T": 0.025}
    t2g = {"kind": "wannier", "file": str(ROOT / "run" / "21_t2g_hr.dat")}
    for name, lattice in (("t2g", t2g), ("bethe", {"kind": "bethe"})):
        keys = {"model": model, "lattice": lattice | {"filling": 1.0}, "accuracy.target": 0.1}
        report.percent(name, solved_input(f"free_occupation_{name}", keys)["checks/occupation"], 0.003)


def t2g() -> None:
    """run/21_t2g_metal.toml"""
    seconds, result = timed("t2g", "21"), hpcnrg.load(STORE / "t2g")
    Z, error = (result[f"observables/{x}/up"][0] for x in ("Z", "Z_error"))
    report.at_most(f"time, for {result['dmft/iterations']} iterations", seconds / 60, 30, "minutes")
    report.percent(f"the stated error of Z = {Z:.3f}", error / Z, 0.05)
    report.percent("the impurity's occupation against the lattice's", result["checks/occupation"])
    report.value("resistivity", f"{result['transport/resistivity']:.4g} +- {result['transport/resistivity_error']:.2g}")


_DCORE_INPUT = """
[model]
seedname = bethe
lattice = bethe
norb = 2
nelec = 1.5
t = -0.5
kanamori = [(2.0, 1.4, 0.3)]
nk = 120
[system]
fix_mu = True
mu = 1.5
beta = 15.0
n_iw = 128
[impurity_solver]
name = hpcnrg
accuracy.target{float} = 0.02
[control]
max_step = 9
sigma_mix = 0.9
[mpi]
command = env
"""


def dcore() -> None:
    """DCore with hpcnrg against hpcnrg's own loop, on a two-orbital Bethe lattice. It needs `dcore` on the PATH."""
    shutil.rmtree(folder := STORE / "dcore", ignore_errors=True)
    folder.mkdir(parents=True)
    (folder / "bethe.ini").write_text(_DCORE_INPUT)
    with (folder / "log").open("w") as log:
        for command in (["dcore_pre"], [sys.executable, "-m", "hpcnrg", "dcore", "--np", str(RANKS)]):
            subprocess.run(
                [*command, "bethe.ini"], cwd=folder, stdout=log, check=True, env=os.environ | {"PYTHONPATH": str(ROOT)}
            )
    model = {"kind": "kanamori", "orbitals": 2, "U": 2.0, "J": 0.3, "beta": 15.0}
    keys = {"model": model, "lattice": {"kind": "bethe", "mu": 1.5}, "accuracy.target": 0.02}
    own = solved_input("dcore_own", keys | {"vertex.estimator": "none", "matsubara.n": 128})["matsubara/Sigma/up"]
    theirs = np.load(folder / "bethe_sigma_iw.npz")["data0"]
    for name, part in (("Im", np.imag), ("Re", np.real)):
        report.percent(f"{name} Sigma, at worst", np.abs(part(theirs[:, 0, 0]) / part(own[:, 0, 0]) - 1).max(), 0.01)
