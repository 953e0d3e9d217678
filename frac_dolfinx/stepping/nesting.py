"""Add up the orders of nested time operators, such as a - b for Dt(Jt(u, b), a)."""

import functools
import math
from typing import NamedTuple

import numpy as np

from dolfinx import fem

from ..common.arrays import Floats, Mask
from ..language.equation import Equation
from ..language.history_variables import HistoryGroup, HistoryVariable, TimeOperator, chains
from ..language.operands import components_in
from ..spaces.fields import field_components
from .operands import Operands
from .orders import StepOrders

type _Path = tuple[TimeOperator, ...]

_DIGITS = 2
"""The order of the power law that resembles a convolution kernel is rounded to this many decimals,
so that the estimate seldom changes from step to step."""
_MIN_ORDER = 0.01
"""The order of the power law that resembles a convolution kernel is kept at least this far from an
integer."""


class ActingOrders(NamedTuple):
    """The orders of the time operators that act on one field or history variable.

    Attributes:
        direct: The orders of the operators applied directly to the variable, negative for
            integrals.
        total: The highest sum of the orders along a chain of nested operators on the variable.
    """

    direct: tuple[float, ...]
    total: float


class OrderSummary(NamedTuple):
    """The orders of an equation's time operators, as error control needs them.

    Attributes:
        of_fields: The orders on each field of u, or None for a field without time operators.
        of_variables: The orders on each history variable other than u that has time operators.
        start_power: The exponent p ≤ 1 for which the solution may behave like t^p at the start.
        first_kind: The indices of the fields that are determined by differentiating given data or a
            time integral, as in a Volterra equation of the first kind.
        prescribed: The history variables that are given data or time integrals, so that their
            velocity is only a finite difference of their values.
    """

    of_fields: tuple[ActingOrders | None, ...]
    of_variables: dict[HistoryVariable, ActingOrders]
    start_power: float
    first_kind: list[int]
    prescribed: set[HistoryVariable]


class Nesting:
    """Adds up the orders along each chain of nested time operators in the residual."""

    def __init__(self, V: fem.FunctionSpace, equation: Equation, operands: Operands) -> None:
        self._V, self._equation, self._operands = V, equation, operands
        self._u_variable = equation.unknown.variables[0]
        self._paths = [_without_identities(path.operators) for path in equation.paths]
        self._kernels = [
            op for path in self._paths for op in path if op.kernel.function is not None
        ]
        self._latest: tuple[object, OrderSummary] | None = None
        self._fields_of: dict[HistoryVariable, Mask] = {}

    @functools.cached_property
    def _by_field(self) -> list[list[_Path]]:
        """For each field of u, the chains of nested time operators that act on it."""
        return [[path for path in paths if path] for paths in self._all_by_field]

    @functools.cached_property
    def _all_by_field(self) -> list[list[_Path]]:
        pairs = zip(self._paths, self._equation.paths, strict=True)
        entries = [(path, full.entry) for path, full in pairs if full.entry]
        if not self._V.num_sub_spaces:
            return [[path for path, _ in entries]]
        used = {expr: components_in(expr) for expr in {expr for _, (_, expr) in entries}}
        return [
            [
                path
                for path, (symbol, expr) in entries
                if set(components) & used[expr].get(symbol, set())
            ]
            for components in field_components(self._V)
        ]

    @functools.cached_property
    def has_operators(self) -> Mask:
        """For each field of u, whether any time operator acts on it."""
        return np.array([bool(paths) for paths in self._by_field])

    def fields_of(self, variable: HistoryVariable) -> Mask:
        """Return, for each field of u, whether its time operators involve this history variable."""
        if variable not in self._fields_of:
            self._fields_of[variable] = np.array(
                [
                    any(op.variable is variable for path in paths for op in path)
                    for paths in self._by_field
                ]
            )
        return self._fields_of[variable]

    def has_integer_orders(self, step_orders: StepOrders) -> Mask:
        """Return, for each field, whether all its time operators have integer order, untempered."""

        def is_whole(operator: TimeOperator) -> bool:
            is_plain = operator not in step_orders.fields and not operator.variable.tempering
            return is_plain and _order(step_orders, operator) % 1 == 0

        return np.array(
            [all(is_whole(op) for path in paths for op in path) for paths in self._by_field]
        )

    def total_orders(self, step_orders: StepOrders) -> tuple[float, ...]:
        """Return the total order of each time operator on u, negative for an integral.

        The orders of nested operators add up. If an operand is a sum, its highest order counts.
        """
        return tuple(
            max(
                sum(_order(step_orders, nested) for nested in _without_identities(chain))
                for chain in chains(operator)
            )
            for operator in self._equation.unknown.outputs
        )

    def gains(self, step_orders: StepOrders, time: float) -> Floats:
        """Estimate each time operator's magnitude if u changes by 1 over the duration `time`."""

        def gain(operator: TimeOperator) -> float:
            size = (1 / time + operator.variable.tempering) ** _order(step_orders, operator)
            if operator.kernel.function is not None:
                integral = float(self._operands.kernel(operator).absolute_integral(time))
                size = integral / time ** (operator.nominal > 0)
            terms = operator.variable.terms
            return size * (
                sum(abs(factor) * gain(earlier) for factor, earlier in terms) if terms else 1
            )

        return np.array([gain(operator) for operator in self._equation.unknown.outputs])

    def gains_at_rest(self, step_orders: StepOrders) -> dict[HistoryGroup, Floats]:
        """Return each time operator's result for an operand that has long been constant at 1.

        Integrals, which would grow with time, are given 0. A tempered derivative gives λ^a, through
        the decaying integral in its definition.
        """

        def gain(operator: TimeOperator) -> float:
            variable, value = operator.variable, float(not operator.nominal)
            if variable.tempering and operator.nominal < 0 < max(
                op.nominal for op in variable.operators
            ):
                value = variable.tempering ** _order(step_orders, operator)
            return value * (
                sum(factor * gain(op) for factor, op in variable.terms) if variable.terms else 1
            )

        return {group: np.array(list(map(gain, group.outputs))) for group in self._operands.groups}

    def summary(self, step_orders: StepOrders, dt: float, horizon: float) -> OrderSummary:
        """Return the orders that act on each field and operand, for use in error control.

        A convolution gets the order of the power law that its kernel resembles for t - τ between
        `dt` and `horizon`.
        """
        kernel_orders = {op: self._order_of_kernel(op, dt, horizon) for op in self._kernels}
        key = step_orders.orders, kernel_orders
        if self._latest is None or self._latest[0] != key:
            orders = {
                op: kernel_orders.get(op, _order(step_orders, op))
                for path in self._paths
                for op in path
            }
            drops = {op: field.low - field.high for op, (field, _) in step_orders.fields.items()}
            self._latest = key, self._summary(orders, drops)
        return self._latest[1]

    def order_range(self, step_orders: StepOrders, dt: float) -> float:
        """Return the highest minus the lowest order of the equation's terms, counting order 0.

        The orders of nested operators add up. A convolution gets the order of the power law that
        its kernel resembles near t - τ = `dt`.
        """
        kernel_orders = {op: self._order_of_kernel(op, dt, dt) for op in self._kernels}
        totals = [
            sum(kernel_orders.get(op, _order(step_orders, op)) for op in path)
            for path in self._paths
        ]
        return max(0.0, *totals) - min(0.0, *totals)

    def _order_of_kernel(self, operator: TimeOperator, dt: float, horizon: float) -> float:
        """Return the order of the power law whose integral grows like the convolution kernel's.

        The growth is measured between the ages `dt` and `horizon`.
        """
        longer = max(horizon, 2 * dt)
        near, far = self._operands.kernel(operator).absolute_integral(np.array([dt, longer]))
        growth = math.log(far / near, longer / dt) if near else 1.0
        order = min(max(round(1 - growth, _DIGITS), _MIN_ORDER), 1 - _MIN_ORDER)
        return math.floor(operator.nominal) + order

    def _summary(
        self, orders: dict[TimeOperator, float], drops: dict[TimeOperator, float]
    ) -> OrderSummary:
        def total(path: _Path) -> float:
            return sum(orders[operator] for operator in path)

        def acting(variable: HistoryVariable, paths: list[_Path]) -> ActingOrders:
            direct = {orders[path[0]] for path in paths if path[0].variable is variable}
            return ActingOrders(tuple(sorted(direct)), max(0.0, *map(total, paths)))

        # Find how often known quantities are differentiated. Collect the nested operators that act
        # on given data, and those that are applied to the result of a time integral.
        on_data = (
            path
            for path, full in zip(self._paths, self._equation.paths, strict=True)
            if not full.entry
        )
        given = [
            *on_data,
            *(path[k + 1 :] for path in self._paths for k, op in enumerate(path) if orders[op] < 0),
        ]
        differentiation = max(map(total, given), default=-math.inf)

        def is_first_kind(paths: list[_Path]) -> bool:
            # Differentiating data or an integral hardly magnifies errors unless its order exceeds
            # the highest order on the field itself by more than 0.05.
            return differentiation > max(map(total, paths), default=0.0) + 0.05

        tails = [path[k:] for path in self._paths for k in range(len(path))]
        variables = dict.fromkeys(
            tail[0].variable for tail in tails if tail[0].variable is not self._u_variable
        )
        highest = max(0.0, *map(total, self._paths))
        # Find the exponent p for which u may start like t^p. A derivative of J^b u is singular at t
        # = 0, which lowers p. An order that varies in space limits p through its minimum.
        start_powers = [1.0]
        for path in self._paths:
            for k, operator in enumerate(path):
                if -1 < orders[operator] < 0 and any(orders[later] > 0 for later in path[k:]):
                    start_powers += [-orders[operator], highest - total(path) or 1.0]
        if drops:
            start_powers.append(
                max(total(path) + sum(drops.get(op, 0) for op in path) for path in self._paths)
            )
        return OrderSummary(
            tuple(acting(self._u_variable, paths) if paths else None for paths in self._by_field),
            {
                variable: acting(variable, [tail for tail in tails if tail[0].variable is variable])
                for variable in variables
            },
            max(min(start_powers), 0.0),
            [field for field, paths in enumerate(self._all_by_field) if is_first_kind(paths)],
            {tail[0].variable for tail in given if tail},
        )


def _without_identities(operators: _Path) -> _Path:
    return tuple(operator for operator in operators if operator.nominal)


def _order(step_orders: StepOrders, operator: TimeOperator) -> float:
    variable = operator.variable
    return (
        step_orders.orders[variable][variable.operators.index(operator)]
        if operator.nominal
        else 0.0
    )
