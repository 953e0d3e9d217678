"""What the time operators add up to, on each field and on each operand."""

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

_DIGITS, _LEAST_ORDER = 2, 0.01
"""A kernel's order is only a rough guide. It stays inside (0, 1), and seldom changes if rounded."""


class ActingOrders(NamedTuple):
    """The orders of the time operators on a vector.

    Attributes:
        direct: The signed orders of the operators that act on it directly.
        total: The highest sum of the orders along a chain of nested operators that starts at it.
    """

    direct: tuple[float, ...]
    total: float


class OrderSummary(NamedTuple):
    """What error control needs to know of the orders.

    Attributes:
        of_fields: The orders on each field of u, or None for a field without time operators.
        of_variables: The orders on each other history variable that has any.
        start_power: The solution may start like t to this power, which is at most 1.
        first_kind: The fields that are found by differentiating data or an integral.
        prescribed: The variables that are data or integrals, whose velocity is only a difference.
    """

    of_fields: tuple[ActingOrders | None, ...]
    of_variables: dict[HistoryVariable, ActingOrders]
    start_power: float
    first_kind: list[int]
    prescribed: set[HistoryVariable]


class Nesting:
    """Follows the paths from each field and each operand to the residual."""

    def __init__(self, V: fem.FunctionSpace, equation: Equation, operands: Operands) -> None:
        self._V, self._equation, self._operands = V, equation, operands
        self._head = equation.unknown.variables[0]
        self._paths = [_acting(path.operators) for path in equation.paths]
        self._kernels = [
            op for path in self._paths for op in path if op.kernel.function is not None
        ]
        self._latest: tuple[object, OrderSummary] | None = None
        self._fields_of: dict[HistoryVariable, Mask] = {}

    @functools.cached_property
    def _by_field(self) -> list[list[_Path]]:
        """The nonempty chains of time operators that start from each field."""
        return [[path for path in paths if path] for paths in self._all_by_field]

    @functools.cached_property
    def _all_by_field(self) -> list[list[_Path]]:
        pairs = zip(self._paths, self._equation.paths, strict=True)
        entries = [(path, own.entry) for path, own in pairs if own.entry]
        if not self._V.num_sub_spaces:
            return [[path for path, _ in entries]]
        used = {expr: components_in(expr) for expr in {expr for _, (_, expr) in entries}}
        return [
            [p for p, (symbol, expr) in entries if set(own) & used[expr].get(symbol, set())]
            for own in field_components(self._V)
        ]

    @functools.cached_property
    def has_operators(self) -> Mask:
        """Whether a time operator acts on each field."""
        return np.array([bool(paths) for paths in self._by_field])

    def fields_of(self, variable: HistoryVariable) -> Mask:
        """Return whether each field has a part in a track, and is used of it."""
        if variable not in self._fields_of:
            self._fields_of[variable] = np.array(
                [
                    any(op.variable is variable for path in paths for op in path)
                    for paths in self._by_field
                ]
            )
        return self._fields_of[variable]

    def are_whole(self, step_orders: StepOrders) -> Mask:
        """Return whether all orders on each field are whole."""

        def is_whole(operator: TimeOperator) -> bool:
            is_plain = operator not in step_orders.fields and not operator.variable.tempering
            return is_plain and _order(step_orders, operator) % 1 == 0

        return np.array([all(is_whole(op) for p in own for op in p) for own in self._by_field])

    def total_orders(self, step_orders: StepOrders) -> tuple[float, ...]:
        """Return the highest signed order in each operator of u."""
        return tuple(
            max(
                sum(_order(step_orders, own) for own in _acting(chain))
                for chain in chains(operator)
            )
            for operator in self._equation.unknown.outputs
        )

    def gains(self, step_orders: StepOrders, time: float) -> Floats:
        """Return the size of each operator of u, on a unit that changes within this time."""

        def gain(operator: TimeOperator) -> float:
            own = (1 / time + operator.variable.tempering) ** _order(step_orders, operator)
            if operator.kernel.function is not None:
                own = float(self._operands.kernel(operator).absolute_integral(time)) / time ** (
                    operator.nominal > 0
                )
            terms = operator.variable.terms
            return own * (
                sum(abs(factor) * gain(earlier) for factor, earlier in terms) if terms else 1
            )

        return np.array([gain(operator) for operator in self._equation.unknown.outputs])

    def gains_at_rest(self, step_orders: StepOrders) -> dict[HistoryGroup, Floats]:
        """Return what each operator makes of a unit that has long stood still, but for integrals.

        A tempered derivative leaves λ^a, by way of the fading integral that it is written with.
        """

        def gain(operator: TimeOperator) -> float:
            variable, own = operator.variable, float(not operator.nominal)
            if variable.tempering and operator.nominal < 0 < max(
                op.nominal for op in variable.operators
            ):
                own = variable.tempering ** _order(step_orders, operator)
            return own * (sum(f * gain(op) for f, op in variable.terms) if variable.terms else 1)

        return {own: np.array(list(map(gain, own.outputs))) for own in self._operands.groups}

    def summary(self, step_orders: StepOrders, dt: float, horizon: float) -> OrderSummary:
        """Return what the orders amount to, on the ages from a step to the horizon."""
        of_kernels = {own: self._order_of_kernel(own, dt, horizon) for own in self._kernels}
        key = step_orders.orders, of_kernels
        if self._latest is None or self._latest[0] != key:
            orders = {
                op: of_kernels.get(op, _order(step_orders, op)) for p in self._paths for op in p
            }
            lowest = {op: field.low - field.high for op, (field, _) in step_orders.fields.items()}
            self._latest = key, self._summary(orders, lowest)
        return self._latest[1]

    def order_range(self, step_orders: StepOrders, dt: float) -> float:
        """Return the highest total order less the lowest, for what changes within a step."""
        of_kernels = {own: self._order_of_kernel(own, dt, dt) for own in self._kernels}
        totals = [sum(of_kernels.get(op, _order(step_orders, op)) for op in p) for p in self._paths]
        return max(0.0, *totals) - min(0.0, *totals)

    def _order_of_kernel(self, operator: TimeOperator, dt: float, horizon: float) -> float:
        """Return the order of the power whose integral grows as much over those ages."""
        longer = max(horizon, 2 * dt)
        near, far = self._operands.kernel(operator).absolute_integral(np.array([dt, longer]))
        growth = math.log(far / near, longer / dt) if near else 1.0
        order = min(max(round(1 - growth, _DIGITS), _LEAST_ORDER), 1 - _LEAST_ORDER)
        return math.floor(operator.nominal) + order

    def _summary(
        self, orders: dict[TimeOperator, float], lowest: dict[TimeOperator, float]
    ) -> OrderSummary:
        def total(path: _Path) -> float:
            return sum(orders[operator] for operator in path)

        def acting(variable: HistoryVariable, paths: list[_Path]) -> ActingOrders:
            own = {orders[path[0]] for path in paths if path[0].variable is variable}
            return ActingOrders(tuple(sorted(own)), max(0.0, *map(total, paths)))

        # What is left of each path after data, or after an integral.
        of_data = (
            p for p, own in zip(self._paths, self._equation.paths, strict=True) if not own.entry
        )
        given = [
            *of_data,
            *(p[k + 1 :] for p in self._paths for k, op in enumerate(p) if orders[op] < 0),
        ]
        differentiation = max(map(total, given), default=-math.inf)

        def is_first_kind(paths: list[_Path]) -> bool:
            # A difference whose order exceeds the field's own by 0.05 hardly magnifies an error.
            return differentiation > max(map(total, paths), default=0.0) + 0.05

        rests = [path[k:] for path in self._paths for k in range(len(path))]
        variables = dict.fromkeys(
            remainder[0].variable for remainder in rests if remainder[0].variable is not self._head
        )
        highest = max(0.0, *map(total, self._paths))
        # The derivative of J^b u is singular, and so is u under an order that is low somewhere.
        starts = [1.0]
        for path in self._paths:
            for k, operator in enumerate(path):
                if -1 < orders[operator] < 0 and any(orders[later] > 0 for later in path[k:]):
                    starts += [-orders[operator], highest - total(path) or 1.0]
        if lowest:
            starts.append(max(total(p) + sum(lowest.get(op, 0) for op in p) for p in self._paths))
        return OrderSummary(
            tuple(acting(self._head, paths) if paths else None for paths in self._by_field),
            {
                own: acting(own, [remainder for remainder in rests if remainder[0].variable is own])
                for own in variables
            },
            max(min(starts), 0.0),
            [field for field, paths in enumerate(self._all_by_field) if is_first_kind(paths)],
            {remainder[0].variable for remainder in given if remainder},
        )


def _acting(operators: _Path) -> _Path:
    return tuple(operator for operator in operators if operator.nominal)


def _order(step_orders: StepOrders, operator: TimeOperator) -> float:
    variable = operator.variable
    return (
        step_orders.orders[variable][variable.operators.index(operator)]
        if operator.nominal
        else 0.0
    )
