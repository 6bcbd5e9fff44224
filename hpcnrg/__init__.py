"""Multipoint NRG for quantum impurity models. The names below are the whole public API (docs/python.md)."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hpcnrg.errors import HpcnrgError, InputError
from hpcnrg.version import VERSION as __version__

if TYPE_CHECKING:
    from hpcnrg.api.plot import plot
    from hpcnrg.api.run import run
    from hpcnrg.api.solver import ImpuritySolver
    from hpcnrg.api.stored import StoredVertex
    from hpcnrg.model.algebra import LocalSystem, Operator
    from hpcnrg.store.result import Result, load

__all__ = [
    "HpcnrgError",
    "ImpuritySolver",
    "InputError",
    "LocalSystem",
    "Operator",
    "Result",
    "StoredVertex",
    "__version__",
    "load",
    "plot",
    "run",
]

# Imported on first use, so that the command line starts at once and `load` compiles nothing.
_HOMES = {"run": "api.run", "plot": "api.plot", "ImpuritySolver": "api.solver", "StoredVertex": "api.stored"}
_HOMES |= dict.fromkeys(["LocalSystem", "Operator"], "model.algebra")
_HOMES |= dict.fromkeys(["Result", "load"], "store.result")


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'hpcnrg' has no attribute {name!r}")
    return getattr(import_module(f"hpcnrg.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
