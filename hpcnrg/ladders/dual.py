"""The dual Bethe-Salpeter equation (van Loon and Strand, Phys. Rev. B 109, 155157), in either formalism:

    chi(q) = -2 o P_local Lambda - 2 Lambda' (1 - P F)^-1 P Lambda

P is the product of two nonlocal propagators, with the weight of nu: T, or dnu / (2 pi i). F is up_up +- up_dn for
the charge and the spin, and the 2 counts the spins. The first term is the local chi, in a form that the discretization
of the bath hardly touches. A pair index runs over two orbitals and two Keldysh indices.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hpcnrg.arrays import Array, Complex, Integers, Real
from hpcnrg.correlators.formalism import Formalism
from hpcnrg.correlators.library import Library
from hpcnrg.correlators.points import Frequencies
from hpcnrg.lattice.pairs import PairMeans
from hpcnrg.model.model import Model
from hpcnrg.spectra import response
from hpcnrg.vertex.response import bare_coupling, coupling_requests, couplings

SPIN_SIGNS = {"charge": 1, "spin": -1}


def requests(model: Model) -> Iterator[Sequence[Real]]:
    yield from response.susceptibility_requests(model)
    for name in SPIN_SIGNS:
        for flavour in model.flavours.distinct:
            yield from coupling_requests(model.local, flavour, response.densities(model)[name][0])


@dataclass(frozen=True)
class Rungs:
    """One channel at one transfer frequency. The couplings have axes (nu, pair), and `vertex` (nu, nu', pair, pair)."""

    vertex: Complex
    measured: Complex
    source: Complex
    bare: tuple[Real, Real]

    @classmethod
    def of(
        cls,
        library: Library,
        formalism: Formalism,
        model: Model,
        channel: str,
        plane: Frequencies,
        vertices: dict[str, Complex],
        pairs: Sequence[tuple[int, int]],
    ) -> "Rungs":
        (density,), k, (first, second) = response.densities(model)[channel], formalism.indices, np.transpose(pairs)
        whole = vertices["up_up"] + SPIN_SIGNS[channel] * vertices["up_dn"]
        count, width = len(whole), whole.shape[2]
        places = (k * first[:, None, None] + np.arange(k)[:, None]) * width + k * second[:, None, None] + np.arange(k)
        vertex = whole.reshape(count, count, width**2, -1).take(places.ravel(), 2).take(places.ravel(), 3)
        ends = np.array(
            [couplings(library, formalism, model.local, f, density, plane) for f in model.flavours.distinct]
        )
        ends = np.moveaxis(ends[first], 0, 2) * (first == second)[:, None, None, None]
        bare = np.multiply.outer(first == second, bare_coupling(model.local, 0, density, k))
        measured, source = ends[0, ..., -1].reshape(count, -1), ends[1, ..., 0].reshape(count, -1)
        return cls(vertex, measured, source, (bare[..., -1].ravel(), bare[..., 0].ravel()))

    def at(self, places: Integers) -> "Rungs":
        """For some of the frequencies."""
        vertex = self.vertex[np.ix_(places, places)]
        return replace(self, vertex=vertex, measured=self.measured[places], source=self.source[places])

    def made_causal(self) -> "Rungs":
        """For one orbital in the Keldysh formalism. A classical source never gives Sigma a component (2, 2).

        That rests on integrals of retarded functions, which vanish only up to their errors. The Keldysh part of a soft
        mode multiplies those, alike in the components (2, 2) and (1, 1). So the former is taken from the latter.
        """
        vertex = self.vertex.copy()
        vertex[..., 0] -= vertex[..., 3]
        vertex[..., 3] = 0.0
        return replace(self, vertex=vertex)

    def kernel(self, links: Complex) -> Complex:
        """P F. `links` is P, with axes (nu, pair, pair)."""
        return np.asarray(links[:, None] @ self.vertex).swapaxes(1, 2).reshape(self.source.size, -1)

    def susceptibility(self, links: Complex, local_links: Complex) -> complex:
        ladder = np.eye(self.source.size) - self.kernel(links)
        dressed = np.linalg.solve(ladder, (links @ self.measured[..., None]).ravel())
        return complex(
            -2 * (np.einsum("p,npq,nq", self.bare[1], local_links, self.measured) + self.source.ravel() @ dressed)
        )

    def bubble(self, links: Complex) -> complex:
        """`links` has the whole propagators here."""
        return complex(-2 * self.bare[1] @ links.sum(axis=0) @ self.bare[0])


class Lines(NamedTuple):
    """zeta of the two propagators of P, at nu and at nu + omega, and the local G there. Axes (nu, orbital)."""

    first: Complex
    second: Complex
    local: tuple[Complex, Complex]

    def local_pairs(self, pairs: Sequence[tuple[int, int]]) -> PairMeans:
        """What P lacks of the whole propagators."""
        (a, b), (g, h) = np.transpose(pairs), self.local
        links = (a == b[:, None]) & (b == a[:, None])

        def product(first: Complex, second: Complex) -> Complex:
            own = np.where(first.imag * self.first.imag > 0, g, g.conj())[:, a]
            return np.asarray(links * (own * np.where(second.imag * self.second.imag > 0, h, h.conj())[:, b])[:, None])

        return product


def matsubara_links(means: PairMeans, lines: Lines, weights: Array) -> Complex:
    return np.asarray(weights[:, None, None] * means(lines.first, lines.second))


def keldysh_links(means: PairMeans, lines: Lines, weights: Array, fermi: tuple[Real, Real]) -> Complex:
    """For one orbital. `fermi` is tanh(nu / 2T) on both lines, by which G^K follows from G^R and G^A."""
    retarded, mixed = (means(lines.first, second)[:, 0, 0] for second in (lines.second, lines.second.conj()))
    products = np.array([[retarded, mixed], [mixed.conj(), retarded.conj()]])
    g, h = (np.array([[[0 * t, 0 * t], [1 + 0 * t, t]], [[0 * t, 1 + 0 * t], [0 * t, -t]]]) for t in fermi)
    return np.einsum("n,xyn,xdan,ybcn->ncdab", weights, products, g, h).reshape(-1, 4, 4)
