"""Periodic meshes, built as scifem builds them: each cell has its own geometry nodes."""

import numpy as np
from problems import mesh_from

import ufl
from dolfinx import cpp, mesh
from dolfinx.common import IndexMap


def periodic_mesh(n, dim):
    """Return the unit interval or square, with n cells along each axis and its sides joined."""
    corners = np.indices((n,) * dim).reshape(dim, -1).T
    shapes = [[[0], [1]]] if dim == 1 else [[[0, 0], [1, 0], [1, 1]], [[0, 0], [0, 1], [1, 1]]]
    vertices = (corners[:, None, None] + shapes).reshape(-1, dim + 1, dim)
    cells = vertices % n @ n ** np.arange(dim)[::-1]
    torus = mesh_from(corners / n, cells, mesh.GhostMode.shared_facet)

    x = torus.geometry.x[torus.geometry.dofmaps[0], :dim]
    x += x.max(axis=1, keepdims=True) - x > 0.5
    nodes = np.arange(x.size // dim, dtype=np.int32)
    node_map = IndexMap(torus.comm, len(nodes))
    geometry = mesh.create_geometry(
        node_map,
        nodes.reshape(-1, dim + 1),
        torus.geometry.cmaps[0],
        x.reshape(-1, dim),
        node_map.local_to_global(nodes),
    )
    joined = cpp.mesh.Mesh_float64(torus.comm, torus.topology._cpp_object, geometry._cpp_object)
    return mesh.Mesh(joined, ufl.Mesh(torus.ufl_domain().ufl_coordinate_element()))
