"""2p functions of d and q = [d, H_int], as matrices in the flavours of a subset and the Keldysh index.

The Keldysh index runs fastest, and has one value outside that formalism.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcnrg.arrays import Array, Complex, Real
from hpcnrg.correlators import Formalism, Leg, Library, few_point
from hpcnrg.model import LocalHamiltonian, Subset
from hpcnrg.vertex.composites import composite

# U over the least 1/G. The symmetric estimator cancels terms of the size of U, and binning leaves 3e-8 of them.
_HUGE = 5e4


def exchange_matrix(flavours: int, indices: int) -> Real:
    """X: the Pauli x matrix in the Keldysh index, and 1 in the other formalisms."""
    return np.asarray(np.kron(np.eye(flavours), np.eye(indices)[::-1]), float)


def inverse(matrices: Complex) -> Complex:
    return np.asarray(1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices), complex)


def one_particle_legs(local: LocalHamiltonian, subset: Subset) -> list[list[Real]]:
    """All d and then all q, and their adjoints."""
    left = [local.annihilators[f] for f in subset] + [composite(local, ((f, False),)) for f in subset]
    return [left, [operator.T for operator in left]]


def hartree_term(library: Library, local: LocalHamiltonian, subset: Subset) -> Real:
    """<{q, d^+}>"""
    return np.array([[library.means(composite(local, ((f, False), (g, True)))).mean() for g in subset] for f in subset])


def interaction_is_huge(library: Library, local: LocalHamiltonian, subset: Subset) -> bool:
    grid, annihilators = library.fine_grid, [local.annihilators[f] for f in subset]
    kernel = 1 / (1j * np.pi * grid.temperature - grid.energies)
    particles = np.array([library.few_point([d, d.T], fine=True).mean(axis=0) for d in annihilators])
    holes = np.array([library.few_point([d.T, d], fine=True).mean(axis=0) for d in annihilators])
    g = particles @ kernel - holes @ kernel.conj()
    return bool(4 * np.abs(local.interaction).max() * np.abs(g).max() > _HUGE)


@dataclass(frozen=True)
class OneParticle:
    """g = G[d, d^+] and three more correlators, each a matrix for every (row, column), and <{q, d^+}>.

    With a `huge` interaction, Sigma is that of Bulla, Hewson and Pruschke, J. Phys. Condens. Matter 10, 8365 (1998).
    """

    g: Complex
    q_left: Complex  # G[q, d^+]
    q_right: Complex  # G[d, q^+]
    q_both: Complex  # G[q, q^+]
    hartree: Real
    huge: bool = False

    @classmethod
    def of(
        cls,
        library: Library,
        formalism: Formalism,
        local: LocalHamiltonian,
        subset: Subset,
        nu: Array,
        widths: tuple[int, int] = (1, 1),
    ) -> "OneParticle":
        left, right = one_particle_legs(local, subset)
        legs, size = [Leg(left, nu, width=widths[0]), Leg(right, -nu, width=widths[1])], len(subset) * formalism.indices
        values = few_point(library, formalism, legs).reshape(*nu.shape, 2 * size, 2 * size)
        huge = interaction_is_huge(library, local, subset)
        return cls.from_matrix(values, hartree_term(library, local, subset), huge)

    @classmethod
    def from_matrix(cls, values: Complex, hartree: Real, huge: bool = False) -> "OneParticle":
        """The last two axes run over the `one_particle_legs`."""
        d, q = slice(values.shape[-1] // 2), slice(values.shape[-1] // 2, None)
        return cls(values[..., d, d], values[..., q, d], values[..., d, q], values[..., q, q], hartree, huge)

    @property
    def _indices(self) -> int:
        return self.g.shape[-1] // len(self.hartree)

    @cached_property
    def _x(self) -> Real:
        return exchange_matrix(len(self.hartree), self._indices)

    @cached_property
    def inverse(self) -> Complex:
        """1/g. Written out for Keldysh, so that the structural zero stays exact."""
        if self._indices == 1:
            return inverse(self.g)
        advanced, retarded = inverse(self.g[..., ::2, 1::2]), inverse(self.g[..., 1::2, ::2])
        whole = np.zeros_like(self.g)
        whole[..., ::2, ::2] = -retarded @ self.g[..., 1::2, 1::2] @ advanced
        whole[..., ::2, 1::2], whole[..., 1::2, ::2] = retarded, advanced
        return whole

    @property
    def sigma_left(self) -> Complex:
        """Sigma_L = X G[q, d^+] / g"""
        return self._x @ self.q_left @ self.inverse

    @property
    def sigma_right(self) -> Complex:
        """Sigma_R = 1/g G[d, q^+] X"""
        return self.inverse @ self.q_right @ self._x

    @property
    def dynamic(self) -> Complex:
        """The symmetric estimator of Kugler, Phys. Rev. B 105, 245132 (2022), without its Hartree term."""
        if self.huge:
            return (self.sigma_left + self.sigma_right) / 2 - self._static
        return self._x @ (self.q_both - self.q_left @ self.inverse @ self.q_right) @ self._x

    @property
    def dynamic_without_offset(self) -> Complex:
        """For complex frequencies. An error in G[q, d^+] leaves its square in `dynamic`, also where Sigma vanishes.

        That is (Sigma_L - Sigma) g (Sigma_R - Sigma), which is added back. Each round has a better Sigma for it.
        """
        kugler, left, right = self.dynamic, self.sigma_left - self.hartree, self.sigma_right - self.hartree
        dynamic = kugler
        for _ in range(3):
            dynamic = kugler + (left - dynamic) @ self.g @ (right - dynamic)
        return dynamic

    @property
    def sigma(self) -> Complex:
        return self._static + self.dynamic

    @property
    def _static(self) -> Real:
        return np.asarray(np.kron(self.hartree, exchange_matrix(1, self._indices)), float)
