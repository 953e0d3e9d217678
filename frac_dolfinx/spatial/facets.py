"""The facets of a simplicial mesh, and how the P1 basis functions jump across them."""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array

from ..common.arrays import Floats, Ints, Mask


def incidence(table: Ints, size: int) -> tuple[Ints, Ints]:
    """Return, as compressed rows, the rows of `table` that hold each number below `size`."""
    rows, columns = (table >= 0).nonzero()
    lists = coo_array(
        (np.ones(len(rows), np.int8), (table[rows, columns], rows)), (size, len(table))
    )
    lists = lists.tocsr()
    return lists.indptr.astype(np.int64), lists.indices.astype(np.int64)


def volumes(x: Floats, cells: Ints) -> Floats:
    """Return the cells' volumes."""
    dim = x.shape[1]
    return np.abs(np.linalg.det(x[cells[:, 1 : dim + 1]] - x[cells[:, :1]])) / math.factorial(dim)


def gradients(x: Floats, cells: Ints) -> Floats:
    """Return the gradient of each vertex's basis function in each cell."""
    inverse = np.linalg.inv(x[cells[:, 1:]] - x[cells[:, :1]]).transpose(0, 2, 1)
    return np.concatenate([-inverse.sum(axis=1, keepdims=True), inverse], axis=1)


def crosses(corners: Floats, axis: int) -> Mask:
    """Return which facets are not parallel to the axis, beyond the rounding of their corners."""
    if corners.shape[2] == 1:
        return np.ones(len(corners), dtype=bool)
    edges = corners[:, 1:] - corners[:, :1]
    lengths = np.abs(edges).max(axis=(1, 2), initial=0)
    rounding = 1e-12 * lengths + 4e-15 * np.abs(corners).max(axis=(1, 2), initial=0)
    shadow = np.abs(np.linalg.det(np.delete(edges, axis, axis=2)))
    return shadow > rounding * lengths ** (corners.shape[2] - 2)


class Facets(NamedTuple):
    """Facets, in an order that depends only on the vertices' numbers.

    Attributes:
        dofs: A facet's vertices in ascending order, then the opposite ones; -1 on the boundary.
        jumps: The jump of each of those dofs.
    """

    dofs: Ints
    jumps: Floats


def collect_facets(cells: Ints, shares: Floats) -> Facets:
    """Sum shares[cell, k, i] into the jump of vertex i on the facet opposite to vertex k.

    The vertices of each cell must ascend.
    """
    corners = cells.shape[1]
    # The vertices of each facet, and then the opposite one.
    local = np.array([[*np.delete(np.arange(corners), k), k] for k in range(corners)])
    sides = cells[:, local].reshape(-1, corners)
    values = shares[:, np.arange(corners)[:, None], local].reshape(-1, corners)
    order = np.lexsort(sides.T[::-1])
    sides, values = sides[order], values[order]
    is_second = np.zeros(len(sides), dtype=bool)
    is_second[1:] = (sides[1:, :-1] == sides[:-1, :-1]).all(axis=1)
    shared = (np.cumsum(~is_second) - 1)[is_second]

    dofs = np.pad(sides[~is_second], ((0, 0), (0, 1)), constant_values=-1)
    jumps = np.pad(values[~is_second], ((0, 0), (0, 1)))
    dofs[shared, -1], jumps[shared, -1] = sides[is_second, -1], values[is_second, -1]
    jumps[shared, :-2] += values[is_second, :-1]
    return Facets(dofs, jumps)
