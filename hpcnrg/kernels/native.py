"""What numba lacks: vectors that stay in registers, and gemm on addresses. Both follow the type of their arrays."""

from typing import Any

import llvmlite.binding
import numba
import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import get_cython_function_address, models, register_model

from hpcnrg.arrays import Array, Precision


def _has_avx512() -> bool:
    features = numba.config.CPU_FEATURES  # type: ignore[attr-defined]
    return "+avx512f" in (get_host_cpu_features() if features is None else features)


# The loops work on bundles of DEPTH vectors, and keep four of them, one for each slice of a stencil. Twelve sums
# hide the latency of the FMA, and leave just enough of AVX2's sixteen registers for the operands.
DEPTH = 3
_VECTOR_BITS = 512 if _has_avx512() else 256
_CACHE_LINE = 64  # bytes

intrinsic: Any = numba.extending.intrinsic  # it drops the first argument, which its annotations do not say


def lane_count(precision: Precision) -> int:
    return _VECTOR_BITS // np.finfo(precision).bits


class _Bundle(types.Type):
    def __init__(self, number: Any) -> None:
        super().__init__(name=f"Bundle({number})")
        self.number, self.lanes = number, _VECTOR_BITS // number.bitwidth

    def vector(self, number: Any = None) -> Any:
        """Its type in LLVM, or that of as many other numbers."""
        return ir.VectorType(ir.DoubleType() if (number or self.number).bitwidth == 64 else ir.FloatType(), self.lanes)


@register_model(_Bundle)
class _BundleModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ir.ArrayType(kind.vector(), DEPTH))


def _number_address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.gep(context.make_array(signature.args[0])(context, builder, arguments[0]).data, [arguments[1]])


def _vector_addresses(context: Any, builder: Any, signature: Any, arguments: Any, vector: Any) -> list[Any]:
    addresses = [_number_address(context, builder, signature, arguments)]
    while len(addresses) < DEPTH:
        addresses.append(builder.gep(addresses[-1], [arguments[2]]))
    return [builder.bitcast(address, vector.as_pointer()) for address in addresses]


def _vectors(builder: Any, bundle: Any) -> list[Any]:
    return cgutils.unpack_tuple(builder, bundle, DEPTH)


@intrinsic
def lanes_of(_: Any, array: Any) -> Any:
    """How many of its numbers fill a vector. A constant to the compiler."""
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, _Bundle(array.dtype).lanes)


@intrinsic
def zero(_: Any, array: Any) -> Any:
    kind = _Bundle(array.dtype)
    return kind(array), lambda *_: ir.Constant(ir.ArrayType(kind.vector(), DEPTH), None)


@intrinsic
def load(_: Any, array: Any, offset: Any, stride: Any) -> Any:
    """DEPTH vectors, `stride` numbers apart, from `offset` numbers into a contiguous array."""
    kind = _Bundle(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        addresses = _vector_addresses(context, builder, signature, arguments, kind.vector())
        return cgutils.pack_array(builder, [builder.load(address, align=4) for address in addresses])

    return kind(array, types.intp, types.intp), generate


@intrinsic
def store(_: Any, array: Any, offset: Any, stride: Any, bundle: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        addresses = _vector_addresses(context, builder, signature, arguments, bundle.vector())
        for address, vector in zip(addresses, _vectors(builder, arguments[3]), strict=True):
            builder.store(vector, address, align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, types.intp, _Bundle(array.dtype)), generate


@intrinsic
def add_bundle(_: Any, array: Any, offset: Any, stride: Any, bundle: Any) -> Any:
    """The array may be of double precision where the bundle is not."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide = bundle.vector(array.dtype)
        addresses = _vector_addresses(context, builder, signature, arguments, wide)
        for address, vector in zip(addresses, _vectors(builder, arguments[3]), strict=True):
            term = vector if array.dtype == bundle.number else builder.fpext(vector, wide)
            builder.store(builder.fadd(builder.load(address, align=4), term), address, align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, types.intp, bundle), generate


@intrinsic
def peek(_: Any, array: Any, offset: Any) -> Any:
    """array[offset], without the test for a negative index."""
    return array.dtype(array, types.intp), lambda *given: given[1].load(_number_address(*given))


@intrinsic
def poke(_: Any, array: Any, offset: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _number_address(context, builder, signature, arguments))
        return context.get_dummy_value()

    return types.none(array, types.intp, array.dtype), generate


@intrinsic
def scaled_sum(_: Any, factor: Any, bundle: Any, total: Any) -> Any:
    """total + factor bundle, fused."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, integer = bundle.vector(), ir.IntType(32)
        first = builder.insert_element(vector(ir.Undefined), arguments[0], integer(0))
        spread = builder.shuffle_vector(first, vector(ir.Undefined), ir.VectorType(integer, bundle.lanes)(None))
        name = f"llvm.fmuladd.v{bundle.lanes}f{bundle.number.bitwidth}"
        function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(vector, [vector] * 3), name)
        operands = zip(_vectors(builder, arguments[1]), _vectors(builder, arguments[2]), strict=True)
        return cgutils.pack_array(builder, [builder.call(function, [spread, *pair]) for pair in operands])

    return bundle(bundle.number, bundle, bundle), generate


@intrinsic
def add_powers(_: Any, array: Any, offset: Any, factor: Any, x: Any) -> Any:
    """array[offset + k] += factor x^k for k = 0..3, as one vector."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        four, (factor, x) = ir.VectorType(ir.DoubleType(), 4), arguments[2:]
        factors, powers, square = four(ir.Undefined), four(ir.Undefined), builder.fmul(x, x)
        for k, power in enumerate((x.type(1.0), x, square, builder.fmul(square, x))):
            factors = builder.insert_element(factors, factor, ir.IntType(32)(k))
            powers = builder.insert_element(powers, power, ir.IntType(32)(k))
        address = builder.bitcast(_number_address(context, builder, signature, arguments), four.as_pointer())
        builder.store(builder.fadd(builder.load(address, align=8), builder.fmul(factors, powers)), address, align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, types.float64, types.float64), generate


@njit(inline="always")
def no_sums(like: Array) -> tuple:
    return zero(like), zero(like), zero(like), zero(like)


@njit(inline="always")
def accumulate(sums: tuple, coefficients: Array, at: int, data: Array, offset: int, stride: int, count: int) -> tuple:
    """Add `count` consecutive bundles of `data` to four sums, each times its four coefficients."""
    s0, s1, s2, s3 = sums
    for n in range(count):
        x = load(data, offset + n * lanes_of(data), stride)
        s0 = scaled_sum(peek(coefficients, at + 4 * n), x, s0)
        s1 = scaled_sum(peek(coefficients, at + 4 * n + 1), x, s1)
        s2 = scaled_sum(peek(coefficients, at + 4 * n + 2), x, s2)
        s3 = scaled_sum(peek(coefficients, at + 4 * n + 3), x, s3)
    return s0, s1, s2, s3


@njit(inline="always")
def add_four(array: Array, offset: int, step: int, stride: int, sums: tuple) -> None:
    add_bundle(array, offset, stride, sums[0])
    add_bundle(array, offset + step, stride, sums[1])
    add_bundle(array, offset + 2 * step, stride, sums[2])
    add_bundle(array, offset + 3 * step, stride, sums[3])


@njit(inline="always")
def round_up(count: int, unit: int) -> int:
    return -(-count // unit) * unit


@njit
def aligned_zeros(size: int, like: Array) -> Array:
    """Starts on a cache line, so that no vector straddles two."""
    numbers = np.zeros(size + _CACHE_LINE // like.itemsize, like.dtype)
    start = -np.int64(numbers.ctypes.data) % _CACHE_LINE // like.itemsize
    return numbers[start : start + size]


def _from_blas(name: str) -> Any:
    """A named symbol, unlike a ctypes pointer, can be cached."""
    llvmlite.binding.add_symbol(f"hpcnrg_{name}", get_cython_function_address("scipy.linalg.cython_blas", name))
    return types.ExternalFunction(f"hpcnrg_{name}", types.void(*[types.int64] * 13))


dgemm, sgemm = _from_blas("dgemm"), _from_blas("sgemm")
