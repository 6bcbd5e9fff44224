"""Compiled functions, with a cache that nodes can share and that cannot fail."""

import hashlib
import inspect
from collections.abc import Callable, Container
from functools import cache, cached_property, partial
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
import numpy as np
from numba.core.registry import cpu_target

from hpcnrg.arrays import Precision

PRECISIONS: tuple[Precision, ...] = (np.float64, np.float32)


@cache
def _variant(source: str) -> str:
    """A digest of all that the machine code of a source file depends on."""
    processor = cpu_target.target_context.codegen().magic_tuple()
    inlined = (Path(__file__).with_name(name) for name in ("native.py", "blocks.py", "pair_loops.py"))
    texts = [path.read_bytes() for path in (Path(source), *inlined) if path.is_file()]
    return hashlib.sha256(repr((processor, numba.__version__, texts)).encode()).hexdigest()[:12]


class Compiled:
    """A function that is compiled, or read from the cache, when it is first needed. So an import takes no time.

    The one `signature` makes each call check the types and the contiguity of its arguments.
    """

    def __init__(self, signature: str, function: Any, precision: Precision | None = None) -> None:
        # numba names its files for the function, and numbers the variants without a lock. Two nodes could take the
        # same number, and one would then run the other's code.
        function.__qualname__ += f"_{_variant(inspect.getfile(function))}"
        self.signature, self.function, self.precision = signature, function, precision
        KERNELS.append(self)

    @cached_property
    def machine_code(self) -> Any:
        options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
        try:
            return numba.njit(self.signature, cache=True, **options)(self.function)
        except Exception:  # no folder to cache in, a full one, or a damaged cache. Any other error recurs below
            return numba.njit(self.signature, **options)(self.function)

    def __call__(self, *arguments: Any) -> Any:
        return self.machine_code(*arguments)

    @property
    def _numba_type_(self) -> Any:
        """By this, other compiled functions can call it."""
        return numba.typeof(self.machine_code)


KERNELS: list[Compiled] = []  # of the modules imported so far


def compiled(signature: str) -> Callable[[Any], Compiled]:
    return partial(Compiled, signature)


def in_each_precision(signature: str) -> Callable[[Any], dict[Precision, Compiled]]:
    """For a signature in which `real` stands for float64 or float32."""

    def variant(function: Any, precision: Precision) -> Compiled:
        own = FunctionType(function.__code__, function.__globals__)
        own.__qualname__ += f"_{precision.__name__}"
        return Compiled(signature.replace("real", precision.__name__), own, precision)

    return lambda function: {precision: variant(function, precision) for precision in PRECISIONS}


def compile_all(precisions: Container[Precision] = PRECISIONS) -> list[Any]:
    return [x.machine_code for x in KERNELS if x.precision is None or x.precision in precisions]
