"""Distribute the nodes of a grid in slabs, and transform along all axes without gathering them."""

import math
from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from dolfinx import fem

from ...common.arrays import Floats, Ints, Mask
from ...common.parallel import own_share, shares
from ...common.scalars import zeros
from ...linalg.matrices import new_vector
from ...spaces.grid import UniformGrid

type AxisTransform = Callable[[Floats, int], Floats]
"""Transforms an array along one axis, whose length may change."""


def with_two_axes(values: Ints, leading: int) -> tuple[int, ...]:
    """Return a value for each axis of a slab. A 1D grid gets a first axis with this value."""
    return (leading,) * (len(values) == 1) + tuple(values.tolist())


class Rows:
    """Moves dof values to an array whose first axis is shared out among the ranks, and back.

    Args:
        V: The function space.
        shape: The shape of the whole array.
        dofs: The global numbers of some dofs.
        places: The flat index in the whole array for each of `dofs`. Other entries are zero.
    """

    def __init__(
        self, V: fem.FunctionSpace, shape: tuple[int, ...], dofs: Ints, places: Ints
    ) -> None:
        self.comm, self.shape = V.mesh.comm, shape
        self._array = zeros(len(own_share(self.comm, shape[0])), *shape[1:])
        sizes = self._array.size, math.prod(shape)
        self._vector = PETSc.Vec().createWithArray(self._array.reshape(-1), sizes, comm=self.comm)
        sources, targets = (
            PETSc.IS().createGeneral(x.astype(PETSc.IntType), self.comm) for x in (dofs, places)
        )
        self._scatter = PETSc.Scatter().create(new_vector(V), sources, self._vector, targets)

    def spread(self, x: PETSc.Vec) -> Floats:
        """Return this rank's rows, in an array that the next call overwrites. Collective."""
        self._array[:] = 0.0
        self._scatter.scatter(x, self._vector)
        return self._array

    def add_to(self, y: PETSc.Vec, rows: Floats) -> None:
        """Add each entry of the array to its dof in `y`. Collective."""
        self._array[:] = rows
        self._vector.stateIncrease()
        self._scatter.scatter(self._vector, y, addv=True, mode=True)


class Slabs(Rows):
    """The inner nodes of a grid, or all nodes of a periodic grid, in slabs along the first axis.

    After `forward`, a rank holds a share of the last axis in place of the first.

    Attributes:
        grid: The grid.
        is_inner: Whether each owned dof has a whole basis function, and so a place in the slabs.
    """

    def __init__(self, grid: UniformGrid, is_inner: Mask) -> None:
        self.grid, self.is_inner = grid, is_inner
        dofs, margin = np.flatnonzero(is_inner), int(not grid.is_periodic)
        places = np.ravel_multi_index(tuple(grid.nodes[dofs].T - margin), grid.counts - margin)
        first = grid.V.dofmap.index_map.local_range[0]
        super().__init__(grid.V, with_two_axes(grid.counts - margin, 1), first + dofs, places)

    def forward(
        self, rows: Floats, transform: AxisTransform, row_count: int | None = None
    ) -> Floats:
        """Transform along all axes, from the last axis to the first. Collective.

        `rows` is this rank's share of `row_count` rows, by default of those of the grid.
        """
        last = rows.ndim - 1
        array = self._to_columns(transform(rows, last), row_count or self.shape[0])
        for axis in reversed(range(last)):
            array = transform(array, axis)
        return array

    def backward(self, columns: Floats, transform: AxisTransform, column_count: int) -> Floats:
        """Undo `forward`, whose result has `column_count` entries on its last axis. Collective."""
        for axis in range(columns.ndim - 1):
            columns = transform(columns, axis)
        return transform(self._to_rows(columns, column_count), columns.ndim - 1)

    def _to_columns(self, rows: Floats, row_count: int) -> Floats:
        if (comm := self.comm).size == 1:
            return rows
        blocks = np.split(rows, shares(comm, rows.shape[-1])[1:-1], axis=-1)
        result = np.empty((row_count, *blocks[comm.rank].shape[1:]), rows.dtype)
        counts = np.diff(shares(comm, row_count)) * math.prod(result.shape[1:])
        sent = np.concatenate([block.ravel() for block in blocks])
        comm.Alltoallv([sent, [block.size for block in blocks]], [result, counts])
        return result

    def _to_rows(self, columns: Floats, column_count: int) -> Floats:
        if (comm := self.comm).size == 1:
            return columns
        shape = len(own_share(comm, len(columns))), *columns.shape[1:-1]
        widths = np.diff(shares(comm, column_count))
        received = np.empty(math.prod(shape) * column_count, columns.dtype)
        sent = np.diff(shares(comm, len(columns))) * math.prod(columns.shape[1:])
        counts = widths * math.prod(shape)
        comm.Alltoallv([np.ascontiguousarray(columns), sent], [received, counts])
        blocks = zip(np.split(received, np.cumsum(counts)[:-1]), widths, strict=True)
        return np.concatenate([block.reshape(*shape, width) for block, width in blocks], axis=-1)
