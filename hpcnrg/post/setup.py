"""An input with its calculation: what an output sees before any PSF exists."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from pathlib import Path

from hpcnrg.calculation import Calculation
from hpcnrg.config.bath import BathTable
from hpcnrg.correlators import orders
from hpcnrg.dmft.history import History
from hpcnrg.model import Bath, Model, model_of, with_levels
from hpcnrg.model.leads import baths_of_leads
from hpcnrg.model.matrix_baths import baths_of_matrices
from hpcnrg.post.input import Input
from hpcnrg.post.output import Requests
from hpcnrg.psf.catalog import Catalog
from hpcnrg.spectra import response
from hpcnrg.store import Settled
from hpcnrg.vertex import Component, one_particle_legs, selection
from hpcnrg.vertex.composites import all_composites


def baths_of(settings: Input, base: Path, settled: Settled) -> list[Bath]:
    """Files are relative to `base`."""
    if settings.leads:
        return baths_of_leads(settings.leads, base, settings.temperature)
    if isinstance(settings.bath, BathTable):
        count = settings.model.orbital_count
        if whole := baths_of_matrices(settings.bath, base, settings.temperature, count):
            return whole
    heeds = [a not in settled.ignores_scatter for a in range(len(settings.baths))]
    return [Bath.of(x, base, settings.temperature, settled.keeps_tails, heeds[a]) for a, x in enumerate(settings.baths)]


@dataclass(eq=False)
class Setup:
    """`input` has every default filled in."""

    input: Input
    calculation: Calculation

    @staticmethod
    def of(settings: Input, base: Path, settled: Settled, history: History | None = None) -> "Setup":
        """A lattice has a `history`, which gives the baths."""
        if history is None:
            baths, shifts = baths_of(settings, base, settled), None
            settings = settings.changed(model=with_levels(settings.model, baths, settled.levels, settled.field))
        else:
            embedding, mu = history.embedding, history.field.mu
            baths, shifts = embedding.baths(history.field), embedding.shifts(mu)
            if embedding.table.filling is None:
                settings = settings.changed(lattice=embedding.table.with_defaults(mu=mu))
        return Setup.of_model(settings, model_of(settings.model, settings.nrg, baths, shifts), settled, history)

    @staticmethod
    def of_model(settings: Input, model: Model, settled: Settled, history: History | None = None) -> "Setup":
        nrg, psf = settings.nrg.completed(model.channels), settings.psf
        calculation = Calculation.of(settings.model, nrg, psf, model, settled.charge_symmetry)
        loose = calculation.loose_tolerance
        takes_loose = settings.needs.vertex if settled.tolerance is None else settled.tolerance == loose
        if loose and takes_loose and "tolerance" not in psf.model_fields_set:
            psf = psf.model_copy(update={"tolerance": loose})
        calculation = replace(calculation, psf=psf, history=history)
        outputs = [output.resolved(calculation) for output in settings.outputs]
        return Setup(settings.changed(outputs, nrg=calculation.nrg, psf=psf), calculation)

    @property
    def model(self) -> Model:
        return self.calculation.model

    @property
    def temperature(self) -> float:
        return self.calculation.temperature

    @property
    def history(self) -> History:
        assert self.calculation.history is not None
        return self.calculation.history

    @cached_property
    def selected(self) -> list[Component]:
        """The components that [vertex] asks for, if any output has F or some of its terms."""
        return selection.components(self.model, self.input.vertex) if self.input.needs.costly else []

    @cached_property
    def components(self) -> list[Component]:
        """The same, if any output has F."""
        return self.selected if self.input.needs.vertex else []

    def make_catalog(self) -> Catalog:
        """Its basis depends on the model alone, but for what a vertex appends."""
        spanning = chain(self.model.operators(), all_composites(self.model.local) if self.selected else ())
        calculation = self.calculation
        return Catalog(calculation.impurity.space, spanning, calculation.equivalences, calculation.frame)

    def common_requests(self) -> Requests:
        """The PSFs of Sigma, and of the vertex with its fermion-boson function."""
        local, flavours = self.model.local, self.model.flavours
        for subset in sorted({flavours.subset(f) for f in range(len(flavours))}):
            yield from orders(one_particle_legs(local, subset))
        for component in self.components:
            yield from component.requests()
            for legs in set(component.entries.values()):
                yield from response.fermion_boson_requests([local.annihilators[f] for f in legs])
