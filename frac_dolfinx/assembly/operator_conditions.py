"""Check that each nonlocal operator has the Dirichlet conditions and values that it needs."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from ..common.arrays import Floats, Mask
from ..common.parallel import largest, on_any_rank
from ..language.types import Operator
from ..linalg.matrices import product
from ..numerics.array_loops import differ
from .components import Component
from .constraints import Constraints

_ROUNDING = 1e-13
"""A coefficient below this fraction of its maximum counts as zero, as sin(πx) does at x = 1."""


class OperatorConditions:
    """Compares the Dirichlet conditions of a problem with the needs of its nonlocal operators."""

    def __init__(self, comm: MPI.Comm, constraints: Constraints) -> None:
        self._comm, self._constraints = comm, constraints
        self._checked_values = np.zeros(len(constraints.dirichlet_dofs))
        self._operands: list[tuple[Operator, Component]] = []
        self._consulted: list[Operator] = []

    def require(
        self, operator: Operator, rows: Component, columns: Component | None = None
    ) -> None:
        """Raise if the test component `rows` or the operand `columns` lacks a needed condition."""
        dirichlet = self._constraints.dirichlet.astype(float)
        for component in filter(None, (rows, columns)):
            self._refuse(operator, operator.traits.fixed & ~(component.restrict(dirichlet) > 0))
        if columns is not None:
            operator.check_conditions(columns.restrict(dirichlet) > 0)
            self._operands.append((operator, columns))

    def require_of_tests(self, operator: Operator, left: PETSc.Mat) -> None:
        """Raise if a test expression does not vanish where the operator needs a condition.

        `left` is the transpose of the matrix that interpolates it into the operator's space.
        """
        from_free, _ = self._reached_rows(left.transpose(PETSc.Mat()))
        self._refuse(operator, operator.traits.fixed & from_free)

    def require_of_operand(self, operator: Operator, right: PETSc.Mat) -> None:
        """Raise if an operand with the Jacobian `right` is free where a condition is needed."""
        from_free, from_dirichlet = self._reached_rows(right)
        self._refuse(operator, operator.traits.fixed & from_free)
        if operator not in self._consulted:
            self._consulted.append(operator)
            operator.check_conditions(from_dirichlet & ~from_free)

    def _reached_rows(self, matrix: PETSc.Mat) -> tuple[Mask, Mask]:
        """Return which rows of a matrix depend on free dofs, and which on Dirichlet dofs."""
        dirichlet = self._constraints.dirichlet
        probe = np.random.default_rng(0).uniform(1, 2, len(dirichlet))
        from_free, from_dirichlet = (
            np.abs(product(matrix, probe * mask)) for mask in (~dirichlet, dirichlet)
        )
        rounding = _ROUNDING * largest(self._comm, from_free + from_dirichlet)
        return from_free > rounding, from_dirichlet > rounding

    def _refuse(self, operator: Operator, lacking: Mask) -> None:
        if missing := self._comm.allreduce(int(lacking.sum())):
            raise ValueError(
                f"A Dirichlet boundary condition is missing at {missing} dofs. "
                f"{operator} {operator.traits.missing_condition}"
            )

    def check_boundary_values(self, values: Floats, u: Floats, delta: Floats) -> None:
        """Raise if an operator cannot take these Dirichlet values. Collective.

        The solution before and after its increment `delta` tells which values are only rounding.
        """
        if self._operands and on_any_rank(self._comm, differ(values, self._checked_values)):
            sizes = np.maximum(np.abs(u), np.abs(u + delta))
            sizes[self._constraints.dirichlet_dofs] = values
            for operator, component in self._operands:
                operator.check_operand(component.restrict(sizes))
            self._checked_values = values
