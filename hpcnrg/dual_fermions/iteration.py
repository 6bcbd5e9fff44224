"""Solving x = f(x) by Anderson's mixing, with a checkpoint after each iteration."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpcnrg.arrays import Real
from hpcnrg.correlators import Steps

SafePoint = Callable[[], None]  # collective: the job may stop here, and would repeat the iteration
_MEMORY = 6
_LONGEST_STEP = 5.0  # over the residual


class FixedPoint(NamedTuple):
    """`change` is the largest element of the last f(x) - x."""

    x: Real
    change: float
    iterations: int


def mixed(tried: Real, residuals: Real, share: float) -> Real:
    """The next x, from the rows of earlier ones. It takes this `share` of their best mixture's residual."""
    dx, dr = np.diff(tried, axis=0), np.diff(residuals, axis=0)
    weights = np.linalg.lstsq(dr.T, residuals[-1], rcond=1e-8)[0] if len(dr) else np.zeros(0)
    step = share * residuals[-1] - weights @ (dx + share * dr)
    excess = np.abs(step).max() / (_LONGEST_STEP * np.abs(residuals[-1]).max() + 1e-300)
    return np.asarray(tried[-1] + step / max(excess, 1.0))


def fixed_point(
    steps: Steps,
    name: str,
    f: Callable[[Real, SafePoint], Real],
    start: Real,
    tolerance: float,
    limit: int,
    share: float,
) -> FixedPoint:
    """Collective, and so is f. It returns the last f(x), after `limit` iterations at most."""
    comm, empty = steps.comm, np.zeros((0, len(start)))
    state = comm.broadcast(steps.recall(name)) or {"tried": empty, "residuals": empty, "count": np.zeros(1, int)}

    def safe_point() -> None:
        steps.keep(name, lambda: state, lasting=True)

    while not len(state["tried"]) or (np.abs(state["residuals"][-1]).max() > tolerance and state["count"][0] < limit):
        x = comm.from_root(lambda: mixed(state["tried"], state["residuals"], share) if len(state["tried"]) else start)
        residual = comm.broadcast(f(x, safe_point) - x)  # so that all ranks decide alike
        for key, row in (("tried", x), ("residuals", residual)):
            state[key] = np.vstack([state[key], row])[-_MEMORY:]
        state["count"] = state["count"] + 1
        steps.worked()
        steps.hasten()
        safe_point()
    x, residual = state["tried"][-1], state["residuals"][-1]
    return FixedPoint(x + residual, float(np.abs(residual).max()), int(state["count"][0]))
