"""The whole input, as frozen objects that hold every default. docs/input.md describes the keys."""

from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, Self

from pydantic import create_model

from hpcnrg.accuracy import AllNeeds
from hpcnrg.config import DmftTable, LatticeTable, ModelTable, Table, WidthTable, spectrum_widths
from hpcnrg.config.bath import Baths, BathTable, Leads, LeadTable, completed_baths, completed_leads
from hpcnrg.config.numerics import AccuracyTable, CheckpointTable, NrgTable, ParallelTable, PsfTable, VertexTable
from hpcnrg.config.scan import ScanTable
from hpcnrg.correlators import LogGaussian
from hpcnrg.errors import InputError
from hpcnrg.post.output import Automatic, Output


class Input(Table):
    """The tables that all outputs share. `with_outputs` adds theirs."""

    bath: Baths | None = None
    lead: Leads | None = None
    lattice: LatticeTable | None = None
    dmft: DmftTable | None = None
    nrg: NrgTable = NrgTable()
    psf: PsfTable = PsfTable()
    parallel: ParallelTable = ParallelTable()
    checkpoint: CheckpointTable = CheckpointTable()
    model: ModelTable = ModelTable()
    accuracy: AccuracyTable | None = None
    vertex: VertexTable = VertexTable()
    scan: ScanTable | None = None
    kinds: ClassVar[Sequence[type[Output]]] = ()

    @classmethod
    def with_outputs(cls, kinds: Sequence[type[Output]]) -> type[Self]:
        tables: dict[str, Any] = {kind.name: (kind | None, None) for kind in kinds if not issubclass(kind, Automatic)}
        whole = create_model("Input", __base__=cls, **tables)
        whole.kinds = kinds
        return whole

    @property
    def outputs(self) -> list[Output]:
        return [output for kind in self.kinds if (output := kind.of(self))]

    @property
    def needs(self) -> AllNeeds:
        return AllNeeds({output.name: output.needs(self) for output in self.outputs})

    def changed(self, outputs: Iterable[Output] = (), **tables: Any) -> Self:
        """With these tables in the place of its own."""
        return self.model_copy(update=tables | {x.name: x for x in outputs if not isinstance(x, Automatic)})

    def without(self, outputs: Iterable[Output]) -> Self:
        """Without these outputs, and without a vertex."""
        gone: dict[str, Any] = {output.name: None for output in outputs if not isinstance(output, Automatic)}
        return self.changed(**gone, vertex=VertexTable(estimator="none"))

    @property
    def baths(self) -> list[BathTable]:
        """For each orbital. A lattice has none, and nor have leads."""
        if self.bath is None:
            return []
        return self.bath if isinstance(self.bath, list) else [self.bath] * self.model.orbital_count

    @property
    def leads(self) -> list[LeadTable]:
        return [self.lead] if isinstance(self.lead, LeadTable) else self.lead or []

    @property
    def has_continuum(self) -> bool:
        """In every bath. A finite bath has sharp lines, which must be broadened to be seen."""
        return not any(bath.is_finite for bath in (*self.baths, *self.leads))

    @property
    def temperature(self) -> float:
        assert self.model.T is not None
        return self.model.T

    @property
    def target(self) -> float | None:
        return self.accuracy.target if self.accuracy else None

    @property
    def wants_errors(self) -> bool:
        return self.accuracy is None or self.accuracy.estimate

    def spectrum_broadening(self, spacing: float) -> LogGaussian:
        """For G and Sigma, where they cannot be sharp. `spacing` is that of the levels."""
        widths = (self.needs.spectrum or WidthTable()).with_defaults(**spectrum_widths(self.temperature, spacing))
        return LogGaussian(widths.sigma or 0.0, widths.gamma or 0.0)

    def completed(self) -> Self:
        """With the defaults that depend on other keys, after checking that the keys fit together."""
        awaits_file = any(bath.kind == "matsubara" and bath.file for bath in self.baths)
        model = self.model.completed(bool(self.lattice), awaits_file)
        nrg, count = self.nrg.completed(model.orbital_count), model.orbital_count
        settings = self.changed(model=model, accuracy=self.accuracy and self.accuracy.completed())
        settings = settings._on_lattice(self.lattice) if self.lattice else settings._with_baths()
        settings = settings.changed([output.completed(settings) for output in settings.outputs])
        for legs in self.vertex.components or ():
            if max(legs) >= count:
                raise InputError(f"vertex.components has {legs}, but orbitals count from 0 to {count - 1}. Change it.")
        with_vertex = [needs for needs in settings.needs.values() if needs.vertex or needs.composites]
        if count > 1 and with_vertex and all(needs.densities_only for needs in with_vertex):
            densities = [[a, a, c, c] for a in range(count) for c in range(count)]
            settings = settings.changed(vertex=self.vertex.with_defaults(components=densities))
        return settings if settings.target else settings.changed(nrg=nrg)  # a target chooses the defaults of [nrg]

    def _with_baths(self) -> Self:
        for name in ("dmft", *(output.name for output in self.outputs if output.needs_lattice)):
            if getattr(self, name):
                raise InputError(f"[{name}] needs a lattice. Write [lattice] in place of [bath], or remove the table.")
        count, shape_for = self.model.orbital_count, self.model.kind if self.model.in_band else ""
        if self.lead is None:
            return self.changed(bath=completed_baths(self.bath, count, shape_for))
        if self.bath is not None:
            raise InputError("[[lead]] and [bath] are both given, but the leads make the bath. Remove one.")
        if shape_for:
            raise InputError(f'[[lead]] needs a dot, which model.kind = "{shape_for}" lacks. Give the band as [bath].')
        return self.changed(lead=completed_leads(self.lead, count))

    def _on_lattice(self, lattice: LatticeTable) -> Self:
        if self.bath is not None or self.lead is not None:
            name = "[[lead]]" if self.lead else "[bath]"
            raise InputError(f"[lattice] and {name} are both given, but DMFT finds the bath. Remove one.")
        self.model.require_impurity("lattice", "Use another kind")
        if self.model.in_band:
            raise InputError(f'[lattice] needs orbitals of its own, which model.kind = "{self.model.kind}" lacks.')
        if lattice.is_ordered and self.nrg.symmetry == "su2":
            raise InputError('lattice.order = "neel" breaks nrg.symmetry = "su2". Remove one of them.')
        dmft = (self.dmft or DmftTable()).with_defaults(tolerance=(self.target or 0.01) / 50)
        return self.changed(lattice=lattice.completed(self.model.orbital_count), dmft=dmft)

    def require_no_order(self, table: str) -> None:
        if self.lattice and self.lattice.is_ordered:
            raise InputError(f"[{table}] is for the state without order. Remove it, or lattice.order.")
