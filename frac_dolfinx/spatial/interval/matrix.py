"""The dense matrix of a fractional derivative in 1D."""

from petsc4py import PETSc

import numpy as np

from dolfinx import fem

from ...common.arrays import Mask
from ...linalg.capacity import require_memory
from ...linalg.matrices import from_columns
from ...spaces.dofs import layout
from ..antiderivatives import NEAR_POLE, antiderivatives
from ..parts import MeshPart
from .cell_pairs import fill_dense, make_line


def require_dense_room(V: fem.FunctionSpace, way_out: str) -> None:
    """Refuse a dense matrix that cannot fit."""
    rows, columns = layout(V)
    require_memory(V.mesh.comm, 8.0 * rows * columns, f"A dense matrix of {columns} dofs", way_out)


def has_end_entries(order: float) -> bool:
    """Return whether the diagonal is kept at the ends of a mesh, where it diverges at order 1."""
    return order <= 1 - NEAR_POLE


def interval_matrix(
    V: fem.FunctionSpace, axes: list[int], order: float, sides: tuple[float, float], ends: Mask
) -> PETSc.Mat:
    """Return sides[0] · left + sides[1] · right, with Riesz's scale if both are there."""
    whole = MeshPart(V, axes, ends)
    whole.fetch_all()
    columns = np.zeros((len(whole.x), len(ends)))
    line = make_line(whole.x[:, 0], whole.cells, whole.nodes)
    scale = whole.length ** (1 - order)
    G = antiderivatives(order, riesz=all(sides))
    fill_dense(line, G, (scale * sides[0], scale * sides[1]), whole.owned.start, columns)
    if not has_end_entries(order):
        columns[whole.owned.start + ends.nonzero()[0], ends] = 0.0
    return from_columns(V, columns)
