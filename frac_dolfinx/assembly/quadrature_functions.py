"""Evaluate the sampled operands of an equation, and their derivatives."""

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
from ..language.algebra.derivatives import finite_derivative
from ..language.algebra.measures import compilable
from ..language.equation import Equation
from ..language.history_variables import HistoryGroup, TimeOperator
from ..language.quadrature_expressions import QuadratureExpression
from ..language.types import Data, Expr
from ..linalg.matrices import product
from ..spaces.data_versions import DataVersions
from ..spaces.dofs import assign, copy_of, values_of
from .blocks import JacobianBlock, LocalBlock, form_data
from .quadrature_spaces import Domains, QuadratureSpace

_LEAST_DELAY = 1e-100
"""After t = 0: its powers do not underflow, and are nothing beside any other number."""


class PartialJacobian(NamedTuple):
    """The derivative of a form by the function that a symbol stands for."""

    symbol: ufl.Coefficient
    block: LocalBlock


class QuadratureFunction:
    """One sample, ready to be evaluated.

    Attributes:
        expression: What it is.
        points: Where it is.
        form: Its values times their weights, in terms of `Function`s.
        derivatives: The derivatives of that.
        values: The values at the last evaluation.
    """

    def __init__(
        self,
        expression: QuadratureExpression,
        points: QuadratureSpace,
        form: ufl.Form,
        derivatives: list[PartialJacobian],
    ) -> None:
        self.expression, self.points, self.form, self.derivatives = (
            expression,
            points,
            form,
            derivatives,
        )
        self._compiled = points.domains.compile(form)
        self.values = np.zeros(len(points.active))

    def evaluate(self) -> Floats:
        """Return the values, for the present symbols and data. Collective."""
        self.values = self.points.values(self._compiled)
        return self.values

    def change(self, changes: Mapping[ufl.Coefficient, Floats]) -> Floats:
        """Return how far the values move with these changes of the symbols' owned values."""
        total = np.zeros_like(self.points.scale)
        for symbol, block in self.derivatives:
            total += product(block.matrix, changes[symbol])
        return (total * self.points.scale)[self.points.active]


class QuadratureFunctions:
    """The `Function`s that stand for an equation's symbols, and the samples that hold them.

    Attributes:
        nodes: One for each sample, in their order.
        unknowns: The symbols that depend on u.
        copies: What stands for the data in the time operators' operands.
        data_versions: Notices changes in what the slopes hold beside those.
    """

    def __init__(self, V: fem.FunctionSpace, equation: Equation, data: DataVersions) -> None:
        self.domains, self.data_versions = Domains(V.mesh), DataVersions(V.mesh.comm)
        self.unknowns, self._data, self._time = equation.unknowns, data, equation.time
        used = {
            *equation.remainder.coefficients(),
            *(s for own in equation.quadrature_expressions for s in own.inputs),
        }
        self.functions = {symbol: fem.Function(V) for symbol in equation.symbols if symbol in used}
        self._points: dict[ufl.Coefficient, QuadratureSpace] = {}
        self.copies: dict[Data, Data] = {}
        self._orders: dict[TimeOperator, fem.Form] = {}
        self._rates: dict[QuadratureFunction, fem.Form | None] = {}
        self.nodes = [self._node(expression) for expression in equation.quadrature_expressions]

    def _node(self, expression: QuadratureExpression) -> QuadratureFunction:
        consumer, count = expression.consumer, len(expression.components)
        is_remembered = isinstance(consumer, HistoryGroup)
        points = QuadratureSpace(
            self.domains,
            expression.quadrature,
            count,
            None if is_remembered else expression.quadrature.V,
        )
        form = points.form(list(expression.components))
        data = [item for item in form_data(form) if item not in self.functions]
        self._data.watch(data)
        if is_remembered:
            # An operand belongs to the end of a step, also if the equation holds at another time.
            self.copies |= {item: copy_of(item) for item in data if item not in self.copies}
            form = ufl.replace(form, self.copies)
        form = ufl.replace(form, self.functions)
        node = QuadratureFunction(expression, points, form, self.derivatives(form))
        for symbol in expression.symbols:
            self.functions[symbol], self._points[symbol] = fem.Function(points.space), points
        return node

    def derivatives(self, form: ufl.Form) -> list[PartialJacobian]:
        """Return the derivatives of a form by each of the symbols' functions."""
        iterates = [function for s, function in self.functions.items() if s in self.unknowns]
        derivatives = []
        for symbol, function in self.functions.items():
            if function in form.coefficients():
                for part in compilable(finite_derivative(form, function, iterates).integrals()):
                    compiled = self.domains.compile(part)
                    if set(iterates).isdisjoint(part.coefficients()):
                        derivatives.append(
                            PartialJacobian(symbol, LocalBlock(part, self.data_versions, compiled))
                        )
                    else:
                        derivatives.append(PartialJacobian(symbol, JacobianBlock(compiled)))
        return derivatives

    @functools.cached_property
    def remembered(self) -> dict[HistoryGroup, QuadratureFunction]:
        """The nodes of the time operators' operands."""
        return {
            n.expression.consumer: n
            for n in self.nodes
            if isinstance(n.expression.consumer, HistoryGroup)
        }

    def assign(self, symbol: ufl.Coefficient, values: Floats) -> None:
        """Set what a symbol stands for, if anything holds it. Collective."""
        if symbol in self.functions:
            assign(self.functions[symbol], self.spread(symbol, values))

    def spread(self, symbol: ufl.Coefficient, values: Floats) -> Floats:
        """Return a symbol's values as the owned values of its whole space."""
        return self._points[symbol].spread(values) if symbol in self._points else values

    def read_data(self) -> None:
        """Take the present time and data as those of the time operators' operands. Collective."""
        self._data.update_finite()
        for item, copy in self.copies.items():
            values_of(copy)[...] = values_of(item)

    @property
    def has_data(self) -> bool:
        """Whether a time operator's operand holds any data but the time."""
        return any(item is not self._time for item in self.copies)

    def data_of(self, node: QuadratureFunction) -> list[Floats]:
        """Return the values of the data that an operand was last given, but for the time."""
        held = form_data(node.form)
        return [
            values_of(c) for item, c in self.copies.items() if item is not self._time and c in held
        ]

    def orders(self, operator: TimeOperator) -> Floats:
        """Return an order that varies in space, at the points of its operand. Collective."""
        points = self.remembered[operator.variable.group].points
        if operator not in self._orders:
            form = points.form([operator.kernel.order] * points.count)
            self._data.watch(form_data(form))
            self._data.update_finite()
            self._orders[operator] = self.domains.compile(form)
        return points.values(self._orders[operator])

    def rate(
        self, node: QuadratureFunction, starts: Mapping[ufl.Coefficient, Floats], nudge: float
    ) -> Floats:
        """Return an operand's derivative in time, given its symbols' starts. Collective."""
        with self.nudged(starts, nudge):
            for derivative in node.derivatives:
                derivative.block.refresh()
            total = node.change({s: self.spread(s, starts[s][1]) for s, _ in node.derivatives})
            if node not in self._rates:
                form = self.by_time(node.form)
                self._rates[node] = None if form.empty() else self.domains.compile(form)
            return total if (own := self._rates[node]) is None else total + node.points.values(own)

    @contextlib.contextmanager
    def nudged(self, starts: Mapping[ufl.Coefficient, Floats], nudge: float) -> Iterator[None]:
        """Move on by `nudge` roundings, to the right side of a kink. Collective.

        `starts` has two rows for each symbol: its values and its rates.
        """
        time = values_of(self.copies[self._time]) if self._time in self.copies else np.zeros(())
        now, comm = float(time), self.domains.mesh.comm
        delay = nudge * max(math.ulp(now), _LEAST_DELAY)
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

    def by_time(self, form: ufl.Form) -> ufl.Form:
        """Return the derivative of an operand's form by the time that it holds."""
        if self._time not in self.copies:
            return ufl.Form([])
        time: Expr = ufl.variable(self.copies[self._time])
        return expand_derivatives(
            ufl.diff(ufl.replace(form, {self.copies[self._time]: time}), time)
        )
