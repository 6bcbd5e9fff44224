"""What all sweeps have in common: they are a series of steps, between which their state can be stored."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from hpcnrg.arrays import Mask, Real
from hpcnrg.parallel.team import ALONE, Team
from hpcnrg.psf.stack import Stack
from hpcnrg.psf.view import ShellView, SolvedChain
from hpcnrg.symmetry import Irrep


@dataclass
class SweepState:
    """`sums` hold the terms of the shells before `next_shell`, and of its parts before `next_step`.

    The ranks of a block group have partial sums.
    """

    sums: dict[str, Any]
    stacks: dict[str, Stack] = field(default_factory=dict)
    next_step: int = 0
    next_shell: int = 0
    has_terms: bool = False


class Step(NamedTuple):
    """It `adds` about this share of its shell's terms, or with 0 only prepares for that.

    After a step that `continues` in the same shell, the ranks of a block group have no state that can be stored.
    """

    number: int
    shell: int
    adds: float
    action: Callable[[ShellView, SweepState], None]
    continues: bool = False


class Sweep:
    """`sliced[name]` is the number of members of a sum whose last axis holds this rank's slices.

    `composites[name]` is the irrep and the number of members of a stack that the forward pass carries.
    If `spreads_blocks`, a rank has only its own blocks of a stack.
    """

    spreads_blocks = False

    def __init__(self, chain: SolvedChain, team: Team = ALONE) -> None:
        self.chain, self.team = chain, team
        self.sliced: dict[str, int] = {}
        self.composites: dict[str, tuple[Irrep, int]] = {}

    def initial_state(self) -> SweepState:
        raise NotImplementedError

    def steps(self, next_shell: int) -> list[Step]:
        """Those that the shells from `next_shell` on need."""
        raise NotImplementedError

    def sectors_needed(self, n: int) -> Mask:
        """Those of shell n whose matrices this rank needs."""
        return np.full(len(self.chain.shells.levels[n]), True)

    def results(self, state: SweepState) -> list[dict[str, Real]]:
        """This rank's arrays for the record of each task. It uses up the state."""
        raise NotImplementedError


def take_steps(sweeps: Sequence[Sweep], states: Sequence[SweepState]) -> Iterator[Step]:
    """Advances sweeps of one kind on one chain side by side, so that each shell is read once. Yields after each."""
    todo = []
    for sweep, state in zip(sweeps, states, strict=True):
        todo += [(step, state) for step in sweep.steps(state.next_shell) if step.number >= state.next_step]
    view = None
    for _, group in groupby(sorted(todo, key=lambda item: item[0].number), lambda item: item[0].number):
        together = list(group)
        if view is None:
            chain, n = sweeps[0].chain, together[0][0].shell
            view = ShellView(chain, n, sweeps[0].team, np.any([sweep.sectors_needed(n) for sweep in sweeps], axis=0))
        for step, state in together:
            step.action(view, state)
            state.next_step = step.number + 1
            if step.adds:
                state.next_shell, state.has_terms = step.shell if step.continues else step.shell + 1, True
        view = view if step.continues else None
        chain.kernels.finish()
        yield step
