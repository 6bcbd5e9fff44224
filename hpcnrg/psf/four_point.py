"""4p PSFs by one backward and one forward sweep (docs/method.md).

    S[A, B, C, D](e1, e2, e3) = sum_1234 (rho A)_12 B_23 C_34 D_41 delta(e1 - E_21) delta(e2 - E_31) delta(e3 - E_41)

All members of the four families are done at once.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpcnrg.arrays import Integers, Real
from hpcnrg.kernels.batch import areas, only
from hpcnrg.kernels.cache import compiled
from hpcnrg.parallel.team import ALONE, Team
from hpcnrg.psf.composite import Composite
from hpcnrg.psf.environment import BackAndForth, ShellOperator
from hpcnrg.psf.pairs import PairTerms
from hpcnrg.psf.stack import Stack
from hpcnrg.psf.sweep import SweepState
from hpcnrg.psf.triangles import Triangles
from hpcnrg.psf.view import SolvedChain
from hpcnrg.symmetry import Family, crossing_matrix, pair_channels, triangle_channels


class FourPointSweep(BackAndForth):
    """Channel i has the composites ab{i}, bc{i} and cd{i}, and the sums pairs{i} and triangles{i}."""

    def __init__(self, chain: SolvedChain, families: Sequence[Family], team: Team = ALONE) -> None:
        super().__init__(chain, [*families[:3], *map(chain.impurity.space.conjugate, families[2:])], team)
        self.irreps, self._members = tuple(family.irrep for family in families), list(map(len, families))
        self.pair_channels = pair_channels(chain.impurity.symmetry, self.irreps)
        self.triangle_channels = triangle_channels(chain.impurity.symmetry, self.irreps)
        self.parts, self._unsummed = 2 * len(self.pair_channels), list[str]()
        self.own = team.own(range(len(chain.grid)))
        a, b, c, d = self._members
        for i, channel in enumerate(self.pair_channels):
            self.sliced[f"pairs{i}"] = a * b
            self.composites |= {f"ab{i}": (channel, a * b), f"cd{i}": (channel, c * d)}
        for i, channel in enumerate(self.triangle_channels):
            self.sliced[f"triangles{i}"] = b * c
            self.composites[f"bc{i}"] = channel, b * c

    def initial_state(self) -> SweepState:
        (a, b, c, d), size, own, kernels = self._members, len(self.chain.grid), len(self.own), self.chain.kernels
        state = SweepState({})
        for i in range(len(self.pair_channels)):
            state.sums[f"pairs{i}"] = kernels.pair_sum((size, size * d * c, own * a * b))
            state.sums[f"triangles{i}"] = kernels.triangle_sum((size * d, size * a, own * b * c))
        return state

    def add_part(self, part: int, state: SweepState, operators: list[ShellOperator]) -> None:
        """One channel's triangles or pair terms. The largest blocks come first, to even out the ranks."""
        (a, b, c, c_bar, d_bar), stacks = operators, state.stacks
        is_pair, i = divmod(part, len(self.pair_channels))
        if is_pair:
            left = Composite(a, b, self.pair_channels[i], stacks.pop(f"ab{i}", None))
            right = Composite(d_bar, c_bar, self.pair_channels[i], stacks.pop(f"cd{i}", None))
            stacks[f"ab{i}"], stacks[f"cd{i}"] = PairTerms(left, right, state.sums[f"pairs{i}"]).sweep()
            self._unsummed += [f"ab{i}", f"cd{i}"]
        else:
            middle = Composite(b, c, self.triangle_channels[i], stacks.pop(f"bc{i}", None))
            stacks[f"bc{i}"] = _add_triangles(middle, Triangles(a, middle.channel, d_bar, state.sums[f"triangles{i}"]))
            self._unsummed.append(f"bc{i}")
        while self._unsummed and part + 1 == self.parts:  # only now, so that the ranks wait for each other once
            stack = stacks[name := self._unsummed.pop()]
            stacks[name] = replace(stack, blocks=a.view.summed(stack.blocks, self.team.blocks))

    def results(self, state: SweepState) -> list[dict[str, Real]]:
        psf = self._assemble(state)
        return [dict(zip(map(str, self.own), psf, strict=True))]

    def _assemble(self, state: SweepState) -> Real:
        """S[a, b, c] = pairs + sum_d w_b(e_a + e_d) triangles[a, d, c], recoupled to the pair channels.

        The axes are (this rank's e1, channel, A, B, C, D, e2, e3).
        """
        grid, team, (a, b, c, d) = self.chain.grid, self.team, self._members
        size, channels = len(grid), len(self.pair_channels)
        psf = np.empty((len(self.own), channels, a, b, c, d, size, size))
        for i in range(channels):
            pairs = state.sums.pop(f"pairs{i}").total()
            pairs = team.blocks.sum(pairs).reshape(size, size, d, c, len(self.own), a, b)
            psf[:, i] = np.einsum("bcZYaWX->aWXYZbc", pairs)
        del pairs
        shares = [team.own(range(size), rank) for rank in range(team.slices.size)]
        flat = psf.reshape(len(self.own), channels, a * b * c * d, size, size)
        for i, factors in enumerate(crossing_matrix(self.chain.impurity.symmetry, self.irreps).T):
            triangles = team.blocks.sum(state.sums.pop(f"triangles{i}").total())
            by_a = np.einsum("cZaWdXY->adWXYZc", triangles.reshape(size, d, size, a, len(self.own), b, c))
            received = team.slices.exchange([by_a[share.start :: share.step] for share in shares])
            for share, part in zip(shares, received, strict=True):
                for place, slice_a in enumerate(self.own if share else ()):
                    first, weights = (np.ascontiguousarray(x[slice_a, share]) for x in grid.sums)
                    terms = np.ascontiguousarray(part[place]).reshape(len(share), -1, size)
                    _rebin(flat[place], terms, first, weights, factors.copy())
        return psf


def _add_triangles(middle: Composite, triangles: Triangles) -> Stack:
    """Adds the triangles of X_BC, and returns this rank's part of the next X_BC."""
    view, layout = middle.view, middle.view.layout
    whole, kept = (only(middle.present, middle.pairs.rectangles(x, x)) for x in (layout.all, layout.kept))
    slices, costs = middle.slices_with(view.reach.kept_to_discarded), np.where(middle.present, triangles.costs(), 0.0)
    wanted = np.where(costs[:, None] > 0, whole, kept)
    outer = middle.outer.blocks.within(layout.pairs(middle.outer.irrep).rectangles(layout.kept, layout.discarded))
    labels, following = len(slices) * middle.members, middle.zeros(kept, slices)
    costs = labels * (costs + view.layout.lift_costs(wanted, middle.channel))
    for chosen in view.my_batches(costs, areas(wanted) * (labels // view.team.slices.size)):
        lifted = middle.lifted(only(chosen, wanted))
        triangles.add(lifted)
        view.kernels.add(following, lifted)
        middle.add_product(following.within(only(chosen, kept)), slices, outer)
        del lifted
    return middle.stack(slices, following)


@compiled("void(float64[:, :, :, ::1], float64[:, :, ::1], int64[::1], float64[:, ::1], float64[::1])")
def _rebin(psf: Real, terms: Real, first: Integers, weights: Real, factors: Real) -> None:
    """psf[channel, members, first[d] + t, c] += factors[channel] weights[d, t] terms[d, members, c]."""
    for channel in range(len(factors)):
        for members in range(terms.shape[1]):
            for d in range(len(first)):
                for t in range(4):
                    weight, b = factors[channel] * weights[d, t], first[d] + t
                    for c in range(terms.shape[2]):
                        psf[channel, members, b, c] += weight * terms[d, members, c]
