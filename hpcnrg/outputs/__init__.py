"""The one list of outputs, and the reading of an input that may have any of their tables."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from pkgutil import resolve_name

from hpcnrg.config import reader
from hpcnrg.post import Input, Output

# As module:class. They are written in this order.
_NAMES = [
    "observables:Observables",
    "lattice:LatticeOutput",
    "energies:EnergiesOutput",
    "superconductor:SuperconductorOutput",
    "chains:Chains",
    "checks:Checks",
    "psfs:Psfs",
    "matsubara:MatsubaraOutput",
    "matsubara:IrreducibleOutput",
    "spectral:Spectral",
    "real_vertex:KeldyshOutput",
    "real_vertex:ZeroTemperatureOutput",
    "asymptotics:Asymptotics",
    "xray:Xas",
    "xray:Rixs",
    "thermodynamics:ThermodynamicsOutput",
    "susceptibility:SusceptibilityOutput",
    "dual_fermions:DualFermionsOutput",
    "transport:Transport",
]
OUTPUTS: list[type[Output]] = [resolve_name(f"{__name__}.{name}") for name in _NAMES]
WholeInput = Input.with_outputs(OUTPUTS)
validated = partial(reader.validated, WholeInput)


def read_input(source: reader.Source, overrides: Sequence[str] = ()) -> tuple[Input, Path]:
    """The input, and the folder that its paths are relative to. Overrides have the form table.key=value."""
    tables, base = reader.read_tables(WholeInput, source, overrides)
    return validated(WholeInput, tables).completed(), base
