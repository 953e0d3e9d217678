"""The dense matrix of a fractional derivative in 1D."""

from petsc4py import PETSc

import numpy as np

from dolfinx import fem

from ...common.arrays import Mask
from ...linalg.capacity import require_memory
from ...linalg.matrices import from_columns
from ...spaces.dofs import layout
from ..antiderivatives import Antiderivatives
from ..parts import MeshPart
from .cell_pairs import fill_dense, make_interval_mesh


def require_dense_memory(V: fem.FunctionSpace, remedy: str) -> None:
    """Raise `MemoryError`, with the advice `remedy`, if a dense matrix on `V` would not fit."""
    rows, columns = layout(V)
    require_memory(V.mesh.comm, 8.0 * rows * columns, f"A dense matrix of {columns} dofs", remedy)


def interval_matrix(
    V: fem.FunctionSpace, part: MeshPart, G: Antiderivatives, sides: tuple[float, ...], ends: Mask
) -> PETSc.Mat:
    """Return the dense matrix of a weighted sum of the left and the right derivative in 1D.

    Args:
        V: The function space.
        part: This rank's cells, which are extended in place to the whole mesh.
        G: The left derivative's kernel and its antiderivatives, in the length unit of `part`.
        sides: The weights of the left and of the right derivative.
        ends: A mask of the owned dofs that are on the boundary.
    """
    part.fetch_all()
    columns = np.zeros((len(part.x), len(ends)))
    fill_dense(
        make_interval_mesh(part.x[:, 0], part.cells, part.nodes),
        G,
        sides,
        part.owned.start,
        columns,
    )
    corners = part.owned.start + ends.nonzero()[0], ends
    columns[corners] = np.nan_to_num(columns[corners] - G.at_zero * sum(sides) / 2)
    return from_columns(V, columns)
