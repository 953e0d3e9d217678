"""Lookup tables of piecewise cubics in x > 0, on equal cells within each octave [2^k, 2^(k+1)].

The upper bits of the float x give the index of its cell, and the lower bits its position in that
cell, so a lookup needs no search and no logarithm.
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
"""Single-precision tables drop coefficients below this, because subnormal arithmetic is slow."""


class CubicTable(NamedTuple):
    """Piecewise cubic functions on a common grid, each continued as a constant beyond the grid.

    Attributes:
        coefficients: [function, cell, power] of the cubics in y, where y is the mantissa of x ·
            `inverse_start` minus the mantissa at the start of the cell.
        inverse_start: 1 / (the start of the first cell).
        upper_limit: The largest value of x · `inverse_start` that lies in a cell.
        position_bits: The number of low bits of a float that give its position within a cell.
        bits_of_one: The bit pattern of the float 1.0, as an integer.
    """

    coefficients: Floats
    inverse_start: float
    upper_limit: float
    position_bits: int
    bits_of_one: int

    def in_precision(self, dtype: Any) -> "CubicTable":
        """Return a copy of the table for SIMD vectors with the floating-point type `dtype`."""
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
    """Return a table whose first cell begins at x = `start`.

    `coefficients[function, cell, power]` are those of cubics in a coordinate that runs from 0 to 1
    across each cell.
    """
    upper_limit = 2.0 ** (coefficients.shape[1] // cells_per_octave) * (1 - 2.0**-20)
    scaled = np.ascontiguousarray(coefficients * float(cells_per_octave) ** np.arange(4))
    return CubicTable(
        scaled, 1 / start, upper_limit, 53 - cells_per_octave.bit_length(), 1023 << 52
    )


NO_TABLE = make_cubic_table(np.zeros((0, 0, 4)), 1.0, 1)
"""An empty table, which stands for None in compiled code."""


@intrinsic
def _gather_coefficients(_: Any, array: Any, function: Any, cells: Any) -> Any:
    """Return array[function, cells, k] for k = 0 to 3, as four SIMD vectors.

    `array` holds the coefficients [function, cell, power] of piecewise cubics, and `cells` is a
    SIMD vector of cell indices. Loading each cell's four coefficients together and transposing is
    faster than four gathers.
    """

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

        # Transpose the loaded coefficients with SIMD shuffles. The helper `mixed` below shuffles
        # only within blocks of four elements, for which processors have fast instructions.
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
    """Evaluate one tabulated function at a SIMD vector x, in the precision of the table."""
    bits = (
        bitcast(minimum(maximum(x * table.inverse_start, 1.0), table.upper_limit))
        - table.bits_of_one
    )
    y = bitcast(bits & (1 << table.position_bits) - 1 | table.bits_of_one) - 1
    c = _gather_coefficients(table.coefficients, function, bits >> table.position_bits)
    return c[0] + y * (c[1] + y * (c[2] + y * c[3]))


@inlined
def at_point(table: CubicTable, function: int, x: float) -> float:
    """Evaluate one tabulated function at a scalar x. The table must be in double precision."""
    bits = (
        bitcast(smaller(larger(x * table.inverse_start, 1.0), table.upper_limit))
        - table.bits_of_one
    )
    y = bitcast(bits & (1 << table.position_bits) - 1 | table.bits_of_one) - 1
    c = table.coefficients[np.uint64(function), np.uint64(bits >> table.position_bits)]
    return c[0] + y * (c[1] + y * (c[2] + y * c[3]))


@inlined
def next_breakpoint(table: CubicTable, x: float, pieces: int) -> float:
    """Return the first point above x of a grid that splits each octave into `pieces` equal parts.

    The octaves are the intervals [a, 2a] that follow each other from the start of the table.
    `pieces` must be a power of two.
    """
    # The factor 1 + 1e-14 keeps an x that is itself a breakpoint from rounding to just below it.
    bits, width = bitcast(x * table.inverse_start * (1 + 1e-14)), (1 << 52) // pieces
    return bitcast((bits | width - 1) + 1) / table.inverse_start
