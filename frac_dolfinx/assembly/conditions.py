"""Dirichlet conditions, and what the nonlocal operators ask of them."""

from collections.abc import Iterable

from petsc4py import PETSc

import numpy as np

from dolfinx import fem

from ..common.arrays import Floats, Mask
from ..common.errors import NonFiniteDataError
from ..common.parallel import largest, on_any_rank
from ..language.types import Operator
from ..linalg.matrices import product
from ..numerics.scans import differ
from ..spaces.dofs import checked_conditions, constrained_mask
from .components import Component

_ROUNDING = 1e-13
"""A coefficient such as sin(πx) vanishes on the boundary only up to this."""


class Conditions:
    """The Dirichlet conditions of one problem.

    Attributes:
        fixed: Which owned dofs are constrained.
    """

    def __init__(self, u: fem.Function, bcs: Iterable[fem.DirichletBC]) -> None:
        V = u.function_space
        self._comm, self._bcs = V.mesh.comm, checked_conditions(V, bcs)
        self.fixed = constrained_mask(V, self._bcs)
        self.dofs = self.fixed.nonzero()[0]
        self._work = np.zeros_like(u.x.array)
        self._accepted, self._are_new = np.zeros(len(self.dofs)), False
        self._operands: list[tuple[Operator, Component]] = []
        self._consulted: list[Operator] = []

    def require(
        self, operator: Operator, rows: Component, columns: Component | None = None
    ) -> None:
        """Make sure that the operator has the conditions it needs on these components."""
        needed = operator.traits.fixed
        for component in filter(None, (rows, columns)):
            present = component.restrict(self.fixed.astype(float)) > 0
            self._refuse(operator, needed & ~present)
        if columns is not None:
            operator.check_conditions(columns.restrict(self.fixed.astype(float)) > 0)
            self._operands.append((operator, columns))

    def require_of_tests(self, operator: Operator, left: PETSc.Mat) -> None:
        """Make sure of the same, given the transposed interpolation of the test functions."""
        free, _ = self._reach(left.transpose(PETSc.Mat()))
        self._refuse(operator, operator.traits.fixed & free)

    def require_of_operand(self, operator: Operator, right: PETSc.Mat) -> None:
        """Make sure of the same, given the slope of an interpolated operand."""
        free, fixed = self._reach(right)
        self._refuse(operator, operator.traits.fixed & free)
        if operator not in self._consulted:
            self._consulted.append(operator)
            operator.check_conditions(fixed & ~free)

    def _reach(self, matrix: PETSc.Mat) -> tuple[Mask, Mask]:
        """Return the rows that the free dofs reach, and those that the fixed ones do."""
        probe = np.random.default_rng(0).uniform(1, 2, len(self.fixed))
        free, fixed = (np.abs(product(matrix, probe * own)) for own in (~self.fixed, self.fixed))
        rounding = _ROUNDING * largest(self._comm, free + fixed)
        return free > rounding, fixed > rounding

    def _refuse(self, operator: Operator, lacking: Mask) -> None:
        if missing := self._comm.allreduce(int(lacking.sum())):
            raise ValueError(
                f"A Dirichlet boundary condition is missing at {missing} dofs. "
                f"{operator} {operator.traits.missing_condition}"
            )

    def given(self) -> Floats:
        """Return the present values at the fixed dofs, unchecked."""
        for bc in self._bcs:
            bc.set(self._work)
        return self._work.take(self.dofs)

    def values(self) -> Floats:
        """Return the present values at the fixed dofs."""
        values = self.given()
        self._are_new = on_any_rank(self._comm, differ(values, self._accepted))
        if self._are_new and on_any_rank(self._comm, not np.isfinite(values).all()):
            raise NonFiniteDataError("The Dirichlet values hold NaN or infinity.")
        return values

    def check_operands(self, values: Floats, u: Floats, delta: Floats) -> None:
        """Refuse values that an operator cannot take. The solution tells what size is rounding."""
        if self._are_new:
            whole = np.maximum(np.abs(u), np.abs(u + delta)) if self._operands else u
            for operator, component in self._operands:
                whole[self.dofs] = values
                operator.check_operand(component.restrict(whole))
            self._accepted = values
