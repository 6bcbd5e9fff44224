"""Read a tabulated hybridization as people save it. What is ambiguous is refused, never guessed."""

import io
import itertools
import math
import re
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from hpcnrg.arrays import Real
from hpcnrg.config.text import decode_text, read_bytes, shown
from hpcnrg.errors import InputError

MAX_BYTES = 64 * 2**20
MAX_ROWS = 1_000_000
CONVENTIONS = {"Delta": 1.0, "Delta/pi": math.pi, "Im": -1.0}  # the factor that gives Delta(nu)
ROUND_OFF = 1e-6  # of the maximum: what single precision or six printed digits can leave below zero

_MAX_LINE = 100_000  # characters
_MAX_HEADER = 10_000  # lines
_COMMENT = re.compile(r"[#!]|^\s*(?:%|//)")
# Fortran writes D or Q for E, and drops the letter before an exponent of three digits.
_NUMBER = re.compile(r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:[edq]([+-]?\d+)|([+-]\d{3}))?", re.I | re.A)
_NOT_FINITE = re.compile(r"[+-]?(?:nan|inf|infinity)|\*{3,}", re.I)  # stars: a Fortran field overflowed
_NUMERIC_LOOK = re.compile(r"[^a-z\d]*\d[^a-z]*(?:[edq][^a-z]*)?|[+-]?(?:nan|inf|infinity)", re.I)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(?:,\d{3})+")
_SPREADSHEET_ERROR = re.compile(r"#(?:N/A|NUM!|DIV/0!|VALUE!|REF!|NAME\?)")
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u2013": "-", '"': None, "'": None})

Place = Callable[[int], str]  # from the index of a row to the start of a message about it


def read_table(path: Path, column: int | None, convention: str, key: str = "bath.file") -> tuple[Real, Real]:
    """Ascending nu and Delta(nu) >= 0, from a text or .npy file.

    `column` counts from 1, and column 1 is the frequency. It may be None if there are only two.
    """
    _factor(convention)
    if column is not None and column < 2:
        raise InputError(
            f"bath.column: {column} is not a column of values; column 1 is the frequency, so use 2 or more"
        )
    where = f"{key}: {shown(path)}"
    data = read_bytes(path, key, MAX_BYTES)
    if data.startswith(np.lib.format.MAGIC_PREFIX):
        table = _load_npy(data, where)
        values = table[:, _column_index(column, table.shape[1], where)]
        return _clean(table[:, 0], values, convention, where, lambda row: f"{where}, row {row + 1}")
    nu, values, lines = _parse(decode_text(data, where), column, where)
    return _clean(nu, values, convention, where, lambda row: f"{where}, line {lines[row]}")


def clean_table(nu: ArrayLike, values: ArrayLike, convention: str, key: str) -> tuple[Real, Real]:
    """The checks and the ordering of `read_table`, for arrays passed from Python. Returns new arrays."""
    nu, values = _real(nu, key), _real(values, key)
    if nu.ndim != 1 or nu.shape != values.shape:
        raise InputError(
            f"{key}: the shapes are {nu.shape} and {values.shape}; give a list of frequencies and one value for each"
        )
    return _clean(nu, values, convention, key, lambda row: f"{key}, index {row}")


def _factor(convention: str) -> float:
    for name, factor in CONVENTIONS.items():
        if convention.replace(" ", "").lower() == name.lower():
            return factor
    raise InputError(f'bath.convention: {convention!r} is unknown; use "Delta" (-Im), "Delta/pi" or "Im"')


def _column_index(column: int | None, width: int, where: str) -> int:
    if width < 2:
        raise InputError(
            f"{where} has one column; give the frequency and then the value, separated by a space or a comma"
        )
    if column is None and width > 2:
        raise InputError(f"{where} has {width} columns; set bath.column to the one to use (column 1 is the frequency)")
    if column is not None and column > width:
        raise InputError(f"{where} has {width} columns, not {column}; set bath.column to at most {width}")
    return (column or 2) - 1


def _real(numbers: ArrayLike, where: str) -> Real:
    try:
        found = np.asarray(numbers)
    except ValueError:
        raise InputError(f"{where} has rows of different lengths; give a plain array of real numbers") from None
    if found.dtype.kind == "c":
        raise InputError(
            f'{where} is complex; give real frequencies and the imaginary part, with bath.convention = "Im"'
        )
    if found.dtype.kind not in "fiu":
        raise InputError(f"{where} does not hold plain numbers; give an array of real numbers")
    return found.astype(float)


def _load_npy(data: bytes, where: str) -> Real:
    try:
        stored = np.load(io.BytesIO(data), allow_pickle=False)
    except Exception:  # a damaged header raises anything from a tokenizer's error to MemoryError
        raise InputError(f"{where} is damaged or holds Python objects; save a real array with numpy.save") from None
    table = _real(stored, where)
    if table.ndim != 2 or table.shape[1] > table.shape[0]:
        raise InputError(
            f"{where} has shape {table.shape}; save one row per frequency, as numpy.column_stack([nu, Delta]) does"
        )
    return table


def _number(field: str) -> float | None:
    match = _NUMBER.fullmatch(field)
    if match and (not match[3] or "." in match[1]):
        return float(f"{match[1]}e{match[2] or match[3] or 0}")
    return math.nan if _NOT_FINITE.fullmatch(field) else None


def _fields(line: str) -> list[str]:
    """Split at the strongest separator present, so that an empty cell keeps its place."""
    if ";" in line:
        cells = line.split(";")
    elif "," in line and not _has_decimal_commas(line):
        cells = line.split(",")
    else:
        return line.split()
    fields = [field for cell in cells for field in cell.split() or [""]]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _has_decimal_commas(line: str) -> bool:
    """Whether white space separates the fields, although there are commas, as in "-0,5  0,04"."""
    words = line.split()
    return len(words) > 1 and not any(word.startswith(",") or word.endswith(",") for word in words)


def _rows(text: str, where: str) -> Iterator[tuple[int, list[str]]]:
    """The line number and the fields of each line that has any."""
    for number, line in enumerate(io.StringIO(text.translate(_TYPOGRAPHY)), start=1):
        if comment := _COMMENT.search(line):
            if _SPREADSHEET_ERROR.match(line, comment.start()):
                raise InputError(f"{where}, line {number} has a spreadsheet's error value; correct the cell")
            line = line[: comment.start()]
        if len(line) > _MAX_LINE:
            raise InputError(f"{where}, line {number} is too long for a row; give one frequency per line")
        if fields := _fields(line):
            yield number, fields


def _is_header(fields: list[str]) -> bool:
    """Whether the line starts with a word, or reads like "2001 points from iteration 7"."""
    first, *rest = (field for field in fields if field)
    if first.isdigit() and len(rest) > 1 and rest[0].isalpha() and _number(rest[0]) is None:
        return True
    return not _NUMERIC_LOOK.fullmatch(first)


def _check_last_header(header: list[str], margin: int, place: str) -> None:
    """The line above the first row is skipped only if it cannot be part of the table."""
    first, *rest = (field for field in header if field)
    parts = [part for field in rest for part in field.split(",")]
    if parts and not first.endswith(("=", ":")) and all(_number(part) is not None for part in parts):
        raise InputError(f"{place} could be a title or a damaged row; correct {first[:40]!r}, or start the line with #")
    if not header[0] and not margin:
        raise InputError(f"{place}: column 1 has no name, like a row index; save the table with the frequency first")


def _parse(text: str, column: int | None, where: str) -> tuple[Real, Real, list[int]]:
    """The frequencies, the chosen column and the line numbers."""
    if text.count("\n") - text.count("\n\n") > MAX_ROWS + _MAX_HEADER:
        raise _too_long(where)
    rows = _rows(text, where)
    header = None
    for first_line, first_row in rows:
        if not _is_header(first_row):
            break
        header = first_row, f"{where}, line {first_line}"
    else:
        raise InputError(f"{where} has no rows of numbers; give a frequency and a value on each line")
    margin = next(k for k, field in enumerate(first_row) if field)  # a spreadsheet's empty columns
    if header:
        _check_last_header(header[0], margin, header[1])
    width = len(first_row) - margin
    index = _column_index(column, width, f"{where}, line {first_line}")

    cells: list[str] = []
    lines: list[int] = []
    for line, fields in itertools.chain([(first_line, first_row)], rows):
        if not any(fields[:margin]):
            fields = fields[margin:]
        if len(fields) != width:
            raise InputError(
                f"{where}, line {line} has {len(fields)} column(s), but line {first_line} has {width}; "
                "correct it, or start it with #"
            )
        cells += fields[0], fields[index]
        lines.append(line)
    if _commas_are_decimal(cells):
        cells = [cell.replace(",", ".") for cell in cells]
    numbers = [_number(cell) for cell in cells]
    if None in numbers:
        bad = numbers.index(None)
        raise _not_a_number(cells[bad], f"{where}, line {lines[bad // 2]}")
    return np.array(numbers[::2]), np.array(numbers[1::2]), lines


def _commas_are_decimal(cells: list[str]) -> bool:
    """True if no number has a point, and one has a comma that cannot be a thousands separator."""
    if any("." in cell for cell in cells):
        return False
    return any("," in cell and not _THOUSANDS.fullmatch(cell) for cell in cells)


def _not_a_number(cell: str, place: str) -> InputError:
    if not cell:
        return InputError(f"{place} has an empty cell; fill it in, or remove the row")
    if "," in cell and _number(cell.replace(",", "")) is not None:
        return InputError(f"{place}: the comma in {cell[:40]!r} is ambiguous; write numbers as in 1234.5")
    return InputError(f"{place}: {cell[:40]!r} is not a real number; correct it, or start the line with #")


def _too_long(where: str) -> InputError:
    return InputError(f"{where} exceeds the limit of {MAX_ROWS:,} rows; resample it on a coarser grid")


def _clean(nu: Real, values: Real, convention: str, where: str, place: Place) -> tuple[Real, Real]:
    if nu.size > MAX_ROWS:
        raise _too_long(where)
    if nu.size < 2:
        raise InputError(f"{where} has {nu.size} row(s) of numbers; give at least two, each a frequency and a value")
    finite = np.isfinite(nu) & np.isfinite(values)
    if not finite.all():
        raise InputError(f"{place(int(finite.argmin()))}: NaN or infinite; correct the value, or remove the row")
    direction = _direction(nu, where, place)
    delta = _non_negative(values, convention, where, place)
    _check_steps(nu, delta, place)
    if not np.any((np.diff(nu) != 0) & (delta[:-1] + delta[1:] > 0)):
        raise InputError(f'{where} has no weight; check bath.column, or use bath.kind = "none" for no bath')
    return nu[::direction].copy(), delta[::direction].copy()


def _direction(nu: Real, where: str, place: Place) -> int:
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


def _non_negative(values: Real, convention: str, where: str, place: Place) -> Real:
    factor = _factor(convention)
    delta = factor * values
    wrong = delta < -ROUND_OFF * np.abs(delta).max()
    if wrong.any():
        row = int(wrong.argmax())
        sign, part, other = ("negative", "Im", "Im") if factor > 0 else ("positive", "-Im", "Delta")
        if delta.max() <= ROUND_OFF * -delta.min():
            raise InputError(
                f"{place(row)}: the function is {sign} throughout; "
                f'if it is {part} of the hybridization, set bath.convention = "{other}"'
            )
        raise InputError(
            f"{place(row)}: {values[row]:g} is {sign} beyond round-off, which no bath can be; "
            "check bath.column, or set such values to 0"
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
