"""accuracy.json: the settings that were chosen for a folder, so that a resumed run uses the same."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hpcnrg import hdf5
from hpcnrg.errors import InputError

CHOICE = "accuracy.json"


def write_choice(root: Path, contents: Mapping[str, Any]) -> None:
    draft = hdf5.temporary(root / CHOICE, "new")
    with hdf5.writing(root / CHOICE):
        draft.write_text(json.dumps({"format_version": hdf5.FORMAT_VERSION, **contents}, indent=1))
        hdf5.publish(draft, root / CHOICE)


def read_choice(root: Path) -> dict[str, Any] | None:
    path = root / CHOICE
    if not path.is_file():
        return None
    try:
        contents = dict(json.loads(path.read_text()))
        version = int(contents.pop("format_version"))
    except (OSError, ValueError, KeyError, TypeError, RecursionError) as error:
        raise damaged_choice(root) from error
    hdf5.check_version(version, path)
    return contents


def damaged_choice(root: Path) -> InputError:
    return InputError(f"{root / CHOICE} cannot be read, or is damaged. Delete it, and the settings are chosen anew.")
