"""The dual Bethe-Salpeter equation (van Loon and Strand, Phys. Rev. B 109, 155157), in either formalism:

    chi(q) = -2 o_34 P_local Lambda_12 - 2 Lambda_34 (1 - P F)^-1 P Lambda_12

docs/lattice.md defines the symbols. Each is a vector or a matrix in (nu, pair), where a pair is two legs of F, with
their orbitals and Keldysh indices: F leads from the legs (1, 2) to (3, 4), and P from these to the next (1, 2).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hpcnrg.arrays import Array, Complex, Integers, Real
from hpcnrg.lattice.pairs import PairMeans
from hpcnrg.model import Model
from hpcnrg.spectra import response
from hpcnrg.vertex import DenseVertices
from hpcnrg.vertex.response import bare_coupling, coupling_requests, couplings, pair_coupling, pair_coupling_requests

CHANNELS = ("charge", "spin")
OrbitalPairs = Sequence[tuple[int, int]]
_SOURCE, _MEASURED = 0, -1  # the Keldysh indices 1 and 2 of the density in a retarded chi


def requests(model: Model, of_pairs: bool = False) -> Iterator[Sequence[Real]]:
    for orbital in range(model.flavours.orbitals if of_pairs else 0):
        yield from pair_coupling_requests(model.local, orbital)
    yield from response.susceptibility_requests(model)
    for channel in CHANNELS:
        for flavour in model.flavours.distinct:
            yield from coupling_requests(model.local, flavour, response.densities(model)[channel][0])


@dataclass(frozen=True)
class Rungs:
    """The local factors, in one channel and at one transfer frequency. A `P` has the axes (nu, pair 34, pair 12)."""

    F: Complex  # axes (nu, nu', pair 12, pair 34)
    Lambda_12: Complex  # axes (nu, pair). It couples to the density that is measured
    Lambda_34: Complex  # the same for the source
    o_12: Real  # the bare couplings, with the axis (pair)
    o_34: Real
    factor: float = -2.0  # a loop of either spin. Pairs have 1

    @classmethod
    def of(cls, vertices: DenseVertices, index: int, model: Model, pairs: OrbitalPairs) -> Iterator["Rungs"]:
        """Collective. For each of the `CHANNELS`, on the plane of this `index`."""
        by_spins, plane, k = vertices[index], vertices.planes[index], vertices.formalism.indices
        (a, b), orbitals, count = np.transpose(pairs), model.flavours.orbitals, len(by_spins["up_up"])
        is_density = a == b  # the density is diagonal in the orbitals
        # F_charge = F_up_up + F_up_dn        F_spin = F_up_up - F_up_dn
        in_channels = by_spins["up_up"] + by_spins["up_dn"], by_spins["up_up"] - by_spins["up_dn"]
        for channel, whole in zip(CHANNELS, in_channels, strict=True):
            (density,) = response.densities(model)[channel]
            # From (nu, nu', each leg as orbital x Keldysh index) to (nu, nu', pair, k, k, pair, k, k)
            by_leg = whole.reshape(count, count, *(orbitals, k) * 4).transpose(0, 1, 2, 4, 3, 5, 6, 8, 7, 9)
            F = by_leg[:, :, a, b][:, :, :, :, :, a, b].reshape(count, count, len(pairs) * k * k, -1)
            arguments = vertices.library, vertices.formalism, model.local
            by_orbital = np.array([couplings(*arguments, f, density, plane) for f in model.flavours.distinct])
            # Axes (legs 12 or 34, nu, pair, k, k, k of the density), and for o the last four
            Lambda = np.where(is_density[:, None, None, None], np.moveaxis(by_orbital[a], 0, 2), 0.0)
            o = np.where(is_density[:, None, None, None], bare_coupling(model.local, 0, density, k), 0.0)
            Lambda_12, Lambda_34 = Lambda[0, ..., _MEASURED], Lambda[1, ..., _SOURCE]
            o_12, o_34 = o[..., _MEASURED].ravel(), o[..., _SOURCE].ravel()
            yield cls(F, Lambda_12.reshape(count, -1), Lambda_34.reshape(count, -1), o_12, o_34)

    @classmethod
    def of_pairs(cls, vertices: DenseVertices, index: int, model: Model, pairs: OrbitalPairs) -> Iterator["Rungs"]:
        """Collective. For singlet pairs, on a "pp" plane: chi = o P_local Lambda + Lambda (1 + P F_s)^-1 P Lambda.

        F_s is F_up_dn, made even under the exchange of the legs 2 and 4. It leads from the legs (1, 3) to (2, 4).
        """
        up_dn, (a, b) = vertices[index]["up_dn"], np.transpose(pairs)
        F_s = (up_dn + up_dn[:, ::-1].swapaxes(3, 5)) / 2  # the nodes mirror around omega / 2
        arguments, plane = (vertices.library, vertices.formalism, model.local), vertices.planes[index]
        by_orbital = np.array([pair_coupling(*arguments, x, plane) for x in range(model.flavours.orbitals)])
        o = np.where(a == b, 1.0, 0.0)
        Lambda = by_orbital[a].T * o
        yield cls(-F_s[:, :, a[:, None], a, b[:, None], b], Lambda, Lambda, o, o, factor=1.0)

    def at(self, places: Integers) -> "Rungs":
        """For some of the frequencies."""
        F = self.F[np.ix_(places, places)]
        return replace(self, F=F, Lambda_12=self.Lambda_12[places], Lambda_34=self.Lambda_34[places])

    def made_causal(self) -> "Rungs":
        """For one orbital in the Keldysh formalism. A classical source never gives Sigma a component (2, 2).

        That rests on integrals of retarded functions, which vanish only up to their errors. The Keldysh part of a soft
        mode multiplies those, alike in the components (2, 2) and (1, 1). So the former is taken from the latter.
        """
        F, pair_11, pair_22 = self.F.copy(), 0, 3
        F[..., pair_11] -= F[..., pair_22]
        F[..., pair_22] = 0.0
        return replace(self, F=F)

    def kernel(self, P: Complex) -> Complex:
        """(P F)[(nu, p), (nu', r)] = sum_s P[nu, p, s] F[nu, nu', s, r]"""
        return np.asarray(P[:, None] @ self.F).swapaxes(1, 2).reshape(self.Lambda_34.size, -1)

    def susceptibility(self, P: Complex, P_local: Complex) -> complex:
        # chi_local = -2 o_34 P_local Lambda_12
        local = self.factor * np.einsum("p,nps,ns", self.o_34, P_local, self.Lambda_12)
        # chi(q) - chi_local = -2 Lambda_34 (1 - P F)^-1 P Lambda_12
        P_Lambda = (P @ self.Lambda_12[..., None]).ravel()
        ladder = np.linalg.solve(np.eye(len(P_Lambda)) - self.kernel(P), P_Lambda)
        return complex(local + self.factor * self.Lambda_34.ravel() @ ladder)

    def bubble(self, P_whole: Complex) -> complex:
        """-2 o_34 (P + P_local) o_12"""
        return complex(self.factor * self.o_34 @ P_whole.sum(axis=0) @ self.o_12)


class Lines(NamedTuple):
    """zeta of the two propagators of P, at nu and at nu + omega, and the local G there. Axes (nu, orbital)."""

    first: Complex
    second: Complex
    local: tuple[Complex, Complex]

    def local_pairs(self, pairs: OrbitalPairs) -> PairMeans:
        """For P_local[nu, (c, d), (a, b)] = delta_da delta_bc G_a(nu) G_b(nu + omega)"""
        (a, b), (c, d), (g, h) = np.transpose(pairs), np.transpose(pairs)[:, :, None], self.local

        def product(first: Complex, second: Complex) -> Complex:
            """A zeta on the other side of the real axis asks for the advanced G."""
            at_nu = np.where(first.imag * self.first.imag > 0, g, g.conj())
            at_nu_omega = np.where(second.imag * self.second.imag > 0, h, h.conj())
            return np.where((d == a) & (b == c), (at_nu[:, a] * at_nu_omega[:, b])[:, None], 0.0)

        return product


def matsubara_P(means: PairMeans, lines: Lines, weights: Array) -> Complex:
    """P[nu, (c, d), (a, b)] = weight(nu) mean_k G~_da(k, nu) G~_bc(k + q, nu + omega). The `weights` include T."""
    return np.asarray(weights[:, None, None] * means(lines.first, lines.second))


def keldysh_P(means: PairMeans, lines: Lines, weights: Array, tanh: Real) -> Complex:
    """The same for one orbital, where a to d are Keldysh indices. The `weights` include 1 / (2 pi i)."""
    RR, RA = (means(lines.first, second)[:, 0, 0] for second in (lines.second, lines.second.conj()))
    products = np.array([[RR, RA], [RA.conj(), RR.conj()]])  # mean_k G~^x G~^y, with x and y retarded or advanced

    def factors(t: Real) -> Real:
        """Of G^R and of G^A in G = [[0, G^A], [G^R, t (G^R - G^A)]], with t = tanh(nu / 2T). Axes (x, k, k, nu)."""
        zero, one = np.zeros_like(t), np.ones_like(t)
        return np.array([[[zero, zero], [one, t]], [[zero, one], [zero, -t]]])

    return np.einsum("n,xyn,xdan,ybcn->ncdab", weights, products, factors(tanh[0]), factors(tanh[1])).reshape(-1, 4, 4)
