"""Find the facets that lie upstream of a given facet and whose projections overlap its own.

Facets are projected along the derivative's axis. Upstream means at a lower coordinate along it.
"""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from ...common.arrays import Floats, Ints
from ...numerics.jit import helper, inlined
from ...numerics.simd import WIDTH, SimdVector, bitmask, load, maximum, minimum
from .projections import ProjectedFacets

_AXIAL_MIN, _LOW, _HIGH, _CORNERS, _GRADIENTS, _ROWS = 0, 1, 3, 5, 11, 15
"""The row at which each facet quantity starts in the array from `search_table`: the lowest
coordinate along the derivative's axis, the lower and the upper corner of the projected bounding
box, the projected vertices, and the barycentric gradients. `_ROWS` is the total number of rows."""
_TOUCHING = 1e-14
"""Two projected triangles that overlap by less than this, in barycentric coordinates, are treated
as touching but not overlapping."""


def search_table(projected: ProjectedFacets, facets: Ints) -> Floats:
    """Pack the facets' bounding boxes and projections into a table for SIMD overlap tests.

    `projected` holds the mesh's facets, projected along the derivative's coordinate axis. `facets`
    indexes those to pack, and must be sorted by their lowest coordinate along that axis. The table
    is indexed [batch of `WIDTH` facets, quantity, facet in the batch].
    """
    table = np.full((_ROWS, len(facets) + WIDTH - len(facets) % WIDTH), np.inf)
    filled, boxes = table[:, : len(facets)], projected.boxes[:, :, facets]
    filled[_AXIAL_MIN], filled[_LOW:_CORNERS] = boxes[0, 2], boxes[:, :2].reshape(4, -1)
    filled[_CORNERS:_GRADIENTS] = projected.corners[facets, :, :2].reshape(-1, 6).T
    filled[_GRADIENTS:] = projected.gradients[facets, :2].reshape(-1, 4).T
    return np.ascontiguousarray(table.reshape(_ROWS, -1, WIDTH).transpose(1, 0, 2))


@inlined
def _no_edge_separates(
    x: tuple[SimdVector, ...], y: tuple[SimdVector, ...], gradients: tuple[SimdVector, ...]
) -> SimdVector:
    """Return whether no edge of a triangle has all three points (x[i], y[i]) on its outer side.

    Each SIMD lane is a separate test. The points are relative to the triangle's vertex 0.
    `gradients` is (∂λ_1/∂x, ∂λ_1/∂y, ∂λ_2/∂x, ∂λ_2/∂y), where λ_k is the barycentric coordinate of
    the triangle's vertex k.
    """
    a0, b0 = gradients[0] * x[0] + gradients[1] * y[0], gradients[2] * x[0] + gradients[3] * y[0]
    a1, b1 = gradients[0] * x[1] + gradients[1] * y[1], gradients[2] * x[1] + gradients[3] * y[1]
    a2, b2 = gradients[0] * x[2] + gradients[1] * y[2], gradients[2] * x[2] + gradients[3] * y[2]
    first, second = maximum(maximum(a0, a1), a2), maximum(maximum(b0, b1), b2)
    third = 1 - minimum(minimum(a0 + b0, a1 + b1), a2 + b2)
    return minimum(minimum(first, second), third) >= _TOUCHING


@inlined
def _triangles_overlap(projected: ProjectedFacets, e: int, table: Floats, batch: int) -> SimdVector:
    corners, gradients, c, p = projected.corners[e], projected.gradients[e], _CORNERS, _GRADIENTS
    x = load(table, (batch, c)), load(table, (batch, c + 2)), load(table, (batch, c + 4))
    y = load(table, (batch, c + 1)), load(table, (batch, c + 3)), load(table, (batch, c + 5))
    other_gradients = (
        load(table, (batch, p)),
        load(table, (batch, p + 1)),
        load(table, (batch, p + 2)),
        load(table, (batch, p + 3)),
    )
    return _no_edge_separates(
        (x[0] - corners[0, 0], x[1] - corners[0, 0], x[2] - corners[0, 0]),
        (y[0] - corners[0, 1], y[1] - corners[0, 1], y[2] - corners[0, 1]),
        (gradients[0, 0], gradients[0, 1], gradients[1, 0], gradients[1, 1]),
    ) & _no_edge_separates(
        (corners[0, 0] - x[0], corners[1, 0] - x[0], corners[2, 0] - x[0]),
        (corners[0, 1] - y[0], corners[1, 1] - y[0], corners[2, 1] - y[0]),
        other_gradients,
    )


@helper
def list_overlapping(projected: ProjectedFacets, e: int, table: Floats, hits: Ints) -> int:
    """Find the facets in `table` that overlap facet e when projected along the axis.

    `table` comes from `search_table`. A facet counts only if its lowest coordinate along the
    derivative's axis is below the highest such coordinate of e. The facets' positions in the table
    are written to `hits`, and their number is returned.
    """
    boxes, count = projected.boxes, 0
    for batch in range(len(table)):
        if table[batch, _AXIAL_MIN, 0] >= boxes[1, 2, e]:
            break
        overlaps = load(table, (batch, _AXIAL_MIN)) < boxes[1, 2, e]
        for axis in range(projected.dofs.shape[1] - 3):
            overlaps &= load(table, (batch, _LOW + axis)) < boxes[1, axis, e]
            overlaps &= load(table, (batch, _HIGH + axis)) > boxes[0, axis, e]
        if projected.dofs.shape[1] == 5:
            overlaps &= _triangles_overlap(projected, e, table, batch)
        bits = bitmask(overlaps)
        while bits:
            hits[np.uint64(count)] = batch * WIDTH + trailing_zeros(bits)
            count, bits = count + 1, bits & (bits - 1)
    return count
