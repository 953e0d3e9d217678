"""Build a uniform mesh of a box whose opposite sides are joined.

The vertices are numbered as on a torus. The geometry has more nodes than there are vertices: a
vertex on a joined side has one node on that side and another on the opposite side.
"""

from mpi4py import MPI

import numpy as np

import basix.ufl
import ufl
from dolfinx import mesh
from dolfinx.common import IndexMap

from ..common.arrays import Floats, Ints, Mask
from ..common.parallel import own_share
from ..compat import geometry_dofmap, with_geometry
from .grid import cell_shapes


def joined_box(
    comm: MPI.Intracomm, corners: Floats, counts: Ints, is_periodic: Mask, cell_type: mesh.CellType
) -> mesh.Mesh:
    """Return the mesh between two corners, with `counts` boxes along the axes. Collective."""
    torus, dim = _torus(comm, counts, is_periodic, cell_type), len(counts)
    positions = np.rint(torus.geometry.x[:, :dim]).astype(np.int32)[geometry_dofmap(torus)]
    # A cell that seems to span a whole axis is the last one along that axis.
    positions += counts * (positions.max(axis=1, keepdims=True) - positions > 1)
    numbers = np.ravel_multi_index(tuple(positions.reshape(-1, dim).T), counts + 1)
    numbers, cells = np.unique(numbers, return_inverse=True)
    fractions = np.column_stack(np.unravel_index(numbers, counts + 1)) / counts
    geometry = mesh.create_geometry(
        IndexMap(comm, len(numbers)),
        cells.astype(np.int32).reshape(positions.shape[:2]),
        torus.geometry.cmaps[0],
        corners[0] * (1 - fractions) + corners[1] * fractions,
        numbers.astype(np.int64),
    )
    return with_geometry(torus, geometry)


def _torus(
    comm: MPI.Intracomm, counts: Ints, is_periodic: Mask, cell_type: mesh.CellType
) -> mesh.Mesh:
    """Return a mesh with the right topology, whose coordinates are the positions on the grid."""
    dim, vertex_counts = len(counts), counts + ~is_periodic

    def own_positions(shape: Ints) -> Ints:
        share = own_share(comm, int(shape.prod()))
        return np.column_stack(np.unravel_index(np.arange(share.start, share.stop), shape))

    # DOLFINx numbers the corners of a box with the first coordinate changing fastest.
    shapes = cell_shapes(dim, ufl.Cell(cell_type.name).is_simplex)[..., ::-1]
    vertices = (own_positions(counts)[:, None, None] + shapes).reshape(-1, dim)
    cells = np.ravel_multi_index(tuple(vertices.T), vertex_counts, mode="wrap")
    return mesh.create_mesh(
        comm,
        cells.reshape(-1, shapes.shape[1]),
        ufl.Mesh(basix.ufl.element("Lagrange", cell_type.name, 1, shape=(dim,))),
        own_positions(vertex_counts).astype(float),
        mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2) if comm.size > 1 else None,
    )
