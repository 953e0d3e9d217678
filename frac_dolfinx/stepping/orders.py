"""Evaluate the orders of an equation's time operators at each step, and check their ranges."""

import math
from typing import NamedTuple

import numpy as np

from dolfinx import fem

from ..assembly.quadrature_functions import QuadratureFunctions
from ..common.errors import number_in
from ..common.parallel import extremes, shared_errors
from ..language.algebra.scalars import Scalar
from ..language.equation import Equation
from ..language.history_variables import HistoryVariable, TimeOperator
from ..temporal.order_fields import OrderField
from ..temporal.scheme import Orders, Scheme
from .clock import Clock

_ALMOST_0 = -(2.0**-52)
"""A tiny negative order. A tempered D^a contains the integral J^(1 - a), of order a - 1. When a
variable order a reaches 1, this value replaces 0, so that the operator remains an integral."""
_ROUNDING = 1e-13
"""A variable order may exceed its upper limit by this much through rounding, and is then
clipped."""


class StepOrders(NamedTuple):
    """The orders of all time operators at one step.

    Attributes:
        orders: For each history variable, the order of each operator on it, negative for an
            integral. An order that varies in space is listed by its maximum, and the constant
            orders between which it is interpolated are appended.
        fields: For each operator whose order varies in space, the interpolant in the order, and the
            index in `orders` of its first node.
    """

    orders: dict[HistoryVariable, Orders]
    fields: dict[TimeOperator, tuple[OrderField, int]]


class OrderReader:
    """Evaluates the current orders of the time operators, and checks that the scheme takes them.

    Attributes:
        nominal: The orders, with each variable order replaced by the midpoint of its allowed range.
            These values decide which histories are stored.
    """

    def __init__(
        self,
        equation: Equation,
        scheme: Scheme,
        clock: Clock,
        quadrature_functions: QuadratureFunctions | None,
    ) -> None:
        self._scheme, self._clock, self._quadrature_functions = scheme, clock, quadrature_functions
        variables = [variable for group in equation.groups for variable in group.variables]
        self.nominal = StepOrders(
            {variable: tuple(op.nominal for op in variable.operators) for variable in variables}, {}
        )
        operators = [operator for variable in variables for operator in variable.operators]
        varying = [op for op in operators if not isinstance(op.kernel.order, float)]
        self._in_space = [operator for operator in varying if operator.kernel.varies_in_space]
        self._scalars = {
            op: Scalar(op.kernel.order) for op in varying if not op.kernel.varies_in_space
        }
        is_nested = any(
            sum(bool(op.nominal) for op in path.operators) > 1 for path in equation.paths
        )
        has_kernels = any(
            op.kernel.function is not None or op.variable.tempering for op in operators
        )
        if (is_nested or has_kernels) and not scheme.takes_kernels:
            raise ValueError(
                f"{scheme} takes no Convolution, tempering or nested time operators. Use "
                "BackwardInterpolation() or L1(), which do."
            )
        # Check only the operators that F uses, not one added just to store the velocity.
        self._used = {operator for path in equation.paths for operator in path.operators}
        constants = {
            op: _shifted(op, scalar())
            for op, scalar in self._scalars.items()
            if isinstance(op.kernel.order, fem.Constant) or op.kernel.integral is not None
        }
        self._check({op: constants.get(op, op.nominal) for op in operators})

    def _check(self, orders: dict[TimeOperator, float]) -> None:
        used = (order for operator, order in orders.items() if operator in self._used)
        self._scheme.check_orders(tuple(dict.fromkeys((0.0, *used))))

    def __call__(self, dt: float, elapsed: float) -> StepOrders:
        """Return the time operators' orders for a step that ends at the current t. Collective."""
        if not (self._scalars or self._in_space):
            return self.nominal
        orders = {variable: list(row) for variable, row in self.nominal.orders.items()}
        with shared_errors(self._clock.comm):
            values = {op: _checked(op, scalar()) for op, scalar in self._scalars.items()}
        self._clock.check_same_on_ranks("An order", *values.values())
        fields = {}
        for operator in self._in_space:
            field, row = self._field(operator, dt, elapsed), orders[operator.variable]
            values[operator], fields[operator] = field.high, (field, len(row))
            row += [_shifted(operator, node) for node in field.nodes.tolist()]
        for operator, value in values.items():
            position = operator.variable.operators.index(operator)
            orders[operator.variable][position] = _shifted(operator, value)
        step_orders = StepOrders({variable: tuple(row) for variable, row in orders.items()}, fields)
        self._check(
            {
                op: row[k]
                for variable, row in orders.items()
                for k, op in enumerate(variable.operators)
            }
        )
        return step_orders

    def _field(self, operator: TimeOperator, dt: float, elapsed: float) -> OrderField:
        assert self._quadrature_functions is not None
        values = self._quadrature_functions.orders(operator)
        low, high = extremes(self._clock.comm, values)
        # An empty subdomain has no values of the order, so use any valid order.
        low, high = (0.5, 0.5) if high == -np.inf else (low, high)
        low, high = _checked(operator, low), _checked(operator, high)
        return OrderField(np.minimum(values, 1.0), low, high, dt, elapsed)


def _checked(operator: TimeOperator, value: float) -> float:
    name, sign = ("Dt", 1) if operator.kernel.integral is None else ("Jt", -1)
    top, value = math.ceil(sign * (operator.nominal - operator.kernel.shift)), sign * value
    hint = (
        "An order that is a Constant must stay in the range, (0, 1] or (1, 2], that it had when "
        "the stepper was built. Any other variable order needs (0, 1]: above that, write "
        f"{'Dt(Dt(u)' if sign > 0 else 'Jt(Jt(u, 1)'}, order - 1)."
    )
    value = float(top) if top < value <= top + _ROUNDING else value
    return sign * number_in(f"A variable order of {name}", value, top - 1, top, "(]", hint)


def _shifted(operator: TimeOperator, value: float) -> float:
    order = value + operator.kernel.shift or _ALMOST_0
    # Tempering acts on the stored history, which an integral of whole order does not read.
    return math.nextafter(order, 0) if operator.variable.tempering and order == -1 else order
