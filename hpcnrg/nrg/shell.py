"""One Wilson shell: its eigenstates by symmetry sector, and its part of the density matrix."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from hpcnrg.arrays import Real
from hpcnrg.symmetry import Irrep


class Segment(NamedTuple):
    """A run of product states: one multiplet of the new site times the kept states of one old sector."""

    site: Irrep
    multiplet: int
    old: Irrep
    start: int
    stop: int


@dataclass(frozen=True)
class Sector:
    """Multiplets are sorted by energy, counted from the shell's ground state. The first `kept` are kept.

    `weights` is the diagonal of the reduced density matrix, per state.
    """

    energies: Real
    kept: int
    segments: tuple[Segment, ...]
    weights: Real | None = None

    def __len__(self) -> int:
        return len(self.energies)


Sectors = dict[Irrep, Sector]


@dataclass(frozen=True)
class Shell:
    """Shell 0 is the impurity, and has no segments. Shell n adds bath site n - 1.

    `vectors[q]` has axes (product state, eigenstate), and `density[q]` is the kept block of the reduced
    density matrix. These two may hold only the sectors that one rank owns.
    """

    sectors: dict[Irrep, Sector]
    vectors: dict[Irrep, Real]
    density: dict[Irrep, Real] = field(default_factory=dict)

    @property
    def discards(self) -> bool:
        return any(sector.kept < len(sector) for sector in self.sectors.values())


@dataclass(frozen=True)
class Shells:
    """A chain. Its `levels` are at hand, and the matrices of some sectors of a shell may have to be `read`."""

    levels: list[dict[Irrep, Sector]]
    read: Callable[[int, Collection[Irrep]], Shell]

    @classmethod
    def of(cls, shells: list[Shell]) -> "Shells":
        return cls([shell.sectors for shell in shells], lambda n, _: shells[n])

    def __len__(self) -> int:
        return len(self.levels)

    def __getitem__(self, n: int) -> Shell:
        return self.read(n, self.levels[n])

    def __iter__(self) -> Iterator[Shell]:
        return map(self.__getitem__, range(len(self)))
