"""2p functions of d and q = [d, H_int], as matrices in the Keldysh indices (1 x 1 outside that formalism)."""

from dataclasses import dataclass

import numpy as np

from hpcnrg.arrays import Array, Complex, Real
from hpcnrg.correlators.evaluate import Leg, few_point
from hpcnrg.correlators.formalism import Formalism
from hpcnrg.correlators.library import Library


def commutator(a: Real, b: Real) -> Real:
    return a @ b - b @ a


def anticommutator(a: Real, b: Real) -> Real:
    return a @ b + b @ a


def exchange_matrix(indices: int) -> Real:
    """The Pauli x matrix in the Keldysh formalism, and 1 in the others."""
    return np.eye(indices)[::-1]


def one_particle_legs(d: Real, interaction: Real) -> list[list[Real]]:
    q = commutator(d, interaction)
    return [[d, q], [d.T, q.T]]


@dataclass(frozen=True)
class OneParticle:
    """G[d, d^+], G[q, d^+], G[d, q^+] and G[q, q^+], each with axes (row, column, k, k'), and <{q, d^+}>."""

    g: Complex
    q_left: Complex
    q_right: Complex
    q_both: Complex
    hartree: float

    @classmethod
    def of(
        cls,
        library: Library,
        formalism: Formalism,
        d: Real,
        interaction: Real,
        nu: Array,
        widths: tuple[int, int] = (1, 1),
    ) -> "OneParticle":
        left, right = one_particle_legs(d, interaction)
        legs = [Leg(left, nu, width=widths[0]), Leg(right, -nu, width=widths[1])]
        k = formalism.indices
        blocks = few_point(library, formalism, legs).reshape(*nu.shape, 2, k, 2, k)
        hartree = float(library.means(anticommutator(left[1], d.T)).mean())
        (g, q_right), (q_left, q_both) = blocks.transpose(2, 4, 0, 1, 3, 5)
        return cls(g, q_left, q_right, q_both, hartree)

    @property
    def _x(self) -> Real:
        return exchange_matrix(self.g.shape[-1])

    @property
    def inverse(self) -> Complex:
        """1/g. Written out for Keldysh, so that the structural zero stays exact."""
        if self.g.shape[-1] == 1:
            return 1 / self.g
        advanced, retarded, keldysh = self.g[..., 0, 1], self.g[..., 1, 0], self.g[..., 1, 1]
        rows = [[-keldysh / (retarded * advanced), 1 / retarded], [1 / advanced, np.zeros_like(keldysh)]]
        return np.moveaxis(np.array(rows), (0, 1), (-2, -1))

    @property
    def sigma_left(self) -> Complex:
        return self._x @ self.q_left @ self.inverse

    @property
    def sigma_right(self) -> Complex:
        return self.inverse @ self.q_right @ self._x

    @property
    def sigma(self) -> Complex:
        """The symmetric estimator of Kugler, Phys. Rev. B 105, 245132 (2022)."""
        x = self._x
        return self.hartree * x + x @ (self.q_both - self.q_left @ self.inverse @ self.q_right) @ x
