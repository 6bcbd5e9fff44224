"""The vertex on planes (nu, nu'), in any formalism: computing it in batches, and storing it with its parts."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from itertools import product

import numpy as np

from hpcnrg.accuracy import Solved, Vertex
from hpcnrg.arrays import Array, Complex
from hpcnrg.correlators import Frequencies, Matsubara, scaled
from hpcnrg.model import Legs
from hpcnrg.post.context import Context
from hpcnrg.spectra import response
from hpcnrg.vertex import Component, frequencies, leg_frequencies, planes_per_batch, total

Derive = Callable[[Component, int, Complex], None]


def batches(omega: Array, step: int, mirrored: bool) -> list[list[int]]:
    """The numbers of the planes, in even batches of at most `step`, not counting `mirrored` ones.

    Symmetries relate omega to -omega, so the two go together.
    """
    kinds = np.abs(omega) if mirrored else np.argsort(np.argsort(np.abs(omega), kind="stable"))
    distinct = np.unique(kinds)
    parts = np.array_split(distinct, -(-len(distinct) // step))
    return [np.flatnonzero(np.isin(kinds, part)).tolist() for part in parts]


class Planes:
    """Computes and stores F a few transfer frequencies at a time, so that memory does not grow with their number."""

    def __init__(self, context: Context, name: str, vertex: Vertex, omega: Array, nu: Array) -> None:
        self.context, self.name, self.vertex, self.omega, self.nu = context, name, vertex, omega, nu
        self.formalism = formalism = vertex.formalism
        self.axes = ["m", "n", "n'"] if isinstance(formalism, Matsubara) else ["omega", "nu", "nu'"]
        self.indices = [f"k{i}" for i in range(1, 5)] if formalism.indices == 2 else []

    def plane(self, index: int) -> Frequencies:
        return frequencies(self.context.input.vertex.convention, self.omega[index], self.nu)

    def on_legs(self, function: Callable[[int, Array], Complex]) -> Callable[[int], list[Complex]]:
        """For each plane, function(leg, frequency) on its four legs. All planes share one evaluation."""

        @cache
        def on_leg(j: int) -> Complex:
            convention, nu = self.context.input.vertex.convention, self.nu[None, :]
            w = leg_frequencies(convention, self.omega[:, None, None], nu[:, :, None], nu[:, None])[j]
            values = function(j, w.reshape(-1, 1))
            values = values.reshape(*w.shape, *values.shape[2:])
            return np.broadcast_to(values, (len(self.omega), *values.shape[1:]))

        return lambda index: [on_leg(j)[index] for j in range(4)]

    def asked_for(self, quantity: str) -> bool:
        return quantity in self.context.input.vertex.store

    def put(self, quantity: str, component: Component, index: int, values: Array) -> None:
        """`values` has axes (row, column, each leg)."""
        axes, layer = ", ".join(self.axes + self.indices), (index, len(self.omega))
        for legs in component.entries:
            entry = component.entry(values, legs)
            entry = entry.reshape(entry.shape[: 2 + len(self.indices)])
            self.context.out.put_component(f"{self.name}/{quantity}", legs, entry, axes, layer)
        if self.context.model.local.paired and quantity in ("F", "F_error"):
            every = replace(component, entries={legs: legs for legs in product(*component.subsets)})
            for legs in every.entries:
                entry = every.entry(values, legs)
                entry = entry.reshape(entry.shape[: 2 + len(self.indices)])
                self.context.out.put_nambu(f"{self.name}/F_nambu{quantity[1:]}", legs, entry, axes, layer)

    def write(self, derive: Derive) -> None:
        """Each plane is a section. `derive` gets each component's F on it, with its number, and puts what follows."""
        context, components = self.context, self.context.components
        real = not isinstance(self.formalism, Matsubara)
        mirrored = not real and np.array_equal(self.nu, -self.nu[::-1])
        step = planes_per_batch(len(self.nu) ** 2, components * (2 if context.errors else 1), real)
        for batch in batches(self.omega, step, mirrored):
            names, solved = [f"{self.name} {index}" for index in batch], Solved([], None)
            if not all(map(context.sections.finished, names)):
                advance = scaled(context.advance, len(batch) / len(self.omega))
                solved = self.vertex.solve(list(map(self.plane, batch)), advance)
            for j, index in enumerate(batch):
                context.sections.write(names[j], partial(self._put_plane, index, solved, j, derive))
            context.library.steps.release()

    def _put_plane(self, index: int, solved: Solved, j: int, derive: Derive) -> None:
        """It is plane j of those that are `solved`."""
        if not self.context.out.file.writes:
            return
        for i, component in enumerate(self.context.components):
            parts = solved.parts[i][j]
            if len(parts) > 1 and self.asked_for("parts"):
                for name, values in parts.items():
                    self.put(f"parts/{name}", component, index, values)
            vertex = total(parts)
            self.put("F", component, index, vertex)
            if solved.error:
                self.put("F_error", component, index, error := solved.error(i, j, vertex))
                self.context.note_largest(self.name, vertex, error)
            derive(component, index, vertex)

    def write_fermion_boson(self) -> None:
        for component in self.context.components:
            for legs, computed in component.entries.items():
                self.context.sections.write(f"{self.name} G3 {legs}", partial(self._put_fermion_boson, legs, computed))

    def _put_fermion_boson(self, legs: Legs, computed: Legs) -> None:
        context, axes = self.context, self.axes[:2] + self.indices[:3]
        d = [context.model.local.annihilators[f] for f in computed]
        values = response.fermion_boson(context.library, self.formalism, d, self.omega, self.nu)
        context.out.put_component(f"{self.name}/G3", legs, values.reshape(values.shape[: len(axes)]), ", ".join(axes))
