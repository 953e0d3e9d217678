"""Refine a mesh towards its boundary."""

import math

from mpi4py import MPI

import numpy as np

import basix.ufl
import ufl
from dolfinx import geometry, mesh

from ..common.arrays import Floats, Ints
from ..common.parallel import largest, on_any_rank
from .dofs import boundary_facets, bounding_box, cell_vertices

_SIMPLICES = {1: "interval", 2: "triangle", 3: "tetrahedron"}
"""The name of the simplex cell in each dimension."""
_CELLS_IN_CUBE = {1: 1.4, 2: 8.0, 3: 130.0}
"""For each dimension d, the typical number of cells in a volume h^d of a refined mesh whose cells
have diameters of at most h. It is used to predict the cell count of a graded mesh."""
_DIAMETER_OVER_DISTANCE = {1: 2.0, 2: 5.0, 3: 9.0}
"""By dimension, the typical ratio of a boundary cell's diameter to the distance of its centre from
the boundary."""
_ROUNDING = 1 + 1e-12
"""An edge is refined only if it exceeds its allowed length by this factor, to ignore rounding."""


class BoundaryFacets:
    """The boundary facets of a mesh of straight simplices, gathered on every rank.

    Refinement does not move the boundary, so one instance serves all refinements of the mesh.
    """

    def __init__(self, msh: mesh.Mesh) -> None:
        self.dim = msh.topology.dim
        if msh.ufl_cell().cellname != _SIMPLICES[self.dim] or msh.geometry.cmaps[0].degree > 1:
            raise ValueError("graded refines straight intervals, triangles and tetrahedra only.")
        nodes = mesh.entities_to_geometry(msh, self.dim - 1, boundary_facets(msh))
        local_facets = msh.geometry.x[nodes].reshape(-1, self.dim, 3)
        lower, upper = bounding_box(msh)
        # Scale the facets to unit size, because DOLFINx's distance queries use absolute tolerances.
        self._origin, self.extent = lower, float((upper - lower).max())
        self._facets = (np.concatenate(msh.comm.allgather(local_facets)) - lower) / self.extent
        if not len(self._facets):
            raise ValueError("The mesh has no boundary to be graded towards.")

    @property
    def size(self) -> float:
        """The measure of the boundary: its area in 3D, length in 2D, or number of points in 1D."""
        return float(volumes(self._facets * self.extent).sum())

    def distances(self, points: Floats) -> Floats:
        """Return the distance of each point from the boundary."""
        points, dim = (points - self._origin) / self.extent, self.dim - 1
        if not dim or not len(points):
            gaps = np.linalg.norm(points[:, None] - self._facets[:, 0], axis=2)
            return self.extent * gaps.min(axis=1)
        x = self._facets.reshape(-1, 3)
        domain = ufl.Mesh(basix.ufl.element("Lagrange", _SIMPLICES[dim], 1, shape=(3,)))
        facets = mesh.create_mesh(MPI.COMM_SELF, np.arange(len(x)).reshape(-1, dim + 1), domain, x)
        numbers = np.arange(len(self._facets), dtype=np.int32)
        trees = geometry.bb_tree(facets, dim), geometry.create_midpoint_tree(facets, dim, numbers)
        nearest = geometry.compute_closest_entity(*trees, facets, points)
        return self.extent * np.sqrt(geometry.squared_distance(facets, dim, nearest, points))


def volumes(simplices: Floats) -> Floats:
    """Return the measure of each simplex, given its vertices."""
    edges = simplices[:, 1:] - simplices[:, :1]
    return np.sqrt(np.abs(np.linalg.det(edges @ edges.swapaxes(1, 2)))) / math.factorial(
        edges.shape[1]
    )


class Grading:
    """The refinement criterion: cell diameter <= size · (dist / R)^(1 - 1 / grading).

    dist is the distance of the cell's centre from the boundary, and R the largest such distance.
    """

    def __init__(self, msh: mesh.Mesh, size: float, grading: float) -> None:
        self._boundary, self._size, self._grading = BoundaryFacets(msh), size, grading
        self._power = 1 - 1 / grading

    def _distances(self, msh: mesh.Mesh) -> tuple[Floats, float]:
        distances = self._boundary.distances(cell_vertices(msh).mean(axis=1))
        return distances, largest(msh.comm, distances)

    def forecast(self, msh: mesh.Mesh) -> tuple[float, float]:
        """Predict the result of grading `msh`, without refining it.

        Return the estimated number of cells, and the ratio of the smallest cell's size to the
        extent of the mesh.
        """
        dim, owned = self._boundary.dim, msh.topology.index_map(msh.topology.dim).size_local
        volume = msh.comm.allreduce(volumes(cell_vertices(msh)[:owned]).sum())
        # Model the domain as a layer along its boundary, of thickness volume / boundary area. This
        # thickness is also a lower bound for the largest distance from the boundary, which the cell
        # centres of a coarse mesh underestimate.
        depth = volume / self._boundary.size
        max_distance = max(self._distances(msh)[1], depth)
        nearest = (
            max_distance
            * min(self._size / _DIAMETER_OVER_DISTANCE[dim] / max_distance, 1.0) ** self._grading
        )
        if nearest < np.finfo(float).eps * self._boundary.extent:
            return math.inf, 0.0
        levels = np.geomspace(min(nearest, depth), depth, 200)
        densities = (self._size * (levels / max_distance) ** self._power) ** -dim
        layers = np.diff(levels, prepend=0.0) @ densities
        return _CELLS_IN_CUBE[dim] * self._boundary.size * layers, nearest / self._boundary.extent

    def long_edges(self, msh: mesh.Mesh) -> Ints | None:
        """Return the local edges that are too long for the grading, or None if no rank has any."""
        distances, max_distance = self._distances(msh)
        allowed, topology = self._size * (distances / max_distance) ** self._power, msh.topology
        topology.create_connectivity(topology.dim, 1)
        ends = np.array(basix.topology(msh.basix_cell())[1])
        lengths = np.linalg.norm(np.diff(cell_vertices(msh)[:, ends], axis=2)[:, :, 0], axis=2)
        edges = topology.connectivity(topology.dim, 1).array.reshape(lengths.shape)
        marked = np.unique(edges[lengths > _ROUNDING * allowed[:, None]])
        return marked if on_any_rank(msh.comm, len(marked)) else None
