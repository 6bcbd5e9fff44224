"""A band without its local orbital. That orbital then joins the local Hamiltonian, where a spin can couple to it."""

from dataclasses import dataclass, field

import numpy as np

from hpcnrg.arrays import Array, Complex, Real
from hpcnrg.bath.chain import Chain
from hpcnrg.bath.discretize import moments
from hpcnrg.bath.fitted_chains import fitted_chains
from hpcnrg.bath.hybridization import Hybridization
from hpcnrg.bath.interleaved import chains_to_fit
from hpcnrg.errors import InputError
from hpcnrg.model.baths import Bath


@dataclass(frozen=True)
class _Rest(Hybridization):
    """z - level - 1 / g(z), for the local propagator g of a `band` with this `weight`."""

    band: Hybridization
    weight: float
    level: float

    def __call__(self, nu: Real) -> Real:
        return np.maximum(-self.transform(nu + 1e-15j * self.half_bandwidth).imag, 0.0)

    def transform(self, z: Array) -> Complex:
        return np.asarray(z - self.level - self.weight / self.band.transform(z))

    @property
    def half_bandwidth(self) -> float:
        return self.band.half_bandwidth

    @property
    def symmetric(self) -> bool:
        return self.band.symmetric

    @property
    def metallic(self) -> bool:
        return self.band.metallic


@dataclass(frozen=True)
class _RestOfBand(Bath):
    """Its chains are those of the `whole` band, from their second site on."""

    whole: Bath = field(kw_only=True)

    @property
    def half_bandwidth(self) -> float:
        return self.whole.half_bandwidth

    def chains(self, Lambda: float, nz: int, sites: int, lag: float | None = None) -> list[list[Chain]]:
        return [[_without_first(chain)] for (chain,) in self.whole.chains(Lambda, nz, sites, lag)]

    def fitted_chains(self, Lambda: float, nz: int, sites: int, lag: float | None, T: float) -> list[list[Chain]]:
        starts = list(map(_without_first, chains_to_fit(self.whole.continuum[0], Lambda, nz, lag, sites)))
        return [[chain] for chain in fitted_chains(self.continuum[0], starts, T)]


def _without_first(chain: Chain) -> Chain:
    return Chain(chain.energies[1:], chain.hoppings[1:])


def split_band(band: Bath) -> tuple[float, Bath]:
    """The level of its local orbital, and the bath that this orbital sees."""
    if band.matrix or band.depends_on_spin:
        raise InputError("bath: the bands of a local spin cannot mix, or depend on spin. Give one for each channel.")
    if band.finite:
        if not len(band.finite.energies):
            raise InputError("bath: this band has no level. Give it weight.")
        return float(band.finite.energies[0]), Bath(_without_first(band.finite), [], band.keys)
    weight, level = moments(band.continuum[0])
    return level, _RestOfBand(None, [_Rest(band.continuum[0], weight, level)], band.keys, band.fitted, whole=band)
