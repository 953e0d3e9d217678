"""Functions of a positive number as cubics, on equal cells in each octave.

The upper bits of a float are the number of its cell, and the lower ones its place there.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ..common.arrays import Floats
from ..compat import numba_codegen
from .jit import inlined, larger, smaller
from .simd import WIDTH, SimdVector, SimdVectorType, aligned_zeros, bitcast, maximum, minimum

_FLUSH_TO_ZERO = 1e-30
"""Smaller coefficients would become subnormal in single precision, which is slow."""


class CubicTable(NamedTuple):
    """Some functions. Beyond the cells each keeps its first or its last value.

    Attributes:
        coefficients: [function, cell, power] of the mantissa's excess over that of the cell.
        factor: Takes the start of the first cell to 1.
        top: The largest such product that has a cell.
        shift: The number of lower bits.
        one: The bits of 1.
    """

    coefficients: Floats
    inverse_start: float
    upper_limit: float
    position_bits: int
    bits_of_one: int

    def in_precision(self, dtype: Any) -> "CubicTable":
        """Return a copy for lanes of this type."""
        old, new = np.finfo(self.coefficients.dtype), np.finfo(dtype)
        values = aligned_zeros(self.coefficients.shape, dtype)
        values[:] = self.coefficients
        if new.bits < old.bits:
            values[np.abs(values) < _FLUSH_TO_ZERO] = 0
        position_bits, bits_of_one = (
            self.position_bits + new.nmant - old.nmant,
            new.maxexp - 1 << new.nmant,
        )
        return self._replace(
            coefficients=values, position_bits=position_bits, bits_of_one=bits_of_one
        )


def make_cubic_table(coefficients: Floats, start: float, cells_per_octave: int) -> CubicTable:
    """Return functions that begin at `start`, given [function, cell, power] on [0, 1]."""
    upper_limit = 2.0 ** (coefficients.shape[1] // cells_per_octave) * (1 - 2.0**-20)
    scaled = np.ascontiguousarray(coefficients * float(cells_per_octave) ** np.arange(4))
    return CubicTable(
        scaled, 1 / start, upper_limit, 53 - cells_per_octave.bit_length(), 1023 << 52
    )


NO_TABLE = make_cubic_table(np.zeros((0, 0, 4)), 1.0, 1)


@intrinsic
def _gather_coefficients(_: Any, array: Any, function: Any, cells: Any) -> Any:
    """Return each power's coefficients. Loading whole cells is faster than four gathers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        view, zero = context.make_array(array)(context, builder, values[0]), numba_codegen.intp_t(0)
        row = context.cast(builder, values[1], function, types.intp)
        first = numba_codegen.get_item_pointer(context, builder, array, view, [row, zero, zero])
        cubic = ir.VectorType(context.get_value_type(array.dtype), 4)
        first = builder.bitcast(first, cubic.as_pointer())

        def shuffled(a: Any, b: Any, indices: list[int]) -> Any:
            return builder.shuffle_vector(
                a, b, ir.VectorType(numba_codegen.int32_t, len(indices))(indices)
            )

        def loaded(element: int) -> Any:
            cell = builder.extract_element(values[2], numba_codegen.int32_t(element))
            return builder.load(builder.gep(first, [cell], source_etype=cubic), align=1, typ=cubic)

        # These shuffles stay within blocks of four lanes, as the processor's quick ones do.
        eight, blocks = list(range(8)), range(0, WIDTH, 4)
        a, b, c, d = (
            shuffled(
                shuffled(loaded(element), loaded(element + 4), eight),
                shuffled(loaded(element + 8), loaded(element + 12), eight),
                list(range(WIDTH)),
            )
            for element in range(4)
        )

        def mixed(x: Any, y: Any, pattern: tuple[int, ...]) -> Any:
            return shuffled(x, y, [block + index for block in blocks for index in pattern])

        results = []
        for half in (0, 2):
            pattern = half, WIDTH + half, half + 1, WIDTH + half + 1
            pair = mixed(a, b, pattern), mixed(c, d, pattern)
            results += [mixed(*pair, (k, k + 1, WIDTH + k, WIDTH + k + 1)) for k in (0, 2)]
        return context.make_tuple(builder, signature.return_type, results)

    return types.UniTuple(SimdVectorType(array.dtype), 4)(array, function, cells), generate


@inlined
def at_vector(table: CubicTable, function: int, x: SimdVector) -> SimdVector:
    """Return a function's values, in the precision of the table."""
    bits = (
        bitcast(minimum(maximum(x * table.inverse_start, 1.0), table.upper_limit))
        - table.bits_of_one
    )
    y = bitcast(bits & (1 << table.position_bits) - 1 | table.bits_of_one) - 1
    c = _gather_coefficients(table.coefficients, function, bits >> table.position_bits)
    return c[0] + y * (c[1] + y * (c[2] + y * c[3]))


@inlined
def at_point(table: CubicTable, function: int, x: float) -> float:
    """Return a function's value, from a table in double precision."""
    bits = (
        bitcast(smaller(larger(x * table.inverse_start, 1.0), table.upper_limit))
        - table.bits_of_one
    )
    y = bitcast(bits & (1 << table.position_bits) - 1 | table.bits_of_one) - 1
    c = table.coefficients[np.uint64(function), np.uint64(bits >> table.position_bits)]
    return c[0] + y * (c[1] + y * (c[2] + y * c[3]))


@inlined
def next_breakpoint(table: CubicTable, x: float, pieces: int) -> float:
    """Return the end of the piece after x, if each octave has so many: a power of two."""
    # Rounding must not take an end for a place before it.
    bits, width = bitcast(x * table.inverse_start * (1 + 1e-14)), (1 << 52) // pieces
    return bitcast((bits | width - 1) + 1) / table.inverse_start
