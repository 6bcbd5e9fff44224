"""`hpcnrg check`: the same sweeps with a backend and on the CPU."""

import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from hpcnrg.arrays import Precision, Real
from hpcnrg.driver.job import Job, Request
from hpcnrg.driver.machine import make_kernels, one_thread_per_rank
from hpcnrg.errors import HpcnrgError
from hpcnrg.kernels.cache import compile_all
from hpcnrg.kernels.cpu import CpuKernels
from hpcnrg.kernels.interface import Kernels
from hpcnrg.nrg.density import thermalize
from hpcnrg.nrg.diagonalize import diagonalize
from hpcnrg.outputs import read_input
from hpcnrg.parallel.comm import SERIAL
from hpcnrg.psf.four_point import FourPointSweep
from hpcnrg.psf.sweep import take_steps
from hpcnrg.psf.three_point import ThreePointSweep
from hpcnrg.psf.two_point import TwoPointSweep
from hpcnrg.psf.view import SolvedChain

STATES = 40, 1200  # the first also lets a GPU compile its kernels
_TOLERANCES: dict[Precision, float] = {np.float64: 1e-10, np.float32: 1e-4}  # over a PSF's largest weight


class _Trial:
    """One 2p, one 3p and one 4p sweep of a doped Anderson model."""

    def __init__(self, states: int) -> None:
        nrg, psf = {"Lambda": 6.0, "nz": 1, "keep": states}, {"bins_per_decade": 6, "tolerance": 1e-9}
        tables = {"model": {"U": 0.5, "eps_d": -0.2, "T": 0.01}, "bath": {"Delta": 0.1}, "matsubara": {}}
        self._job = job = Job.planned(Request(read_input(tables | {"nrg": nrg, "psf": psf})[0], Path()))
        impurity, chains = job.calculation.impurity, job.calculation.chains[0]
        self._shells, _ = thermalize(
            impurity, diagonalize(impurity, chains, job.calculation.truncation), job.temperature
        )

    def run(self, kernels: Kernels, precision: Precision) -> tuple[float, list[Real]]:
        """The seconds, and the PSFs."""
        job, calculation, kernels.precision = self._job, self._job.calculation, precision
        chain = SolvedChain(calculation.impurity, self._shells, calculation.grid, kernels, calculation.psf.tolerance)
        two, three, four = (job.catalog.families(next(x for x in job.tasks if len(x.irreps) == n)) for n in (2, 3, 4))
        start, psfs = time.perf_counter(), []
        pairs = TwoPointSweep(chain, [two], calculation.fine_grid)
        for sweep in (pairs, ThreePointSweep(chain, three), FourPointSweep(chain, four)):
            state = sweep.initial_state()
            for _ in take_steps([sweep], [state]):
                pass
            psfs.append(np.concatenate([array.ravel() for array in sweep.results(state)[0].values()]))
        return time.perf_counter() - start, psfs


def check(backend: str, say: Callable[[str], None]) -> None:
    """The CPU in double precision is the reference, so the backend "numpy" has only its single precision to check."""
    kernels, on_cpu = make_kernels(backend, SERIAL), backend == "numpy"
    say("Loading the CPU's kernels. The first time, compiling them takes a minute or two.")
    compile_all(list(_TOLERANCES)[: 1 + on_cpu])
    failed = False
    with one_thread_per_rank():
        for states in STATES:
            trial = _Trial(states)
            reference, expected = trial.run(CpuKernels(), np.float64)
            say(f"A 2p, a 3p and a 4p sweep with {states} states\n  {'one core, double':18}{reference:7.2f} s")
            for precision in list(_TOLERANCES)[on_cpu:]:
                seconds, psfs = trial.run(kernels, precision)
                deviation = np.max([np.abs(x - y).max() / np.abs(y).max() for x, y in zip(psfs, expected, strict=True)])
                is_right, name = deviation < _TOLERANCES[precision], "double" if precision is np.float64 else "single"
                verdict = f"deviation {deviation:.0e}: {'right' if is_right else 'WRONG'}"
                say(f"  {f'{backend}, {name}':18}{seconds:7.2f} s, {reference / seconds:.2g} times as fast, {verdict}")
                failed |= not is_right
    if failed:
        raise HpcnrgError(
            f"--backend {backend} gives wrong PSFs on this machine. Do not use it, and report this output."
        )
