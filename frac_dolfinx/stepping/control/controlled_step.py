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
from ...language.algebra.signals import Signal
from ...solvers.system import System
from ...temporal.control import local_error, look_ahead
from ...temporal.control.after_jump import AfterJump
from ...temporal.control.controller import ControlState, Evidence, StepController
from ...temporal.control.local_error import ROUNDING, Span, Tolerance
from ...temporal.memory import ERROR_HISTORY_TOL, Memory
from ...temporal.schemes.backward_interpolation import LEVELS, BackwardInterpolation, predicted
from ...temporal.stencils import MAX_DEGREE
from ..attempt import Attempts, Trial
from ..clock import Instant, snapped
from ..state import State
from .field_sizes import SharedSizes
from .global_error import advance_error
from .inputs import Inputs
from .operand_errors import OfUnknown, TrackErrors, measure_operands
from .peaks import PeaksInUnknown, Pulses, parameters

_SOLVE_PART, _LASTING_SOLVE_PART, _SOLVE_RTOL = 1e-3, 1e-6, (1e-14, 1e-8)
"""An increment is solved for to a part of rtol, within bounds. Its error is noise too."""
_NEWTON_RTOL = 1e-11
"""Looser solves would cost Newton's method more iterations than they save."""
_ROUNDING_ADDS_UP = 100.0
"""The global error is not held against fewer than this many steps' rounding."""
_LASTING_ORDER = 0.85
"""Under a lower order, errors fade too fast to add up."""
_STABLE_ORDER = 1.68
"""Up to this order waves are damped enough for degree 4, which is stable within 73 degrees."""
_OF_MOTION, _LEAST_MOTION = 0.03, 1e-8
"""Errors stay below the first part of how far u has moved, down to the second of its size."""
_EARLY = 0.02
"""Up to this part of the time, errors that will fade are left large on purpose."""
_FIRST_KIND = 0.3
"""A field found by differencing data or an integral has this much of the next lower error."""
_UNFELT = 1e-9
"""What a solve leaves of terms that cancel."""
_TURNED, _SKEW = 0.7, 1e-3
"""The cosine below which a difference has turned, and the asymmetry that lets it do so."""
_SCHEMES = {degree: BackwardInterpolation(degree) for degree in range(1, MAX_DEGREE + 1)}


class Parts(NamedTuple):
    """What error control needs of a stepper, for as long as that lives."""

    state: State
    system: System
    attempts: Attempts
    inputs: Inputs
    shared_sizes: SharedSizes
    signals: list[Signal]
    peaks: PeaksInUnknown


class _Measurement(NamedTuple):
    """A trial's errors.

    Attributes:
        evidence: What the controller goes by.
        tracks: The errors of u, and of each other operand.
        increments: The largest one in each field of u.
        allowed: The tolerance of each field of u, or infinity if it is not measured.
    """

    evidence: Evidence
    tracks: list[TrackErrors]
    increments: Floats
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
        self._pulses: Pulses | None = None
        self._with_velocity: list[int] | None = None
        self._parameters = parameters(parts.signals)
        self._scanned_for: object = None
        self._error, self._allowed = np.zeros_like(self._fields.labels, float), np.ones(1)

    def look_at_parameters(self) -> None:
        """Scan F anew if the user has changed a `Constant` that shapes its peaks."""
        if (values := [own.tolist() for own in self._parameters]) != self._scanned_for:
            self._scanned_for, self._pulses = values, None
            self._parts.peaks.forget()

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
        arrives = dt >= remaining
        dt, elapsed = snapped(dt, stop, memory.last_step), memory.elapsed
        instant = Instant(stop) if arrives else clock.after(dt)
        span = Span(dt, elapsed + dt, elapsed + remaining, elapsed + end - clock.now)
        if (top := self._next_pulse(dt, end)) and controller.shorten(span, top / dt):
            return self.try_step(stop, end)
        try:
            trial, bubbles = self._solve(degree, instant, span)
        except ConvergenceError:
            if not controller.retry_after_failure(span):
                raise
            return False
        is_accepted = False
        try:
            if not self._leaps(controller, trial, span):
                is_accepted = self._judge(controller, trial, bubbles, degree, span)
        finally:
            if not is_accepted:
                clock.show_now()
        return is_accepted

    def _next_pulse(self, dt: float, end: float) -> float | None:
        """Return the time to a pulse in the data that a step would leap over."""
        now = self._state.clock.now
        if self._pulses is None or now < self._pulses.start:
            self._pulses = Pulses(self._parts.signals, self._fields.V.mesh, now, end)
        return self._pulses.time_to_top(now, dt)

    def _leaps(self, controller: StepController, trial: Trial, span: Span) -> bool:
        """Shorten a trial in which u leaps over a peak in F, and return whether it does."""
        state, peaks = self._state, self._parts.peaks
        if not peaks:
            return False
        is_watched = (
            state.nesting.has_operators[self._fields.labels] & ~self._system.conditions.fixed
        )
        part = peaks.part_before_peak(state.memory["u"].value, trial.delta, is_watched)
        return part < 1 and controller.shorten(span, part)

    def _solve(self, degree: int, end: Instant, span: Span) -> tuple[Trial, dict[str, Floats]]:
        """Return the step, and the bubbles that it has allowed for."""
        memory, dt, scheme = self._state.memory, span.dt, _SCHEMES[degree]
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
        most = most if self._system.is_linear else _NEWTON_RTOL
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
        is_accepted = controller.judge(measured.evidence, degree, span)
        state.control.travel(measured.increments, is_accepted)
        if not is_accepted:
            for own in measured.tracks:
                state.control.borrow_sizes(list(own.vectors), own.new_sizes, span)
            return False
        if controller.stuck:
            state.control = ControlState(tightening=state.control.tightening)
            raise ConvergenceError(
                f"No step meets rtol={self._tolerance.rtol:g} at t = {state.clock.now}. Does the "
                "solution blow up there? If it only changes very fast, request a time soon after "
                "that one: no step is shorter than 1e-14 of the time up to the next request."
            )
        for own in measured.tracks:
            state.control.keep_sizes(list(own.vectors), own.sizes)
        if state.control.forced and state.velocity:
            trial = self._without_impulse(trial)
        # A difference across a jump says nothing about the error.
        trusted = 0 if state.control.forced else state.memory.smooth_steps + 1
        vectors = {
            name: rows[:trusted] for own in measured.tracks for name, rows in own.vectors.items()
        }
        if state.error is None:
            state.error, state.control.strayed = state.memory.zeros(ERROR_HISTORY_TOL), 0.0
        self._error = advance_error(state.error, self._system, trial, degree, vectors, bubbles)
        self._allowed = measured.allowed
        if self.errors_can_last and not self._system.is_linear and span.now > _EARLY * span.horizon:
            relative = min(self.global_error() * self._tolerance.rtol, 1.0)
            state.control.strayed = max(state.control.strayed, relative)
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

    def _without_impulse(self, trial: Trial) -> Trial:
        """Take a step with a jump again, so that the jump stays out of the velocity if it may."""
        state, system = self._state, self._system
        for step in trial.joint.steps:
            for link in step.plan.updates:
                if link == "velocity":
                    # What the trials of a jump have suggested is no size.
                    name = step.track.prefix + link
                    state.control.sizes[name] = [0.0] * len(state.control.sizes.get(name, []))
        if any("velocity" in step.plan.updates for step in trial.joint.steps[1:]):
            return trial
        tol = max(self._tolerance.rtol / 10, _UNFELT)
        if not all(system.ignores(k, trial.delta, tol) for k in self._above_1(trial)):
            return trial
        return self._attempts.solve(
            AfterJump(trial.delta), trial.plan.dt, trial.end, self._solve_rtol()
        )

    def _above_1(self, trial: Trial) -> list[int]:
        """Return the operators of u that hold its velocity."""
        if self._with_velocity is None:
            orders = self._state.nesting.total_orders(trial.reading)
            self._with_velocity = [k for k, order in enumerate(orders) if order > 1]
        return self._with_velocity

    def _measure(self, trial: Trial, degree: int, span: Span) -> _Measurement:
        state, system, names = self._state, self._system, list(trial.plan.updates)
        top_degree = min(degree + 1, max(self._max_degree, 2))
        system.prepare_responses()
        fixed = system.conditions.dofs
        idle = system.dofs_outside(self._above_1(trial)) if state.velocity else fixed[:0]
        vectors, errors, new_sizes = local_error.differences(
            state.memory, trial.plan, trial.delta, top_degree, self._fields, fixed, idle
        )
        sizes = state.control.remembered(names, new_sizes, span)
        gains = functools.partial(state.nesting.gains, trial.reading)
        shared = self._parts.shared_sizes(sizes, lambda: gains(span.now))
        allowed = self._tolerance.of_links(names, shared, span)
        rounding = self._rounding(trial, gains, names, sizes, span)
        if len(self._fields) > 1:
            self._silence(vectors, new_sizes[0] <= _ROUNDING_ADDS_UP * rounding[0])
        profile, control = (
            state.nesting.profile(trial.reading, span.dt, span.horizon),
            state.control,
        )
        for field in profile.first_kind:
            errors[:, 1:, field] = _FIRST_KIND * errors[:, :-1, field]
        fading = local_error.fading(tuple(names), profile.of_fields)
        weighed = fading.weigh(
            errors,
            self._while_at_rest(allowed, shared[0], errors[0, 0]),
            rounding,
            span,
            control.tightening,
            control.lasting,
            profile.start_of(control),
            state.memory["u"].ratios(span.dt, top_degree),
        )
        by_name, (worst, power, link, field) = dict(zip(names, vectors, strict=True)), weighed
        tracks = [TrackErrors(weighed, by_name, new_sizes, sizes, fading.slowest)]
        if profile.of_tracks:
            of_u = OfUnknown(self._tolerance, shared[0], rounding[0])
            tracks += measure_operands(state, system, trial, profile, of_u, top_degree, span)
            # Without any time operator on u, it only follows the operands.
            judged = tracks if any(profile.of_fields) else tracks[1:]
            worst = np.max([own.weighed.errors for own in judged], axis=0).tolist()
            power = max(judged, key=lambda own: own.weighed.errors[-1]).weighed.power
        self.errors_can_last = max(own.slowest for own in tracks) >= _LASTING_ORDER

        def oscillates() -> bool:
            spread = state.nesting.spread(trial.reading, span.dt)
            return self._oscillates(spread, names[link], field, vectors[link])

        return _Measurement(
            Evidence(worst[: self._max_degree + 1], power, oscillates),
            tracks,
            errors[0, 0],
            allowed[0] + _ROUNDING_ADDS_UP * rounding[0] + fading.unmeasured,
        )

    def _while_at_rest(self, allowed: Floats, sizes: Floats, increments: Floats) -> Floats:
        """Return a tolerance that does not hide all the motion so far.

        Near an unstable state, long steps would damp what ought to grow, and show no error.
        """
        travelled = self._state.control.travelled or [0.0]
        if max(allowed[0].tolist()) <= _OF_MOTION * min(travelled):
            return allowed
        motion = np.maximum(_OF_MOTION * (increments + travelled), _LEAST_MOTION * sizes)
        return np.vstack([np.minimum(allowed[0], self._tolerance.atol + motion), allowed[1:]])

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
        self,
        trial: Trial,
        gains: Callable[[float], Floats],
        names: list[str],
        sizes: Floats,
        span: Span,
    ) -> Floats:
        """Return the noise that a step adds, by link and field. No shorter step would help."""

        def factors() -> Floats:
            return self._system.linearisation()[1].dot(gains(span.horizon))

        in_u = self._system.linear.rounding_of_terms(factors, sizes[0])
        if trial.joint.sampled:
            in_u = in_u + self._system.rounding_of_operands(trial.joint)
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
