"""SciPy's SuperLU as a PETSc preconditioner, for PETSc builds without a pivoting LU solver."""

from petsc4py import PETSc

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import SuperLU, splu

from .matrices import as_sparse


class SerialSuperLU:
    """The context of a Python PC that factorises a matrix on one rank."""

    def __init__(self) -> None:
        self._factors: SuperLU | None = None

    def setUp(self, pc: PETSc.PC) -> None:
        """Factorise the matrix of `pc`."""
        matrix = as_sparse(pc.getOperators()[1])
        starts, columns, values = matrix.getValuesCSR()
        try:
            self._factors = splu(csr_array((values, columns, starts), matrix.getSize()).tocsc())
        except RuntimeError:
            self._factors = None
            pc.setFailedReason(PETSc.PC.FailedReason.FACTOR_NUMERIC_ZEROPIVOT)

    def apply(self, _: PETSc.PC, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Solve with the LU factors for the right-hand side `load`; give NaN if singular."""
        solution.array[:] = self._factors.solve(load.array_r) if self._factors else np.nan
