"""The Jacobian of a nonlocal term whose arguments are expressions: left · A · right."""

import math

from petsc4py import PETSc

import numpy as np

from ..common.arrays import Floats, Mask
from ..common.errors import NonFiniteDataError
from ..common.parallel import on_any_rank, reduce_max
from ..language.types import Operator
from ..linalg.matrices import as_sparse, is_assembled, is_sparse, new_vector, pruned, shell
from ..spaces.fields import Fields
from .blocks import Block, OperatorBlock


class _Products:
    """The products of left · matrix · right."""

    left: PETSc.Mat
    right: PETSc.Mat

    def __init__(self, operator: Operator) -> None:
        self._operator = operator
        self._x, self._y = new_vector(operator.V), new_vector(operator.V)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.right.mult(x, self._x)
        self._operator.matrix.mult(self._x, self._y)
        self.left.mult(self._y, y)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.left.multTranspose(x, self._x)
        self._operator.matrix.multTranspose(self._x, self._y)
        self.right.multTranspose(self._y, y)

    def getDiagonal(self, _: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        scaled = self.right.copy()
        scaled.diagonalScale(L=self._operator.matrix.getDiagonal())
        self.left.matMult(scaled).getDiagonal(diagonal)


class TripleProductBlock(OperatorBlock):
    """A nonlocal operator between two sparse matrices, which interpolate into its space.

    Args:
        fields: The unknown's fields.
        left: The slope of the test side, times the weights of the nodes.
        scale: The inverse of those weights.
        operator: The operator.
        right: The slope of its operand.
    """

    def __init__(
        self, fields: Fields, left: Block, scale: Floats, operator: Operator, right: Block
    ) -> None:
        self.operator, self.traits, self._fields = operator, operator.traits, fields
        self.scale = new_vector(operator.V)
        self.sides, self._state = (left, right), [-2, -2, -2]
        self.scale.array[:] = scale
        self._products = _Products(operator)
        self.matrix = shell(fields.V, self._products)

    def refresh(self) -> None:
        """Follow a change in the sides, which must be up to date, or in the user's own matrix."""
        (left, right), V, W = self.sides, self._fields.V, self.operator.V
        state = [left.version, right.version, self.operator.matrix.stateGet()]
        if not on_any_rank(self._fields.comm, state != self._state):
            return
        if not math.isfinite(left.matrix.norm() + right.matrix.norm()):
            raise NonFiniteDataError(f"An argument of {self.operator} gives NaN or infinity.")
        # Assembly couples all dofs of a cell, although a node only sees its own.
        self._products.left, self._products.right = (
            pruned(V, W, left.matrix),
            pruned(W, V, right.matrix),
        )
        self._products.left.diagonalScale(R=self.scale)
        self._state, self.version = state, self.version + 1
        self.matrix.stateIncrease()

    @property
    def has_entries(self) -> bool:
        """Whether `entries` can be given."""
        return is_assembled(self.operator.matrix)

    @property
    def is_sparse(self) -> bool:
        """Whether those are few."""
        return is_sparse(self.operator.matrix)

    def entries(self) -> PETSc.Mat:
        """Return the block as a sparse matrix."""
        return self.around(as_sparse(self.operator.matrix))

    def around(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Return the block with a sparse matrix in place of the operator's."""
        return self._products.left.matMult(matrix.matMult(self._products.right))

    def strengths(self) -> Floats:
        """Return [i, j]: the coefficient of largest size between fields i and j. Collective."""
        x = new_vector(self._fields.V)
        tests: list[Floats] = []
        operands: list[Floats] = []
        for field in range(len(self._fields)):
            x.array[:] = self._fields.labels == field
            for sides, multiply in (
                (tests, self._products.left.multTranspose),
                (operands, self._products.right.mult),
            ):
                multiply(x, y := new_vector(self.operator.V))
                sides.append(y.array.copy())
        table = np.array(tests)[:, None] * np.array(operands)
        extremes = np.array([own.max(axis=2, initial=0.0) for own in (table, -table)])
        highest, lowest = reduce_max(self._fields.comm, extremes)
        return np.where(highest >= lowest, highest, -lowest)

    def coefficients(self) -> Floats:
        """Return the size of the product of both sides at each owned node. Collective."""
        x, tests, operands = map(new_vector, (self._fields.V, self.operator.V, self.operator.V))
        x.array[:] = np.abs(self._fields.random[0])
        self._products.left.multTranspose(x, tests)
        self._products.right.mult(x, operands)
        return np.abs(tests.array * operands.array)

    def is_symmetric(self, fields: Fields, fixed: Mask) -> bool:
        """Return False: the two sides seldom mirror each other."""
        return False
