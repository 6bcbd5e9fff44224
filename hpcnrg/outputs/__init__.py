"""The one list of outputs, as module:class. They are written in this order, and no other module names them."""

from pkgutil import resolve_name

from hpcnrg.post import Output

_NAMES = [
    "observables:Observables",
    "lattice:LatticeOutput",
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
    "transport:Transport",
]
OUTPUTS: list[type[Output]] = [resolve_name(f"{__name__}.{name}") for name in _NAMES]
