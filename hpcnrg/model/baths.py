"""A bath, from its table in the input."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hpcnrg.arrays import Complex, Real, digest
from hpcnrg.bath.chain import Chain, star_to_chain
from hpcnrg.bath.discretize import band_edge, wilson_chain
from hpcnrg.bath.fitted_chains import fitted_chains
from hpcnrg.bath.hybridization import Box, Hybridization, Semicircle, Tabulated
from hpcnrg.bath.interleaved import chains_to_fit, interleaved_chains
from hpcnrg.config.bath import BathTable
from hpcnrg.config.matsubara_data import read_matsubara, refuse_matsubara_table
from hpcnrg.config.table import clean_table, read_table
from hpcnrg.model.fitted import Fitted
from hpcnrg.model.mixing import Mixing


class Lead(NamedTuple):
    """It adds amplitudes[a] amplitudes[b] times its `bath`."""

    number: int
    amplitudes: Real
    bath: "Bath"
    gap: float
    phase: float


@dataclass(frozen=True)
class Bath:
    """One orbital's is either `finite`, or a `continuum` for each spin, with one entry if both see the same.

    One for all orbitals is a `matrix`. `keys` identify it, and it may be the sum of some `leads`.
    """

    finite: Chain | None
    continuum: list[Hybridization]
    keys: dict[str, Any]
    fitted: Fitted | None = None
    matrix: Mixing | None = None
    leads: tuple[Lead, ...] = ()

    @classmethod
    def of(
        cls, table: BathTable, base: Path, temperature: float, keep_tails: bool = False, heeds_scatter: bool = True
    ) -> "Bath":
        """Files are relative to `base`. A table may `keep_tails` that are faint, and a fit ignore the scatter."""
        unphysical = {"file", "column", "column_dn", "dataset", "orbital", "convention", "nu", "values", "values_dn"}
        keys = table.model_dump(exclude=unphysical, exclude_none=True)
        energies = np.array(table.energies or [], float)
        if table.kind == "levels":
            return cls(star_to_chain(energies, np.array(table.couplings, float)), [], keys)
        if table.is_finite:
            return cls(Chain(energies, np.array(table.hoppings or [], float)), [], keys)
        if table.kind == "matsubara":
            return cls._of_fits(Fitted.of(read_matsubara(table, base, temperature), heeds_scatter))
        if table.kind != "table":
            return cls(None, [(Box if table.kind == "box" else Semicircle)(table.Delta or 1.0, table.D or 1.0)], keys)
        samples = _samples(table, base)
        for nu, values in samples:
            refuse_matsubara_table(nu, values, temperature)
        return cls.tabulated("table", samples, keep_tails)

    @classmethod
    def tabulated(cls, kind: str, samples: Sequence[tuple[Real, Real]], keep_tails: bool = False) -> "Bath":
        """From nu and Delta(nu), for one spin or for each."""
        keys = _table_keys(kind, digest(*(array for sample in samples for array in sample)), keep_tails)
        return cls(None, [Tabulated(*sample) for sample in samples], keys)

    @classmethod
    def _of_fits(cls, fitted: Fitted) -> "Bath":
        keys = _table_keys("matsubara", fitted.data.digest)
        if fitted.levels:
            keys["taken from"] = "G0"
        if any(fit.noisy for fit in fitted.fits):
            keys["noise"] = "heeded"
        return cls(None, [Tabulated(fit.omega, fit.bath) for fit in fitted.fits], keys, fitted)

    @property
    def depends_on_spin(self) -> bool:
        return self.matrix.depends_on_spin if self.matrix else len(self.continuum) > 1

    @property
    def is_finite(self) -> bool:
        return self.matrix.is_finite if self.matrix else self.finite is not None

    @property
    def is_continuous(self) -> bool:
        return self.matrix.is_continuous if self.matrix else bool(self.continuum)

    @property
    def channels(self) -> int:
        """The chains that it takes for one spin."""
        return len(self.matrix.channels.places) if self.matrix else 1

    @property
    def widths(self) -> list[float]:
        """The half bandwidth of each continuum, with its tails."""
        if self.matrix:
            return [] if self.is_finite else [float(self.matrix.whole.continuum.knots[-1])]
        return [h.half_bandwidth for h in self.continuum]

    @property
    def half_bandwidth(self) -> float:
        if self.matrix:
            return self.matrix.half_bandwidth
        if self.finite:
            return float(np.abs(np.concatenate(self.finite.star())).max(initial=0.0))
        return max(map(band_edge, self.continuum))

    @property
    def metallic(self) -> bool:
        return self.matrix.metallic if self.matrix else any(h.metallic for h in self.continuum)

    def hybridization(self, spin: int, z: Complex) -> Complex:
        return self.finite.hybridization(z) if self.finite else self.continuum[spin % len(self.continuum)].transform(z)

    def chains(self, Lambda: float, nz: int, sites: int, lag: float | None = None) -> list[list[Chain]]:
        """[z][continuum]. An interleaved orbital has a `lag` in z."""
        if self.finite:
            return [[self.finite]] * nz
        shifts, tails = [(i + 1) / nz for i in range(nz)], "tails" not in self.keys
        if lag is None:
            by_spin = [[wilson_chain(h, Lambda, z, sites, tails) for z in shifts] for h in self.continuum]
        else:
            by_spin = [interleaved_chains(h, Lambda, nz, lag, sites) for h in self.continuum]
        return list(map(_equally_long, zip(*by_spin, strict=True)))

    def fitted_chains(self, Lambda: float, nz: int, sites: int, lag: float | None, T: float) -> list[list[Chain]]:
        """The same, with levels and couplings that are fitted at the Matsubara frequencies."""
        if self.finite:
            return [[self.finite]] * nz
        starts = [chains_to_fit(h, Lambda, nz, lag, sites) for h in self.continuum]
        by_spin = [fitted_chains(h, chains, T) for h, chains in zip(self.continuum, starts, strict=True)]
        return list(map(_equally_long, zip(*by_spin, strict=True)))


def _table_keys(kind: str, values: str, keep_tails: bool = False) -> dict[str, Any]:
    return {"kind": kind} | ({} if keep_tails else {"tails": "dropped"}) | {"file (its values)": values}


def _equally_long(chains: Sequence[Chain]) -> list[Chain]:
    """A spin whose bath runs out of levels first gets sites that nothing couples to."""
    length = max(len(chain.energies) for chain in chains)
    return [Chain(*(np.pad(x, (0, length - len(x))) for x in (c.energies, c.hoppings))) for c in chains]


def _samples(table: BathTable, base: Path) -> list[tuple[Real, Real]]:
    convention = table.convention or "Delta"
    if table.file is None:
        given = {"values": table.values, "values_dn": table.values_dn}
        return [clean_table(table.nu or [], np.array(v), convention, f"bath.{key}") for key, v in given.items() if v]
    columns = [table.column, table.column_dn] if table.depends_on_spin else [table.column]
    return [read_table(base / table.file, column, convention) for column in columns]
