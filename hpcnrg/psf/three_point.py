"""3p PSFs. They are cheap, so one rank computes each.

    S[A, B, C](e1, e2) = sum_123 (rho A)_12 B_23 C_31 delta(e1 - E_21) delta(e2 - E_31)

The results are invariants (see `symmetry.invariants`), with axes (e1, channel, members..., e2).
"""

from collections.abc import Sequence

import numpy as np

from hpcnrg.arrays import Real
from hpcnrg.parallel.team import ALONE
from hpcnrg.psf.environment import BackAndForth, ShellOperator
from hpcnrg.psf.sweep import SweepState
from hpcnrg.psf.triangles import Triangles
from hpcnrg.psf.view import SolvedChain
from hpcnrg.symmetry import Family


class ThreePointSweep(BackAndForth):
    def __init__(self, chain: SolvedChain, families: Sequence[Family]) -> None:
        super().__init__(chain, [*families[:2], chain.impurity.space.conjugate(families[2])], ALONE)
        self._members = list(map(len, families))

    def initial_state(self) -> SweepState:
        size, (a, b, c) = len(self.chain.grid), self._members
        return SweepState({"triangles": self.chain.kernels.triangle_sum((size * c, size * a, b))})

    def add_part(self, part: int, state: SweepState, operators: list[ShellOperator]) -> None:
        first, middle, last = operators
        Triangles(first, middle.irrep, last, state.sums["triangles"]).add(middle.blocks)

    def results(self, state: SweepState) -> list[dict[str, Real]]:
        size, (a, b, c) = len(self.chain.grid), self._members
        axes = state.sums.pop("triangles").total().reshape(size, c, size, a, b)
        return [{"coarse": np.einsum("czaxy->axyzc", axes)[:, None]}]
