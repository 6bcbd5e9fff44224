"""The triangle terms: T[a, d, c] += tr(P[a] X[d] Q[c]) + tr(A'[a] X[d]_DK Y_D[c])."""

from dataclasses import replace

from hpcnrg.arrays import DeviceArray
from hpcnrg.nrg.transport import Pair
from hpcnrg.psf.environment import Leg
from hpcnrg.psf.stack import Stack, hull, labels
from hpcnrg.psf.view import ShellView
from hpcnrg.symmetry.symmetry import Irrep


def with_all_slices(view: ShellView, first: Leg, last: Leg) -> tuple[Leg, Leg]:
    """Both legs, with every slice of their environments on this rank, over one common range."""
    slices = hull(first.environment.slices, last.environment.slices, view.outer_slices)

    def widen(leg: Leg) -> Leg:
        stack, members = leg.environment, len(leg.family)
        # The kernels want the first slices to agree; zeros above the last one would only cost time.
        blocks = {}
        for pair, block in view.gather_slices(stack.blocks, stack.slices, members).items():
            place = labels(stack.slices, slices, members)
            if place.start:
                padding = view.kernels.zeros((block.shape[0], place.start, block.shape[2]))
                block = view.xp.concat([padding, block], axis=1)
            blocks[pair] = block
        return replace(leg, environment=Stack(slices, blocks))

    return widen(first), widen(last)


class Triangles:
    """One shell's sum for a middle operator X of one irrep. The legs come from `with_all_slices`."""

    def __init__(self, view: ShellView, first: Leg, last: Leg, irrep: Irrep, middle_labels: int) -> None:
        self.view, self.first, self.last, self.irrep = view, first, last, irrep
        self._sum = view.kernels.triangle_sum(
            first.environment.slices, len(last.family), len(first.family), middle_labels
        )

    def add(self, pair: Pair, middle: DeviceArray) -> None:
        """The terms of the block X_24, with states 2 and 4 in the sectors `pair`."""
        view, symmetry = self.view, self.view.symmetry
        two, four = pair
        a, d = self.first.family.irrep, self.last.family.irrep
        for one in symmetry.fuse(two, a):
            if view.active.get(one) and four in symmetry.neighbours(one, d):
                factor = symmetry.product_factor((one, two, four), a, self.irrep, d) * symmetry.trace_factor(one, d)
                self._add_sectors((one, two), (one, four), middle, factor)

    def _add_sectors(self, left: Pair, right: Pair, middle: DeviceArray, factor: float) -> None:
        view, a, d = self.view, self.first.operator, self.last.operator
        a_kept = view.from_kept(left) if left in a else None
        d_kept = view.from_kept(right) if right in d else None
        if d_kept:  # 1 kept, 4 discarded
            later = self.first.environment.blocks.get(left)
            now = view.sliced(a, a_kept, weighted=True) if a_kept else None
            rows = slice(
                0 if later is not None else view.kept[left[1]],
                middle.shape[0] if a_kept else view.kept[left[1]],
            )
            self._sum.add(view.sliced(d, d_kept), middle[rows, :, d_kept.columns], later, now, factor, False)
        if a_kept and (later := self.last.environment.blocks.get(right)) is not None:  # 1, 4 kept, 2 discarded
            block = middle[a_kept.columns, :, : view.kept[right[1]]]
            self._sum.add(view.sliced(a, a_kept), block, later, None, factor, True)
        a_thermal, d_thermal = view.from_discarded(left), view.from_discarded(right)
        if a_thermal and d_thermal and left in a and right in d:  # 1 discarded
            self._sum.add(view.sliced(d, d_thermal), middle, None, view.sliced(a, a_thermal, True), factor, False)

    def add_to(self, histogram: DeviceArray, middle_labels: slice) -> None:
        """`histogram` has axes (c label, a label, d label), with all slices of c and a."""
        slices, everything = self.first.environment.slices, range(len(self.view.grid))
        c, a = (labels(slices, everything, len(leg.family)) for leg in (self.last, self.first))
        histogram[c, a, middle_labels] += self._sum.total()
