"""The discrete states of a dot on superconductors, from the last shell of one chain (docs/devices.md).

The chain is in the frame where spin down counts as holes, so its charge is the physical 2 S_z plus a constant.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpcnrg.arrays import Real
from hpcnrg.model.impurity import Impurity
from hpcnrg.nrg.diagonalize import Growth, grow
from hpcnrg.nrg.hamiltonian import SiteAdder
from hpcnrg.nrg.shell import Sectors, Shell
from hpcnrg.nrg.sites import BathChains, additions
from hpcnrg.nrg.truncation import Truncation
from hpcnrg.symmetry import CHARGE, Blocks, Irrep


class BoundStates(NamedTuple):
    """The lowest multiplets, with axes (even or odd, multiplet). Those that are missing have an infinite energy.

    `squares` is |<bra| d_as^+ |ket>|^2, summed over the states of both, and averaged over the spin s. Its axes are
    (parity of the bra, bra, ket, orbital a).
    """

    energies: Real
    sizes: Real
    squares: Real


def bound_states(
    impurity: Impurity, chains: BathChains, truncation: Truncation, count: int, poll: Callable[[], object]
) -> BoundStates:
    """`count` multiplets of each parity."""
    sectors, creators = _last_shell(impurity, chains, truncation, count, poll)
    # In the vacuum, each orbital holds one hole. SU(2) labels count from there already.
    sites = sum(site is not None for added in additions(chains) for site in added.sites)
    vacuum = 0 if impurity.conserved.isospin else (int(np.log2(impurity.space.size)) + sites) // 2
    parities, dimension = {q: (q[CHARGE] - vacuum) % 2 for q in sectors}, impurity.symmetry.dimension
    energies, sizes = np.full((2, count), np.inf), np.zeros((2, count))
    places: dict[Irrep, list[int]] = {q: [] for q in sectors}
    for parity in (0, 1):
        ascending = sorted((e, q) for q, sector in sectors.items() if parities[q] == parity for e in sector.energies)
        for place, (energy, q) in enumerate(ascending[:count]):
            energies[parity, place], sizes[parity, place] = energy, dimension(q)
            places[q].append(place)
    squares = np.zeros((2, count, count, len(creators) // 2))
    for channel, blocks in enumerate(creators):
        components, own = dimension(impurity.creators[channel].irrep), squares[..., channel // 2]
        for (bra, ket), block in blocks.items():
            summed = dimension(bra) / components * block[: len(places[bra]), 0, : len(places[ket])] ** 2
            if channel % 2:  # the creator of a hole removes an electron
                own[parities[ket]][np.ix_(places[ket], places[bra])] += summed.T / 2
            else:
                own[parities[bra]][np.ix_(places[bra], places[ket])] += summed / 2
    return BoundStates(energies, sizes, squares)


def _last_shell(
    impurity: Impurity, chains: BathChains, truncation: Truncation, count: int, poll: Callable[[], object]
) -> tuple[Sectors, list[Blocks]]:
    """With `count` multiplets of each sector, and the impurity's creators between them."""
    growth, adder, last = Growth(), SiteAdder(impurity), len(additions(chains))
    creators = list(map(impurity.space.reduce, impurity.creators))
    for n, vectors in enumerate(grow(growth, impurity, chains, truncation)):
        sectors = {q: replace(x, kept=min(len(x), count)) if n == last else x for q, x in growth.levels[n].items()}
        shell = Shell(sectors, {q: vectors[q][:, : sector.kept] for q, sector in sectors.items()})
        creators = [adder.carried(shell, f, x, adder.kept_pairs(sectors, f, sectors)) for f, x in enumerate(creators)]
        poll()
    return sectors, creators
