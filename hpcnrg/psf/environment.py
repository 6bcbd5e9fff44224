"""The backward sweep: what all later shells make of the first or the last operator of the trace.

    Y_A[a] at n-1 = fold(w_a (rho A), with its kept-kept block replaced by Y_A[a])
    Y_D[c] at n-1 = fold(rho (w_c D~), with its kept-kept block replaced by Y_D[c])

The last operator D enters as its conjugate D~, so that state 1 is the row index on both sides.
"""

from dataclasses import dataclass

from hpcnrg.nrg.transport import DeviceBlocks
from hpcnrg.parallel.team import Team
from hpcnrg.psf.stack import Stack, hull
from hpcnrg.psf.view import Problem, ShellView
from hpcnrg.symmetry.space import Family


@dataclass(frozen=True)
class Leg:
    """An outer operator in one shell: its matrix elements, and its environment Y."""

    family: Family
    operator: DeviceBlocks
    environment: Stack


def kept_operators(problem: Problem, families: list[Family], team: Team) -> tuple[list[list[DeviceBlocks]], int]:
    """[n][f]: the blocks that lift to family f in shell n. Also the first shell that discards states."""
    history = [[problem.start(family) for family in families]]
    first = len(problem.shells) - 1
    for n in range(len(problem.shells) - 1):
        view = ShellView(problem, n, team)
        first = min(first, n) if view.discards else first
        lifted = (view.whole_operator(old, f, view.kept) for old, f in zip(history[-1], families, strict=True))
        history.append([view.kept_part(blocks) for blocks in lifted])
    return history, first


def environments(problem: Problem, first: Family, last: Family, team: Team, since: int = 0) -> dict[int, list[Stack]]:
    """[n]: Y_A and Y_D in shell n, from the first shell that discards states or from `since`."""
    history, start = kept_operators(problem, [first, last], team)
    end = len(problem.shells) - 1
    found = {end: [Stack(), Stack()]}
    view = ShellView(problem, end, team)
    for n in range(end, max(start, since), -1):
        previous = ShellView(problem, n - 1, team)
        found[n - 1] = [
            _fold(
                view,
                previous,
                Leg(family, view.whole_operator(old, family, view.active), environment),
                side == 0,
            )
            for side, (family, old, environment) in enumerate(zip((first, last), history.pop(), found[n], strict=True))
        ]
        view = previous
        team.everyone.poll()
    return found


def _fold(view: ShellView, previous: ShellView, leg: Leg, is_first: bool) -> Stack:
    slices = hull(leg.environment.slices, view.outer_slices)
    own = view.team.own(slices)
    folded: DeviceBlocks = {}
    for bra, ket in view.my_pairs(leg.family.irrep, lambda bra, ket: view.lift_cost(bra, ket, view.active[bra])):
        right = view.vectors[ket].T[:, None, :]
        half = view.kernels.zeros((view.active[bra], len(own) * len(leg.family), right.shape[2]))
        for region in view.regions((bra, ket)) if (bra, ket) in leg.operator else ():
            # The discarded block of rho is diagonal, so it commutes with the slicing.
            early = is_first or not region.from_kept
            sliced = view.sliced(leg.operator, region, weighted=early)
            view.kernels.add_product(half[region.rows, ...], own, sliced, right[region.columns, ...])
            if not early:
                half[region.rows, ...] = view.weighted(region, half[region.rows, ...])
        if (later := leg.environment.blocks.get((bra, ket))) is not None:
            product = view.times(later, right[: view.kept[ket], ...])
            view.add_stack(half[: later.shape[0], ...], slices, product, leg.environment.slices)
        view.fold(folded, half, leg.family.irrep, (bra, ket), previous.active_kept)
    return view.merged(Stack(slices, folded))
