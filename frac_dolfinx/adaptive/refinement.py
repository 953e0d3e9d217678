"""Refine a mesh, balance it over the ranks, and carry functions and tags over to it."""

import numpy as np

import basix
from dolfinx import fem, la, mesh

from ..common.arrays import Floats, Ints, Mask
from ..common.exchange import RemoteRows
from ..spaces.dofs import cell_vertices


class Refinement:
    """A refinement of a mesh of straight simplices.

    Attributes:
        mesh: The refined mesh.
        parents: Moves arrays between the meshes. From an array with a row for each owned coarse
            cell, it reads the row of each refined cell's parent, which may be on another rank.

    Args:
        coarse: The mesh to refine.
        marked: A mask of the owned cells whose edges are halved, or None for all cells.
    """

    def __init__(self, coarse: mesh.Mesh, marked: Mask | None = None) -> None:
        comm, cells = coarse.comm, coarse.topology.index_map(coarse.topology.dim)
        self._coarse, edges = coarse, _entities_of_cells(coarse, 1)[: cells.size_local]
        partitioner = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
        self.mesh, parents, _ = mesh.refine(
            coarse, None if marked is None else np.unique(edges[marked]), partitioner
        )
        # `refine` lists the parents in the order in which it has made the cells.
        made = RemoteRows(comm, len(parents), self.mesh.topology.original_cell_index)
        numbers = made.read(parents.astype(np.int64) + cells.local_range[0])
        self.parents = RemoteRows(comm, cells.size_local, numbers)
        self._barycentric = _halves(
            self.parents.read(cell_vertices(coarse)), cell_vertices(self.mesh)
        )

    def tags(self, tags: mesh.MeshTags) -> mesh.MeshTags:
        """Return tags in which each part of a tagged entity has that entity's value."""
        entities, numbers = (
            _entities_of_cells(self._coarse, tags.dim),
            self._coarse.topology.index_map(tags.dim),
        )
        # A cell may touch a ghost entity that only its owner has tagged.
        table = la.vector(numbers, 2)
        rows = table.array.reshape(-1, 2)
        rows[tags.indices] = np.column_stack([np.ones(len(tags.values)), tags.values])
        table.scatter_reverse(la.InsertMode.add)
        table.scatter_forward()
        counts, sums = self.parents.read(rows[entities]).transpose(2, 0, 1)

        # An entity is part of the coarse entity whose vertices are just those that span it.
        vertices = np.array(basix.topology(self.mesh.basix_cell())[tags.dim])
        spanning = (self._barycentric[:, vertices] > 0).any(axis=2)
        is_vertex = np.eye(spanning.shape[2], dtype=bool)[vertices].any(axis=1)
        is_part = (spanning[:, :, None] == is_vertex).all(axis=3) & (counts[:, None] > 0)
        cell, part, whole = is_part.nonzero()
        indices, first = np.unique(
            _entities_of_cells(self.mesh, tags.dim)[cell, part], return_index=True
        )
        values = (sums[cell, whole] / counts[cell, whole])[first].astype(tags.values.dtype)
        result = mesh.meshtags(self.mesh, tags.dim, indices, values)
        result.name = tags.name
        return result

    def parent_basis(self, V: fem.FunctionSpace) -> Floats:
        """Return the parent's basis functions at the nodes of `V`, as [cell, node, function]."""
        points = V.element.interpolation_points
        weights = np.column_stack([1 - points.sum(axis=1), points])
        in_parent = (weights @ self._barycentric)[:, :, 1:]
        table = V.element.basix_element.tabulate(0, in_parent.reshape(-1, points.shape[1]))
        return np.asarray(table.reshape(len(in_parent), len(points), len(points)))


def _entities_of_cells(msh: mesh.Mesh, dim: int) -> Ints:
    """Return a row for each local cell, with its entities of this dimension."""
    msh.topology.create_connectivity(msh.topology.dim, dim)
    count = len(basix.topology(msh.basix_cell())[dim])
    return np.asarray(msh.topology.connectivity(msh.topology.dim, dim).array.reshape(-1, count))


def _halves(parents: Floats, children: Floats) -> Floats:
    """Return the barycentric coordinates of the children's vertices, which are 0, 1/2 or 1."""
    edges, offsets = parents[:, 1:] - parents[:, :1], children - parents[:, :1]
    along = np.linalg.solve(edges @ edges.swapaxes(1, 2), edges @ offsets.swapaxes(1, 2))
    along = np.rint(2 * along.swapaxes(1, 2)) / 2
    return np.concatenate([1 - along.sum(axis=2, keepdims=True), along], axis=2)
