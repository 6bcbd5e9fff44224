"""The terms of an estimator on a batch of planes: the core, and the asymptotic parts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from hpcnrg.arrays import Complex, Integers
from hpcnrg.correlators import Advance, FirstPair, Formalism, Library, Matsubara, OnPlanes, Tally, evaluate
from hpcnrg.correlators.points import Frequencies, Points, distinct_points
from hpcnrg.vertex.estimators import TERMS, Component, fused_frequency

# Per batch: frequency points, and complex numbers of the core over all components.
BATCH_POINTS, BATCH_NUMBERS = 2**19, 2**24
Components = Sequence[Component]


def planes_per_batch(points: int, components: Components, real: bool) -> int:
    """For planes of so many points. Mirror images come on top. At `real` frequencies, allow for Keldysh indices."""
    numbers = (16 if real else 1) * sum(one.size for one in components)
    return max(1, min(BATCH_POINTS, BATCH_NUMBERS // numbers) // points)


@dataclass(frozen=True)
class Parts(Sequence[dict[str, Complex]]):
    """For each plane, arrays with axes (row, column, each leg) that add up to F. They are made when asked for."""

    planes: int
    on_plane: Callable[[int], dict[str, Complex]]

    def __len__(self) -> int:
        return self.planes

    def __getitem__(self, index: Any) -> Any:
        return self.on_plane(range(self.planes)[index])


def total(parts: dict[str, Complex]) -> Complex:
    """F, from the parts on one plane."""
    vertex = parts["core"].copy()
    for name, values in parts.items():
        if name != "core":
            vertex += values
    return vertex


def time_ordered(keldysh: Parts) -> Parts:
    """The component with all legs on the forward branch of the contour: a quarter of the sum of all Keldysh ones."""

    def summed(values: Complex) -> Complex:
        split = values.reshape(*values.shape[:2], *(n for size in values.shape[2:] for n in (size // 2, 2)))
        return np.asarray(split.sum(axis=(3, 5, 7, 9)) / 4)

    return Parts(len(keldysh), lambda j: {name: summed(values) for name, values in keldysh[j].items()})


def vertex_parts(
    library: Library,
    formalism: Formalism,
    components: Components,
    planes: Sequence[Frequencies],
    first_pair: FirstPair | None = None,
    advance: Advance = lambda _: None,
) -> list[Parts]:
    """Collective. For each component: the "core" G_con[a_1, ..., a_4], the `TERMS` and the "bare" vertex."""
    originals = _originals(planes) if isinstance(formalism, Matsubara) else list(range(len(planes)))
    places = {j: place for place, j in enumerate(sorted(set(originals)))}
    legs: list[OnPlanes] = [component.legs(library, formalism, [planes[j] for j in places]) for component in components]
    cores = evaluate.four_point(library, formalism, legs, True, first_pair, advance)
    asymptotics = _Asymptotics(library, formalism, components, legs, list(TERMS))

    def of_component(i: int) -> Parts:
        def on_plane(j: int) -> dict[str, Complex]:
            parts = {"core": cores[i][places[originals[j]]]} | asymptotics.on_plane(i, places[originals[j]])
            return parts if originals[j] == j else {name: x[::-1, ::-1].conj() for name, x in parts.items()}

        return Parts(len(planes), on_plane)

    return list(map(of_component, range(len(components))))


def asymptotic_parts(
    library: Library, formalism: Formalism, components: Components, planes: Sequence[Frequencies], names: list[str]
) -> list[Parts]:
    """Collective. The parts of these names, and the bare vertex. They need no 4p PSF."""
    legs: list[OnPlanes] = [component.legs(library, formalism, planes) for component in components]
    asymptotics = _Asymptotics(library, formalism, components, legs, names)
    return [Parts(len(planes), partial(asymptotics.on_plane, i)) for i in range(len(components))]


def _originals(planes: Sequence[Frequencies]) -> list[int]:
    """PSFs are real, so the Matsubara F(-w) is the conjugate of F(w). For each plane, its mirror image or itself."""
    mirrors: dict[tuple, int] = {}
    originals = []
    for j, plane in enumerate(planes):
        originals.append(mirrors.get(tuple((w.shape, w.tobytes()) for w in plane), j))
        if originals[j] == j:
            mirrors[tuple((w.shape, (-w[::-1, ::-1]).tobytes()) for w in plane)] = j
    return originals


class _Asymptotics:
    """Collective. These parts depend on one or two frequencies, and are kept once for each of their values."""

    def __init__(
        self, library: Library, formalism: Formalism, components: Components, legs: list[OnPlanes], names: list[str]
    ) -> None:
        self._names, k = [[name for name in one.parts if name in names] for one in components], formalism.indices
        self._planes = [[leg.frequency for leg in plane] for plane in legs[0]]
        self._points = cache(self._distinct_points)
        self._bare = [one.bare(library, k).astype(complex) if one.parts else None for one in components]
        wanted = sorted((name, i) for i, own in enumerate(self._names) for name in own)
        tally = Tally(library.steps, f"{' '.join(names)} {evaluate.label(library, formalism, legs)}")
        for unit in tally.share({unit: 5 if name.startswith("K2") else 1 for unit, (name, _) in enumerate(wanted)}):
            name, i = wanted[unit]
            fused = list(zip(*(components[i].fused(g, legs[i], k) for g in components[i].parts[name]), strict=True))
            values = evaluate.few_point_at(library, formalism, fused, *self._points(name)[:2], connected=True)
            tally.add(f"{i} {name}", components[i].arranged(values, name, k))
        self._values = tally.total()

    def _distinct_points(self, name: str) -> tuple[Points, Integers, Integers]:
        _, operators = TERMS[name]
        points = Points([[fused_frequency(fused, plane) for fused in operators] for plane in self._planes])
        return points, *distinct_points(points.axes)

    def on_plane(self, i: int, j: int) -> dict[str, Complex]:
        parts = {}
        for name in self._names[i]:
            points, _, numbers = self._points(name)
            parts[name] = self._values[f"{i} {name}"][points.on_plane(numbers, j)]
        return parts if (bare := self._bare[i]) is None else parts | {"bare": bare}
