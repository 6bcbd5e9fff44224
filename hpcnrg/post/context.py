"""What an output sees once the PSFs exist."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Protocol

import numpy as np

from hpcnrg.accuracy import Errors, Spectra, Spectrum, negligible
from hpcnrg.accuracy.real_frequency import spacing_over_width
from hpcnrg.arrays import Array, Complex, Real
from hpcnrg.correlators import Advance, Broadening, Library
from hpcnrg.nrg.density import Summary
from hpcnrg.nrg.shell import Sectors
from hpcnrg.post.sections import Sections
from hpcnrg.post.setup import Setup
from hpcnrg.post.writer import FlavourWriter
from hpcnrg.psf.grid import Grid
from hpcnrg.spectra.propagator import Propagator, SelfEnergy, t_matrix, t_matrix_error
from hpcnrg.store import ResultWriter


class StoredChains(Protocol):
    def summaries(self) -> list[Summary]: ...

    def levels(self, z: int) -> list[Sectors]: ...


class Context(Setup):
    """`errors` is None if the input wants none. `levels(z)` reads the levels of all shells of a chain."""

    def __init__(
        self, setup: Setup, library: Library, stored: StoredChains, errors: Errors | None, file: ResultWriter
    ) -> None:
        super().__init__(setup.input, setup.calculation)
        self.library, self.summaries, self.levels, self.errors = library, stored.summaries(), stored.levels, errors
        # A component that was not asked for must not pass for zero.
        missing, gauge = np.nan if self.input.vertex.components else 0.0, self.model.matrix and self.model.matrix.gauge
        self.out = FlavourWriter(file, self.model.flavours, missing, gauge or 0.0)
        self.advance: Advance = lambda _: None  # takes this rank's share of the running output
        self.checks: dict[str, float] = {}
        self.places: dict[str, str] = {}  # where a check is worst, in words
        self.floors: dict[str, float] = {}  # of a table's error, whatever the settings
        self._largest: dict[str, float] = {}
        scalars: dict[str, dict] = {"checks": self.checks, "places": self.places, "floors": self.floors}
        self.sections = Sections(library.steps, file, scalars | {"largest": self._largest})
        # Why the target was not pursued further, at Matsubara frequencies and at real ones
        self.obstacle = self.real_obstacle = ""

    @cached_property
    def spectra(self) -> Spectra:
        return Spectra(self.calculation, self.library, self.errors)

    @property
    def threshold(self) -> float:
        return sum(summary.threshold for summary in self.summaries) / len(self.summaries)

    def propagator(self, real_axis: bool = False, library: Library | None = None) -> Propagator:
        """On the real axis, the poles of a finite bath would make Dyson's equation singular."""
        direct = self.model.local.in_band or (real_axis and not self.model.continuous)
        return Propagator(library or self.library, self.model, not direct)

    @property
    def has_real_errors(self) -> bool:
        """The lines of a finite bath have no sharp limit that a broadened function could be judged by."""
        return self.errors is not None and self.model.continuous

    def broadened_spectrum(self, omega: Real, broadening: Broadening) -> Spectrum:
        solution = self.propagator(real_axis=True).retarded(omega, broadening)
        if self.has_real_errors:
            return self.spectra.spectrum(omega).judging(solution.g, solution.sigma)
        none = np.zeros(solution.g.shape)
        return Spectrum(solution.g, none, none, SelfEnergy(solution.sigma, none, none))

    def put_spectrum(self, group: str, spectrum: Spectrum, axis: str) -> None:
        """G and Sigma, with their errors."""
        self.out.put_matrix(f"{group}/G", spectrum.g, axis)
        self.out.put_matrix(f"{group}/Sigma", spectrum.sigma.values, axis)
        if self.model.local.spin_only:
            sigma = spectrum.sigma
            error = np.hypot(sigma.imag_error, sigma.real_error) if self.has_real_errors else None
            self.put_t_matrix(group, spectrum.g, sigma.values, error, axis)
        if self.has_real_errors:
            self.out.put_matrix(f"{group}/G_error", spectrum.g_error, axis)
            self.out.put_matrix(f"{group}/Sigma_error", spectrum.sigma.imag_error, axis)
            self.out.put_matrix(f"{group}/Sigma_real_error", spectrum.sigma.real_error, axis)

    def put_t_matrix(self, group: str, g: Complex, sigma: Complex, sigma_error: Real | None, axis: str) -> None:
        self.out.put_matrix(f"{group}/T_matrix", t_matrix(g, sigma), axis)
        if sigma_error is not None:
            self.out.put_matrix(f"{group}/T_matrix_error", t_matrix_error(g, sigma, sigma_error), axis)

    def check_worst(self, name: str, errors: Real, frequencies: Real) -> None:
        """The largest of the errors at these frequencies. A warning will say where it is."""
        self.checks[name], self.places[name] = float(errors.max()), f" at omega = {frequencies[errors.argmax()]:.3g}"

    def note_largest(self, table: str, values: Array, errors: Real) -> None:
        """For `check_largest`. Only the rank that writes need call it."""
        for key, found in ((f"{table} value", values), (f"{table} error", errors)):
            self._largest[key] = max(self._largest.get(key, 0.0), float(np.abs(found).max()))

    def check_largest(self, table: str) -> None:
        """Collective. The largest error of all that were noted, over the largest value."""
        largest = self.library.comm.broadcast(self._largest)
        size = max(largest[f"{table} value"], negligible(self.calculation))
        self.checks[f"{table}_error"] = largest[f"{table} error"] / size

    def check_resolution(self, table: str, broadening: Broadening, grid: Grid, reach: float) -> None:
        self.checks[f"{table}_spacing_over_width"] = spacing_over_width(broadening, grid, reach)

    def check_sum_rules(self, orders: Iterable[Sequence[Real]]) -> None:
        """The weights of a 4p PSF add up to the mean of its operators' product."""
        for order in orders:
            miss = self.library.marginal(order).sum(axis=1) - self.library.means(np.linalg.multi_dot(order))
            self.checks["sum_rule_4p"] = max(self.checks.get("sum_rule_4p", 0.0), float(np.abs(miss).max()))
