"""Support for periodic meshes, where a vertex has different coordinates in different cells."""

import numpy as np

from dolfinx import la, mesh

from ..common.arrays import Ints
from ..common.exchange import look_up
from ..common.parallel import on_any_rank
from .dofs import bounding_box, cell_vertices

_SAME_POSITION = 1e-8
"""Two positions of a vertex count as equal if they differ by less than this fraction of the mesh's
extent."""


def _vertex_numbers(msh: mesh.Mesh) -> Ints:
    """Return the local number of each vertex of each local cell."""
    numbers = msh.topology.connectivity(msh.topology.dim, 0).array
    return numbers.reshape(-1, msh.ufl_cell().num_vertices)


def is_periodic(msh: mesh.Mesh) -> bool:
    """Return whether the mesh is periodic: some vertex has more than one position. Collective."""
    numbers, in_cells = _vertex_numbers(msh), cell_vertices(msh)
    vector = la.vector(msh.topology.index_map(0), 3, msh.geometry.x.dtype)
    positions = vector.array.reshape(-1, 3)
    positions[numbers] = in_cells
    vector.scatter_forward()
    gap = np.abs(positions[numbers] - in_cells).max(initial=0.0)
    return on_any_rank(msh.comm, gap > _SAME_POSITION * np.ptp(bounding_box(msh), axis=0).max())


def min_at_vertices(msh: mesh.Mesh, values: Ints) -> Ints:
    """Return the minimum of `values` at each vertex, over the cells that share it. Collective.

    Both `values` and the result are indexed by [cell, vertex of the cell].
    """
    numbers = msh.topology.index_map(0).local_to_global(_vertex_numbers(msh).ravel())
    table = np.column_stack([numbers, np.zeros_like(numbers), values.ravel()])
    minima = look_up(msh.comm, table, np.unique(numbers))
    minima = minima[np.argsort(minima[:, 0])]
    return minima[np.searchsorted(minima[:, 0], numbers), 2].reshape(values.shape)
