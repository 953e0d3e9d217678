"""The basis of a projected run, with the projections of the equation's matrices and loads."""

import functools

import numpy as np

from ..common.arrays import Floats, Ints
from ..common.errors import ConvergenceError
from ..common.scalars import SCALAR, inner
from ..linalg.capacity import require_memory
from ..solvers.system import System
from .full import FullEquation

_DEPENDENT = 1e-12
"""A vector is not added to the basis if its part outside the basis is below this fraction of it."""


class Basis:
    """The lifts of the Dirichlet values, followed by orthonormal vectors on the free dofs.

    The basis spans the initial value and the initial velocity. Each of the orthonormal vectors lies
    in one field, so the projected equation does not depend on the units of the fields or of their
    equations. If the basis cannot fit in memory at its capacity, `TooLargeError` is raised.

    Args:
        system: The fields, the constraints and the products with the matrices.
        equation: The equation on all dofs.
        capacity: The largest number of vectors besides the lifts.

    Attributes:
        lifts: The number of lifts.
        size: The number of vectors, the lifts included.
    """

    def __init__(self, system: System, equation: FullEquation, capacity: int) -> None:
        self._fields, self._matrix, self._equation = system.fields, system.linear.matrix, equation
        self._constraints, self._comm = system.constraints, system.fields.comm
        self.lifts, self.size = len(equation.lifts), 0
        self._full_size = self.lifts + self._comm.allreduce(
            int((~self._constraints.dirichlet).sum())
        )
        rows = min(self.lifts + capacity, self._full_size)
        shape = 1 + len(equation.blocks), rows, len(self._fields.labels)
        needed = np.prod(shape, dtype=float) * np.dtype(SCALAR).itemsize
        require_memory(self._comm, needed, "The basis of a projected run", "")
        # The operating system supplies the memory of a row only when that row is first written.
        self._vectors, self._images = (
            np.empty(shape[1:], SCALAR),
            np.empty((shape[0] - 1, *shape[1:]), SCALAR),
        )
        self._matrices = np.zeros((len(equation.blocks), shape[1], shape[1]), SCALAR)
        self._loads = np.zeros((len(equation.loads), shape[1]), SCALAR)
        self._peaks: list[int] = []
        for lift in equation.lifts:
            self._append(lift)
        self._initial = np.zeros((2, shape[1]), SCALAR)
        self._initial[:, : self.lifts] = equation.lift_states[:2]
        for row, x in zip(self._initial, (equation.value, equation.velocity), strict=True):
            self.include(x)
            row[self.lifts : self.size] = self._coordinates(x)
        if any(operator.traits.is_natural for operator in system.operators):
            # With a constant among the test functions, the projected equation conserves mass.
            self.include(self._fields.ones)

    @property
    def initial(self) -> Floats:
        """Two rows, with the coordinates of the initial value and of the initial velocity."""
        return self._initial[:, : self.size]

    @property
    def is_complete(self) -> bool:
        """Whether the basis spans all free dofs."""
        return self.size == self._full_size

    def has_room_for(self, size: float) -> bool:
        """Return whether the basis can grow to this size, or until it is complete."""
        return min(size, self._full_size) <= len(self._vectors)

    @property
    def vectors(self) -> Floats:
        """A row with the owned values of each vector."""
        return self._vectors[: self.size]

    @property
    def matrices(self) -> Floats:
        """The projection of each matrix, with zeros in the rows of the lifts."""
        return self._matrices[:, : self.size, : self.size]

    @property
    def loads(self) -> Floats:
        """A row with the projection of each load."""
        return self._loads[:, : self.size]

    def _coordinates(self, x: Floats) -> Floats:
        """Return the coordinates of `x` on the orthonormal vectors. Collective."""
        return inner(self._comm, self.vectors[self.lifts :], x)

    def include(self, x: Floats) -> Floats:
        """Extend the basis, so that it spans each field of `x` on the free dofs. Collective.

        Return the coordinates of the part of `x` that was outside the basis. Raise
        `ConvergenceError` if the basis is full.
        """
        fields, x = self._fields, self._constraints.homogeneous(x)
        # Scale the fields first, so that no square overflows or underflows.
        sizes = fields.maxima(x)[0]
        if not np.isfinite(sizes).all():
            raise ConvergenceError("A vector of the basis holds NaN or infinity.")
        x = x / np.where(sizes > 0, sizes, 1.0)[fields.labels]
        squares = fields.inner(x, x)
        for _ in range(2):
            x = x - self._coordinates(x).dot(self.vectors[self.lifts :])
        lengths, old_size = np.sqrt(fields.inner(x, x)), self.size
        new_fields = np.flatnonzero(lengths > _DEPENDENT * np.sqrt(squares))
        for field in new_fields:
            self._append(x * (fields.labels == field) / lengths[field])
        return np.append(np.zeros(old_size), (sizes * lengths)[new_fields])

    def _append(self, x: Floats) -> None:
        new, first = self.size, self.lifts
        if new == len(self._vectors):
            raise ConvergenceError("The basis is full.")
        self._vectors[new], self.size = x, new + 1
        for images, block in zip(self._images, self._equation.blocks, strict=True):
            images[new] = self._constraints.homogeneous(self._matrix.block_product(block, x))
        self._peaks.append(int(np.abs(x).argmax()) if len(x) else -1)
        if new >= first:
            self._loads[:, new] = inner(self._comm, x, self._equation.loads)
            for matrix, images in zip(self._matrices, self._images, strict=True):
                matrix[first : new + 1, new] = self._coordinates(images[new])
                matrix[new, :new] = inner(self._comm, x, images[:new])

    def combination_of_images(self, coefficients: Floats) -> Floats:
        """Return a row Σ coefficients[i, b, j] · (matrix b) · (vector j) for each i."""
        pairs = zip(coefficients.swapaxes(0, 1), self._images, strict=True)
        return functools.reduce(np.add, (rows @ images[: self.size] for rows, images in pairs))

    def probes(self) -> tuple[Floats, Ints]:
        """Return the basis at a few dofs, with a row for each, and their fields. Collective.

        These are the dofs at which the vectors peak. The largest value of a combination of the
        vectors at these dofs stands in for its maximum norm, which would cost far more.
        """
        if len(self._fields.labels):
            local = self.vectors[:, self._peaks].T, self._fields.labels[self._peaks]
        else:
            local = np.zeros((self.size, self.size)), np.zeros(self.size, np.intp)
        rows, labels = map(np.array, zip(*self._comm.allgather(local), strict=True))
        owners, vectors = np.abs(rows.diagonal(0, 1, 2)).argmax(axis=0), np.arange(self.size)
        return rows[owners, vectors], labels[owners, vectors]
