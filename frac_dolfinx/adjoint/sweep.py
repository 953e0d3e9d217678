"""Record all history variables on tapes, and propagate adjoints back through the time operators."""

from typing import NamedTuple

import numpy as np

from ..assembly.substitution import PointwiseSubstitution
from ..common.arrays import Floats
from ..language.history_variables import HistoryGroup, HistoryVariable, TimeOperator
from ..solvers.system import System
from ..stepping.orders import StepOrders
from ..stepping.state import State
from ..stepping.step import Step
from ..temporal.scheme import Scheme
from .controls import Controls
from .pullback import FactorDerivatives, Pullback
from .single_solve import AdjointSolver, AtSolution
from .tape import VECTORS_PER_STEP, Tape
from .terms import TermDerivatives

_DECAY = 1e-3
"""The adjoint tape starts a new segment, from a fresh copy of the history, when a field of u has
decayed by this factor. Within a segment the field is rebuilt as a sum of earlier, larger vectors,
so further decay would lose digits to cancellation."""
_TABLE_BYTES = 8_000
"""The estimated bytes of the small coefficient matrix that the adjoint tape stores for each time
step and history variable."""


class OrderDerivatives:
    """The derivatives of the time operators' orders with respect to the controls.

    Attributes:
        uniform: The derivatives of each spatially constant order that depends on a control.
        in_space: The derivatives of each spatially varying order that depends on a control.
    """

    def __init__(self, state: State, controls: Controls) -> None:
        self.uniform: dict[TimeOperator, FactorDerivatives] = {}
        self.in_space: dict[TimeOperator, Pullback] = {}
        functions = state.operands.quadrature_functions
        for operator in (
            op for variable in state.orders.nominal.orders for op in variable.operators
        ):
            if functions and operator.kernel.varies_in_space:
                points = functions.by_group[operator.variable.group].points
                form = points.form([operator.kernel.order] * points.count)
                if pullback := Pullback(form, controls, functions.domains):
                    self.in_space[operator] = pullback
            elif derivatives := FactorDerivatives(operator.kernel.order, controls):
                self.uniform[operator] = derivatives


def bytes_per_step(state: State) -> int:
    """Estimate the bytes that the tapes on this rank store for each time step."""
    total = 0
    for variable in state.orders.nominal.orders:
        vectors = VECTORS_PER_STEP + sum(op.kernel.varies_in_space for op in variable.operators)
        total += 8 * vectors * state.operands.size(variable.group) + _TABLE_BYTES
    return total


class _RecordedStep(NamedTuple):
    """A recorded step's size, the time elapsed before it, and its time operators' weights."""

    dt: float
    elapsed: float
    weights: Floats
    pointwise: dict[HistoryGroup, list[Floats | float]]


class _VariableAdjoint:
    """The values and adjoints of the time operators on one history variable, in one backward step.

    Attributes:
        results: The value of each time operator, one row each, followed by the tape's extra rows
            for spatially varying orders and for derivatives with respect to an order.
        weights: Each time operator's derivative with respect to the variable's increment.
        later: The contribution of all later steps to the adjoint of the increment.
        bars: The adjoint of each time operator, one row each.
    """

    def __init__(
        self, variable: HistoryVariable, tape: Tape, step_orders: StepOrders | None
    ) -> None:
        self.results, weights, self.later = tape.last_step()
        self._count = len(step_orders.orders[variable]) if step_orders else len(variable.operators)
        self.weights, self.bars = weights[: len(variable.operators)], np.zeros((0, 0))
        self._mixtures: dict[int, Floats] = {}
        self._step_orders = step_orders
        for k, operator in enumerate(variable.operators if step_orders else ()):
            if step_orders and operator in step_orders.fields:
                mixture = self._mixtures[k] = self.order_weights(operator, operator.kernel.by_order)
                if self.weights.ndim == 1:
                    self.weights = np.outer(self.weights, np.ones(len(self.later)))
                self.weights[k] = weights[: self._count].dot(mixture)
                self.results[k] = self.interpolate(mixture)

    def order_weights(self, operator: TimeOperator, derivatives: int) -> Floats:
        """Return the weights that interpolate a time operator from constant orders to a(x).

        a(x) is the operator's spatially varying order. Entry [k, p] multiplies `results[k]` at
        quadrature point p. The weighted sum is the operator, differentiated `derivatives` times
        with respect to its order.
        """
        assert self._step_orders is not None
        field, first = self._step_orders.fields[operator]
        shares = np.zeros((self._count, len(self.later)))
        for row, series in enumerate(field.to_series(derivatives).T, start=first):
            shares[row] = field.evaluate(series)
        return shares

    def interpolate(self, mixture: Floats) -> Floats:
        """Interpolate a time operator from constant orders to its spatially varying order a(x).

        Returns Σ_k mixture[k] · results[k] at each point, with `mixture` from `order_weights`.
        """
        return np.einsum("kp,kp->p", mixture, self.results[: self._count])

    def by_order(self, number: int) -> Floats:
        """Return the derivative of a time operator's result with respect to its order.

        `number` is the index among this variable's operators whose order is constant in space and
        depends on a control.
        """
        return self.results[self._count + number]

    def increment_bar(self) -> Floats:
        """Return the adjoint of the variable's increment, from this step and all later steps."""
        if self.weights.ndim == 1:
            return self.weights.dot(self.bars) + self.later
        return np.einsum("kp,kp->p", self.weights, self.bars) + self.later

    def new_value_bar(self) -> Floats:
        """Return the adjoint of the history variable's value at the end of the step.

        Since increment = new value - old value, this equals the adjoint of the increment. The same
        amount is subtracted from `bars[0]`, to account for the old value.
        """
        total = self.increment_bar()
        self.bars[0] -= total
        return total

    def row_bars(self) -> Floats:
        """Return the adjoints of the constant-order time operators that the tape has recorded.

        An operator of order a(x) is interpolated from several constant orders, so its adjoint is
        distributed over them by the transposed interpolation.
        """
        if not self._mixtures:
            return self.bars
        bars = np.zeros((self._count, len(self.later)))
        for k, bar in enumerate(self.bars):
            if k in self._mixtures:
                bars += bar * self._mixtures[k]
            else:
                bars[k] += bar
        return bars


def _position(operator: TimeOperator) -> int:
    """Return a time operator's index in the list of operators on its history variable.

    `HistoryGroup.newest`, the value at the end of the step, is not in that list. It shares the
    index 0 with the identity operator.
    """
    variable = operator.variable
    return 0 if operator is variable.group.newest else variable.operators.index(operator)


class ReverseSweep:
    """Records the steps of one run, and then propagates adjoints back through them."""

    def __init__(
        self, state: State, system: System, scheme: Scheme, orders: OrderDerivatives
    ) -> None:
        self._state, self._system, self._orders = state, system, orders
        self._groups, self._steps = state.operands.groups, list[_RecordedStep]()
        self._varied = {
            variable: [op for op in variable.operators if op in orders.uniform]
            for variable in state.orders.nominal.orders
        }
        self._tapes = {
            variable: Tape(scheme, [*map(_position, varied)])
            for variable, varied in self._varied.items()
        }
        self._outputs = {
            group: [(op.variable, _position(op)) for op in group.outputs] for group in self._groups
        }
        self._selections = {
            variable: np.array(
                [
                    [output == (variable, k) for output in self._outputs[variable.group]]
                    for k in range(len(variable.operators))
                ],
                dtype=float,
            )
            for variable in self._tapes
        }
        self._has_order_fields = any(
            op.kernel.varies_in_space for variable in self._tapes for op in variable.operators
        )
        self._peaks, self._elapsed = np.zeros(len(system.fields)), 0.0

    def before_step(self, steps_left: int) -> None:
        """Prepare the adjoint tapes to record the next time step. Collective.

        A tape stores steps in segments, each starting from a copy of the history. A new segment
        begins on each tape whose last one is full, or on all tapes if a field of u has decayed by
        the factor `_DECAY`.
        """
        memory = self._state.memory
        sizes = self._system.fields.maxima(memory["u"].value)[0]
        has_decayed = (sizes < _DECAY * self._peaks).any()
        self._peaks = sizes if has_decayed else np.maximum(self._peaks, sizes)
        self._elapsed = memory.elapsed
        for variable, tape in self._tapes.items():
            if has_decayed or tape.needs_segment:
                tape.begin_segment(memory.of(variable.prefix), steps_left)

    def record(self, accepted: Step) -> None:
        """Append an accepted step to the tape of each history variable."""
        joint, dt = accepted.joint_plan, accepted.dt
        for step, increment in zip(joint.steps, accepted.increments, strict=True):
            self._tapes[step.variable].record(step.orders, dt, increment)
        pointwise = {group: step.weights for group, step in joint.pointwise.items()}
        self._steps.append(_RecordedStep(dt, self._elapsed, joint.weights, pointwise))

    def end_recording(self) -> None:
        """End the recording on all tapes, before the backward pass."""
        for tape in self._tapes.values():
            tape.end_recording()

    def reverse_step(
        self, adjoint: AdjointSolver, terms: TermDerivatives, dJ_du: Floats | None
    ) -> None:
        """Solve the adjoint equation of the last recorded step, and drop that step from the tapes.

        `dJ_du` is ∂J/∂u at the end of the step, or None if J is not evaluated there. All
        `Constant`s and `Function`s must have the values that they had in that step.
        """
        step, u_variable = self._steps.pop(), self._groups[0].variables[0]
        step_orders = self._state.orders(step.dt, step.elapsed) if self._has_order_fields else None
        adjoints = {
            variable: _VariableAdjoint(variable, tape, step_orders)
            for variable, tape in self._tapes.items()
        }

        def through_time(group: HistoryGroup, bars: Floats) -> Floats:
            for variable in group.variables:
                adjoints[variable].bars = self._selections[variable].dot(bars)
            if dJ_du is not None and group is u_variable.group:
                adjoints[u_variable].bars[0] += dJ_du
            *others, base = group.variables[::-1]
            for variable in others:
                total = adjoints[variable].new_value_bar()
                for factor, operator in variable.terms:
                    adjoints[operator.variable].bars[_position(operator)] += factor * total
            return (
                adjoints[u_variable].increment_bar()
                if base is u_variable
                else adjoints[base].new_value_bar()
            )

        increment_bar = adjoint.backpropagate(self._solved(step, adjoints), through_time, terms)
        fixed = self._system.constraints.dirichlet_dofs
        adjoints[u_variable].bars[0, fixed] -= increment_bar[fixed]
        self._add_orders(adjoints)
        for variable, tape in self._tapes.items():
            tape.reverse_step(adjoints[variable].row_bars())

    def _solved(
        self, step: _RecordedStep, adjoints: dict[HistoryVariable, _VariableAdjoint]
    ) -> AtSolution:
        u_values, *others = (
            np.array([adjoints[variable].results[k] for variable, k in self._outputs[group]])
            for group in self._groups
        )
        pointwise = {
            group: PointwiseSubstitution(
                adjoints[group.variables[0]].results[0], step.pointwise[group], values
            )
            for group, values in zip(self._groups[1:], others, strict=True)
        }
        return AtSolution(step.weights, u_values, pointwise)

    def _add_orders(self, adjoints: dict[HistoryVariable, _VariableAdjoint]) -> None:
        for variable, operators in self._varied.items():
            for number, operator in enumerate(operators):
                bar = adjoints[variable].bars[_position(operator)]
                self._orders.uniform[operator].add(bar.dot(adjoints[variable].by_order(number)))
        for operator, pullback in self._orders.in_space.items():
            adjoint = adjoints[operator.variable]
            functions = self._state.operands.quadrature_functions
            assert functions is not None
            points = functions.by_group[operator.variable.group].points
            derivative = adjoint.interpolate(
                adjoint.order_weights(operator, operator.kernel.by_order + 1)
            )
            pullback.add(
                points.scale * points.zero_padded(adjoint.bars[_position(operator)] * derivative)
            )

    def initial_bars(self) -> dict[HistoryVariable, Floats]:
        """Return the adjoints of each history variable's initial value and rate."""
        return {variable: tape.initial_bars() for variable, tape in self._tapes.items()}
