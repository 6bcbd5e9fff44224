"""The sizes of a chain's symmetry blocks, from which time and memory are predicted: the real ones, or a guess."""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hpcnrg.arrays import Real
from hpcnrg.calculation import Calculation
from hpcnrg.constants import MemoryFit
from hpcnrg.nrg.shell import Sector
from hpcnrg.nrg.sites import Addition, additions
from hpcnrg.nrg.truncation import LARGEST_GROWTH
from hpcnrg.psf.layout import active_rows
from hpcnrg.psf.stack import NOWHERE, hull
from hpcnrg.psf.view import Reach
from hpcnrg.symmetry import Irrep


class ShellLoad(NamedTuple):
    """Multiplets per sector, and the slices that the shell's transitions reach. `number_bytes` tells the precision."""

    size: Real
    kept: Real
    active: Real
    reach: Reach
    number_bytes: int

    @classmethod
    def of(cls, sectors: Mapping[Irrep, Sector], calculation: Calculation) -> "ShellLoad":
        active = {q: active_rows(s, calculation.psf.tolerance) for q, s in sectors.items()}
        counts = np.array([(len(s), s.kept, active[q]) for q, s in sectors.items()], float).T
        return cls(
            counts[0],
            counts[1],
            counts[2],
            Reach.of(dict(sectors), active, calculation.grid),
            _number_bytes(calculation),
        )

    @property
    def cold(self) -> Real:
        """Kept multiplets with thermal weight."""
        return np.minimum(self.active, self.kept)

    @property
    def hot(self) -> Real:
        """Discarded multiplets with thermal weight."""
        return self.active - self.cold

    @property
    def busy(self) -> Real:
        """1 for a sector with thermal weight, and else 0."""
        return np.sign(self.active)

    @property
    def coupled(self) -> Real:
        """The size of the sectors that an operator leads to."""
        return MemoryFit.neighbour * self.size

    @property
    def coupled_kept(self) -> Real:
        return MemoryFit.neighbour * self.kept

    @property
    def outer(self) -> range:
        return hull(*self.reach[:2])


def _number_bytes(calculation: Calculation) -> int:
    return np.dtype(calculation.arithmetic.precision).itemsize


def guessed_loads(calculation: Calculation) -> list[ShellLoad]:
    """For when nothing has been diagonalized yet. The spread over the sectors settles after two rounds of cuts."""
    impurity, grid, truncation = calculation.impurity, calculation.grid, calculation.truncation
    symmetry, order = impurity.symmetry, additions(calculation.chains[-1], impurity.turns)
    counts = Counter({q: len(states) for q, states in impurity.space.multiplets.items()})
    loads, share, cuts = [], 1.0, 0
    for added in [*order, None]:
        sizes = share * np.array(list(counts.values()), float)
        held = sizes @ list(map(symmetry.charge_states if truncation.multiplets else symmetry.dimension, counts))
        growth = added.share * min(added.rise, LARGEST_GROWTH) if added else 0.0
        allowed = len(impurity.hole_counts) * truncation.count * growth
        # Several orbitals need all the allowed states in their first shells.
        if truncation.adaptive and (cuts > 2 * impurity.turns or impurity.turns == 1):
            allowed *= MemoryFit.adaptive_share
        part, hopping = min(allowed / held, 1.0), added.hopping if added else 0.0
        thermal = hopping < calculation.temperature
        has_hole = list(map(impurity.holes, counts))
        active = np.where(has_hole, 0.0, sizes * (1.0 if thermal else MemoryFit.active_share * part))
        upward = grid.reach(hopping, 40 * max(hopping, calculation.temperature)) if part < 1 else NOWHERE
        reach = Reach(upward, range(upward.stop) if thermal else NOWHERE, upward)
        size, kept, active = np.rint([sizes, part * sizes, active])[:, sizes > 0.5]
        loads.append(ShellLoad(size, kept, active, reach, _number_bytes(calculation)))
        cuts += 1 if part < 1 else 0
        if added and cuts <= 2 * impurity.turns:
            counts, share = _with_site(calculation, counts, added), share * part
        elif added:
            share *= part * 2 ** (impurity.flavours_per_channel * sum(map(bool, added.sites)))
    return loads


def _with_site(calculation: Calculation, counts: Counter[Irrep], added: Addition) -> Counter[Irrep]:
    impurity, grown = calculation.impurity, Counter[Irrep]()
    for site, copies in Counter(q for q, _ in impurity.site(added.sublattices).multiplets).items():
        for old, count in counts.items():
            grown.update(dict.fromkeys(impurity.symmetry.fuse(site, old), copies * count))
    return grown
