"""A hybridization at Matsubara frequencies: reading it, and telling it from one at real frequencies."""

from functools import partial
from pathlib import Path

import numpy as np

from hpcnrg import hdf5
from hpcnrg.arrays import Complex, Real
from hpcnrg.config.archives import read_archive
from hpcnrg.config.bath import BathTable
from hpcnrg.config.columns import Columns, read_columns
from hpcnrg.config.text import shown
from hpcnrg.errors import InputError

_PRINTED = 1e-3  # the relative error of frequencies that are printed with few digits
_FEWEST = 4
_EQUAL_SPINS = 1e-9


def read_matsubara(table: BathTable, base: Path, temperature: float) -> list[tuple[Real, Complex]]:
    """For one spin or for each: ascending positive frequencies, and the values there."""
    spins = [_folded(columns.checked(), temperature) for columns in _columns(table, base)]
    equal = np.abs(spins[0][1] - spins[-1][1]).max() <= _EQUAL_SPINS * np.abs(spins[0][1]).max()
    return spins[:1] if equal else spins


def _columns(table: BathTable, base: Path) -> list[Columns]:
    if table.file is None:
        given = {"bath.values": table.values, "bath.values_dn": table.values_dn}
        return [_indexed(np.vstack([np.array(table.nu), np.array(v).T]), key) for key, v in given.items() if v]
    path = base / table.file
    if hdf5.is_hdf5(path):
        table.forbid("bath", {"column", "column_dn"}, "for an HDF5 file")
        nu, values = read_archive(path, table.dataset, table.orbital)
        return [_indexed(np.array([nu, v.real, v.imag]), f"bath.file: {shown(path)}") for v in values]
    firsts = [table.column, table.column_dn] if table.depends_on_spin else [table.column]
    found = [read_columns(path, "bath.file", partial(_three_columns, first)) for first in firsts]
    table.forbid("bath", {"dataset", "orbital"}, "for a file that is not HDF5")
    return found


def _indexed(values: Real, where: str) -> Columns:
    return Columns(values, where, lambda row: f"{where}, index {row}")


def _three_columns(first: int | None, width: int, where: str) -> list[int]:
    if width < (first or 2) + 1:
        raise InputError(f"{where} has {width} column(s); give nu_n, then Re in column {first or 2} and Im after it")
    if first is None and width > 3:
        raise InputError(f"{where} has {width} columns; set bath.column to that of the real part, with Im after it")
    return [0, (first or 2) - 1, first or 2]


def _folded(columns: Columns, temperature: float) -> tuple[Real, Complex]:
    """Negative frequencies have the conjugate values."""
    (nu, real, imaginary), where, place = columns
    multiples, lowest = _odd_multiples(nu, np.pi * temperature), np.abs(nu).min()
    if multiples is None or np.abs(multiples).min() != 1:
        if lowest and _odd_multiples(nu, lowest) is not None:
            raise InputError(
                f"{where} has the Matsubara frequencies of T = {lowest / np.pi:.6g}, but model.T is "
                f"{temperature:.6g}; change one of them"
            )
        raise InputError(f"{where}: the frequencies are not (2n + 1) pi T; put these in column 1, and not n or tau")
    if len(distinct := np.unique(multiples, return_index=True)[1]) < len(nu):
        raise InputError(f"{place(min(set(range(len(nu))) - set(distinct)))} repeats a frequency; give one table")
    sizes, which, counts = np.unique(np.abs(multiples), return_inverse=True, return_counts=True)
    if len(sizes) < _FEWEST:
        raise InputError(f"{where} has {len(sizes)} frequencies; give at least {_FEWEST}")
    values = (np.bincount(which, real) + 1j * np.bincount(which, imaginary * np.sign(nu))) / counts
    if not values.imag.sum() < 0:
        raise InputError(
            f"{where}: no positive bath fits this, since Im is not negative at positive frequencies; check its sign, "
            "and the order of the columns"
        )
    return np.pi * temperature * sizes, values.astype(complex)


def _odd_multiples(nu: Real, unit: float) -> Real | None:
    multiples = 2 * np.floor(nu / (2 * unit)) + 1
    return multiples if (np.abs(nu / unit - multiples) <= _PRINTED * np.abs(multiples)).all() else None


def refuse_matsubara_table(nu: Real, values: Real, temperature: float) -> None:
    """Real grids can have odd multiples of a step too, but not of pi T, nor with a tail that falls as 1/nu."""
    lowest = np.abs(nu).min()
    if len(nu) < _FEWEST or not lowest or _odd_multiples(nu, lowest) is None or np.diff(nu).max() > 2.5 * lowest:
        return
    tail = (nu * values)[-(len(nu) // 3 + 1) :]
    falls = nu[0] > 0 and tail.min() > 0.9 * tail.max()
    if falls or abs(lowest / (np.pi * temperature) - 1) < _PRINTED:
        raise InputError(
            f"bath: the table's frequencies are (2n + 1) pi T for T = {lowest / np.pi:.6g}, and a table takes real "
            'ones. Use bath.kind = "matsubara".'
        )
