"""Try one step under error control: solve it, measure its errors, and accept or reject it."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...common.arrays import Floats
from ...common.errors import ConvergenceError
from ...common.parallel import reduce_sum
from ...solvers.system import System
from ...temporal.control import local_error, look_ahead
from ...temporal.control.controller import ControlState, Evidence, StepController
from ...temporal.control.local_error import ROUNDING, Span, Tolerance
from ...temporal.memory import ERROR_HISTORY_TOL, Memory
from ...temporal.schemes.backward_interpolation import LEVELS, BackwardInterpolation, predicted
from ..attempt import Attempts, Trial
from ..clock import Instant, snapped
from ..state import State
from .field_sizes import SharedSizes
from .global_error import advance_error
from .inputs import Inputs
from .operand_errors import OfUnknown, TrackErrors, measure_operands

_SOLVE_PART, _LASTING_SOLVE_PART, _SOLVE_RTOL = 1e-4, 1e-6, (1e-14, 1e-11)
"""An old factorisation is iterated to a part of rtol, within bounds. Its error is noise too."""
_ROUNDING_ADDS_UP = 100.0
"""The global error is not held against fewer than this many steps' rounding."""
_LASTING_ORDER = 0.85
"""Under a lower order, errors fade too fast to add up."""
_STABLE_ORDER = 1.68
"""Up to this order waves are damped enough for degree 4, which is stable within 73 degrees."""
_TURNED, _SKEW = 0.7, 1e-3
"""The cosine below which a difference has turned, and the asymmetry that lets it do so."""


class Parts(NamedTuple):
    """What error control needs of a stepper, for as long as that lives."""

    state: State
    system: System
    attempts: Attempts
    inputs: Inputs
    shared_sizes: SharedSizes


class _Measurement(NamedTuple):
    """A trial's errors.

    Attributes:
        evidence: What the controller goes by.
        tracks: The errors of u, and of each other operand.
        allowed: The tolerance of each field of u, or infinity if it is not measured.
    """

    evidence: Evidence
    tracks: list[TrackErrors]
    allowed: Floats


class ControlledSteps:
    """Takes steps whose local errors meet a tolerance, and follows the global error.

    Attributes:
        errors_can_last: Whether the orders are near enough to whole ones for errors to add up.
    """

    def __init__(self, parts: Parts, tolerance: Tolerance, max_degree: int) -> None:
        self._parts, self._tolerance, self._max_degree = parts, tolerance, max_degree
        self._state, self._system, self._attempts = parts.state, parts.system, parts.attempts
        self._fields = parts.system.fields
        self.errors_can_last = False
        self._error, self._allowed = np.zeros_like(self._fields.labels, float), np.ones(1)

    def global_error(self) -> float:
        """Return the estimate after the last accepted step, in tolerances. Collective."""
        with np.errstate(all="ignore"):
            ratios = self._fields.maxima(self._error)[0] / self._allowed
        return float(np.where(np.isnan(ratios), np.inf, ratios).max())

    def try_step(self, stop: float, end: float) -> bool:
        """Try one step towards `stop` on the way to `end`, and return whether it was accepted."""
        state, clock = self._state, self._state.clock
        memory, controller = state.memory, StepController(state.control, self._max_degree)
        remaining = max(stop - clock.now - clock.carry, math.ulp(stop) / 4)
        dt, degree = controller.propose(memory, remaining)
        instant = Instant(stop) if dt >= remaining else clock.after(dt)
        dt, elapsed = snapped(dt, stop, memory.last_step), memory.elapsed
        span = Span(dt, elapsed + dt, elapsed + remaining, elapsed + end - clock.now)
        try:
            trial, bubbles = self._solve(degree, instant, span)
        except ConvergenceError:
            if not controller.retry_after_failure(span):
                raise
            return False
        is_accepted = False
        try:
            is_accepted = self._judge(controller, trial, bubbles, degree, span)
        finally:
            if not is_accepted:
                clock.show_now()
        return is_accepted

    def _solve(self, degree: int, end: Instant, span: Span) -> tuple[Trial, dict[str, Floats]]:
        """Return the step, and the bubbles that it has allowed for."""
        memory, dt, scheme = self._state.memory, span.dt, BackwardInterpolation(degree)
        trial = self._solve_from(scheme, dt, end, predicted(memory, dt, degree))
        # The data need not exist beyond the last requested time.
        may_look = span.now + dt <= span.end * (1 + ROUNDING) and degree in look_ahead.WEIGHTS
        if not (self._state.control.looks_ahead and may_look):
            return trial, {}
        later = memory.copy()
        trial.commit(later)
        bubbles = {}
        with contextlib.suppress(ConvergenceError):
            guess, time = predicted(later, dt, degree), Instant(end.time + dt)
            ahead = self._attempts.solve(scheme, dt, time, self._solve_rtol(), guess, later)
            scheme = look_ahead.corrected(
                degree,
                _errors_of_degree(memory, trial, degree),
                _errors_of_degree(later, ahead, degree),
            )
            bubbles = scheme.bubbles
        return self._solve_from(scheme, dt, end, trial.delta), bubbles

    def _solve_from(
        self, scheme: BackwardInterpolation, dt: float, end: Instant, guess: Floats | None
    ) -> Trial:
        if guess is not None and not self._system.is_linear:
            # Extrapolation may leave the domain of a root or a logarithm.
            with contextlib.suppress(ConvergenceError):
                return self._attempts.solve(scheme, dt, end, self._solve_rtol(), guess)
            guess = None
        return self._attempts.solve(scheme, dt, end, self._solve_rtol(), guess)

    def _solve_rtol(self) -> float:
        control, (least, most) = self._state.control, _SOLVE_RTOL
        part = _LASTING_SOLVE_PART if control.lasting else _SOLVE_PART
        return min(max(part * control.tightening * self._tolerance.rtol, least), most)

    def _judge(
        self,
        controller: StepController,
        trial: Trial,
        bubbles: dict[str, Floats],
        degree: int,
        span: Span,
    ) -> bool:
        """Accept a trial if its error allows, and return whether it did."""
        state, measured = self._state, self._measure(trial, degree, span)
        if not controller.judge(measured.evidence, degree, span):
            for own in measured.tracks:
                state.control.borrow_sizes(list(own.vectors), own.new_sizes, span)
            return False
        if controller.stuck:
            state.control = ControlState(tightening=state.control.tightening)
            raise ConvergenceError(
                f"No step meets rtol={self._tolerance.rtol:g} at t = {state.clock.now}. Does the "
                "solution blow up there?"
            )
        for own in measured.tracks:
            state.control.keep_sizes(list(own.vectors), own.sizes)
        # A difference across a jump says nothing about the error.
        trusted = 0 if state.control.forced else state.memory.smooth_steps + 1
        vectors = {
            name: rows[:trusted] for own in measured.tracks for name, rows in own.vectors.items()
        }
        state.error = state.error or state.memory.zeros(ERROR_HISTORY_TOL)
        self._error = advance_error(state.error, self._system, trial, degree, vectors, bubbles)
        self._allowed = measured.allowed
        if state.trail:
            # Without on_time, nothing has run that could change the data.
            digest = state.trail.latest
            if state.clock.has_callback:
                digest = self._parts.inputs.digest(trial.boundary_values)
            state.trail.add_step(trial.end.time, digest)
        self._attempts.accept(trial)
        if state.control.forced:
            state.break_off()
        return True

    def _measure(self, trial: Trial, degree: int, span: Span) -> _Measurement:
        state, system, names = self._state, self._system, list(trial.plan.updates)
        top_degree = min(degree + 1, max(self._max_degree, 2))
        system.prepare_responses()
        vectors, errors, new_sizes = local_error.differences(
            state.memory, trial.plan, trial.delta, top_degree, self._fields, system.conditions.dofs
        )
        sizes = state.control.remembered(names, new_sizes, span)
        gains = functools.partial(state.nesting.gains, trial.reading)
        shared = self._parts.shared_sizes(sizes, lambda: gains(span.now))
        allowed = self._tolerance.of_links(names, shared, span)
        rounding = self._rounding(gains, names, sizes, span)
        if len(self._fields) > 1:
            self._silence(vectors, new_sizes[0] <= _ROUNDING_ADDS_UP * rounding[0])
        profile, control = (
            state.nesting.profile(trial.reading, span.dt, span.horizon),
            state.control,
        )
        fading = local_error.fading(tuple(names), profile.of_fields)
        weighed = fading.weigh(
            errors, allowed, rounding, span, control.tightening, control.lasting, profile.start
        )
        by_name, (worst, power, link, field) = dict(zip(names, vectors, strict=True)), weighed
        tracks = [TrackErrors(weighed, by_name, new_sizes, sizes, fading.slowest)]
        if profile.of_tracks:
            of_u = OfUnknown(self._tolerance, shared[0], rounding[0])
            tracks += measure_operands(state, system, trial, profile, of_u, top_degree, span)
            worst = np.max([own.weighed.errors for own in tracks], axis=0).tolist()
            power = max(tracks, key=lambda own: own.weighed.errors[-1]).weighed.power
        self.errors_can_last = max(own.slowest for own in tracks) >= _LASTING_ORDER

        def oscillates() -> bool:
            spread = state.nesting.spread(trial.reading, span.dt)
            return self._oscillates(spread, names[link], field, vectors[link])

        return _Measurement(
            Evidence(worst[: self._max_degree + 1], power, oscillates),
            tracks,
            allowed[0] + _ROUNDING_ADDS_UP * rounding[0] + fading.unmeasured,
        )

    def _oscillates(self, spread: float, name: str, field: int, rows: Floats) -> bool:
        """Return whether the highest difference of a link behaves like a wave in this field."""
        latest, comm = rows[-1], self._fields.comm
        earlier = local_error.of_last_step(self._state.memory, name, len(rows) - 1)
        if earlier is None:
            return False
        pair = np.array([latest, earlier]) * (self._fields.labels == field)
        (first, both), (_, second) = reduce_sum(comm, pair @ pair.T)
        if both >= _TURNED * math.sqrt(first * second):
            return False
        if spread > _STABLE_ORDER:
            return True
        # Under lower orders, only a matrix that is not symmetric can carry such a wave.
        product = self._system.linear.matrix.product
        pair = np.array([latest, earlier])
        pair[:, self._system.conditions.dofs] = 0.0
        table = reduce_sum(comm, pair @ np.transpose([product(x) for x in pair]))
        return bool(abs(table[0, 1] - table[1, 0]) > _SKEW * np.abs(table).max())

    def _rounding(
        self, gains: Callable[[float], Floats], names: list[str], sizes: Floats, span: Span
    ) -> Floats:
        """Return the noise that a step adds, by link and field. No shorter step would help."""

        def factors() -> Floats:
            return self._system.linearisation()[1].dot(gains(span.horizon))

        in_u = self._system.linear.rounding_of_terms(factors, sizes[0])
        per_u = [[span.dt ** -LEVELS[name]] for name in names]
        return ROUNDING * sizes + (in_u if len(names) == 1 else in_u * per_u)

    def _silence(self, vectors: list[Floats], is_rounding: Floats) -> None:
        """Keep a field that is all rounding from being a source of the global error."""
        if is_rounding.any():
            for rows in vectors:
                rows[:, is_rounding[self._fields.labels]] = 0.0


def _errors_of_degree(memory: Memory, trial: Trial, degree: int) -> dict[str, Floats]:
    errors: dict[str, Floats] = {}
    for step, increment in zip(trial.joint.steps, trial.increments, strict=True):
        errors |= local_error.of_degree(memory.of(step.track.prefix), step.plan, increment, degree)
    return errors
