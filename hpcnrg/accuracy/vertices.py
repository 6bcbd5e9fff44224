"""The vertex on batches of planes, with its error, in each formalism (docs/accuracy.md)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from hpcnrg.accuracy import real_frequency
from hpcnrg.accuracy.matsubara import Errors
from hpcnrg.accuracy.rates import ladder, negligible
from hpcnrg.accuracy.spectra import Spectra
from hpcnrg.arrays import Complex, Real
from hpcnrg.config import WidthTable
from hpcnrg.constants import RealFit
from hpcnrg.correlators import (
    Advance,
    FirstPair,
    Formalism,
    Frequencies,
    Library,
    Matsubara,
    Sharp,
    first_pair_for,
    scaled,
)
from hpcnrg.correlators.real_frequency import Continued, Keldysh, ZeroTemperature
from hpcnrg.spectra import response
from hpcnrg.spectra.formalisms import RealFormalisms
from hpcnrg.vertex import Component, Parts, asymptotic_parts, probed, rivals, time_ordered, total, vertex_parts

_FULLY_RETARDED = np.array([3, -1, -1, -1])  # every transfer frequency is 2
_STATIC = np.array([[1, -1, -1, 1], [1, -1, 1, -1]])


class Solved(NamedTuple):
    """`parts` is for each component. `error` takes the numbers of a component and of a plane, and its value there."""

    parts: list[Parts]
    error: Callable[[int, int, Complex], Real] | None


class Vertex(Protocol):
    """Its methods are collective."""

    @property
    def formalism(self) -> Formalism: ...

    def solve(self, planes: Sequence[Frequencies], advance: Advance, with_errors: bool = True) -> Solved:
        """F."""

    def asymptotics(self, planes: Sequence[Frequencies], name: str) -> Solved:
        """The part of this name and the bare vertex, which need no 4p PSF."""


@dataclass(frozen=True)
class MatsubaraVertex:
    library: Library
    components: list[Component]
    errors: Errors | None
    formalism: Formalism = field(default_factory=Matsubara)

    def solve(self, planes: Sequence[Frequencies], advance: Advance, with_errors: bool = True) -> Solved:
        components, errors = self.components, self.errors if with_errors else None
        computed = components + (rivals(components) if errors else [])
        parts = vertex_parts(self.library, self.formalism, computed, planes, None, advance)

        def error(i: int, j: int, vertex: Complex) -> Real:
            assert errors is not None
            rival = parts[len(components) + i][j]["core"] if len(parts) > len(components) else None
            return errors.of_vertex(components[i], planes[j], vertex, rival)

        return Solved(parts[: len(components)], error if errors else None)

    def asymptotics(self, planes: Sequence[Frequencies], name: str) -> Solved:
        return Solved(asymptotic_parts(self.library, self.formalism, self.components, planes, [name]), None)


@dataclass(frozen=True, eq=False)
class RealVertex:
    """`name` is "keldysh" or "zero_temperature". A vertex `in_ladder` gets a narrower kernel."""

    spectra: Spectra
    components: list[Component]
    name: str
    table: WidthTable
    in_ladder: bool = False

    @cached_property
    def formalism(self) -> ZeroTemperature:
        return self._formalisms.of_table(self.name, self.table)

    @cached_property
    def rival(self) -> ZeroTemperature | None:
        """The lines of a finite bath have no limit that could be compared with."""
        return self._formalisms.rival(self.name, self.table) if self.spectra.calculation.model.continuous else None

    @cached_property
    def first_pair(self) -> FirstPair | None:
        return first_pair_for(self.table, self.spectra.library, self.spectra.calculation.model.local.annihilators)

    def solve(self, planes: Sequence[Frequencies], advance: Advance, with_errors: bool = True) -> Solved:
        library, judged = self.spectra.library, with_errors and self.spectra.errors is not None
        advance = scaled(advance, 0.5) if judged and self.rival else advance

        def evaluate(formalism: Formalism) -> list[Parts]:
            first_pair = self.first_pair if formalism is self.formalism else None
            return vertex_parts(library, formalism, self.components, planes, first_pair, advance)

        parts = _evaluated(self.formalism, evaluate)
        others = _evaluated(self.rival, evaluate) if judged and self.rival else None

        def error(i: int, j: int, vertex: Complex) -> Real:
            dressing = vertex - self.components[i].bare(library, self.formalism.indices)
            return self.error(planes[j], dressing, vertex - total(others[i][j]) if others else None)

        return Solved(parts, error if judged else None)

    def asymptotics(self, planes: Sequence[Frequencies], name: str, with_errors: bool = False) -> Solved:
        library, judged = self.spectra.library, with_errors and self.spectra.errors is not None

        def evaluate(formalism: Formalism) -> list[Parts]:
            return asymptotic_parts(library, formalism, self.components, planes, [name])

        parts = _evaluated(self.formalism, evaluate)
        others = _evaluated(self.rival, evaluate) if judged and self.rival else None

        def error(i: int, j: int, part: Complex) -> Real:
            return self.error(planes[j], part, part - others[i][j][name] if others else None)

        return Solved(parts, error if judged else None)

    def continuation(self) -> tuple[Real, Real]:
        """Transfer frequencies, and how far F with its kernel, continued to them, is from the Matsubara one.

        These are points of the fully retarded vertex. Zero is the static limit, which a conserved moment lacks.
        """
        calculation, library = self.spectra.calculation, self.spectra.library
        rungs = ladder(library.grid.energies[-1] / 10, calculation.temperature, per_decade=2)
        static = _STATIC if calculation.model.relaxes else _STATIC[:0]
        points = np.concatenate([static, np.outer(rungs, _FULLY_RETARDED)])
        components, planes = probed(calculation.model, self.components), [list(points.T[:, :, None])]

        def vertices(kernel: Formalism, pair: FirstPair | None) -> Complex:
            found = zip(components, vertex_parts(library, kernel, components, planes, pair), strict=True)
            return np.array([one.entry(total(parts), legs).ravel() for one, (parts,) in found for legs in one.entries])

        continued = Continued(self.formalism.broadening, self.formalism.bosonic)
        exact, broadened = vertices(Matsubara(), None), vertices(continued, self.first_pair)
        sizes = np.maximum(np.abs(exact).max(axis=0), negligible(calculation))
        sizes[: len(static)] = sizes[: len(static)].max(initial=0.0)
        transfers = np.concatenate([np.zeros(len(static)), 2 * np.pi * calculation.temperature * rungs], dtype=float)
        return transfers, np.abs(broadened - exact).max(axis=0) / sizes

    @cached_property
    def rate(self) -> float:
        """The relative error that is not from the broadening."""
        errors = self.spectra.errors
        own = self.spectra.rate(RealFit.vertex_discretization, RealFit.vertex_truncation, RealFit.vertex_ripple)
        return float(np.hypot(own, errors.vertex.error if errors and errors.vertex else 0.0))

    @cached_property
    def by_rival(self) -> float:
        """The factor on the difference to the rival. That falls short where a line is narrower than both kernels."""
        understatement = self._formalisms.understatement if self.table.sharp else 1.0
        return RealFit.by_rival * min(max(understatement, 1.0), RealFit.most_understatement)

    @property
    def floor(self) -> float:
        """The relative error of the susceptibilities within a few T of zero, which no finer settings lower."""
        return self.by_rival * self._formalisms.thermal_blur

    def error(self, plane: Frequencies, values: Complex, difference: Complex | None) -> Real:
        """From the `difference` to the rival. One component may agree by chance, so each also gets the mean of all."""
        rate, calculation = self.rate, self.spectra.calculation
        if difference is None:
            reach = 2 * max(np.abs(w).max() for w in plane)
            roughness = real_frequency.roughness(calculation, self.formalism.broadening, calculation.grid, reach)
            return np.asarray(np.hypot(rate, roughness) * np.sqrt(_with_mean(np.abs(values) ** 2)))
        squares = (rate * np.abs(values)) ** 2 + (self.by_rival * np.abs(difference)) ** 2
        return np.asarray(np.sqrt(_with_mean(squares)))

    @cached_property
    def _formalisms(self) -> RealFormalisms:
        """They are matched to those susceptibilities that K1 has the PSFs of, whatever else is stored."""
        library, calculation = self.spectra.library, self.spectra.calculation
        model, responses = calculation.model, []
        if model.relaxes:
            pairs = (order for one in self.components for order in one.few_point_requests() if len(order) == 2)
            tasks = library.catalog.tasks(pairs)
            for name, operators in response.densities(model).items():
                wanted = library.catalog.tasks(response.pair_requests(operators))
                if all(any(task.covers(one) for task in tasks) for one in wanted):
                    responses += self.spectra.responses(name)
        return RealFormalisms(library.grid, calculation.nrg.spacing, model.relaxes, responses, self.in_ladder)


def _evaluated(formalism: ZeroTemperature, evaluate: Callable[[Formalism], list[Parts]]) -> list[Parts]:
    """Without broadening, a time-ordered g can vanish within T of zero. So the Keldysh legs are amputated instead."""
    if isinstance(formalism, Keldysh) or not isinstance(formalism.broadening, Sharp):
        return evaluate(formalism)
    return list(map(time_ordered, evaluate(Keldysh(formalism.broadening, formalism.bosonic, formalism.tolerance))))


def _with_mean(squares: Real) -> Real:
    """Axes (row, column, each leg)."""
    return np.asarray(squares + squares.mean(axis=(2, 3, 4, 5), keepdims=True))
