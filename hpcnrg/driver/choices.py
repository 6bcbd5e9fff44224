"""accuracy.json: the settings that were chosen for a folder, so that a resumed run uses the same."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from hpcnrg import hdf5
from hpcnrg.accuracy import Choice
from hpcnrg.errors import InputError
from hpcnrg.outputs import validated
from hpcnrg.post import Input
from hpcnrg.store import Physics, choice_fields

_NAME = "accuracy.json"


def write_choice(root: Path, choice: Choice, physics: Physics, superseded: Sequence[Physics]) -> None:
    contents = {"choice": asdict(choice), "physics": physics, "superseded": list(superseded)}
    hdf5.write_json(root / _NAME, contents)


def read_choice(root: Path) -> tuple[Choice, list[Physics], Physics] | None:
    """With the physics of the choices before it, and its own."""
    if not (path := root / _NAME).is_file():
        return None
    try:
        contents = dict(json.loads(path.read_text()))
        if (version := int(contents["format_version"])) <= hdf5.FORMAT_VERSION:
            superseded: list[Physics] = [dict(physics) for physics in contents["superseded"]]
            return _checked(choice_fields(contents["choice"])), superseded, dict(contents["physics"])
    except (OSError, AttributeError, KeyError, TypeError, ValueError, RecursionError) as error:
        raise InputError(
            f"{path} cannot be read, or is damaged. Delete it, and the settings are chosen anew."
        ) from error
    hdf5.check_version(version, path)
    return None


def _checked(given: dict) -> Choice:
    target, discretization, rest, real = (float(given[x]) for x in ("target", "discretization", "rest", "real"))
    tables: dict[str, dict] = {"nrg": {}, "psf": {}}
    for key, value in given["keys"].items():
        tables[key[:3]][key[4:]] = value
    validated(Input, tables)
    if not all(1e-12 < number < 1 for number in (target, discretization, rest, real)):
        raise ValueError(given)
    missed, missed_real = ([float(x) for x in row] for row in (given["missed"], given["missed_real"]))
    sharp_tables = [str(name) for name in given["sharp_tables"]]
    return Choice(given["keys"], target, discretization, rest, missed, real, missed_real, sharp_tables)
