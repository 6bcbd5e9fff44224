"""What the impurity gives to the dual fermions: g and zeta, and F in a box of Matsubara frequencies."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hpcnrg.arrays import Array, Complex, Real
from hpcnrg.correlators import Arrays, Formalism, Matsubara
from hpcnrg.dmft.embedding import Embedding
from hpcnrg.ladders.dual import CHANNELS
from hpcnrg.spectra import response
from hpcnrg.spectra.propagator import Propagator
from hpcnrg.vertex import Component, DenseVertices, frequencies
from hpcnrg.vertex.response import couplings

MULTIPLICITIES = np.array([1 / 2, 3 / 2])  # of the charge and the spin channel in Sigma


@dataclass(frozen=True)
class LocalProblem:
    """The converged impurity of an `embedding`."""

    embedding: Embedding
    mu: float
    propagator: Propagator
    components: Sequence[Component]

    def lines(self, z: Array, sigma: Complex) -> tuple[Complex, Complex]:
        """zeta, and the local g."""
        zeta = self.embedding.zeta(z, self.mu, sigma[:, None])[:, :1]
        return zeta[:, 0], self.embedding.lattice.local(zeta)[:, 0]

    def sigma(self, multiples: Array) -> Complex:
        return self.propagator.matsubara(multiples).sigma[:, 0, 0]

    @property
    def soft_channel(self) -> int:
        """That in which the bare interaction attracts."""
        return CHANNELS.index("spin" if self.interaction >= 0 else "charge")

    @property
    def interaction(self) -> float:
        return 2 * float(self.propagator.model.local.hartree_shift[0, 0])

    def planes(self, name: str, formalism: Formalism, omega: Array, nodes: Sequence[Array], soft: int) -> list[Arrays]:
        """Collective. For each omega, "F" with axes (channel, nu, nu', pair 12, pair 34), on its `nodes`.

        The first `soft` planes also have the boson of the `soft_channel`: "coupling" is Lambda / o, with axes (legs 12
        or 34, nu, pair, index of the boson), and "inverse" is the retarded 1/c in F = F' + coupling c coupling.
        """
        library, model = self.propagator.library, self.propagator.model
        planes = [frequencies("ph", w, nu) for w, nu in zip(omega, nodes, strict=True)]
        vertices, pairs = (
            DenseVertices(library, formalism, model.flavours, self.components, planes),
            formalism.indices**2,
        )

        def plane(index: int) -> Arrays:
            f, count = vertices[index], len(nodes[index])
            in_channels = np.array([f["up_up"] + f["up_dn"], f["up_up"] - f["up_dn"]], complex)
            found = {"F": in_channels.reshape(2, count, count, pairs, pairs)}
            if index < soft:
                (density,), o = response.densities(model)[CHANNELS[self.soft_channel]], (1.0, 0.5)[self.soft_channel]
                Lambda = np.array(couplings(library, formalism, model.local, 0, density, planes[index]), complex)
                chi = response.susceptibilities(library, formalism, [density], omega[index : index + 1])[0, 0]
                # 1/c = -1/|U| - chi / (2 o^2). Without a bare interaction there is no such boson.
                found["inverse"] = np.array(-1 / max(abs(self.interaction), 1e-12) - chi / (2 * o**2), complex)
                found["coupling"] = Lambda.reshape(2, count, pairs, -1) / o
            return found

        found = []
        for index in range(len(planes)):
            found.append(library.steps.once(f"{name} plane {index}", partial(plane, index)))
            vertices.done_up_to(index + 1)
        return found


@dataclass(frozen=True)
class LocalBox:
    """`size` positive frequencies and their negatives. F[m] has all nu for which nu + omega_m is in the box too.

    Its axes are (channel, nu, nu'). `coupling` and `inverse` are those of `LocalProblem.planes`, at omega = 0.
    """

    temperature: float
    zeta: Complex
    g: Complex
    F: list[Complex]
    coupling: Complex
    inverse: complex

    @classmethod
    def of(cls, site: LocalProblem, size: int) -> "LocalBox":
        """Collective."""
        nu, m, temperature = 2 * np.arange(-size, size) + 1, np.arange(2 * size), site.embedding.temperature
        planes = site.planes(f"dual box {size}", Matsubara(), 2 * m, [nu[: len(nu) - x] for x in m], 1)
        zeta, g = site.lines(1j * np.pi * temperature * nu, site.sigma(nu))
        static, F = planes[0], [plane["F"][..., 0, 0] for plane in planes]
        return cls(temperature, zeta, g, F, static["coupling"][0, :, 0, 0], static["inverse"].item())

    @property
    def size(self) -> int:
        return len(self.g) // 2

    def cut(self, size: int) -> "LocalBox":
        def inner(count: int) -> slice:
            return slice(self.size - size, count - (self.size - size))

        F = [x[:, inner(len(x[0])), inner(len(x[0]))] for x in self.F[: 2 * size]]
        own = inner(len(self.g))
        return replace(self, zeta=self.zeta[own], g=self.g[own], F=F, coupling=self.coupling[own])

    def scaled(self, factor: float) -> "LocalBox":
        return replace(self, F=[factor * x for x in self.F])

    @property
    def weights(self) -> Real:
        """For T times the sum over all frequencies, of a function that goes on as 1 / nu^2."""
        weights = np.full(len(self.g), self.temperature)
        weights[[0, -1]] *= 1 + (self.size - 0.5) ** 2 / self.size
        return weights
