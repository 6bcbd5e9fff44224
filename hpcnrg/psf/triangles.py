"""The triangle terms: T[a, d, c] += tr(P[a] X[d] Q[c]) + tr(A'[a] X[d]_DK Y_D[c])."""

from hpcnrg.arrays import DeviceArray
from hpcnrg.nrg.transport import Pair
from hpcnrg.psf.environment import OuterOperator
from hpcnrg.psf.stack import hull, labels
from hpcnrg.psf.view import ShellView
from hpcnrg.symmetry.symmetry import Irrep


class Triangles:
    """One shell's sum for a middle operator X of one irrep."""

    def __init__(
        self, view: ShellView, first: OuterOperator, last: OuterOperator, irrep: Irrep, middle_labels: int
    ) -> None:
        self.view, self.first, self.last, self.irrep = view, first, last, irrep
        self.slices = hull(first.environment.slices, last.environment.slices, view.outer_slices)
        self._sum = view.kernels.triangle_sum(self.slices, len(last.family), len(first.family), middle_labels)

    def cost(self, two: Irrep, four: Irrep) -> float:
        """Multiplications per label of X, roughly."""
        view, members = self.view, len(self.last.family)
        sparse = 5 * members * len(view.sectors[two]) * len(view.sectors[four])
        dense = members**2 * len(view.outer_slices) / 2 * len(self.first.environment.slices)
        ones = [one for one in view.symmetry.fuse(two, self.first.family.irrep) if one in view.sectors]
        return sum(
            view.active[q] * sparse + view.active_kept[q] * dense * (view.kept[two] + view.kept[four]) for q in ones
        )

    def _environment(self, outer: OuterOperator, pair: Pair) -> DeviceArray | None:
        """A block of Y with the slices of all ranks, which the kernels want to start at the sum's first slice."""
        view, stack = self.view, outer.environment
        if pair not in stack.blocks:
            return None
        block = view.gather_slices(stack.blocks[pair], stack.slices, len(outer.family))
        if missing := labels(stack.slices, self.slices, len(outer.family)).start:
            return view.xp.concat([view.kernels.zeros((block.shape[0], missing, block.shape[2])), block], axis=1)
        return block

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
            later = self._environment(self.first, left)
            now = view.sliced(a, a_kept, weighted=True) if a_kept else None
            rows = slice(
                0 if later is not None else view.kept[left[1]],
                middle.shape[0] if a_kept else view.kept[left[1]],
            )
            self._sum.add(view.sliced(d, d_kept), middle[rows, :, d_kept.columns], later, now, factor, False)
        if a_kept and (later := self._environment(self.last, right)) is not None:  # 1, 4 kept, 2 discarded
            block = middle[a_kept.columns, :, : view.kept[right[1]]]
            self._sum.add(view.sliced(a, a_kept), block, later, None, factor, True)
        a_thermal, d_thermal = view.from_discarded(left), view.from_discarded(right)
        if a_thermal and d_thermal and left in a and right in d:  # 1 discarded
            self._sum.add(view.sliced(d, d_thermal), middle, None, view.sliced(a, a_thermal, True), factor, False)

    def add_to(self, histogram: DeviceArray, middle_labels: slice) -> None:
        """`histogram` has axes (c label, a label, d label), with all slices of c and a."""
        slices, everything = self.slices, range(len(self.view.grid))
        c, a = (labels(slices, everything, len(outer.family)) for outer in (self.last, self.first))
        histogram[c, a, middle_labels] += self._sum.total()
