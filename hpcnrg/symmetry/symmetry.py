"""A product of groups, and the recoupling factors that the algorithms need (see docs/symmetry.md).

Reduced matrix elements follow <1 m1| O_q |2 m2> = O_12 <2 m2; k q | 1 m1> for an operator of irrep k.
"""

from functools import cache, reduce
from itertools import product
from math import prod, sqrt

import numpy as np

from hpcnrg.arrays import Real
from hpcnrg.symmetry.groups import Group

Irrep = tuple[int, ...]
# The places of its labels: the charge or twice the isospin, which is odd for a fermion; twice S or S_z; core holes
CHARGE, SPIN, HOLES = 0, 1, -1


class Symmetry:
    """An irrep has one label per group. Only CHARGE is always there."""

    def __init__(self, *groups: Group) -> None:
        self.groups = groups
        self.trivial: Irrep = (0,) * len(groups)
        # The sweeps ask for the same few factors once per block.
        self.dimension = cache(self._dimension)
        self.fuse = cache(self._fuse)
        self.recouple = cache(self._recouple)
        self.neighbours = cache(self._neighbours)
        self.clebsch_gordan = cache(self._clebsch_gordan)

    def _dimension(self, a: Irrep) -> int:
        return prod(group.dimension(x) for group, x in zip(self.groups, a, strict=True))

    def _fuse(self, a: Irrep, b: Irrep) -> tuple[Irrep, ...]:
        return tuple(product(*(group.fuse(x, y) for group, x, y in zip(self.groups, a, b, strict=True))))

    def _recouple(self, *irreps: Irrep) -> float:
        return prod(group.recouple(*labels) for group, *labels in zip(self.groups, *irreps, strict=True))

    def _neighbours(self, bra: Irrep, operator: Irrep) -> tuple[Irrep, ...]:
        """The kets that an operator connects to this bra."""
        return self.fuse(bra, self.dual(operator))

    def charge_states(self, a: Irrep) -> int:
        """The spin multiplets in a multiplet: one for each charge that it spans."""
        return self.groups[CHARGE].dimension(a[CHARGE])

    def spin_states(self, a: Irrep) -> int:
        """The states of one charge in a multiplet."""
        return self.dimension(a) // self.charge_states(a)

    def dual(self, a: Irrep) -> Irrep:
        return tuple(group.dual(x) for group, x in zip(self.groups, a, strict=True))

    def swap(self, *irreps: Irrep) -> float:
        return prod(group.swap(*labels) for group, *labels in zip(self.groups, *irreps, strict=True))

    def _clebsch_gordan(self, *irreps: Irrep) -> Real:
        tables = (group.clebsch_gordan(*labels) for group, *labels in zip(self.groups, *irreps, strict=True))
        return reduce(np.kron, tables)

    def conjugation(self, k: Irrep) -> Real:
        """The orthogonal g for which sum_n g[m, n] (O_n)^+ is a tensor of the dual irrep."""
        return sqrt(self.dimension(k)) * self.clebsch_gordan(self.dual(k), k, self.trivial)[:, :, 0]

    def lift_factor(self, site: Irrep, old: tuple[Irrep, Irrep], new: tuple[Irrep, Irrep], k: Irrep) -> float:
        """The factor that an operator on the old states gains in the basis (site x old) -> new."""
        (old_bra, old_ket), (bra, ket) = old, new
        return self.recouple(site, old_ket, k, bra, ket, old_bra)

    def site_factor(self, old: Irrep, site: tuple[Irrep, Irrep], new: tuple[Irrep, Irrep], k: Irrep) -> float:
        """The same for an operator on the site. It anticommutes past the old states' fermions."""
        exchange = self.swap(site[0], old, new[0]) * self.swap(site[1], old, new[1])
        sign = -1 if k[CHARGE] % 2 and old[CHARGE] % 2 else 1
        return sign * exchange * self.lift_factor(old, site, new, k)
