"""Read the orders of an equation's time operators at a step, and check them."""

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
"""Under tempering, D^a needs J^(1 - a). That stays an integral when a variable order reaches 1."""
_ROUNDING = 1e-13
"""An order of 1 may come out of an expression, or of its sampling, this much higher."""


class StepOrders(NamedTuple):
    """The orders at one step.

    Attributes:
        orders: By track, the signed order of each operator, and then the nodes of the fields.
            An order that varies in space counts by its highest value.
        fields: Those orders, each with the position of its first node.
    """

    orders: dict[HistoryVariable, Orders]
    fields: dict[TimeOperator, tuple[OrderField, int]]


class OrderReader:
    """Gives the present orders, which the scheme must handle.

    Attributes:
        nominal: The orders that tell which histories are needed.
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
            {t: tuple(op.nominal for op in t.operators) for t in variables}, {}
        )
        operators = [operator for variable in variables for operator in variable.operators]
        variable = [own for own in operators if not isinstance(own.kernel.order, float)]
        self._in_space = [operator for operator in variable if operator.kernel.varies_in_space]
        self._scalars = {
            own: Scalar(own.kernel.order) for own in variable if not own.kernel.varies_in_space
        }
        is_nested = any(sum(bool(op.nominal) for op in p.operators) > 1 for p in equation.paths)
        has_kernels = any(
            own.kernel.function is not None or own.variable.tempering for own in operators
        )
        if (is_nested or has_kernels) and not scheme.takes_kernels:
            raise ValueError(
                f"{scheme} takes no Convolution, tempering or nested time operators. Use "
                "BackwardInterpolation() or L1(), which do."
            )
        # The velocity that no term uses is no concern of the scheme's.
        self._used = {operator for path in equation.paths for operator in path.operators}
        constants = {
            op: _shifted(op, scalar())
            for op, scalar in self._scalars.items()
            if isinstance(op.kernel.order, fem.Constant)
        }
        self._check({op: constants.get(op, op.nominal) for op in operators})

    def _check(self, orders: dict[TimeOperator, float]) -> None:
        used = (order for operator, order in orders.items() if operator in self._used)
        self._scheme.check_orders(tuple(dict.fromkeys((0.0, *used))))

    def __call__(self, dt: float, elapsed: float) -> StepOrders:
        """Return the orders for a step that ends at the present time. Collective."""
        if not (self._scalars or self._in_space):
            return self.nominal
        orders = {variable: list(own) for variable, own in self.nominal.orders.items()}
        with shared_errors(self._clock.comm):
            values = {own: _checked(own, scalar()) for own, scalar in self._scalars.items()}
        self._clock.agree("An order", *values.values())
        fields = {}
        for operator in self._in_space:
            field, own = self._field(operator, dt, elapsed), orders[operator.variable]
            values[operator], fields[operator] = field.high, (field, len(own))
            own += [_shifted(operator, node) for node in field.nodes.tolist()]
        for operator, value in values.items():
            position = operator.variable.operators.index(operator)
            orders[operator.variable][position] = _shifted(operator, value)
        step_orders = StepOrders({variable: tuple(own) for variable, own in orders.items()}, fields)
        self._check(
            {
                op: own[k]
                for variable, own in orders.items()
                for k, op in enumerate(variable.operators)
            }
        )
        return step_orders

    def _field(self, operator: TimeOperator, dt: float, elapsed: float) -> OrderField:
        assert self._quadrature_functions is not None
        values = self._quadrature_functions.orders(operator)
        low, high = extremes(self._clock.comm, values)
        # A subdomain may be empty.
        low, high = (0.5, 0.5) if high == -np.inf else (low, high)
        low, high = _checked(operator, low), _checked(operator, high)
        return OrderField(np.minimum(values, 1.0), low, high, dt, elapsed)


def _checked(operator: TimeOperator, value: float) -> float:
    top = math.ceil(operator.nominal - operator.kernel.shift)
    hint = (
        "A Constant has to stay within (0, 1] or within (1, 2], where it is when the stepper is "
        "built. Any other variable order needs (0, 1]: above that, write Dt(Dt(u), order - 1)."
    )
    value = float(top) if top < value <= top + _ROUNDING else value
    return number_in("A variable order of Dt", value, top - 1, top, "(]", hint)


def _shifted(operator: TimeOperator, value: float) -> float:
    return value + operator.kernel.shift or _ALMOST_0
