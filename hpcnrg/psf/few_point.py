"""2p and 3p PSFs. Both are cheap, so one rank computes each.

    S[A, B](e) = sum_12 (rho A)_12 B_21 delta(e - E_21)
    S[A, B, C](e1, e2) = sum_123 (rho A)_12 B_23 C_31 delta(e1 - E_21) delta(e2 - E_31)

The results are invariants (see `symmetry.invariants`), with axes (e1, channel, members..., e2).
"""

from collections.abc import Iterator, Sequence

import numpy as np

from hpcnrg.arrays import Real
from hpcnrg.nrg.transport import DeviceBlocks
from hpcnrg.parallel.team import ALONE, Team
from hpcnrg.psf.environment import Leg, environments
from hpcnrg.psf.grid import Grid
from hpcnrg.psf.triangles import Triangles
from hpcnrg.psf.view import Problem, ShellView
from hpcnrg.symmetry.space import Family


def walk(
    problem: Problem, families: Sequence[Family], team: Team = ALONE, since: int = 0
) -> Iterator[tuple[int, ShellView, list[DeviceBlocks]]]:
    """Each shell from `since` on, with the matrix elements of these families."""
    distinct = {family.key: family for family in families}
    kept = {key: problem.start(family) for key, family in distinct.items()}
    for n in range(len(problem.shells)):
        view = ShellView(problem, n, team)
        rows = None if n >= since else view.kept
        operators = {key: view.whole_operator(old, distinct[key], rows) for key, old in kept.items()}
        if n >= since:
            yield n, view, [operators[family.key] for family in families]
        kept = {key: view.kept_part(blocks) for key, blocks in operators.items()}
        del operators


def two_point(problem: Problem, families: Sequence[Family], fine_grid: Grid) -> tuple[Real, Real]:
    """On the common grid, in the form that the 3p and 4p PSFs have; and on the fine one, in a form that is positive.

    The kept block of rho does not commute with the energies. Giving each operator its square root leaves the sum
    rule alone, and makes the matrix of spectral functions positive, so that the self-energy is causal.
    """
    first, last = families[0], problem.impurity.space.conjugate(families[1])
    coarse, fine = (problem.kernels.pair_sum(range(len(g)), len(last), len(first)) for g in (problem.grid, fine_grid))
    for _, view, (a, b) in walk(problem, [first, last]):
        for pair in a:
            factor = view.symmetry.trace_factor(pair[0], first.irrep)
            for region in view.regions(pair) if pair in b else ():
                left, right = (x[pair][region.rows, :, region.columns] for x in (a, b))
                weighted = view.weighted(region, left)
                coarse.add(weighted, right, view.sharing(region), factor)
                halves = view.half_weighted(pair[0], left, right) if region.from_kept else (weighted, right)
                fine.add(*halves, view.sharing(region, fine_grid), factor)
    on_common, on_fine = (problem.kernels.to_host(x.total()).transpose(0, 2, 1)[:, None] for x in (coarse, fine))
    return on_common, on_fine


def three_point(problem: Problem, families: Sequence[Family]) -> Real:
    first, middle, last = families[0], families[1], problem.impurity.space.conjugate(families[2])
    later = environments(problem, first, last, ALONE)
    size = len(problem.grid)
    histogram = problem.kernels.zeros((size * len(last), size * len(first), len(middle)))
    for n, view, (a, b, c) in walk(problem, [first, middle, last], since=min(later)):
        legs = Leg(first, a, later[n][0]), Leg(last, c, later.pop(n)[1])
        triangles = Triangles(view, *legs, middle.irrep, len(middle))
        for pair, block in b.items():
            triangles.add(pair, block)
        triangles.add_to(histogram, slice(0, len(middle)))
    axes = problem.kernels.to_host(histogram).reshape(size, len(last), size, len(first), len(middle))
    return np.einsum("czaxy->axyzc", axes)[:, None]
