"""A function that is tabulated at real frequencies: a hybridization, or a density of states."""

import math
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from hpcnrg.arrays import Real
from hpcnrg.config.columns import Columns, Place, read_columns, real_array
from hpcnrg.errors import InputError

CONVENTIONS = {"Delta": 1.0, "Delta/pi": math.pi, "Im": -1.0}  # the factor that gives Delta(nu)
ROUND_OFF = 1e-6  # of the maximum: what single precision or six printed digits can leave below zero


def read_table(path: Path, column: int | None, convention: str, table: str = "bath") -> tuple[Real, Real]:
    """Ascending nu and Delta(nu) >= 0, from a text or .npy file that the input's `table` names.

    `column` counts from 1, and column 1 is the frequency. It may be None if there are only two.
    """
    convention_factor(convention)
    if column is not None and column < 2:
        raise InputError(
            f"{table}.column: {column} is not a column of values; column 1 is the frequency, so use 2 or more"
        )
    found = read_columns(path, f"{table}.file", lambda width, where: [0, _column_index(column, width, where, table)])
    return _clean(found, convention, table)


def clean_table(nu: ArrayLike, values: ArrayLike, convention: str, key: str) -> tuple[Real, Real]:
    """The checks and the ordering of `read_table`, for arrays passed from Python. Returns new arrays."""
    nu, values = real_array(nu, key), real_array(values, key)
    if nu.ndim != 1 or nu.shape != values.shape:
        raise InputError(
            f"{key}: the shapes are {nu.shape} and {values.shape}; give a list of frequencies and one value for each"
        )
    return _clean(Columns(np.array([nu, values]), key, lambda row: f"{key}, index {row}").checked(), convention, "bath")


def convention_factor(convention: str) -> float:
    for name, factor in CONVENTIONS.items():
        if convention.replace(" ", "").lower() == name.lower():
            return factor
    raise InputError(f'bath.convention: {convention!r} is unknown; use "Delta" (-Im), "Delta/pi" or "Im"')


def _column_index(column: int | None, width: int, where: str, table: str) -> int:
    if width < 2:
        raise InputError(
            f"{where} has one column; give the frequency and then the value, separated by a space or a comma"
        )
    if column is None and width > 2:
        raise InputError(
            f"{where} has {width} columns; set {table}.column to the one to use (column 1 is the frequency)"
        )
    if column is not None and column > width:
        raise InputError(f"{where} has {width} columns, not {column}; set {table}.column to at most {width}")
    return (column or 2) - 1


def _clean(columns: Columns, convention: str, table: str) -> tuple[Real, Real]:
    (nu, values), where, place = columns
    direction = direction_of(nu, where, place)
    delta = _non_negative(values, convention, place, table)
    _check_steps(nu, delta, place)
    if not np.any((np.diff(nu) != 0) & (delta[:-1] + delta[1:] > 0)):
        no_bath = ', or use bath.kind = "none" for no bath' if table == "bath" else ""
        raise InputError(f"{where} has no weight; check {table}.column{no_bath}")
    return nu[::direction].copy(), delta[::direction].copy()


def direction_of(nu: Real, where: str, place: Place) -> int:
    """+1 or -1. Rows in any other order may be several tables in one file, so they are not sorted."""
    signs = np.sign(np.diff(nu))
    if not signs.any():
        raise InputError(f"{where} has the same frequency in every row; put the frequency in column 1")
    direction = int(signs[np.flatnonzero(signs)[0]])
    if (turns := np.flatnonzero(signs == -direction)).size:
        row = int(turns[0]) + 1
        raise InputError(
            f"{place(row)}: the frequency turns back, from {nu[row - 1]:g} to {nu[row]:g}; "
            "give one table, sorted by frequency"
        )
    return direction


def _non_negative(values: Real, convention: str, place: Place, table: str) -> Real:
    factor = convention_factor(convention)
    delta = factor * values
    wrong = delta < -ROUND_OFF * np.abs(delta).max()
    if wrong.any():
        row = int(wrong.argmax())
        sign, part, other = ("negative", "Im", "Im") if factor > 0 else ("positive", "-Im", "Delta")
        if table == "bath" and delta.max() <= ROUND_OFF * -delta.min():
            raise InputError(
                f"{place(row)}: the function is {sign} throughout; "
                f'if it is {part} of the hybridization, set bath.convention = "{other}"'
            )
        raise InputError(
            f"{place(row)}: {values[row]:g} is {sign} beyond round-off, which no {table} can be; "
            f"check {table}.column, or set such values to 0"
        )
    return np.where(delta > 0, delta, 0.0)


def _check_steps(nu: Real, delta: Real, place: Place) -> None:
    """A step has two values. More mean that the frequencies were printed with too few digits."""
    changes = np.flatnonzero((np.diff(nu) == 0) & (np.diff(delta) != 0)) + 1
    if (again := changes[1:][np.diff(nu[changes]) == 0]).size:
        row = int(again[0])
        raise InputError(
            f"{place(row)}: a third value at the frequency {nu[row]:g}, where a step has two; "
            "print the frequencies with more digits"
        )
