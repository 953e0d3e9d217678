"""Embed the matrix of an operator on a collapsed subspace in the mixed space."""

from petsc4py import PETSc

import numpy as np

from dolfinx import fem

from ..common.arrays import Floats
from ..linalg.matrices import (
    as_sparse,
    from_rows,
    is_assembled,
    is_sparse,
    new_vector,
    product,
    shell,
)
from ..spaces.dofs import cell_dofs, global_dofs, owned_size, same_space

_DENSE_COPY_LIMIT = 4000
"""A dense block with more rows than this is embedded as a shell matrix, because a sparse copy would
take too much memory."""


class Component:
    """Maps vectors between the mixed space `W` and `V`, its collapsed subspace at `path`."""

    def __init__(self, W: fem.FunctionSpace, path: tuple[int, ...], V: fem.FunctionSpace) -> None:
        self.W, self.V, self.path = W, V, path
        self.restriction: PETSc.Mat | None = None
        if path or not same_space(W, V):
            subspace = W
            for index in path:
                subspace = subspace.sub(index)
            # A dof may be owned by different ranks in the collapsed space and in the mixed space.
            parent = np.zeros(cell_dofs(V).max(initial=-1) + 1, dtype=np.int64)
            parent[cell_dofs(V)] = global_dofs(W, cell_dofs(subspace))
            size = owned_size(V)
            self.restriction = from_rows(V, W, np.arange(size + 1), parent[:size], np.ones(size))

    def restrict(self, values: Floats) -> Floats:
        """Return the owned values in the subspace `V`, given those in the mixed space `W`."""
        if self.restriction is None:
            return values
        return product(self.restriction, values)

    def extend(self, values: Floats) -> Floats:
        """Return owned values in `W` that are `values` in this component, and zero elsewhere."""
        if self.restriction is None:
            return values
        return product(self.restriction, values, transposed=True)


class _EmbeddedContext:
    """The context of a PETSc shell matrix that applies one block within a mixed space."""

    def __init__(self, matrix: PETSc.Mat, rows: Component, columns: Component) -> None:
        self._matrix, self._rows, self._columns = matrix, rows, columns
        self._x, self._y = new_vector(rows.V), new_vector(rows.V)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._x.array[:] = self._columns.restrict(x.array_r)
        self._matrix.mult(self._x, self._y)
        y.array[:] = self._rows.extend(self._y.array_r)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._x.array[:] = self._rows.restrict(x.array_r)
        self._matrix.multTranspose(self._x, self._y)
        y.array[:] = self._columns.extend(self._y.array_r)

    def getDiagonal(self, _: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        on_diagonal = self._rows.path == self._columns.path
        diagonal.array[:] = on_diagonal * self._rows.extend(self._matrix.getDiagonal().array_r)


def embed(matrix: PETSc.Mat, rows: Component, columns: Component) -> PETSc.Mat:
    """Return the matrix on the mixed space that has `matrix` as one block."""
    if rows.restriction is None or columns.restriction is None:
        return matrix
    if is_sparse(matrix) or (is_assembled(matrix) and matrix.size[0] <= _DENSE_COPY_LIMIT):
        return rows.restriction.transposeMatMult(as_sparse(matrix).matMult(columns.restriction))
    return shell(rows.W, _EmbeddedContext(matrix, rows, columns))
