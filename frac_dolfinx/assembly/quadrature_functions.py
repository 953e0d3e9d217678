"""Evaluate operands such as u**2 in Dt(u**2, α) at quadrature points, and assemble their Jacobians.

Such an operand is called a quadrature expression. The operand of a nonlocal operator is evaluated
at nodes instead. In the forms, placeholder coefficients stand for u and for the operators' results.
"""

import contextlib
import functools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from ..common.arrays import Floats
from ..common.parallel import largest
from ..common.scalars import zeros
from ..language.algebra.conjugates import part_of_form
from ..language.algebra.derivatives import finite_derivative
from ..language.algebra.measures import compilable
from ..language.equation import Equation
from ..language.history_variables import HistoryGroup, TimeOperator
from ..language.quadrature_expressions import QuadratureExpression
from ..language.types import Data, Expr
from ..spaces.data_versions import DataVersions
from ..spaces.dofs import assign, copy_of, values_of
from .blocks import JacobianBlock, LocalBlock, form_data
from .quadrature_spaces import Domains, QuadratureSpace

_MIN_DELAY = 1e-100
"""The smallest time offset for evaluating an operand's time derivative just after t = 0. It is
negligible beside any other time, yet large enough that its powers do not underflow."""


class PartialJacobian(NamedTuple):
    """The matrix `block` of a linear form's derivative with respect to the coefficient `symbol`.

    `symbol` is a placeholder that stands for u or for the result of an operator.
    """

    symbol: ufl.Coefficient
    block: LocalBlock


class QuadratureFunction:
    """A compiled operand, such as u**2 in Dt(u**2, α), with its values at quadrature points.

    Attributes:
        expression: The symbolic quadrature expression.
        points: The quadrature space in which the expression is evaluated.
        form: The linear form whose vector is the expression's values times the quadrature weights.
        derivatives: The partial Jacobians of `form`, one or more for each placeholder coefficient
            in it. A placeholder stands for u or for the result of an inner operator.
        values: The expression's values at the quadrature points, from the last `evaluate`.
    """

    def __init__(
        self,
        expression: QuadratureExpression,
        points: QuadratureSpace,
        form: ufl.Form,
        derivatives: list[PartialJacobian],
    ) -> None:
        self.expression, self.points = expression, points
        self.form, self.derivatives = form, derivatives
        self._compiled = points.domains.compile(form)
        self.values = zeros(len(points.active))

    def evaluate(self) -> Floats:
        """Evaluate the expression at its points, for the current inputs and data. Collective."""
        self.values = self.points.values(self._compiled)
        return self.values

    def change(self, changes: Mapping[ufl.Coefficient, Floats]) -> Floats:
        """Return the first-order change in the expression's values at its quadrature points.

        `changes` holds the change in each input coefficient, which stands for u or for the result
        of an inner operator.
        """
        total = zeros(len(self.points.scale))
        for symbol, block in self.derivatives:
            total += block.times(changes[symbol])
        return (total * self.points.scale)[self.points.active]


class QuadratureFunctions:
    """All operands of an equation that are evaluated at quadrature points or nodes.

    In the equation's forms, placeholder coefficients stand for u and for the operators' results.
    This class also owns the `Function`s that hold their values.

    Attributes:
        operands: One `QuadratureFunction` for each quadrature expression, inner expressions first.
        by_symbol: The `Function` that holds the values of each placeholder coefficient.
        unknowns: The placeholder coefficients whose values depend on u.
        copies: For each `Constant` or `Function` in a time operator's operand, the copy that the
            operand's form uses, which `read_data` updates.
        data_versions: Detects changes in the coefficients of the partial Jacobians.
    """

    def __init__(self, V: fem.FunctionSpace, equation: Equation, data: DataVersions) -> None:
        self.domains, self.data_versions = Domains(V.mesh), DataVersions(V.mesh.comm)
        self.unknowns, self._data, self._time = equation.unknowns, data, equation.time
        used = {
            *equation.remainder.coefficients(),
            *(symbol for operand in equation.quadrature_expressions for symbol in operand.inputs),
        }
        self.by_symbol = {symbol: fem.Function(V) for symbol in equation.symbols if symbol in used}
        self._points: dict[ufl.Coefficient, QuadratureSpace] = {}
        self.copies: dict[Data, Data] = {}
        self._orders: dict[TimeOperator, fem.Form] = {}
        self._time_derivatives: dict[QuadratureFunction, fem.Form | None] = {}
        self.operands = [
            self._compile(expression) for expression in equation.quadrature_expressions
        ]

    def _compile(self, expression: QuadratureExpression) -> QuadratureFunction:
        consumer, count = expression.consumer, len(expression.components)
        has_history = isinstance(consumer, HistoryGroup)
        points = QuadratureSpace(
            self.domains,
            expression.quadrature,
            count,
            None if has_history else expression.quadrature.V,
        )
        form = points.form(list(expression.components))
        data = [item for item in form_data(form) if item not in self.by_symbol]
        self._data.watch(data)
        if has_history:
            # Use copies of the data, because a time operator's operand is evaluated at the end of a
            # step even if the scheme imposes the equation at another time.
            self.copies |= {item: copy_of(item) for item in data if item not in self.copies}
            form = ufl.replace(form, self.copies)
        form = ufl.replace(form, self.by_symbol)
        operand = QuadratureFunction(expression, points, form, self.derivatives(form))
        for symbol in expression.symbols:
            self.by_symbol[symbol], self._points[symbol] = fem.Function(points.space), points
        return operand

    def derivatives(self, form: ufl.Form) -> list[PartialJacobian]:
        """Return a linear form's Jacobians with respect to u and to each operator result in it."""
        iterates = [
            function for symbol, function in self.by_symbol.items() if symbol in self.unknowns
        ]
        derivatives = []
        for symbol, function in self.by_symbol.items():
            if function not in form.coefficients():
                continue
            derivative = finite_derivative(form, function, iterates)
            for part in ("linear", "antilinear"):
                for piece in compilable(part_of_form(derivative, part).integrals()):
                    compiled = self.domains.compile(piece)
                    is_fixed = set(iterates).isdisjoint(piece.coefficients())
                    block = (
                        LocalBlock(piece, self.data_versions, compiled)
                        if is_fixed
                        else JacobianBlock(compiled)
                    )
                    block.is_antilinear = part == "antilinear"
                    derivatives.append(PartialJacobian(symbol, block))
        return derivatives

    @functools.cached_property
    def by_group(self) -> dict[HistoryGroup, QuadratureFunction]:
        """The compiled operand of each `HistoryGroup` (the time operators on one operand)."""
        return {
            operand.expression.consumer: operand
            for operand in self.operands
            if isinstance(operand.expression.consumer, HistoryGroup)
        }

    def assign(self, symbol: ufl.Coefficient, values: Floats) -> None:
        """Set the coefficient `symbol`, which stands for u or an operator's result. Collective.

        Does nothing if no form uses `symbol`.
        """
        if symbol in self.by_symbol:
            assign(self.by_symbol[symbol], self.zero_padded(symbol, values))

    def zero_padded(self, symbol: ufl.Coefficient, values: Floats) -> Floats:
        """Extend the `values` of the coefficient `symbol` to all owned dofs of its space.

        Quadrature points outside the integral's subdomain get the value zero.
        """
        return self._points[symbol].zero_padded(values) if symbol in self._points else values

    def read_data(self) -> None:
        """Update the copies of the data that the time operators' operands use. Collective.

        The data are t and the user's other `Constant`s and `Function`s.
        """
        self._data.update_finite()
        for item, copy in self.copies.items():
            values_of(copy)[...] = values_of(item)

    @property
    def has_data(self) -> bool:
        """Whether any time operator's operand contains a `Constant` or `Function` besides t."""
        return any(item is not self._time for item in self.copies)

    def data_values(self, operand: QuadratureFunction) -> list[Floats]:
        """Return the arrays of the data other than t in an operand, as `read_data` copied them."""
        used = form_data(operand.form)
        return [
            values_of(copy)
            for item, copy in self.copies.items()
            if item is not self._time and copy in used
        ]

    def orders(self, operator: TimeOperator) -> Floats:
        """Evaluate a time operator's order a(x) at the points of its operand. Collective."""
        points = self.by_group[operator.variable.group].points
        if operator not in self._orders:
            form = points.form([operator.kernel.order] * points.count)
            self._data.watch(form_data(form))
            self._data.update_finite()
            self._orders[operator] = self.domains.compile(form)
        return points.values(self._orders[operator]).real

    def rate(
        self, operand: QuadratureFunction, starts: Mapping[ufl.Coefficient, Floats], nudge: float
    ) -> Floats:
        """Return an operand's time derivative just after the initial time. Collective.

        Args:
            operand: The operand of a time operator.
            starts: For u and each time operator's result, two rows: the initial values and the
                initial time derivatives.
            nudge: How long after the initial time the derivative is taken, in units in the last
                place (ulps) of t or of the values in `starts`.
        """
        with self.nudged(starts, nudge):
            for derivative in operand.derivatives:
                derivative.block.refresh()
            total = operand.change(
                {
                    symbol: self.zero_padded(symbol, starts[symbol][1])
                    for symbol, _ in operand.derivatives
                }
            )
            if operand not in self._time_derivatives:
                form = self.time_derivative(operand.form)
                self._time_derivatives[operand] = (
                    None if form.empty() else self.domains.compile(form)
                )
            return (
                total
                if (explicit := self._time_derivatives[operand]) is None
                else total + operand.points.values(explicit)
            )

    @contextlib.contextmanager
    def nudged(self, starts: Mapping[ufl.Coefficient, Floats], nudge: float) -> Iterator[None]:
        """Temporarily advance t and the operands' inputs in time by about `nudge` ulps. Collective.

        A derivative at a kink, as of |u| at u = 0, is then taken on the side that the solution
        moves to. The inputs are u and the time operators' results. `starts` has two rows for each:
        its initial values, and the initial time derivatives along which it is advanced.
        """
        time = values_of(self.copies[self._time]) if self._time in self.copies else np.zeros(())
        now, comm = float(time.real), self.domains.mesh.comm
        delay = nudge * max(math.ulp(now), _MIN_DELAY)
        try:
            time[()] = now + delay
            for symbol, (values, rates) in starts.items():
                rounding, speed = math.ulp(largest(comm, values)), largest(comm, rates) or math.inf
                self.assign(symbol, values + max(delay, nudge * rounding / speed) * rates)
            self.data_versions.update_finite()
            yield
        finally:
            time[()] = now
            for symbol, (values, _) in starts.items():
                self.assign(symbol, values)

    def time_derivative(self, form: ufl.Form) -> ufl.Form:
        """Return the partial derivative of an operand's form with respect to t."""
        if self._time not in self.copies:
            return ufl.Form([])
        time: Expr = ufl.variable(self.copies[self._time])
        return expand_derivatives(
            ufl.diff(ufl.replace(form, {self.copies[self._time]: time}), time)
        )
