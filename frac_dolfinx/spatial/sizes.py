"""The lengths in a mesh that decide how a kernel is sampled and integrated."""

from typing import NamedTuple

import numpy as np

from dolfinx import fem

from ..common.arrays import Mask
from ..common.parallel import extremes, largest, on_any_rank
from ..spaces.dofs import bounding_box, layout
from .facets import volumes
from .parts import MeshPart


class MeshSizes(NamedTuple):
    """Global length scales of a mesh, in units of `length` and the same on all ranks.

    Attributes:
        dim: The dimension of the mesh.
        dofs: The global number of dofs.
        length: The unit of length, a power of two near the mesh's extent.
        min_radius: The smallest radius of a basis function's support, in the maximum norm.
        max_radius: The largest radius of a basis function's support, in the maximum norm.
        aspect_ratio: The largest ratio of a cell's length to its height.
        min_height: An estimate of the smallest height of a cell.
        diameter: The diameter of the mesh's bounding box.
    """

    dim: int
    dofs: int
    length: float
    min_radius: float
    max_radius: float
    aspect_ratio: float
    min_height: float
    diameter: float


def mesh_sizes(V: fem.FunctionSpace, part: MeshPart, counted: Mask) -> MeshSizes:
    """Return the length scales of the cells around the `counted` owned dofs. Collective.

    If no dof is counted on any rank, all dofs are used.
    """
    dim, comm = part.x.shape[1], part.comm
    counted = counted if on_any_rank(comm, counted.any()) else part.is_owned
    min_radius, max_radius = extremes(comm, part.radii[counted])
    aspect_ratio = largest(comm, part.aspect_ratios[counted])
    min_height = (
        extremes(comm, volumes(part.x, part.cells))[0] if dim == 1 else min_radius / aspect_ratio
    )
    lower, upper = bounding_box(V.mesh)
    diameter = float(np.linalg.norm(upper - lower)) / part.length
    return MeshSizes(
        dim, layout(V)[1], part.length, min_radius, max_radius, aspect_ratio, min_height, diameter
    )
