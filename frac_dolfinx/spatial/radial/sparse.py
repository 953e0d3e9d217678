"""Assemble an operator with a radial kernel and a finite horizon as a sparse matrix.

The assembly reuses the hierarchical format's near field, made wide enough to hold all entries.
"""

import math

from petsc4py import PETSc

import numpy as np
from scipy.sparse import csr_array

from dolfinx import fem

from ...common.arrays import starts_of
from ...linalg.capacity import require_memory, require_sparse_room
from ...linalg.matrices import from_rows, stiffness_matrix
from ...spaces.dofs import layout
from ..hierarchical.near_field import NearField
from ..hierarchical.neighbourhood import Neighbourhood
from ..hierarchical.tree import MIN_FAR_GAP
from ..parts import MeshPart
from .entries import RadialEntries
from .kernels import RadialKernel

_BYTES_PER_VALUE = 16
"""The estimated peak memory in bytes per stored near-field value, for the memory check."""
_REMEDY = "Use a shorter horizon, a coarser mesh or more nodes."
"""The advice in the error message for a sparse matrix that does not fit in memory."""


def sparse_matrix(V: fem.FunctionSpace, part: MeshPart, kernel: RadialKernel) -> PETSc.Mat:
    """Return the sparse matrix. Each rank fetches only cells within a few horizons of its dofs."""
    dim, description = part.x.shape[1], f"The matrix of {layout(V)[1]} dofs within this horizon"
    has_entries = part.marks[part.owned].copy()
    neighbourhood = Neighbourhood(
        part, 2 * math.sqrt(dim) / MIN_FAR_GAP[dim], kernel.accuracy.horizon / MIN_FAR_GAP[dim]
    )
    near = NearField(neighbourhood)
    require_memory(part.comm, _BYTES_PER_VALUE * near.size, description, _REMEDY)
    RadialEntries(kernel).fill(neighbourhood.patches, near.allocate(), near.values)
    require_sparse_room(part.comm, 2 * int(np.count_nonzero(near.values)), description, _REMEDY)
    half = near.compressed()
    del near
    rows = (half + half.T)[neighbourhood.owned[np.argsort(neighbourhood.rows)]]
    del half
    counts = np.zeros(len(has_entries), np.int64)
    counts[has_entries] = np.diff(rows.indptr)
    columns = neighbourhood.numbers.astype(PETSc.IntType)[rows.indices]
    rows = csr_array((rows.data, columns, starts_of(counts)), shape=layout(V))
    rows.sort_indices()
    if kernel.stiffness:
        local = stiffness_matrix(V).copy()
        fixed = local.getOwnershipRange()[0] + (~has_entries).nonzero()[0]
        local.zeroRowsColumns(fixed.astype(PETSc.IntType), diag=0.0)
        factor = kernel.stiffness * kernel.scale * part.length ** (2 - dim)
        rows = rows + factor * csr_array(local.getValuesCSR()[::-1], shape=layout(V))
    return from_rows(V, V, rows.indptr, rows.indices, rows.data)
