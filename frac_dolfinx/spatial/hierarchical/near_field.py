"""The near field of the hierarchical (H²) matrix, stored as dense panels.

A panel holds the near-field rows of one group of owned dofs, namely those in one box of the tree.
An entry between two owned dofs is stored once and serves both rows. So a matrix-vector product
reads about a third of the memory that a CSR matrix would need.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...common.arrays import Floats, Ints, expand, starts_of
from ...numerics.jit import compiled
from ...numerics.simd import WIDTH, like, load, store, total
from ..block_layout import BlockLayout, make_block_layout
from .neighbourhood import Neighbourhood


class _PanelIndex(NamedTuple):
    """The index arrays of the near field, which stores one dense panel per group of dofs.

    A group is a range of consecutive dofs in one box of the tree, and its panel holds their rows.

    Attributes:
        dofs: The first dof of each group.
        column_starts: Where each group's columns start in `columns`.
        value_starts: Where each group's panel starts in the array of values.
        columns: The dof of each column of each panel.
    """

    dofs: Ints
    column_starts: Ints
    value_starts: Ints
    columns: Ints


class NearField:
    """The symmetric near-field matrix H + Hᵀ, of which only H is stored, in dense panels.

    Attributes:
        size: The number of stored values.
        values: The values of H, after `allocate` has been called.
    """

    values: Floats

    def __init__(self, neighbourhood: Neighbourhood) -> None:
        groups, (rows, others) = neighbourhood.groups, neighbourhood.near.T
        pairs = neighbourhood.near[(others >= rows) | ~neighbourhood.is_owned_group[others]]
        # Each pair (row group, column group) of dof groups is one dense block. Sort the blocks by
        # row group, with the diagonal block first within each row group.
        rows, others = pairs.T
        self._pairs = pairs[np.lexsort((others, others != rows, rows))]
        (rows, others), sizes = self._pairs.T, np.diff(groups)
        counts = np.bincount(rows, sizes[others], len(sizes)).astype(np.int64)
        widths = -(-counts // WIDTH) * WIDTH
        self._first_columns = starts_of(sizes[others])[:-1] - starts_of(counts)[rows]
        starts = starts_of(widths), starts_of(widths * sizes)
        self._panels, self.size = (
            _PanelIndex(groups, *starts, np.zeros(0, np.uint32)),
            starts[1][-1],
        )

    def allocate(self) -> BlockLayout:
        """Allocate `values` as zeros, and return the layout of the blocks in that array."""
        (groups, column_starts, value_starts, _), (rows, others) = self._panels, self._pairs.T
        # Each dense panel of rows is padded to a multiple of the SIMD width. The padding columns
        # refer to a dummy dof, numbered after the last real dof.
        columns = np.full(column_starts[-1], groups[-1], dtype=np.uint32)
        which, dofs = expand(groups[others], groups[others + 1])
        columns[(column_starts[rows] + self._first_columns - groups[others])[which] + dofs] = dofs
        self._panels, self.values = self._panels._replace(columns=columns), np.zeros(self.size)
        strides = np.column_stack([np.diff(column_starts)[rows], np.ones_like(rows)])
        layout = make_block_layout(
            groups, self._pairs, value_starts[rows] + self._first_columns, strides
        )
        del self._pairs, self._first_columns
        return layout

    def diagonal_indices(self, dofs: Ints) -> Ints:
        """Return the indices in `values` of the diagonal entries of these owned dofs."""
        groups, column_starts, value_starts, _ = self._panels
        group = np.searchsorted(groups, dofs, "right") - 1
        return value_starts[group] + (dofs - groups[group]) * (np.diff(column_starts)[group] + 1)

    def product(self, x: Floats) -> Floats:
        """Return the product of the near-field matrix with x. Only the owned rows are valid.

        The matrix is H + Hᵀ, where H is the stored half. `x` and the result each end with one dummy
        entry, to which the columns that pad H for SIMD refer.
        """
        return _product(self._panels, self.values, x)

    def compressed(self) -> csr_array:
        """Return the stored half H of the near-field matrix H + Hᵀ, in CSR format without zeros."""
        size, count = self._panels.dofs[-1], np.count_nonzero(self.values)
        rows = np.empty(count), np.empty(count, np.int32), np.zeros(size + 1, np.int32)
        _compress(self._panels, self.values, *rows)
        return csr_array(rows, shape=(size, size))

    @property
    def nbytes(self) -> int:
        """The memory that the near field occupies, in bytes."""
        return self.values.nbytes + sum(array.nbytes for array in self._panels)


@compiled
def _compress(
    panels: _PanelIndex, values: Floats, data: Floats, indices: Ints, starts: Ints
) -> None:
    index = count = 0
    for group in range(len(panels.dofs) - 1):
        panel_columns = panels.columns[
            panels.column_starts[group] : panels.column_starts[group + 1]
        ]
        for row in range(panels.dofs[group], panels.dofs[group + 1]):
            for column in panel_columns:
                if values[index]:
                    data[count], indices[count] = values[index], column
                    count += 1
                index += 1
            starts[row + 1] = count


@compiled
def _product(panels: _PanelIndex, values: Floats, x: Floats) -> Floats:
    dofs, column_starts, value_starts, columns = panels
    y, max_width = np.zeros(len(x)), WIDTH
    for group in range(len(dofs) - 1):
        max_width = max(max_width, column_starts[group + 1] - column_starts[group])
    sources, sums = np.empty(max_width), np.empty(max_width)
    for group in range(len(dofs) - 1):
        panel_columns, index = (
            columns[column_starts[group] : column_starts[group + 1]],
            value_starts[group],
        )
        for c in range(len(panel_columns)):
            sources[c], sums[c] = x[panel_columns[c]], 0.0
        for i in range(dofs[group], dofs[group + 1]):
            row, value = like(x, 0.0), x[i]
            for c in range(0, len(panel_columns), WIDTH):
                entries = load(values, index + c)
                row += entries * load(sources, c)
                store(sums, c, load(sums, c) + value * entries)
            y[i] += total(row)
            index += len(panel_columns)
        for c in range(len(panel_columns)):
            y[panel_columns[c]] += sums[c]
    return y
