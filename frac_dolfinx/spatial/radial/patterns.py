"""Symmetric sparsity patterns for the pairs of dofs that one rank has to compute."""

from typing import NamedTuple

import numpy as np

from ...common.arrays import Floats, Ints, Mask
from ...numerics.jit import compiled, inlined, larger


class Pattern(NamedTuple):
    """Compressed rows over all dofs, with ascending columns."""

    starts: Ints
    columns: Ints


@inlined
def within_reach(x: Floats, reach: Floats, i: int, j: int) -> bool:
    """Return whether two dofs are closer than the larger of their reaches."""
    square = 0.0
    for axis in range(x.shape[1]):
        square += (x[i, axis] - x[j, axis]) ** 2
    return square < larger(reach[i], reach[j]) ** 2


@compiled
def make_pattern(
    rectangles: Ints, active: Mask, owned: Mask, x: Floats, reach: Floats, close_only: bool
) -> tuple[Pattern, Mask]:
    """Return the pairs of active dofs that hold an owned one, and which are within reach.

    `rectangles` are ranges of rows and of columns, sorted by their first column.
    """
    starts = np.zeros(len(x) + 1, dtype=np.int64)
    columns, close = np.empty(0, dtype=np.int32), np.empty(0, dtype=np.bool_)
    for filling in (False, True):
        cursors = starts.copy()
        for r in range(len(rectangles)):
            for i in range(rectangles[r, 0], rectangles[r, 1]):
                if not active[i]:
                    continue
                k = cursors[i]
                for j in range(rectangles[r, 2], rectangles[r, 3]):
                    if active[j] and (owned[i] or owned[j]):
                        is_close = (filling or close_only) and within_reach(x, reach, i, j)
                        if is_close or not close_only:
                            if filling:
                                columns[k], close[k] = j, is_close
                            k += 1
                cursors[i] = k
        if not filling:
            for i in range(len(x)):
                starts[i + 1] = starts[i] + cursors[i]
            columns, close = np.empty(starts[-1], np.int32), np.empty(starts[-1], np.bool_)
    return Pattern(starts, columns), close


@compiled
def add_transpose(pattern: Pattern, values: Floats) -> None:
    """Turn the values of H into those of H + Hᵀ."""
    starts, columns = pattern
    cursors = starts.copy()
    for i in range(len(starts) - 1):
        for k in range(cursors[i], starts[i + 1]):
            mirror = cursors[columns[k]]
            values[k] = values[mirror] = values[k] + values[mirror]
            cursors[columns[k]] += 1


@compiled
def owned_rows(
    pattern: Pattern, values: Floats, position: Ints, local_row: Ints, starts: Ints, indices: Ints
) -> Floats:
    """Return the owned rows of a symmetric matrix in PETSc's numbering, and fill their indices.

    Reading the rows as columns, in the order `position` of that numbering, sorts them for free.
    """
    cursors, entries = starts.copy(), np.empty(len(indices))
    for number in range(len(position)):
        for k in range(pattern.starts[position[number]], pattern.starts[position[number] + 1]):
            row = local_row[pattern.columns[k]]
            if row >= 0:
                indices[cursors[row]], entries[cursors[row]] = number, values[k]
                cursors[row] += 1
    return entries
