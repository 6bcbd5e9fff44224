"""The iterations of a DMFT loop so far, and the mean field that is to be tried next."""

import dataclasses
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy

from hpcnrg.arrays import Complex, Real
from hpcnrg.dmft.embedding import Embedding, MeanField
from hpcnrg.spectra.propagator import SelfEnergy

_MEMORY = 5


class Iteration(NamedTuple):
    """`restarts` says that the mixing forgets the iterations before this one."""

    tried: MeanField
    found: MeanField
    change: float
    filling: float
    restarts: bool


@dataclass(frozen=True, eq=False)
class History:
    """`field` is the best so far. `sigma` is the last broadened self-energy, with axes (omega, flavour).

    `sharp` is the same without broadening, if the loop has converged and was stored with it. The result shows
    that, unless the input asks for `broadened` functions.
    `error` is the estimated one of Sigma, once the loop has `converged`, or has just been `refined` to finer settings.
    A loop that was lost and done again has in `identity` the keys by which the stored PSFs know its bath,
    and in `grid_sizes` the points of their grids.
    """

    embedding: Embedding
    field: MeanField
    iterations: Sequence[Iteration] = ()
    sigma: Complex = dataclasses.field(default_factory=lambda: np.zeros((0, 0), complex))
    error: float = 0.0
    converged: bool = False
    refined: bool = False
    sharp: SelfEnergy | None = None
    broadened: bool = False
    identity: dict[str, Any] = dataclasses.field(default_factory=dict)
    grid_sizes: dict[str, int] = dataclasses.field(default_factory=dict)

    def proposal(self) -> tuple[MeanField, bool]:
        """Anderson's mixing, and whether it restarts. It would also find unstable solutions, by going upstream."""
        if self.refined or not self.iterations:
            return self.field, True
        start = max(i for i, iteration in enumerate(self.iterations) if iteration.restarts)
        recent, embedding = self.iterations[start:], self.embedding
        sizes = np.abs(recent[0].found.baths @ embedding.kernel.T).max(axis=1, keepdims=True)
        units = np.append(np.sqrt(np.abs(embedding.kernel[0])) / sizes, 1 / embedding.lattice.half_bandwidth)
        tried = [units * np.append(one.tried.baths, one.tried.mu) for one in recent]
        found = [units * np.append(one.found.baths, one.found.mu) for one in recent]
        mixed = _mixed(tried[0], found)
        if not (mixed - tried[-1]) @ (found[-1] - tried[-1]) > 0:
            return self.field, True
        # Where the mixing overshoots towards zero, a gap may open fast, but no weight turns negative.
        baths = np.maximum((mixed / units)[:-1].reshape(self.field.baths.shape), 1e-3 * self.field.baths)
        mu = self.field.mu if self.field.mu == recent[0].tried.mu else float(mixed[-1] / units[-1])
        return MeanField(baths, mu), False


class _Unknown(Exception):
    """SciPy has asked for an iteration that is yet to be done."""


def _mixed(start: Real, found: Sequence[Real]) -> Real:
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
