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
_LONGEST_STEP = 0.05
"""No step exceeds this fraction of the time from the start to the next requested time."""
_KEPT_RANGE = (0.85, 1.4)
"""A new step size changes the matrix, so a change by a factor in this range is not made."""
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
"""The global estimate lacks the first step's error, so that error is weighted by this factor."""
_DEGREE_HYSTERESIS = 1.1
"""The degree changes only if another one allows a step that is this much longer."""
_SMOOTH_DECAY = 0.35
"""If a solution is resolved, each degree leaves less than this fraction of the error below it."""
_ROUGH_PENALTY = 1.2
"""A degree above 2 without that decay is given a step this much shorter than the degree below."""
_NOISY_DECAY = 0.15
"""Errors are noise only if the top degree leaves more than this fraction of the one below it."""
_NOISE_CONTRAST = 5.0
"""Errors are noise only if they fall this many times slower at the top degree than at degree 2."""
_NOISY_STEPS = 8.0
"""After so many noisy steps, the stable formulas take over. A kink alone makes up to six."""
_COLLAPSED_STEP = 0.6
"""Noise counts only once the step has fallen below this fraction of the longest recent step."""
_MAX_FORCED_STEPS = 50
"""So many shortest steps in a row may miss the tolerance. A jump takes a few, a blow-up more."""
_MIN_STEP_OF_ELAPSED = 1e-6
"""After a very fast start, the shortest step returns to its usual size as this part of the time."""


@dataclass
class Controller:
    """Chooses step sizes and degrees from errors that are given in units of the allowed error.

    Only its own methods change its attributes.

    Attributes:
        dt: The size of the next step, or infinity before the first.
        degree: The degree of the next step.
        steps_unchanged: The accepted steps since the size or the degree last changed.
        forced_steps: The steps in a row that missed the tolerance, but could not be shortened.
        min_step_fraction: The shortest first step, as a fraction of the requested time.
        tolerance_factor: The factor, at most 1, by which the global error has tightened the steps.
        conceded_error: The global error, in tolerances, that repeating the run has not removed.
        errors_accumulate: Whether local errors have been seen to add up, and not to fade.
        longest_dt: The longest recent step.
        noisy_steps: A count of the recent steps in which a high degree looked unstable.
        looks_ahead: Whether steps of degree 3 and 4 use the stable formulas of `look_ahead`.
    """

    dt: float = math.inf
    degree: int = 1
    steps_unchanged: int = 0
    forced_steps: int = 0
    min_step_fraction: float = ROUNDING
    tolerance_factor: float = 1.0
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

    def propose(self, memory: Memory, remaining: float, max_degree: int) -> tuple[float, int]:
        """Return a step size that divides the `remaining` time into equal parts, and a degree."""
        if self.dt == math.inf:
            self.dt = _FIRST_STEP * remaining
        horizon = memory.elapsed + remaining
        longest = min(
            max(self.dt, self._min_step(memory.elapsed, horizon)), _LONGEST_STEP * horizon
        )
        dt = remaining / math.ceil(remaining / longest * (1 - 1e-9))
        # The estimate of a degree's error needs one smooth step more than its polynomial does.
        degree = min(self.degree, self._top_degree(max_degree), max(memory.smooth_steps, 1))
        return dt, 1 + len(safe_ratios(memory, dt, degree))

    def shorten(self, span: Span, safe_fraction: float) -> bool:
        """Reject a step of which only a fraction is safe. Return False if the step has to stand."""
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
            safe_fraction: The fraction of the step that no event objects to.
            max_degree: The highest degree to use.
            oscillates: Tells whether a step's highest difference behaves like a wave.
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
        # Until the history has one value more than the step needs, the degree below stands in.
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
        """Turn to the stable formulas if an oscillating noise keeps the steps short."""
        self.longest_dt = max(step.dt, 0.99 * self.longest_dt)
        if self.looks_ahead:
            return
        if step.dt < _COLLAPSED_STEP * self.longest_dt and _is_noisy(error.by_degree):
            self.noisy_steps += oscillates(step)
        else:
            # Five calm steps make up for one noisy step.
            self.noisy_steps = max(self.noisy_steps - 0.2, 0)
        self.looks_ahead = self.noisy_steps >= _NOISY_STEPS

    def _choose_next(self, step: Step, degree: int, factors: list[float], top_degree: int) -> None:
        """Choose what follows an accepted step, whose error was that of this degree."""
        self.steps_unchanged += 1
        if factors[degree] < _KEPT_RANGE[0]:
            least, most = _SHRINK_ACCEPTED
            self._set_dt(step.dt * min(max(factors[degree], least), most))
        # High degrees are stable only if the step size stays the same for a few steps.
        if self.steps_unchanged < step.degree - 1:
            return
        best = max(
            range(max(degree - 1, 1), min(degree + 1, top_degree, len(factors) - 1) + 1),
            key=lambda k: factors[k] * (_DEGREE_HYSTERESIS if k == degree else 1),
            default=degree,
        )
        if best not in (step.degree, 0):
            self.degree, self.steps_unchanged = best, 0
        if factors[best] >= _KEPT_RANGE[1]:
            limit = _MAX_GROWTH_AT_DEGREE_1 if best == 1 else _MAX_GROWTH
            self._set_dt(step.dt * min(factors[best], limit))

    def allow_shorter_start(self, factor: float) -> None:
        """Lower the limit on the first steps by this factor."""
        self.min_step_fraction *= factor

    def expect_accumulation(self) -> None:
        """Share the tolerance evenly among all times of the run from now on."""
        self.errors_accumulate = True

    def concede(self, error: float, tolerance_factor: float) -> None:
        """Put up with a global error that no repetition removes, and go on with this factor."""
        self.conceded_error, self.tolerance_factor = error, tolerance_factor

    def for_repetition(self, earlier: "Controller", tolerance_factor: float) -> "Controller":
        """Return an earlier state of the controller, with what has been learnt about the run."""
        return replace(
            earlier,
            tolerance_factor=tolerance_factor,
            errors_accumulate=self.errors_accumulate,
            looks_ahead=self.looks_ahead,
        )


def _is_noisy(errors: list[float]) -> bool:
    """Return whether the errors of the high degrees stop falling, though those below them fall."""
    if len(errors) < 4 or not errors[1]:
        return False
    return errors[-1] > errors[-2] * max(_NOISY_DECAY, _NOISE_CONTRAST * errors[2] / errors[1])


def _step_factors(errors: list[float], power: float, is_stable: bool) -> list[float]:
    """Return, for each degree, the factor on the step size that would give the target error."""
    factors = [
        (_TARGET_ERROR / max(error, 1e-30)) ** (1 / max(degree + power, 1))
        for degree, error in enumerate(errors)
    ]
    # Above degree 2, the scheme keeps alive an oscillation that the step barely resolves. The
    # differences of that oscillation shrink slowly with the degree, and a lower degree damps it.
    for degree in range(3, len(errors)):
        if not is_stable and errors[degree] > _SMOOTH_DECAY * errors[degree - 1]:
            factors[degree] = min(factors[degree], factors[degree - 1] / _ROUGH_PENALTY)
    return factors
