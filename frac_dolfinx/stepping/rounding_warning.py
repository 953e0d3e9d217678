"""Warn when some terms are so large that the others are lost in their rounding."""

import warnings

import numpy as np

from ..common.errors import AccuracyWarning
from ..solvers.system import System
from .state import State

FIXED_STEP_TOLERANCE = 1e-3
"""On fixed steps, a relative error from rounding is reported from this size on."""


class RoundingWarning:
    """Estimates the error that rounding has left in a run, which no shorter step would lower."""

    def __init__(self, state: State, system: System) -> None:
        self._state, self._system = state, system
        self._checked_steps, self._checked_time, self._has_warned = 0, 0.0, False

    def check(self, tolerance: float, ends_run: bool, remark: str = "") -> None:
        """Warn, once, if the error may exceed `tolerance`. Collective.

        An estimate is made whenever the steps have grown fourfold, and at the end of a run that
        has gone on by half, so that the cost stays small beside that of the steps.
        """
        state, linear = self._state, self._system.linear
        steps, elapsed = self._system.statistics.steps, state.memory.elapsed
        is_due = steps >= 4 * self._checked_steps or (
            ends_run and elapsed >= 1.5 * self._checked_time
        )
        if self._has_warned or not (is_due and linear.is_built):
            return
        self._checked_steps, self._checked_time = steps, elapsed
        # Errors add up in the slowest mode as they would in one step over the whole run.
        orders = state.orders(state.memory.last_step or 1.0, elapsed)
        gains = np.abs(state.nesting.gains(orders, elapsed))
        # A growth term that happens to cancel the time derivative must not look singular.
        signs = np.sign([factor for factor, _ in linear.matrix.terms])
        with linear.matrix.with_factors(signs * np.abs(self._system.linearised.table).dot(gains)):
            error = linear.rounding_error(tolerance, steps)
        if error > tolerance:
            self._has_warned = True
            warnings.warn(
                f"At t = {state.clock.now:g}, rounding alone may leave an error of {error:.0e} or "
                f"more{remark}. Some terms are so much larger than the others that those are lost: "
                "use a coarser mesh, or leave the fastest process out.",
                AccuracyWarning,
                stacklevel=5,
            )
