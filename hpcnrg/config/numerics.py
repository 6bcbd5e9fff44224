"""The tables that say how to compute. docs/input.md describes their keys."""

from math import log
from typing import Annotated, Literal

from pydantic import Field

from hpcnrg.config.base import Count, NotNegative, Positive, Table
from hpcnrg.errors import InputError

FourOrbitals = Annotated[list[Annotated[int, Field(ge=0)]], Field(min_length=4, max_length=4)]
_DEFAULT_KEEP, _SITE_STATES = 900, 4


class NrgTable(Table):
    Lambda: Annotated[float, Field(gt=1, le=1000)] = 4.0
    nz: Annotated[int, Field(ge=1, le=1024)] = 2
    keep: Count | None = None
    keep_multiplets: Count | None = None
    truncation: Literal["fixed", "adaptive"] = "fixed"
    discretization: Literal["intervals", "fitted"] = "intervals"
    symmetry: Literal["auto", "su2", "abelian", "charge"] = "auto"
    orbital_symmetry: Literal["auto", "rotation", "charge", "parity", "none"] = "auto"
    charge_symmetry: Literal["auto", "su2", "u1"] = "auto"
    interleave: bool | None = None
    sites: Annotated[int, Field(ge=1, le=1000)] | None = None

    @property
    def spacing(self) -> float:
        """Of the levels of all z together, in the logarithm of their energy."""
        return log(self.Lambda) / self.nz

    def completed(self, orbitals: int) -> "NrgTable":
        """The default grows with the states of a site. An equal error would take more: `StatesFit.per_orbital`."""
        if self.keep is not None and self.keep_multiplets is not None:
            raise InputError("nrg.keep and nrg.keep_multiplets are both given. Remove one.")
        return self if self.keep_multiplets else self.with_defaults(keep=_DEFAULT_KEEP * _SITE_STATES ** (orbitals - 1))


class PsfTable(Table):
    bins_per_decade: Annotated[float, Field(ge=1, le=128)] = 12
    binning: Literal["cubic", "rational", "nearest"] = "cubic"
    tolerance: Annotated[float, Field(ge=0, le=1e-4)] = 1e-14
    precision: Literal["double", "single"] = "double"


class AccuracyTable(Table):
    target: Annotated[float, Field(ge=1e-6, le=0.5)] | None = None
    estimate: bool = True

    def completed(self) -> "AccuracyTable":
        """A table that only turns the estimate off asks for no other settings."""
        return self.with_defaults(target=0.01) if self.estimate else self


class VertexTable(Table):
    estimator: Literal["symmetric", "asymmetric", "direct", "none"] = "symmetric"
    convention: Literal["ph", "pp", "ph-crossed"] = "ph"
    irreducible: bool = False
    components: Annotated[list[FourOrbitals], Field(min_length=1)] | None = None
    store: list[Literal["parts", "G_con"]] = Field(default=["parts", "G_con"])


class ParallelTable(Table):
    ranks_per_psf: Count | None = None
    block_groups: Count | None = None
    memory_gb: Positive | None = None


class CheckpointTable(Table):
    interval: NotNegative = 600.0
    io: Literal["auto", "mpio", "per-rank"] = "auto"
