"""The lengths in a mesh that decide how a kernel is sampled and integrated."""

from typing import NamedTuple

import numpy as np

from dolfinx import fem

from ..common.arrays import Mask
from ..common.parallel import extremes, largest, on_any_rank
from ..spaces.dofs import bounding_box, layout
from .facets import volumes
from .parts import MeshPart


class Sizes(NamedTuple):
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
    least: float
    greatest: float
    stretch: float
    height: float
    diameter: float


def sizes_of(V: fem.FunctionSpace, part: MeshPart, counted: Mask) -> Sizes:
    """Return those around some owned dofs, or around all if none is counted. Collective."""
    dim, comm = part.x.shape[1], part.comm
    counted = counted if on_any_rank(comm, counted.any()) else part.is_owned
    least, greatest = extremes(comm, part.radii[counted])
    stretch = largest(comm, part.stretches[counted])
    height = extremes(comm, volumes(part.x, part.cells))[0] if dim == 1 else least / stretch
    lower, upper = bounding_box(V.mesh)
    diameter = float(np.linalg.norm(upper - lower)) / part.length
    return Sizes(dim, layout(V)[1], part.length, least, greatest, stretch, height, diameter)
