"""The pair terms, S[a, b, c] += sum_13 L[a]_13 w_b(E3 - E1) R[c]_13, and the composites X_AB and X_CD.

    1 kept, 3 discarded:   L = P B + rho X_AB     R = Q C~ + X_CD        and
                           L = A' B + X_AB        R = Y_D C~
    1 discarded:           L = rho (A' B + X_AB)  R = Q C~ + X_CD

The kept-kept blocks of A' B + X_AB and of Q C~ + X_CD are the next shell's composites.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from hpcnrg.arrays import DeviceArray
from hpcnrg.kernels.interface import PairSum, Sharing
from hpcnrg.nrg.transport import DeviceBlocks, Pair
from hpcnrg.psf.environment import OuterOperator
from hpcnrg.psf.stack import Stack, hull, labels
from hpcnrg.psf.view import Region, ShellView
from hpcnrg.symmetry.space import Family
from hpcnrg.symmetry.symmetry import Irrep

_GATHERED_NUMBERS = 2**20


@dataclass(frozen=True)
class Side:
    """Half of the trace in one shell and one channel: (A, B) or (D~, C~), and their composite so far."""

    view: ShellView
    end: OuterOperator
    inner_family: Family
    inner: DeviceBlocks
    channel: Irrep
    composite: Stack

    @property
    def members(self) -> int:
        return len(self.end.family) * len(self.inner_family)

    @property
    def kept_slices(self) -> range:
        return hull(self.composite.slices, self.view.reach.active_kept_to_discarded)

    @property
    def thermal_slices(self) -> range:
        return hull(self.composite.slices, self.view.reach.discarded_to_any)

    def paths(self, pair: Pair) -> Iterator[tuple[Pair, DeviceArray, float]]:
        """For each sector between the two operators: the outer block's key, the inner block, the factor."""
        one, three = pair
        outer = self.end.family.irrep
        for two in self.view.kets(one, outer):
            if (two, three) in self.inner:
                symmetry = self.view.symmetry
                factor = symmetry.product_factor((one, two, three), outer, self.inner_family.irrep, self.channel)
                yield (one, two), self.inner[two, three], factor

    def grows(self, pair: Pair) -> bool:
        """Whether this shell adds to a block of the composite."""
        return any(outer in self.end.operator for outer, _, _ in self.paths(pair))

    def lifted(self, pair: Pair) -> DeviceArray | None:
        return self.view.lift(self.composite.blocks, self.channel, pair, self.view.active[pair[0]])

    def product(self, region: Region, slices: range, start: DeviceArray | None, weighted: bool = False) -> DeviceArray:
        """`start`, with the composite's slices, plus this shell's sliced outer operator times the inner one."""
        view, own = self.view, self.view.team.own(slices)
        rows, columns = region.rows, region.columns
        out = view.kernels.zeros((rows.stop - rows.start, len(own) * self.members, columns.stop - columns.start))
        if start is not None:
            view.add_stack(out, slices, start, self.composite.slices)
        for outer, inner, factor in self.paths(region.pair):
            step = view.from_kept(outer, rows.stop) if region.from_kept else view.from_discarded(outer)
            if step and outer in self.end.operator:
                sliced = view.sliced(self.end.operator, step, weighted)
                view.kernels.add_product(out, own, sliced, factor * inner[step.columns, :, columns])
        return out

    def add_environment(self, out: DeviceArray, slices: range, region: Region) -> None:
        """Add Y times the inner operator."""
        environment = self.end.environment
        for outer, inner, factor in self.paths(region.pair):
            if (later := environment.blocks.get(outer)) is not None:
                product = self.view.times(later, inner[: later.shape[2], :, region.columns], factor)
                self.view.add_stack(out, slices, product, environment.slices)


class Pairs:
    """One shell's pair terms in one channel."""

    def __init__(self, left: Side, right: Side) -> None:
        self.left, self.right, self.view = left, right, left.view
        self._sums: dict[tuple[range, range], PairSum] = {}

    def sweep(self) -> tuple[Stack, Stack]:
        """Sum this rank's terms, and return its part of the next X_AB and X_CD."""
        view, left, right = self.view, self.left, self.right
        next_left: DeviceBlocks = {}
        next_right: DeviceBlocks = {}
        for pair in view.my_pairs(left.channel, self._cost):
            (one, three), lifted = pair, (left.lifted(pair), right.lifted(pair))
            if view.active_kept[one]:
                blocks = self._from_kept(pair, *lifted)
                if view.kept[three]:
                    next_left[pair], next_right[pair] = (view.copy(b[:, :, : view.kept[three]]) for b in blocks)
                del blocks
            if region := view.from_discarded(pair):
                self._from_discarded(region, *(None if x is None else x[region.rows, ...] for x in lifted))
            del lifted
        return Stack(left.kept_slices, next_left), Stack(right.kept_slices, next_right)

    def _cost(self, one: Irrep, three: Irrep) -> float:
        view = self.view
        count = len(hull(self.left.kept_slices, view.outer_slices)) * self.left.members
        terms = 2 * count * (view.active[one] + view.active_kept[one]) * len(view.sectors[three])
        return view.lift_cost(one, three, view.active[one]) + terms

    def _from_kept(self, pair: Pair, ab: DeviceArray | None, cd: DeviceArray | None) -> tuple[DeviceArray, DeviceArray]:
        view, left, right = self.view, self.left, self.right
        whole = Region(pair, slice(0, view.active_kept[pair[0]]), slice(0, len(view.sectors[pair[1]])), True)
        ab, cd = (None if x is None else x[whole.rows, ...] for x in (ab, cd))
        new_ab, new_cd = (
            left.product(whole, left.kept_slices, ab),
            right.product(whole, right.kept_slices, cd),
        )
        if region := view.from_kept(pair):
            slices = hull(left.kept_slices, left.end.environment.slices)
            start = None if ab is None else view.weighted(region, ab[:, :, region.columns])
            weighted = left.product(region, slices, start, weighted=True)
            left.add_environment(weighted, slices, region)
            self._add(region, weighted, slices, new_cd[:, :, region.columns], right.kept_slices)

            slices = right.end.environment.slices
            later = view.kernels.zeros(
                (weighted.shape[0], len(view.team.own(slices)) * right.members, weighted.shape[2])
            )
            right.add_environment(later, slices, region)
            self._add(region, new_ab[:, :, region.columns], left.kept_slices, later, slices)
        return new_ab, new_cd

    def _from_discarded(self, region: Region, ab: DeviceArray | None, cd: DeviceArray | None) -> None:
        left, right = self.left, self.right
        weighted = self.view.weighted(region, left.product(region, left.thermal_slices, ab))
        other = right.product(region, right.thermal_slices, cd)
        self._add(region, weighted, left.thermal_slices, other, right.thermal_slices)

    def _add(self, region: Region, left: DeviceArray, a: range, right: DeviceArray, c: range) -> None:
        """R comes from all ranks of the slice group, a few rows at a time, so that no rank holds it whole."""
        view, (rows, _, columns), c_labels = self.view, right.shape, len(c) * self.right.members
        if (a, c) not in self._sums:
            self._sums[a, c] = view.kernels.pair_sum(view.outer_slices, left.shape[1], c_labels)
        factor, sharing = view.symmetry.trace_factor(region.pair[0], self.left.channel), view.sharing(region)
        step = rows if view.team.slices.size == 1 else max(1, _GATHERED_NUMBERS // max(1, c_labels * columns))
        for start in range(0, rows, step):
            part = slice(start, min(start + step, rows))
            gathered = view.gather_slices(right[part, ...], c, self.right.members)
            # The kernel weights its second operand, so that one should be the smaller.
            self._sums[a, c].add(gathered, left[part, ...], Sharing(sharing.first[part], sharing.weights[part]), factor)

    def add_to(self, histogram: DeviceArray) -> None:
        """`histogram` has axes (b, c label, a label), with this rank's slices of a."""
        b, everything, own = self.view.outer_slices, range(len(self.view.grid)), self.view.team.own
        for (a, c), terms in self._sums.items():
            places = labels(c, everything, self.right.members), labels(own(a), own(everything), self.left.members)
            histogram[b.start : b.stop, *places] += self.view.xp.moveaxis(terms.total(), 1, 2)
