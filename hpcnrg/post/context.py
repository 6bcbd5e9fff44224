"""What the parts of the post-processing share."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from hpcnrg.accuracy.matsubara import Errors
from hpcnrg.accuracy.rates import negligible
from hpcnrg.accuracy.real_frequency import of_spectrum, spacing_over_width
from hpcnrg.accuracy.spectra import Spectra
from hpcnrg.arrays import Array, Real
from hpcnrg.calculation import Calculation
from hpcnrg.config.schema import Input
from hpcnrg.correlators.broadening import Broadening
from hpcnrg.correlators.library import Library
from hpcnrg.model.model import Model
from hpcnrg.nrg.density import Summary
from hpcnrg.nrg.shell import Sector
from hpcnrg.post.layout import Layout
from hpcnrg.psf.grid import Grid
from hpcnrg.spectra.propagator import Propagator
from hpcnrg.store.result import ResultWriter
from hpcnrg.symmetry.symmetry import Irrep
from hpcnrg.vertex import selection
from hpcnrg.vertex.estimators import Component

CONTINUATION_LIMIT = 0.05
Requests = Iterator[Sequence[Real]]  # operator orders whose PSFs are needed


def vertex_components(calculation: Calculation) -> list[Component]:
    settings = calculation.input
    return selection.components(calculation.model, settings.vertex) if settings.wants_vertex else []


def plain_operators(model: Model, legs: Sequence[int]) -> tuple[Real, ...]:
    """d_1, d_2^+, ..."""
    return tuple(model.local.annihilators[f].T if j % 2 else model.local.annihilators[f] for j, f in enumerate(legs))


@dataclass
class Context:
    """`levels(z)` reads the levels of all shells of a chain. `advance` takes this rank's share of the running part."""

    calculation: Calculation
    library: Library
    summaries: list[Summary]
    levels: Callable[[int], list[dict[Irrep, Sector]]]
    errors: Errors | None
    out: ResultWriter
    advance: Callable[[float], None] = lambda _: None
    checks: dict[str, float] = field(default_factory=dict)
    trusted_from: dict[str, float] = field(default_factory=dict)
    worst_at: dict[str, float] = field(default_factory=dict)
    places: dict[str, str] = field(default_factory=dict)  # of a check's worst value, where that is no frequency
    largest: dict[str, float] = field(default_factory=dict)
    floors: dict[str, float] = field(default_factory=dict)  # of a table's error, whatever the settings

    @cached_property
    def spectra(self) -> Spectra:
        return Spectra(self.calculation, self.library, self.errors)

    @property
    def input(self) -> Input:
        return self.calculation.input

    @property
    def model(self) -> Model:
        return self.calculation.model

    @cached_property
    def layout(self) -> Layout:
        """A component that was not asked for must not pass for zero."""
        return Layout(self.out, self.model.flavours, np.nan if self.input.vertex.components else 0.0)

    @cached_property
    def components(self) -> list[Component]:
        return vertex_components(self.calculation)

    @property
    def threshold(self) -> float:
        return sum(summary.threshold for summary in self.summaries) / len(self.summaries)

    def propagator(self, real_axis: bool = False, library: Library | None = None) -> Propagator:
        """On the real axis, the poles of a finite bath would make Dyson's equation singular."""
        direct = self.input.model.kind == "mahan" or (real_axis and not self.model.continuous)
        return Propagator(library or self.library, self.model, not direct)

    def check_worst(self, name: str, errors: Real, frequencies: Real | list[float]) -> None:
        """The largest of the errors at these frequencies. A warning will say where it is."""
        self.checks[name], self.worst_at[name] = float(errors.max()), float(frequencies[errors.argmax()])

    def note_largest(self, table: str, values: Array, errors: Real) -> None:
        """For `check_largest`. Only the rank that writes need call it."""
        for key, found in ((f"{table} value", values), (f"{table} error", errors)):
            self.largest[key] = max(self.largest.get(key, 0.0), float(np.abs(found).max()))

    def check_largest(self, table: str) -> None:
        """Collective. The largest error of all that were noted, over the largest value."""
        largest = self.library.comm.broadcast(self.largest)
        size = max(largest[f"{table} value"], negligible(self.calculation))
        self.checks[f"{table}_error"] = largest[f"{table} error"] / size

    def check_resolution(self, table: str, broadening: Broadening, grid: Grid, reach: float) -> None:
        self.checks[f"{table}_spacing_over_width"] = spacing_over_width(broadening, grid, reach)

    def check_continuation(self, table: str, transfers: Real, deviations: Real) -> None:
        """Ascending `transfers`. The vertex is trusted from the first one on that has no large deviation above it."""
        self.checks[f"{table}_continuation"] = float(deviations.max())
        good = np.maximum.accumulate(deviations[::-1])[::-1] <= CONTINUATION_LIMIT
        good &= np.diff(transfers, prepend=-1.0) > 0
        self.trusted_from[table] = float(transfers[good].min(initial=np.inf))
        self.out.put(f"{table}/trusted_from", self.trusted_from[table])

    def check_spectrum(self, table: str, broadening: Broadening, grid: Grid, reach: float) -> float:
        """The resolution of an x-ray spectrum. Returns its error, or zero if there is no estimate."""
        self.check_resolution(table, broadening, grid, reach)
        discarded = self.checks["discarded_weight"]
        return of_spectrum(self.errors, discarded, broadening, grid, reach) if self.errors else 0.0
