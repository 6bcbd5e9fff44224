"""A small Hilbert space sorted into multiplets: between dense matrices and reduced matrix elements."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from hpcnrg.arrays import Integers, Real
from hpcnrg.symmetry.symmetry import Irrep, Symmetry

# (bra sector, ket sector) -> reduced matrix elements with axes (bra, member, ket)
Blocks = dict[tuple[Irrep, Irrep], Real]
_SMALL = 8  # states: finding the best order of a contraction would take longer than doing it


@dataclass(frozen=True, eq=False)
class Family:
    """Irreducible tensors of one irrep that travel through the chain together, such as d and q."""

    irrep: Irrep
    matrices: Real  # (member, component, bra, ket)

    def __len__(self) -> int:
        return len(self.matrices)

    @property
    def key(self) -> tuple[Irrep, bytes]:
        """The same for families with the same matrices."""
        return self.irrep, self.matrices.tobytes()


class LocalSpace:
    """The states of the impurity or of one bath site.

    `weights[state, group]` holds each basis state's charges (2 S_z for spin). `lowering` is S^-, given if
    and only if a group is SU(2).
    """

    def __init__(self, symmetry: Symmetry, weights: Integers, lowering: Real | None = None) -> None:
        self.symmetry = symmetry
        self.size = len(weights)
        self.multiplets: dict[Irrep, Real] = {}  # (multiplet, component, state)
        for irrep in sorted(set(map(tuple, weights.tolist()))):
            highest = np.eye(self.size)[(weights == irrep).all(axis=1)]
            if lowering is not None:
                highest = null_space(lowering.T @ highest.T).T @ highest
            if len(highest):
                ladder = [highest]
                while lowering is not None and len(ladder) < symmetry.dimension(irrep):
                    lowered = ladder[-1] @ lowering.T
                    ladder.append(lowered / np.linalg.norm(lowered, axis=1, keepdims=True))
                self.multiplets[irrep] = np.stack(ladder, axis=1)

    def _couplings(self, k: Irrep) -> Iterator[tuple[Irrep, Irrep, Real]]:
        for bra in self.multiplets:
            for ket in self.symmetry.neighbours(bra, k):
                if ket in self.multiplets:
                    yield bra, ket, self.symmetry.clebsch_gordan(ket, k, bra)

    def reduce(self, family: Family) -> Blocks:
        """The Wigner-Eckart projection of a family."""
        return {
            (bra, ket): np.einsum(
                "imx,oqxy,jny,nqm->ioj",
                self.multiplets[bra],
                family.matrices,
                self.multiplets[ket],
                coupling / self.symmetry.dimension(bra),
                optimize=self.size > _SMALL,
            )
            for bra, ket, coupling in self._couplings(family.irrep)
        }

    def expand(self, irrep: Irrep, blocks: Blocks) -> Family:
        """The inverse of `reduce`."""
        parts = [
            np.einsum(
                "imx,ioj,jny,nqm->oqxy",
                self.multiplets[bra],
                blocks[bra, ket],
                self.multiplets[ket],
                coupling,
                optimize=self.size > _SMALL,
            )
            for bra, ket, coupling in self._couplings(irrep)
            if (bra, ket) in blocks
        ]
        return Family(irrep, np.sum(parts, axis=0))

    def scalar(self, matrix: Real) -> Family:
        return Family(self.symmetry.trivial, matrix[None, None])

    def conjugate(self, family: Family) -> Family:
        rotation = self.symmetry.conjugation(family.irrep)
        return Family(self.symmetry.dual(family.irrep), np.einsum("mn,onxy->omyx", rotation, family.matrices))

    def decompose(self, matrix: Real) -> Iterator[Family]:
        """Tensors with matrix = sum over families and m of member m's component m."""
        symmetry = self.symmetry
        present = [q for q, states in self.multiplets.items() if np.abs(states @ matrix).max() > 0]
        irreps = {k for bra in present for ket in self.multiplets for k in symmetry.neighbours(bra, ket)}
        for k in sorted(irreps):
            size = symmetry.dimension(k)
            placed = np.einsum("oq,xy->oqxy", size * np.eye(size), matrix)
            family = self.expand(k, self.reduce(Family(k, placed)))
            if np.abs(family.matrices).max() > 1e-13 * np.abs(matrix).max():
                yield family
