"""Warn when fixed steps get the impulse of a jump wrong.

A jump under a derivative of order near 1 or above is an impulse, within one step. If terms of
another, fractional order have to balance it, they take up the right amount only on equal steps. The
error does not fall with the steps' size. Under `rtol`, error control sees it.
"""

import math
import warnings
from collections.abc import Iterator

import numpy as np

from ..assembly.substitution import OnlyKnown
from ..common.arrays import Floats, Mask
from ..common.errors import AccuracyWarning
from ..common.parallel import reduce_max
from ..language.history_variables import HistoryVariable, TimeOperator
from ..solvers.system import System
from ..temporal.scheme import Scheme
from ..temporal.schemes.backward_interpolation import BackwardInterpolation, auxiliary_orders
from ..temporal.stencils import LINEAR_STENCIL
from .orders import StepOrders
from .state import State

_IMPULSIVE = 0.8
"""Below this order, one step holds little of a jump's effect."""
_STANDS_OUT = 20.0
"""A jump is an increment with this many times the rate of both its neighbours."""
_WINDOW, _LOOK_EVERY = 6, 3
"""So many steps are always kept, and each is once in the middle of them."""
_BALANCED, _FRACTIONAL_SHARE = 0.7, 0.2
"""All derivatives together leave less than the first part of the impulse. The fractional ones take
more than the second."""
_EQUAL = 1e-3


class Impulses:
    """Looks for jumps among the newest steps, unless those are equal."""

    def __init__(self, state: State, system: System, scheme: Scheme) -> None:
        self._state, self._system, self._fields = state, system, system.fields
        self._is_watching = isinstance(scheme, BackwardInterpolation)
        # Above degree 1, the first step has another formula than the next.
        self._start_differs = isinstance(scheme, BackwardInterpolation) and scheme.degree > 1

    def after_fixed_step(self, step_orders: StepOrders) -> None:
        """Warn, once. Collective."""
        steps, memory = self._system.statistics.steps, self._state.memory
        if steps % _LOOK_EVERY or not self._is_watching:
            return
        orders = self._derivatives(step_orders)
        if len(set(orders.values())) < 2 or not any(order % 1 for order in orders.values()):
            self._is_watching = step_orders is not self._state.orders.nominal
            return
        widths = np.array(memory["u"].ratios(1.0, _WINDOW)[::-1])
        holds_start = math.isclose(widths.sum(), memory.elapsed)
        are_equal = np.ptp(widths) <= _EQUAL * widths[0]
        if are_equal and not (holds_start and self._start_differs):
            return
        for operator in (own for own, order in orders.items() if order >= _IMPULSIVE):
            for position, dofs in self._jumps(operator.variable, widths, holds_start):
                step = len(widths) - position, widths[position]
                is_uneven = position == 0 or not are_equal
                if is_uneven and self._is_handed_on(operator, dofs, step_orders, *step):
                    self._warn(self._state.clock.now - widths[position:].sum())
                    return

    def _derivatives(self, step_orders: StepOrders) -> dict[TimeOperator, float]:
        outputs = (own for group in self._state.operands.groups for own in group.outputs)
        return {
            own: step_orders.orders[own.variable][own.variable.operators.index(own)]
            for own in outputs
            if own.nominal > 0
        }

    def _jumps(
        self, variable: HistoryVariable, widths: Floats, holds_start: bool
    ) -> Iterator[tuple[int, Mask | bool]]:
        """Yield the position of each step in which a field of a track has jumped, and its dofs."""
        has_fields = variable.group is self._state.operands.groups[0]
        histories = self._state.memory.of(variable.prefix).histories
        for history in (histories[link] for link in ("u", "velocity") if link in histories):
            increments = history.newest_increments(len(widths))
            if has_fields:
                changes = self._fields.maxima_of_rows(increments)
            else:
                changes = np.abs(increments).max(axis=1, initial=0.0, keepdims=True)
                changes = reduce_max(self._fields.comm, changes)
            rates = changes / widths[:, None]
            before = np.vstack([np.full_like(rates[0], 0.0 if holds_start else np.inf), rates[:-2]])
            is_jump = rates[:-1] > _STANDS_OUT * np.maximum(before, rates[1:])
            is_jump &= changes[:-1] > _STANDS_OUT * changes[1:]
            for position, field in np.argwhere(is_jump).tolist():
                yield position, self._fields.labels == field if has_fields else True

    def _is_handed_on(
        self,
        operator: TimeOperator,
        dofs: Mask | bool,
        step_orders: StepOrders,
        age: int,
        dt: float,
    ) -> bool:
        """Return whether other orders have balanced an operator's terms, so many steps ago."""
        orders = self._derivatives(step_orders)
        values = {own: self._newest_part(own, step_orders, age, dt) for own in orders}
        self._system.linearised.complete()
        impulse = self._norms({operator: dofs * values[operator]})
        fractional = self._norms({own: values[own] for own in orders if orders[own] % 1})
        is_balanced = self._norms(values) < _BALANCED * impulse
        return bool((is_balanced & (fractional > _FRACTIONAL_SHARE * impulse)).any())

    def _newest_part(
        self, operator: TimeOperator, step_orders: StepOrders, age: int, dt: float
    ) -> Floats:
        """Return what a step's own increment has added to an operator."""
        variable, k = operator.variable, operator.variable.operators.index(operator)
        by_link = auxiliary_orders(step_orders.orders[variable]).items()
        link, remaining = next(pair for pair in by_link if not math.isnan(pair[1][k]))
        history = self._state.memory[variable.prefix + link]
        return (
            history.weights(remaining, dt, LINEAR_STENCIL)[0][k] * history.newest_increments(age)[0]
        )

    def _norms(self, values: dict[TimeOperator, Floats]) -> Floats:
        """Return the size of the terms in each equation, if operators have only these values."""
        operands = self._state.operands
        rows = {
            group: np.array(
                [values.get(own, np.zeros(operands.size(group))) for own in group.outputs]
            )
            for group in operands.groups
        }
        zero = np.zeros(len(self._fields.labels))
        return self._fields.maxima(self._system.linearised.residual(OnlyKnown(rows), zero))[0]

    def _warn(self, time: float) -> None:
        self._is_watching = False
        warnings.warn(
            f"After t = {time:.6g} the operand of a Dt jumps within one step. Terms of another, "
            "fractional order take up that impulse, and get it wrong on these steps, however "
            "short. Take equal steps, with L1() if the jump is in the first, or let the data rise "
            "over several steps.",
            AccuracyWarning,
            stacklevel=5,
        )
