"""The base class of the operators whose order or tempering may change, or vary in space.

A subclass only knows how to build itself for plain numbers. A changed `Constant`, the derivative by
a parameter and an order s(x) are all made from copies of the operator that are built for numbers.
"""

import copy
import math
from collections.abc import Iterator
from typing import Any, ClassVar, Self

from petsc4py import PETSc

import numpy as np

import ufl

from ..common.arrays import Floats
from ..common.parallel import extremes, largest
from ..language.types import Expr, VariableSymbol
from ..spaces.data_versions import DataVersions
from .operator import NonlocalOperator
from .parameters import Parameter
from .variable_order import OrderInterpolation, weighted_sum

_ORDER_STEP = 1e-4
"""The step of the difference quotient by an order."""
_TEMPERING_STEP = 1e-3
"""The step of the difference quotient by a tempering, relative to that tempering."""
_CENTRAL = {-1: -0.5, 1: 0.5}
"""The central difference, as the weight of the value at each multiple of the step."""
_FROM_BELOW = {-5: 0.5, -10: -0.8, -15: 0.3}
"""The difference quotient at the largest order. It keeps away from that order, near which kernels
are hard to sample, and whose own operator is local and has no quadrature error."""

Rules = dict[object, Any]
"""The quadrature rules and degrees that a build has chosen. A difference quotient by a parameter
reuses them, because a change of rule would be a jump in the matrix."""


class ParametricOperator(NonlocalOperator):
    """An operator that follows the values of its order and its tempering."""

    _ORDER: ClassVar[str] = "order"
    """The name of the parameter that sets the order."""
    _ORDER_PER_UNIT: ClassVar[float] = 1.0
    """The order of the derivative is this multiple of that parameter."""
    _MAX_ORDER: ClassVar[float] = 2.0
    """The largest value of that parameter."""

    _tol: float
    _variables: dict[str, Parameter] = {}  # noqa: RUF012

    def _build(self, rules: Rules, *numbers: Any, **named: Any) -> None:
        """Define the operator for a valid order, and check its other parameters. Collective."""
        raise NotImplementedError

    def _checked_order(self, order: float) -> float:
        """Return a constant order as a float, or raise an error if it is out of range."""
        raise NotImplementedError

    def _check_varying_order(self) -> None:
        """Raise `ValueError` if the operator takes no order that varies in space."""

    def _build_for(self, **given: float | Expr) -> None:
        """Define the operator for its parameters as the user has given them. Collective."""
        self._variables = {
            name: Parameter(self.V, f"The argument {name} of {type(self).__name__}", value)
            for name, value in given.items()
            if isinstance(value, ufl.core.expr.Expr)
        }
        for name, parameter in self._variables.items():
            if parameter.form is not None and name != self._ORDER:
                raise ValueError(
                    f"{name} must be a number or a fem.Constant, got {parameter.expr}."
                )
            if parameter.form is not None:
                self._check_varying_order()
        data = [item for parameter in self._variables.values() for item in parameter.data]
        self._values, self._data = given, DataVersions(self.V.mesh.comm, data)
        self._rebuild()

    def _rebuild(self) -> None:
        values = self._values | {name: read() for name, read in self._variables.items()}
        before = vars(self).copy()
        self._values, self._rules = values, Rules()
        self._derivatives: dict[str, PETSc.Mat] = {}
        try:
            self._define_for(values, self._rules)
        except BaseException:
            vars(self).clear()
            vars(self).update(before)
            raise

    def _define_for(self, values: dict[str, Any], rules: Rules) -> None:
        order = self._variables.get(self._ORDER)
        if order and np.ndim(values[self._ORDER]):
            for extreme in extremes(self.V.mesh.comm, values[self._ORDER]):
                self._checked_order(extreme)
            self._interpolate(values, rules)
        else:
            self._build(rules, **values | {self._ORDER: self._checked_order(values[self._ORDER])})

    def _copy_for(self, values: dict[str, Any], rules: Rules) -> Self:
        """Return a copy of this operator for these numbers, or orders at the owned dofs."""
        other = copy.copy(self)
        other._define_for(values, rules)
        return other

    def _interpolate(self, values: dict[str, Any], rules: Rules) -> None:
        interpolation = OrderInterpolation(self.V, self._ORDER_PER_UNIT * values[self._ORDER])
        count = rules.setdefault("orders", interpolation.count(self._tol))
        nodes, weights = interpolation.nodes_and_weights(count)
        copies: list[ParametricOperator] = []

        def terms() -> Iterator[tuple[Floats, PETSc.Mat]]:
            for k, node in enumerate(nodes / self._ORDER_PER_UNIT):
                copies.append(self._copy_for(values | {self._ORDER: node}, rules.setdefault(k, {})))
                yield weights[k], copies[k]._matrix

        matrix, middle = weighted_sum(self.V, terms()), copies[(len(nodes) - 1) // 2]
        powers = tuple(other.traits.symbol[0] for other in copies)
        traits = middle.traits._replace(symmetric=False, varying=VariableSymbol(powers, weights))
        vars(self).update(vars(middle))
        self.define(matrix, traits if len(nodes) > 1 else middle.traits)

    @property
    def variable_parameters(self) -> dict[str, Parameter]:
        """The parameters that are UFL expressions, by name."""
        return self._variables

    def follow_parameters(self) -> None:
        """Build the operator again if a `Constant` or `Function` in a parameter has changed."""
        if not self._variables:
            return
        for item in self._data.items:
            # Reading the value of a `TimeFunction` brings it up to date.
            getattr(item, "value", None)
        if self._data.changed():
            self.check_mesh()
            self._rebuild()
            self._data.update()

    @property
    def fast_matrix(self) -> PETSc.Mat:
        """The `PETSc.Mat` that the solvers multiply by: like `matrix`, but it assembles nothing."""
        return self._matrix if self._variables else super().fast_matrix

    def derivative_by(self, name: str) -> PETSc.Mat:
        """Return the derivative of the matrix by a parameter. Collective.

        For an order that varies in space, row i is the derivative by the order at dof i.
        """
        if name not in self._derivatives:
            value = self._values[name]
            step = _ORDER_STEP if name == self._ORDER else _TEMPERING_STEP * value
            if not step:
                raise ValueError(
                    f"{self} has no gradient by a tempering of 0. Keep the tempering positive."
                )
            top = self._MAX_ORDER if name == self._ORDER else math.inf
            is_at_top = largest(self.V.mesh.comm, np.atleast_1d(value)) + step > top
            terms = (
                (
                    weight / step,
                    self._copy_for(self._values | {name: value + k * step}, self._rules)._matrix,
                )
                for k, weight in (_FROM_BELOW if is_at_top else _CENTRAL).items()
            )
            self._derivatives[name] = weighted_sum(self.V, terms)
        return self._derivatives[name]
