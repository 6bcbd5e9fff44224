"""The vertex on planes (nu, nu'), in any formalism: computing it in batches, and storing it with its parts."""

from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np

from hpcnrg.arrays import Array, Complex
from hpcnrg.calculation import Calculation
from hpcnrg.correlators.connected import FirstPair
from hpcnrg.correlators.evaluate import scaled
from hpcnrg.correlators.formalism import Formalism
from hpcnrg.post.context import Context, Requests, vertex_components
from hpcnrg.spectra import response
from hpcnrg.vertex.estimators import Component, Frequencies, frequencies, vertex_parts
from hpcnrg.vertex.selection import rivals

BATCH_POINTS = 2**21  # complex numbers of one part of the vertex, over all components and the planes of a batch


def requests(calculation: Calculation) -> Requests:
    d = calculation.model.local.annihilators
    for component in vertex_components(calculation):
        yield from component.requests()
        for legs in set(component.entries.values()):
            yield from response.fermion_boson_requests([d[f] for f in legs])


class Planes:
    """Computes and stores F a few transfer frequencies at a time, so that memory does not grow with their number."""

    def __init__(self, context: Context, name: str, formalism: Formalism, omega: Array, nu: Array) -> None:
        self.context, self.name, self.formalism, self.omega, self.nu = context, name, formalism, omega, nu
        self.axes = ["m", "n", "n'"] if name == "matsubara" else ["omega", "nu", "nu'"]
        self.indices = [f"k{i}" for i in range(1, 5)] if formalism.indices == 2 else []

    def plane(self, index: int) -> Frequencies:
        return frequencies(self.context.input.vertex.convention, self.omega[index], self.nu)

    def on_legs(self, function: Callable[[Array], Complex]) -> Callable[[int], list[Complex]]:
        """A one-particle function on the four legs of each plane. All components share it."""
        return lru_cache(maxsize=1)(lambda index: [function((-1) ** j * w) for j, w in enumerate(self.plane(index))])

    def put(self, quantity: str, component: Component, index: int, values: Array) -> None:
        """`values` has axes (row, column, each leg)."""
        axes, layer = ", ".join(self.axes + self.indices), (index, len(self.omega))
        for legs in component.entries:
            entry = component.entry(values, legs)
            entry = entry.reshape(entry.shape[: 2 + len(self.indices)])
            self.context.layout.put_component(f"{self.name}/{quantity}", legs, entry, axes, layer)

    def vertices(self, first_pair: FirstPair | None = None) -> Iterator[tuple[Component, int, Complex]]:
        """Yields each component's F at each transfer frequency, with that frequency's number."""
        context, components = self.context, self.context.components
        errors = context.errors if self.name == "matsubara" else None
        compared = rivals(components) if errors else []
        points = sum(one.size for one in components) * len(self.nu) ** 2 * self.formalism.indices**4
        step = max(1, BATCH_POINTS // points)
        for start in range(0, len(self.omega), step):
            planes = [self.plane(index) for index in range(len(self.omega))[start : start + step]]
            advance = scaled(context.advance, len(planes) / len(self.omega))
            found = vertex_parts(context.library, self.formalism, components + compared, planes, first_pair, advance)
            for j, i in np.ndindex(len(planes), len(components)):
                parts, found[i][j] = found[i][j], {}
                for name, values in parts.items() if len(parts) > 1 else ():
                    self.put(f"parts/{name}", components[i], start + j, values)
                vertex = np.asarray(sum(parts.values()))
                self.put("F", components[i], start + j, vertex)
                if errors:
                    rival = found[len(components) + i][j].pop("core") if compared else None
                    error = errors.of_vertex(components[i], planes[j], vertex, rival)
                    self.put("F_error", components[i], start + j, error)
                yield components[i], start + j, vertex

    def fermion_boson(self) -> None:
        context, axes = self.context, self.axes[:2] + self.indices[:3]
        for component in context.components:
            for legs, computed in component.entries.items():
                d = [context.model.local.annihilators[f] for f in computed]
                values = response.fermion_boson(context.library, self.formalism, d, self.omega, self.nu)
                values = values.reshape(values.shape[: len(axes)])
                context.layout.put_component(f"{self.name}/G3", legs, values, ", ".join(axes))
