"""The chains that stand for a model's baths, for each shift z of the logarithmic grid."""

from collections.abc import Sequence
from math import ceil, log
from typing import Any, NamedTuple

import numpy as np

from hpcnrg.arrays import Complex
from hpcnrg.bath.block_chain import BlockChain
from hpcnrg.bath.chain import Chain
from hpcnrg.config import NrgTable
from hpcnrg.errors import InputError
from hpcnrg.model.baths import Bath

_CHAIN_END = 0.4  # the last hopping, in units of T. Two more sites change the vertex by under 1e-4
_FITTED_CHAIN_END = 1.0  # the fit makes up for the rest
_NEAREST_TO_GAP = 0.01  # the last hopping in units of a superconductor's gap, which hides all below
_LOWEST_TEMPERATURE = 1e-15  # in units of the largest energy: round-off in the first shells takes over below


class Discretized(NamedTuple):
    """`chains[z][orbital][spin]`, with one spin if both see the same bath. A matrix bath has `blocks[z]` instead.

    `keys` are those of [nrg] that matter.
    """

    chains: list[list[list[Chain]]]
    keys: dict[str, Any]
    blocks: Sequence[BlockChain] = ()

    @classmethod
    def of(cls, baths: Sequence[Bath], nrg: NrgTable, temperature: float, interleaved: bool = False) -> "Discretized":
        """Interleaved orbitals get shifted grids, so that their hoppings fall evenly from one shell to the next.

        With one z, no average would undo what the shifts do to each orbital, so all keep z = 1.
        """
        widths, matrix = [width for bath in baths for width in bath.widths], baths[0].matrix
        if matrix and not widths:
            if nrg.sites is not None:
                raise InputError("nrg.sites has no meaning for finite leads. Remove it.")
            return cls([], {}, matrix.block_chains(nrg.Lambda, 1, 0, None))
        if not widths:
            length = max(len(bath.finite.energies) for bath in baths if bath.finite)
            if nrg.sites is not None and nrg.sites != length:
                raise InputError(f"nrg.sites is {nrg.sites}, but this bath has {length} sites. Remove it.")
            return cls([[bath.chains(nrg.Lambda, 1, length)[0] for bath in baths]], {})
        check_temperature(temperature, max(widths))
        last = temperature * (_FITTED_CHAIN_END if nrg.discretization == "fitted" else _CHAIN_END)
        last = max(last, _NEAREST_TO_GAP * matrix.whole.edge) if matrix else last
        sites = nrg.sites or max(4, 1 + ceil(2 * log(max(widths) / last) / log(nrg.Lambda)))
        if sites > 1000:
            raise InputError(f"nrg.Lambda = {nrg.Lambda} needs {sites} sites to reach model.T. Raise nrg.Lambda.")
        lags = [a / (2 * len(baths)) if interleaved and nrg.nz > 1 else None for a in range(len(baths))]
        keys: dict[str, Any] = {"Lambda": nrg.Lambda, "nz": nrg.nz, "sites": sites}
        each, is_fitted = zip(baths, lags, strict=True), nrg.discretization == "fitted"
        keys |= {"discretization": "fitted"} if is_fitted else {}
        if matrix:
            return cls([], keys, matrix.block_chains(nrg.Lambda, nrg.nz, sites, temperature if is_fitted else None))
        if is_fitted:
            by_orbital = [bath.fitted_chains(nrg.Lambda, nrg.nz, sites, lag, temperature) for bath, lag in each]
        else:
            by_orbital = [bath.chains(nrg.Lambda, nrg.nz, sites, lag) for bath, lag in each]
        return cls(list(map(list, zip(*by_orbital, strict=True))), keys)

    @property
    def symmetric(self) -> bool:
        chains = [chain for orbitals in self.chains for spins in orbitals for chain in spins]
        return not self.blocks and not any(chain.energies.any() for chain in chains)

    @property
    def lengths(self) -> list[int]:
        """The sites of each channel, for the first z."""
        if self.blocks:
            return [self.blocks[0].sites] * len(self.blocks[0].start)
        return [len(spins[0].hoppings) for spins in self.chains[0]]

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
