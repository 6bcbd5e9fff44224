"""Solves one impurity for DCore: python -m hpcnrg.dcore.step FOLDER [OMEGA_MIN OMEGA_MAX POINTS]"""

import json
import shutil
import sys
import warnings
from pathlib import Path

from hpcnrg.parallel.environment import limit_threads

limit_threads()  # before NumPy loads

import numpy as np  # noqa: E402

from hpcnrg.api.run import run  # noqa: E402
from hpcnrg.arrays import Array  # noqa: E402
from hpcnrg.dcore.plugin import OPTIONS, PROBLEM, REAL_SOLUTION, SOLUTION  # noqa: E402
from hpcnrg.dcore.problem import Problem  # noqa: E402
from hpcnrg.errors import HpcnrgError  # noqa: E402
from hpcnrg.model import SPINS  # noqa: E402
from hpcnrg.parallel.environment import is_first_process  # noqa: E402


def solve(folder: Path, omega: list[float]) -> None:
    with np.load(folder / PROBLEM) as stored:
        problem = Problem.of(float(stored["beta"]), stored["G0"], stored["U"], stored["rotations"])
    tables, (_, orbitals, count) = problem.tables(json.loads((folder / OPTIONS).read_text())), problem.baths.shape
    group, out = ("spectral", folder / "hpcnrg_real") if omega else ("matsubara", folder / "hpcnrg")
    tables[group] = {"omega": np.linspace(omega[0], omega[1], int(omega[2]))} if omega else {"n": count}
    with warnings.catch_warnings(action="ignore"):
        result = run(tables | {"vertex": {"estimator": "none"}}, out)

    def of_spins(name: str) -> Array:
        return np.reshape([result[f"{group}/{name}/{spin}"] for spin in SPINS], (2, -1, orbitals, orbitals))

    if not is_first_process():
        return
    sigma, solution = of_spins("Sigma"), folder / (REAL_SOLUTION if omega else SOLUTION)
    error = of_spins("Sigma_error") if f"{group}/Sigma_error" in result else np.full(sigma.shape, np.nan)
    np.savez(solution, Sigma=problem.for_dcore(sigma), Sigma_error=np.abs(problem.for_dcore(error)))
    if not omega:  # each iteration would keep its eigenvectors
        shutil.rmtree(out / "checkpoints")
    stated = f", with an error of {100 * result['checks/sigma_error']:.2g} %" if "checks/sigma_error" in result else ""
    print(f"hpcnrg: Sigma is in {out / 'result.h5'}{stated}", *(f"Warning: {x}" for x in result.warnings), sep="\n")


if __name__ == "__main__":
    try:
        solve(Path(sys.argv[1]), list(map(float, sys.argv[2:])))
    except HpcnrgError as failure:
        if is_first_process():
            print(f"hpcnrg: error: {failure}", file=sys.stderr)
        sys.exit(failure.exit_code)
