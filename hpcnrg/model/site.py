"""The states that one shell adds to the chain: a site of each channel that is due."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from hpcnrg.model.conserved import Conserved, Orbitals
from hpcnrg.model.fock import FockSpace
from hpcnrg.symmetry import Blocks, Family, Irrep, LocalSpace


@dataclass(frozen=True, eq=False)
class Site:
    """For each channel that is due, `creators` has its tensor, and `excess` the scalar part of sum (n - 1/2)."""

    multiplets: list[tuple[Irrep, int]]
    creators: dict[int, Blocks]
    excess: dict[int, Blocks]


@cache
def site_of(conserved: Conserved, coupled: Orbitals, spins: int, sublattices: tuple[int, ...]) -> Site:
    """For each channel, `sublattices` has (-1)^(hoppings from the impurity to its site), or 0 if it gets none."""
    if conserved.isospin:
        return _of_due_orbitals(conserved, coupled, sublattices)
    fock = FockSpace(len(coupled), spins)
    whole = _site(conserved.space(fock, coupled), conserved.creators(fock, range(len(coupled)), coupled))
    # The channels that wait stay empty.
    waiting = [whole.excess[channel] for channel, sign in enumerate(sublattices) if not sign]
    empty = -spins * len(coupled) / len(sublattices) / 2
    multiplets = [(q, m) for q, m in whole.multiplets if all(x[q, q][m, 0, m] < empty + 0.5 for x in waiting)]
    return replace(whole, multiplets=multiplets)


def _of_due_orbitals(conserved: Conserved, coupled: Orbitals, sublattices: tuple[int, ...]) -> Site:
    """An empty orbital is half of an isospin doublet, so those that wait must be left out."""
    by_orbital = zip(coupled, sublattices[:: len(sublattices) // len(coupled)], strict=True)
    signs = {orbital: sign * conserved.isospin[orbital] for orbital, sign in by_orbital if sign}
    own, fock, due = replace(conserved, isospin=tuple(signs.values())), FockSpace(len(signs)), tuple(signs)
    channels = np.flatnonzero(sublattices).tolist()
    return _site(own.space(fock, due), own.creators(fock, range(len(due)), due), channels)


def _site(space: LocalSpace, creators: Sequence[Family], channels: Sequence[int] = ()) -> Site:
    families = dict(zip(channels or range(len(creators)), creators, strict=True))
    excess = {}
    for channel, family in families.items():
        electrons = family.matrices[0, : space.symmetry.spin_states(family.irrep)]
        number = np.sum(electrons @ electrons.swapaxes(1, 2) - np.eye(space.size) / 2, axis=0)
        excess[channel] = space.reduce(space.scalar(number))
    multiplets = [(q, m) for q, states in space.multiplets.items() for m in range(len(states))]
    return Site(multiplets, {channel: space.reduce(family) for channel, family in families.items()}, excess)
