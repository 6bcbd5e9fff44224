"""What the outputs with 3p or 4p functions of real frequencies have in common."""

from dataclasses import replace
from math import inf
from typing import Any, Self

from hpcnrg.accuracy import Lambdas, Needs
from hpcnrg.calculation import Calculation
from hpcnrg.config import Span, WidthTable
from hpcnrg.correlators import broadening_of
from hpcnrg.errors import InputError
from hpcnrg.post.input import Input
from hpcnrg.post.output import Output

# The product of two spectra of one chain keeps 1 % of their ripple at Lambda = 6, and 0.4 % at 3.5, whatever nz.
# A vertex adds up such products.
_LAMBDAS = ((0.4, 6.0), (0.7, 4.0), (2.1, 3.5), (8.0, 3.0), (inf, 2.5))
LADDER_LAMBDAS = ((1.1, 6.0), (4.2, 4.0), (inf, 3.0))  # a ladder averages that ripple


def default_grid(calculation: Calculation) -> Span:
    return Span(min=-0.1 * calculation.grid_unit, max=0.1 * calculation.grid_unit, points=101)


class Multipoint(WidthTable, Output):
    def completed(self, settings: Input) -> Self:
        if settings.model.has_core_hole:
            raise InputError(
                f'[{self.name}] is not supported for model.kind = "{settings.model.kind}": the real-frequency vertex '
                'is defined without a core hole. Remove the table, or use model.kind = "anderson".'
            )
        if settings.vertex.estimator == "none":
            raise InputError(f'[{self.name}] asks for a vertex, but vertex.estimator is "none". Change one of them.')
        return self.with_widths(self.name, settings.temperature, settings.has_continuum)

    def real_needs(self, reach: float = inf, lambdas: Lambdas = _LAMBDAS, **others: Any) -> Needs:
        """`reach` is the largest frequency that its kernel meets."""
        needs = Needs(converged_bath=True, real_frequencies=True, largest_lambda=6.0, multipoint=self, **others)
        if self.gamma is None:
            return replace(needs, sharp_lambdas=lambdas)
        return replace(needs, resolved=(broadening_of(self), min(max(reach, self.gamma), 1e6 * self.gamma)))
