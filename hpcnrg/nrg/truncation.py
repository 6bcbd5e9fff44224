"""How many states a shell may keep."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hpcnrg.arrays import Integers, Real
from hpcnrg.constants import StatesFit
from hpcnrg.nrg.sites import Addition
from hpcnrg.symmetry import Irrep, Symmetry

# Levels closer than this, relative to the energy of the cut, are one degenerate level.
_DEGENERATE, _DEGENERATE_IN_SINGLE = 1e-7, 1e-5
# Ahead of a larger hopping, a shell keeps the states within this many of it, up to this many times its count.
_NEEDED_HOPPINGS = 12.0
LARGEST_GROWTH = 4


@dataclass(frozen=True)
class Truncation:
    """Keep `count` states or spin multiplets, and the rest of a degenerate level. `adaptive` may keep fewer."""

    count: int
    multiplets: bool = False
    adaptive: bool = False
    orbitals: int = 1
    single_precision: bool = False

    @property
    def states(self) -> float:
        return self.count * (2.5 if self.multiplets else 1)

    def growth(self, following: Addition) -> float:
        """Several orbitals always have more states within reach than can be kept, so a slight rise gets few."""
        return LARGEST_GROWTH if self.orbitals == 1 else min(following.rise, LARGEST_GROWTH)

    def negligible_weight(self, sites: int) -> float | None:
        """A thermal weight whose loss is far below the truncation error. None for a run that is quick, or exact."""
        if not 500 <= self.states < 4 ** (sites - 1):
            return None
        per_orbital = self.states / StatesFit.per_orbital ** (self.orbitals - 1)
        return float(f"{1e-9 * min(max((750 / per_orbital) ** 3, 1e-5), 1):.0e}")

    def ladder(self, symmetry: Symmetry, energies: Mapping[Irrep, Real]) -> tuple[Real, Integers]:
        """The levels of all sectors in ascending order, and how much of the count is held up to each."""
        size = symmetry.charge_states if self.multiplets else symmetry.dimension
        levels = np.concatenate(list(energies.values()))
        sizes, order = np.repeat(list(map(size, energies)), list(map(len, energies.values()))), np.argsort(levels)
        return levels[order], np.cumsum(sizes[order])

    def highest_kept(self, symmetry: Symmetry, energies: Mapping[Irrep, Real], following: Addition) -> float:
        """The energy of the highest cut, given each multiplet's energy above the ground state."""
        levels, held = self.ladder(symmetry, energies)
        needed = held[levels < lowest_cut(following)].max(initial=0)
        usual = following.share * self.count
        count = max(usual, min(needed, self.growth(following) * usual))
        gaps = self.resolved_gaps(levels)
        gaps = gaps[held[gaps] >= count]
        return float(levels[gaps[0] : gaps[0] + 2].mean()) if len(gaps) else np.inf

    def resolved_gaps(self, levels: Real) -> Integers:
        """The places of the ascending levels that are not degenerate with the next one."""
        degenerate = _DEGENERATE_IN_SINGLE if self.single_precision else _DEGENERATE
        return np.flatnonzero(np.diff(levels) > degenerate * levels[:-1] + 1e-13 * levels[-1])


def lowest_cut(following: Addition) -> float:
    return _NEEDED_HOPPINGS * following.scale if following.rise > 1 else 0.0
