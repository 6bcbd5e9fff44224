"""What the 3p and 4p sweeps do before their forward pass.

They take the kept blocks of all operators down the chain. The backward sweep then finds what all later shells make of
the first and the last operator of the trace:

    Y_A[a] at n-1 = fold(w_a (rho A), with its kept-kept block replaced by Y_A[a])
    Y_D[c] at n-1 = fold(rho (w_c D~), with its kept-kept block replaced by Y_D[c])

The last operator D enters as its conjugate D~, so that state 1 is the row index on both sides.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product

import numpy as np

from hpcnrg.kernels.batch import Batch, areas, only
from hpcnrg.parallel.team import Team
from hpcnrg.psf.stack import NOWHERE, Stack, hull
from hpcnrg.psf.sweep import Step, Sweep, SweepState
from hpcnrg.psf.view import ShellView, SolvedChain
from hpcnrg.symmetry import Family, Irrep


@dataclass(frozen=True)
class ShellOperator:
    """A family's matrix elements in one shell. An outer operator also has its environment Y."""

    view: ShellView
    irrep: Irrep
    blocks: Batch
    later: Stack | None = None

    @property
    def members(self) -> int:
        return self.blocks.high

    @cached_property
    def cold(self) -> Batch:
        """From the kept states with thermal weight to the discarded ones."""
        layout = self.view.layout
        return self.blocks.within(layout.pairs(self.irrep).rectangles(layout.cold, layout.discarded))

    @cached_property
    def weighted(self) -> Batch:
        """rho times `cold`."""
        return self.view.times(self.view.density, self.view.layout.pairs(self.irrep).bra, self.cold)

    @cached_property
    def hot(self) -> Batch:
        """From the discarded states with thermal weight to any."""
        layout = self.view.layout
        return self.blocks.within(layout.pairs(self.irrep).rectangles(layout.hot, layout.all))

    @property
    def later_slices(self) -> range:
        return (self.later and self.later.slices) or NOWHERE

    @cached_property
    def environment(self) -> Batch:
        """This rank's slices of Y."""
        return self.later.blocks if self.later else self.view.zeros(0 * self.blocks.rectangles, NOWHERE, 1)

    @property
    def whole_environment(self) -> Batch:
        """Collective. It is not kept, since the pair terms need the memory."""
        return self.view.gathered(self.environment, self.later_slices, self.members)


class BackAndForth(Sweep):
    """`families` are A, those in the middle, and D~. A subclass adds the terms of a shell, in `parts`."""

    parts = 1

    def __init__(self, chain: SolvedChain, families: Sequence[Family], team: Team) -> None:
        super().__init__(chain, team)
        keys = list(dict.fromkeys(family.key for family in families))
        self._places = [keys.index(family.key) for family in families]
        self._distinct = dict(zip(self._places, families, strict=True))
        self._operators: list[ShellOperator] = []  # of the shell that is under way
        self._first = next(n for n in range(len(chain.shells)) if chain.layout(n).discards)

    def add_part(self, part: int, state: SweepState, operators: list[ShellOperator]) -> None:
        raise NotImplementedError

    def steps(self, next_shell: int) -> list[Step]:
        last, start, parts = len(self.chain.shells) - 1, max(self._first, next_shell), self.parts
        steps = [Step(n, n, 0.0, self._descend) for n in range(last)]
        steps += [Step(2 * last - n, n, 0.0, self._fold_back) for n in range(last, start, -1)]
        for n, part in product(range(start, last + 1), range(parts)):
            forward = partial(self._go_forward, part)
            steps.append(Step(2 * last + n * parts + part, n, 1 / parts, forward, continues=part + 1 < parts))
        return steps

    def _old(self, view: ShellView, state: SweepState, place: int) -> Batch:
        return state.stacks[f"kept{place}@{view.n - 1}"].blocks if view.n else self.chain.start(self._distinct[place])

    def _descend(self, view: ShellView, state: SweepState) -> None:
        for place, family in self._distinct.items():
            kept = view.whole_operator(self._old(view, state, place), family.irrep, view.layout.kept, view.layout.kept)
            state.stacks[f"kept{place}@{view.n}"] = Stack(family.irrep, view.n, len(family), None, kept)

    def _lifted(
        self, view: ShellView, state: SweepState, inner: Sequence[int]
    ) -> tuple[dict[int, ShellOperator], list[ShellOperator]]:
        """The families at the places `inner` in full, and both ends with their active rows and their environments."""
        layout, ends, lifted = view.layout, (self._places[0], self._places[-1]), {}
        for place in sorted({*inner, *ends}):
            irrep, rows = self._distinct[place].irrep, layout.all if place in inner else layout.active
            blocks = view.whole_operator(self._old(view, state, place), irrep, rows, layout.all)
            lifted[place] = ShellOperator(view, irrep, blocks)
        later = (state.stacks.get(f"later{side}@{view.n}") for side in range(2))
        return lifted, [replace(lifted[place], later=stack) for place, stack in zip(ends, later, strict=True)]

    def _fold_back(self, view: ShellView, state: SweepState) -> None:
        folded = [_fold(end, side == 0) for side, end in enumerate(self._lifted(view, state, ())[1])]
        for side, stack in enumerate(folded):
            blocks = view.summed(stack.blocks, self.team.blocks)
            state.stacks[f"later{side}@{view.n - 1}"] = replace(stack, blocks=blocks)

    def _go_forward(self, part: int, view: ShellView, state: SweepState) -> None:
        if not self._operators:
            lifted, (first, last) = self._lifted(view, state, self._places[1:-1])
            self._operators = [first, *(lifted[place] for place in self._places[1:-1]), last]
        self.add_part(part, state, self._operators)
        if part + 1 < self.parts:
            return
        self._operators = []
        passed = {"kept": view.n - 1, "later": view.n}
        for name in list(state.stacks):
            if state.stacks[name].shell <= passed.get(name.partition("@")[0].rstrip("0123456789"), -1):
                del state.stacks[name]


def _fold(end: ShellOperator, is_first: bool) -> Stack:
    """This rank's part of Y in the shell before."""
    view, kernels, layout = end.view, end.view.kernels, end.view.layout
    pairs, slices = layout.pairs(end.irrep), hull(end.later_slices, view.outer_slices)
    own, right, ones = view.team.own(slices), view.vectors.T.take(pairs.ket), np.ones(len(pairs.ket))
    previous = layout.previous
    folded = view.zeros(previous.pairs(end.irrep).rectangles(previous.cold, previous.kept), slices, end.members)
    active, cold = (pairs.rectangles(rows, layout.all) for rows in (layout.active, layout.cold))
    for chosen in view.my_batches(view.layout.lift_costs(active, end.irrep), areas(active) * len(slices) * end.members):
        half = view.zeros(only(chosen, active), slices, end.members)
        if is_first:
            kernels.add_sliced(half, own, end.weighted, right, ones, view.plain)
        else:
            upward = view.reach.active_kept_to_discarded
            unweighted = view.zeros(only(chosen, cold), upward, end.members)
            kernels.add_sliced(unweighted, view.team.own(upward), end.cold, right, ones, view.plain)
            kernels.multiply(half, view.density.take(pairs.bra), unweighted)
        # The discarded block of rho is diagonal, so it commutes with the slicing.
        kernels.add_sliced(half, own, end.hot, right, ones, view.thermal)
        kernels.multiply(half, end.environment, right)
        view.fold(folded, half, end.irrep)
    return Stack(end.irrep, view.n - 1, end.members, slices, folded)
