"""Integrals over pairs of facets for a one-sided derivative along an axis, in 2D and 3D.

On each line along the axis, a P1 function is piecewise linear. Its derivative jumps by s at the
facets, and its value jumps by v at the boundary. With z = x_test - x_trial and the kernel's
antiderivatives G_k, an entry is the sum over pairs of facets of

    s_test s_trial G_4(z) + (s_test v_trial - v_test s_trial) G_3(z),

integrated over the lines that cross both facets, that is, over the overlap of their projections
along the axis. z is linear on that overlap, so the integral has a closed form.
"""

from typing import NamedTuple

import numpy as np

from ...common.arrays import Floats, Ints
from ...numerics.jit import helper, inlined, larger, smaller
from ..antiderivatives import Antiderivatives, clustered_means, simplex_mean, taylor_mean
from .projections import ProjectedFacets

_CLIPPED_AT_ONCE = 32
"""The number of polygons that are clipped in an interleaved loop. Each cut of a polygon must wait
for that polygon's previous cut, so interleaving gives the processor independent work."""


class OverlapPieces(NamedTuple):
    """Work arrays for the overlaps of one facet with other facets, projected along an axis.

    The one facet (the test facet) belongs to a test function's support, and the others (the trial
    facets) to trial functions' supports. The overlaps are split into pieces, which are segments in
    2D and triangles in 3D.

    Attributes:
        owners: For each piece, the index of its trial facet in the list of trial facets.
        sizes: Each piece's length or area.
        distances: [corner, piece]: the distance z = x_test - x_trial along the axis.
        positions: [piece, corner, coordinate], relative to the trial facet's vertex 0.
        means: The mean of the kernel's fourth antiderivative G_4(z) on each piece.
        polygons: Two alternating buffers for clipping: [buffer, trial facet, vertex, coordinate].
        counts: The number of vertices of each polygon.
        values: Scratch space for a divided difference.
    """

    owners: Ints
    sizes: Floats
    distances: Floats
    positions: Floats
    means: Floats
    polygons: Floats
    counts: Ints
    values: Floats


def make_pieces(facets: int) -> OverlapPieces:
    """Return work arrays for the overlaps of one facet with up to `facets` other facets."""
    capacity = 7 * facets + 8
    arrays = (
        np.empty(capacity),
        np.ones((3, capacity)),
        np.empty((capacity, 3, 2)),
        np.empty(capacity),
    )
    polygons = np.zeros((2, _CLIPPED_AT_ONCE, 32, 2)), np.zeros(_CLIPPED_AT_ONCE, np.uint64)
    return OverlapPieces(np.empty(capacity, np.uint32), *arrays, *polygons, np.zeros((2, 4)))


@inlined
def _clip(pieces: OverlapPieces, old: int, n: int, gx: float, gy: float, constant: float) -> None:
    """Clip a polygon to the half plane constant + gx x + gy y >= 0 (Sutherland-Hodgman).

    Its vertices (x, y) are read from pieces.polygons[old, n], where `old` is 0 or 1, and written to
    pieces.polygons[1 - old, n]. Their number, pieces.counts[n], is updated.
    """
    polygon, result = pieces.polygons[old, n], pieces.polygons[1 - old, n]
    count, kept = pieces.counts[n], np.uint64(0)
    last = max(count, np.uint64(1)) - np.uint64(1)
    px, py = polygon[last, 0], polygon[last, 1]
    before = constant + gx * px + gy * py
    for vertex in range(count):
        qx, qy = polygon[vertex, 0], polygon[vertex, 1]
        level = constant + gx * qx + gy * qy
        # Always write both the edge's intersection with the clipping line and the edge's end
        # vertex, but advance `kept` only past points of the clipped polygon. An `if` here would
        # often be mispredicted by the processor.
        t = before / (before - level)
        result[kept, 0], result[kept, 1] = px + t * (qx - px), py + t * (qy - py)
        kept += np.uint64(before * level < 0)
        result[kept, 0], result[kept, 1] = qx, qy
        kept += np.uint64(level >= 0)
        px, py, before = qx, qy, level
    pieces.counts[n] = kept


@inlined
def _clip_all(projected: ProjectedFacets, e: int, others: Ints, pieces: OverlapPieces) -> None:
    """Intersect the projection of triangular facet e with that of each facet in `others`.

    The projection is along the derivative's coordinate axis. The intersection with others[n] is
    written to pieces.polygons[1, n], as pieces.counts[n] vertices relative to vertex 0 of
    others[n]. It is empty if others[n] is e.
    """
    corners, gradients = projected.corners, projected.gradients
    for n, f in enumerate(others):
        pieces.counts[n] = 3 if f != e else 0
        for vertex in range(3):
            for axis in range(2):
                pieces.polygons[0, n, vertex, axis] = corners[e, vertex, axis] - corners[f, 0, axis]
    for side in range(2):
        for n, f in enumerate(others):
            _clip(pieces, side, n, gradients[f, side, 0], gradients[f, side, 1], 0.0)
    for n, f in enumerate(others):
        gx, gy = -gradients[f, 0, 0] - gradients[f, 1, 0], -gradients[f, 0, 1] - gradients[f, 1, 1]
        _clip(pieces, np.int64(0), n, gx, gy, 1.0)


@inlined
def _cut_segments(projected: ProjectedFacets, e: int, others: Ints, pieces: OverlapPieces) -> int:
    corners, gradients = projected.corners, projected.gradients
    owners, sizes, distances, positions = (
        pieces.owners,
        pieces.sizes,
        pieces.distances,
        pieces.positions,
    )
    start, end, axial_start, gradient = (
        corners[e, 0, 0],
        corners[e, 1, 0],
        corners[e, 0, 2],
        gradients[e, 2, 0],
    )
    for n in range(len(others)):
        f = others[n]
        origin, other_end = corners[f, 0, 0], corners[f, 1, 0]
        low = larger(smaller(start, end), smaller(origin, other_end))
        high = smaller(larger(start, end), larger(origin, other_end))
        for corner, y in enumerate((low, high)):
            rise = gradient * (y - start) - gradients[f, 2, 0] * (y - origin)
            distances[corner, n] = larger(rise + (axial_start - corners[f, 0, 2]), 0.0)
            positions[n, corner, 0], positions[n, corner, 1] = y - origin, 0.0
        owners[n], sizes[n] = n, larger(high - low, 0.0) if f != e else 0.0
    return len(others)


@inlined
def _cut_triangles(
    projected: ProjectedFacets, e: int, others: Ints, pieces: OverlapPieces
) -> np.int64:
    corners, gradients, piece_count = projected.corners, projected.gradients, np.uint64(0)
    owners, sizes, distances, positions = (
        pieces.owners,
        pieces.sizes,
        pieces.distances,
        pieces.positions,
    )
    for n in range(len(others)):
        f, slot = others[n], n % _CLIPPED_AT_ONCE
        if not slot:
            _clip_all(projected, e, others[n : n + _CLIPPED_AT_ONCE], pieces)
        vertex_distances, polygon = pieces.polygons[0, slot], pieces.polygons[1, slot]
        sx, sy = corners[e, 0, 0] - corners[f, 0, 0], corners[e, 0, 1] - corners[f, 0, 1]
        count = np.int64(pieces.counts[slot])
        for p in range(count):
            x, y = polygon[p, 0], polygon[p, 1]
            rise = gradients[e, 2, 0] * (x - sx) + gradients[e, 2, 1] * (y - sy)
            rise -= gradients[f, 2, 0] * x + gradients[f, 2, 1] * y
            vertex_distances[p, 0] = larger(rise + (corners[e, 0, 2] - corners[f, 0, 2]), 0.0)
        smallest = 1e-14 * smaller(projected.sizes[e], projected.sizes[f])
        for p in range(count - 2):
            for corner, point in enumerate((0, p + 1, p + 2)):
                distances[corner, piece_count] = vertex_distances[np.uint64(point), 0]
                for axis in range(2):
                    positions[piece_count, corner, axis] = polygon[np.uint64(point), axis]
            x, y = polygon[0, 0], polygon[0, 1]
            twice = (polygon[p + 1, 0] - x) * (polygon[p + 2, 1] - y)
            area = abs(twice - (polygon[p + 1, 1] - y) * (polygon[p + 2, 0] - x)) / 2
            owners[piece_count], sizes[piece_count] = n, area if area > smallest else 0.0
            piece_count += np.uint64(1)
    return np.int64(piece_count)


@helper
def _piece_mean(
    G: Antiderivatives, pieces: OverlapPieces, dim: int, p: int, corner: int, centre: float
) -> float:
    """Return the mean of an antiderivative of the kernel over one piece of two facets' overlap.

    The facets are projected along the derivative's coordinate axis. z is the distance between them
    along that axis, and G_k(z) is the kernel's kth antiderivative.

    Args:
        G: The kernel's antiderivatives.
        pieces: The segments or triangles that make up the overlap, with z at their corners.
        dim: The mesh's dimension, which is also the number of corners of a piece.
        p: The index of the piece.
        corner: -1 for the mean of G_4(z). Otherwise a corner of the piece, for the mean of G_3(z)
            times that corner's barycentric coordinate.
        centre: If nonzero, the Taylor polynomial about z = `centre` is subtracted: the cubic one
            from G_4, or the quadratic one from G_3.
    """
    z, weighted = pieces.values[0], np.int64(corner >= 0)
    for m in range(dim):
        z[m] = pieces.distances[m, p]
    # The mean over a simplex, weighted by the barycentric coordinate of `corner`, equals 1 / dim
    # times the unweighted mean over the simplex with one more vertex, a copy of `corner`.
    z[dim] = z[corner]
    if centre:
        mean = taylor_mean(G, 4 - weighted, z, np.int64(0), dim + weighted, centre, 4 - weighted)
    else:
        mean = simplex_mean(G, 4 - weighted, z, dim + weighted, pieces.values[1])
    return mean / dim if weighted else mean


@helper
def pair_integrals(
    projected: ProjectedFacets,
    G: Antiderivatives,
    e: int,
    others: Ints,
    centre: float,
    pieces: OverlapPieces,
    out: Floats,
) -> None:
    """Integrate the kernel's antiderivatives between facet e and each facet f = others[n].

    The fractional derivative acts along one coordinate axis. Facets are projected along it onto the
    line (2D) or plane (3D) of the other coordinates, and each integral is over the overlap of the
    projections of e and f. At a point of the overlap, z is e's coordinate along the axis minus f's.
    G_k(z) is the kernel's kth antiderivative, which is zero for z <= 0.

    Args:
        projected: The mesh's facets and their projections.
        G: The kernel's antiderivatives.
        e: The index of a facet in a test function's support.
        others: The indices of facets in trial functions' supports.
        centre: If nonzero, the cubic Taylor polynomial about z = `centre` is subtracted from G_4,
            and the derivative of that polynomial from G_3.
        pieces: Scratch space from `make_pieces`, for at least len(others) facets.
        out: The output. out[n, 0] is ∫ G_4(z). If e or f is on the boundary, out[n, 1:4] is
            ∫ v G_3(z) for each vertex of e, and out[n, 4:7] for each vertex of f. Here v is the
            jump, along the axis and across that facet, of the vertex's basis function extended by
            zero outside the mesh. So v = 0 on an interior facet.
    """
    corners, gradients, entering, dim = (
        projected.corners,
        projected.gradients,
        projected.entering,
        projected.dofs.shape[1] - 2,
    )
    owners, sizes, means, on_boundary = pieces.owners, pieces.sizes, pieces.means, entering[e] != 0
    for n in range(len(others)):
        out[n, 0] = 0.0
        for m in range(1, 7 if on_boundary or entering[others[n]] else 0):
            out[n, m] = 0.0
    count = (
        _cut_segments(projected, e, others, pieces)
        if dim == 2
        else _cut_triangles(projected, e, others, pieces)
    )
    clustered_means(G, pieces.distances, dim, count, pieces.means)
    for p in range(count):
        if centre or np.isnan(means[p]):
            means[p] = _piece_mean(G, pieces, dim, p, np.int64(-1), centre) if sizes[p] else 0.0
    for p in range(count):
        out[owners[p], 0] += sizes[p] * means[p]
    for p in range(count):
        n, f = owners[p], others[owners[p]]
        if not ((on_boundary or entering[f]) and sizes[p]):
            continue
        for corner in range(dim):
            integral = pieces.sizes[p] * _piece_mean(G, pieces, dim, p, corner, centre)
            for facet, first in ((np.int64(e), 1), (np.int64(f), 4)):
                x = pieces.positions[p, corner, 0] + (corners[f, 0, 0] - corners[facet, 0, 0])
                y = pieces.positions[p, corner, 1] + (corners[f, 0, 1] - corners[facet, 0, 1])
                out[n, first] += entering[facet] * integral
                for vertex in range(dim - 1):
                    barycentric = gradients[facet, vertex, 0] * x + gradients[facet, vertex, 1] * y
                    out[n, first + 1 + vertex] += entering[facet] * integral * barycentric
                    out[n, first] -= entering[facet] * integral * barycentric
