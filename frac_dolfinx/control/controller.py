"""The step-size controller: it accepts or rejects each step, and proposes the next."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from ..stepping.step import ErrorEstimate, Span, Step
from ..temporal.memory import Memory
from ..temporal.schemes.backward_interpolation import safe_ratios
from . import look_ahead
from .tolerance import ROUNDING

_TARGET_ERROR = 0.4
"""A new step size aims at this fraction of the allowed error."""
_FIRST_STEP = 0.01
"""The first step that is tried is this fraction of the time to the first requested time."""
_KEPT_RANGE = (0.85, 1.4)
"""If the ideal step size differs from the current one by a factor in this range, the current one is
kept, because a new step size changes the system matrix."""
_MAX_GROWTH = 2
"""Above degree 1, backward differences are unstable if steps grow by more than this factor."""
_MAX_GROWTH_AT_DEGREE_1 = 8
"""At degree 1, a step may be this many times as long as the last."""
_SHRINK_ACCEPTED = (0.2, 0.8)
"""The range of factors by which the step may shrink after an accepted step."""
_SHRINK_REJECTED = (0.1, 0.7)
"""The range of factors by which the step shrinks after a rejected step."""
_SHRINK_FIRST = 1e-3
"""The first step is a blind guess, so it may shrink by this factor at once."""
_FIRST_STEP_CAUTION = 30.0
"""The local error of the first step is multiplied by this safety factor, because the estimate of
the global error does not include it."""
_DEGREE_HYSTERESIS = 1.1
"""The scheme's polynomial degree changes only if another degree allows a step that is longer by
this factor."""
_SMOOTH_DECAY = 0.35
"""The solution counts as resolved in time at polynomial degree k if the local error estimate of
degree k is below this fraction of the estimate of degree k - 1."""
_BREAKPOINT_ERROR = 2.0
"""A step reveals a breakpoint only if its error exceeds this multiple of the allowed error."""
_ROUGH_PENALTY = 1.2
"""If the local error of a degree k > 2 exceeds `_SMOOTH_DECAY` times that of degree k - 1, the step
size for degree k is at most that for degree k - 1 divided by this factor."""
_NOISY_DECAY = 0.15
"""Local error estimates suggest a numerical instability only if the estimate of the highest
polynomial degree exceeds this fraction of the estimate of the next lower degree."""
_NOISE_CONTRAST = 5.0
"""Local error estimates e_k of degree k suggest a numerical instability only if the ratio e_k /
e_(k-1) at the highest degree exceeds this multiple of e_2 / e_1."""
_NOISY_STEPS = 8.0
"""After this many steps that look numerically unstable, the controller switches to the A-stable
formulas of `look_ahead`. A mere kink in the solution causes up to six such steps."""
_COLLAPSED_STEP = 0.6
"""A step counts as numerically unstable only if it is shorter than this fraction of the longest
recent step."""
_MAX_FORCED_STEPS = 50
"""The run fails if more than this many consecutive steps of the minimum size miss the tolerance. A
jump in the solution causes a few such steps, and a blow-up causes more."""
_MIN_STEP_OF_ELAPSED = 1e-6
"""If the minimum step size was lowered for a fast initial transient, it grows again as this
fraction of the elapsed time, until it is back at its usual value."""


@dataclass
class Controller:
    """Chooses each step's size and polynomial degree from estimates of the local error.

    The estimates are given as multiples of the allowed error. Only the controller's own methods
    change its attributes.

    Attributes:
        dt: The size of the next step, or infinity before the first.
        dt_after_breakpoint: The size that suited the first step after the last breakpoint.
        degree: The degree of the next step.
        steps_unchanged: The accepted steps since the size or the degree last changed.
        forced_steps: The steps in a row that missed the tolerance, but could not be shortened.
        min_step_fraction: The minimum size of the first step, as a fraction of the time to the next
            requested output.
        tolerance_factor: The factor, at most 1, on the local tolerance. It is lowered when the
            global error turns out too large.
        repetition_cost: The work of the repetitions that were given up, as a multiple of the work
            of a whole first pass.
        conceded_error: The global error that repeating the run has not removed, as a multiple of
            the tolerance.
        errors_accumulate: Whether local errors have been seen to add up, and not to fade.
        longest_dt: The longest recent step.
        noisy_steps: A count of the recent steps in which a high degree looked unstable.
        looks_ahead: Whether steps of degree 3 and 4 use the stable formulas of `look_ahead`.
    """

    dt: float = math.inf
    dt_after_breakpoint: float = math.inf
    degree: int = 1
    steps_unchanged: int = 0
    forced_steps: int = 0
    min_step_fraction: float = ROUNDING
    tolerance_factor: float = 1.0
    repetition_cost: float = 0.0
    conceded_error: float = 0.0
    errors_accumulate: bool = False
    longest_dt: float = 0.0
    noisy_steps: float = 0.0
    looks_ahead: bool = False

    @property
    def is_stuck(self) -> bool:
        """Whether even the shortest step keeps missing the tolerance."""
        return self.forced_steps > _MAX_FORCED_STEPS

    def _min_step(self, elapsed: float, horizon: float) -> float:
        after_fast_start = max(self.min_step_fraction * horizon, _MIN_STEP_OF_ELAPSED * elapsed)
        return min(after_fast_start, ROUNDING * horizon)

    def is_shortest(self, span: Span) -> bool:
        """Return whether a step is so short that no shorter one is worth trying."""
        return span.dt <= 1.5 * self._min_step(span.step_end - span.dt, span.horizon)

    def _top_degree(self, max_degree: int) -> int:
        return min(max_degree, max(look_ahead.WEIGHTS)) if self.looks_ahead else max_degree

    def propose(
        self, memory: Memory, remaining: float, horizon: float, limit: float, max_degree: int
    ) -> tuple[float, int]:
        """Return the size and the polynomial degree of the next step.

        Args:
            memory: The histories that the step continues.
            remaining: The time until a step has to end. The size divides it into equal parts.
            horizon: The time from the start of the run to the next output.
            limit: The longest step allowed.
            max_degree: The highest degree to use.
        """
        if self.dt == math.inf:
            self.dt = _FIRST_STEP * min(remaining, horizon - memory.elapsed)
        longest = min(max(self.dt, self._min_step(memory.elapsed, horizon)), limit)
        dt = remaining / math.ceil(remaining / longest * (1 - 1e-9))
        # Estimating the error of degree k needs k earlier steps since the start or the last jump,
        # which is one more than the step itself needs.
        degree = min(self.degree, self._top_degree(max_degree), max(memory.smooth_steps, 1))
        return dt, 1 + len(safe_ratios(memory, dt, degree))

    def shorten(self, span: Span, safe_fraction: float) -> bool:
        """Reduce the step size if an event, such as a pulse, allows only `safe_fraction` of a step.

        Return whether the step is rejected. A step that already has the minimum size is not.
        """
        if safe_fraction >= 1 or self.is_shortest(span):
            return False
        self._set_dt(span.dt * min(safe_fraction, _SHRINK_REJECTED[1]))
        return True

    def retry_failed(self, span: Span) -> bool:
        """Shorten the step after a failed solve, and return whether that is still possible."""
        if not self.shorten(span, _SHRINK_REJECTED[0]):
            self.dt = math.inf
        return self.dt < math.inf

    def judge(
        self,
        step: Step,
        safe_fraction: float,
        max_degree: int,
        oscillates: Callable[[Step], bool],
    ) -> bool:
        """Return whether to accept a step, and choose the size and degree of the next.

        Args:
            step: The solved step, with its error estimate.
            safe_fraction: The fraction of the step that skips no event, such as a pulse in the
                data.
            max_degree: The highest degree to use.
            oscillates: Tells whether the step's highest-degree local error oscillates in time like
                an undamped wave.
        """
        assert step.error is not None
        error, span = step.error, step.error.span
        if self.shorten(span, safe_fraction):
            return False
        if step.is_impact:
            # An impact is a jump in the velocity, across which the error estimate means nothing.
            self.degree = 1
            self._set_dt(span.dt)
            return True
        errors = self._weighted_errors(error)
        factors = _step_factors(errors, error.power, self.looks_ahead)
        # Estimating a step's error needs one more past value than taking the step does. Until the
        # history has that value, use the estimate of the next lower degree.
        degree = min(step.degree, len(errors) - 1)
        is_too_large = errors[degree] > 1
        if is_too_large and not self.is_shortest(span):
            if degree > 1 and factors[degree - 1] > factors[degree]:
                degree -= 1
            least, most = _SHRINK_REJECTED
            self.degree = max(degree, 1)
            self._set_dt(
                span.dt * min(max(factors[degree], least if degree else _SHRINK_FIRST), most)
            )
            return False
        self.forced_steps = self.forced_steps + 1 if is_too_large else 0
        if step.memory.is_at_breakpoint:
            self.dt_after_breakpoint = step.dt * min(factors[degree], _MAX_GROWTH)
        self._watch_stability(step, error, oscillates)
        self._choose_next(step, degree, factors, self._top_degree(max_degree))
        return True

    def _set_dt(self, dt: float) -> None:
        self.dt, self.steps_unchanged = dt, 0

    def _weighted_errors(self, error: ErrorEstimate) -> list[float]:
        errors = [_FIRST_STEP_CAUTION * error.by_degree[0], *error.by_degree[1:]]
        for degree in look_ahead.WEIGHTS if self.looks_ahead else ():
            if degree < len(errors):
                errors[degree] *= look_ahead.ERROR_LEFT
        return errors

    def _watch_stability(
        self, step: Step, error: ErrorEstimate, oscillates: Callable[[Step], bool]
    ) -> None:
        """Switch to the A-stable formulas of `look_ahead` if instability keeps steps short."""
        self.longest_dt = max(step.dt, 0.99 * self.longest_dt)
        if self.looks_ahead:
            return
        if step.dt < _COLLAPSED_STEP * self.longest_dt and _is_noisy(error.by_degree):
            self.noisy_steps += oscillates(step)
        else:
            # Five steps without signs of instability cancel one step that showed them.
            self.noisy_steps = max(self.noisy_steps - 0.2, 0)
        self.looks_ahead = self.noisy_steps >= _NOISY_STEPS

    def _choose_next(self, step: Step, degree: int, factors: list[float], top_degree: int) -> None:
        """Choose the next step size and degree after an accepted step.

        `degree` is the degree whose error estimate judged the step, and `factors[k]` is the ideal
        factor on the step size for degree k.
        """
        self.steps_unchanged += 1
        if factors[degree] < _KEPT_RANGE[0]:
            least, most = _SHRINK_ACCEPTED
            self._set_dt(step.dt * min(max(factors[degree], least), most))
        # High degrees are stable only if the step size stays the same for a few steps.
        if self.steps_unchanged < step.degree - 1:
            return
        # As in DASSL, degree 2 gives way to degree 1 only if that halves the error. Otherwise they
        # can alternate, since each step of degree 1 spoils the next estimates of degree 2.
        assert step.error is not None
        errors = step.error.by_degree
        lowest = 2 if degree == 2 and errors[1] > errors[2] / 2 else max(degree - 1, 1)
        best = max(
            range(lowest, min(degree + 1, top_degree, len(factors) - 1) + 1),
            key=lambda k: factors[k] * (_DEGREE_HYSTERESIS if k == degree else 1),
            default=degree,
        )
        if best not in (step.degree, 0):
            self.degree, self.steps_unchanged = best, 0
        if factors[best] >= _KEPT_RANGE[1]:
            limit = _MAX_GROWTH_AT_DEGREE_1 if best == 1 else _MAX_GROWTH
            self._set_dt(step.dt * min(factors[best], limit))

    def restart(self) -> None:
        """Continue after a breakpoint at degree 1, with the step size that suited the last one."""
        self.degree = 1
        self._set_dt(min(self.dt, self.dt_after_breakpoint))

    def allow_shorter_start(self, factor: float) -> None:
        """Multiply the minimum step size at the start of the run by `factor`, which is below 1."""
        self.min_step_fraction *= factor

    def expect_accumulation(self) -> None:
        """Assume from now on that local errors add up, and spread the tolerance evenly in time."""
        self.errors_accumulate = True

    def note_repetition(self, cost: float) -> None:
        """Record the work of all repetitions before the one that starts now."""
        self.repetition_cost = cost

    def concede(self, error: float, tolerance_factor: float) -> None:
        """Accept a global error that no repeated run can remove, and set `tolerance_factor`."""
        self.conceded_error, self.tolerance_factor = error, tolerance_factor

    def for_repetition(self, earlier: "Controller", tolerance_factor: float) -> "Controller":
        """Return the controller with which to repeat the run from the state `earlier`.

        It has the new `tolerance_factor`, and keeps the current `repetition_cost`,
        `errors_accumulate` and `looks_ahead`.
        """
        return replace(
            earlier,
            tolerance_factor=tolerance_factor,
            repetition_cost=self.repetition_cost,
            errors_accumulate=self.errors_accumulate,
            looks_ahead=self.looks_ahead,
        )


def reveals_breakpoint(step: Step) -> bool:
    """Return whether a step's error is far too large, and hardly falls with the degree.

    That is the mark of a jump or a kink in the data.
    """
    assert step.error is not None
    lower, own = [0.0, *step.error.by_degree[: step.degree + 1]][-2:]
    return own > max(_BREAKPOINT_ERROR, _SMOOTH_DECAY * lower)


def _is_noisy(errors: list[float]) -> bool:
    """Return whether the local error falls with the degree at low degrees, but not at the highest.

    `errors[k]` is the estimate for polynomial degree k. This pattern suggests a numerical
    instability.
    """
    if len(errors) < 4 or not errors[1]:
        return False
    return errors[-1] > errors[-2] * max(_NOISY_DECAY, _NOISE_CONTRAST * errors[2] / errors[1])


def _step_factors(errors: list[float], power: float, is_stable: bool) -> list[float]:
    """Return, for each degree k, the factor on the step size dt that would give the target error.

    Args:
        errors: The local error estimate for each degree, as a multiple of the allowed error.
        power: The exponent p for which errors[k] grows as dt^(k + p).
        is_stable: Whether A-stable formulas are in use above degree 2. If not, such a degree is
            penalised unless its error is well below that of the next lower degree.
    """
    factors = [
        (_TARGET_ERROR / max(error, 1e-30)) ** (1 / max(degree + power, 1))
        for degree, error in enumerate(errors)
    ]
    # Above degree 2, the scheme fails to damp an oscillation that the step barely resolves. The
    # error estimates then fall only slowly with the degree. In that case favour a lower degree,
    # which damps the oscillation.
    for degree in range(3, len(errors)):
        if not is_stable and errors[degree] > _SMOOTH_DECAY * errors[degree - 1]:
            factors[degree] = min(factors[degree], factors[degree - 1] / _ROUGH_PENALTY)
    return factors
