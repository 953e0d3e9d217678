"""Warn when fixed time steps give the wrong response to a jump in the operand of a `Dt`.

A derivative of order near 1 or above turns a jump into an impulse within one step. If terms of
another, fractional order have to balance that impulse, they absorb the right amount only on equal
steps, and the error does not shrink with the step size. Under `rtol`, error control detects it.
"""

import math
import warnings
from collections.abc import Iterator

import numpy as np

from ..assembly.substitution import PrescribedValues
from ..common.arrays import Floats, Mask
from ..common.errors import AccuracyWarning
from ..common.parallel import reduce_max
from ..common.scalars import zeros
from ..language.history_variables import HistoryVariable, TimeOperator
from ..solvers.system import System
from ..temporal.scheme import Scheme
from ..temporal.schemes.backward_interpolation import BackwardInterpolation, auxiliary_orders
from ..temporal.stencils import LINEAR_STENCIL
from .orders import StepOrders
from .state import State

_IMPULSIVE_ORDER = 0.8
"""Only a time derivative of at least this order concentrates a jump's effect in one step."""
_JUMP_RATIO = 20.0
"""A step is a jump if its rate of change is this many times that of both neighbouring steps."""
_WINDOW = 6
"""The number of latest time steps that are searched for a jump. A `History` never compresses or
drops this many newest steps, so their increments are available."""
_SEARCH_INTERVAL = 3
"""The search for jumps runs once in this many time steps. That is often enough for every step to be
compared with the steps before and after it."""
_BALANCED = 0.7
"""A jump in the operand of a `Dt` causes an impulse in the residual. Other terms count as balancing
that impulse if all time-derivative terms together sum to less than this fraction of it."""
_FRACTIONAL_SHARE = 0.2
"""A jump in the operand of a `Dt` causes an impulse in the residual. A warning is given only if the
fractional derivatives absorb more than this fraction of that impulse."""
_EQUAL_RTOL = 1e-3
"""Steps count as equal if their sizes differ by at most this fraction."""


class Impulses:
    """Warns if fixed time steps give the wrong response to a jump in the operand of a `Dt`."""

    def __init__(self, state: State, system: System, scheme: Scheme) -> None:
        self._state, self._system, self._fields = state, system, system.fields
        self._is_watching = isinstance(scheme, BackwardInterpolation)
        # Above degree 1, the first step uses a different formula, so it counts as an unequal step.
        self._start_differs = isinstance(scheme, BackwardInterpolation) and scheme.degree > 1

    def after_fixed_step(self, step_orders: StepOrders) -> None:
        """Warn, once, if the latest steps got the response to a jump wrong. Collective.

        That happens if the operand of a `Dt` jumps on unequal steps, and fractional derivatives
        have to balance the resulting impulse.
        """
        steps, memory = self._system.statistics.steps, self._state.memory
        if steps % _SEARCH_INTERVAL or not self._is_watching:
            return
        orders = self._derivatives(step_orders)
        if len(set(orders.values())) < 2 or not any(order % 1 for order in orders.values()):
            self._is_watching = step_orders is not self._state.orders.nominal
            return
        widths = np.array(memory["u"].ratios(1.0, _WINDOW)[::-1])
        includes_start = math.isclose(widths.sum(), memory.elapsed)
        are_equal = np.ptp(widths) <= _EQUAL_RTOL * widths[0]
        if are_equal and not (includes_start and self._start_differs):
            return
        for operator in (
            derivative for derivative, order in orders.items() if order >= _IMPULSIVE_ORDER
        ):
            for position, dofs in self._jumps(operator.variable, widths, includes_start):
                step = len(widths) - position, widths[position]
                is_uneven = position == 0 or not are_equal
                if is_uneven and self._is_balanced_by_others(operator, dofs, step_orders, *step):
                    self._warn(self._state.clock.now - widths[position:].sum())
                    return

    def _derivatives(self, step_orders: StepOrders) -> dict[TimeOperator, float]:
        outputs = (operator for group in self._state.operands.groups for operator in group.outputs)
        return {
            operator: step_orders.orders[operator.variable][
                operator.variable.operators.index(operator)
            ]
            for operator in outputs
            if operator.nominal > 0
        }

    def _jumps(
        self, variable: HistoryVariable, widths: Floats, includes_start: bool
    ) -> Iterator[tuple[int, Mask | bool]]:
        """Yield (step index, dof mask) for each jump of `variable` in the latest time steps.

        The index refers to the step sizes `widths`. The mask selects the field that jumped, and is
        True for a variable that is stored at quadrature points.
        """
        has_fields = variable.group is self._state.operands.groups[0]
        histories = self._state.memory.of(variable.prefix).histories
        for history in (histories[name] for name in ("u", "velocity") if name in histories):
            increments = history.newest_increments(len(widths))
            if has_fields:
                changes = self._fields.maxima_of_rows(increments)
            else:
                changes = np.abs(increments).max(axis=1, initial=0.0, keepdims=True)
                changes = reduce_max(self._fields.comm, changes)
            rates = changes / widths[:, None]
            before = np.vstack(
                [np.full_like(rates[0], 0.0 if includes_start else np.inf), rates[:-2]]
            )
            is_jump = rates[:-1] > _JUMP_RATIO * np.maximum(before, rates[1:])
            is_jump &= changes[:-1] > _JUMP_RATIO * changes[1:]
            for position, field in np.argwhere(is_jump).tolist():
                yield position, self._fields.labels == field if has_fields else True

    def _is_balanced_by_others(
        self,
        operator: TimeOperator,
        dofs: Mask | bool,
        step_orders: StepOrders,
        age: int,
        dt: float,
    ) -> bool:
        """Return whether fractional derivatives cancel the impulse from a jump under `operator`.

        The operand jumped at `dofs`, in a step of size `dt`; `age` is 1 for the newest step, 2 for
        the one before, and so on.
        """
        orders = self._derivatives(step_orders)
        values = {
            other: self._increment_contribution(other, step_orders, age, dt) for other in orders
        }
        self._system.linearised.complete()
        impulse = self._norms({operator: dofs * values[operator]})
        fractional = self._norms({other: values[other] for other in orders if orders[other] % 1})
        is_balanced = self._norms(values) < _BALANCED * impulse
        return bool((is_balanced & (fractional > _FRACTIONAL_SHARE * impulse)).any())

    def _increment_contribution(
        self, operator: TimeOperator, step_orders: StepOrders, age: int, dt: float
    ) -> Floats:
        """Return what one step's increment added to a time operator's result in that step.

        The step has the size `dt`; `age` is 1 for the newest step, 2 for the one before, and so on.
        """
        variable, k = operator.variable, operator.variable.operators.index(operator)
        by_auxiliary = auxiliary_orders(step_orders.orders[variable]).items()
        auxiliary, remaining = next(pair for pair in by_auxiliary if not math.isnan(pair[1][k]))
        history = self._state.memory[variable.prefix + auxiliary]
        return (
            history.weights(remaining, dt, LINEAR_STENCIL)[0][k] * history.newest_increments(age)[0]
        )

    def _norms(self, values: dict[TimeOperator, Floats]) -> Floats:
        """Return each field's largest residual when only the operators in `values` are nonzero."""
        operands = self._state.operands
        rows = {
            group: np.array(
                [values.get(operator, zeros(operands.size(group))) for operator in group.outputs]
            )
            for group in operands.groups
        }
        zero = self._fields.zeros()
        return self._fields.maxima(self._system.linearised.residual(PrescribedValues(rows), zero))[
            0
        ]

    def _warn(self, time: float) -> None:
        self._is_watching = False
        warnings.warn(
            f"After t = {time:.6g} the operand of a Dt jumps within one step. Terms of another, "
            "fractional order balance that impulse, and get it wrong on these steps, however "
            "short. Take equal steps, with L1() if the jump is in the first step, or let the data "
            "rise over several steps.",
            AccuracyWarning,
            stacklevel=5,
        )
