"""The local irreducible vertices, from F_r = Gamma_r + s_r T sum Gamma_r G G F_r.

    channel   convention   F_r                s_r
    charge    ph           up_up + up_dn      1
    spin      ph           up_up - up_dn      1
    singlet   pp           2 up_dn - up_up    -1/2
    triplet   pp           up_up              1/2

The sum runs over all frequencies: the estimator gives F at any of them, with its asymptotics.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from hpcnrg.arrays import Array, Complex, Integers, Real
from hpcnrg.constants import LadderFit
from hpcnrg.correlators import Arrays, Matsubara, SumRule
from hpcnrg.ladders.ridges import with_ridges
from hpcnrg.spectra.propagator import Propagator
from hpcnrg.vertex import Component, DenseVertices, frequencies

# convention -> channel -> the factors of up_up and of up_dn, and s
CHANNELS = {
    "ph": {"charge": (1, 1, 1.0), "spin": (1, -1, 1.0)},
    "pp": {"singlet": (-1, 2, -0.5), "triplet": (1, 0, 0.5)},
}
# The legs of F in the order (row pair, column pair). A column pair is linked to the next row pair leg by leg.
_PAIRED = {"ph": (0, 1, 3, 2), "pp": (0, 2, 3, 1)}
_NEAREST = 0.1  # the least share of the distance to a divergence that an error is taken to leave


class Gammas(NamedTuple):
    """By channel, with axes (nu, nu', a, b, c, d). `box` is the part of the errors from the sums, relative to Gamma."""

    values: dict[str, Complex]
    errors: dict[str, Real]
    box: float


@dataclass(frozen=True)
class Irreducible:
    """`nu` are the wanted multiples of pi T, and `scale` is the largest energy in those units.

    `vertex_rate` is the relative error of F, and `propagator_error` gives that of G at multiples of pi T.
    """

    propagator: Propagator
    components: Sequence[Component]
    nu: Integers
    scale: float
    vertex_rate: float = 0.0
    propagator_error: Callable[[Integers, Complex], Real] = lambda _, g: np.zeros(g.shape)

    def vertices(self, convention: str, omega: Integers, resolution: float) -> Iterator[Gammas]:
        """Collective. For each omega."""
        library, flavours = self.propagator.library, self.propagator.model.flavours
        rules = [SumRule.of(w if convention == "ph" else -w, self.scale, resolution, self.nu) for w in omega.tolist()]
        planes = [frequencies(convention, w, rule.nodes) for w, rule in zip(omega, rules, strict=True)]
        dense = DenseVertices(library, Matsubara(), flavours, self.components, planes)
        for index, rule in enumerate(rules):
            name = f"Gamma {convention} {resolution} {index}"
            found = library.steps.once(name, partial(self._channels, dense, index, rule, convention))
            dense.done_up_to(index + 1)
            values, errors = ({x: found[x + suffix] for x in CHANNELS[convention]} for suffix in ("", " error"))
            yield Gammas(values, errors, float(found["box"]))

    def _channels(self, dense: DenseVertices, index: int, rule: SumRule, convention: str) -> Arrays:
        f, found, few = dense[index], Arrays(), np.searchsorted(rule.nodes, rule.coarser().nodes)
        largest = of_sums = 0.0
        for channel, (same, opposite, sign) in CHANNELS[convention].items():
            vertex = same * f["up_up"] + opposite * f["up_dn"]
            # Where up_up vanishes by cancellation, its error does not.
            uncertainty = self.vertex_rate * np.hypot(np.abs(f["up_up"]), max(abs(opposite), 0.5) * np.abs(f["up_dn"]))
            gamma, error = self._solved(vertex, uncertainty, rule, convention, sign)
            rough, _ = self._solved(vertex[np.ix_(few, few)], None, rule.coarser(), convention, sign)
            found |= {channel: gamma, f"{channel} error": np.hypot(error, np.abs(rough - gamma))}
            largest, of_sums = max(largest, np.abs(gamma).max()), max(of_sums, np.abs(rough - gamma).max())
        return found | {"box": np.asarray(of_sums / (largest or 1.0))}

    def _solved(
        self, vertex: Complex, uncertainty: Real | None, rule: SumRule, convention: str, sign: float
    ) -> tuple[Complex, Real]:
        """Gamma = (1 + F L)^-1 F, with L = s T G G. Its error follows from the `uncertainty` of F, and that of G."""
        propagator, nodes, order = self.propagator, rule.nodes, (0, 1, *(2 + np.array(_PAIRED[convention])))
        partners = (nodes + rule.omega) * (1 if convention == "ph" else -1)
        g, h = (propagator.matsubara(x).g for x in (nodes, partners))
        pairs, summed = g[0, ::2, ::2].size, with_ridges(vertex, rule, propagator)
        weights, wanted = sign * propagator.library.grid.temperature * rule.weights, np.searchsorted(nodes, self.nu)

        def linking(first: Array, second: Array) -> Array:
            """G is symmetric."""
            blocks = np.einsum("n,nac,nbd->nabcd", weights, first[:, ::2, ::2], second[:, ::2, ::2])
            return np.asarray(scipy.linalg.block_diag(*blocks.reshape(-1, pairs, pairs)))

        def as_matrix(values: Array) -> Array:
            split = values.transpose(order).reshape(len(nodes), len(nodes), pairs, pairs)
            return split.swapaxes(1, 2).reshape(len(nodes) * pairs, -1)

        def as_vertex(matrix: Array) -> Array:
            split = matrix.reshape(len(nodes), pairs, len(nodes), pairs).swapaxes(1, 2)
            return split.reshape(vertex.shape).transpose(np.argsort(order))

        links, full = linking(g, h), as_matrix(summed)
        gamma = np.linalg.solve(np.eye(len(full)) + full @ links, full)
        values = (as_vertex(gamma) + vertex - summed)[np.ix_(wanted, wanted)]
        if uncertainty is None:
            return values, np.zeros(values.shape)
        g_error, h_error = self.propagator_error(nodes, g), self.propagator_error(partners, h)
        links_error = np.abs(linking(g_error, np.abs(h))) + np.abs(linking(np.abs(g), h_error))
        error = _propagated(gamma, links, as_matrix(uncertainty), links_error, self.vertex_rate)
        return values, as_vertex(error)[np.ix_(wanted, wanted)]


def _propagated(gamma: Complex, links: Complex, vertex_error: Real, links_error: Real, rate: float) -> Real:
    """delta Gamma = (1 - Gamma L) delta F (1 - L Gamma) - Gamma delta L Gamma

    Near a divergence that grows as the square of Gamma. F errs by a common `rate`, and at each point on its own.
    """
    left, right = np.eye(len(gamma)) - gamma @ links, np.eye(len(gamma)) - links @ gamma
    common = rate * np.abs(gamma @ right)
    pointwise = np.sqrt(np.abs(left) ** 2 @ vertex_error**2 @ np.abs(right) ** 2)
    of_links = np.sqrt(np.abs(gamma) ** 2 @ links_error**2 @ np.abs(gamma) ** 2)
    linear = LadderFit.overlap * np.linalg.norm([common, pointwise, of_links], axis=0)
    # The divergence may be nearer than it seems: 1 / (x - e) - 1 / x = (e / x^2) / (1 - e / x).
    return np.asarray(linear / max(1 - linear.max() / (np.abs(gamma).max() or 1.0), _NEAREST))
