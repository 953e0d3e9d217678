"""A KSP's matrix and preconditioner, as functions of arrays."""

import contextlib

from petsc4py import PETSc

import numpy as np

from ...common.arrays import Floats
from ...linalg import matrices
from ...spaces.fields import Fields
from .block_sum import BlockSum
from .scaled_gmres import Outcome


class Products:
    """The products of a KSP's matrix and preconditioner with arrays that vanish where fixed."""

    def __init__(self, fields: Fields, matrix: BlockSum, ksp: PETSc.KSP) -> None:
        self.sum, self._ksp = matrix, ksp
        self._input, self._output = (matrices.ArrayVector(fields.V) for _ in range(2))
        self.assembled: PETSc.Mat | None = None

    def matrix(self, x: Floats) -> Floats:
        """Return the free rows of the product."""
        if self.assembled is None:
            return self.sum.free_product(x)
        self.assembled.mult(self._input.holding(x), self._output.vector)
        return self._output.values.copy()

    def of_any(self, x: Floats) -> Floats:
        """Return the same, for an `x` that need not vanish at the fixed dofs."""
        return self.matrix(np.where(self.sum.fixed, 0.0, x))

    def preconditioner(self, x: Floats) -> Floats:
        """Return the preconditioner's product."""
        self._ksp.getPC().apply(self._input.holding(x), self._output.vector)
        result = self._output.values.copy()
        result[self.sum.fixed_dofs] = 0.0
        return result

    def rough_inverse(self, x: Floats) -> Floats:
        """Return the same, if it has the units of a solution, and otherwise zero."""
        return 0 * x if self._ksp.getPC().getType() == "none" else self.preconditioner(x)

    def with_factors(self, factors: Floats) -> contextlib.AbstractContextManager[None]:
        """Give the blocks other factors for some estimates, and keep the preconditioner."""
        return _OtherFactors(self, factors.tolist())

    def solve(self, load: Floats) -> Outcome:
        """Return the KSP's own solution, unchecked."""
        ksp = self._ksp
        ksp.solve(self._input.holding(load), self._output.vector)
        x = self._output.values.copy()
        return Outcome(x, ksp.getIterationNumber(), ksp.getConvergedReason())


class _OtherFactors:
    """A class, since entering a generator would take as long as a small solve."""

    def __init__(self, products: Products, factors: list[float]) -> None:
        self._products, self._factors = products, factors
        self._terms, self._assembled = products.sum.terms, products.assembled

    def __enter__(self) -> None:
        if not self._terms:
            return
        terms = [(f, block) for f, (_, block) in zip(self._factors, self._terms, strict=True)]
        if terms != self._terms:
            self._products.sum.terms, self._products.assembled = terms, None

    def __exit__(self, *_: object) -> None:
        self._products.sum.terms, self._products.assembled = self._terms, self._assembled
