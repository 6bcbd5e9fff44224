"""Anderson's mixing of mean fields. It would also find unstable solutions, so it never goes upstream."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy

from hpcnrg.arrays import Real
from hpcnrg.dmft.embedding import Embedding, MeanField

NEAR = 0.03  # a change below which the loop is about linear
_MEMORY, _ORDERED_MEMORY = 5, 3
_LEAST_MOMENT = 0.1  # of the last iteration's
_RIDGE = 1e-2


class Iteration(NamedTuple):
    """`restarts` says that the mixing forgets the iterations before this one."""

    tried: MeanField
    found: MeanField
    change: float
    filling: float
    restarts: bool


def mixed(embedding: Embedding, iterations: Sequence[Iteration], field: MeanField) -> tuple[MeanField, bool]:
    """`field` is the last that was found. True says that the mixing restarts."""
    start = max(i for i, iteration in enumerate(iterations) if iteration.restarts)
    recent = iterations[start:]
    sizes = embedding.sizes(recent[0].found)[:, None]
    units = np.append(np.sqrt(np.abs(embedding.kernel[0])) / sizes, 1 / embedding.lattice.half_bandwidth)
    tried = [units * np.append(one.tried.baths, one.tried.mu) for one in recent]
    found = [units * np.append(one.found.baths, one.found.mu) for one in recent]
    guess = _replayed(tried[0], found)
    if not (guess - tried[-1]) @ (found[-1] - tried[-1]) > 0:
        return field, True
    # Where the mixing overshoots towards zero, a gap may open fast, but no weight turns negative.
    baths = embedding.at_least((guess / units)[:-1].reshape(field.baths.shape), 1e-3 * field.baths)
    mu = field.mu if field.mu == recent[0].tried.mu else float(guess[-1] / units[-1])
    return MeanField(baths, mu), False


def closely_mixed(embedding: Embedding, iterations: Sequence[Iteration]) -> MeanField:
    """For a loop that starts near its end, or has a moment, which is a very slow mode near its transition.

    Only the Matsubara frequencies measure that well enough. Slopes that were found with rougher settings are kept.
    """
    memory = _ORDERED_MEMORY if embedding.table.is_ordered else _MEMORY
    last, size = iterations[-1], np.abs(iterations[-1].found.baths @ embedding.kernel.T).max()

    def measured(field: MeanField) -> Real:
        values = np.ravel(field.baths @ embedding.kernel.T / size).view(float)
        return np.append(values, field.mu / embedding.lattice.half_bandwidth)

    def residual(one: Iteration) -> Real:
        return measured(one.found) - measured(one.tried)

    if not (steps := [(old, new) for old, new in pairwise(iterations) if not new.restarts][-memory:]):
        return last.found
    slopes = np.array([residual(new) - residual(old) for old, new in steps])
    overlaps = slopes @ slopes.T
    weights = np.linalg.lstsq(overlaps + _RIDGE**2 * np.diag(np.diag(overlaps)), slopes @ residual(last), rcond=None)[0]

    def moved(share: float) -> MeanField:
        baths = last.found.baths - share * np.tensordot(
            weights, [new.found.baths - old.found.baths for old, new in steps], 1
        )
        mu = last.found.mu - share * weights @ [new.found.mu - old.found.mu for old, new in steps]
        return MeanField(embedding.at_least(baths, 1e-3 * last.found.baths), float(mu))

    if not embedding.table.is_ordered:
        return moved(1.0) if (measured(moved(1.0)) - measured(last.tried)) @ residual(last) > 0 else last.found
    before, found, guess = map(embedding.polarization, (last.tried, last.found, moved(1.0)))
    if (guess - before) @ found * ((found - before) @ found) < 0:
        return last.found
    # The paramagnet is a solution also where it is unstable. So it is approached, but never jumped to.
    lost = float(1 - guess @ found / (found @ found + 1e-300))
    return moved(min((1 - _LEAST_MOMENT) / abs(lost), 1.0) if lost else 1.0)


class _Unknown(Exception):
    """SciPy has asked for an iteration that is yet to be done."""


def _replayed(start: Real, found: Sequence[Real]) -> Real:
    """SciPy's solver replays the known iterations, so that a resumed loop goes on as an unbroken one would."""
    asked: list[Real] = []

    def residual(x: Real) -> Real:
        asked.append(x.copy())
        if len(asked) > len(found):
            raise _Unknown
        return found[len(asked) - 1] - x

    with suppress(_Unknown):
        scipy.optimize.anderson(residual, start, iter=len(found) + 1, alpha=1.0, M=_MEMORY, line_search=None)
    return asked[-1]
