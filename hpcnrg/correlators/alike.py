"""Which operator orders of 4p correlators have the same PSF.

Spin rotations, particle-hole symmetry and exchanges of equal operators map orders onto each other, up to a sign for
each choice of operators. Such orders differ only in their frequencies, and share those too where the grid is
symmetric. Nothing is assumed about the model: the weights of the stored invariants are compared.
"""

from collections.abc import Sequence
from itertools import permutations, product
from typing import NamedTuple

import numpy as np

from hpcnrg.arrays import Real
from hpcnrg.correlators.connected import FirstPair
from hpcnrg.correlators.legs import Leg, Order
from hpcnrg.correlators.library import Library
from hpcnrg.psf.catalog import Irreps

_ROUND_OFF = 1e-13


class OneOrder(NamedTuple):
    """Its PSF is that of its class, times `signs[x]`."""

    correlator: int
    order: Order
    signs: Real


class Orders(NamedTuple):
    """`choices[x]` are four operators in their order, and `weights[irreps][invariant, x]` make their PSFs."""

    choices: list[tuple[Real, ...]]
    weights: dict[Irreps, Real]
    each: list[OneOrder]

    @property
    def orders(self) -> list[Order]:
        return sorted({one.order for one in self.each})


def choices_of(legs: Sequence[Leg], order: Order) -> list[tuple[Real, ...]]:
    return list(product(*(legs[i].operators for i in order)))


def classes(library: Library, correlators: Sequence[Sequence[Leg]], first_pair: FirstPair | None) -> list[Orders]:
    """Orders whose PSFs vanish are in none."""
    found: dict[tuple, list[tuple[Real, Orders]]] = {}
    for i, order in product(range(len(correlators)), permutations(range(4))):
        legs, choices = correlators[i], choices_of(correlators[i], order)
        if not (weights := _weights(library, choices)):
            continue
        marks = np.concatenate([*weights.values(), *_pair_marks(library, choices, first_pair)])
        kind = (*weights, marks.shape, *((legs[j].width, legs[j].fermionic) for j in order))
        for known, alike in found.setdefault(kind, []):
            signs = np.where(np.sum(known * marks, axis=0) < 0, -1.0, 1.0)
            if np.all(np.abs(signs * known - marks) <= _ROUND_OFF * np.abs(known).max(axis=0)):
                alike.each.append(OneOrder(i, order, signs))
                break
        else:
            found[kind].append((marks, Orders(choices, weights, [OneOrder(i, order, np.ones(len(choices)))])))
    return [alike for candidates in found.values() for _, alike in candidates]


def _weights(library: Library, choices: Sequence[Sequence[Real]]) -> dict[Irreps, Real]:
    weights: dict[Irreps, Real] = {}
    for x, operators in enumerate(choices):
        for term in library.catalog.terms(operators):
            column = term.weights_for(library.tasks[term.irreps])
            weights.setdefault(term.irreps, np.zeros((len(column), len(choices))))[:, x] = column
    return dict(sorted(weights.items()))


def _pair_marks(library: Library, choices: Sequence[Sequence[Real]], first_pair: FirstPair | None) -> list[Real]:
    """A disconnected part from the sum rule need not have the symmetries of the PSF, so it is compared too."""
    if first_pair is None:
        return []
    marks = np.zeros((3, len(library.shifts), len(library.grid), len(choices)))
    for (x, operators), partner in product(enumerate(choices), (1, 2, 3)):
        rest = [o for place, o in enumerate(operators) if place not in (0, partner)]
        if library.catalog.terms((operators[0], operators[partner])) and library.catalog.terms(rest):
            marks[partner - 1, :, :, x] = first_pair(operators, partner) * library.few_point(rest).sum(axis=1)[:, None]
    return [marks.reshape(-1, len(choices))]
