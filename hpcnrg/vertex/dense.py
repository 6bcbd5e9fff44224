"""The vertex as arrays with all orbitals on each leg, for equations that treat it as a matrix."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from hpcnrg.arrays import Complex
from hpcnrg.correlators.connected import FirstPair
from hpcnrg.correlators.evaluate import scaled
from hpcnrg.correlators.formalism import Formalism
from hpcnrg.correlators.library import Library
from hpcnrg.model.flavours import Flavours
from hpcnrg.vertex.estimators import Component, Frequencies, vertex_parts

_BATCH_POINTS = 2**22


def dense_vertices(
    library: Library,
    formalism: Formalism,
    flavours: Flavours,
    components: Sequence[Component],
    planes: Sequence[Frequencies],
    advance: Callable[[float], None] = lambda _: None,
    first_pair: FirstPair | None = None,
) -> Iterator[dict[str, Complex]]:
    """Collective. For each plane and name of spins, F with axes (row, column, each leg as orbital x Keldysh index)."""
    k, shapes = formalism.indices, [np.broadcast_shapes(*(w.shape for w in plane)) for plane in planes]
    step = max(1, _BATCH_POINTS // int(max(map(np.prod, shapes)) * k**4 * sum(one.size for one in components)))
    for start in range(0, len(planes), step):
        batch = planes[start : start + step]
        found = vertex_parts(
            library, formalism, components, batch, first_pair, scaled(advance, len(batch) / len(planes))
        )
        for shape in shapes[start : start + step]:
            dense: dict[str, Complex] = {}
            for component, parts in zip(components, found, strict=True):
                vertex = np.asarray(sum(parts.pop(0).values()))
                for legs in component.entries:
                    if (name := flavours.spin_name(legs)) not in dense:
                        dense[name] = np.zeros((*shape, *[flavours.orbitals * k] * 4), complex)
                    places = (slice(k * a, k * a + k) for a in map(flavours.orbital, legs))
                    dense[name][:, :, *places] = component.entry(vertex, legs)
            yield dense
