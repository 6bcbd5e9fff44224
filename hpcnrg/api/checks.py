"""Warnings for the functions that return arrays, and write no result."""

import warnings
from collections.abc import Mapping

import numpy as np

from hpcnrg.accuracy.real_frequency import spacing_over_width
from hpcnrg.arrays import Array
from hpcnrg.calculation import Calculation
from hpcnrg.correlators import Broadening
from hpcnrg.outputs import OUTPUTS
from hpcnrg.parallel.comm import Comm
from hpcnrg.post import Limit, advice
from hpcnrg.psf.grid import Grid

_UNRESOLVED = "NRG does not resolve this correlator at some of these frequencies"
_REMEDY = "Raise nrg.nz and {keep}, or give sigma and gamma to see it broadened"
_LIMITS = {check: limit for kind in OUTPUTS for check, limit in kind.limits.items()}
_LIMITS["continuation_spread"] = Limit(3e-2, _UNRESOLVED, _REMEDY)


def warn_of(calculation: Calculation, comm: Comm, checks: Mapping[str, float], depth: int) -> None:
    if comm.rank == 0:
        for message in advice.beyond(_LIMITS, checks, calculation.nrg):
            warnings.warn(message, stacklevel=depth)


def warn_if_sharp(
    calculation: Calculation, comm: Comm, table: str, broadening: Broadening, grid: Grid, frequencies: list[Array]
) -> None:
    coarseness = spacing_over_width(broadening, grid, np.abs(frequencies).sum(axis=0).max())
    warn_of(calculation, comm, {f"{table}_spacing_over_width": coarseness}, depth=5)
