"""chi(q) for lists of momenta and frequencies. The ranks share out each plane of the vertex, and then the momenta."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from hpcnrg.arrays import Array, Complex, Integers, Real, causal, diagonal
from hpcnrg.correlators import Advance, Formalism, Matsubara, RealRule, Sharp, SumRule, Tally, ZeroTemperature
from hpcnrg.dmft.embedding import Embedding
from hpcnrg.ladders.dual import Lines, Rungs, keldysh_P, matsubara_P
from hpcnrg.ladders.ridges import with_ridges
from hpcnrg.lattice.pairs import PairMeans, orbital_pairs, pair_means
from hpcnrg.spectra.propagator import Propagator
from hpcnrg.vertex import Component, DenseVertices, frequencies

Solver = Callable[[PairMeans], Complex]  # for one transfer frequency, with axes (quantity, channel)
Solvers = Sequence[Callable[[list[Rungs]], Solver]]  # for each transfer frequency, from its channels
_AT_ONCE = 8  # transfer frequencies that share the sums over k
_REAL_RESOLUTION = 5.0


class MatsubaraResponse(NamedTuple):
    """The errors are the changes of chi with half the nu, and with fewer k."""

    chi: Complex
    bubble: Complex
    eigenvalue: Real
    box_error: Real
    momentum_error: Real


class RetardedResponse(NamedTuple):
    """`box_error` is the change of the bubble with half the nu."""

    chi: Complex
    bubble: Complex
    box_error: Real


@dataclass(frozen=True)
class LatticeResponse:
    """Each quantity has axes (channel, transfer frequency, q).

    The response `of_pairs` has one channel, and only Matsubara frequencies. Its second propagator is at omega - nu and
    q - k, which time reversal turns into k - q.
    """

    embedding: Embedding
    mu: float
    propagator: Propagator
    components: Sequence[Component]
    q: Real
    of_pairs: bool = False

    def matsubara(self, omega: Integers, resolution: float) -> MatsubaraResponse:
        """Collective."""
        scale = self.embedding.scale / (np.pi * self.embedding.temperature)
        rules = [SumRule.of(self._sign * w, scale, resolution) for w in omega.tolist()]
        vertices = self._vertices(Matsubara(), omega, [rule.nodes for rule in rules])
        solvers = [partial(self._matsubara_solver, rule) for rule in rules]
        found, (fewer_k, *_) = self._at_momenta(f"chi {self._convention} {resolution}", vertices, solvers, [1.0, 0.6])
        chi, bubble, eigenvalue, fewer_nu = found
        return MatsubaraResponse(chi, bubble, eigenvalue.real, np.abs(fewer_nu - chi), np.abs(fewer_k - chi))

    def retarded(self, omega: Real, formalism: ZeroTemperature, advance: Advance, fineness: float) -> RetardedResponse:
        """Collective. `formalism` is Keldysh. `fineness` scales the numbers of nu and of k."""
        temperature, scale = self.embedding.temperature, self.embedding.scale
        rules = [RealRule.of(w, temperature, scale, fineness * _REAL_RESOLUTION) for w in omega]
        vertices = self._vertices(formalism, omega, [rule.nodes for rule in rules], advance)
        solvers = [partial(self._real_solver, formalism, w, rule) for w, rule in zip(omega, rules, strict=True)]
        ((chi, bubble, fewer_nu),) = self._at_momenta(f"retarded chi {fineness}", vertices, solvers, [fineness])
        return RetardedResponse(chi, bubble, np.abs(fewer_nu))

    @property
    def _sign(self) -> int:
        return -1 if self.of_pairs else 1

    @property
    def _convention(self) -> str:
        return "pp" if self.of_pairs else "ph"

    @cached_property
    def _pairs(self) -> list[tuple[int, int]]:
        return orbital_pairs(self.embedding.lattice)

    def _vertices(
        self, formalism: Formalism, omega: Array, nodes: Sequence[Array], advance: Advance = lambda _: None
    ) -> DenseVertices:
        library, model = self.propagator.library, self.propagator.model
        planes = [frequencies(self._convention, w, nu) for w, nu in zip(omega, nodes, strict=True)]
        return DenseVertices(library, formalism, model.flavours, self.components, planes, advance=advance)

    def _at_momenta(self, name: str, vertices: DenseVertices, solvers: Solvers, finenesses: list[float]) -> Complex:
        indices, lattice, found = range(len(vertices.planes)), self.embedding.lattice, []
        model, is_matsubara = self.propagator.model, isinstance(vertices.formalism, Matsubara)
        rungs = Rungs.of_pairs if self.of_pairs else Rungs.of
        for start in indices[::_AT_ONCE]:
            tally = Tally(vertices.library.steps, f"{name} {start}", lasting=True)
            if len(tally.done) < len(self.q):
                own = indices[start : start + _AT_ONCE]
                batch = [solvers[i](list(rungs(vertices, i, model, self._pairs))) for i in own]
                for i in tally.share(dict.fromkeys(range(len(self.q)), 1.0)):
                    means = [
                        pair_means(lattice, self._sign * self.q[i], fineness, is_matsubara) for fineness in finenesses
                    ]
                    tally.add(str(i), np.stack([[solve(x) for x in means] for solve in batch], axis=-1))
            sums = tally.total()
            found.append(np.stack([sums[str(i)] for i in range(len(self.q))], axis=-1))
            vertices.done_up_to(start + _AT_ONCE)
        return np.concatenate(found, axis=-2)

    def _lines(self, z: Sequence[Array], sigmas: Sequence[Complex]) -> Lines:
        """Of spin up."""
        first, second = (self.embedding.zeta(x, self.mu, diagonal(s))[:, ::2] for x, s in zip(z, sigmas, strict=True))
        return Lines(first, second, (self.embedding.lattice.local(first), self.embedding.lattice.local(second)))

    def _matsubara_solver(self, rule: SumRule, channels: list[Rungs]) -> Solver:
        propagator, temperature, coarse = self.propagator, self.embedding.temperature, rule.coarser()
        both, few = (rule.nodes, self._sign * (rule.nodes + rule.omega)), np.searchsorted(rule.nodes, coarse.nodes)
        lines = self._lines([1j * np.pi * temperature * x for x in both], [propagator.matsubara(x).sigma for x in both])
        weights, thinned = temperature * rule.weights, (coarse.weights / rule.weights[few])[:, None, None]
        P_local = matsubara_P(lines.local_pairs(self._pairs), lines, weights)
        fine = [replace(x, F=with_ridges(x.F, rule, propagator)) for x in channels]
        rough = [replace(x.at(few), F=with_ridges(x.at(few).F, coarse, propagator)) for x in channels]

        def solve(means: PairMeans) -> Complex:
            P = matsubara_P(means, lines, weights)
            chi, bubble = [x.susceptibility(P, P_local) for x in fine], [x.bubble(P + P_local) for x in fine]
            eigenvalue = [np.linalg.eigvals(x.kernel(P)).real.max() for x in fine]
            fewer_nu = [x.susceptibility(P[few] * thinned, P_local[few] * thinned) for x in rough]
            return np.array([chi, bubble, eigenvalue, fewer_nu])

        return solve

    def _real_solver(self, formalism: ZeroTemperature, omega: float, rule: RealRule, channels: list[Rungs]) -> Solver:
        temperature, both = self.embedding.temperature, (rule.fine, rule.fine + omega)
        if isinstance(formalism.broadening, Sharp):  # a named broadening keeps its numbers
            channels = [rungs.made_causal() for rungs in channels]
        # Sigma has the kernel of the vertex. Only then do the two obey the Ward identity.
        sigmas = [self.propagator.retarded(x, formalism.broadening).sigma for x in both]
        lines = self._lines([x + 1e-6j * temperature for x in both], list(map(causal, sigmas)))
        weights, tanh = rule.weights / (2j * np.pi), np.tanh(np.array(both) / (2 * temperature))
        P_local = keldysh_P(lines.local_pairs(self._pairs), lines, weights + rule.tails / (2j * np.pi), tanh)
        # For the change with half the nu. The two halves of the axis mirror each other, and must not cancel.
        alternating = (-1) ** np.arange(len(weights)) * (1 + np.tanh(np.linspace(-4, 4, len(weights))))

        def solve(means: PairMeans) -> Complex:
            P = keldysh_P(means, lines, weights, tanh)
            at_nodes, whole = [np.tensordot(rule.gathering, x, 1) for x in (P, P_local)], P + P_local
            halved = whole * alternating[:, None, None]
            return np.transpose([(x.susceptibility(*at_nodes), x.bubble(whole), x.bubble(halved)) for x in channels])

        return solve
