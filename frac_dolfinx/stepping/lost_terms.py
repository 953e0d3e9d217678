"""Warn when some terms are so large that the others are lost in their rounding."""

import math
import warnings

import numpy as np

from ..common.arrays import Floats
from ..common.errors import AccuracyWarning
from ..solvers.system import System
from ..spaces.dofs import layout
from .state import State

_IN_CONCERT = 10.0
"""Rounding errors of one sign exceed random ones by up to this, times the root of their number."""
_PLAIN_TO_SEE = 1e-3
"""The error that counts where there is no tolerance."""
_LOOK_FACTOR = 4
"""Between the ends of runs, fixed steps are checked whenever their number has grown by this."""
_LONGER = 1.5
"""The means are checked whenever the time since the start has grown by this."""


class LostTerms:
    """Estimates the error that rounding has left, which no shorter step would lower."""

    def __init__(self, state: State, system: System) -> None:
        self._state, self._system, self._digits = state, system, system.linear.lost_digits
        self._looked_at, self._has_warned = (0, 0), False
        self._of_means = 0.0, 0.0

    def after_fixed_step(self, ends_run: bool) -> None:
        """Check, at a cost that does not grow with the steps. Collective."""
        counts, (steps, factorizations) = self._system.statistics, self._looked_at
        is_due = not steps <= counts.steps < _LOOK_FACTOR * steps
        if is_due or (ends_run and counts.factorizations != factorizations):
            self._looked_at = counts.steps, counts.factorizations
            self._digits.of_terms(self._factors, np.ones(len(self._system.fields)))
            self.check(_PLAIN_TO_SEE, "")

    def _factors(self) -> Floats:
        return self._system.linearised.table.dot(self._gains())

    def _gains(self) -> Floats:
        """Return those of one step over the whole run: errors add up like that in a slow mode."""
        state, elapsed = self._state, self._state.memory.elapsed
        return state.nesting.gains(state.orders(state.memory.last_step or 1.0, elapsed), elapsed)

    def _error_of_means(self) -> float:
        """Return it for the fields whose constant is nearly free. It grows as the run does."""
        (measured_at, error), elapsed = self._of_means, self._state.memory.elapsed
        if self._system.linear.is_built and not measured_at <= elapsed < _LONGER * measured_at:
            # A growth that happens to cancel the derivative's factor frees no constant.
            sizes = np.abs(self._system.linearised.table).dot(np.abs(self._gains()))
            self._of_means = elapsed, (error := self._digits.of_constants(sizes))
        return error

    def check(self, tol: float, remark: str) -> None:
        """Warn if the error may exceed `tol`, unless that has been done. Collective."""
        digits, count = self._digits, layout(self._system.fields.V)[1]
        most = digits.of_own_terms * self._system.statistics.steps * _IN_CONCERT * math.sqrt(count)
        if self._has_warned or (most := max(most, self._error_of_means())) <= tol:
            return
        of_sum = digits.of_run(self._factors(), self._state.memory["u"].value)
        noise = min(max(of_sum, digits.of_own_terms), most)
        if noise > tol:
            self._has_warned = True
            warnings.warn(
                f"At t = {self._state.clock.now:g}, rounding alone may leave an error of "
                f"{noise:.0e} or more{remark}. Some terms are so much larger than the others that "
                "those are lost: use a coarser mesh, or leave the fastest process out.",
                AccuracyWarning,
                stacklevel=5,
            )
