"""The scalar type of solutions, and the inner products of their owned values."""

import math
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from .arrays import Floats
from .parallel import reduce_sum

SCALAR: Any = np.dtype(PETSc.ScalarType).type
"""The NumPy dtype of solution, load and residual vectors, which is that of PETSc. Times and
magnitudes are always real floats, whatever this dtype is."""
IS_COMPLEX = np.dtype(SCALAR).kind == "c"
"""Whether PETSc and DOLFINx are built for complex numbers."""


def zeros(*shape: int) -> Floats:
    """Return an array of zeros for the values of a solution."""
    return np.zeros(shape, SCALAR)


def inner(comm: MPI.Comm, left: Floats, right: Floats) -> Floats:
    """Return the inner product of each row of `left` with each row of `right`. Collective.

    `left` is conjugated. Either argument may be a single vector, and the result then lacks that
    axis.
    """
    # Conjugate `right` and the result, since `left` is often a large basis.
    return reduce_sum(comm, left.dot(right.conj().T).conj())


def norm(comm: MPI.Comm, values: Floats) -> float:
    """Return the Euclidean norm of a distributed vector. Collective."""
    return math.sqrt(reduce_sum(comm, values.conj().dot(values).real))


def real_parts(values: Floats) -> Floats:
    """Return real values as they are, and complex ones as pairs of parts along the last axis."""
    return np.ascontiguousarray(values).view(float)


def from_real_parts(parts: Floats) -> Floats:
    """Undo `real_parts`, for values of the type `SCALAR`."""
    return np.ascontiguousarray(parts.real).view(SCALAR)


def real_matrix(matrix: Floats) -> Floats:
    """Return the real matrices that act on `real_parts` as these act on the values."""
    if not IS_COMPLEX:
        return matrix
    return np.kron(matrix.real, np.eye(2)) + np.kron(matrix.imag, [[0.0, -1.0], [1.0, 0.0]])


def refuse_if_complex(what: str, remedy: str) -> None:
    """Raise `ValueError` on a complex build, which does not have the feature `what`."""
    if IS_COMPLEX:
        raise ValueError(f"{what} only on a real build of DOLFINx, and this is complex. {remedy}")
