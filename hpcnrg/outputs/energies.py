"""The group lattice/energy/."""

from collections.abc import Iterator
from typing import Self

import numpy as np

from hpcnrg.accuracy.energies import Energies
from hpcnrg.post import Automatic, Context, Input
from hpcnrg.post.output import plus_minus
from hpcnrg.store import Result

_NAMES = ("kinetic", "potential", "grand_potential")


class EnergiesOutput(Automatic):
    name = "lattice/energy"

    @classmethod
    def of(cls, settings: Input) -> Self | None:
        return cls() if settings.lattice else None

    def write(self, context: Context) -> None:
        embedding, mu, library = context.history.embedding, context.history.field.mu, context.library
        energies = Energies(context.calculation, library, context.errors, embedding, mu, context.levels)
        found = library.comm.from_root(
            lambda: np.array([energies.kinetic(), energies.potential(), energies.grand_potential()])
        )
        for name, (value, error) in zip(_NAMES, found, strict=True):
            context.out.put(f"{self.name}/{name}", value)
            if context.errors:
                context.out.put(f"{self.name}/{name}_error", error)

    @classmethod
    def summary(cls, result: Result) -> Iterator[str]:
        found = result[cls.name]
        yield "Energies per site: " + ", ".join(
            f"{x} = {found[x]:.6g}{plus_minus(found.get(f'{x}_error'))}" for x in _NAMES
        )
