"""The supports of the basis functions."""

from typing import NamedTuple

import numpy as np

from ..common.arrays import Floats, Ints, Mask
from .facets import incidence, volumes
from .parts import MeshPart


class Patches(NamedTuple):
    """The cells around each dof.

    Attributes:
        x: The dofs' coordinates.
        cells: Each cell's dofs, vertices first.
        volumes: Each cell's volume.
        cells_of: Each dof's cells, as compressed rows.
        nodes: In 1D, where the dofs of a cell lie in [0, 1].
        radii: How far each dof's support reaches.
        stretches: The largest ratio of length to height among its cells.
        active: The dofs that have entries.
        ranks: Each dof's place in an order that depends on the geometry alone.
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
    """Return the patches with the dofs in this order. The marked ones have entries."""
    x, cells = part.x[order], _inverse(order)[part.cells]
    order_keys = _inverse(np.lexsort(x.T))
    if x.shape[1] > 1:
        # Quadrature rules on cells are not symmetric, so give the vertices a geometric order.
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
