"""Try one step under error control: solve it, and accept or reject it."""

import math
from typing import NamedTuple

import numpy as np

from ...common.arrays import Floats
from ...common.errors import ConvergenceError, NonFiniteDataError
from ...language.algebra.event_functions import EventFunction
from ...solvers.system import System
from ...temporal.control.controller import ControlState, StepController
from ...temporal.control.local_error import Span, Tolerance
from ...temporal.memory import ERROR_HISTORY_TOL
from ..attempt import Attempts, Trial
from ..clock import Instant, representable, snapped
from ..state import State
from .global_error import LINEAR_UP_TO, advance_error
from .hidden import start
from .hidden.contacts import part_before_contact
from .hidden.parameters import Parameters
from .hidden.peaks import PeaksInUnknown
from .hidden.pulses import Pulses
from .hidden.regrowth import hides_growth
from .inputs import Inputs
from .measurement import Measurement, Measurer
from .trials import Trials

_EARLY = 0.02
"""Up to this part of the time, errors that will fade are left large on purpose."""
_OF_CONTACT = 0.1
"""A contact that a step passes through may cost this part of the tolerance."""
_OF_TURN = 0.01
"""A turn of u within a step counts from this part of the tolerance on."""
_IF_UNSTABLE = 0.3
"""The part of a step to try next, if it has been too long for an instability."""


class Parts(NamedTuple):
    """What error control needs of a stepper, for as long as that lives."""

    state: State
    system: System
    attempts: Attempts
    inputs: Inputs
    event_functions: list[EventFunction]
    peaks: PeaksInUnknown
    may_jump: bool


class ControlledSteps:
    """Takes steps whose local errors meet a tolerance, and follows the global error.

    Attributes:
        errors_can_last: Whether the orders are near enough to whole ones for errors to add up.
        has_switched_on: Whether a jump in F has just started a field that was next to zero.
    """

    def __init__(self, parts: Parts, tolerance: Tolerance, max_degree: int) -> None:
        self._parts, self._tolerance, self._max_degree = parts, tolerance, max_degree
        self._state, self._system, self._attempts = parts.state, parts.system, parts.attempts
        self._fields = parts.system.fields
        self.errors_can_last = self.has_switched_on = False
        self._pulses: Pulses | None = None
        self._measure = Measurer(parts.state, parts.system, tolerance, max_degree)
        self._trials = Trials(parts.state, parts.system, parts.attempts, tolerance.rtol)
        self._parameters = Parameters(parts.event_functions, self._fields.V.mesh)
        parts.peaks.forget()
        self._jumps: dict[float, Floats | None] = {}
        self._error, self._allowed = np.zeros_like(self._fields.labels, float), np.ones(1)

    @property
    def is_lost_in_operand(self) -> bool:
        """Whether the rounding in an operand is too large for the tolerance."""
        return self._measure.is_lost_in_operand

    def look_at_parameters(self) -> None:
        """Scan F anew if the user has changed data that shape its peaks. Collective."""
        if self._parameters.differ_from_scan():
            self._pulses = None
            self._parts.peaks.forget()

    def global_error(self) -> float:
        """Return the estimate after the last accepted step, in tolerances. Collective."""
        with np.errstate(all="ignore"):
            ratios = self._fields.maxima(self._error)[0] / self._allowed
        return float(np.where(np.isnan(ratios), np.inf, ratios).max())

    def try_step(self, stop: float, end: float) -> bool:
        """Try one step towards `stop` on the way to `end`, and return whether it was accepted."""
        state, clock = self._state, self._state.clock
        has_callback = clock.has_callback or self._attempts.on_step is not None
        if has_callback and self._parameters.start_or_stop_changing(clock.now):
            self.look_at_parameters()
        memory, controller = state.memory, StepController(state.control, self._max_degree)
        remaining = max(stop - clock.now - clock.carry, math.ulp(stop) / 4)
        dt, degree = controller.propose(memory, remaining)
        arrives = dt >= remaining
        dt, elapsed = snapped(dt, stop, memory.last_step), memory.elapsed
        if not arrives:
            dt = representable(dt, max(abs(stop), abs(clock.now)))
        instant = Instant(stop) if arrives else clock.after(dt)
        span = Span(dt, elapsed + dt, elapsed + remaining, elapsed + end - clock.now)
        if self._pulses is None or clock.now < self._pulses.start:
            self._pulses = Pulses(self._parts.event_functions, self._fields.V.mesh, clock.now, end)
        part = self._pulses.part_before_pulse(clock.now, dt)
        part = min(part, self._part_within_echo(span)) if state.kernels else part
        if part < 1 and controller.shorten(span, part):
            return self.try_step(stop, end)
        is_least_start = not elapsed and state.control.is_least(span)
        sooner = self._trials.far_shorter(dt) if is_least_start else None
        try:
            trial, bubbles = self._trials.solve(degree, instant, span)
        except ConvergenceError as error:
            if controller.retry_after_failure(span):
                return False
            if state.control.strayed < LINEAR_UP_TO or isinstance(error, NonFiniteDataError):
                raise
            raise ConvergenceError(
                f"Even the shortest step fails at t = {clock.now}. The solution may blow up there."
                + _if_astray(state.control)
            ) from error
        is_accepted = False
        try:
            if not self._leaps(controller, trial, degree, span, self._pulses):
                is_accepted = self._judge(controller, trial, bubbles, degree, span, sooner)
        finally:
            if not is_accepted:
                clock.show_now()
        return is_accepted

    def _part_within_echo(self, span: Span) -> float:
        """Return the part of a step that cannot leap over a pulse that a kernel has delayed."""
        widths = (kernel.echo(span.dt, span.now) for kernel in self._state.kernels.values())
        return min(widths, default=math.inf) / span.dt

    def _leaps(
        self, controller: StepController, trial: Trial, degree: int, span: Span, pulses: Pulses
    ) -> bool:
        """Shorten a trial in which u leaps over a peak in F, and return whether it does."""
        state, peaks = self._state, self._parts.peaks
        if not peaks:
            return False
        is_watched = (
            state.nesting.has_operators[self._fields.labels] & ~self._system.constraints.dirichlet
        )
        now, u = state.clock.now, state.memory["u"].value
        instant = Instant(now, state.clock.carry)
        peaks.follow(trial, instant, u, is_watched, min(degree, state.memory.smooth_steps) + 1)
        tol = _OF_TURN * self._tolerance.rtol * state.control.tightening
        part = peaks.part_before_peak(pulses.edges_in(now, span.dt), tol)
        self._system.is_smooth = self._system.is_smooth and not peaks.is_steep
        return part < 1 and controller.shorten(span, part)

    def _judge(
        self,
        controller: StepController,
        trial: Trial,
        bubbles: dict[str, Floats],
        degree: int,
        span: Span,
        sooner: Trial | None,
    ) -> bool:
        """Accept a trial if its error allows, and return whether it did."""
        state, measured = self._state, self._measure(trial, degree, span)
        self.errors_can_last = measured.can_last
        if sooner is not None:
            start.lower_shortest(state.control, self._fields, (trial, sooner), measured, span)
        part = self._part_without_surprise(trial, measured)
        if part < 1 and controller.shorten(span, part):
            return False
        # Only now, as the sizes of the long trial spare many of the short steps.
        part = self._pulses.part_within_flash(state.clock.now, span.dt) if self._pulses else 1.0
        if part < 1 and controller.shorten(span, part):
            is_accepted = False
        elif trial.is_impact:
            is_accepted = controller.take_impact(
                span, self._tolerance.rtol * state.control.tightening
            )
        else:
            is_accepted = controller.judge(measured.evidence, degree, span)
        state.control.travel(measured.increments, is_accepted)
        if not is_accepted:
            credible = self._pulses.part_of_pulse(state.clock.now, span.dt) if self._pulses else 1
            for own in measured.variables:
                names, orders = list(own.vectors), own.fading.orders
                state.control.borrow_sizes(names, credible * own.new_sizes, orders, span)
            return False
        if controller.stuck:
            remark = _if_astray(state.control)
            state.control = ControlState(tightening=state.control.tightening)
            raise ConvergenceError(
                f"No step meets rtol={self._tolerance.rtol:g} at t = {state.clock.now}. Does the "
                "solution blow up there? If it only changes very fast, request a time soon after "
                "that one: no step is shorter than 1e-14 of the time up to the next request. If "
                "data jump there under a Dt, let them rise over a short time, or take equal steps."
                + remark
            )
        state.control.turn(self._measure.angles(trial, measured))
        for own in measured.variables:
            state.control.keep_sizes(list(own.vectors), own.new_sizes, own.fading.orders, span)
        if state.control.forced and state.velocity:
            trial = self._trials.without_impulse(trial, self._measure.above_1(trial))
        # A difference across a jump says nothing about the error.
        trusted = 0 if state.control.forced or trial.is_impact else state.memory.smooth_steps + 1
        vectors = {
            name: rows[:trusted] for own in measured.variables for name, rows in own.vectors.items()
        }
        if state.error is None:
            state.error = state.memory.zeros(ERROR_HISTORY_TOL)
            state.control.strayed, state.control.extremes = 0.0, []
        may_jump = self._parts.may_jump or self._parts.peaks.is_steep
        jumps = self._jumps.get(state.clock.now)
        self._error, jumps = advance_error(
            state.error, self._system, trial, degree, vectors, bubbles, may_jump, jumps
        )
        self._jumps = {trial.end.time: jumps}
        self._allowed = measured.allowed
        self.has_switched_on = False
        if self.errors_can_last and not self._system.is_linear and span.now > _EARLY * span.horizon:
            self._watch_relative_error(measured.variables[0].new_sizes[0], jumps is not None)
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

    def _watch_relative_error(self, new_sizes: Floats, is_at_jump: bool) -> None:
        errors = np.nan_to_num(self._fields.maxima(self._error)[0], nan=np.finfo(float).max)
        self._state.control.stray(errors, self._allowed / self._tolerance.rtol, new_sizes)
        is_all_error = (errors > LINEAR_UP_TO * new_sizes) & np.isfinite(self._allowed)
        self.has_switched_on = is_at_jump and bool(is_all_error.any())

    def _part_without_surprise(self, trial: Trial, measured: Measurement) -> float:
        """Return the part of a trial that hides neither a contact nor an instability."""
        state, system = self._state, self._system
        if measured.can_last and hides_growth(state, system, trial, measured):
            return _IF_UNSTABLE
        if not system.bounds or trial.is_impact:
            return 1.0
        allowed = _OF_CONTACT * state.control.tightening * measured.allowed[self._fields.labels]
        return part_before_contact(state, system.bounds, trial, allowed)


def _if_astray(control: ControlState) -> str:
    if control.strayed < LINEAR_UP_TO:
        return ""
    return (
        f" The estimated error has reached {control.strayed:.0%}, so the run may have gone astray: "
        "then start again with a smaller rtol. If a field falls by many decades before it grows "
        "again, solve for its logarithm."
    )
