"""For the functions that return arrays, and write no result: the checks of their frequencies, and their warnings."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from hpcnrg.accuracy.real_frequency import spacing_over_width
from hpcnrg.arrays import Array
from hpcnrg.calculation import Calculation
from hpcnrg.correlators import Broadening
from hpcnrg.errors import InputError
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


def checked_frequencies(values: Sequence[ArrayLike], operators: int, integers: bool) -> list[Array]:
    if len(values) != operators - 1:
        raise InputError(f"{operators} operators take {operators - 1} arrays of frequencies, not {len(values)}.")
    try:
        arrays = np.broadcast_arrays(*map(np.asarray, values))
    except ValueError as error:
        raise InputError("the arrays of frequencies do not broadcast to one shape.") from error
    if not all(a.size and a.dtype.kind in ("iu" if integers else "iuf") and np.isfinite(a).all() for a in arrays):
        raise InputError(f"frequencies must be {'integer indices' if integers else 'real and finite'}, and not empty.")
    limit = 1e14 if integers else 1e30  # as in an input file
    if max(np.abs(array.astype(float)).max() for array in arrays) > limit:
        raise InputError(f"frequencies must lie between {-limit:g} and {limit:g}.")
    return [array.astype(np.int64 if integers else float) for array in arrays]
