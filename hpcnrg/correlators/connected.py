"""The disconnected part of a PSF of four operators whose means vanish.

    S_dis(e1, e2, e3) = s_12(e1) s_34(e3) delta(e2) - s_13(e1) s_24(e3) delta(e2 - e1 - e3)
                        + s_14(e1) s_23(e2 - e1) delta(e3 - e1)

The minus is a plus unless operators 2 and 3 are fermionic. The products are formed for each z and then averaged.
The sweeps share out the true e1, e2 and e3 of these terms. Sharing a sum of already shared energies would not
cancel that, so the 2p PSFs enter on a finer grid.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from hpcnrg.arrays import Integers, Real
from hpcnrg.config import WidthTable
from hpcnrg.correlators.library import Library
from hpcnrg.kernels.cache import compiled
from hpcnrg.psf.grid import Grid

# (operators in their order, place of the partner of the first) -> that pair's 2p PSF, with axes (z, e)
FirstPair = Callable[[Sequence[Real], int], Real]
_REFINEMENT = 3  # errors fall with its fourth power


def subtract_disconnected(
    psf: Real, library: Library, choices: Sequence[Sequence[Real]], first: FirstPair | None = None
) -> None:
    """In place, for axes (e1, e2, e3, list of operators).

    `first` replaces the directly computed 2p PSF of the pair that has the first operator. All 2p PSFs are then
    on the 4p grid, as in the paper.
    """
    grid = library.grid
    for partner, rest in ((1, (2, 3)), (2, (1, 3)), (3, (1, 2))):
        refined = partner > 1 and first is None and grid.cubic
        coarsen, sharing = _refined(grid, library.fine_grid if refined else grid)
        factors = np.zeros((2, len(choices), len(library.shifts), len(coarsen)))
        for x, operators in enumerate(choices):
            pair, remaining = (operators[0], operators[partner]), [operators[i] for i in rest]
            if library.catalog.terms(pair) and library.catalog.terms(remaining):
                factors[0, x] = first(operators, partner) if first else library.few_point(pair, fine=refined)
                factors[1, x] = library.few_point(remaining, fine=refined)
                if partner == 2 and not (_is_fermionic(library, pair) and _is_fermionic(library, remaining)):
                    factors[1, x] *= -1
        if factors.any():
            left, right = factors @ coarsen
            products = np.moveaxis(left.swapaxes(1, 2) @ right / len(library.shifts), 0, 2)
            if partner == 1:
                psf[:, grid.below] -= products
            else:
                _add_products(psf, np.ascontiguousarray(products), *sharing, partner == 2)


def _is_fermionic(library: Library, pair: Sequence[Real]) -> bool:
    """Both operators of a pair change the charge, an irrep's first label, by an odd number or by an even one."""
    return bool(library.catalog.terms(pair)[0].irreps[0][0] % 2)


@lru_cache(maxsize=4)
def _refined(grid: Grid, source: Grid) -> tuple[Real, tuple[Integers, Real, Integers, Real]]:
    """The map from `source` to a grid between it and `grid`, and how that one's energies and their sums spread."""
    factor = 1 if source == grid else _REFINEMENT
    below, above = factor * grid.below, factor * grid.above
    between = replace(grid, bins_per_decade=factor * grid.bins_per_decade, below=below, above=above)
    between = min(between, source, key=len)
    singles, sums = grid.share(np.zeros(1), between.energies), grid.share(-between.energies, between.energies)
    coarsen = between.weights(np.zeros(1), source.energies)[0]
    return coarsen, (singles.first[0], singles.weights[0], sums.first, sums.weights)


@compiled(
    "void(float64[:, :, :, ::1], float64[:, :, ::1], int64[::1], float64[:, ::1], int64[:, ::1], "
    "float64[:, :, ::1], boolean)"
)
def _add_products(
    psf: Real, products: Real, first: Integers, weights: Real, sum_first: Integers, sum_weights: Real, crossed: bool
) -> None:
    """Add products[i, j] at (e_i, e_i + e_j, e_j) if `crossed`, and else subtract it at (e_i, e_i + e_j, e_i)."""
    size, lists = len(psf), psf.shape[3]
    plane = np.zeros((size, size * lists))
    lowest, highest = np.empty(size, np.int64), np.empty(size, np.int64)
    for i in range(len(products)):
        lowest[:], highest[:] = size, 0
        for j in range(len(products)):
            k, source = j if crossed else i, products[i, j]
            for b in range(sum_first[i, j], sum_first[i, j] + 4):
                lowest[b], highest[b] = min(lowest[b], first[k]), max(highest[b], first[k] + 4)
                for t in range(4):
                    factor = sum_weights[i, j, b - sum_first[i, j]] * weights[k, t]
                    target = plane[b, (first[k] + t) * lists :]
                    for x in range(lists):
                        target[x] += factor * source[x]
        for b in range(size):
            source = plane[b, lowest[b] * lists : highest[b] * lists]
            for t in range(4):
                factor = weights[i, t] if crossed else -weights[i, t]
                target = psf[first[i] + t, b].reshape(-1)[lowest[b] * lists :]
                for x in range(len(source)):
                    target[x] += factor * source[x]
            source[:] = 0.0


def first_pair_for(table: WidthTable, library: Library, annihilators: Sequence[Real]) -> FirstPair | None:
    """Collective. The Lorentzian broadening follows the paper."""
    if table.broadening != "lorentzian":
        return None
    _ = library.scan  # all ranks read it together
    return _from_sum_rule(library, annihilators)


def _from_sum_rule(library: Library, annihilators: Sequence[Real]) -> FirstPair:
    """The paper's choice: s_AB = sum over e2 and e3 of S[A, B, d, d^+] + S[A, B, d^+, d].

    d is one of `annihilators` that has the quantum numbers of the other two operators.
    """

    def first(operators: Sequence[Real], partner: int) -> Real:
        other = operators[2 if partner == 1 else 1]
        d = max(annihilators, key=lambda d: bool(library.catalog.terms((other, d + d.T))))
        pair = operators[0], operators[partner]
        return library.marginal((*pair, d, d.T)) + library.marginal((*pair, d.T, d))

    return first
