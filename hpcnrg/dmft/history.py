"""The iterations of a DMFT loop so far, and the mean field that is to be tried next."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpcnrg.arrays import Complex
from hpcnrg.dmft.embedding import Embedding, MeanField
from hpcnrg.dmft.mixing import NEAR, Iteration, closely_mixed, mixed
from hpcnrg.spectra.propagator import SelfEnergy


@dataclass(frozen=True, eq=False)
class History:
    """`field` is the best so far. `sigma` is the last broadened self-energy, with axes (omega, element).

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
    borrowed: Sequence[Iteration] = ()  # of neighbouring loops, whose slopes serve the mixing

    def proposal(self) -> tuple[MeanField, bool]:
        """The next mean field, and whether the mixing restarts with it."""
        if self.refined or not self.iterations:
            return self.field, True
        near = [one.change < NEAR for one in self.iterations]
        if self.embedding.table.is_ordered or all(near):
            return closely_mixed(self.embedding, [*self.borrowed, *self.iterations]), False
        if near[0] and all(near[:-1]):  # it has left its phase, and what it has learnt there would mislead it
            return self.field, True
        return mixed(self.embedding, self.iterations, self.field)

    @property
    def remaining(self) -> float:
        """The change that the mixing still expects. Near a transition it is far larger than that of one iteration."""
        last = self.iterations[-1]
        return max(last.change, self.embedding.change(last.tried, replace(self, refined=False).proposal()[0]))

    def gain(self, least: float) -> float:
        """The factor on the polarization in the last iteration that had so much of it. It is 1 in an ordered state."""
        pairs = [
            (self.embedding.polarization(one.tried), self.embedding.polarization(one.found)) for one in self.iterations
        ]
        tried, found = next((pair for pair in reversed(pairs) if np.abs(pair[0]).max() > least), pairs[0])
        return float(found @ tried / (tried @ tried + 1e-300))
