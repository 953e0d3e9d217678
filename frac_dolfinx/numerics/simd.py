"""A Numba type for SIMD vectors of 16 numbers, with arithmetic, loads and stores.

Formulas are written as for scalars. A scalar operand is broadcast to the type of the vector, so the
same code runs in single and in double precision. Comparisons give vectors of booleans, which
`where` takes as its mask.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ..compat import numba_codegen
from .jit import inlined

WIDTH = 16
"""The number of elements in a SIMD vector."""
_CACHE_LINE = 64
"""The size of a cache line in bytes, to which `aligned_zeros` aligns its arrays."""

type SimdVector = Any
"""Annotates a SIMD vector of `WIDTH` numbers in compiled code."""


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> Any:
    """Return an array of zeros that starts on a cache line, for fast SIMD loads and stores."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.zeros(size + _CACHE_LINE, np.uint8)
    return buffer[-buffer.ctypes.data % _CACHE_LINE :][:size].view(dtype).reshape(shape)


class SimdVectorType(types.Type):
    """The Numba type of a SIMD vector with `WIDTH` elements of the scalar type `dtype`."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"simd_vector({dtype})")


@register_model(SimdVectorType)
class _SimdVectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: SimdVectorType) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, WIDTH))


def _first_vector_type(*kinds: Any) -> SimdVectorType | None:
    return next((kind for kind in kinds if isinstance(kind, SimdVectorType)), None)


def _as_vector(context: Any, builder: Any, value: Any, kind: Any, target: SimdVectorType) -> Any:
    vector = context.get_value_type(target)
    if not isinstance(kind, SimdVectorType):
        scalar = context.cast(builder, value, kind, target.dtype)
        first = builder.insert_element(vector(None), scalar, numba_codegen.int32_t(0))
        return builder.shuffle_vector(
            first, first, ir.VectorType(numba_codegen.int32_t, WIDTH)(None)
        )
    if kind == target:
        return value
    is_wider = target.dtype.bitwidth > kind.dtype.bitwidth
    return (builder.fpext if is_wider else builder.fptrunc)(value, vector)


def _define_operators(
    functions: tuple[Any, ...], emit: Callable[..., Any], result: Any = None
) -> None:
    """Register binary operators on SIMD vectors with Numba.

    `emit(builder, is_float, a, b)` generates the LLVM instruction. `result` is the return type, if
    that differs from the type of the operands.
    """

    def typer(a: Any, b: Any) -> Any:
        vector_type = _first_vector_type(a, b)
        if vector_type and all(
            kind == vector_type or isinstance(kind, types.Number) for kind in (a, b)
        ):
            return result or vector_type
        return None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector_type = _first_vector_type(*signature.args)
        assert vector_type is not None
        pairs = zip(values, signature.args, strict=True)
        operands = (_as_vector(context, builder, value, kind, vector_type) for value, kind in pairs)
        return emit(builder, isinstance(vector_type.dtype, types.Float), *operands)

    for function in functions:
        type_callable(function)(lambda _: typer)
        for kinds in (
            (SimdVectorType, SimdVectorType),
            (SimdVectorType, types.Number),
            (types.Number, SimdVectorType),
        ):
            lower_builtin(function, *kinds)(lower)


def _instruction(name: str) -> Callable[..., Any]:
    def emit(builder: Any, is_float: bool, a: Any, b: Any) -> Any:
        if is_float:
            return getattr(builder, f"f{name}")(a, b, flags=["contract"])
        return getattr(builder, name)(a, b)

    return emit


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, _, a, b: builder.fcmp_ordered(symbol, a, b)


for _name, _code in {
    **{name: name for name in ("add", "sub", "mul", "and_", "or_")},
    **{"truediv": "div", "lshift": "shl", "rshift": "ashr"},
}.items():
    _in_place = getattr(operator, f"i{_name.rstrip('_')}")
    _define_operators((getattr(operator, _name), _in_place), _instruction(_code))
for _name, _code in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _define_operators(
        (getattr(operator, _name),), _comparison(_code), SimdVectorType(types.boolean)
    )


def _pointer(context: Any, builder: Any, kind: Any, array: Any, index_kind: Any, index: Any) -> Any:
    is_tuple = isinstance(index_kind, types.BaseTuple)
    values = numba_codegen.unpack_tuple(builder, index) if is_tuple else [index]
    kinds = index_kind if is_tuple else [index_kind]
    indices = [context.cast(builder, *pair, types.intp) for pair in zip(values, kinds, strict=True)]
    indices += [numba_codegen.intp_t(0)] * (kind.ndim - len(indices))
    view = context.make_array(kind)(context, builder, array)
    first = numba_codegen.get_item_pointer(context, builder, kind, view, indices)
    return builder.bitcast(first, context.get_value_type(SimdVectorType(kind.dtype)).as_pointer())


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Return `WIDTH` consecutive items of a C-contiguous array, from `index` on, as a SIMD vector.

    Trailing indices that `index` omits are 0.
    """

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        pointer = _pointer(context, builder, array, values[0], index, values[1])
        return builder.load(
            pointer, align=1, typ=context.get_value_type(SimdVectorType(array.dtype))
        )

    return (SimdVectorType(array.dtype)(array, index), generate) if array.layout == "C" else None


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write a SIMD vector to `WIDTH` consecutive items of a C-contiguous array, from `index` on."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        pointer = _pointer(context, builder, array, values[0], index, values[1])
        builder.store(
            _as_vector(context, builder, values[2], vector, vector_type), pointer, align=1
        )

    vector_type = SimdVectorType(array.dtype)
    return (types.void(array, index, vector), generate) if array.layout == "C" else None


@intrinsic
def like(_: Any, model: Any, value: Any) -> Any:
    """Convert `value` to a SIMD vector with the element type of `model`, an array or a vector.

    If `model` is a scalar, `value` is returned unchanged.
    """
    if isinstance(model, types.Number):
        return value(model, value), lambda context, builder, signature, values: values[1]

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _as_vector(context, builder, values[1], value, signature.return_type)

    return SimdVectorType(model.dtype)(model, value), generate


@intrinsic
def where(_: Any, mask: Any, yes: Any, no: Any) -> Any:
    """Select elementwise between SIMD vectors: `yes` where `mask` is true, and `no` elsewhere."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        pairs = (values[1], yes), (values[2], no)
        return builder.select(
            values[0], *(_as_vector(context, builder, *p, vector_type) for p in pairs)
        )

    vector_type: Any = _first_vector_type(yes, no)
    return vector_type(mask, yes, no), generate


@intrinsic
def bitmask(_: Any, mask: Any) -> Any:
    """Return an integer whose bit k is set if element k of the boolean SIMD vector is true."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.zext(builder.bitcast(values[0], ir.IntType(WIDTH)), ir.IntType(64))

    return types.int64(mask), generate


@intrinsic
def total(_: Any, operand: Any) -> Any:
    """Return the sum of the elements of a SIMD vector, as a float64."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        vector, half = values[0], WIDTH
        while half := half // 2:
            mask = ir.VectorType(numba_codegen.int32_t, half)
            halves = (mask(list(range(start, start + half))) for start in (0, half))
            vector = builder.fadd(
                *(builder.shuffle_vector(vector, vector, indices) for indices in halves)
            )
        result = builder.extract_element(vector, numba_codegen.int32_t(0))
        return context.cast(builder, result, operand.dtype, types.float64)

    return types.float64(operand), generate


@intrinsic
def sqrt(_: Any, operand: Any) -> Any:
    """Return the elementwise square root of a SIMD vector."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        name, vector = f"llvm.sqrt.v{WIDTH}f{operand.dtype.bitwidth}", values[0].type
        kind = ir.FunctionType(vector, [vector])
        return builder.call(
            numba_codegen.get_or_insert_function(builder.module, kind, name), values
        )

    return operand(operand), generate


@intrinsic
def bitcast(_: Any, value: Any) -> Any:
    """Reinterpret the bits of floats as integers, or the reverse, for a scalar or a SIMD vector."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(signature.return_type))

    scalar = value.dtype if isinstance(value, SimdVectorType) else value
    other = getattr(
        types, f"{'int' if isinstance(scalar, types.Float) else 'float'}{scalar.bitwidth}"
    )
    return (SimdVectorType(other) if isinstance(value, SimdVectorType) else other)(value), generate


@inlined
def minimum(a: SimdVector, b: SimdVector) -> SimdVector:
    """Return the elementwise minimum of two SIMD vectors."""
    return where(a < b, a, b)


@inlined
def maximum(a: SimdVector, b: SimdVector) -> SimdVector:
    """Return the elementwise maximum of two SIMD vectors."""
    return where(a > b, a, b)
