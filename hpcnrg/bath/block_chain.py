"""A matrix bath as a block Wilson chain, by Lanczos's method on a band.

Each channel holds one state, at first a combination of the impurity's orbitals. A new site is what the Hamiltonian
makes of that state beyond all earlier ones, and takes its place. So it couples only to the states that the channels
hold at that moment. Of all channels, the one whose next site has the largest energy goes first.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hpcnrg.arrays import Real, kron
from hpcnrg.bath.channels import Channels
from hpcnrg.bath.matrix import Star

WAITS_BELOW = 0.25  # of the largest scale that any channel has left
_USED_UP = 1e-10  # a channel ends where its next hopping is below this share of its own scale
_PASSES = 3  # of orthogonalization. Each leaves 1e-16 of the earlier states, whose energies are far larger


class BlockSite(NamedTuple):
    """`hoppings` lead to the state that each channel holds before this site's shell."""

    channel: int
    energy: float
    hoppings: Real


@dataclass(frozen=True, eq=False)
class BlockChain:
    """Channel c first holds sum_a `start[c, a]` d_a. `star` is the same bath, with couplings to those channels.

    A `bipartite` chain has SU(2) charge, if the orbitals that a channel starts from have one sign in it.
    """

    start: Real
    shells: list[list[BlockSite]]
    star: Star
    bipartite: bool
    gap: float = 0.0

    @classmethod
    def of(cls, star: Star, channels: Channels) -> "BlockChain":
        """The `star` couples to the `channels`."""
        bath, orbitals = channels.reduced, channels.amplitudes.shape[1]
        placed = np.eye(orbitals)[channels.places]
        start, spread = (kron(x, np.eye(bath.spins)) for x in (placed.T @ channels.amplitudes, placed))
        star, mirror = Star(star.energies, star.couplings @ spread), bath.mirror
        shells = _Lanczos(star, bath.spins, None if mirror is None else mirror[: bath.spins, : bath.spins]).shells()
        bipartite = bath.mirrors and (bath.spins == 1 or bool(bath.superconductors))
        return cls(start, shells, star, bipartite, bath.continuum.edge)

    def for_each_spin(self) -> "BlockChain":
        """With two channels in the place of each."""
        spins = np.eye(2)
        shells = [
            [BlockSite(2 * x.channel + s, x.energy, kron(x.hoppings, spins[s])) for x in shell for s in (0, 1)]
            for shell in self.shells
        ]
        star = Star(np.repeat(self.star.energies, 2), kron(self.star.couplings, spins))
        return replace(self, start=kron(self.start, spins), shells=shells, star=star)

    @property
    def sites(self) -> int:
        """Of its longest channel."""
        return int(np.bincount([site.channel for shell in self.shells for site in shell]).max())

    def hopping_width(self) -> float:
        """Of the many-body spectrum without any interaction."""
        couplings = self.star.couplings @ self.start
        matrix = np.block([[0 * self.start, couplings.T], [couplings, np.diag(self.star.energies)]])
        return float(np.abs(np.linalg.eigvalsh(matrix)).sum())


class _Lanczos:
    """Vectors have one element for each level of the star. A shell gets a site for each of an orbital's `spins`."""

    def __init__(self, star: Star, spins: int, mirror: Real | None) -> None:
        self._energies, self._spins, self._mirror = star.energies, spins, mirror
        self._earlier = np.zeros((0, len(star.energies)))
        self._pushed = star.couplings.T.copy()  # H times the state that each channel holds
        self._scales = np.linalg.norm(self._pushed, axis=1)
        self._sublattices = np.ones(len(self._pushed))

    def shells(self) -> list[list[BlockSite]]:
        found: list[list[BlockSite]] = []
        while True:
            options = [self._candidates(first) for first in range(0, len(self._pushed), self._spins)]
            if not (scales := {c: self._scale(c, vector) for own in options for c, vector in own.items()}):
                return found
            largest = max(scales.values())
            leader = next(c for c, scale in scales.items() if scale > (1 - 1e-6) * largest)  # round-off must not decide
            due = {c: x for c, x in options[leader // self._spins].items() if scales[c] >= WAITS_BELOW * largest}
            found.append(self._add(list(due), self._orthonormal(list(due))))

    def _candidates(self, first: int) -> dict[int, Real]:
        found: dict[int, Real] = {}
        for channel in range(first, first + self._spins):
            rest = self._beyond(self._pushed[channel], list(found.values()))
            if (norm := np.linalg.norm(rest)) > _USED_UP * self._scales[channel]:
                found[channel] = rest / norm
        return found

    def _orthonormal(self, channels: list[int]) -> Real:
        vectors: list[Real] = []
        for channel in channels:
            rest = self._beyond(self._pushed[channel], vectors)
            vectors.append(rest / np.linalg.norm(rest))
        return np.array(vectors)

    def _beyond(self, vector: Real, more: list[Real]) -> Real:
        known = np.vstack([self._earlier, *more])
        for _ in range(_PASSES):
            vector = vector - known.T @ (known @ vector)
        return vector

    def _scale(self, channel: int, vector: Real) -> float:
        return float(max(np.linalg.norm(self._energies * vector), self._pushed[channel] @ vector))

    def _add(self, channels: list[int], vectors: Real) -> list[BlockSite]:
        on_site, hoppings = (self._energies * vectors) @ vectors.T, vectors @ self._pushed.T
        if self._mirror is not None:
            on_site, hoppings = self._mirrored(channels, on_site, hoppings)
        if len(channels) == 2 and abs(on_site[0, 1]) > 1e-14 * np.abs(hoppings).max():
            angle = np.arctan2(2 * on_site[0, 1], on_site[0, 0] - on_site[1, 1]) / 2
            turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
            vectors, hoppings, on_site = turn @ vectors, turn @ hoppings, turn @ on_site @ turn.T
        hoppings[np.abs(hoppings) < 1e-14 * np.abs(hoppings).max()] = 0.0
        self._earlier, self._pushed[channels] = np.vstack([self._earlier, vectors]), self._energies * vectors
        self._scales[channels] = np.linalg.norm(self._pushed[channels], axis=1)
        self._sublattices[channels] *= -1
        return list(map(BlockSite, channels, np.diag(on_site).tolist(), hoppings))

    def _mirrored(self, channels: list[int], on_site: Real, hoppings: Real) -> tuple[Real, Real]:
        """Without the round-off that breaks the symmetry between nu and -nu."""
        assert self._mirror is not None
        whole = kron(np.eye(len(self._pushed) // self._spins), self._mirror)
        own, signs = whole[np.ix_(channels, channels)], np.outer(self._sublattices[channels], self._sublattices)
        return (on_site - own @ on_site @ own.T) / 2, (hoppings + signs * (own @ hoppings @ whole.T)) / 2
