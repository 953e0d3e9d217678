"""The system matrix and its preconditioner, as functions of NumPy arrays.

The system matrix is a sum Σ factor · block, in which each factor is a scalar and each block is a
matrix on the whole function space, such as a mass matrix or a nonlocal operator.
"""

import contextlib
import functools
from collections.abc import Iterator

from petsc4py import PETSc

import numpy as np

from ...assembly.blocks import Block
from ...assembly.constraints import Constraints
from ...common.arrays import Floats
from ...linalg.callbacks import Failures
from ...linalg.matrices import ArrayVector
from ...spaces.fields import Fields


class SystemMatrix:
    """The system matrix: a weighted sum of matrices (blocks), restricted to the free dofs.

    The object is also the context of a PETSc shell matrix.

    Attributes:
        terms: The pairs (factor, block) of a scalar weight and its matrix.
        constraints: The dofs at which the matrix is the identity.
        assembled: The sum as one sparse matrix, if that is up to date.
        has_other_factors: Whether `with_factors` has replaced the factors of the last solve.
    """

    def __init__(self, fields: Fields, constraints: Constraints, failures: Failures) -> None:
        self.terms: list[tuple[float, Block]] = []
        self.constraints, self._failures = constraints, failures
        self.assembled: PETSc.Mat | None = None
        self.has_other_factors = False
        self._input, self._output, self._sum = (ArrayVector(fields.V) for _ in range(3))

    @property
    def linear_terms(self) -> list[tuple[float, Block]]:
        """The terms that multiply the vector itself. The preconditioner leaves out the others."""
        return [(factor, block) for factor, block in self.terms if not block.is_antilinear]

    def product(self, x: Floats, transposed: bool = False) -> Floats:
        """Return A x or Aᵀ x, without eliminating the rows and columns of the constrained dofs."""
        return self._sum_of_products(x, transposed).copy()

    def _sum_of_products(self, x: Floats, transposed: bool = False) -> Floats:
        # An exception in a user's shell matrix leaves the input vector locked against writing by
        # PETSc. So the input is always a copy that only NumPy writes to.
        vector, total, term = self._input.holding(x), self._sum.vector, self._output.vector
        total.zeroEntries()
        for factor, block in self.terms:
            block.mult(vector, term, transposed)
            total.axpy(factor, term)
        return self._sum.values

    def free_product(self, x: Floats) -> Floats:
        """Return A x with zeros at the constrained dofs, for an `x` that is zero at those dofs."""
        return self.free_product_view(x).copy()

    def free_product_view(self, x: Floats) -> Floats:
        """Return `free_product` of `x`, in an array that the next product overwrites."""
        if self.assembled is not None:
            self.assembled.mult(self._input.holding(x), self._sum.vector)
        else:
            self._sum_of_products(x)[self.constraints.fixed_dofs] = 0.0
        return self._sum.values

    def block_product(self, block: Block, x: Floats, transposed: bool = False) -> Floats:
        """Return block · x, without the block's factor and without eliminating constrained dofs."""
        block.mult(self._input.holding(x), self._output.vector, transposed)
        return self._output.values.copy()

    @contextlib.contextmanager
    def with_factors(self, factors: Floats) -> Iterator[None]:
        """Temporarily replace the weights in the sum of matrices, but keep the preconditioner."""
        saved = self.terms, self.assembled, self.has_other_factors
        terms = [(new, block) for new, (_, block) in zip(factors.tolist(), saved[0], strict=False)]
        if terms != self.terms:
            self.terms, self.assembled, self.has_other_factors = terms, None, True
        try:
            yield
        finally:
            self.terms, self.assembled, self.has_other_factors = saved

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the product with x."""
        self._failures.apply(self._product_with_identity, x, y)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the transpose's product with x."""
        self._failures.apply(functools.partial(self._product_with_identity, transposed=True), x, y)

    def _product_with_identity(self, x: Floats, transposed: bool = False) -> Floats:
        fixed_dofs = self.constraints.fixed_dofs
        result = self.product(self.constraints.free_part(x), transposed)
        result[fixed_dofs] = x[fixed_dofs]
        return result

    def getDiagonal(self, _: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        """Set `diagonal` to the diagonal of the matrix."""
        diagonal.zeroEntries()
        for factor, block in self.linear_terms:
            diagonal.axpy(factor, block.matrix.getDiagonal())
        diagonal.array[self.constraints.fixed_dofs] = 1.0


class Preconditioner:
    """Applies the current PC of a KSP to arrays that are zero at the Dirichlet and active dofs."""

    def __init__(self, fields: Fields, constraints: Constraints, ksp: PETSc.KSP) -> None:
        self._ksp, self._constraints = ksp, constraints
        self._input, self._output = ArrayVector(fields.V), ArrayVector(fields.V)

    def __call__(self, load: Floats) -> Floats:
        """Return P⁻¹ load."""
        return self.apply_view(load).copy()

    def apply_view(self, load: Floats) -> Floats:
        """Return P⁻¹ load, in an array that the next application overwrites."""
        self._ksp.getPC().apply(self._input.holding(load), self._output.vector)
        self._output.values[self._constraints.fixed_dofs] = 0.0
        return self._output.values

    def rough_solution(self, load: Floats) -> Floats:
        """Approximate A⁻¹ load by applying the preconditioner once, ignoring the constrained dofs.

        With pc_type none, return zero, because the load itself does not have the solution's units.
        """
        if self._ksp.getPC().getType() == "none":
            return np.zeros_like(load)
        return self(self._constraints.free_part(load))
