"""Judge the global error of a run: accept it, repeat the run with shorter steps, or warn."""

import warnings

import numpy as np

from ..common.errors import AccuracyWarning
from ..stepping.engine import Engine
from ..stepping.rounding_warning import RoundingWarning
from ..stepping.step import ErrorEstimate, Step
from .global_error import LINEAR_LIMIT, GlobalError
from .local_error import LocalErrorEstimator
from .rollback import Rollback
from .state import ControlState

_ACCEPTED_ERROR = 0.9
"""A run is accepted, and not repeated, if its estimated global error is below this multiple of the
tolerance."""
_TARGET_ERROR = 0.5
"""A run that is repeated with shorter steps aims at a global error of this multiple of the
tolerance."""
_WARNING_ERROR = 3.0
"""A warning is issued if the estimated global error exceeds this multiple of the tolerance. The
estimate itself may be wrong by that factor."""
_REPETITION_BUDGET = 3.0
"""All repetitions of a run together may cost this multiple of its first pass."""
_SHORT_PASS = 1000
"""In that budget, a first pass counts as at least this many steps. Repeating so short a run is
cheap, and better than a warning."""
_USEFUL_REPETITION = 0.7
"""If repeating a run with a tighter tolerance leaves more than this fraction of the global error,
shorter steps do not remove the error's cause, and the run is not repeated again."""
_MIN_RTOL = 1e-13
"""The relative tolerance of the steps is never tightened below this value, where rounding errors
would dominate."""
_COMPRESSION_ERROR = 0.01
"""The actual error of history compression, as a fraction of `history_tol`. The global error
estimate does not include this error, so the tolerance is never tightened below it."""
_MIN_FACTOR_WITHOUT_ROLLBACK = 0.03
"""If the global error is too large but the run cannot be repeated, the remaining steps use a
tighter local tolerance. The factor on that tolerance is not lowered below this value."""
_FACTOR_BEFORE_SWITCH = 0.01
"""If a discontinuity of F, such as a threshold on u, makes a field start to grow from zero, the run
is repeated with this factor on the local tolerance. The discontinuity magnifies the error at the
moment of crossing, when the error estimate may happen to be zero."""
_ACCUMULATION_STEPS = 50
"""The test of whether local errors add up over the run starts once the elapsed time is this many
times the step size."""
_EARLY = 0.2
"""If local errors are found to add up within this initial fraction of the time interval, the run is
repeated at once. That is cheaper than continuing with the accumulated error."""


class GlobalErrorJudge:
    """Decides what follows from the estimated global error of one call of `steps` or `run`.

    Args:
        engine: The state and the system of the run.
        control: The state of error control.
        rollback: Returns the run to its last checkpoint.
        global_error: The estimate that is judged.
        local_error: The estimator of the local error, whose findings explain a warning.
        rtol: The user's relative tolerance.
        max_degree: The highest degree of backward interpolation.
    """

    def __init__(
        self,
        engine: Engine,
        control: ControlState,
        rollback: Rollback,
        global_error: GlobalError,
        local_error: LocalErrorEstimator,
        rtol: float,
        max_degree: int,
    ) -> None:
        self._state, self._system = engine.state, engine.system
        self._control, self._rollback = control, rollback
        self._global_error, self._local_error = global_error, local_error
        self._rtol, self._max_degree = rtol, max_degree
        self._rounding = RoundingWarning(self._state, self._system)
        history_tol = max(history.tol or 0.0 for history in self._state.memory.histories.values())
        self._min_factor = min(max(_MIN_RTOL, _COMPRESSION_ERROR * history_tol) / rtol, 1.0)
        self._reported_error = 0.0

    def remark_if_astray(self) -> str:
        """Return advice to append to an error message if the error has been large, or else ""."""
        if (error := self._control.extremes.worst_relative) < LINEAR_LIMIT:
            return ""
        return (
            f" The estimated error has reached {error:.0%}, so the run may have gone astray: then "
            "start again with a smaller rtol. If a field falls by many decades before it grows "
            "again, solve for its logarithm."
        )

    def _progress(self, end: float) -> float:
        """Return the fraction of the time from the start to `end` that has passed."""
        elapsed = self._state.memory.elapsed
        return elapsed / (elapsed + end - self._state.clock.now)

    def after_step(self, step: Step, last_stop: float, target: float, end: float) -> None:
        """Roll back before `target` is reached, if the global error is sure to be too large.

        `last_stop` is the latest requested time or breakpoint that a step has ended at, and `end`
        is the last requested time.
        """
        assert step.error is not None
        controller, error = self._control.controller, step.error
        if not error.can_accumulate:
            return
        if not self._system.is_linear and self._has_switch_started_field(error):
            factor = max(_FACTOR_BEFORE_SWITCH, self._min_factor)
            if controller.tolerance_factor > factor:
                self._go_back(factor)
            return
        # Large errors are allowed just after a stop, as long as they fade before the next.
        duration = error.span.step_end
        if self._control.min_share.value > step.dt / duration:
            duration = step.end.time - last_stop
        is_long = duration >= _ACCUMULATION_STEPS * step.dt and step.end.time < target
        # The norm of the error needs communication, so it is taken at every eighth step only.
        is_due = (
            is_long and not controller.errors_accumulate and self._system.statistics.steps % 8 == 0
        )
        if is_due and self._global_error.in_tolerances() > _TARGET_ERROR:
            controller.expect_accumulation()
            self._control.min_share.minimise()
            if self._progress(end) < _EARLY:
                self._go_back(controller.tolerance_factor)

    def _go_back(self, tolerance_factor: float) -> bool:
        """Return to the checkpoint if that is possible, but keep the finding that errors add up."""
        has_gone_back = self._rollback.go_back(tolerance_factor)
        if has_gone_back and self._control.controller.errors_accumulate:
            self._control.min_share.minimise()
        return has_gone_back

    def _has_switch_started_field(self, error: ErrorEstimate) -> bool:
        """Record the relative errors; return whether a jump in F left a field dominated by error.

        That happens if a discontinuity of F makes a field start to grow from zero slightly too
        early or too late.
        """
        errors = self._system.fields.maxima(self._global_error.values)[0]
        errors, new_sizes = (
            np.nan_to_num(errors, nan=np.finfo(float).max),
            error.variables[0].new_sizes[0],
        )
        # Ignore the first 2% of the time to the next output. Error control allows large errors
        # there on purpose, since they decay before that output.
        if error.span.step_end <= 0.02 * error.span.horizon:
            return False
        self._control.extremes.update(errors, error.tolerances / self._rtol, new_sizes)
        is_all_error = (errors > LINEAR_LIMIT * new_sizes) & np.isfinite(error.tolerances)
        return self._global_error.is_at_jump and bool(is_all_error.any())

    def at_output(self, target: float, end: float) -> bool:
        """Check the global error at an output time; if too large, repeat the run or else warn.

        Return False if the run has gone back to be repeated.
        """
        error = self._global_error.in_tolerances()
        # A chaotic run whose error has once been large can look accurate again afterwards.
        if (excess := self._control.extremes.worst_relative / LINEAR_LIMIT) > 1:
            error = max(error, excess * _WARNING_ERROR)
        if self._repeat(error, target, end):
            return False
        if error > max(_WARNING_ERROR, 10 * self._reported_error):
            self._warn(error)
        tolerance = _WARNING_ERROR * self._rtol
        self._rounding.check(
            tolerance, self._state.clock.now == end, f", above rtol={self._rtol:g}"
        )
        self._state.drift.check(self._state.memory, tolerance)
        return True

    def _repeat(self, error: float, target: float, end: float) -> bool:
        """Tighten the local tolerance if the global `error` is too large.

        Return whether the run has gone back to its checkpoint, to be repeated.
        """
        controller, checkpoint = self._control.controller, self._control.rollback
        before = checkpoint.before_repetition if checkpoint else None
        if checkpoint and checkpoint.stops[-1] == target:
            checkpoint.before_repetition = None
        if error <= max(_ACCEPTED_ERROR, controller.conceded_error / _USEFUL_REPETITION):
            return False
        if before and error > _USEFUL_REPETITION * before[0]:
            controller.concede(error, tolerance_factor=before[1])
            return False
        progress, factor = self._progress(end), controller.tolerance_factor
        # Unless errors fade, they keep growing until the final time. So scale the target error by
        # the fraction of the run that is done.
        growth = 1.0 if self._control.min_share.errors_fade else 1 / max(progress, 0.1)
        reduction = _TARGET_ERROR / (error * growth)
        affordable, spent = self._affordable_factor(progress)
        is_useful = affordable < _USEFUL_REPETITION * factor and self._is_within_reach(
            error, factor
        )
        if checkpoint and is_useful:
            checkpoint.before_repetition = error, factor
            if self._go_back(max(factor * reduction, affordable, self._min_factor)):
                self._control.controller.note_repetition(spent)
                return True
        # The run cannot be repeated, so a tighter tolerance for the remaining steps can only keep
        # the global error from growing further.
        tightened = max(reduction, _MIN_FACTOR_WITHOUT_ROLLBACK, self._min_factor)
        controller.concede(error, min(factor, tightened))
        self._control.rollback = None
        return False

    def _affordable_factor(self, progress: float) -> tuple[float, float]:
        """Return the lowest tolerance factor that the budget allows for one more repetition.

        Also return the work of the repetitions so far, as a multiple of a whole first pass. The
        present pass has covered the fraction `progress` of the run.
        """
        controller, order = self._control.controller, self._max_degree + 1
        cost_of_pass = controller.tolerance_factor ** (-1 / order)
        spent = controller.repetition_cost + (progress * cost_of_pass if cost_of_pass > 1 else 0.0)
        first_steps = self._system.statistics.steps / cost_of_pass / max(progress, 0.1)
        budget = _REPETITION_BUDGET * max(_SHORT_PASS / max(first_steps, 1.0), 1.0)
        return max(budget - spent, 1.0) ** -order, spent

    def _is_within_reach(self, error: float, tolerance_factor: float) -> bool:
        """Return whether the tightest allowed tolerance brings `error` below `_WARNING_ERROR`.

        `error` is the global error, as a multiple of the user's tolerance, of a run whose local
        tolerance was scaled by `tolerance_factor`. It is taken as proportional to that factor.
        """
        return tolerance_factor * _WARNING_ERROR / error >= self._min_factor

    def _warn(self, error: float) -> None:
        self._reported_error, rtol = error, self._rtol
        remedy = "Errors grow in this problem: run it from the start with a smaller rtol."
        if not self._is_within_reach(error, 1.0):
            remedy = "The problem is too sensitive for this rtol, or history_tol is too large."
        if self._local_error.is_lost_in_operand:
            remedy = (
                "An operand changes by little more than its rounding. Take its constant part out "
                "of Dt: write Dt(c * p) for Dt(1 + c * p)."
            )
        if (worst := self._control.extremes.worst_relative) > LINEAR_LIMIT:
            remedy = f"It may be far more: on the way it was {worst:.0%}. {remedy}"
        warnings.warn(
            f"At t = {self._state.clock.now:g} the estimated error is {error * rtol:.1e}, "
            f"{error:.3g} times rtol={rtol:g}. {remedy}",
            AccuracyWarning,
            stacklevel=6,
        )
