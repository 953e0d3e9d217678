"""The dense matrix of a fractional derivative in 1D."""

from petsc4py import PETSc

import numpy as np

from dolfinx import fem

from ...common.arrays import Mask
from ...linalg.capacity import require_memory
from ...linalg.matrices import from_columns
from ...spaces.dofs import layout
from ..antiderivatives import Antiderivatives, antiderivatives
from ..parts import MeshPart
from .cell_pairs import differentiated, fill_dense, make_interval_mesh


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
    line = make_interval_mesh(part.x[:, 0], part.cells, part.nodes)
    fill_dense(line, G, sides, np.ones(len(part.cells)), part.owned.start, columns)
    corners = part.owned.start + ends.nonzero()[0], ends
    columns[corners] = np.nan_to_num(columns[corners] - G.at_zero * sum(sides) / 2)
    return from_columns(V, columns)


def natural_interval_matrix(
    V: fem.FunctionSpace, part: MeshPart, order: float, sides: tuple[float, ...]
) -> PETSc.Mat:
    """Return the dense matrix of -(J^(2 - order) w', v') in 1D, with a one-sided integral J.

    `sides` holds the weights of the left and of the right integral.
    """
    part.fetch_all()
    columns = np.zeros((len(part.x), layout(V)[0]))
    line = differentiated(make_interval_mesh(part.x[:, 0], part.cells, part.nodes))
    # `fill_dense` mirrors one cell of each pair. That negates its derivatives, and so supplies the
    # form's minus sign.
    G, lengths = antiderivatives(order - 2, riesz=False), np.ptp(line.ends, axis=1)
    fill_dense(line, G, sides, 1 / lengths, part.owned.start, columns)
    return from_columns(V, columns)
