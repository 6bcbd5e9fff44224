"""The vertex F[d_1, d_2^+, d_3, d_4^+] from connected correlators. docs/method.md#estimators defines the symbols.

Each estimator is one 4p correlator with a matrix on each leg: 1/g amputates it, and a_j uses the equation of motion.

    direct       G_con[d/g, d^+/g, d/g, d^+/g]
    asymmetric   G_con[a_1, d^+/g, d/g, d^+/g]
    symmetric    G_con[a_1, a_2, a_3, a_4] + bare + the 2p and 3p `TERMS`

The last is that of Lihm et al., Phys. Rev. B 109, 125138 (2024). `parts.vertex_parts` evaluates them.
In the code the legs count from 0, so that the odd ones are the creators.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod

import numpy as np

from hpcnrg.arrays import Array, Complex, Real
from hpcnrg.correlators import Formalism, Frequencies, Leg, Library, OnPlanes, evaluate, frequency_sum
from hpcnrg.model import Legs, LocalHamiltonian, Subset
from hpcnrg.vertex.composites import composite, irreducible_composite
from hpcnrg.vertex.self_energy import OneParticle, exchange_matrix, one_particle_legs

Fused = tuple[int, ...]  # the legs that make one operator: a_j for one, q_ij for two, and q_ijk for three

# name -> its sign, and the operators of its connected correlator
TERMS: dict[str, tuple[int, tuple[Fused, ...]]] = {
    "K1_t": (+1, ((0, 1), (2, 3))),  # + G[q_12, q_34]
    "K2_t": (+1, ((2, 3), (0,), (1,))),  # + G[q_34, a_1, a_2]
    "K2prime_t": (+1, ((0, 1), (2,), (3,))),  # + G[q_12, a_3, a_4]
    "K1_a": (-1, ((0, 3), (1, 2))),  # - G[q_14, q_23]
    "K2_a": (-1, ((1, 2), (0,), (3,))),  # - G[q_23, a_1, a_4]
    "K2prime_a": (+1, ((0, 3), (1,), (2,))),  # + G[q_14, a_2, a_3]
    "K1_p": (+1, ((0, 2), (1, 3))),  # + G[q_13, q_24]
    "K2_p": (-1, ((1, 3), (0,), (2,))),  # - G[q_24, a_1, a_3]
    "K2prime_p": (+1, ((0, 2), (1,), (3,))),  # + G[q_13, a_2, a_4]
    "leg1": (-1, ((1, 2, 3), (0,))),  # - G[q_234, a_1]. These four vanish for every built-in model
    "leg2": (+1, ((0, 2, 3), (1,))),  # + G[q_134, a_2]
    "leg3": (+1, ((0, 1, 3), (2,))),  # + G[q_124, a_3]
    "leg4": (+1, ((0, 1, 2), (3,))),  # + G[q_123, a_4]
}
ASYMPTOTIC_PARTS = [name for name in TERMS if name.startswith("K")]
_LEGS_WITH_A = {"direct": (), "asymmetric": (0,), "symmetric": (0, 1, 2, 3)}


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
    """The vertex between four subsets of flavours, by one estimator. A leg's index is (flavour, Keldysh index).

    `entries` maps the flavours that the result has to those that are computed for them. With `every_q`, amputated legs
    have q too, with weight zero, so that the symmetric estimator's convolutions serve this one as well.
    """

    estimator: str
    local: LocalHamiltonian
    subsets: tuple[Subset, ...]
    entries: dict[Legs, Legs]
    every_q: bool = False

    @property
    def size(self) -> int:
        return prod(map(len, self.subsets))

    def entry(self, values: Array, legs: Legs) -> Array:
        """From axes (row, column, each leg) to (row, column, k1, k2, k3, k4), for one of the `entries`."""
        k = values.shape[2] // len(self.subsets[0])
        starts = (k * subset.index(f) for subset, f in zip(self.subsets, self.entries[legs], strict=True))
        return values[:, :, *(slice(start, start + k) for start in starts)]

    @cached_property
    def parts(self) -> dict[str, tuple[Fused, ...]]:
        """The operators of the `TERMS` that it has."""
        terms = {name: operators for name, (_, operators) in TERMS.items()} if self.estimator == "symmetric" else {}
        return {name: x for name, x in terms.items() if name in ASYMPTOTIC_PARTS or np.any(self.operators(x[0]))}

    def operators(self, fused: Fused) -> list[Real]:
        """A composite for each choice of flavours. A single leg has all its d, and then any q."""
        if len(fused) > 1:
            return [irreducible_composite(self.local, legs) for legs in self._fermions(fused)]
        (j,), subset = fused, self.subsets[fused[0]]
        annihilators, creators = one_particle_legs(self.local, subset)
        d_and_q = creators if j % 2 else annihilators
        return d_and_q if self.every_q or j in _LEGS_WITH_A[self.estimator] else d_and_q[: len(subset)]

    def _fermions(self, fused: Fused) -> Iterator[tuple[tuple[int, bool], ...]]:
        return product(*([(f, j % 2 == 1) for f in self.subsets[j]] for j in fused))

    def requests(self) -> Iterator[Sequence[Real]]:
        """Every PSF that this component needs, with the 2p ones of its disconnected part and its legs."""
        yield from evaluate.orders([self.operators((j,)) for j in range(4)])
        yield from self.few_point_requests()

    def few_point_requests(self) -> Iterator[Sequence[Real]]:
        """Those of all but the core."""
        for subset in set(self.subsets):
            yield from evaluate.orders(one_particle_legs(self.local, subset))
        for term in self.parts.values():
            if all(np.any(self.operators(fused)) for fused in term):
                means = [[self.local.fock.identity] if len(fused) == 2 else [] for fused in term]  # to subtract <q_ij>
                yield from evaluate.orders([self.operators(x) + mean for x, mean in zip(term, means, strict=True)])

    def bare(self, library: Library, indices: int) -> Real:
        """<q_1234>. In the Keldysh basis, half of it where the indices have an odd sum."""
        means = [library.means(composite(self.local, legs)).mean() for legs in self._fermions((0, 1, 2, 3))]
        keldysh = np.ones((1,) * 4) if indices == 1 else np.where(np.indices((2,) * 4).sum(axis=0) % 2, 0.5, 0.0)
        return np.kron(np.reshape(means, list(map(len, self.subsets))), keldysh)[None, None]

    def one_particle(self, library: Library, formalism: Formalism, j: int, frequency: Array) -> OneParticle:
        """Leg j's 2p functions, with the imaginary parts that this leg has within the 4p kernel."""
        nu, widths = (-frequency, (3, 1)) if j % 2 else (frequency, (1, 3))
        return OneParticle.of(library, formalism, self.local, self.subsets[j], nu, widths)

    def _matrices(self, j: int, functions: OneParticle, indices: int) -> list[Array]:
        """On the d of leg j, and on its q. Axes (frequency, 1, outer index, index of the operator)."""
        if j in _LEGS_WITH_A[self.estimator]:
            # a_j = X q - Sigma_L(w_j) d        a_j = q^+ X - d^+ Sigma_R(-w_j)
            sigma = functions.sigma_right if j % 2 else functions.sigma_left
            matrices = [-sigma, np.broadcast_to(exchange_matrix(len(self.subsets[j]), indices), sigma.shape)]
        else:
            matrices = [functions.inverse, np.zeros_like(functions.inverse)] if self.every_q else [functions.inverse]
        return [matrix.swapaxes(2, 3) for matrix in matrices] if j % 2 else matrices  # creators have them on the right

    def legs(self, library: Library, formalism: Formalism, planes: Sequence[Frequencies]) -> list[list[Leg]]:
        """For each plane. They share the evaluation of the 2p functions."""
        legs: list[list[Leg]] = [[] for _ in planes]
        for j, size in enumerate(map(len, self.subsets)):
            every, operators = np.concatenate([plane[j].ravel() for plane in planes])[:, None], self.operators((j,))
            matrices = self._matrices(j, self.one_particle(library, formalism, j, every), formalism.indices)
            # Axes (operator, frequency, 1, outer index, Keldysh index)
            by_operator = np.array([part for matrix in matrices for part in np.split(matrix, size, axis=3)])
            by_plane = np.split(by_operator, np.cumsum([plane[j].size for plane in planes])[:-1], axis=1)
            for own, plane, piece in zip(legs, planes, by_plane, strict=True):
                on_plane = piece.reshape(len(piece), *plane[j].shape, *piece.shape[3:])
                own.append(Leg(operators, plane[j], matrices=list(on_plane)))
        return legs

    def fused(self, fused: Fused, planes: OnPlanes, k: int) -> list[Leg]:
        """For each plane, the operator of these legs. `k` is the number of Keldysh indices."""
        if len(fused) == 1:
            return [legs[fused[0]] for legs in planes]
        count, sizes, operators = len(fused), [len(self.subsets[j]) for j in fused], self.operators(fused)
        # A composite of l legs has the factor 2^((1 - l) / 2). Its index is 1 if k_1 + ... + k_l is even, and else 2.
        own_index = (np.indices((k,) * count).sum(axis=0) + count) % k
        fusion = k ** ((1 - count) / 2) * np.eye(k)[own_index]  # axes (k_1, ..., k_l, its own)
        matrices = [np.kron(which.reshape(*sizes, 1), fusion).reshape(1, 1, -1, k) for which in np.eye(prod(sizes))]
        frequencies = (fused_frequency(fused, [leg.frequency for leg in legs]) for legs in planes)
        return [Leg(operators, w, fermionic=count == 3, width=count, matrices=matrices) for w in frequencies]

    def arranged(self, correlator: Complex, name: str, k: int) -> Complex:
        """One of the `TERMS` with its sign, and with the axes (point, leg 1, ..., leg 4)."""
        sign, operators = TERMS[name]
        order = [j for fused in operators for j in fused]
        by_leg = correlator.reshape(len(correlator), *(k * len(self.subsets[j]) for j in order))
        return np.ascontiguousarray(sign * by_leg.transpose(0, *(1 + np.argsort(order))))


def fused_frequency(fused: Fused, plane: Frequencies) -> Array:
    """The sum of its legs' frequencies. All four add up to zero."""
    if len(fused) == 3:
        return next(-w for j, w in enumerate(plane) if j not in fused)
    return frequency_sum(*(plane[j] for j in fused)) if len(fused) == 2 else plane[fused[0]]


def attach_legs(vertex: Complex, propagators: Sequence[Complex]) -> Complex:
    """G_con = G_1 G_3 F G_2 G_4. Each propagator is a matrix for every (row, column)."""
    for j, g in enumerate(propagators):
        moved = np.moveaxis(vertex, 2 + j, 2)
        product = (g.swapaxes(2, 3) if j % 2 else g) @ moved.reshape(*moved.shape[:3], -1)
        vertex = np.moveaxis(product.reshape(moved.shape), 2, 2 + j)
    return vertex
