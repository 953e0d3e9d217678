"""Find points in a distributed mesh, and evaluate functions there."""

from typing import Any

import numpy as np

from dolfinx import fem, geometry, mesh

from ..common.arrays import Floats
from ..common.parallel import reduce_sum, shared_errors
from ..compat import geometry_dofmap
from .dofs import bounding_box

_ON_CELL = 1e-9
"""A point touches a cell if its distance is below this fraction of the mesh's extent."""


def checked_points(msh: mesh.Mesh, points: Any) -> Floats:
    """Return the user's points as rows of three coordinates. Collective.

    A flat list holds one point, or on a mesh with one coordinate a point for each entry.
    """
    dim = msh.geometry.dim
    with shared_errors(msh.comm):
        rows = np.array(points, ndmin=1)
        if rows.ndim == 1:
            rows = rows[:, None] if dim == 1 else rows[None]
        has_shape = rows.ndim == 2 and len(rows) and rows.shape[1] in (dim, 3)
        if not (has_shape and rows.dtype.kind in "fiu" and np.isfinite(rows).all()):
            raise ValueError(f"Each point needs {dim} finite coordinates, got {points!r}.")
    rows = np.pad(rows.astype(float), ((0, 0), (0, 3 - rows.shape[1])))
    if len(set(msh.comm.allgather(rows.tobytes()))) > 1:
        raise ValueError("The points differ between the ranks: pass all points on every rank.")
    return rows


def _distance_from_origin(nodes: Floats) -> float:
    """Return the distance of the origin from the convex hull of a cell's nodes."""
    # DOLFINx's search has absolute tolerances, so give it a cell of size 1.
    size = np.abs(nodes).max()
    return float(size * np.linalg.norm(geometry.compute_distance_gjk(np.zeros(3), nodes / size)))


class Points:
    """Points that every rank knows, and the owned cells that touch them.

    The value of a function at a point is the mean over the cells that touch the point. So a
    function that jumps there gets a value that does not depend on the partition.

    Attributes:
        coordinates: A row of three coordinates for each point.
        cells: The cell of each pair of a point and an owned cell that touches it.
        weights: For each such pair, 1 over the number of cells on all ranks that touch the point.
    """

    def __init__(self, msh: mesh.Mesh, coordinates: Floats) -> None:
        self._comm, self.coordinates, dim = msh.comm, coordinates, msh.topology.dim
        reach = _ON_CELL * np.ptp(bounding_box(msh), axis=0).max()
        owned_cells = np.arange(msh.topology.index_map(dim).size_local, dtype=np.int32)
        tree = geometry.bb_tree(msh, dim, padding=reach, entities=owned_cells)
        candidates = geometry.compute_collisions_points(tree, coordinates)
        numbers = np.repeat(np.arange(len(coordinates)), np.diff(candidates.offsets))
        offsets = (
            msh.geometry.x[geometry_dofmap(msh)[candidates.array]] - coordinates[numbers, None]
        )
        touches = np.array([_distance_from_origin(nodes) <= reach for nodes in offsets], bool)
        self._numbers, self.cells = numbers[touches], candidates.array[touches]
        counts = reduce_sum(self._comm, 1.0 * np.bincount(self._numbers, None, len(coordinates)))
        for point in coordinates[counts == 0][:1]:
            raise ValueError(f"The point {point[: msh.geometry.dim]} lies outside the mesh.")
        self.weights = 1 / counts[self._numbers]

    def in_cells(self, function: fem.Function) -> Floats:
        """Return a row of the function's components for each entry of `cells`."""
        values = function.eval(self.coordinates[self._numbers], self.cells)
        return np.reshape(values, (len(self.cells), function.function_space.value_size))

    def values(self, function: fem.Function) -> Floats:
        """Return a row of the function's components for each point. Collective."""
        total = np.zeros(
            (len(self.coordinates), function.function_space.value_size), function.dtype
        )
        np.add.at(total, self._numbers, self.weights[:, None] * self.in_cells(function))
        return reduce_sum(self._comm, total)
