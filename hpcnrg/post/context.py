"""What the parts of the post-processing share."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from hpcnrg.accuracy.matsubara import Errors
from hpcnrg.accuracy.real_frequency import of_spectrum, spacing_over_width
from hpcnrg.arrays import Complex, Real
from hpcnrg.calculation import Setup
from hpcnrg.correlators.broadening import Broadening
from hpcnrg.correlators.library import Library
from hpcnrg.nrg.density import Summary
from hpcnrg.psf.grid import Grid
from hpcnrg.spectra.propagator import Propagator
from hpcnrg.store.result import ResultWriter

SPINS = ("up", "dn")
CONTINUATION_LIMIT = 0.05
Requests = Iterator[Sequence[Real]]  # operator orders whose PSFs are needed


def spin_name(*spins: int) -> str:
    return "_".join(SPINS[s] for s in spins)


def scaled(advance: Callable[[float], None], weight: float) -> Callable[[float], None]:
    """The progress of a step that is this share of the whole."""
    return lambda share: advance(weight * share)


@dataclass
class Context:
    """`advance` takes this rank's share of the part that is running."""

    setup: Setup
    library: Library
    summaries: list[Summary]
    errors: Errors | None
    out: ResultWriter
    advance: Callable[[float], None] = lambda _: None
    checks: dict[str, float] = field(default_factory=dict)
    trusted_from: dict[str, float] = field(default_factory=dict)

    @property
    def threshold(self) -> float:
        return sum(summary.threshold for summary in self.summaries) / len(self.summaries)

    def propagator(self, spin: int, real_axis: bool = False, library: Library | None = None) -> Propagator:
        """On the real axis, the poles of a finite bath would make Dyson's equation singular."""
        direct = self.setup.input.model.kind == "mahan" or (real_axis and not self.setup.bath.continuum)
        bare = None if direct else partial(self._bare_inverse, spin)
        return Propagator(library or self.library, self.setup.model, spin, bare)

    def _bare_inverse(self, spin: int, z: Complex) -> Complex:
        model = self.setup.input.model
        return z - (model.eps_d or 0.0) + model.field * (0.5 - spin) - self.setup.bath.hybridization(spin, z)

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
