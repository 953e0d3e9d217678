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
    """The same on all ranks, and in units of `length`.

    Attributes:
        dim: The dimension.
        dofs: Their global number.
        length: As in `MeshPart`.
        least: The radius of the smallest support, along an axis.
        greatest: That of the largest.
        stretch: The largest ratio of a cell's length to its height.
        height: About the least height of a cell.
        diameter: That of the bounding box.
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
    """Return those around some owned dofs, or around all if none is counted. Collective."""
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
