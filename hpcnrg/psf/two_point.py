"""2p PSFs. With B~ for the conjugate of B, whose blocks are the transposed ones,

    S[A, B](e) = sum_12 (rho A)_12 B~_12 delta(e - E_21)

summed in each shell over the pairs (1, 2) that are not both kept. That is the form on the coarse grid, as the 3p and
4p PSFs have it. The kept block of rho does not commute with the energies, so the fine grid gives each operator a square
root of rho. That keeps the sum rule, and makes the matrix of spectral functions positive, so that Sigma is causal.

One sweep serves an irrep and its dual: state 1 is the row of a block in the sums "rows", and its column in the sums
"columns". A self-dual irrep then needs only the blocks on and above the diagonal.

The ranks of a team each take a run of blocks. So a rank needs the eigenvectors of few sectors beyond its own, and few
of the other ranks' blocks of the shell before.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from hpcnrg.arrays import Integers, Mask, Real
from hpcnrg.kernels.batch import Batch, Rectangles, areas, only
from hpcnrg.kernels.interface import zeros
from hpcnrg.nrg.density import local_density
from hpcnrg.parallel.team import ALONE, Team
from hpcnrg.psf.grid import Grid
from hpcnrg.psf.stack import Stack
from hpcnrg.psf.sweep import Step, Sweep, SweepState
from hpcnrg.psf.view import ShellView, SolvedChain
from hpcnrg.symmetry import Family

_SUM_COST = 300.0  # of an element, in multiplications of a lift


class _Parts(NamedTuple):
    """Only three parts of a block are lifted: its rows with thermal weight, such columns, and the other kept states.

    The blocks `by_column` enter the sums "columns".
    """

    active_rows: Rectangles
    active_columns: Rectangles
    rest: Rectangles
    by_column: Mask
    mine: Mask


def _flat(family: Family) -> Real:
    return family.matrices.reshape(len(family), -1).T


def _spanning(families: Sequence[Family]) -> Family:
    """The first members that span all, among these."""
    members: list[Real] = []
    for member in np.concatenate([family.matrices for family in families]):
        known = np.reshape(members, (len(members), member.size)).T
        rest = member.ravel() - known @ np.linalg.lstsq(known, member.ravel())[0] if members else member
        if np.abs(rest).max() > 1e-14 * np.abs(member).max():
            members.append(member)
    return Family(families[0].irrep, np.array(members))


def _centered(scalars: Sequence[Family], chain: SolvedChain) -> Family:
    """The identity, and then members without a mean. They have no weight with it, so it need not be swept."""
    identity, density = np.eye(chain.impurity.space.size), local_density(chain.impurity, chain.shells[0])
    spanning = _spanning([chain.impurity.space.scalar(identity), *scalars])
    spanning.matrices[1:] -= np.einsum("mqij,ji", spanning.matrices[1:], density)[..., None, None] * identity
    return spanning


class TwoPointSweep(Sweep):
    """`tasks` are pairs of families. The first families of all have one irrep, or its dual.

    Only 4p PSFs have a use for the `coarse` form.
    """

    spreads_blocks = True

    def __init__(
        self,
        chain: SolvedChain,
        tasks: Sequence[Sequence[Family]],
        fine_grid: Grid,
        team: Team = ALONE,
        coarse: bool = True,
    ) -> None:
        super().__init__(chain, team)
        self._parts = lru_cache(maxsize=1)(self._planned)
        conjugate, irrep = chain.impurity.space.conjugate, tasks[0][0].irrep
        self._grids = ({"coarse": chain.grid} if coarse else {}) | {"fine": fine_grid}
        self._traces = [(first, conjugate(second)) for first, second in tasks]
        self._self_dual = chain.impurity.symmetry.dual(irrep) == irrep
        families = [family for trace in self._traces for family in trace]
        families = [x for x in (*families, *map(conjugate, families)) if x.irrep == irrep]
        self._is_scalar = irrep == chain.impurity.symmetry.trivial
        self._basis = _centered(families, chain) if self._is_scalar else _spanning(families)
        self.family = Family(irrep, self._basis.matrices[1:]) if self._is_scalar else self._basis
        # What each kind of sum has on both sides of the trace.
        sides = {"rows": self._basis, "columns": conjugate(self._basis)}
        self._sides = {name: x for name, x in sides.items() if any(x.irrep == first.irrep for first, _ in tasks)}

    def initial_state(self) -> SweepState:
        size, kernels = len(self.family), self.chain.kernels
        names = product(self._sides, self._grids.items())
        return SweepState({f"{side} {name}": kernels.pair_sum((len(grid), size, size)) for side, (name, grid) in names})

    def steps(self, next_shell: int) -> list[Step]:
        return [Step(n, n, 1.0, self._add_shell) for n in range(next_shell, len(self.chain.shells)) if self.family]

    def _planned(self, n: int) -> _Parts:
        layout, irrep, ranks = self.chain.layout(n), self.family.irrep, self.team.blocks
        pairs = layout.pairs(irrep)
        if self._self_dual:
            by_row, by_column = pairs.bra <= pairs.ket, pairs.bra < pairs.ket
        else:
            by_row, by_column = np.full(len(pairs.bra), True), np.full(len(pairs.bra), "columns" in self._sides)
        active_rows = only(by_row, pairs.rectangles(layout.active, layout.all))
        active_columns = only(by_column, pairs.rectangles(layout.inactive, layout.active))
        rest = pairs.rectangles(layout.kept, layout.kept)
        rest[:, 0] = np.maximum(rest[:, 0], active_rows[:, 1])
        costs = np.sum([layout.lift_costs(part, irrep) for part in (active_rows, active_columns, rest)], axis=0)
        costs += _SUM_COST * (areas(active_rows) + by_column * areas(pairs.rectangles(layout.all, layout.active)))
        owners = (np.cumsum(costs) - costs / 2) * ranks.size // (costs.sum() or 1.0)
        return _Parts(active_rows, active_columns, rest, by_column, (costs > 0) & (owners == ranks.rank))

    def sectors_needed(self, n: int) -> Mask:
        layout = self.chain.layout(n)
        pairs, mine = layout.pairs(self.family.irrep), self._parts(n).mine
        return np.isin(range(len(layout.irreps)), [pairs.bra[mine], pairs.ket[mine]]) & bool(self.family)

    def _old(self, n: int, state: SweepState) -> Batch:
        """Collective. The blocks of the shell before that this rank's are lifted from."""
        if not n:
            return self.chain.start(self.family)
        chain, irrep, own = self.chain, self.family.irrep, state.stacks.pop("kept").blocks
        if self.team.blocks.size == 1:
            return own
        previous, links = chain.layout(n - 1), chain.layout(n).links(irrep)
        pairs, needed = previous.pairs(irrep), np.unique(links.old[self._parts(n).mine[links.new]])
        keys = [(previous.irreps[pairs.bra[block]], previous.irreps[pairs.ket[block]]) for block in needed]
        return chain.batch(n - 1, irrep, self.team.blocks.collect(chain.blocks(n - 1, irrep, own), keys), own.labels)

    def _add_shell(self, view: ShellView, state: SweepState) -> None:
        layout, irrep, members = view.layout, self.family.irrep, len(self.family)
        pairs, (active_rows, active_columns, rest, by_column, mine) = layout.pairs(irrep), self._parts(view.n)
        old, roots = self._old(view.n, state), view.roots
        kept = zeros(view.kernels, only(mine, pairs.rectangles(layout.kept, layout.kept)), range(members))
        for chosen in view.batches(mine, members * (areas(active_rows) + areas(active_columns) + areas(rest))):
            upper = view.lift(old, irrep, only(chosen, active_rows))
            view.kernels.add(kept, upper)
            view.kernels.add(kept, view.lift(old, irrep, only(chosen, rest)))
            self._add(view, state, "rows", upper, pairs.bra, pairs.ket, roots)
            if (by_column & chosen).any():
                for part in (upper, view.lift(old, irrep, only(chosen, active_columns))):
                    transposed = part.within(only(by_column, part.rectangles)).T
                    self._add(view, state, "columns", transposed, pairs.ket, pairs.bra, roots)
        state.stacks["kept"] = Stack(irrep, view.n, members, None, kept)

    def _add(
        self,
        view: ShellView,
        state: SweepState,
        side: str,
        A: Batch,
        ones: Integers,
        twos: Integers,
        roots: list[Batch],
    ) -> None:
        """The blocks of A lead from the sectors `ones` to the `twos`. Its members stand for both A and B~."""
        layout, factors = view.layout, view.layout.trace_factors(self.family.irrep)
        cold = A.within(np.hstack([layout.cold[ones], layout.discarded[twos]]))
        hot = A.within(np.hstack([layout.hot[ones], layout.all[twos]]))
        for name, grid in self._grids.items():
            total, binning = state.sums[f"{side} {name}"], grid.binning(view.thermal.energies, view.thermal.factors)
            # 1 discarded: rho_1 A_12 B~_12, where the binning has rho_1
            total.add(hot, hot, factors, binning)
            if name == "fine":  # 1 kept, 2 discarded: (sqrt(rho) A)_12 (sqrt(rho) B~)_12
                halves = [view.times(root, ones, cold) for root in roots]
                total.add(halves[0], halves[-1], factors, binning)
            else:  # 1 kept, 2 discarded: (rho A)_12 B~_12
                total.add(view.times(view.density, ones, cold), cold, factors, binning)

    def results(self, state: SweepState) -> list[dict[str, Real]]:
        """Collective. The invariants on each grid, with axes (e, channel, A, B). One left out has no channel."""
        found, sums = [], {name: self.team.blocks.sum(terms.total().copy()) for name, terms in state.sums.items()}
        for trace in self._traces:
            arrays: dict[str, Real] = {}
            for (side, family), (name, grid) in product(self._sides.items(), self._grids.items()):
                if family.irrep == trace[0].irrep:
                    S = sums[f"{side} {name}"]  # axes (e, member, member)
                    if self._is_scalar:  # the identity comes first, and S[1, 1] = delta(e)
                        S = np.pad(S, [(0, 0), (1, 0), (1, 0)])
                        S[grid.below, 0, 0] = 1.0 if side == "rows" else 0.0
                    A, B = (np.linalg.lstsq(_flat(family), _flat(wanted))[0] for wanted in trace)  # in the members
                    arrays[name] = arrays.get(name, 0.0) + (A.T @ S @ B)[:, None]
            found.append({"coarse": np.zeros((len(self.chain.grid), 0))} | arrays)
        return found
