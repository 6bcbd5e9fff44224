"""The pair terms, S[a, b, c] += sum_13 L[a]_13 w_b(E3 - E1) R[c]_13, and the composites X_AB and X_CD.

    1 kept, 3 discarded:   L = P B + rho X_AB     R = Q C~ + X_CD        and
                           L = A' B + X_AB        R = Y_D C~
    1 discarded:           L = rho (A' B + X_AB)  R = Q C~ + X_CD

The kept-kept blocks of A' B + X_AB and of Q C~ + X_CD are the next shell's composites.
"""

import numpy as np

from hpcnrg.arrays import Mask, Real
from hpcnrg.kernels.batch import Batch, Rectangles, areas, extents, only
from hpcnrg.kernels.interface import PairSum
from hpcnrg.psf.composite import Composite
from hpcnrg.psf.layout import States
from hpcnrg.psf.stack import Stack

_GATHERED_NUMBERS = 2**20
_TERM_COST = 4.0  # of a pair of labels, in multiplications of a lift


class PairTerms:
    """One shell's terms in one channel. `total` has the axes (b, c label, a label)."""

    def __init__(self, left: Composite, right: Composite, total: PairSum) -> None:
        self.left, self.right, self.total, self.view = left, right, total, left.view
        layout, reach = self.view.layout, self.view.reach
        self._factors = layout.trace_factors(left.channel)
        self._upward = [side.slices_with(reach.active_kept_to_discarded) for side in (left, right)]
        self._thermal = [side.slices_with(reach.discarded_to_any) for side in (left, right)]
        self._weighted = left.slices_with(self._upward[0], left.outer.later_slices)
        self._active, self._cold = self._region(layout.active, layout.all), self._region(layout.cold, layout.all)
        self._leaving, self._hot = self._region(layout.cold, layout.discarded), self._region(layout.hot, layout.all)

    def _region(self, rows: States, columns: States) -> Rectangles:
        return only(self.left.present | self.right.present, self.left.pairs.rectangles(rows, columns))

    def sweep(self) -> tuple[Stack, Stack]:
        """Sum this rank's terms, and return its part of the next X_AB and X_CD."""
        view, left, right = self.view, self.left, self.right
        kept = self._region(view.layout.cold, view.layout.kept)
        next_ab, next_cd = left.zeros(kept, self._upward[0]), right.zeros(kept, self._upward[1])
        labels = len(self._weighted) * max(left.members, right.members) // view.team.slices.size
        for chosen in view.my_batches(self._costs(), areas(self._active) * labels):
            ab, cd = left.lifted(only(chosen, self._active)), right.lifted(only(chosen, self._active))
            if areas(only(chosen, self._hot)).any():
                self._from_discarded(chosen, ab, cd)
            if areas(only(chosen, self._cold)).any():
                self._from_kept(chosen, ab, cd, next_ab, next_cd)
            del ab, cd
        return left.stack(self._upward[0], next_ab), right.stack(self._upward[1], next_cd)

    def _costs(self) -> Real:
        left, right = self.left, self.right
        lifted = len(left.old_slices) * left.members + len(right.old_slices) * right.members
        cold = len(self._weighted) * len(self._upward[1]) + len(self._upward[0]) * len(right.outer.later_slices)
        terms = cold * areas(self._leaving) + len(self._thermal[0]) * len(self._thermal[1]) * areas(self._hot)
        lifts = self.view.layout.lift_costs(self._active, left.channel)
        return (lifted + 8 * left.members) * lifts + _TERM_COST * left.members * right.members * terms

    def _from_kept(self, chosen: Mask, ab: Batch, cd: Batch, next_ab: Batch, next_cd: Batch) -> None:
        view, left, right, leaving = self.view, self.left, self.right, only(chosen, self._leaving)
        new_ab = left.continued(ab, only(chosen, self._cold), self._upward[0], left.outer.cold)
        new_cd = right.continued(cd, only(chosen, self._cold), self._upward[1], right.outer.cold)
        view.kernels.add(next_ab, new_ab)
        view.kernels.add(next_cd, new_cd)

        weighted = left.zeros(leaving, self._weighted)
        view.kernels.multiply(weighted, view.density.take(left.pairs.bra), ab)
        left.add_product(weighted, self._weighted, left.outer.weighted)
        left.add_environment(weighted)
        self._add(weighted, new_cd.within(leaving), self._upward[1])
        del weighted, new_cd

        later = right.zeros(leaving, right.outer.later_slices)
        right.add_environment(later)
        self._add(new_ab, later, right.outer.later_slices)

    def _from_discarded(self, chosen: Mask, ab: Batch, cd: Batch) -> None:
        left = self.left.continued(ab, only(chosen, self._hot), self._thermal[0], self.left.outer.hot)
        right = self.right.continued(cd, only(chosen, self._hot), self._thermal[1], self.right.outer.hot)
        self._add(left, right, self._thermal[1])

    def _add(self, left: Batch, right: Batch, slices: range) -> None:
        """R comes from all ranks of the slice group, a few rows at a time, so that no rank holds it whole."""
        view, members = self.view, self.right.members
        if view.team.slices.size == 1:
            return self.total.add(right, left, self._factors, view.thermal)
        rows, columns = extents(right.rectangles)
        step = max(1, _GATHERED_NUMBERS // max(1, len(slices) * members * int(columns[rows > 0].sum())))
        for start in range(0, rows.max(initial=0), step):
            part = right.rectangles.copy()
            part[:, :2] = part[:, :1] + np.array([start, start + step])
            self.total.add(view.gathered(right.within(part), slices, members), left, self._factors, view.thermal)
        return None
