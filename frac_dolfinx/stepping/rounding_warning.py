"""Warn when some terms are so large that the others are lost in their rounding."""

import warnings

import numpy as np

from ..common.arrays import Floats
from ..common.errors import AccuracyWarning
from ..solvers.linear.solver import LinearSolver
from ..solvers.system import System
from .state import State

FIXED_STEP_TOLERANCE = 1e-3
"""With fixed time steps, a warning is given if the estimated relative error from rounding exceeds
this value."""


def rounding_error(
    linear: LinearSolver, table: Floats, gains: Floats, tolerance: float, steps: int
) -> float:
    """Estimate the relative error from rounding in a run of some `steps`. Collective.

    `table` holds the factor on each matrix and time operator, and `gains` the magnitude of each
    time operator on the time scale of the run. An error far below `tolerance` is estimated roughly.
    """
    # Keep each term's sign from the actual matrix. Otherwise a growth term, as in u_t = c u, could
    # cancel the time derivative on this time scale and make the matrix look singular.
    signs = np.sign([factor for factor, _ in linear.matrix.terms])
    with linear.matrix.with_factors(signs * np.abs(table).dot(gains)):
        return linear.rounding_error(tolerance, steps)


class RoundingWarning:
    """Estimates the error that rounding has left in a run, which no shorter step would lower."""

    def __init__(self, state: State, system: System) -> None:
        self._state, self._system = state, system
        self._checked_steps, self._checked_time, self._has_warned = 0, 0.0, False

    def check(self, tolerance: float, ends_run: bool, remark: str = "") -> None:
        """Warn, once, if the relative error from rounding may exceed `tolerance`. Collective.

        To keep the cost small beside that of the time steps, the error is estimated only if the
        number of steps has quadrupled since the last estimate, or at the end of a run if the
        elapsed time has grown by 50% since then.
        """
        state, linear = self._state, self._system.linear
        steps, elapsed = self._system.statistics.steps, state.memory.elapsed
        is_due = steps >= 4 * self._checked_steps or (
            ends_run and elapsed >= 1.5 * self._checked_time
        )
        if self._has_warned or not (is_due and linear.is_built):
            return
        self._checked_steps, self._checked_time = steps, elapsed
        # Rounding errors accumulate in the slowest mode, so estimate them from the matrix of a
        # single time step that spans the whole run.
        orders = state.orders(state.memory.last_step or 1.0, elapsed)
        gains = np.abs(state.nesting.gains(orders, elapsed))
        error = rounding_error(linear, self._system.linearised.table, gains, tolerance, steps)
        if error > tolerance:
            self._has_warned = True
            warnings.warn(
                f"At t = {state.clock.now:g}, rounding alone may leave an error of {error:.0e} or "
                f"more{remark}. Some terms are so much larger than the others that those are lost: "
                "use a coarser mesh, or leave the fastest process out.",
                AccuracyWarning,
                stacklevel=5,
            )
