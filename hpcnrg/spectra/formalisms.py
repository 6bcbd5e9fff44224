"""The real-frequency formalism that a table asks for, with the kernels that suit a run's levels (docs/method.md)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from hpcnrg.arrays import Complex, Real
from hpcnrg.config import WidthTable
from hpcnrg.correlators import Keldysh, Sharp, ZeroTemperature, broadening_of, for_bosons
from hpcnrg.psf.grid import Grid
from hpcnrg.spectra.unbroadened import Response

_WIDTH_PER_SPACING = 1.1  # sigma over the levels' spacing. It leaves 0.2 % of their ripple
_WIDTH_PER_STEP = 1.8  # the least sigma over the grid's step
_WIDEST = 1.0  # a larger sigma would reach across decades
# The width at zero frequency, in T. A narrow kernel shows that the chains lack levels below T, and a wide one blurs the
# line of a local moment. So the bosonic width is the one of these that gives the continued susceptibilities best.
_FERMION_WIDTH, _BOSON_WIDTHS, _USUAL_BOSON_WIDTH = 1.6, (1.6, 1.9, 2.25, 2.7, 3.2), 2.25
_LADDER_WIDTHS = (1.2, 1.3)  # for fermions and bosons. The sums of a ladder average the lack of levels, but not a blur
_PROBES = np.array([0.0, 0.5, 1.0, 2.0, 3.0, 5.0])  # the frequencies at which that is judged, in T
_RIVAL = 1.25  # all widths of the kernel that the result is compared with
_TOLERANCE, _RIVAL_TOLERANCE = 1e-8, 1e-3  # of their compression, which moves F by a twentieth of that


@dataclass(frozen=True, eq=False)
class RealFormalisms:
    """`spacing` is that of the levels, and `grid` the PSFs'. `responses` are the model's susceptibilities, if known."""

    grid: Grid
    spacing: float
    relaxes: bool
    responses: Sequence[Response] = ()
    in_ladder: bool = False

    def of_table(self, name: str, table: WidthTable) -> ZeroTemperature:
        """`name` is "keldysh" or "zero_temperature"."""
        if table.sharp:
            return self._sharp(name, 1.0, _TOLERANCE)
        broadening = broadening_of(table)
        if name == "keldysh":
            return Keldysh(broadening, for_bosons(broadening, self.relaxes))
        return ZeroTemperature(broadening)

    def rival(self, name: str, table: WidthTable) -> ZeroTemperature:
        """What the table's formalism is compared with, for its error: the sharp one, or for that a wider one."""
        return self._sharp(name, _RIVAL if table.sharp else 1.0, _RIVAL_TOLERANCE)

    @cached_property
    def understatement(self) -> float:
        """How much further the sharp kernel is from the continued susceptibilities than from its rival."""
        if not self.responses:
            return 1.0
        (own, wider), (values, spreads) = self._own_and_wider, self._continued
        return float(np.hypot(np.abs(own - values), spreads).max() / max(np.abs(own - wider).max(), 1e-300))

    @property
    def thermal_blur(self) -> float:
        """How much the rival changes the Keldysh part of a susceptibility, 2 T Im r, over the largest static one."""
        if not self.responses:
            return 0.0
        (own, wider), static = self._own_and_wider, max(one.static for one in self.responses)
        return float(2 * self.grid.temperature * np.abs(own - wider).max() / static)

    @cached_property
    def _own_and_wider(self) -> list[Complex]:
        return [self._relaxations(self._kernel(self._boson_width, widening)) for widening in (1.0, _RIVAL)]

    def _sharp(self, name: str, widening: float, tolerance: float) -> ZeroTemperature:
        kind = Keldysh if name == "keldysh" else ZeroTemperature
        fermions = self._kernel(_LADDER_WIDTHS[0] if self.in_ladder else _FERMION_WIDTH, widening)
        bosons = self._kernel(self._boson_width, widening, relaxing=True) if self.relaxes else fermions
        return kind(fermions, bosons, tolerance)

    def _kernel(self, width: float, widening: float, relaxing: bool = False) -> Sharp:
        sigma = min(max(_WIDTH_PER_SPACING * self.spacing, _WIDTH_PER_STEP * self.grid.step), _WIDEST)
        return Sharp(widening * sigma, width * self.grid.temperature / sigma, relaxing)

    @cached_property
    def _boson_width(self) -> float:
        def misfit(width: float) -> float:
            return float(np.abs(self._relaxations(self._kernel(width, 1.0)) - self._continued[0]).max())

        if self.in_ladder:
            return _LADDER_WIDTHS[1]
        return min(_BOSON_WIDTHS, key=misfit) if self.responses else _USUAL_BOSON_WIDTH

    @cached_property
    def _continued(self) -> tuple[Complex, Real]:
        """r of each response at the probes, and the spread of its fits."""
        values, spreads = zip(*(one.relaxation(_PROBES * self.grid.temperature) for one in self.responses), strict=True)
        return np.array(values), np.array(spreads)

    def _relaxations(self, kernel: Sharp) -> Complex:
        omega = _PROBES * self.grid.temperature
        return np.array([one.convolved(partial(kernel.retarded, grid=one.grid), omega) for one in self.responses])
