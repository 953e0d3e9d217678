"""All tracks of a run on their tapes, and the way back through their time operators."""

from typing import NamedTuple

import numpy as np

from ..assembly.substitution import SampledStep
from ..common.arrays import Floats
from ..language.history_variables import HistoryGroup, HistoryVariable, TimeOperator
from ..solvers.system import System
from ..stepping.orders import StepOrders
from ..stepping.state import State
from ..stepping.step import Step
from ..temporal.scheme import Scheme
from .controls import Controls
from .pullback import FactorDerivatives, Pullback
from .single_solve import Adjoint, Solved
from .tape import VECTORS_PER_STEP, Tape
from .terms import Terms

_DECAY = 1e-3
"""A stretch ends when a field has fallen by this, or its sums would lose the field's digits."""
_TABLE_BYTES = 8_000
"""What a step's coefficients take, with a compressed memory."""


class OrderDerivatives:
    """The derivatives of the orders by the controls.

    Attributes:
        uniform: Those of the orders that are the same everywhere, if they have any.
        in_space: Those of the others.
    """

    def __init__(self, state: State, controls: Controls) -> None:
        self.uniform: dict[TimeOperator, FactorDerivatives] = {}
        self.in_space: dict[TimeOperator, Pullback] = {}
        quadrature_functions = state.operands.quadrature_functions
        for operator in (
            own for variable in state.orders.nominal.orders for own in variable.operators
        ):
            if quadrature_functions and operator.kernel.varies_in_space:
                points = quadrature_functions.remembered[operator.variable.group].points
                form = points.form([operator.kernel.order] * points.count)
                if pullback := Pullback(form, controls, quadrature_functions.domains):
                    self.in_space[operator] = pullback
            elif derivatives := FactorDerivatives(operator.kernel.order, controls):
                self.uniform[operator] = derivatives


def bytes_per_step(state: State) -> int:
    """Return about what this rank stores of a step."""
    total = 0
    for variable in state.orders.nominal.orders:
        vectors = VECTORS_PER_STEP + sum(own.kernel.varies_in_space for own in variable.operators)
        total += 8 * vectors * state.operands.size(variable.group) + _TABLE_BYTES
    return total


class _Step(NamedTuple):
    """What a step needs beside the tapes: its size, the time before it, and its weights."""

    dt: float
    elapsed: float
    weights: Floats
    pointwise: dict[HistoryGroup, list[Floats | float]]


class _Newest:
    """A track in the step that is being taken back.

    Attributes:
        results: A row for each operator, and after those the tape's other rows.
        weights: Each operator's derivative by the increment.
        later: The bar of the increment, from all later steps.
        bars: Those of the operators.
    """

    def __init__(
        self, variable: HistoryVariable, tape: Tape, step_orders: StepOrders | None
    ) -> None:
        self.results, weights, self.later = tape.newest()
        self._count = len(step_orders.orders[variable]) if step_orders else len(variable.operators)
        self.weights, self.bars = weights[: len(variable.operators)], np.zeros((0, 0))
        self._mixtures: dict[int, Floats] = {}
        self._step_orders = step_orders
        for k, operator in enumerate(variable.operators if step_orders else ()):
            if step_orders and operator in step_orders.fields:
                mixture = self._mixtures[k] = self.mixture(operator, operator.kernel.by_order)
                if self.weights.ndim == 1:
                    self.weights = np.outer(self.weights, np.ones(len(self.later)))
                self.weights[k] = weights[: self._count].dot(mixture)
                self.results[k] = self.mixed(mixture)

    def mixture(self, operator: TimeOperator, derivatives: int) -> Floats:
        """Return each row's share, at each point, in an operator whose order varies in space."""
        assert self._step_orders is not None
        field, first = self._step_orders.fields[operator]
        shares = np.zeros((self._count, len(self.later)))
        for row, series in enumerate(field.to_series(derivatives).T, start=first):
            shares[row] = field.evaluate(series)
        return shares

    def mixed(self, mixture: Floats) -> Floats:
        """Return the values of such a mixture."""
        return np.einsum("kp,kp->p", mixture, self.results[: self._count])

    def by_order(self, number: int) -> Floats:
        """Return the derivative by its order of the varied operator with this number."""
        return self.results[self._count + number]

    def increment_bar(self) -> Floats:
        """Return the bar of the increment."""
        if self.weights.ndim == 1:
            return self.weights.dot(self.bars) + self.later
        return np.einsum("kp,kp->p", self.weights, self.bars) + self.later

    def prescribe(self) -> Floats:
        """Return the bar of a new value that is given, so that the increment is it less the old."""
        total = self.increment_bar()
        self.bars[0] -= total
        return total

    def row_bars(self) -> Floats:
        """Return the bars of the tape's rows."""
        if not self._mixtures:
            return self.bars
        bars = np.zeros((self._count, len(self.later)))
        for k, own in enumerate(self.bars):
            if k in self._mixtures:
                bars += own * self._mixtures[k]
            else:
                bars[k] += own
        return bars


def _position(operator: TimeOperator) -> int:
    """Return an operator's row. A family's newest value is that of its head."""
    variable = operator.variable
    return 0 if operator is variable.group.newest else variable.operators.index(operator)


class Sweep:
    """Records the steps of one run, and takes them back one by one."""

    def __init__(
        self, state: State, system: System, scheme: Scheme, orders: OrderDerivatives
    ) -> None:
        self._state, self._system, self._orders = state, system, orders
        self._groups, self._steps = state.operands.groups, list[_Step]()
        self._varied = {
            variable: [own for own in variable.operators if own in orders.uniform]
            for variable in state.orders.nominal.orders
        }
        self._tapes = {t: Tape(scheme, [*map(_position, own)]) for t, own in self._varied.items()}
        self._outputs = {
            group: [(own.variable, _position(own)) for own in group.outputs]
            for group in self._groups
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
        self._has_fields = any(
            own.kernel.varies_in_space for t in self._tapes for own in t.operators
        )
        self._peaks, self._elapsed = np.zeros(len(system.fields)), 0.0

    def before_step(self, steps_left: int) -> None:
        """Start new stretches where they are due. Collective."""
        memory = self._state.memory
        sizes = self._system.fields.maxima(memory["u"].value)[0]
        has_decayed = (sizes < _DECAY * self._peaks).any()
        self._peaks = sizes if has_decayed else np.maximum(self._peaks, sizes)
        self._elapsed = memory.elapsed
        for variable, tape in self._tapes.items():
            if has_decayed or tape.is_due:
                tape.begin_stretch(memory.of(variable.prefix), steps_left)

    def record(self, accepted: Step) -> None:
        """Take in an accepted step."""
        joint, dt = accepted.joint_plan, accepted.dt
        for step, increment in zip(joint.steps, accepted.increments, strict=True):
            self._tapes[step.variable].record(step.orders, dt, increment)
        pointwise = {group: step.weights for group, step in joint.pointwise.items()}
        self._steps.append(_Step(dt, self._elapsed, joint.weights, pointwise))

    def turn_round(self) -> None:
        """End the record."""
        for tape in self._tapes.values():
            tape.turn_round()

    def take_back(self, adjoint: Adjoint, terms: Terms, by_u: Floats | None) -> None:
        """Undo the last step, whose data must be in place, given J's derivative there."""
        step, head = self._steps.pop(), self._groups[0].variables[0]
        step_orders = self._state.orders(step.dt, step.elapsed) if self._has_fields else None
        newest = {
            variable: _Newest(variable, tape, step_orders) for variable, tape in self._tapes.items()
        }

        def through_time(group: HistoryGroup, bars: Floats) -> Floats:
            for variable in group.variables:
                newest[variable].bars = self._selections[variable].dot(bars)
            if by_u is not None and group is head.group:
                newest[head].bars[0] += by_u
            *others, own_head = group.variables[::-1]
            for variable in others:
                total = newest[variable].prescribe()
                for factor, operator in variable.terms:
                    newest[operator.variable].bars[_position(operator)] += factor * total
            return (
                newest[head].increment_bar() if own_head is head else newest[own_head].prescribe()
            )

        left = adjoint.back(self._solved(step, newest), through_time, terms)
        fixed = self._system.constraints.dirichlet_dofs
        newest[head].bars[0, fixed] -= left[fixed]
        self._add_orders(newest)
        for variable, tape in self._tapes.items():
            tape.take_back(newest[variable].row_bars())

    def _solved(self, step: _Step, newest: dict[HistoryVariable, _Newest]) -> Solved:
        of_u, *others = (
            np.array([newest[variable].results[k] for variable, k in self._outputs[group]])
            for group in self._groups
        )
        pointwise = {
            group: SampledStep(newest[group.variables[0]].results[0], step.pointwise[group], values)
            for group, values in zip(self._groups[1:], others, strict=True)
        }
        return Solved(step.weights, of_u, pointwise)

    def _add_orders(self, newest: dict[HistoryVariable, _Newest]) -> None:
        for variable, operators in self._varied.items():
            for number, operator in enumerate(operators):
                bar = newest[variable].bars[_position(operator)]
                self._orders.uniform[operator].add(bar.dot(newest[variable].by_order(number)))
        for operator, pullback in self._orders.in_space.items():
            own, quadrature_functions = (
                newest[operator.variable],
                self._state.operands.quadrature_functions,
            )
            assert quadrature_functions is not None
            points = quadrature_functions.remembered[operator.variable.group].points
            derivative = own.mixed(own.mixture(operator, operator.kernel.by_order + 1))
            pullback.add(points.scale * points.spread(own.bars[_position(operator)] * derivative))

    def start_bars(self) -> dict[HistoryVariable, Floats]:
        """Return the bars of each track's initial value and rate, once all steps are undone."""
        return {variable: tape.start_bars() for variable, tape in self._tapes.items()}
