"""Reading an input that may have the table of any output."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hpcnrg.config import reader
from hpcnrg.config.base import AnyTable
from hpcnrg.outputs import OUTPUTS
from hpcnrg.post import Input

WholeInput = Input.with_outputs(OUTPUTS)


def read_input(source: reader.Source, overrides: Sequence[str] = ()) -> tuple[Input, Path]:
    """The input, and the folder that its paths are relative to. Overrides have the form table.key=value."""
    settings, base = reader.read_tables(WholeInput, source, overrides)
    return settings.completed(), base


def validated(kind: type[AnyTable], data: Mapping[str, Any], prefix: str = "") -> AnyTable:
    return reader.validated(WholeInput, kind, data, prefix)
