"""4p PSFs by one backward and one forward sweep (docs/method.md).

    S[A, B, C, D](e1, e2, e3) = sum_1234 (rho A)_12 B_23 C_34 D_41 delta(e1 - E_21) delta(e2 - E_31) delta(e3 - E_41)

All members of the four families are done at once.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_array

from hpcnrg.arrays import DeviceArray, Real
from hpcnrg.nrg.transport import DeviceBlocks
from hpcnrg.parallel.team import ALONE, Team
from hpcnrg.psf.environment import OuterOperator, environments
from hpcnrg.psf.pairs import Pairs, Side
from hpcnrg.psf.stack import Stack, hull, labels
from hpcnrg.psf.triangles import Triangles
from hpcnrg.psf.view import Region, SolvedChain, walk
from hpcnrg.symmetry.invariants import crossing_matrix, pair_channels, triangle_channels
from hpcnrg.symmetry.space import Family
from hpcnrg.symmetry.symmetry import Irrep


@dataclass
class SweepState:
    """All that the forward sweep carries from one shell to the next, for each channel.

    `pairs` have axes (b, c label, a label) and `triangles` (c label, a label, d label). The last axis holds
    this rank's slices. The ranks of a block group hold partial sums of both.
    """

    next_shell: int
    ab: list[Stack]
    bc: list[Stack]
    cd: list[Stack]
    pairs: list[DeviceArray]
    triangles: list[DeviceArray]


class FourPointSweep:
    def __init__(self, chain: SolvedChain, families: Sequence[Family], team: Team = ALONE) -> None:
        self.chain, self.families, self.team = chain, families, team
        self.irreps = tuple(family.irrep for family in families)
        self.pair_channels = pair_channels(chain.impurity.symmetry, self.irreps)
        self.triangle_channels = triangle_channels(chain.impurity.symmetry, self.irreps)
        self.own = team.own(range(len(chain.grid)))

    def initial_state(self) -> SweepState:
        a, b, c, d = map(len, self.families)
        size, own, zeros = len(self.chain.grid), len(self.own), self.chain.kernels.zeros
        return SweepState(
            0,
            [Stack() for _ in self.pair_channels],
            [Stack() for _ in self.triangle_channels],
            [Stack() for _ in self.pair_channels],
            [zeros((size, size * d * c, own * a * b)) for _ in self.pair_channels],
            [zeros((size * d, size * a, own * b * c)) for _ in self.triangle_channels],
        )

    def run(self, state: SweepState | None = None, after_shell: Callable[[SweepState], None] = lambda _: None) -> Real:
        """The invariants, with axes (this rank's e1, channel, A, B, C, D, e2, e3). `state` resumes a sweep."""
        state = state or self.initial_state()
        a, b, c, d = self.families
        c_bar, d_bar = map(self.chain.impurity.space.conjugate, (c, d))
        later = environments(self.chain, a, d_bar, self.team, state.next_shell)
        for n, view, operators in walk(self.chain, [a, b, c, c_bar, d_bar], self.team, min(later)):
            first, last = (
                OuterOperator(a, operators[0], later[n][0]),
                OuterOperator(d_bar, operators[4], later.pop(n)[1]),
            )
            for i, channel in enumerate(self.pair_channels):
                pairs = Pairs(
                    Side(view, first, b, operators[1], channel, state.ab[i]),
                    Side(view, last, c_bar, operators[3], channel, state.cd[i]),
                )
                state.ab[i], state.cd[i] = pairs.sweep()
                pairs.add_to(state.pairs[i])
                del pairs
            for i, channel in enumerate(self.triangle_channels):
                middle = Side(view, OuterOperator(b, operators[1], Stack()), c, operators[2], channel, state.bc[i])
                state.bc[i] = self._triangles(first, middle, last, state.triangles[i])
            del first, middle, last, operators
            for stacks in (state.ab, state.bc, state.cd):  # only now, so that the ranks wait for each other once
                for i in range(len(stacks)):
                    stacks[i] = view.merged(stacks[i])
            state.next_shell = n + 1
            after_shell(state)
        return self._assemble(state)

    def _triangles(self, first: OuterOperator, middle: Side, last: OuterOperator, histogram: DeviceArray) -> Stack:
        """Add the triangles of X_BC to the histogram, and return this rank's part of the next X_BC."""
        view, old = middle.view, middle.composite
        own = self.team.own(old.slices)
        triangles = Triangles(view, first, last, middle.channel, len(own) * middle.members)
        slices = hull(old.slices, view.reach.kept_to_discarded)
        blocks: DeviceBlocks = {}

        def cost(two: Irrep, four: Irrep) -> float:
            return view.lift_cost(two, four, len(view.sectors[two])) + triangles.cost(two, four)

        for two, four in view.my_pairs(middle.channel, cost):
            lifted = view.lift(old.blocks, middle.channel, (two, four), len(view.sectors[two]))
            if lifted is not None:
                triangles.add((two, four), lifted)
            if view.kept[two] and view.kept[four] and (lifted is not None or middle.grows((two, four))):
                kept = Region((two, four), slice(0, view.kept[two]), slice(0, view.kept[four]), True)
                start = None if lifted is None else lifted[kept.rows, :, kept.columns]
                blocks[two, four] = middle.product(kept, slices, start)
                del start
            del lifted
        triangles.add_to(histogram, labels(own, self.own, middle.members))
        return Stack(slices, blocks)

    def _assemble(self, state: SweepState) -> Real:
        """S[a, b, c] = pairs + sum_d w_b(e_a + e_d) triangles[a, d, c], recoupled to the pair channels."""
        grid, team, host = self.chain.grid, self.team, self.chain.kernels.to_host
        size, (a, b, c, d) = len(grid), map(len, self.families)
        everything = range(size)
        psf = np.empty((len(self.own), len(self.pair_channels), a, b, c, d, size, size))
        for i in range(len(self.pair_channels)):
            pairs = team.blocks.sum(host(state.pairs.pop(0))).reshape(size, size, d, c, len(self.own), a, b)
            psf[:, i] = np.einsum("bcZYaWX->aWXYZbc", pairs)
        del pairs
        crossing = crossing_matrix(self.chain.impurity.symmetry, self.irreps)
        shares = [team.own(everything, rank) for rank in range(team.slices.size)]
        d_order = np.concatenate([np.array(share, int) for share in shares])
        for factors in crossing.T:
            triangles = team.blocks.sum(host(state.triangles.pop(0))).reshape(size, d, size, a, len(self.own), b, c)
            by_a = np.einsum("cZaWdXY->adWXYZc", triangles)
            received = team.slices.exchange([by_a[share.start :: share.step] for share in shares])
            for i, slice_a in enumerate(self.own):
                rows = (grid.sums.first[slice_a, d_order, None] + np.arange(4)).ravel()
                weights = grid.sums.weights[slice_a, d_order].ravel()
                rebin = csc_array((weights, rows, np.arange(0, 4 * size + 1, 4)), shape=(size, size))
                moved = rebin @ np.concatenate([part[i] for part in received]).reshape(size, -1)
                psf[i] += np.multiply.outer(factors, np.moveaxis(moved.reshape(size, a, b, c, d, size), 0, 4))
        return psf
