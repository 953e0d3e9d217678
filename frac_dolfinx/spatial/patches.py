"""The support of each basis function: the patch of cells around its dof."""

from typing import NamedTuple

import numpy as np

from ..common.arrays import Floats, Ints, Mask
from .facets import incidence, volumes
from .parts import MeshPart


class Patches(NamedTuple):
    """The cells around each dof, as arrays for compiled code.

    Attributes:
        x: The dofs' coordinates.
        cells: Each cell's dofs, vertices first.
        volumes: Each cell's volume.
        cells_of: Each dof's cells, as a CSR pair (offsets, cells).
        nodes: In 1D, the positions of a cell's dofs on the reference interval [0, 1].
        radii: The Euclidean radius of each basis function's support around its dof.
        aspect_ratios: The largest ratio of length to height among each dof's cells.
        active: A mask of the dofs that get matrix entries.
        order_keys: Each dof's position when the dofs are sorted by their coordinates. This order
            does not depend on the partition.
    """

    x: Floats
    cells: Ints
    volumes: Floats
    cells_of: tuple[Ints, Ints]
    nodes: Floats
    radii: Floats
    aspect_ratios: Floats
    active: Mask
    order_keys: Ints


def _inverse(order: Ints) -> Ints:
    positions = np.empty_like(order)
    positions[order] = np.arange(len(order))
    return positions


def make_patches(part: MeshPart, order: Ints) -> Patches:
    """Return the patches of a mesh part, with dof `order[k]` renumbered to k.

    The dofs flagged in `part.marks` become the active dofs, which get matrix entries.
    """
    x, cells = part.x[order], _inverse(order)[part.cells]
    order_keys = _inverse(np.lexsort(x.T))
    if x.shape[1] > 1:
        # Quadrature on a cell depends on the order of its vertices. Sort them by their coordinates,
        # so that the result does not depend on the partition.
        cells = _inverse(order_keys)[np.sort(order_keys[cells], axis=1)]
    radii = np.sqrt(part.extents(lambda offsets: (offsets**2).sum(axis=0)))[order]
    cells_of = incidence(cells, len(x))
    return Patches(
        x,
        cells,
        volumes(x, cells),
        cells_of,
        part.nodes,
        radii,
        part.aspect_ratios[order],
        part.marks[order],
        order_keys,
    )
