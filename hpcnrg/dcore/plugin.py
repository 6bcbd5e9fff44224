"""Runs in DCore's Python, where hpcnrg cannot be imported: plugin.py TASK INPUT.ini RANKS HPCNRG_PYTHON

Each impurity problem goes to `hpcnrg.dcore.step`, through files in DCore's work folder.
"""

from __future__ import annotations

import importlib
import json
import shlex
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

PROBLEM, OPTIONS, SOLUTION, REAL_SOLUTION = "problem.npz", "options.json", "solution.npz", "real_solution.npz"
_LATEST = Path("work/hpcnrg_latest.json")  # for each shell, the folder of its last problem


class Launcher:
    """Starts hpcnrg with the launcher beside its Python if there is one, since DCore's may be of another MPI."""

    def __init__(self, ranks: int, python: str) -> None:
        self._ranks, self._python = ranks, python

    def __call__(self, folder: Path, launcher_of_dcore: str, *omega: str) -> Any:
        own = Path(self._python).with_name("mpiexec")
        launcher = [str(own), "-n", str(self._ranks)] if own.is_file() else shlex.split(launcher_of_dcore)
        command = [*(launcher if self._ranks > 1 else []), self._python, "-m", "hpcnrg.dcore.step", str(folder), *omega]
        sys.stdout.flush()
        if code := subprocess.run(command, stdin=subprocess.DEVNULL, check=False).returncode:
            print(f"hpcnrg could not solve the impurity in {folder}.", file=sys.stderr)
            sys.exit(code)
        return np.load(folder / (REAL_SOLUTION if omega else SOLUTION))


def loop(ini: str, ranks: int, step: Launcher) -> None:
    solvers, latest, index = importlib.import_module("dcore.impurity_solvers"), {}, _LATEST.absolute()
    base: Any = solvers.base.SolverBase

    class Solver(base):
        def name(self) -> str:
            return "hpcnrg"

        def solve(self, rot: Any, mpirun_command: str, params: dict[str, Any]) -> None:
            """`rot` has a rotation of the orbitals for each spin, or is None."""
            options, folder = dict(params), Path.cwd()
            latest[options.pop("random_seed_offset") // 1000] = str(folder), mpirun_command
            g0 = np.array([self._G0_iw[name].data for name in self.block_names])
            turns = np.array([np.eye(g0.shape[-1]) if rot is None else rot[name] for name in self.block_names])
            np.savez(PROBLEM, beta=self.beta, G0=g0, U=self.u_mat, rotations=turns)
            Path(OPTIONS).write_text(json.dumps(options))
            sigma = step(folder, mpirun_command)["Sigma"]
            for spin, name in enumerate(self.block_names):
                self._Sigma_iw[name].data[...] = sigma[spin]
                self._Gimp_iw[name].data[...] = np.linalg.inv(np.linalg.inv(g0[spin]) - sigma[spin])
            index.write_text(json.dumps(latest))

    solvers.solver_classes["hpcnrg"] = Solver
    importlib.import_module("dcore.dcore").dcore(ini, ranks)


def real_axis(ini: str, step: Launcher) -> None:
    """Takes the place of dcore_anacont."""
    parser = importlib.import_module("dcore.program_options").create_parser(["post", "post.anacont"])
    parser.read(ini)
    if not _LATEST.is_file():
        sys.exit(f"{_LATEST} does not exist. Run the loop first, in this folder and without --real-axis.")
    given, arrays = parser.as_dict(), dict[str, Any]()
    grid = [given["post.anacont"][key] for key in ("omega_min", "omega_max", "Nomega")]
    for shell, (folder, launcher) in json.loads(_LATEST.read_text()).items():
        found = step(Path(folder), launcher, *map(str, grid))
        for spin in range(2):
            arrays[f"data{2 * int(shell) + spin}"] = found["Sigma"][spin]
            arrays[f"error{2 * int(shell) + spin}"] = found["Sigma_error"][spin]
    (post := Path(given["post"]["dir_post"])).mkdir(parents=True, exist_ok=True)
    np.savez(post / "sigma_w.npz", omega=np.linspace(*grid), **arrays)
    print(f"Wrote {post / 'sigma_w.npz'}, for dcore_spectrum.")


if __name__ == "__main__":
    task, ini, ranks, python = sys.argv[1:]
    try:
        importlib.import_module("dcore")
    except ImportError:
        sys.exit(f"{sys.executable} has no DCore. Name the Python that has it with --python.")
    if task == "loop":
        loop(ini, int(ranks), Launcher(int(ranks), python))
    else:
        real_axis(ini, Launcher(int(ranks), python))
