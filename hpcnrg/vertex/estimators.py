"""The vertex F[d_1, d_2^+, d_3, d_4^+] from connected correlators (see docs/method.md).

Each estimator is one 4p correlator with a matrix on each leg. With 1/g for an amputated leg and
a = X q - Sigma d for one that uses the equation of motion:

    direct       G[1/g, 1/g, 1/g, 1/g]
    asymmetric   G[a, 1/g, 1/g, 1/g]
    symmetric    G[a, a, a, a] + F0 + a 2p or 3p term for each other way to fuse legs into composites

The last is that of Lihm et al., Phys. Rev. B 109, 125138 (2024).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product
from math import prod

import numpy as np

from hpcnrg.arrays import Array, Complex, Real
from hpcnrg.correlators import evaluate
from hpcnrg.correlators.formalism import Formalism
from hpcnrg.correlators.legs import Leg
from hpcnrg.correlators.library import Library
from hpcnrg.correlators.points import Frequencies, frequency_sum
from hpcnrg.model.flavours import Block, Legs
from hpcnrg.model.local import LocalHamiltonian
from hpcnrg.vertex.composites import composite, irreducible_composite
from hpcnrg.vertex.self_energy import OneParticle, exchange_matrix, one_particle_legs

Group = tuple[int, ...]  # legs that are fused into one operator

IMPROVED_LEGS = {"direct": 0, "asymmetric": 1, "symmetric": 4}
ASYMPTOTIC_PARTS: dict[str, tuple[Group, ...]] = {
    "K1_t": ((0, 1), (2, 3)),
    "K2_t": ((2, 3), (0,), (1,)),
    "K2prime_t": ((0, 1), (2,), (3,)),
    "K1_a": ((0, 3), (1, 2)),
    "K2_a": ((1, 2), (0,), (3,)),
    "K2prime_a": ((0, 3), (1,), (2,)),
    "K1_p": ((0, 2), (1, 3)),
    "K2_p": ((1, 3), (0,), (2,)),
    "K2prime_p": ((0, 2), (1,), (3,)),
}
# They vanish for every built-in model.
SINGLE_LEG_PARTS: dict[str, tuple[Group, ...]] = {
    f"leg{j + 1}": (tuple(i for i in range(4) if i != j), (j,)) for j in range(4)
}


def frequencies(convention: str, omega: float, nu: Array) -> Frequencies:
    """The four frequencies on the plane (nu, nu') at one transfer frequency."""
    return leg_frequencies(convention, omega, nu[:, None], nu[None, :])


def leg_frequencies(convention: str, omega: Array | float, nu: Array, prime: Array) -> Frequencies:
    return {
        "ph": (nu, -nu - omega, prime + omega, -prime),
        "ph-crossed": (nu, -prime, prime + omega, -nu - omega),
        "pp": (nu, prime - omega, omega - nu, -prime),
    }[convention]


@dataclass(frozen=True, eq=False)
class Component:
    """The vertex between four blocks of flavours, by one estimator. A leg's index is (flavour, Keldysh index).

    `entries` maps the flavours that the result has to those that are computed for them. With `every_q`, amputated legs
    have q too, with weight zero, so that the symmetric estimator's convolutions serve this one as well.
    """

    estimator: str
    local: LocalHamiltonian
    blocks: tuple[Block, ...]
    entries: dict[Legs, Legs]
    every_q: bool = False

    @property
    def size(self) -> int:
        return prod(map(len, self.blocks))

    def entry(self, values: Array, legs: Legs) -> Array:
        """From axes (row, column, each leg) to (row, column, k1, k2, k3, k4), for one of the `entries`."""
        k = values.shape[2] // len(self.blocks[0])
        starts = (k * block.index(f) for block, f in zip(self.blocks, self.entries[legs], strict=True))
        return values[:, :, *(slice(start, start + k) for start in starts)]

    @cached_property
    def parts(self) -> dict[str, tuple[Group, ...]]:
        if self.estimator != "symmetric":
            return {}
        return ASYMPTOTIC_PARTS | {name: g for name, g in SINGLE_LEG_PARTS.items() if np.any(self.operators(g[0]))}

    def operators(self, group: Group) -> list[Real]:
        if len(group) > 1:
            return [irreducible_composite(self.local, legs) for legs in self._fermions(group)]
        (j,), block = group, self.blocks[group[0]]
        with_q = self.every_q or j < IMPROVED_LEGS[self.estimator]
        return one_particle_legs(self.local, block)[j % 2][: len(block) * (1 + with_q)]

    def _fermions(self, group: Group) -> Iterator[tuple[tuple[int, bool], ...]]:
        return product(*([(f, j % 2 == 1) for f in self.blocks[j]] for j in group))

    def requests(self) -> Iterator[Sequence[Real]]:
        """Every PSF that this component needs, with the 2p ones of its disconnected part and its legs."""
        yield from evaluate.orders([self.operators((j,)) for j in range(4)])
        yield from self.few_point_requests()

    def few_point_requests(self) -> Iterator[Sequence[Real]]:
        """Those of all but the core."""
        for block in set(self.blocks):
            yield from evaluate.orders(one_particle_legs(self.local, block))
        identity = [self.local.fock.identity]  # for subtracting <q_ij>
        for groups in self.parts.values():
            choices = [self.operators(group) for group in groups]
            if all(map(np.any, choices)):
                yield from evaluate.orders([c + identity * (len(g) == 2) for c, g in zip(choices, groups, strict=True)])

    def bare(self, library: Library, indices: int) -> Real:
        """F0 = <q_1234>. In the Keldysh basis, half of it where the indices have an odd sum."""
        means = [library.means(composite(self.local, legs)).mean() for legs in self._fermions((0, 1, 2, 3))]
        shape = np.ones((1,) * 4) if indices == 1 else np.indices((2,) * 4).sum(axis=0) % 2 / 2
        return np.kron(np.reshape(means, list(map(len, self.blocks))), shape)[None, None]

    def one_particle(self, library: Library, formalism: Formalism, j: int, frequency: Array) -> OneParticle:
        """Leg j's 2p functions, with the imaginary parts that this leg has within the 4p kernel."""
        nu, widths = (-frequency, (3, 1)) if j % 2 else (frequency, (1, 3))
        return OneParticle.of(library, formalism, self.local, self.blocks[j], nu, widths)

    def legs(self, library: Library, formalism: Formalism, planes: Sequence[Frequencies]) -> list[list[Leg]]:
        """For each plane. They share the evaluation of the 2p functions."""
        legs: list[list[Leg]] = [[] for _ in planes]
        for j, size in enumerate(map(len, self.blocks)):
            every = np.concatenate([plane[j].ravel() for plane in planes])[:, None]
            functions, operators = self.one_particle(library, formalism, j, every), self.operators((j,))
            matrices: list[Array] = [functions.inverse, np.zeros_like(functions.inverse)][: 1 + self.every_q]
            if j < IMPROVED_LEGS[self.estimator]:
                sigma = functions.sigma_right if j % 2 else functions.sigma_left
                matrices = [-sigma, np.broadcast_to(exchange_matrix(size, formalism.indices), sigma.shape)]
            if j % 2:  # creation operators are multiplied from the right
                matrices = [matrix.swapaxes(2, 3) for matrix in matrices]
            columns = np.array([part for matrix in matrices for part in np.split(matrix, size, axis=3)])
            pieces = np.split(columns, np.cumsum([plane[j].size for plane in planes])[:-1], axis=1)
            for own, plane, piece in zip(legs, planes, pieces, strict=True):
                on_plane = piece.reshape(len(piece), *plane[j].shape, *piece.shape[3:])
                own.append(Leg(operators, plane[j], matrices=list(on_plane)))
        return legs

    def fused(self, group: Group, planes: Sequence[Sequence[Leg]], k: int) -> list[Leg]:
        """For each plane. A composite of l legs has the Keldysh index 1 if k_1 + ... + k_l is even, and else 2."""
        if len(group) == 1:
            return [legs[group[0]] for legs in planes]
        count, sizes, operators = len(group), [len(self.blocks[j]) for j in group], self.operators(group)
        fusion = np.eye(k)[(np.indices((k,) * count).sum(axis=0) + count) % k] * k ** ((1 - count) / 2)
        matrices = [np.kron(which.reshape(*sizes, 1), fusion).reshape(1, 1, -1, k) for which in np.eye(prod(sizes))]
        frequencies = (group_frequency(group, [leg.frequency for leg in legs]) for legs in planes)
        return [Leg(operators, frequency, count == 3, count, matrices) for frequency in frequencies]

    def arranged(self, values: Complex, name: str, k: int) -> Complex:
        """An asymptotic part with axes (point, each leg), from the correlator of its fused legs."""
        groups = self.parts[name]
        order = [j for group in groups for j in group]
        values = values.reshape(len(values), *(k * len(self.blocks[j]) for j in order))
        # Each composite is a Grassmann derivative of H_int, up to a sign for a leading creator and one for its order.
        swaps = sum(i > j for i, j in combinations(order, 2))
        sign = (-1) ** (swaps + sum(group[0] + (len(group) > 1) for group in groups))
        return np.ascontiguousarray(sign * values.transpose(0, *(1 + np.argsort(order))))


def group_frequency(group: Group, plane: Frequencies) -> Array:
    if len(group) == 3:
        return -plane[6 - sum(group)]
    return frequency_sum(*(plane[j] for j in group)) if len(group) == 2 else plane[group[0]]


def attach_legs(vertex: Complex, propagators: Sequence[Complex]) -> Complex:
    """G_con = G_1 G_3 F G_2 G_4. Each propagator is a matrix for every (row, column)."""
    for j, g in enumerate(propagators):
        moved = np.moveaxis(vertex, 2 + j, 2)
        product = (g.swapaxes(2, 3) if j % 2 else g) @ moved.reshape(*moved.shape[:3], -1)
        vertex = np.moveaxis(product.reshape(moved.shape), 2, 2 + j)
    return vertex
