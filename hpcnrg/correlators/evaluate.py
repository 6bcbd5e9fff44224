"""Correlators as sums over operator orders, with a matrix attached to each leg."""

from collections.abc import Callable, Iterator, Sequence
from itertools import permutations, product

import numpy as np

from hpcnrg.arrays import Complex, Integers, Real, digest
from hpcnrg.correlators import alike
from hpcnrg.correlators.connected import FirstPair, subtract_disconnected
from hpcnrg.correlators.convolution import Chunk, Chunks
from hpcnrg.correlators.formalism import Formalism
from hpcnrg.correlators.legs import Dressing, Leg, OnPlanes, Order
from hpcnrg.correlators.library import Library
from hpcnrg.correlators.points import Axis, Points
from hpcnrg.correlators.steps import Tally
from hpcnrg.psf.catalog import Irreps

Advance = Callable[[float], None]  # takes the share of some work that has just been done
_UNIT_VALUES = 2**19  # a class with more values of PSFs at points is cut into several units of work
_MOST_WAYS = 32


def scaled(advance: Advance, weight: float) -> Advance:
    """The progress of a step that is this share of the whole."""
    return lambda share: advance(weight * share)


def orders(choices: Sequence[Sequence[Real]]) -> Iterator[tuple[Real, ...]]:
    """Every PSF that a correlator needs, given the operators on each of its legs."""
    for operators in product(*choices):
        yield from permutations(operators)


def points_of(planes: OnPlanes) -> Points:
    return Points([[leg.frequency for leg in legs] for legs in planes])


def _convolve(
    library: Library, formalism: Formalism, psf: Real, legs: Sequence[Leg], order: Order, sums: Sequence[Axis]
) -> Chunks:
    bosons = np.flatnonzero(np.cumsum([legs[i].fermionic for i in order[:-1]]) % 2 == 0)
    grid, boson = library.fine_grid if len(legs) == 2 else library.grid, int(bosons[0]) if len(bosons) == 1 else None
    return formalism.convolve(psf, grid, sums, [legs[i].width for i in order], boson)


def few_point(library: Library, formalism: Formalism, legs: Sequence[Leg], connected: bool = True) -> Complex:
    """A 2p or 3p correlator, with axes (row, column, k' of each leg). Not collective."""
    points = points_of([legs])
    return points.on_plane(few_point_at(library, formalism, [legs], points, None, connected), 0)


def few_point_at(
    library: Library, formalism: Formalism, planes: OnPlanes, points: Points, chosen: Integers | None, connected: bool
) -> Complex:
    """The same at the `chosen` points of several planes, or at all. Axes (point, k' of each leg)."""
    legs, vectors = planes[0], formalism.vectors(len(planes[0]))
    axes = points.axes if chosen is None else [axis.at(chosen) for axis in points.axes]
    dressing = Dressing(planes, points.entries if chosen is None else points.entries[chosen], formalism.indices)
    out = dressing.empty()
    for order in permutations(range(len(legs))):
        choices, sums = alike.choices_of(legs, order), [axes[order[0]], -axes[order[-1]]][: len(legs) - 1]
        psf = np.stack([library.few_point(o, connected, fine=len(legs) == 2).mean(axis=0) for o in choices], axis=-1)
        if psf.any():
            for chunk in _convolve(library, formalism, psf, legs, order, sums)(0, 1):
                dressing.add(out, chunk, order, vectors, np.ones(len(choices)))
    return out.reshape(-1, *dressing.outputs)


def four_point(
    library: Library,
    formalism: Formalism,
    correlators: Sequence[OnPlanes],
    connected: bool = True,
    first_pair: FirstPair | None = None,
    advance: Advance = lambda _: None,
) -> list[list[Complex]]:
    """Collective. `correlators[i][j]` are the legs of correlator i on plane j. Axes as for `few_point`.

    All correlators have the same frequencies. The ranks assemble one task at a time, and share out the classes of
    alike orders that it serves. `advance` is told this rank's share of the whole work.
    """
    work = _FourPoint(library, formalism, correlators, connected, first_pair)
    tally = Tally(library.steps, f"4p {connected} {first_pair is None} {label(library, formalism, correlators)}")
    tally.sums |= work.missing(tally.sums)
    classes = alike.classes(library, [planes[0] for planes in correlators], first_pair)
    units = [(irreps, same, way) for same in classes for irreps in same.weights for way in range(work.ways(same))]
    costs = [work.cost(same) / work.ways(same) for _, same, _ in units]
    for task in sorted({irreps for irreps, _, _ in units}):
        own = {unit: costs[unit] for unit, (irreps, _, _) in enumerate(units) if irreps == task}
        if not tally.done.issuperset(own):
            work.load(task)
            for unit in tally.share(own):
                work.add(tally.sums, *units[unit][1:])
                advance(costs[unit] / sum(costs))
            work.unload()
    sums, planes = tally.total(), range(len(correlators[0]))
    by_point = [sums[str(i)].reshape(-1, *dressing.outputs) for i, dressing in enumerate(work.dressings)]
    return [[work.points.on_plane(values, j) for j in planes] for values in by_point]


class _FourPoint:
    """Holds one task's invariants, and the convolution of the class that is under way."""

    def __init__(
        self, library: Library, formalism: Formalism, legs: Sequence[OnPlanes], connected: bool, pair: FirstPair | None
    ) -> None:
        self._library, self._formalism, self._connected, self._first_pair = library, formalism, connected, pair
        self.points, self._vectors = points_of(legs[0]), formalism.vectors(4)
        self.dressings = [Dressing(planes, self.points.entries, formalism.indices) for planes in legs]
        self.unload()

    def cost(self, same: alike.Orders) -> float:
        """Sorting and dressing a point cost as much as a few of its values."""
        return len(self.points) * len(same.orders) * len(self._vectors) * (len(same.choices) + 4)

    def ways(self, same: alike.Orders) -> int:
        """It must not depend on the ranks, since a checkpoint lists the units that are done."""
        return min(_MOST_WAYS, 1 + int(self.cost(same)) // _UNIT_VALUES)

    def missing(self, sums: dict[str, Complex]) -> dict[str, Complex]:
        return {str(i): dressing.empty() for i, dressing in enumerate(self.dressings) if str(i) not in sums}

    def load(self, irreps: Irreps) -> None:
        """Collective."""
        self._irreps, self._invariants = irreps, self._library.assemble(irreps)

    def unload(self) -> None:
        self._invariants, self._psf = np.empty(0), np.empty(0)
        self._begun: tuple[alike.Orders, Chunks] | None = None

    def add(self, sums: dict[str, Complex], same: alike.Orders, way: int) -> None:
        if not self._begun or self._begun[0] is not same:
            self._begun = None
            self._begun = same, self._prepare(same)
        sums |= self.missing(sums)  # a checkpoint moves this rank's part to rank 0
        for points, rows, values in self._begun[1](way, self.ways(same)):
            slots, points = np.divmod(points, len(self.points))
            for slot, order in enumerate(same.orders):
                mine = np.flatnonzero(slots == slot)
                chunk = Chunk(points[mine], rows[mine], values)
                for i, _, signs in (one for one in same.each if one.order == order and len(mine)):
                    self.dressings[i].add(sums[str(i)], chunk, order, self._vectors, signs)

    def _prepare(self, same: alike.Orders) -> Chunks:
        """Their PSF, at the frequencies of all its orders, one after another."""
        weights, shape = same.weights[self._irreps], (*self._invariants.shape[:3], len(same.choices))
        if self._psf.shape != shape:  # fresh memory costs more than filling it
            self._psf = np.empty(shape)
        np.matmul(self._invariants.reshape(-1, len(weights)), weights, out=self._psf.reshape(-1, shape[3]))
        if self._connected and self._irreps == min(same.weights):
            subtract_disconnected(self._psf, self._library, same.choices, self._first_pair)
        axes, pair_sum = self.points.axes, self.points.pair_sum
        each = [(axes[order[0]], pair_sum(*order[:2]), -axes[order[3]]) for order in same.orders]
        sums, (i, order, _) = [Axis.joined(column) for column in zip(*each, strict=True)], same.each[0]
        return _convolve(self._library, self._formalism, self._psf, self.dressings[i].legs, order, sums)


def label(library: Library, formalism: Formalism, correlators: Sequence[OnPlanes]) -> str:
    """Tells apart the evaluations of one input. The legs' matrices follow from the rest."""
    operators = [np.array(leg.operators) for planes in correlators for leg in planes[0]]
    frequencies = [leg.frequency for plane in correlators[0] for leg in plane]
    shapes = np.concatenate([array.shape for array in operators + frequencies])
    return f"{formalism!r} {library.shifts} {digest(shapes, *operators, *frequencies)}"


def four_point_psf(library: Library, operators: Sequence[Real]) -> Real:
    """Collective: the z-averaged PSF of one operator order."""
    psf = np.zeros((len(library.grid),) * 3)
    for term in library.catalog.terms(operators):
        psf += library.assemble(term.irreps, term.weights_for(library.tasks[term.irreps])[None])[..., 0]
    return psf
