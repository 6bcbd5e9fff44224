"""The backward sweep: what all later shells make of the first or the last operator of the trace.

    Y_A[a] at n-1 = fold(w_a (rho A), with its kept-kept block replaced by Y_A[a])
    Y_D[c] at n-1 = fold(rho (w_c D~), with its kept-kept block replaced by Y_D[c])

The last operator D enters as its conjugate D~, so that state 1 is the row index on both sides.
"""

from dataclasses import dataclass

from hpcnrg.nrg.transport import DeviceBlocks
from hpcnrg.parallel.team import Team
from hpcnrg.psf.stack import Stack, hull
from hpcnrg.psf.view import ShellView, SolvedChain
from hpcnrg.symmetry.space import Family


@dataclass(frozen=True)
class OuterOperator:
    """An outer operator in one shell: its matrix elements, and its environment Y."""

    family: Family
    operator: DeviceBlocks
    environment: Stack


def kept_operators(chain: SolvedChain, families: list[Family], team: Team) -> tuple[list[list[DeviceBlocks]], int]:
    """[n][f]: the blocks that lift to family f in shell n. Also the first shell that discards states."""
    history = [[chain.start(family) for family in families]]
    first = len(chain.shells) - 1
    for n in range(len(chain.shells) - 1):
        view = ShellView(chain, n, team)
        first = min(first, n) if view.discards else first
        lifted = (view.whole_operator(old, f, view.kept) for old, f in zip(history[-1], families, strict=True))
        history.append([view.kept_part(blocks) for blocks in lifted])
    return history, first


def environments(chain: SolvedChain, first: Family, last: Family, team: Team, since: int = 0) -> dict[int, list[Stack]]:
    """[n]: Y_A and Y_D in shell n, from the first shell that discards states or from `since`."""
    history, start = kept_operators(chain, [first, last], team)
    end = len(chain.shells) - 1
    found = {end: [Stack(), Stack()]}
    view = ShellView(chain, end, team)
    for n in range(end, max(start, since), -1):
        previous = ShellView(chain, n - 1, team)
        found[n - 1] = [
            _fold(
                view,
                previous,
                OuterOperator(family, view.whole_operator(old, family, view.active), environment),
                side == 0,
            )
            for side, (family, old, environment) in enumerate(zip((first, last), history.pop(), found[n], strict=True))
        ]
        view = previous
        team.everyone.poll()
    return found


def _fold(view: ShellView, previous: ShellView, outer: OuterOperator, is_first: bool) -> Stack:
    slices = hull(outer.environment.slices, view.outer_slices)
    own = view.team.own(slices)
    folded: DeviceBlocks = {}
    for bra, ket in view.my_pairs(outer.family.irrep, lambda bra, ket: view.lift_cost(bra, ket, view.active[bra])):
        right = view.vectors[ket].T[:, None, :]
        half = view.kernels.zeros((view.active[bra], len(own) * len(outer.family), right.shape[2]))
        for region in view.regions((bra, ket)) if (bra, ket) in outer.operator else ():
            # The discarded block of rho is diagonal, so it commutes with the slicing.
            early = is_first or not region.from_kept
            sliced = view.sliced(outer.operator, region, weighted=early)
            view.kernels.add_product(half[region.rows, ...], own, sliced, right[region.columns, ...])
            if not early:
                half[region.rows, ...] = view.weighted(region, half[region.rows, ...])
        if (later := outer.environment.blocks.get((bra, ket))) is not None:
            product = view.times(later, right[: view.kept[ket], ...])
            view.add_stack(half[: later.shape[0], ...], slices, product, outer.environment.slices)
        view.fold(folded, half, outer.family.irrep, (bra, ket), previous.active_kept)
    return view.merged(Stack(slices, folded))
