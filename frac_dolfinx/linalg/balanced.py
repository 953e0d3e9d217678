"""A sparse solver that first takes the units out of a matrix of several fields.

Pivoting compares entries, and MUMPS's own scaling cannot undo twenty decades in a saddle point.
"""

from petsc4py import PETSc

import numpy as np

from ..common.arrays import Floats, Mask
from ..spaces.fields import Fields
from .matrices import ArrayVector, as_sparse, from_rows
from .sparse_solvers import auxiliary_solver


def coupling_strengths(fields: Fields, matrix: PETSc.Mat) -> Floats:
    """Return [i, j]: the largest sum of absolute entries, over field j, in a row of field i."""
    starts, columns, values = as_sparse(matrix).getValuesCSR()
    absolute = from_rows(fields.V, fields.V, starts, columns, np.abs(values))
    x, product, sums = ArrayVector(fields.V), ArrayVector(fields.V), []
    for field in range(len(fields)):
        absolute.mult(x.holding(1.0 * (fields.labels == field)), product.vector)
        sums.append(product.values.copy())
    absolute.destroy()
    return fields.maxima(*sums).T


def _balancing_factors(strengths: Floats) -> tuple[Floats, Floats]:
    """Return the powers of 2 for rows and columns that bring all couplings nearest to 1.

    It is the least-squares fit of the logarithms (Curtis and Reid, 1972).
    """
    rows, columns = strengths.nonzero()
    identity = np.eye(len(strengths))
    incidence = np.hstack([identity[rows], identity[columns]])
    exponents = np.linalg.lstsq(incidence, -np.log2(strengths[rows, columns]), rcond=None)[0]
    of_rows, of_columns = np.split(np.exp2(np.round(exponents)), 2)
    return of_rows, of_columns


class BalancedSolver:
    """An inverse of `matrix`, which it scales in place. It serves as a PETSc Python PC.

    The fixed dofs' rows and columns are those of the identity. The options are those of
    `auxiliary_solver`.
    """

    def __init__(
        self, fields: Fields, matrix: PETSc.Mat, fixed: Mask, symmetric: bool, **options: bool
    ) -> None:
        self._work, self._rows, self._columns = (ArrayVector(fields.V) for _ in range(3))
        self._is_scaled = len(fields) > 1
        if self._is_scaled:
            self._scale(fields, matrix, fixed, symmetric)
        self._ksp = auxiliary_solver(fields.V, matrix, symmetric=symmetric, **options)

    def _scale(self, fields: Fields, matrix: PETSc.Mat, fixed: Mask, symmetric: bool) -> None:
        free_part = matrix.copy()
        free_part.diagonalScale(L=self._work.holding(1.0 * ~fixed))
        rows, columns = _balancing_factors(coupling_strengths(fields, free_part))
        free_part.destroy()
        columns = rows if symmetric else columns
        matrix.diagonalScale(
            self._rows.holding(np.where(fixed, 1.0, rows[fields.labels])),
            self._columns.holding(np.where(fixed, 1.0, columns[fields.labels])),
        )

    def apply(self, _: PETSc.PC | None, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the solution for the load x."""
        if not self._is_scaled:
            self._ksp.solve(x, y)
            return
        self._work.vector.pointwiseMult(x, self._rows.vector)
        self._ksp.solve(self._work.vector, y)
        y.pointwiseMult(y, self._columns.vector)

    def release(self) -> None:
        """Free the factors now: parallel PETSc objects are otherwise freed late."""
        self._ksp.destroy()
