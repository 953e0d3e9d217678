"""A sparse solver that first equilibrates the matrix, with row and column factors for each field.

Pivoting compares the sizes of entries, which depend on the fields' units. MUMPS's own scaling
cannot cope with a saddle-point matrix whose entries span twenty decades.
"""

from petsc4py import PETSc

import numpy as np

from ...common.arrays import Mask
from ...linalg.matrices import ArrayVector
from ...linalg.sparse_solvers import auxiliary_solver
from ...spaces.fields import Fields
from ..scaling import equilibration


class EquilibratedSolver:
    """The context of a Python PC that inverts `matrix`, after scaling it in place.

    The rows and columns of the `unscaled` dofs have only a diagonal entry. `symmetric` and
    `options` go to `auxiliary_solver`.
    """

    def __init__(
        self, fields: Fields, matrix: PETSc.Mat, unscaled: Mask, symmetric: bool, **options: bool
    ) -> None:
        self._work, self._rows, self._columns = (ArrayVector(fields.V) for _ in range(3))
        self._is_scaled = len(fields) > 1
        if self._is_scaled:
            self._scale(fields, matrix, unscaled, symmetric)
        self._ksp = auxiliary_solver(fields.V, matrix, symmetric=symmetric, **options)

    def _scale(self, fields: Fields, matrix: PETSc.Mat, unscaled: Mask, symmetric: bool) -> None:
        free_part = matrix.copy()
        free_part.diagonalScale(L=self._work.holding(1.0 * ~unscaled))
        row_factors, column_factors = equilibration(fields, free_part)
        free_part.destroy()
        column_factors = row_factors if symmetric else column_factors
        matrix.diagonalScale(
            self._rows.holding(np.where(unscaled, 1.0, row_factors[fields.labels])),
            self._columns.holding(np.where(unscaled, 1.0, column_factors[fields.labels])),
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
        """Free the factorisation now, as garbage collection frees parallel PETSc objects late."""
        self._ksp.destroy()
