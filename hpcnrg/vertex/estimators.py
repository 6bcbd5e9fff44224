"""The vertex F[d_s, d_s^+, d_s', d_s'^+] from connected correlators (see docs/method.md).

Each estimator is one 4p correlator with a matrix on each leg. With 1/g for an amputated leg and
a = X q - Sigma d for one that uses the equation of motion:

    direct       G[1/g, 1/g, 1/g, 1/g]
    asymmetric   G[a, 1/g, 1/g, 1/g]
    symmetric    G[a, a, a, a] + F0 + nine 2p and 3p terms (Lihm et al., Phys. Rev. B 109, 125138 (2024))
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcnrg.arrays import Array, Complex, Real
from hpcnrg.correlators import evaluate
from hpcnrg.correlators.connected import FirstPair
from hpcnrg.correlators.evaluate import Leg
from hpcnrg.correlators.formalism import Formalism
from hpcnrg.correlators.library import Library
from hpcnrg.vertex.self_energy import (
    OneParticle,
    anticommutator,
    commutator,
    exchange_matrix,
    one_particle_legs,
)

Frequencies = Sequence[Array]  # of the four operators, each with axes (row, column)

IMPROVED_LEGS = {"direct": 0, "asymmetric": 1, "symmetric": 4}
# name -> sign, and the legs that each operator carries; a pair is the bosonic operator q_ij
ASYMPTOTIC_PARTS: dict[str, tuple[int, tuple[tuple[int, ...], ...]]] = {
    "K1_t": (+1, ((0, 1), (2, 3))),
    "K2_t": (+1, ((2, 3), (0,), (1,))),
    "K2prime_t": (+1, ((0, 1), (2,), (3,))),
    "K1_a": (-1, ((0, 3), (1, 2))),
    "K2_a": (-1, ((1, 2), (0,), (3,))),
    "K2prime_a": (+1, ((0, 3), (1,), (2,))),
    "K1_p": (+1, ((0, 2), (1, 3))),
    "K2_p": (-1, ((1, 3), (0,), (2,))),
    "K2prime_p": (+1, ((0, 2), (1,), (3,))),
}


def frequencies(convention: str, omega: float, nu: Array) -> Frequencies:
    """The four frequencies on the plane (nu, nu') at one transfer frequency."""
    nu, prime = nu[:, None], nu[None, :]
    return {
        "ph": (nu, -nu - omega, prime + omega, -prime),
        "ph-crossed": (nu, -prime, prime + omega, -nu - omega),
        "pp": (nu, prime - omega, omega - nu, -prime),
    }[convention]


@dataclass(frozen=True, eq=False)
class Component:
    """One spin component of the vertex, by one estimator."""

    estimator: str
    first: Real
    second: Real
    interaction: Real

    @cached_property
    def _pairs(self) -> list[list[Real]]:
        """(O_j, q_j) for each leg."""
        return one_particle_legs(self.first, self.interaction) + one_particle_legs(self.second, self.interaction)

    def operators(self, group: tuple[int, ...]) -> list[Real]:
        if len(group) == 2:
            return [anticommutator(self._pairs[group[0]][1], self._pairs[group[1]][0])]
        return self._pairs[group[0]][: 1 + (group[0] < IMPROVED_LEGS[self.estimator])]

    def requests(self) -> Iterator[Sequence[Real]]:
        """Every PSF that this component needs, with the 2p ones of its disconnected part and its legs."""
        yield from evaluate.orders([self.operators((j,)) for j in range(4)])
        yield from evaluate.orders(self._pairs[:2])
        yield from evaluate.orders(self._pairs[2:])
        for _, groups in ASYMPTOTIC_PARTS.values() if self.estimator == "symmetric" else ():
            identity = [np.eye(len(self.first))]  # for subtracting <q_ij>
            choices = [self.operators(group) for group in groups]
            if all(operators[0].any() for operators in choices):
                yield from evaluate.orders([c + identity * (len(g) == 2) for c, g in zip(choices, groups, strict=True)])

    def bare(self, library: Library, indices: int) -> Real:
        """F0 = <{[O_3, q_12], O_4}>. In the Keldysh basis, half of it where the indices have an odd sum."""
        operator = anticommutator(commutator(self.second, self.operators((0, 1))[0]), self.second.T)
        shape = np.ones((1,) * 4) if indices == 1 else np.indices((2,) * 4).sum(axis=0) % 2 / 2
        return library.means(operator).mean() * shape[None, None]

    def one_particle(self, library: Library, formalism: Formalism, j: int, frequency: Array) -> OneParticle:
        """Leg j's 2p functions, with the imaginary parts that this leg has within the 4p kernel."""
        d = self.first if j < 2 else self.second
        nu, widths = (-frequency, (3, 1)) if j % 2 else (frequency, (1, 3))
        return OneParticle.of(library, formalism, d, self.interaction, nu, widths)

    def legs(self, library: Library, formalism: Formalism, plane: Frequencies) -> list[Leg]:
        legs = []
        for j, frequency in enumerate(plane):
            functions = self.one_particle(library, formalism, j, frequency)
            matrices: list[Array] = [functions.inverse]
            if j < IMPROVED_LEGS[self.estimator]:
                sigma = functions.sigma_right if j % 2 else functions.sigma_left
                matrices = [-sigma, exchange_matrix(formalism.indices)[None, None]]
            if j % 2:  # creation operators are multiplied from the right
                matrices = [matrix.swapaxes(2, 3) for matrix in matrices]
            legs.append(Leg(self.operators((j,)), frequency, matrices=matrices))
        return legs

    def asymptotic_part(self, library: Library, formalism: Formalism, legs: Sequence[Leg], name: str) -> Complex:
        sign, groups = ASYMPTOTIC_PARTS[name]
        k = formalism.indices
        # q_ij has Keldysh index 1 if k_i + k_j is even, and else 2.
        fusion = np.ones((1, 1)) if k == 1 else np.eye(2)[[0, 1, 1, 0]] / np.sqrt(2)
        fused = [
            legs[group[0]]
            if len(group) == 1
            else Leg(
                self.operators(group),
                evaluate.frequency_sum(*(legs[j].frequency for j in group)),
                fermionic=False,
                width=2,
                matrices=[fusion[None, None]],
            )
            for group in groups
        ]
        values = evaluate.few_point(library, formalism, fused)
        places = np.argsort([j for group in groups for j in group])
        return sign * values.reshape(*values.shape[:2], k, k, k, k).transpose(0, 1, *(2 + places))


def vertex_parts(
    library: Library,
    formalism: Formalism,
    components: Sequence[Component],
    planes: Sequence[Frequencies],
    first_pair: FirstPair | None = None,
    after_order: Callable[[float], None] = lambda _: None,
) -> list[list[dict[str, Complex]]]:
    """Collective. [component][plane]: arrays with axes (row, column, k1, k2, k3, k4) that add up to F."""
    comm = library.comm
    legs = [[component.legs(library, formalism, plane) for plane in planes] for component in components]
    cores = evaluate.four_point(library, formalism, legs, True, first_pair, after_order)
    parts = [[{"core": core} for core in per_plane] for per_plane in cores]
    wanted = [
        (i, j, name)
        for i, component in enumerate(components)
        for name in (ASYMPTOTIC_PARTS if component.estimator == "symmetric" else ())
        for j in range(len(planes))
    ]
    mine = {
        (i, j, name): np.ascontiguousarray(components[i].asymptotic_part(library, formalism, legs[i][j], name))
        for i, j, name in wanted[comm.rank :: comm.size]
    }
    found = comm.sum_blocks({key: values.view(float) for key, values in mine.items()})
    for i, j, name in wanted:
        parts[i][j][name] = found[i, j, name].view(complex)
        parts[i][j].setdefault("bare", components[i].bare(library, formalism.indices).astype(complex))
    return parts


def attach_legs(vertex: Complex, propagators: Sequence[Complex]) -> Complex:
    """G_con = G_1 G_3 F G_2 G_4. Each propagator has axes (row, column, k, k')."""
    for j, g in enumerate(propagators):
        moved = np.moveaxis(vertex, 2 + j, 2)
        product = (g.swapaxes(2, 3) if j % 2 else g) @ moved.reshape(*moved.shape[:3], -1)
        vertex = np.moveaxis(product.reshape(moved.shape), 2, 2 + j)
    return vertex
