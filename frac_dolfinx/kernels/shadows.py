"""One-sided derivatives along an axis, between pairs of facets in 2D and 3D.

On each line along the axis a P1 function is piecewise linear, with jumps s of its slope at the
facets, and jumps v of its value at the boundary. With z = x_test - x_trial, an entry is the sum of

    s_test s_trial G_4(z) + (s_test v_trial - v_test s_trial) G_3(z),

integrated over the lines that cross both facets: the overlap of their shadows. There z is
linear, so the integral has a closed form.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints, Mask
from .antiderivatives import Antiderivatives, simplex_mean, taylor_mean
from .facets import collect_facets, gradients, incidence
from .jit import allocating_helper, inlined


class Shadows(NamedTuple):
    """The facets that lines along the axis cross.

    Attributes:
        dofs: As in `Facets`.
        slopes: The jump of each dof's derivative along the axis.
        entering: 1 where a line enters the mesh, -1 where it leaves it, and 0 inside.
        corners: [facet, vertex]: the two coordinates across the axis, then the one along it.
        planes: [facet, function]: gradients, in the shadow, of the barycentric coordinates of
            the vertices 1 and 2, and of the coordinate along the axis.
        boxes: [lowest or highest, coordinate, facet].
        sizes: The shadows' lengths or areas.
        facets_of: Each dof's facets, as compressed rows.
    """

    dofs: Ints
    slopes: Floats
    entering: Floats
    corners: Floats
    planes: Floats
    boxes: Floats
    sizes: Floats
    facets_of: tuple[Ints, Ints]


def crosses(corners: Floats, axis: int) -> Mask:
    """Return which facets are not parallel to the axis, beyond the rounding of their corners."""
    if corners.shape[2] == 1:
        return np.ones(len(corners), dtype=bool)
    edges = corners[:, 1:] - corners[:, :1]
    lengths = np.abs(edges).max(axis=(1, 2), initial=0)
    rounding = 1e-12 * lengths + 4e-15 * np.abs(corners).max(axis=(1, 2), initial=0)
    shadow = np.abs(np.linalg.det(np.delete(edges, axis, axis=2)))
    return shadow > rounding * lengths ** (corners.shape[2] - 2)


def make_shadows(x: Floats, cells: Ints, axis: int) -> Shadows:
    """Return the facets of a mesh, seen along an axis."""
    dim, cells = x.shape[1], np.sort(cells, axis=1)
    derivatives = gradients(x, cells)[:, :, axis]
    # A cell lies beyond a facet if the function of the opposite vertex rises along the axis.
    dofs, slopes = collect_facets(cells, np.sign(derivatives)[:, :, None] * derivatives[:, None, :])
    on_boundary = dofs[:, -1] < 0
    keep = crosses(x[dofs[:, :dim]], axis)
    dofs, slopes, on_boundary = dofs[keep], slopes[keep], on_boundary[keep]

    across = np.delete(x, axis, axis=1)
    corners = np.zeros((len(dofs), 3, 3))
    corners[:, :dim, : dim - 1], corners[:, :dim, 2] = across[dofs[:, :dim]], x[dofs[:, :dim], axis]
    corners[:, dim:] = corners[:, :1]
    edges = corners[:, 1:dim] - corners[:, :1]
    planes = np.zeros((len(dofs), 3, 2))
    planes[:, : dim - 1, : dim - 1] = np.linalg.inv(edges[:, :, : dim - 1]).transpose(0, 2, 1)
    planes[:, 2] = np.einsum("fv,fvc->fc", edges[:, :, 2], planes[:, : dim - 1])
    sizes = np.abs(np.linalg.det(edges[:, :, : dim - 1])) / (dim - 1)

    to_opposite = np.zeros((len(dofs), 2))
    to_opposite[:, : dim - 1] = across[dofs[:, dim]] - corners[:, 0, : dim - 1]
    height = x[dofs[:, dim], axis] - corners[:, 0, 2] - (planes[:, 2] * to_opposite).sum(axis=1)
    boxes = np.ascontiguousarray([corners.min(axis=1).T, corners.max(axis=1).T])
    entering = np.sign(height) * on_boundary
    return Shadows(dofs, slopes, entering, corners, planes, boxes, sizes, incidence(dofs, len(x)))


@inlined
def _overlap(corners: Floats, planes: Floats, dim: int, e: int, f: int, polygon: Floats) -> int:
    """Put the overlap's corners, relative to vertex 0 of f, in polygon[1]; return their number."""
    if dim == 2:
        a, b = corners[e, 0, 0] - corners[f, 0, 0], corners[e, 1, 0] - corners[f, 0, 0]
        end = corners[f, 1, 0] - corners[f, 0, 0]
        polygon[1, 0, 0] = max(min(a, b), min(0.0, end))
        polygon[1, 1, 0] = min(max(a, b), max(0.0, end))
        return 2 if polygon[1, 1, 0] > polygon[1, 0, 0] else 0
    for vertex in range(3):
        for axis in range(2):
            polygon[0, vertex, axis] = corners[e, vertex, axis] - corners[f, 0, axis]
    count = 3
    # Sutherland and Hodgman's clipping, by each barycentric coordinate of f in turn.
    for side in range(3):
        old, new, kept = side & 1, 1 - (side & 1), 0
        gx, gy, constant = planes[f, side, 0], planes[f, side, 1], 0.0
        if side == 2:
            gx, gy, constant = -planes[f, 0, 0] - planes[f, 1, 0], -planes[f, 0, 1] - planes[f, 1, 1], 1.0
        px, py = polygon[old, count - 1, 0], polygon[old, count - 1, 1]
        before = constant + gx * px + gy * py
        for n in range(count):
            qx, qy = polygon[old, n, 0], polygon[old, n, 1]
            level = constant + gx * qx + gy * qy
            if before * level < 0:
                t = before / (before - level)
                polygon[new, kept, 0], polygon[new, kept, 1] = px + t * (qx - px), py + t * (qy - py)
                kept += 1
            polygon[new, kept, 0], polygon[new, kept, 1] = qx, qy
            kept += level >= 0
            px, py, before = qx, qy, level
        count = kept
        if count < 3:
            return 0
    return count


@allocating_helper
def pair_integrals(
    shadows: Shadows, G: Antiderivatives, e: int, others: Ints, centre: float, out: Floats
) -> None:
    """Fill out[n] for the test facet e and the trial facet others[n].

    Entry 0 is ∫ G_4, entries 1 to 3 are ∫ v G_3 for the vertices of e, and 4 to 6 for those of the
    other. With a positive `centre`, the cubic Taylor polynomial about it is left out.
    """
    corners, planes, entering, sizes = shadows.corners, shadows.planes, shadows.entering, shadows.sizes
    dim = shadows.dofs.shape[1] - 2
    polygon, heights = np.zeros((2, 12, 2)), np.empty(12)
    z, table = np.empty(4), np.empty(4)
    for n in range(len(others)):
        f = others[n]
        for m in range(7):
            out[n, m] = 0.0
        count = _overlap(corners, planes, dim, e, f, polygon) if f != e else 0
        shift = corners[f, 0, 0] - corners[e, 0, 0], corners[f, 0, 1] - corners[e, 0, 1]
        for p in range(count):
            height = 0.0
            for axis in range(2):
                y = polygon[1, p, axis]
                height += planes[e, 2, axis] * (y + shift[axis]) - planes[f, 2, axis] * y
            heights[p] = max(height + (corners[e, 0, 2] - corners[f, 0, 2]), 0.0)

        for piece in range(count - dim + 1):
            points = 0, piece + 1, piece + 2
            size = polygon[1, piece + 1, 0] - polygon[1, 0, 0]
            if dim == 3:
                size *= polygon[1, piece + 2, 1] - polygon[1, 0, 1]
                rise = polygon[1, piece + 1, 1] - polygon[1, 0, 1]
                size = abs(size - rise * (polygon[1, piece + 2, 0] - polygon[1, 0, 0])) / 2
            if size < 1e-14 * min(sizes[e], sizes[f]):
                continue
            # Pass 0 takes G_4. Each later one weights G_3 with a corner's barycentric coordinate,
            # which is the same as repeating that corner.
            for corner in range(-1, dim if entering[e] or entering[f] else 0):
                for m in range(dim):
                    z[m] = heights[points[m]]
                weighted = int(corner >= 0)
                z[dim] = z[corner]
                if centre:
                    mean = taylor_mean(G, 4 - weighted, z, 0, dim + weighted, centre, 4 - weighted)
                else:
                    mean = simplex_mean(G, 4 - weighted, z, dim + weighted, table)
                if not weighted:
                    out[n, 0] += size * mean
                    continue
                for facet, first, own in ((e, 1, 1.0), (f, 4, 0.0)):
                    x = polygon[1, points[corner], 0] + own * shift[0]
                    y = polygon[1, points[corner], 1] + own * shift[1]
                    share = entering[facet] * size * mean / dim
                    out[n, first] += share
                    for vertex in range(dim - 1):
                        value = share * (planes[facet, vertex, 0] * x + planes[facet, vertex, 1] * y)
                        out[n, first + 1 + vertex] += value
                        out[n, first] -= value
