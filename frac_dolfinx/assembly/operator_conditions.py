"""Check that each nonlocal operator has the Dirichlet conditions and values that it needs."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from ..common.arrays import Floats, Mask
from ..common.parallel import largest, on_any_rank
from ..common.scalars import zeros
from ..language.types import Operator
from ..linalg.matrices import product
from ..numerics.array_loops import differ
from .components import Component
from .constraints import Constraints

_ROUNDING = 1e-13
"""In checking that an argument of a nonlocal operator, such as sin(πx) · v, vanishes on the
boundary, a nodal value below this fraction of the maximum counts as zero. For example, sin(πx) at x
= 1 is zero only up to rounding."""


class OperatorConditions:
    """Compares the Dirichlet conditions of a problem with the needs of its nonlocal operators."""

    def __init__(self, comm: MPI.Comm, constraints: Constraints) -> None:
        self._comm, self._constraints = comm, constraints
        self._checked_values = zeros(len(constraints.dirichlet_dofs))
        self._operands: list[tuple[Operator, Component]] = []
        self._consulted: list[Operator] = []

    def require(
        self, operator: Operator, rows: Component, columns: Component | None = None
    ) -> None:
        """Raise if a dof at which the nonlocal operator needs a Dirichlet condition has none.

        Two components of the mixed space are checked: `rows`, that of the test function, and
        `columns`, that of the unknown on which the operator acts.
        """
        dirichlet = self._constraints.dirichlet.astype(float)
        for component in filter(None, (rows, columns)):
            self._refuse(operator, operator.traits.fixed & ~(component.restrict(dirichlet) != 0))
        if columns is not None:
            operator.check_conditions(columns.restrict(dirichlet) != 0)
            self._operands.append((operator, columns))

    def require_of_tests(self, operator: Operator, left: PETSc.Mat) -> None:
        """Raise unless a · v vanishes wherever the nonlocal operator A needs a Dirichlet condition.

        Here a · v is the expression of the test function v in a term A(b u, a v), and v is zero at
        the problem's Dirichlet dofs. `left` is the transpose of the matrix that maps v to the nodal
        values of a · v in the operator's space, up to the nodes' quadrature weights.
        """
        from_free, _ = self._reached_rows(left.transpose(PETSc.Mat()))
        self._refuse(operator, operator.traits.fixed & from_free)

    def require_of_operand(self, operator: Operator, right: PETSc.Mat) -> None:
        """Raise unless the nonlocal operator's operand is fixed at the operator's Dirichlet nodes.

        At each node where the operator needs a Dirichlet condition, the operand must not depend on
        a free dof of u. `right` is the Jacobian of the operand's nodal values with respect to u.
        """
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
        """Raise if a nonlocal operator does not allow the Dirichlet values `values`. Collective.

        The magnitudes of `u` and `u + delta`, the solution before and after the solve, set the
        scale below which a Dirichlet value counts as zero up to rounding.
        """
        if self._operands and on_any_rank(self._comm, differ(values, self._checked_values)):
            sizes = np.maximum(np.abs(u), np.abs(u + delta))
            sizes[self._constraints.dirichlet_dofs] = np.abs(values)
            for operator, component in self._operands:
                operator.check_operand(component.restrict(sizes))
            self._checked_values = values
