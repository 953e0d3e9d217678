"""Assemble an operator with a radial kernel as a dense matrix, in 2D and 3D."""

from petsc4py import PETSc

import numpy as np

from dolfinx import fem

from ...linalg.matrices import from_columns
from ..block_layout import make_block_layout
from ..hierarchical.entries import EntryProvider
from ..parts import MeshPart
from ..patches import make_patches

_GROUP_SIZE = 32
"""The dense matrix is assembled in blocks of at most this many consecutive rows and columns."""
_TILE_SIZE = 256
"""The side of the tiles in which the matrix is added to its transpose, to stay in the cache."""


def dense_matrix(V: fem.FunctionSpace, part: MeshPart, entries: EntryProvider) -> PETSc.Mat:
    """Return the dense matrix. It is assembled in the array that PETSc uses, to avoid a copy."""
    part.fetch_all()
    size, first, end = len(part.x), part.owned.start, part.owned.stop
    groups = np.unique([*range(0, size, _GROUP_SIZE), first, end, size])
    is_owned = (groups[:-1] >= first) & (groups[:-1] < end)
    pairs = np.argwhere(is_owned[:, None] & (~is_owned | ~np.tri(len(is_owned), k=-1, dtype=bool)))
    columns = np.zeros((size, end - first))
    strides = np.tile([1, end - first], (len(pairs), 1))
    layout = make_block_layout(
        groups, pairs, (groups[pairs] * strides).sum(axis=1) - first, strides
    )
    entries.fill(make_patches(part, np.arange(size)), layout, columns.reshape(-1))
    square = columns[first:end]
    for start in range(0, end - first, _TILE_SIZE):
        for other in range(start, end - first, _TILE_SIZE):
            a, b = slice(start, start + _TILE_SIZE), slice(other, other + _TILE_SIZE)
            square[a, b] = tile = square[a, b] + square[b, a].T
            square[b, a] = tile.T
    return from_columns(V, columns)
