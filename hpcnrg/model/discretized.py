"""The chains that stand for a model's baths, for each shift z of the logarithmic grid."""

from collections.abc import Sequence
from math import ceil, log
from typing import Any, NamedTuple

import numpy as np

from hpcnrg.arrays import Complex
from hpcnrg.bath.chain import Chain
from hpcnrg.config import NrgTable
from hpcnrg.errors import InputError
from hpcnrg.model.baths import Bath

_CHAIN_END = 0.4  # the last hopping, in units of T. Two more sites change the vertex by under 1e-4
_FITTED_CHAIN_END = 1.0  # the fit makes up for the rest
_LOWEST_TEMPERATURE = 1e-15  # in units of the largest energy: round-off in the first shells takes over below


class Discretized(NamedTuple):
    """`chains[z][orbital][spin]`, with one spin if both see the same bath. `keys` are those of [nrg] that matter."""

    chains: list[list[list[Chain]]]
    keys: dict[str, Any]

    @classmethod
    def of(cls, baths: Sequence[Bath], nrg: NrgTable, temperature: float, interleaved: bool = False) -> "Discretized":
        """Interleaved orbitals get shifted grids, so that their hoppings fall evenly from one shell to the next.

        With one z, no average would undo what the shifts do to each orbital, so all keep z = 1.
        """
        widths = [h.half_bandwidth for bath in baths for h in bath.continuum]
        if not widths:
            length = max(len(bath.finite.energies) for bath in baths if bath.finite)
            if nrg.sites is not None and nrg.sites != length:
                raise InputError(f"nrg.sites is {nrg.sites}, but this bath has {length} sites. Remove it.")
            return cls([[bath.chains(nrg.Lambda, 1, length)[0] for bath in baths]], {})
        check_temperature(temperature, max(widths))
        last = temperature * (_FITTED_CHAIN_END if nrg.discretization == "fitted" else _CHAIN_END)
        sites = nrg.sites or max(4, 1 + ceil(2 * log(max(widths) / last) / log(nrg.Lambda)))
        if sites > 1000:
            raise InputError(f"nrg.Lambda = {nrg.Lambda} needs {sites} sites to reach model.T. Raise nrg.Lambda.")
        lags = [a / (2 * len(baths)) if interleaved and nrg.nz > 1 else None for a in range(len(baths))]
        keys: dict[str, Any] = {"Lambda": nrg.Lambda, "nz": nrg.nz, "sites": sites}
        each = zip(baths, lags, strict=True)
        if nrg.discretization == "fitted":
            by_orbital = [bath.fitted_chains(nrg.Lambda, nrg.nz, sites, lag, temperature) for bath, lag in each]
            keys["discretization"] = "fitted"
        else:
            by_orbital = [bath.chains(nrg.Lambda, nrg.nz, sites, lag) for bath, lag in each]
        return cls(list(map(list, zip(*by_orbital, strict=True))), keys)

    @property
    def symmetric(self) -> bool:
        return not any(chain.energies.any() for orbitals in self.chains for spins in orbitals for chain in spins)

    def of_flavour(self, orbital: int, spin: int) -> list[Chain]:
        """For each z."""
        return [orbitals[orbital][spin % len(orbitals[orbital])] for orbitals in self.chains]

    def hybridizations(self, orbital: int, spin: int, z: Complex) -> Complex:
        """Of each chain, on the first axis."""
        return np.array([chain.hybridization(z) for chain in self.of_flavour(orbital, spin)])


def check_temperature(temperature: float, scale: float) -> None:
    if temperature < _LOWEST_TEMPERATURE * scale:
        raise InputError(
            f"model.T = {temperature:g} is lost in the round-off of energies of {scale:g}. "
            f"Use at least {_LOWEST_TEMPERATURE * scale:g}."
        )
