"""The vertex as arrays with all orbitals on each leg, for equations that treat it as a matrix."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import prod

import numpy as np

from hpcnrg.arrays import Array
from hpcnrg.correlators import Advance, Formalism, Frequencies, Library, Matsubara, scaled
from hpcnrg.model import Flavours
from hpcnrg.vertex.estimators import Component
from hpcnrg.vertex.parts import planes_per_batch, total, vertex_parts

ByNumbers = Callable[[int, int], Array]  # from those of a component and of a plane to axes (row, column, each leg)


@dataclass
class DenseVertices:
    """For each plane and name of spins, F with axes (row, column, each leg as orbital x Keldysh index).

    Indexing is collective. It computes that plane's batch, so a resumed job pays nothing for those that it skips.
    `evaluate` gives a batch of something else than F.
    """

    library: Library
    formalism: Formalism
    flavours: Flavours
    components: Sequence[Component]
    planes: Sequence[Frequencies]
    evaluate: Callable[[Sequence[Frequencies], Advance], ByNumbers] | None = None
    advance: Advance = lambda _: None
    _batch: range = field(default=range(0), init=False)
    _found: ByNumbers | None = field(default=None, init=False)

    def __getitem__(self, index: int) -> dict[str, Array]:
        if index not in self._batch:
            self._compute(index)
        assert self._found is not None
        k, flavours, dense = self.formalism.indices, self.flavours, {}
        for i, component in enumerate(self.components):
            vertex = self._found(i, self._batch.index(index))
            for legs in component.entries:
                if (name := flavours.spin_name(legs)) not in dense:
                    dense[name] = np.zeros((*self._shape(index), *[flavours.orbitals * k] * 4), vertex.dtype)
                places = (slice(k * a, k * a + k) for a in map(flavours.orbital, legs))
                dense[name][:, :, *places] = component.entry(vertex, legs)
        return dense

    def done_up_to(self, count: int) -> None:
        """Collective. What came of the first `count` planes is kept, so their checkpoints can go."""
        if count % self._step == 0 or count >= len(self.planes):
            self.library.steps.release()

    def _shape(self, index: int) -> tuple[int, ...]:
        return np.broadcast_shapes(*(w.shape for w in self.planes[index]))

    @cached_property
    def _step(self) -> int:
        """A power of two, so that the batches often end together with those of the caller."""
        points = max(prod(self._shape(index)) for index in range(len(self.planes)))
        real = not isinstance(self.formalism, Matsubara)
        return 1 << planes_per_batch(points, self.components, real).bit_length() - 1

    def _compute(self, index: int) -> None:
        self._found, batch = None, range(len(self.planes))[index - index % self._step :][: self._step]
        planes, advance = [self.planes[i] for i in batch], scaled(self.advance, len(batch) / len(self.planes))
        self._found, self._batch = (self.evaluate or self._totals)(planes, advance), batch

    def _totals(self, planes: Sequence[Frequencies], advance: Advance) -> ByNumbers:
        parts = vertex_parts(self.library, self.formalism, self.components, planes, None, advance)
        return lambda i, j: total(parts[i][j])
