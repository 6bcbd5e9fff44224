"""The disconnected part of a PSF of four operators whose means vanish.

    S_dis(e1, e2, e3) = s_12(e1) s_34(e3) delta(e2) - s_13(e1) s_24(e3) delta(e2 - e1 - e3)
                        + s_14(e1) s_23(e2 - e1) delta(e3 - e1)

The minus is a plus unless operators 2 and 3 are fermionic. The products are formed for each z and then averaged.
Sums of energies are shared out as in the sweeps.
"""

from collections.abc import Callable, Sequence

import numpy as np

from hpcnrg.arrays import Real
from hpcnrg.correlators.library import Library

# (operators in their order, place of the partner of the first) -> that pair's 2p PSF, with axes (z, e)
FirstPair = Callable[[Sequence[Real], int], Real]


def subtract_disconnected(
    psf: Real, library: Library, choices: Sequence[Sequence[Real]], first: FirstPair | None = None
) -> None:
    """In place, for axes (e1, e2, e3, list of operators).

    `first` replaces the directly computed 2p PSF of the pair that has the first operator.
    """
    grid = library.grid
    a, other = np.indices((len(grid), len(grid)), sparse=True)
    for partner, rest in ((1, (2, 3)), (2, (1, 3)), (3, (1, 2))):
        products = np.zeros((len(grid), len(grid), len(choices)))
        for x, operators in enumerate(choices):
            pair, remaining = (operators[0], operators[partner]), [operators[i] for i in rest]
            if library.catalog.terms(pair) and library.catalog.terms(remaining):
                left = first(operators, partner) if first else library.few_point(pair)
                products[..., x] = left.T @ library.few_point(remaining) / len(left)
                if partner == 2 and not (_is_fermionic(library, pair) and _is_fermionic(library, remaining)):
                    products[..., x] *= -1
        if not products.any():
            continue
        if partner == 1:
            psf[:, grid.below] -= products
        elif partner == 2:
            for t in range(4):
                psf[a, grid.sums.first + t, other] += grid.sums.weights[:, :, t, None] * products
        else:
            for i, energy in enumerate(grid.energies):
                psf[i, :, i] -= grid.weights(np.array([-energy]), grid.energies)[0].T @ products[i]


def _is_fermionic(library: Library, pair: Sequence[Real]) -> bool:
    """Both operators of a pair change the charge, an irrep's first label, by an odd number or by an even one."""
    return bool(library.catalog.terms(pair)[0].irreps[0][0] % 2)


def from_sum_rule(library: Library, annihilators: Sequence[Real]) -> FirstPair:
    """The paper's choice: s_AB = sum over e2 and e3 of S[A, B, d, d^+] + S[A, B, d^+, d].

    d is the one of `annihilators` that has the spin of the other two operators.
    """

    def first(operators: Sequence[Real], partner: int) -> Real:
        other = operators[2 if partner == 1 else 1]
        d = max(annihilators, key=lambda d: np.abs(other * (d + d.T)).sum())
        pair = operators[0], operators[partner]
        return library.marginal((*pair, d, d.T)) + library.marginal((*pair, d.T, d))

    return first
