"""Write all time operators of one step, nested ones included, in terms of unknown increments.

A history variable is a vector whose past is stored. The time scheme discretises the operators on
each such variable as if that variable were the unknown. A base variable is u, or an operand at
quadrature points. Any other variable, such as Jt(u, b) in Dt(Jt(u, b)), is a sum of time operators
on earlier variables, so its increment is gain · δ + offset, where δ is the increment of its base
variable. By the chain rule, every operator on it is also an affine function of δ.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ..assembly.substitution import PointwiseSubstitution
from ..common import profiling
from ..common.arrays import Floats
from ..common.scalars import SCALAR
from ..language.history_variables import HistoryGroup, HistoryVariable, TimeOperator
from ..temporal.memory import Memory, Plan, Update
from ..temporal.scheme import Orders
from .orders import StepOrders

type Planner = Callable[[Memory, Orders, float], Plan]


class VariableStep(NamedTuple):
    """The time discretisation, for one step, of the operators on one variable with a history.

    Attributes:
        variable: The history variable.
        orders: The orders of the time operators on the variable, negative for integrals.
        plan: The variable's time operators, in terms of the variable's increment.
        follows: The variable's increment, in terms of the increment of the variable that it derives
            from: u, or an operand at quadrature points.
    """

    variable: HistoryVariable
    orders: Orders
    plan: Plan
    follows: Update


class JointPlan:
    """Writes every time operator in one step as weight · increment + known part.

    Attributes:
        groups: The variables with a stored history, grouped by the variable that they derive from:
            first u, then each operand at quadrature points.
        steps: The time discretisation of each of those variables, beginning with u.
        of_u: The time discretisation of the operators that act directly on u.
        weights: The factor on the increment δ of u in each time operator in the space of u.
        pointwise: The weights and known parts of the time operators on each quadrature expression.
    """

    def __init__(
        self,
        planner: Planner,
        groups: list[HistoryGroup],
        memory: Memory,
        step_orders: StepOrders,
        dt: float,
    ) -> None:
        self.groups, self._memory, self._step_orders = groups, memory, step_orders
        self.steps: list[VariableStep] = []
        for variable, orders in step_orders.orders.items():
            plan = planner(memory.of(variable.prefix), orders, dt)
            follows = self._increment_formula(variable, plan) if variable.terms else _IDENTITY
            self.steps.append(VariableStep(variable, orders, plan, follows))
        unknown, self.of_u = groups[0], self.steps[0].plan
        joint = self.of_u
        if unknown.outputs != unknown.variables[0].operators:
            joint = self._joined(unknown, unknown.outputs)
        self.weights, self._known = joint.weights, joint.known
        self.pointwise = {group: self._pointwise(group) for group in groups[1:]}

    def known(self, mixtures: Floats, out: Floats) -> None:
        """Set out[b] = Σ_k mixtures[b, k] · (the known part of time operator k)."""
        with profiling.MEMORY:
            self._known(mixtures, out)

    def _step_of(self, variable: HistoryVariable) -> VariableStep:
        return next(step for step in self.steps if step.variable is variable)

    def _increment_formula(self, variable: HistoryVariable, plan: Plan) -> Update:
        gain, offset = 0.0, -self._known_part(variable, plan, 0)
        for factor, operator in variable.terms:
            step, k = self._step_of(operator.variable), operator.variable.operators.index(operator)
            weight = step.plan.weights[k]
            gain += factor * weight * step.follows.gain
            offset += factor * self._known_part(step.variable, step.plan, k)
            if step.follows.offset is not None:
                offset += factor * weight * step.follows.offset
        return Update(gain, offset)

    def _known_part(self, variable: HistoryVariable, plan: Plan, k: int) -> Floats:
        result = np.empty((1, len(self._memory[variable.prefix + "u"].value)), SCALAR)
        plan.known(np.eye(1, len(plan.weights), k), result)
        return result[0]

    def _rows(self, operator: TimeOperator) -> Floats:
        """Return the matrix that forms `operator` from the constant-order operators on its operand.

        The matrix has one row, or for an order that varies in space one per Chebyshev coefficient.
        """
        step = self._step_of(operator.variable)
        if operator in self._step_orders.fields:
            field, first = self._step_orders.fields[operator]
            series = field.to_series(operator.kernel.by_order)
            return np.pad(series, ((0, 0), (first, len(step.orders) - first - len(series))))
        if operator is operator.variable.group.newest:
            return np.eye(1, len(step.orders)) * (step.plan.holds_at == 1)
        return np.eye(1, len(step.orders), operator.variable.operators.index(operator))

    def _joined(self, group: HistoryGroup, outputs: list[TimeOperator]) -> Plan:
        """Return the time operators `outputs` as weight · δ + known, in a single `Plan`.

        δ is the increment of the group's first variable: u, or an operand at quadrature points.
        """
        blocks = [self._rows(operator) for operator in outputs]
        owners = np.repeat(np.arange(len(outputs)), list(map(len, blocks)))
        joint = Plan(self.of_u.dt, np.zeros(len(owners)))
        for variable in group.variables:
            _, orders, plan, (gain, offset, _) = self._step_of(variable)
            mixtures = np.zeros((len(owners), len(orders)))
            for number, (operator, rows) in enumerate(zip(outputs, blocks, strict=True)):
                if operator.variable is variable:
                    mixtures[owners == number] = rows
            weights = mixtures.dot(plan.weights)
            joint.weights += gain * weights
            joint.parts += [(mixtures.dot(table), rows) for table, rows in plan.parts]
            if offset is not None:
                joint.add_known(weights, offset)
        if self.of_u.holds_at != 1 and group.newest in outputs:
            is_newest = 1.0 * (owners == outputs.index(group.newest))
            joint.weights += is_newest
            joint.add_known(is_newest, self._memory[group.variables[0].prefix + "u"].value)
        return joint

    def _pointwise(self, group: HistoryGroup) -> PointwiseSubstitution:
        joint = self._joined(group, [*group.outputs, group.newest])
        rows = np.empty(
            (len(joint.weights), len(self._memory[group.variables[0].prefix + "u"].value)), SCALAR
        )
        joint.known(np.eye(len(rows)), rows)
        weights: list[Floats | float] = []
        known, first = [], 0
        for operator in group.outputs:
            if operator in self._step_orders.fields:
                field = self._step_orders.fields[operator][0]
                series = slice(first, first := first + len(field.nodes))
                weights.append(field.evaluate(joint.weights[series]))
                known.append(field.evaluate(rows[series]))
            else:
                weights.append(float(joint.weights[first]))
                known.append(rows[first])
                first += 1
        return PointwiseSubstitution(rows[-1], weights, np.array(known))

    def increments(self, delta: Floats, operands: Mapping[HistoryGroup, Floats]) -> list[Floats]:
        """Return the increment in this step of each variable whose history is stored.

        `delta` is the increment of u, and `operands` holds the new values of the time operators'
        operands at quadrature points.
        """
        base_increments = {
            group: values - self.pointwise[group].previous for group, values in operands.items()
        }
        return [
            step.follows.increment(base_increments.get(step.variable.group, delta))
            for step in self.steps
        ]

    def commit(self, memory: Memory, increments: list[Floats]) -> None:
        """Append the solved step's increments to the histories in `memory`."""
        pairs = zip(self.steps, increments, strict=False)
        memory.commit([(step.variable.prefix, step.plan, increment) for step, increment in pairs])


_IDENTITY = Update()
"""The increment formula 1 · δ + 0, for a variable whose increment is the unknown δ itself: u, or an
operand at quadrature points."""
