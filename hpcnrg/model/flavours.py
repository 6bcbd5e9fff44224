"""A flavour is an orbital and a spin, numbered with the spin running fastest. Which ones mix, and which are alike."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from hpcnrg.arrays import Array, Integers, Real, submatrix
from hpcnrg.bath.matrix import HALF_TURN

SPINS = ("up", "dn")
Subset = tuple[int, ...]  # flavours with the same quantum numbers, which the propagator may mix
Legs = tuple[int, ...]  # one flavour for each operator of a correlator


def spin_name(spins: Sequence[str]) -> str:
    """One word for each pair of legs, or for each leg if the spins of a pair differ."""
    return "_".join(spins[::2] if spins[::2] == spins[1::2] else spins)


@dataclass(frozen=True, eq=False)
class Flavours:
    """`weights[flavour, group]` are quantum numbers, which count modulo 2 where `is_parity[group]`.

    `spin_flip` says that both spins behave alike. `exchanges` are the permutations of orbitals that leave the model
    alone, starting with the identity. If the electrons are `paired`, their holes are the flavours of as many further
    orbitals.
    """

    orbitals: int
    spins: int
    weights: Integers
    is_parity: Sequence[bool]
    spin_flip: bool
    exchanges: Sequence[tuple[int, ...]]
    paired: bool = False

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def electrons(self) -> int:
        return self.orbitals * self.spins

    def orbital(self, flavour: int) -> int:
        return flavour // self.spins

    def spin(self, flavour: int) -> int:
        return flavour % self.spins

    def subset(self, flavour: int) -> Subset:
        return tuple(np.flatnonzero((self.weights == self.weights[flavour]).all(axis=1)).tolist())

    @cached_property
    def distinct(self) -> list[int]:
        """Those that are no copy of the other spin."""
        return [f for f in range(len(self)) if not (self.spin_flip and self.spin(f))]

    @cached_property
    def subsets(self) -> list[Subset]:
        return sorted({self.subset(f) for f in self.distinct})

    @cached_property
    def spins_mix(self) -> bool:
        return any(len(set(map(self.spin, subset))) > 1 for subset in self.subsets)

    def spin_name(self, legs: Legs) -> str:
        return spin_name([SPINS[self.spin(f)] for f in legs])

    def quadruples(self, orbitals: Iterable[Sequence[int]] | None = None) -> list[Legs]:
        """The components [d, d^+, d, d^+] that neither vanish nor copy the other spin, for all or these `orbitals`.

        If S_z is conserved, the first two legs have one spin. Crossing gives the other components.
        """
        wanted = None if orbitals is None else set(map(tuple, orbitals))
        found = filter(self._conserves, product(self.distinct, *[range(self.electrons)] * 3))
        found = filter(lambda legs: legs[0] < self.electrons, found)
        found = filter(lambda legs: self.spins_mix or self.spin(legs[0]) == self.spin(legs[1]), found)
        return [legs for legs in found if wanted is None or tuple(map(self.orbital, legs)) in wanted]

    def _conserves(self, legs: Legs) -> bool:
        total = np.dot([1, -1, 1, -1], self.weights[list(legs)])
        return not np.where(self.is_parity, total % 2, total).any()

    def images(self, legs: Iterable[int]) -> list[Legs]:
        """Under each exchange of orbitals."""
        exchanges = [(*to, *(self.orbitals + a for a in to)) for to in self.exchanges]
        return [tuple(to[self.orbital(f)] * self.spins + self.spin(f) for f in legs) for to in exchanges]

    @property
    def adjoints(self) -> Real:
        """With pairing, d_f = sum_g adjoints[f, g] d_g^+."""
        return np.kron(-HALF_TURN, np.kron(np.eye(self.orbitals), HALF_TURN))

    def flipped(self, legs: Legs) -> Legs:
        return tuple(f ^ 1 for f in legs)

    @property
    def allowed(self) -> Real:
        """1 for the elements of G that the symmetries allow, and else 0."""
        return self.matrix([np.ones((len(subset),) * 2) for subset in self.subsets])

    def matrix(self, subsets: Sequence[Array]) -> Array:
        """From the `subsets` to all flavours, on the last two axes. Equal orbitals get their mean."""
        whole = np.zeros((*subsets[0].shape[:-2], len(self), len(self)), subsets[0].dtype)
        for subset, values in zip(self.subsets, subsets, strict=True):
            for place in [subset, self.flipped(subset)] if self.spin_flip else [subset]:
                whole[..., np.array(place)[:, None], np.array(place)] = values
        return np.mean([submatrix(whole, image) for image in self.images(range(len(self)))], axis=0)
