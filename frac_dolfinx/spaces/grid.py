"""Recognise a mesh whose cells belong to a uniform grid, whatever its numbering and partition.

The cells are the grid's boxes, or simplices of Kuhn's triangulation, which cuts every box alike
into d! simplices around its main diagonal. DOLFINx's default rectangles and boxes are of that kind.
"""

import itertools
import math
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx import fem

from ..common.arrays import Floats, Ints
from ..common.parallel import on_any_rank
from ..compat import geometry_dofmap
from ..numerics.jit import compiled
from .dofs import bounding_box, spanned_axes

_UNIFORM_TOL = 1e-9
"""A vertex lies on the grid if it is off by less than this fraction of the spacing."""
_ROUNDING = 1e-15
"""The relative rounding error that is allowed in a coordinate, besides `_UNIFORM_TOL`."""
_MAX_NODES = 2.0**52
"""The nodes of a larger grid could not be numbered exactly by floats."""


class UniformGrid(NamedTuple):
    """The grid that holds the mesh of a scalar Lagrange space of degree 1.

    Attributes:
        V: The function space.
        axes: The coordinate axes that the mesh spans.
        counts: The number of boxes along each of these axes.
        spacing: The change of the coordinate from one node to the next along each axis. Its signs
            are chosen so that the simplices lie around the diagonal (1, ..., 1) of the nodes.
        nodes: A row with the position on the grid for each local dof, ghosts included.
        shapes: For each local cell, its index in `cell_shapes`.
        is_periodic: Whether the mesh fills the grid, and all opposite sides are joined.
    """

    V: fem.FunctionSpace
    axes: list[int]
    counts: Ints
    spacing: Floats
    nodes: Ints
    shapes: Ints
    is_periodic: bool

    @property
    def is_simplex(self) -> bool:
        """Whether the cells are simplices, as opposed to boxes."""
        return bool(self.V.mesh.ufl_cell().is_simplex)

    @property
    def box_volume(self) -> float:
        """The volume of one box of the grid."""
        return float(np.abs(self.spacing).prod())


def box_corners(dim: int) -> Ints:
    """Return a row for each corner of the unit box. The last coordinate changes fastest."""
    return np.indices((2,) * dim).reshape(dim, -1).T


def cell_shapes(dim: int, is_simplex: bool) -> Ints:
    """Return the cells of the unit box, as an array [cell, vertex, axis]."""
    if not is_simplex:
        return box_corners(dim)[None]
    moves = np.eye(dim, dtype=int)[list(itertools.permutations(range(dim)))]
    return np.pad(np.cumsum(moves, axis=1), [(0, 0), (1, 0), (0, 0)])


def find_grid(V: fem.FunctionSpace) -> UniformGrid | None:
    """Return the grid of a scalar, continuous Lagrange space, or None. Collective."""
    msh, comm, cell = V.mesh, V.mesh.comm, V.mesh.topology.cell_name()
    is_linear = V.ufl_element().degree == msh.geometry.cmaps[0].degree == 1
    if not is_linear or cell in ("prism", "pyramid") or not (frame := _frame(V)):
        return None
    axes, origin, spacing, counts = frame
    x = msh.geometry.x[:, axes]
    positions = np.rint((x - origin) / spacing)
    allowed = _UNIFORM_TOL * np.abs(spacing) + 8 * _ROUNDING * np.abs(x).max(initial=0.0)
    if on_any_rank(comm, (np.abs(origin + positions * spacing - x) > allowed).any()):
        return None
    # Two spare nodes on each axis keep the end of one line apart from the start of the next.
    lattice, positions = counts + 3, positions.astype(np.int64)
    strides = np.append(np.cumprod(lattice[:0:-1])[::-1], 1)
    cells, patterns = geometry_dofmap(msh), cell_shapes(len(axes), msh.ufl_cell().is_simplex)
    shapes = _matching_shapes(positions @ strides, cells, patterns @ strides)
    if on_any_rank(comm, (shapes < 0).any()):
        return None
    dofs, cell_count = V.dofmap.index_map.size_global, msh.topology.index_map(len(axes)).size_global
    is_periodic = dofs == counts.prod() and cell_count == dofs * len(patterns)
    numbers = _of_dofs(V, (positions % counts if is_periodic else positions) @ strides)
    if numbers is None:
        return None
    nodes = np.column_stack(np.unravel_index(numbers, lattice)).astype(np.int32)
    return UniformGrid(V, axes, counts, spacing, nodes, shapes, bool(is_periodic))


def _frame(V: fem.FunctionSpace) -> tuple[list[int], Floats, Floats, Ints] | None:
    """Return the axes, origin, spacing and counts of the grid that one cell suggests."""
    msh = V.mesh
    firsts = msh.comm.allgather(msh.geometry.x[geometry_dofmap(msh)[:1]])
    (lower, upper), corners = bounding_box(msh), np.concatenate(firsts)[0]
    extents, axes = upper - lower, spanned_axes(lower, upper)
    widths = np.ptp(corners[:, axes], axis=0)
    if len(axes) != msh.topology.dim or not (widths > extents[axes] / 2**31).all():
        return None
    counts = np.rint(extents[axes] / widths).astype(np.int64)
    if math.prod((counts + 3.0).tolist()) > _MAX_NODES:
        return None
    edges = ((corners[:, None] - corners)[..., axes] / widths).reshape(-1, len(axes))
    diagonal = edges[np.abs(edges).sum(axis=1).argmax()]
    is_flipped = (diagonal * diagonal[0] < 0) & msh.ufl_cell().is_simplex
    spacing = np.where(is_flipped, -1, 1) * extents[axes] / counts
    return axes, np.where(is_flipped, upper[axes], lower[axes]), spacing, counts


@compiled
def _matching_shapes(numbers: Ints, cells: Ints, patterns: Ints) -> Ints:
    """Return the pattern that each cell's node numbers follow, up to a shift, or else -1."""
    shapes, size = np.full(len(cells), -1, np.int8), cells.shape[1]
    own = np.empty(size, np.int64)
    for cell in range(len(cells)):
        for vertex in range(size):
            own[vertex] = numbers[cells[cell, vertex]]
        lowest = own.min()
        for shape in range(len(patterns)):
            found = 0
            for corner in range(size):
                for vertex in range(size):
                    found |= (own[vertex] - lowest == patterns[shape, corner]) << corner
            if found == 2**size - 1:
                shapes[cell] = shape
                break
    return shapes


def _of_dofs(V: fem.FunctionSpace, numbers: Ints) -> Ints | None:
    """Return each dof's node number, given those of the geometry, or None if a dof has two."""
    vector = fem.create_vector(V, np.float64)
    vector.array[:] = -1
    agree = _assign(vector.array, V.dofmap.list, numbers, geometry_dofmap(V.mesh))
    own = vector.array.copy()
    vector.scatter_forward()
    agree = agree and ((own == vector.array) | (own < 0)).all()
    return vector.array.astype(np.int64) if V.mesh.comm.allreduce(agree, MPI.LAND) else None


@compiled
def _assign(of_dofs: Floats, dofs: Ints, numbers: Ints, cells: Ints) -> bool:
    for cell in range(len(cells)):
        for vertex in range(cells.shape[1]):
            dof, number = dofs[cell, vertex], numbers[cells[cell, vertex]]
            if of_dofs[dof] >= 0 and of_dofs[dof] != number:
                return False
            of_dofs[dof] = number
    return True
