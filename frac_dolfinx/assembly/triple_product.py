"""The Jacobian left · A · right of a nonlocal term with expressions as arguments, as A(b u, a v).

A is the nonlocal operator's matrix. The sparse matrices `right` and `left` are the derivatives of
the operand and of the test function's expression.
"""

import math

from petsc4py import PETSc

import numpy as np

from ..common.arrays import Floats, Mask
from ..common.errors import NonFiniteDataError
from ..common.parallel import on_any_rank
from ..language.types import Operator
from ..linalg.matrices import is_sparse, new_vector, pruned, shell, state_of
from ..spaces.fields import Fields
from .blocks import Block, OperatorBlock


class _TripleProductContext:
    """The context of a PETSc shell matrix for left · A · right, with a nonlocal operator A."""

    left: PETSc.Mat
    right: PETSc.Mat

    def __init__(self, operator: Operator) -> None:
        self._operator = operator
        self._x, self._y = new_vector(operator.V), new_vector(operator.V)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.right.mult(x, self._x)
        self._operator.fast_matrix.mult(self._x, self._y)
        self.left.mult(self._y, y)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.left.multTranspose(x, self._x)
        self._operator.fast_matrix.multTranspose(self._x, self._y)
        self.right.multTranspose(self._y, y)

    def getDiagonal(self, _: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        scaled = self.right.copy()
        scaled.diagonalScale(L=self._operator.fast_matrix.getDiagonal())
        self.left.matMult(scaled).getDiagonal(diagonal)


def _peaks(table: Floats) -> Floats:
    """Return the entries of largest magnitude along the last axis, which is kept."""
    return np.take_along_axis(table, np.abs(table).argmax(axis=-1, keepdims=True), axis=-1)


class TripleProductBlock(OperatorBlock):
    """The Jacobian block left · diag(scale) · A · right, with a nonlocal operator A.

    Args:
        fields: The fields of the unknown.
        left: The sparse derivative of the residual with respect to the nonlocal operator's result,
            which includes the quadrature weights of the nodes.
        scale: The reciprocal of each node's quadrature weight.
        operator: The nonlocal operator A.
        right: The sparse derivative of the operand's nodal values with respect to u.
    """

    def __init__(
        self, fields: Fields, left: Block, scale: Floats, operator: Operator, right: Block
    ) -> None:
        self.operator, self._fields = operator, fields
        self.scale, self.is_antilinear = new_vector(operator.V), right.is_antilinear
        self.sides, self._state = (left, right), [-2, -2, -2]
        self.scale.array[:] = scale
        self._context = _TripleProductContext(operator)
        self.matrix = shell(fields.V, self._context)

    def refresh(self) -> None:
        """Update left · A · right if a factor has changed; refresh left and right beforehand."""
        (left, right), V, W = self.sides, self._fields.V, self.operator.V
        state = [left.version, right.version, *state_of(self.operator.fast_matrix)]
        if not on_any_rank(self._fields.comm, state != self._state):
            return
        if not math.isfinite(left.matrix.norm() + right.matrix.norm()):
            raise NonFiniteDataError(f"An argument of {self.operator} gives NaN or infinity.")
        # Drop the stored zeros: assembly couples all dofs of a cell, but the value at a node
        # depends only on the dofs at that node.
        self._context.left, self._context.right = (
            pruned(V, W, left.matrix),
            pruned(W, V, right.matrix),
        )
        self._context.left.diagonalScale(R=self.scale)
        self._state, self.version = state, self.version + 1
        self.matrix.stateIncrease()

    @property
    def is_sparse(self) -> bool:
        """Whether the nonlocal operator's matrix is stored in a sparse format."""
        return is_sparse(self.operator.fast_matrix)

    def with_matrix(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Return left · `matrix` · right, where the sparse `matrix` replaces the operator's."""
        return self._context.left.matMult(matrix.matMult(self._context.right))

    def peak_coefficients(self) -> Floats:
        """Return the peak coefficient of the nonlocal term for each pair of fields. Collective.

        For the term A(b u_j, a v_i), entry [i, j] is the nodal value of a · b of largest magnitude.
        """
        x = new_vector(self._fields.V)
        tests: list[Floats] = []
        operands: list[Floats] = []
        for field in range(len(self._fields)):
            x.array[:] = self._fields.labels == field
            for sides, multiply in (
                (tests, self._context.left.multTranspose),
                (operands, self._context.right.mult),
            ):
                multiply(x, y := new_vector(self.operator.V))
                sides.append(y.array.copy())
        table = np.array(tests)[:, None] * np.array(operands)
        table = np.pad(table, [(0, 0), (0, 0), (0, 1)])
        on_ranks = np.concatenate(self._fields.comm.allgather(_peaks(table)), axis=2)
        return _peaks(on_ranks)[:, :, 0]

    def nodal_coefficients(self) -> Floats:
        """Estimate |a · b| at each owned node, for the term A(b u, a v). Collective."""
        x, tests, operands = map(new_vector, (self._fields.V, self.operator.V, self.operator.V))
        x.array[:] = np.abs(self._fields.random[0])
        self._context.left.multTranspose(x, tests)
        self._context.right.mult(x, operands)
        return np.abs(tests.array * operands.array)

    def is_symmetric(self, fields: Fields, fixed: Mask) -> bool:
        """Return False, because the left factor is seldom the transpose of the right factor."""
        return False
