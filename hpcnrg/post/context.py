"""What the parts of the post-processing share."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

from hpcnrg.arrays import Complex, Real
from hpcnrg.calculation import Setup
from hpcnrg.correlators.broadening import Broadening
from hpcnrg.correlators.library import Library
from hpcnrg.nrg.density import Summary
from hpcnrg.psf.grid import Grid
from hpcnrg.spectra.propagator import Propagator
from hpcnrg.store.result import ResultWriter
from hpcnrg.vertex.estimators import Component

SPINS = ("up", "dn")
Requests = Iterator[Sequence[Real]]  # operator orders whose PSFs are needed


def spin_name(*spins: int) -> str:
    return "_".join(SPINS[s] for s in spins)


def scaled(advance: Callable[[float], None], weight: float) -> Callable[[float], None]:
    """The progress of a step that is this share of the whole."""
    return lambda share: advance(weight * share)


def vertex_components(setup: Setup) -> list[Component]:
    d, estimator = setup.model.annihilators, setup.input.vertex.estimator
    return [Component(estimator, d[s], d[t], setup.model.interaction) for s, t in setup.spin_pairs]


@dataclass
class Context:
    """`advance` takes this rank's share of the part that is running."""

    setup: Setup
    library: Library
    summaries: list[Summary]
    out: ResultWriter
    advance: Callable[[float], None] = lambda _: None
    checks: dict[str, float] = field(default_factory=dict)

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


def spacing_over_width(broadening: Broadening, grid: Grid, reach: float) -> float:
    """The grid's spacing over the kernel's width, at its worst for frequencies up to `reach`."""
    energies = [e for e in grid.energies if 0 <= e <= reach]
    return max(grid.step * (e**2 + grid.temperature**2) ** 0.5 / broadening.width(e) for e in energies)
