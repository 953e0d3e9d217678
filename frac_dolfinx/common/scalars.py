"""The scalar type of solutions, and the inner products of their owned values."""

import math

from mpi4py import MPI

import numpy as np

from .arrays import Floats
from .parallel import reduce_sum

SCALAR = np.float64
"""The NumPy dtype of solution, load and residual vectors. Times and magnitudes are always real
floats, whatever this dtype is."""


def zeros(*shape: int) -> Floats:
    """Return an array of zeros for the values of a solution."""
    return np.zeros(shape, SCALAR)


def inner(comm: MPI.Comm, left: Floats, right: Floats) -> Floats:
    """Return the inner product of each row of `left` with each row of `right`. Collective.

    Either argument may be a single vector, and the result then lacks that axis.
    """
    return reduce_sum(comm, left.dot(right.T))


def norm(comm: MPI.Comm, values: Floats) -> float:
    """Return the Euclidean norm of a distributed vector. Collective."""
    return math.sqrt(reduce_sum(comm, values.dot(values)))
