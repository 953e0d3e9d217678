"""Sixteen numbers that compiled code treats as one, and the processor as a few registers.

Formulas are written as for scalars. A scalar that meets lanes takes on their type, so the same
code runs in single and in double precision. Comparisons give lanes of booleans, for `where`.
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
_LINE = 64

type Lanes = Any


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> Any:
    """Return an array whose lanes do not straddle the cache's lines."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.zeros(size + _LINE, np.uint8)
    return room[-room.ctypes.data % _LINE :][:size].view(dtype).reshape(shape)


class LanesType(types.Type):
    """Numba's type for lanes of a scalar type."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"lanes({dtype})")


@register_model(LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LanesType) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, WIDTH))


def _first_lanes(*kinds: Any) -> LanesType | None:
    return next((kind for kind in kinds if isinstance(kind, LanesType)), None)


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any, target: LanesType) -> Any:
    vector = context.get_value_type(target)
    if not isinstance(kind, LanesType):
        scalar = context.cast(builder, value, kind, target.dtype)
        first = builder.insert_element(vector(None), scalar, numba_codegen.int32_t(0))
        return builder.shuffle_vector(
            first, first, ir.VectorType(numba_codegen.int32_t, WIDTH)(None)
        )
    if kind == target:
        return value
    is_wider = target.dtype.bitwidth > kind.dtype.bitwidth
    return (builder.fpext if is_wider else builder.fptrunc)(value, vector)


def _define(functions: tuple[Any, ...], emit: Callable[..., Any], result: Any = None) -> None:
    """Teach Numba some binary operators, given the instruction for each scalar type."""

    def typer(a: Any, b: Any) -> Any:
        own = _first_lanes(a, b)
        if own and all(kind == own or isinstance(kind, types.Number) for kind in (a, b)):
            return result or own
        return None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        own = _first_lanes(*signature.args)
        assert own is not None
        pairs = zip(values, signature.args, strict=True)
        operands = (_as_lanes(context, builder, value, kind, own) for value, kind in pairs)
        return emit(builder, isinstance(own.dtype, types.Float), *operands)

    for function in functions:
        type_callable(function)(lambda _: typer)
        for kinds in (LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType):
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
    _define((getattr(operator, _name), _in_place), _instruction(_code))
for _name, _code in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
    _define((getattr(operator, _name),), _comparison(_code), LanesType(types.boolean))


def _pointer(context: Any, builder: Any, kind: Any, array: Any, index_kind: Any, index: Any) -> Any:
    is_tuple = isinstance(index_kind, types.BaseTuple)
    values = numba_codegen.unpack_tuple(builder, index) if is_tuple else [index]
    kinds = index_kind if is_tuple else [index_kind]
    indices = [context.cast(builder, *pair, types.intp) for pair in zip(values, kinds, strict=True)]
    indices += [numba_codegen.intp_t(0)] * (kind.ndim - len(indices))
    view = context.make_array(kind)(context, builder, array)
    first = numba_codegen.get_item_pointer(context, builder, kind, view, indices)
    return builder.bitcast(first, context.get_value_type(LanesType(kind.dtype)).as_pointer())


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Return the items of a contiguous array from `index` on. Missing indices are 0."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        pointer = _pointer(context, builder, array, values[0], index, values[1])
        return builder.load(pointer, align=1, typ=context.get_value_type(LanesType(array.dtype)))

    return (LanesType(array.dtype)(array, index), generate) if array.layout == "C" else None


@intrinsic
def store(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Set the items that `load` reads."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        pointer = _pointer(context, builder, array, values[0], index, values[1])
        builder.store(_as_lanes(context, builder, values[2], lanes, own), pointer, align=1)

    own = LanesType(array.dtype)
    return (types.void(array, index, lanes), generate) if array.layout == "C" else None


@intrinsic
def like(_: Any, model: Any, value: Any) -> Any:
    """Return a value as lanes with the precision of an array or of lanes. By a scalar it stays."""
    if isinstance(model, types.Number):
        return value(model, value), lambda context, builder, signature, values: values[1]

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _as_lanes(context, builder, values[1], value, signature.return_type)

    return LanesType(model.dtype)(model, value), generate


@intrinsic
def where(_: Any, mask: Any, yes: Any, no: Any) -> Any:
    """Return `yes` in the lanes of the mask, and `no` in the others."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        pairs = (values[1], yes), (values[2], no)
        return builder.select(values[0], *(_as_lanes(context, builder, *p, own) for p in pairs))

    own: Any = _first_lanes(yes, no)
    return own(mask, yes, no), generate


@intrinsic
def chosen(_: Any, mask: Any) -> Any:
    """Return an integer with a bit for each lane of the mask."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.zext(builder.bitcast(values[0], ir.IntType(WIDTH)), ir.IntType(64))

    return types.int64(mask), generate


@intrinsic
def total(_: Any, lanes: Any) -> Any:
    """Return the sum of the lanes."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        vector, half = values[0], WIDTH
        while half := half // 2:
            mask = ir.VectorType(numba_codegen.int32_t, half)
            halves = (mask(list(range(start, start + half))) for start in (0, half))
            vector = builder.fadd(*(builder.shuffle_vector(vector, vector, own) for own in halves))
        result = builder.extract_element(vector, numba_codegen.int32_t(0))
        return context.cast(builder, result, lanes.dtype, types.float64)

    return types.float64(lanes), generate


@intrinsic
def root(_: Any, lanes: Any) -> Any:
    """Return the square roots."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        name, vector = f"llvm.sqrt.v{WIDTH}f{lanes.dtype.bitwidth}", values[0].type
        kind = ir.FunctionType(vector, [vector])
        return builder.call(
            numba_codegen.get_or_insert_function(builder.module, kind, name), values
        )

    return lanes(lanes), generate


@intrinsic
def reinterpreted(_: Any, value: Any) -> Any:
    """Return the bits of floats as integers, or the reverse, for a scalar or for lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(signature.return_type))

    scalar = value.dtype if isinstance(value, LanesType) else value
    other = getattr(
        types, f"{'int' if isinstance(scalar, types.Float) else 'float'}{scalar.bitwidth}"
    )
    return (LanesType(other) if isinstance(value, LanesType) else other)(value), generate


@inlined
def lesser(a: Lanes, b: Lanes) -> Lanes:
    """Return the minimum in each lane."""
    return where(a < b, a, b)


@inlined
def greater(a: Lanes, b: Lanes) -> Lanes:
    """Return the maximum in each lane."""
    return where(a > b, a, b)
