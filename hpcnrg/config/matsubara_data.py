"""A hybridization at Matsubara frequencies: reading it, and telling it from one at real frequencies."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from hpcnrg import hdf5
from hpcnrg.arrays import Complex, Integers, Real, digest
from hpcnrg.config.archives import Archived, read_archive
from hpcnrg.config.bath import BathTable
from hpcnrg.config.columns import Columns, read_columns
from hpcnrg.config.text import shown
from hpcnrg.errors import InputError

_SAME_TEMPERATURE = 1e-3  # relative. Within this, the data are taken to be at model.T
_THREE_DIGITS = 5.5e-3  # the largest relative error of a number that is rounded to them
_FEWEST, _QUIET = 4, 16
_EQUAL_SPINS = 1e-9


@dataclass(frozen=True)
class MatsubaraData:
    """For one spin or for each: ascending positive frequencies, and the values there.

    If they come from G0, they are i nu - 1/G0: the hybridization plus the level.
    """

    spins: list[tuple[Real, Complex]]
    archived: Archived | None
    digest: str

    @property
    def has_level(self) -> bool:
        return self.archived is not None and self.archived.meaning == "G0"


def read_matsubara(table: BathTable, base: Path, temperature: float) -> MatsubaraData:
    archived, given = _columns(table, base)
    spins = [_folded(columns.checked(), temperature) for columns in given]
    if np.abs(spins[0][1] - spins[-1][1]).max() <= _EQUAL_SPINS * np.abs(spins[0][1]).max():
        spins = spins[:1]
    identity = digest(*(array for spin in spins for array in spin))
    if archived and archived.meaning == "G0":
        spins = [(nu, _from_propagator(nu, g0, given[0].where)) for nu, g0 in spins]
    return MatsubaraData(spins, archived, identity)


def _from_propagator(nu: Real, g0: Complex, where: str) -> Complex:
    """1/G0 = i nu - level - hybridization."""
    high = slice(len(nu) // 4, len(nu) // 2 + 1)
    if not g0.all() or not np.median((1 / g0[high]).imag / nu[high]) > 0.9 or (1 / g0[0]).imag <= nu[0] * (1 + 1e-9):
        raise InputError(f"{where} is no G0 of a level with a bath, which is 1 / (i nu - level - hybridization)")
    return np.asarray(1j * nu - 1 / g0)


def _columns(table: BathTable, base: Path) -> tuple[Archived | None, list[Columns]]:
    if table.file is None:
        given = {"bath.values": table.values, "bath.values_dn": table.values_dn}
        return None, [indexed(np.vstack([np.array(table.nu), np.array(v).T]), key) for key, v in given.items() if v]
    path = base / table.file
    if hdf5.is_hdf5(path):
        table.forbid("bath", {"column", "column_dn"}, "for an HDF5 file")
        archived = read_archive(path, table.dataset, table.orbital)
        where = f"bath.file: {shown(path)}, {archived.name}"
        return archived, [indexed(np.array([archived.nu, v.real, v.imag]), where) for v in archived.values]
    firsts = [table.column, table.column_dn] if table.depends_on_spin else [table.column]
    found = [read_columns(path, "bath.file", partial(_three_columns, first)) for first in firsts]
    table.forbid("bath", {"dataset", "orbital"}, "for a file that is not HDF5")
    return None, found


def indexed(values: Real, where: str) -> Columns:
    return Columns(values, where, lambda row: f"{where}, index {row}")


def _three_columns(first: int | None, width: int, where: str) -> list[int]:
    if width < (first or 2) + 1:
        raise InputError(f"{where} has {width} column(s); give nu_n, then Re in column {first or 2} and Im after it")
    if first is None and width > 3:
        raise InputError(f"{where} has {width} columns; set bath.column to that of the real part, with Im after it")
    return [0, (first or 2) - 1, first or 2]


def _folded(columns: Columns, temperature: float) -> tuple[Real, Complex]:
    """Negative frequencies have the conjugate values."""
    (nu, real, imaginary), where, _ = columns
    positive, which = positive_frequencies(columns, temperature)
    values = (np.bincount(which, real) + 1j * np.bincount(which, imaginary * np.sign(nu))) / np.bincount(which)
    if not values[:_QUIET].imag.sum() < 0:
        raise InputError(
            f"{where}: no positive bath fits this, since Im is not negative at positive frequencies; check its sign, "
            "and the order of the columns"
        )
    return positive, values.astype(complex)


def positive_frequencies(columns: Columns, temperature: float) -> tuple[Real, Integers]:
    """The ascending |nu| of the first column, and each row's place among them."""
    nu, where, multiples = columns.values[0], columns.where, _multiples(columns)
    own = float(np.median(nu / multiples)) / np.pi
    if abs(own / temperature - 1) > _THREE_DIGITS:
        raise InputError(
            f"{where} has the Matsubara frequencies of T = {own:.6g}, but model.T is {temperature:.6g}; change one of "
            "them"
        )
    sizes, which = np.unique(np.abs(multiples), return_inverse=True)
    if len(sizes) < _FEWEST:
        raise InputError(f"{where} has {len(sizes)} frequencies; give at least {_FEWEST}")
    taken = temperature if abs(own / temperature - 1) <= _SAME_TEMPERATURE else float(f"{own:.10g}")
    return np.pi * taken * sizes, which


def _multiples(columns: Columns) -> Real:
    """2n + 1 for each row. Rounding may make high frequencies equal, so rows without a gap are simply counted."""
    nu, where = columns.values[0], columns.where
    nearest = _nearest_multiples(nu) if nu.all() else None
    if nearest is not None and len(np.unique(nearest)) == len(nu):
        return nearest
    counted = np.ones(len(nu))
    for sign in (1, -1):
        rows = np.flatnonzero(sign * nu > 0)
        rows = rows if not len(rows) or abs(nu[rows[0]]) < abs(nu[rows[-1]]) else rows[::-1]
        counted[rows[np.argsort(sign * nu[rows], kind="stable")]] = sign * (2 * np.arange(len(rows)) + 1)
    if nu.all() and (np.abs(nu / np.median(nu / counted) - counted) < 0.2 + 2 * _THREE_DIGITS * np.abs(counted)).all():
        return counted
    if nearest is None:
        raise InputError(f"{where}: the frequencies are not (2n + 1) pi T; put these in column 1, and not n or tau")
    repeated = min(set(range(len(nu))) - set(np.unique(nearest, return_index=True)[1]))
    raise InputError(f"{columns.place(repeated)} repeats a frequency; give one table")


def _nearest_multiples(nu: Real) -> Real | None:
    """Of the lowest frequency, if they are odd. Each octave of frequencies sharpens that unit for the next."""
    sizes = np.abs(nu)
    unit, reach = sizes.min(), sizes.min()
    while reach < 2 * sizes.max():
        reach *= 2
        known = sizes[sizes < reach]
        multiples = 2 * np.floor(known / (2 * unit)) + 1
        unit = known @ multiples / (multiples @ multiples)
    multiples = 2 * np.floor(nu / (2 * unit)) + 1
    return multiples if (np.abs(nu / unit - multiples) < 0.2).all() else None


def refuse_matsubara_table(nu: Real, values: Real, temperature: float) -> None:
    """Real grids can have odd multiples of a step too, but not of pi T, nor with a tail that falls as 1/nu."""
    lowest = np.abs(nu).min()
    if len(nu) < _FEWEST or not lowest or np.diff(nu).max() > 2.5 * lowest:
        return
    multiples = 2 * np.floor(nu / (2 * lowest)) + 1
    if (np.abs(nu / lowest - multiples) > _SAME_TEMPERATURE * np.abs(multiples)).any():
        return
    tail = (nu * values)[-(len(nu) // 3 + 1) :]
    falls = nu[0] > 0 and tail.min() > 0.9 * tail.max()
    if falls or abs(lowest / (np.pi * temperature) - 1) < _SAME_TEMPERATURE:
        raise InputError(
            f"bath: the table's frequencies are (2n + 1) pi T for T = {lowest / np.pi:.6g}, and a table takes real "
            'ones. Use bath.kind = "matsubara".'
        )
