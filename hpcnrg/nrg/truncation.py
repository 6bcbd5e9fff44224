"""Where to cut a shell's spectrum."""

from dataclasses import dataclass

import numpy as np

from hpcnrg.arrays import Integers, Real

# Levels closer than this, relative to the energy of the cut, are one degenerate level.
_DEGENERATE = 1e-7


@dataclass(frozen=True)
class Truncation:
    """Keep at least `count` states, or multiplets."""

    count: int
    multiplets: bool = False

    def highest_kept(self, energies: Real, dimensions: Integers) -> float:
        """The energy of the cut, given each multiplet's energy above the ground state and its size."""
        order = np.argsort(energies)
        levels = energies[order]
        held = np.cumsum(np.ones_like(order) if self.multiplets else dimensions[order])
        if held[-1] <= self.count:
            return np.inf
        first = int(np.searchsorted(held, self.count))
        gaps = np.diff(levels[first:])
        resolved = gaps > _DEGENERATE * levels[first:-1] + 1e-13 * levels[-1]
        if not resolved.any():
            return np.inf
        last = first + int(np.argmax(resolved))
        return float(levels[last : last + 2].mean())
