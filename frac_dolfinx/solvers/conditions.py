"""Dirichlet conditions, and what the nonlocal operators ask of them."""

from typing import Any

import numpy as np

from dolfinx import fem

from ..arrays import Floats
from ..errors import NonFiniteDataError
from ..kernels.scans import differ
from ..parallel import on_any_rank
from ..spaces import checked_conditions, constrained_mask
from .components import Component


class Conditions:
    """The Dirichlet conditions of one problem.

    Attributes:
        fixed: Which owned dofs are constrained.
    """

    def __init__(self, u: fem.Function, bcs: Any) -> None:
        V = u.function_space
        self._comm, self._bcs = V.mesh.comm, checked_conditions(V, bcs)
        self.fixed = constrained_mask(V, self._bcs)
        self.dofs = self.fixed.nonzero()[0]
        self._work = np.zeros_like(u.x.array)
        self._accepted = np.zeros(len(self.dofs))
        self._operands: list[tuple[Any, Component]] = []

    def require(self, operator: Any, rows: Component, columns: Component | None = None) -> None:
        """Make sure that the operator has the conditions it needs on these components."""
        needed = operator._traits.fixed
        for component in filter(None, (rows, columns)):
            present = component.restrict(self.fixed.astype(float)) > 0
            if missing := self._comm.allreduce(int((needed & ~present).sum())):
                raise ValueError(
                    f"A Dirichlet boundary condition is missing at {missing} dofs. "
                    f"{operator} {operator._traits.missing_condition}"
                )
        if columns is not None:
            operator._check_conditions(columns.restrict(self.fixed.astype(float)) > 0)
            self._operands.append((operator, columns))

    def given(self) -> Floats:
        """Return the present values at the fixed dofs, unchecked."""
        for bc in self._bcs:
            bc.set(self._work)
        return self._work[self.dofs]

    def values(self, u: Floats) -> Floats:
        """Return the present values at the fixed dofs; `u` tells what size is rounding."""
        values = self.given()
        if on_any_rank(self._comm, differ(values, self._accepted)):
            if on_any_rank(self._comm, not np.isfinite(values).all()):
                raise NonFiniteDataError("The Dirichlet values hold NaN or infinity.")
            whole = np.where(self.fixed, self._work[: len(u)], u)
            for operator, component in self._operands:
                operator._check_operand(component.restrict(whole))
            self._accepted = values
        return values
