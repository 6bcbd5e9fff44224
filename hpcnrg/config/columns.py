"""Columns of numbers, in a text or .npy file as people save it. What is ambiguous is refused, never guessed."""

import io
import itertools
import math
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hpcnrg.arrays import Array, Real
from hpcnrg.config.text import decode_text, read_bytes, shown
from hpcnrg.errors import InputError

MAX_BYTES = 64 * 2**20
MAX_ROWS = 1_000_000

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
Chooser = Callable[[int, str], list[int]]  # from the number of columns, and where they are, to the indices of some


class Columns(NamedTuple):
    """`values` has axes (column, row). `where` starts a message about the file."""

    values: Real
    where: str
    place: Place

    def checked(self) -> "Columns":
        rows = self.values.shape[1]
        if rows > MAX_ROWS:
            raise _too_long(self.where)
        if rows < 2:
            raise InputError(
                f"{self.where} has {rows} row(s) of numbers; give at least two, each a frequency and a value"
            )
        finite = np.isfinite(self.values).all(axis=0)
        if not finite.all():
            raise InputError(
                f"{self.place(int(finite.argmin()))}: NaN or infinite; correct the value, or remove the row"
            )
        return self


def read_columns(path: Path, key: str, choose: Chooser) -> Columns:
    where, data = f"{key}: {shown(path)}", read_bytes(path, key, MAX_BYTES)
    if data.startswith(np.lib.format.MAGIC_PREFIX):
        table = _load_npy(data, where)
        return Columns(table.T[choose(table.shape[1], where)], where, lambda row: f"{where}, row {row + 1}").checked()
    values, lines = _parse(decode_text(data, where), choose, where)
    return Columns(values, where, lambda row: f"{where}, line {lines[row]}").checked()


def real_array(numbers: ArrayLike, where: str) -> Real:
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


def npy_array(data: bytes, where: str) -> Array:
    try:
        return np.asarray(np.load(io.BytesIO(data), allow_pickle=False))
    except Exception:  # a damaged header raises anything from a tokenizer's error to MemoryError
        raise InputError(f"{where} is damaged or holds Python objects; save a real array with numpy.save") from None


def _load_npy(data: bytes, where: str) -> Real:
    table = real_array(npy_array(data, where), where)
    if table.ndim == 3:
        raise InputError(f"{where} has shape {table.shape}; if these are matrices, give their frequencies as bath.nu")
    if table.ndim != 2 or table.shape[1] > table.shape[0]:
        raise InputError(
            f"{where} has shape {table.shape}; save one row per frequency, as numpy.column_stack([nu, Delta]) does"
        )
    return table


def number(field: str) -> float | None:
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


def text_rows(text: str, where: str) -> Iterator[tuple[int, list[str]]]:
    """The line number and the fields of each line that has any."""
    for count, line in enumerate(io.StringIO(text.translate(_TYPOGRAPHY)), start=1):
        if comment := _COMMENT.search(line):
            if _SPREADSHEET_ERROR.match(line, comment.start()):
                raise InputError(f"{where}, line {count} has a spreadsheet's error value; correct the cell")
            line = line[: comment.start()]
        if len(line) > _MAX_LINE:
            raise InputError(f"{where}, line {count} is too long for a row; give one frequency per line")
        if fields := _fields(line):
            yield count, fields


def _is_header(fields: list[str]) -> bool:
    """Whether the line starts with a word, or reads like "2001 points from iteration 7"."""
    first, *rest = (field for field in fields if field)
    if first.isdigit() and len(rest) > 1 and rest[0].isalpha() and number(rest[0]) is None:
        return True
    return not _NUMERIC_LOOK.fullmatch(first)


def _check_last_header(header: list[str], margin: int, place: str) -> None:
    """The line above the first row is skipped only if it cannot be part of the table."""
    first, *rest = (field for field in header if field)
    parts = [part for field in rest for part in field.split(",")]
    if parts and not first.endswith(("=", ":")) and all(number(part) is not None for part in parts):
        raise InputError(f"{place} could be a title or a damaged row; correct {first[:40]!r}, or start the line with #")
    if not header[0] and not margin:
        raise InputError(f"{place}: column 1 has no name, like a row index; save the table with the frequency first")


def _parse(text: str, choose: Chooser, where: str) -> tuple[Real, list[int]]:
    """The chosen columns and the line numbers."""
    if text.count("\n") - text.count("\n\n") > MAX_ROWS + _MAX_HEADER:
        raise _too_long(where)
    rows = text_rows(text, where)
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
    indices = choose(width, f"{where}, line {first_line}")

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
        cells += [fields[index] for index in indices]
        lines.append(line)
    if _commas_are_decimal(cells):
        cells = [cell.replace(",", ".") for cell in cells]
    numbers = [number(cell) for cell in cells]
    if None in numbers:
        bad = numbers.index(None)
        raise _not_a_number(cells[bad], f"{where}, line {lines[bad // len(indices)]}")
    return np.array(numbers).reshape(len(lines), -1).T, lines


def _commas_are_decimal(cells: list[str]) -> bool:
    """True if no number has a point, and one has a comma that cannot be a thousands separator."""
    if any("." in cell for cell in cells):
        return False
    return any("," in cell and not _THOUSANDS.fullmatch(cell) for cell in cells)


def _not_a_number(cell: str, place: str) -> InputError:
    if not cell:
        return InputError(f"{place} has an empty cell; fill it in, or remove the row")
    if "," in cell and number(cell.replace(",", "")) is not None:
        return InputError(f"{place}: the comma in {cell[:40]!r} is ambiguous; write numbers as in 1234.5")
    return InputError(f"{place}: {cell[:40]!r} is not a real number; correct it, or start the line with #")


def _too_long(where: str) -> InputError:
    return InputError(f"{where} exceeds the limit of {MAX_ROWS:,} rows; resample it on a coarser grid")
