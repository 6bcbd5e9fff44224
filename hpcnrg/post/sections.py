"""Writing the result in sections, so that a later job can skip those that an earlier one has finished."""

import json
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from hpcnrg.correlators import Steps
from hpcnrg.store import ResultWriter


class Sections:
    """A checkpoint reads its sections back from the draft of the result, so nothing is held in memory for it.

    `scalars` are the tables, such as the checks, through which a section speaks to later ones.
    """

    def __init__(self, journal: Steps, out: ResultWriter, scalars: Mapping[str, dict[str, Any]]) -> None:
        self._journal, self._out, self._scalars = journal, out, scalars
        self._written: set[str] = set()
        self._skipped: list[str] = []

    def finished(self, name: str) -> bool:
        return name in self._written or self._journal.notes(name) is not None

    def write(self, name: str, action: Callable[[], object]) -> None:
        """Collective. `action` puts arrays into the result, and opens no section of its own."""
        if name in self._written:
            return
        if notes := self._journal.notes(name):
            for table, values in notes["scalars"].items():
                self._scalars[table].update(values)
            self._skipped.append(name)
            return
        with self._out.logging() as pieces:
            action()
        self._written.add(name)
        scalars = json.loads(json.dumps(self._scalars, default=float))  # a copy with plain numbers
        self._journal.worked()
        self._journal.keep(name, partial(self._out.read_back, pieces), lasting=True, pieces=pieces, scalars=scalars)

    def copy_skipped(self) -> bool:
        """Collective, and last, so that a job spends its time on new work first. False if any was damaged."""
        skipped, self._skipped = self._skipped, []
        for name in skipped:
            pieces = self._journal.notes(name)["pieces"]
            if (arrays := self._journal.recall(name)) is not None:
                self._out.put_again(pieces, arrays)
                self._written.add(name)
        return self._written.issuperset(skipped)
