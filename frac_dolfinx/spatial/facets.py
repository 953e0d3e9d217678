"""The facets of a simplicial mesh, and the jumps of P1 basis gradients across them."""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array

from ..common.arrays import Floats, Ints, Mask


def incidence(table: Ints, size: int) -> tuple[Ints, Ints]:
    """Invert a connectivity table: for each index below `size`, list the rows that contain it.

    The result is a CSR pair (offsets, rows). Negative entries of `table` are ignored.
    """
    rows, columns = (table >= 0).nonzero()
    lists = coo_array(
        (np.ones(len(rows), np.int8), (table[rows, columns], rows)), (size, len(table))
    )
    lists = lists.tocsr()
    return lists.indptr.astype(np.int64), lists.indices.astype(np.int64)


def _edges(x: Floats, cells: Ints) -> list[Floats]:
    """Return each cell's edge vectors from its vertex 0, as a list of arrays [coordinate, cell]."""
    first, *others = (x.T.take(column, axis=1) for column in cells.T[: x.shape[1] + 1])
    return [other - first for other in others]


def _normal(edges: list[Floats], k: int) -> Floats:
    """Return, as [coordinate, cell], a normal to the facet spanned by all `edges` but edges[k].

    `edges` lists each simplex's edge vectors from its vertex 0, as arrays [coordinate, cell]. The
    normal's dot product with edges[k] is the determinant of the edge vectors. The formulas are
    written out because one LAPACK call per cell would be far slower.
    """
    if len(edges) == 3:
        return np.cross(edges[k - 2], edges[k - 1], axis=0)
    if len(edges) == 2:
        return edges[1 - k][::-1] * np.array([[1], [-1]]) * (-1) ** k
    return np.ones_like(edges[0])


def volumes(x: Floats, cells: Ints) -> Floats:
    """Return the cells' volumes."""
    edges = _edges(x, cells)
    return np.abs((edges[0] * _normal(edges, 0)).sum(axis=0)) / math.factorial(len(edges))


def gradients(x: Floats, cells: Ints) -> Floats:
    """Return the gradients of the P1 basis functions, as [vertex, coordinate, cell]."""
    edges = _edges(x, cells)
    normals = np.array([_normal(edges, k) for k in range(len(edges))])
    normals /= (edges[0] * normals[0]).sum(axis=0)
    return np.concatenate([-normals.sum(axis=0, keepdims=True), normals])


def is_crossed_by_axis(corners: Floats, axis: int) -> Mask:
    """Return a mask of the facets that are not parallel to coordinate `axis`, up to rounding.

    `corners` holds the facets' vertices, as [facet, vertex, coordinate].
    """
    if corners.shape[2] == 1:
        return np.ones(len(corners), dtype=bool)
    edges = corners[:, 1:] - corners[:, :1]
    lengths = np.abs(edges).max(axis=(1, 2), initial=0)
    rounding = 1e-12 * lengths + 4e-15 * np.abs(corners).max(axis=(1, 2), initial=0)
    projected_size = np.abs(np.linalg.det(np.delete(edges, axis, axis=2)))
    return projected_size > rounding * lengths ** (corners.shape[2] - 2)


class Facets(NamedTuple):
    """The facets of a mesh, in an order that depends only on the vertex numbers.

    Attributes:
        dofs: Each facet's vertices in ascending order, then the opposite vertex of each of its two
            cells. The last is -1 for a boundary facet.
        jumps: For each of `dofs`, the jump of a derivative of its basis function across the facet.
    """

    dofs: Ints
    jumps: Floats


def collect_facets(cells: Ints, contributions: Floats) -> Facets:
    """Return the mesh's facets, with the jumps of the basis functions' derivatives across them.

    Each jump is a sum over the facet's adjacent cells. A cell adds contributions[k, i, cell] to the
    jump for the basis function of its vertex i, across the facet opposite its vertex k. The
    vertices of each cell must be in ascending order.
    """
    corners, size = cells.shape[1], int(cells.max(initial=0)) + 1
    # Row k lists the local vertices of facet k, followed by the opposite vertex k.
    local = np.array([[*np.delete(np.arange(corners), k), k] for k in range(corners)])
    sides = cells.T[local.T].reshape(corners, -1)
    keys = sides[0].astype(np.int64)
    for column in sides[1:-1]:
        # Build one integer key per facet by appending its vertex numbers one at a time. Renumber
        # the keys consecutively after each vertex, so that they cannot overflow.
        keys = np.unique(keys * size + column, return_inverse=True)[1]
    count = int(np.max(keys, initial=-1)) + 1
    # A facet has one opposite vertex in each of its two cells. The opposite vertex with the lower
    # number is stored first.
    np.minimum.at(lowest := np.full(count, size), keys, sides[-1])
    indices = keys, corners - 1 + (sides[-1] > lowest[keys])
    dofs, jumps = np.full((count, corners + 1), -1), np.zeros((count, corners + 1))
    values = contributions[np.arange(corners), local.T].reshape(corners, -1)
    for m in range(corners - 1):
        dofs[keys, m], jumps[:, m] = sides[m], np.bincount(keys, values[m], count)
    dofs[indices], jumps[indices] = sides[-1], values[-1]
    return Facets(dofs, jumps)
