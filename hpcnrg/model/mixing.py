"""A bath that mixes orbitals or spins, or that pairs them. A model then has this one bath for all its orbitals."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcnrg.arrays import Array, Complex, Real, by_spin, kron
from hpcnrg.bath.block_chain import BlockChain
from hpcnrg.bath.chain import Chain
from hpcnrg.bath.channels import Channels
from hpcnrg.bath.discretize import band_edge
from hpcnrg.bath.fitted_chains import fitted_stars
from hpcnrg.bath.matrix import HALF_TURN, MatrixHybridization, Scalar, Star
from hpcnrg.bath.matrix_stars import beyond_edge, matrix_stars

_PROBES = 24


@dataclass(frozen=True, eq=False)
class Mixing:
    """`gauge` is the phase of the pairing, and `phases` those of the orbitals, that were taken out to make it real.

    A `table` has nu and the matrices Delta(nu), if the bath is one.
    """

    whole: MatrixHybridization
    temperature: float
    gauge: float = 0.0
    phases: Sequence[float] = ()
    table: tuple[Real, Real] | None = None

    @property
    def pairs(self) -> bool:
        return bool(self.whole.superconductors)

    @property
    def is_finite(self) -> bool:
        return not self.whole.continuum.parts

    @property
    def is_continuous(self) -> bool:
        return len(self.whole.continuum.parts) == len(self.whole.parts)

    @property
    def metallic(self) -> bool:
        return any(not isinstance(x.scalar, Chain) and not x.gap and x.scalar.metallic for x in self.whole.parts)

    @property
    def depends_on_spin(self) -> bool:
        return not self.whole.mirrors if self.pairs else self.whole.spins == 2

    @cached_property
    def flips_spins(self) -> bool:
        return self.whole.spins == 2 and not self.pairs and bool(self._samples[:, ::2, 1::2].any())

    @cached_property
    def half_bandwidth(self) -> float:
        def of_scalar(scalar: Scalar) -> float:
            if isinstance(scalar, Chain):
                return float(np.abs(np.concatenate(scalar.star())).max(initial=0.0))
            return band_edge(scalar)

        return max(float(np.hypot(of_scalar(part.scalar), part.gap)) for part in self.whole.parts)

    @cached_property
    def probes(self) -> Real:
        """Imaginary frequencies on all of its scales."""
        lowest = np.pi * self.temperature
        return np.geomspace(lowest, 10 * max(self.half_bandwidth, lowest), _PROBES)

    @cached_property
    def _samples(self) -> Complex:
        return self.whole.transform(1j * self.probes)

    @cached_property
    def channels(self) -> Channels:
        return Channels.of(self.whole, self.probes)

    def is_kept_by(self, images: Sequence[int]) -> bool:
        """That permutation of the orbitals."""
        order = np.add.outer(self.whole.spins * np.array(images), np.arange(self.whole.spins)).ravel()
        changes = np.abs(self._samples[:, order[:, None], order] - self._samples).max(axis=(1, 2))
        return bool(np.all(changes <= 1e-12 * np.abs(self._samples).max(axis=(1, 2))))

    def block_chains(self, Lambda: float, nz: int, sites: int, fitted_at: float | None) -> list[BlockChain]:
        """For each z. They are fitted at the Matsubara frequencies of the temperature `fitted_at`."""
        bath = self.channels.reduced
        continuum, stars = bath.continuum, [Star.joined([], bath.size)]
        if continuum.parts:
            stars = matrix_stars(continuum, Lambda, nz, sites, fitted_at is not None)
            stars = fitted_stars(continuum, stars, fitted_at) if fitted_at else stars
        joined = (Star.joined([beyond_edge(star, bath.edge), bath.lines()], bath.size) for star in stars)
        return [BlockChain.of(star.with_images(bath.mirror), self.channels) for star in joined]

    def by_flavour(self, z: Array, chain: BlockChain | None = None) -> Complex:
        """The hybridization, or that of a `chain`, with the model's flavours on the last two axes."""

        def own(z: Array) -> Complex:
            return chain.start.T @ chain.star.transform(z) @ chain.start if chain else self.whole.transform(z)

        if not self.pairs:
            return own(z) if self.whole.spins == 2 else kron(own(z), np.eye(2))
        # Spin up has (d_up, d_dn^+), and spin down (d_dn, -d_up^+). The holes follow all the electrons.
        turn, order = (
            kron(np.eye(self.whole.orbitals), HALF_TURN),
            np.argsort(np.arange(self.whole.size) % 2, stable=True),
        )
        up, down = (x[..., order[:, None], order] for x in (own(z), -turn @ own(-z) @ turn.T))
        return by_spin(up, down)
