"""The matrix Σ factor · block, by its products."""

from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from dolfinx import fem

from ...assembly.blocks import Block
from ...common.arrays import Floats, Mask
from ...linalg.callbacks import Failures
from ...linalg.matrices import ArrayVector
from ...numerics.scans import add_multiple


class BlockSum:
    """The context of a PETSc shell for Σ factor · block, with the identity at the fixed dofs.

    Attributes:
        terms: Pairs (factor, block).
        fixed: Which owned dofs are not unknowns.
    """

    def __init__(self, V: fem.FunctionSpace, fixed: Mask, failures: Failures) -> None:
        self.terms: list[tuple[float, Block]] = []
        self._failures = failures
        self._input, self._total = ArrayVector(V), ArrayVector(V)
        self.fix(fixed)

    def fix(self, fixed: Mask) -> None:
        """Take other dofs as the fixed ones."""
        self.fixed, self.fixed_dofs = fixed, fixed.nonzero()[0]

    def product(self, x: Floats, multiply: Callable[..., None] = PETSc.Mat.mult) -> Floats:
        """Return the product with all rows and columns, those of the fixed dofs too."""
        vector, total = self._input.holding(x), self._total.vector
        result = np.zeros(len(x))
        for factor, block in self.terms:
            multiply(block.matrix, vector, total)
            add_multiple(result, factor, self._total.values)
        return result

    def free_product(self, x: Floats) -> Floats:
        """Return the free rows of the product, for an `x` that is zero at the fixed dofs."""
        y = self.product(x)
        y[self.fixed_dofs] = 0.0
        return y

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the product with x."""
        self._with_identity(PETSc.Mat.mult, x, y)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the transpose's product with x."""
        self._with_identity(PETSc.Mat.multTranspose, x, y)

    def _with_identity(self, multiply: Callable[..., None], x: PETSc.Vec, y: PETSc.Vec) -> None:
        with self._failures.as_nan_in(y):
            values = x.array_r
            result = self.product(np.where(self.fixed, 0.0, values), multiply)
            result[self.fixed_dofs] = values[self.fixed_dofs]
            y.array_w[:] = result

    def getDiagonal(self, _: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        """Set the diagonal."""
        diagonal.zeroEntries()
        for factor, block in self.terms:
            diagonal.axpy(factor, block.matrix.getDiagonal())
        diagonal.array[self.fixed_dofs] = 1.0
