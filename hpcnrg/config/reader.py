"""From a TOML file or a dictionary to checked tables. Letter case never matters in keys or in choices."""

import difflib
import os
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import numpy as np
from pydantic import ValidationError

from hpcnrg.config.base import AnyTable, Table
from hpcnrg.config.text import read_text, shown
from hpcnrg.errors import InputError

MAX_BYTES = 16 * 2**20
Source = str | os.PathLike[str] | Mapping[str, Any]

_STRING_OR_COMMENT = re.compile(r"""("(?:[^"\\\n]|\\.)*+"|'[^'\n]*'|#.*)""")
_TYPOGRAPHY = str.maketrans({"\N{NO-BREAK SPACE}": " ", "\N{MINUS SIGN}": "-"})
# Python's True, and the 1., .5 and 1d-3 of Python and Fortran
_VALUE = re.compile(
    r"(?<![\w.])(?:(?P<truth>true|false)|"
    r"(?=\.?\d)(?P<whole>\d*+)(?:\.(?P<fraction>\d*+))?(?:[de](?P<exponent>[+-]?\d++))?)(?![\w.])",
    re.IGNORECASE | re.ASCII,
)


def read_tables(whole: type[Table], source: Source, overrides: Sequence[str]) -> tuple[dict[str, Any], Path]:
    """With known keys, but values that are yet to be `validated`, and the folder that paths start from."""
    if isinstance(source, Mapping):
        data, base = source, Path.cwd()
    elif isinstance(source, str | os.PathLike):
        data, base = _read_toml(Path(source)), Path(source).parent
    else:
        raise InputError(f"the input must be a path or a dictionary of tables, not {type(source).__name__}.")
    tables = _normalized(whole, whole, data, "")
    for override in overrides:
        _merge(tables, _normalized(whole, whole, _parse_override(override), ""))
    return tables, base


def validated(whole: type[Table], kind: type[AnyTable], data: Mapping[str, Any], prefix: str = "") -> AnyTable:
    """A misplaced key is looked for in the tables of the `whole` input."""
    try:
        return kind.model_validate(_normalized(whole, kind, data, prefix))
    except ValidationError as errors:
        raise InputError(_explain(errors.errors()[0], prefix)) from None


def _parse_toml(text: str) -> dict[str, Any]:
    """Valid TOML is never touched. Otherwise, spellings that can mean only one thing are respelt."""
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        pieces = _STRING_OR_COMMENT.split(text)
        pieces[::2] = [_VALUE.sub(_respelt, code.translate(_TYPOGRAPHY)) for code in pieces[::2]]
        return tomllib.loads("".join(pieces))


def _respelt(value: re.Match[str]) -> str:
    if value["truth"]:
        return value["truth"].lower()
    if value["fraction"] is None and not value["exponent"]:
        return value[0]
    return f"{value['whole'] or 0}.{value['fraction'] or 0}e{value['exponent'] or 0}"


def _read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, "input file", MAX_BYTES)
    try:
        return _parse_toml(text)
    except (ValueError, RecursionError) as error:
        number = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1].strip()[:60] if number else ""
        raise InputError(
            f"{shown(path)} is not valid TOML: {error}{f' in {line!r}' if line else ''}. "
            'Write each key once, as key = value, with words in "quotes" and numbers like 0.5 or 1e-4.'
        ) from None


def _parse_override(override: str) -> dict[str, Any]:
    path, equals, text = override.partition("=")
    keys = [key.strip() for key in path.split(".")]
    if not equals or len(keys) < 2 or not all(keys):
        raise InputError(f"--set {override!r} is not of the form table.key=value, such as model.U=0.3.")
    try:
        (value,) = _parse_toml(f"value = {text}").values()
    except (ValueError, RecursionError):
        value = text.strip()  # the shell has eaten the quotes
    for key in reversed(keys):
        value = {key: value}
    return dict(value)


_RIVALS = [("T", "beta"), ("keep", "keep_multiplets"), ("mu", "filling")]
ALTERNATIVES = dict(_RIVALS) | {second: first for first, second in _RIVALS}


def _merge(tables: dict[str, Any], changes: Mapping[str, Any]) -> None:
    for key, value in changes.items():
        if isinstance(value, dict) and isinstance(tables.get(key), dict):
            _merge(tables[key], value)
        elif isinstance(value, dict) and key in ("bath", "lead") and isinstance(tables.get(key), list):
            for bath in tables[key]:
                _merge(bath if isinstance(bath, dict) else {}, value)
        else:
            tables.pop(ALTERNATIVES.get(key, key), None)
            tables[key] = value


def _annotations(annotation: Any) -> Iterator[Any]:
    yield annotation
    if get_origin(annotation) is not Literal:
        for argument in get_args(annotation):
            yield from _annotations(argument)


def _subtable(annotation: Any) -> type[Table] | None:
    return next((a for a in _annotations(annotation) if isinstance(a, type) and issubclass(a, Table)), None)


def _normalized(whole: type[Table], kind: type[Table], data: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    """With the schema's spelling of keys and choices, and plain Python values."""
    names = {name.lower(): name for name in kind.model_fields}
    clean: dict[str, Any] = {}
    for key, value in data.items():
        name = names.get(str(key).lower())
        if name is None:
            raise InputError(_unknown(whole, str(key), names, prefix))
        if name in clean:
            raise InputError(f"{prefix}{name} is given twice, in different letter case. Remove one.")
        annotation = kind.model_fields[name].annotation
        value = _plain(value)
        if isinstance(value, Mapping) and (table := _subtable(annotation)):
            value = _normalized(whole, table, value, f"{prefix}{name}.")
        elif isinstance(value, list) and (table := _subtable(annotation)):
            value = [
                _normalized(whole, table, item, f"{prefix}{name}[{i}].") if isinstance(item, Mapping) else item
                for i, item in enumerate(value)
            ]
        elif isinstance(value, str):
            choices = [c for a in _annotations(annotation) if get_origin(a) is Literal for c in get_args(a)]
            value = next((choice for choice in choices if choice.lower() == value.strip().lower()), value)
        if value is not None:
            clean[name] = value
    return clean


def _plain(value: Any, depth: int = 0) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist(), depth) if np.iscomplexobj(value) else value.tolist()
    if isinstance(value, complex) and depth:
        return [value.real, value.imag]
    if isinstance(value, list | tuple | range):
        return [_plain(item, depth + 1) for item in value] if depth < 4 else value
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _unknown(whole: type[Table], key: str, names: Mapping[str, str], prefix: str) -> str:
    tables = {name: t.model_fields for name, field in whole.model_fields.items() if (t := _subtable(field.annotation))}
    homes = [name for name, keys in tables.items() if key in keys]
    homes = homes or [name for name, keys in tables.items() if key.lower() in map(str.lower, keys)]
    close = difflib.get_close_matches(key.lower(), names, n=1)
    initial = [name for name in names if name.startswith(key[:1].lower()) and len(name) == 1]
    if homes:
        remedy = f"It belongs under {' or '.join(f'[{home}]' for home in homes)}."
        remedy += f" Or did you mean {prefix}{names[close[0]]}?" if close and prefix else ""
    elif close or initial:
        remedy = f"Did you mean {prefix}{names[(close or initial)[0]]}?"
    else:
        remedy = f"Use one of: {', '.join(names.values())}."
    return f"{prefix}{repr(key)[1:-1][:60]} is not a known {'key' if prefix else 'table'}. {remedy}"


def _explain(error: Any, prefix: str) -> str:
    cause = error.get("ctx", {}).get("error")
    if isinstance(cause, InputError):
        return str(cause)
    parts = [f"[{part}]" if isinstance(part, int) else f".{part}" for part in error["loc"] if str(part)[0] != "["]
    key = prefix + "".join(parts).lstrip(".")
    if error["type"] == "missing":
        return f"{key} is missing, and has no default. Add it."
    if cause:
        return f"{key}: {cause}."
    if error["type"] == "too_short":
        return f"{key} is empty. Give it at least one value."
    demand = re.sub(r"^(Input|List) should", "must", error["msg"]).replace("a valid ", "a ").replace("a int", "an int")
    demand = re.sub(r"[\d.]{7,}", lambda match: f"{float(match[0]):g}", demand)
    if error["type"] == "model_type":
        in_grid = "[other]" in error["loc"] and error["loc"][0] not in ("bath", "lead")
        demand = "must be a list, or { min = ..., max = ..., points = ... }" if in_grid else f"must be a table, [{key}]"
    given = repr(error["input"])
    quoted = isinstance(error["input"], str) and error["type"] in ("float_type", "int_type", "bool_type")
    remedy = "Write one, without quotes" if quoted else "Change it"
    return f"{key} {demand}, but is {given if len(given) < 50 else given[:46] + '...'}. {remedy}."
