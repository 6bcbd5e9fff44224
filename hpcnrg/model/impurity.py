"""What the solver needs to know about an impurity."""

from dataclasses import dataclass, field

from hpcnrg.arrays import Real
from hpcnrg.symmetry.space import Family, LocalSpace
from hpcnrg.symmetry.symmetry import Irrep, Symmetry


@dataclass(frozen=True, eq=False)
class Impurity:
    """A local Hamiltonian and how it couples to a chain.

    Flavour f of the bath has its own chain. It hops between `creators[f]` on the impurity and
    `site_creators[f]` on a site. With SU(2), one flavour holds both spins.

    The last label of an irrep counts core holes if `core_hole` is set. The two spaces are then truncated
    separately, and each has its own zero of energy.
    """

    space: LocalSpace
    hamiltonian: Real
    creators: tuple[Family, ...]
    site: LocalSpace
    site_creators: tuple[Family, ...]
    core_hole: bool = False
    # Orthogonal matrices that extend to discrete symmetries of impurity and bath together.
    equivalences: tuple[Real, ...] = field(default=())

    @property
    def symmetry(self) -> Symmetry:
        return self.space.symmetry

    def holes(self, sector: Irrep) -> int:
        return sector[-1] if self.core_hole else 0
