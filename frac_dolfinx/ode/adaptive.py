"""Choose the Radau steps, so that each resolves the solution and the right-hand side."""

import functools
import math
from typing import NamedTuple

import numpy as np

from ..common.arrays import Floats
from ..common.errors import ConvergenceError, NonFiniteDataError
from .accuracy import FADING_POWER, allowed_errors
from .radau import radau_method
from .steps import NonFiniteRate, RadauSteps, SolvedStep, StepFailure
from .system import DenseSystem, Request, Segment
from .trajectory import Trajectory

STAGES = 8
"""The number of stages of an adaptive step."""
MEMORY_ACCURACY = 1e-3
"""The accuracy of the sum of exponentials, as a fraction of the relative tolerance."""
_RATE_CAUTION = 10.0
"""A jump in the right-hand side causes an error of about this multiple of the estimate."""
_FIRST_STEP = 0.1
"""The first attempt covers this fraction of the time to the first output or breakpoint."""
_LONGEST_STEP = 0.1
"""No step is longer than this fraction of the run, so that data are sampled throughout."""
_SAFETY = 0.8
"""The next step size is this fraction of the size that would just meet the tolerance."""
_STEP_FACTORS = (0.2, 8.0)
"""The range of factors by which the size may change from one attempt to the next."""
_AFTER_FAILURE = 1 / 3
"""A step that cannot be solved is shortened by this factor."""
_FIRST_STEP_SHRINKAGE = 1e-4
"""A first step, at which the solution may be singular, can shrink by this factor at once."""
_BORROWED_SIZE = 0.1
"""Until the end of a rejected step, each field's size and change count as at least this fraction of
their values in that step. A field that starts from zero has no other size."""
_OF_MOTION = 0.02
"""A field's error is also held below this fraction of its change within the step. Near an unstable
equilibrium, long steps would otherwise damp a small perturbation that ought to grow."""
_SMALLEST_MOTION = 1e-10
"""An error below this fraction of a field's size is allowed, however little the field changes."""
_MAX_TINY_STEPS = 50
"""The run fails after so many consecutive steps near the minimum size. A jump in the solution
causes a few such steps, and a blow-up causes more."""


class Pass(NamedTuple):
    """The result of one pass over the time interval.

    Attributes:
        trajectory: The solution.
        noise: The error in each field that rounding may have caused.
        rejected_steps: The number of attempts that were not accepted.
    """

    trajectory: Trajectory
    noise: Floats | float
    rejected_steps: int


def shortest_step(request: Request, time: Floats | float) -> Floats:
    """Return the minimum size of a step that starts at `time`."""
    return 1e-14 * np.abs(time) + 1e-100 * (request.end - request.start)


def adaptive_pass(system: DenseSystem, request: Request, factor: float) -> Pass:
    """Hold local errors below `factor` times the tolerance, or raise `ConvergenceError`."""
    stepper = _AdaptiveStepper(system, request, factor)
    with np.errstate(all="ignore"):
        for segment in request.segments():
            stepper.cross(segment)
    return Pass(stepper.steps.trajectory(), stepper.steps.noise, stepper.rejected_steps)


class _AdaptiveStepper:
    """Takes the steps of one adaptive pass."""

    def __init__(self, system: DenseSystem, request: Request, factor: float) -> None:
        self._system, self._request, self._method = system, request, radau_method(STAGES)
        accuracy = MEMORY_ACCURACY * factor * request.rtol
        self.steps, self.rejected_steps = RadauSteps(system, self._method, request, accuracy), 0
        self._allowed = functools.partial(allowed_errors, system, request, factor)
        self._sizes = system.magnitudes(system.value[None])[0]
        self._borrowed, self._borrowed_until = np.zeros((2, len(self._sizes))), -math.inf
        self._factor = factor
        self._longest = min(request.max_step, _LONGEST_STEP * (request.end - request.start))
        # In an equation whose orders differ by a < 1, an error fades with time as t^(a - 1).
        spread = float(np.ptp(np.append(system.orders, 0.0)))
        self._fading = 0.0 if request.is_dense else max(1 - spread, 0.0)
        self._first_dt: float | None = None
        self._tiny_steps = 0

    def cross(self, segment: Segment) -> None:
        """Step from the start of `segment` to its end."""
        to_output = min(self._next_output(segment.start), segment.end) - segment.start
        first_dt = _FIRST_STEP * to_output if self._first_dt is None else self._first_dt
        dt, ideal_before = min(first_dt, to_output / 2), None
        while (now := self.steps.times[-1]) < segment.end:
            ideal, was_rejected = self._take_step(segment, dt)
            dt = self.steps.times[-1] - now
            # Follow the trend of the ideal size, as in Gustafsson's predictive controller.
            trend = 1.0 if ideal_before is None else min(max(ideal / ideal_before, 0.5), 1.5)
            may_grow = now == segment.start or not was_rejected
            dt, ideal_before = min(ideal * trend, dt * (_STEP_FACTORS[1] if may_grow else 1)), ideal
            if now == segment.start:
                self._first_dt = dt

    def _take_step(self, segment: Segment, dt: float) -> tuple[float, bool]:
        """Try a step of about the size `dt`, and then shorter ones until one is accepted.

        Return the size that would have been ideal, and whether any attempt was rejected.
        """
        now, rejected_before = self.steps.times[-1], self.rejected_steps
        shortest, earlier = float(shortest_step(self._request, now)), None
        while True:
            end = self._step_end(now, min(dt, self._longest), shortest, segment)
            dt, is_shortest = end - now, end - now <= 2 * shortest
            try:
                step, error, sizes = self._attempt(segment, end)
            except StepFailure as failure:
                if is_shortest:
                    raise self._failure(now, failure) from None
                self.rejected_steps, dt = self.rejected_steps + 1, _AFTER_FAILURE * dt
                continue
            finally:
                self._system.after_attempt()
            ideal = dt * _SAFETY * max(error, 1e-30) ** (-1 / STAGES)
            if error <= 1 or is_shortest:
                break
            self._reject(step)
            if now == segment.start:
                dt, earlier = min(ideal, _singular_step(dt, error, earlier)), (dt, error)
            else:
                dt = max(ideal, _STEP_FACTORS[0] * dt)
        self._tiny_steps = self._tiny_steps + 1 if dt <= 100 * shortest else 0
        if self._tiny_steps > _MAX_TINY_STEPS:
            raise self._failure(now, None)
        self.steps.accept(step)
        self._sizes = sizes
        return ideal, self.rejected_steps > rejected_before

    def _next_output(self, time: float) -> float:
        outputs = self._request.outputs
        return outputs.item(min(int(outputs.searchsorted(time, "right")), len(outputs) - 1))

    def _step_end(self, now: float, dt: float, shortest: float, segment: Segment) -> float:
        """Return the end of a step of about the size `dt` that skips no known pulse.

        The step ends at an output if one is near, because data often have kinks there.
        """
        remaining, outputs = segment.end - now, self._request.outputs
        while True:
            parts = math.ceil(remaining / max(dt, shortest) * (1 - 1e-9))
            end = segment.end if parts == 1 else now + remaining / parts
            output = outputs.item(max(int(outputs.searchsorted(end, "right")) - 1, 0))
            if parts > 1 and (now + end) / 2 < output < end:
                end = output
            fraction = self._system.safe_fraction(now, end - now)
            if fraction >= 1 or end - now <= 2 * shortest:
                return end
            dt = min(fraction, _SAFETY) * (end - now)

    def _attempt(self, segment: Segment, end: float) -> tuple[SolvedStep, float, Floats]:
        """Solve a step. Return it, its error relative to the allowed one, and the recent sizes."""
        steps, start = self.steps, self._request.start
        now, dt = steps.times[-1], end - steps.times[-1]
        borrowed = self._borrowed * (end < self._borrowed_until)
        is_first = now == segment.start
        guess = np.zeros((STAGES, len(steps.value))) if is_first else steps.extrapolated(end)
        step = steps.solve(segment, end, guess, np.maximum(self._sizes, borrowed[0]), self._allowed)

        weights = ((now - start + dt * self._method.knots) / (end - start)) ** FADING_POWER
        at_stages = self._system.magnitudes(steps.value + step.increments[1:])
        sizes = np.maximum(weights[0] * self._sizes, (weights[1:, None] * at_stages).max(axis=0))
        motions = self._system.magnitudes(step.increments).max(axis=0)
        allowed = self._allowed_in_step(*np.maximum([sizes, motions], borrowed))

        of_solution, of_rate = steps.errors(segment, step)
        # What happens within a first step matters later only through its mean over that step.
        fading = 1.0 if is_first and self._fading else self._fading
        surviving = min(dt / (self._next_output(now) - now), 1.0) ** fading
        errors = np.maximum(surviving * of_solution, _RATE_CAUTION * of_rate)
        if not math.isfinite(error := (errors / (allowed + _RATE_CAUTION * step.noise)).max()):
            raise StepFailure
        return step, float(error), sizes

    def _allowed_in_step(self, sizes: Floats, motions: Floats) -> Floats:
        """Return the local error allowed for fields of these sizes and changes within the step."""
        by_motion = _OF_MOTION * motions + _SMALLEST_MOTION / self._factor * sizes
        return self._allowed(np.minimum(sizes, by_motion / self._request.rtol))

    def _reject(self, step: SolvedStep) -> None:
        """Count a rejected step, and borrow the fields' sizes and changes in it."""
        self.rejected_steps += 1
        now = self.steps.times[-1]
        if self._borrowed_until <= step.end <= self._next_output(now):
            change = step.increments[-1]
            sizes = self._system.magnitudes(np.array([self.steps.value + change, change]))
            self._borrowed, self._borrowed_until = _BORROWED_SIZE * sizes, step.end

    def _failure(self, time: float, failure: StepFailure | None) -> ConvergenceError:
        if isinstance(failure, NonFiniteRate):
            return NonFiniteDataError(
                f"The right-hand side gives NaN or infinity at t = {time:.6g}, where the solution "
                f"is {self.steps.value}."
            )
        return ConvergenceError(
            f"No step meets rtol={self._request.rtol:g} at t = {time:.6g}, where the largest entry "
            f"of the solution is {np.abs(self.steps.value).max():.3g}. The solution may blow up "
            "there. If the data jump at that time, give it as a breakpoint."
        )


def _singular_step(dt: float, error: float, earlier: tuple[float, float] | None) -> float:
    """Return the size for a first step, from the errors of this attempt and an `earlier` one.

    A solution that starts like t^a has an error that falls only as dt^a.
    """
    if earlier is None:
        return _STEP_FACTORS[0] * dt
    power = math.log(earlier[1] / error) / math.log(earlier[0] / dt)
    return dt * max((0.5 / error) ** (1 / max(power, 0.1)), _FIRST_STEP_SHRINKAGE)
