"""Which facets lie upstream of one, with shadows that overlap its own."""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from ...common.arrays import Floats, Ints
from ...numerics.jit import helper, inlined
from ...numerics.simd import WIDTH, Lanes, chosen, greater, lesser, load
from .shadows import Shadows

_BACK, _LOW, _HIGH, _CORNERS, _PLANES, _ROWS = 0, 1, 3, 5, 11, 15
_TOUCHING = 1e-14


def outlines(shadows: Shadows, facets: Ints) -> Floats:
    """Return [group of lanes, quantity, lane] for facets that are sorted by their back ends."""
    table = np.full((_ROWS, len(facets) + WIDTH - len(facets) % WIDTH), np.inf)
    own, boxes = table[:, : len(facets)], shadows.boxes[:, :, facets]
    own[_BACK], own[_LOW:_CORNERS] = boxes[0, 2], boxes[:, :2].reshape(4, -1)
    own[_CORNERS:_PLANES] = shadows.corners[facets, :, :2].reshape(-1, 6).T
    own[_PLANES:] = shadows.planes[facets, :2].reshape(-1, 4).T
    return np.ascontiguousarray(table.reshape(_ROWS, -1, WIDTH).transpose(1, 0, 2))


@inlined
def _reaches_inside(x: tuple[Lanes, ...], y: tuple[Lanes, ...], planes: tuple[Lanes, ...]) -> Lanes:
    """Return whether no side of a triangle has all three points, from its vertex 0, beyond it."""
    a0, b0 = planes[0] * x[0] + planes[1] * y[0], planes[2] * x[0] + planes[3] * y[0]
    a1, b1 = planes[0] * x[1] + planes[1] * y[1], planes[2] * x[1] + planes[3] * y[1]
    a2, b2 = planes[0] * x[2] + planes[1] * y[2], planes[2] * x[2] + planes[3] * y[2]
    first, second = greater(greater(a0, a1), a2), greater(greater(b0, b1), b2)
    third = 1 - lesser(lesser(a0 + b0, a1 + b1), a2 + b2)
    return lesser(lesser(first, second), third) >= _TOUCHING


@inlined
def _triangles_overlap(shadows: Shadows, e: int, table: Floats, group: int) -> Lanes:
    own, planes, c, p = shadows.corners[e], shadows.planes[e], _CORNERS, _PLANES
    x = load(table, (group, c)), load(table, (group, c + 2)), load(table, (group, c + 4))
    y = load(table, (group, c + 1)), load(table, (group, c + 3)), load(table, (group, c + 5))
    theirs = (
        load(table, (group, p)),
        load(table, (group, p + 1)),
        load(table, (group, p + 2)),
        load(table, (group, p + 3)),
    )
    return _reaches_inside(
        (x[0] - own[0, 0], x[1] - own[0, 0], x[2] - own[0, 0]),
        (y[0] - own[0, 1], y[1] - own[0, 1], y[2] - own[0, 1]),
        (planes[0, 0], planes[0, 1], planes[1, 0], planes[1, 1]),
    ) & _reaches_inside(
        (own[0, 0] - x[0], own[1, 0] - x[0], own[2, 0] - x[0]),
        (own[0, 1] - y[0], own[1, 1] - y[0], own[2, 1] - y[0]),
        theirs,
    )


@helper
def list_meetings(shadows: Shadows, e: int, table: Floats, hits: Ints) -> int:
    """List the positions of those among the `outlines` that facet e meets, and count them."""
    boxes, found = shadows.boxes, 0
    for group in range(len(table)):
        if table[group, _BACK, 0] >= boxes[1, 2, e]:
            break
        meets = load(table, (group, _BACK)) < boxes[1, 2, e]
        for axis in range(shadows.dofs.shape[1] - 3):
            meets &= load(table, (group, _LOW + axis)) < boxes[1, axis, e]
            meets &= load(table, (group, _HIGH + axis)) > boxes[0, axis, e]
        if shadows.dofs.shape[1] == 5:
            meets &= _triangles_overlap(shadows, e, table, group)
        lanes = chosen(meets)
        while lanes:
            hits[np.uint64(found)] = group * WIDTH + trailing_zeros(lanes)
            found, lanes = found + 1, lanes & (lanes - 1)
    return found
