"""The triangle terms: T[a, d, c] += tr(P[a] X[d] Q[c]) + tr(A'[a] X[d]_DK Y_D[c])."""

import numpy as np

from hpcnrg.arrays import Real
from hpcnrg.kernels.batch import Batch, extents
from hpcnrg.kernels.interface import TriangleSum
from hpcnrg.psf.environment import ShellOperator
from hpcnrg.symmetry import Irrep


class Triangles:
    """One shell's terms for a middle operator X of one irrep. `total` has the axes (c label, a label, d label)."""

    def __init__(self, first: ShellOperator, irrep: Irrep, last: ShellOperator, total: TriangleSum) -> None:
        self.view, self.total, layout = first.view, total, first.view.layout
        paths = layout.paths(first.irrep, irrep, last.irrep)
        self._middles, self._blocks = paths.right, len(layout.pairs(irrep).bra)
        self._factors = paths.factors * layout.trace_factors(last.irrep)[paths.result]
        self._a_cold, self._a_hot = first.cold.take(paths.left), first.hot.take(paths.left)
        self._a_weighted, self._a_later = first.weighted.take(paths.left), first.whole_environment.take(paths.left)
        self._d_cold, self._d_hot = last.cold.take(paths.result), last.hot.take(paths.result)
        self._d_later = last.whole_environment.take(paths.result)

    def costs(self) -> Real:
        """For each block of X, the multiplications per label, roughly."""
        (cold, two), (hot, all_two) = extents(self._a_cold.rectangles), extents(self._a_hot.rectangles)
        four, all_four = extents(self._d_cold.rectangles)[1], extents(self._d_hot.rectangles)[1]
        a, d, span = self._a_cold.high, self._d_cold.high, 0.7 * len(self.view.outer_slices)
        from_kept = d * (4 * four * all_two + span * (len(self._a_later.labels) * (all_two - two) + 4 * a * two))
        from_kept += a * (all_four - four) * (4 * two + span * len(self._d_later.labels))
        costs = cold * from_kept + hot * 4 * d * all_two * (all_four + span * a)
        return np.bincount(self._middles, costs, self._blocks).astype(float)

    def add(self, middle: Batch) -> None:
        """The terms of these blocks X_24."""
        middle, factors, binning = middle.take(self._middles), self._factors, self.view.thermal
        nothing = self._a_cold.within(0 * self._a_cold.rectangles)
        # 1 kept, 4 discarded
        self.total.add((self._d_cold, middle, self._a_later, self._a_weighted), factors, binning, inner_is_p=False)
        # 1 and 4 kept, 2 discarded
        self.total.add((self._a_cold, middle, self._d_later, nothing), factors, binning, inner_is_p=True)
        # 1 discarded
        self.total.add((self._d_hot, middle, nothing, self._a_hot), factors, binning, inner_is_p=False)
