"""Adaptive time stepping: step to each requested time, then check the global error there.

Start reading at `ControlledRun._attempt_step`, which proposes, solves, and accepts or rejects one
step.
"""

import contextlib
import math
from collections.abc import Callable

from ..common import profiling
from ..common.errors import ConvergenceError, NonFiniteDataError
from ..common.interrupts import handle_deferred_signals
from ..stepping.clock import Instant, representable, snapped
from ..stepping.engine import Engine
from ..stepping.step import ErrorEstimate, Span, Step
from ..temporal.memory import ERROR_HISTORY_TOL
from . import fast_start
from .controller import Controller, reveals_breakpoint
from .events.detection import EventDetection
from .events.event import Run
from .global_error import ErrorExtremes, GlobalError
from .judge import GlobalErrorJudge
from .local_error import LocalErrorEstimator
from .options import Landmarks, first_after
from .rollback import Rollback
from .scans.scans import Scans
from .sizes import ReferenceSizes
from .state import ControlState
from .tolerance import Tolerance
from .variable_degree import VariableDegreeSolver

LONGEST_STEP = 0.05
"""No step exceeds this fraction of the time from the start to the next requested time."""
_PREVIEW = 0.9
"""The trial step that previews the sizes of the fields covers this fraction of the time to the
first output or breakpoint."""
_PREVIEW_TRUST = 0.5
"""Until the end of the first long trial step, `rtol` is relative to at least this fraction of each
field's size in that step."""
_SAME_TIME = 1e-13
"""A breakpoint coincides with another time if they differ by less than this fraction. Data are
read this much before a breakpoint, so that rounding cannot put them on its far side."""
_SETTLED_STEPS = 20
"""After this many steps without a breakpoint, one step with a far too large error is taken as a
sign of a jump or a kink inside it."""


class ControlledRun:
    """Takes the steps of one call of `steps` or `run`.

    Args:
        engine: The state, the system and the step solver.
        control: The state of error control, which lives on between calls.
        rollback: Returns the run to its last checkpoint.
        scans: The locations of the peaks and steep changes of the functions of t and u in F.
        tolerance: The error that the user asks for.
        max_degree: The highest degree of backward interpolation.
        landmarks: The breakpoints, the longest step and the output times.
        observe: Is called with each step just after it is accepted.
    """

    def __init__(
        self,
        engine: Engine,
        control: ControlState,
        rollback: Rollback,
        scans: Scans,
        tolerance: Tolerance,
        max_degree: int,
        landmarks: Landmarks,
        observe: Callable[[Step], object] | None = None,
    ) -> None:
        self._landmarks, self._observe = landmarks, observe
        self._engine, self._state, self._system = engine, engine.state, engine.system
        self._control, self._rollback, self._scans = control, rollback, scans
        self._rtol, self._max_degree = tolerance.rtol, max_degree
        self._solver = VariableDegreeSolver(engine, control, self._rtol)
        self._local_error = LocalErrorEstimator(engine, control, tolerance, max_degree)
        self._global_error = GlobalError(self._system)
        self._events = EventDetection(Run(self._state, self._system, control, scans, self._rtol))
        self._judge = GlobalErrorJudge(
            engine, control, rollback, self._global_error, self._local_error, self._rtol, max_degree
        )
        scans.forget()
        self._last_stop, self._last_rejection = self._state.clock.now, math.nan

    def reach(self, target: float, end: float, show_progress: Callable[[float], object]) -> None:
        """Step to `target`, on the way to the last requested time `end`. Collective."""
        state, control, step_solver = self._state, self._control, self._engine.step_solver
        self._scans.follow_edits()
        self._rollback.resume(target)
        next_check = min(target, first_after(self._landmarks.outputs, state.clock.now))
        while state.clock.now < target:
            stop = control.rollback.next_stop(state.clock.now) if control.rollback else target
            if (step := self._attempt_step(stop, end)) is None:
                self._system.statistics.rejected_steps += 1
                handle_deferred_signals(state.clock.comm)
                continue
            try:
                if self._observe:
                    self._observe(step)
                if step.end.early or state.clock.now >= min(stop, next_check):
                    self._arrive(step, stop)
                self._judge.after_step(step, self._last_stop, target, end)
                # Check the global error before `announce` can raise a pending interrupt. A run that
                # is resumed at the target would skip the check.
                if state.clock.now >= next_check and self._judge.at_output(target, end):
                    next_check = min(target, first_after(self._landmarks.outputs, state.clock.now))
            finally:
                step_solver.announce()
            if step_solver.on_step is not None:
                control.catch_up(state)
            show_progress(state.clock.now)

    def _attempt_step(self, stop: float, end: float) -> Step | None:
        """Try one step towards the requested time `stop`. Return it if it is accepted."""
        controller, fields, memory = (
            self._control.controller,
            self._system.fields,
            self._state.memory,
        )
        if controller.dt == math.inf and not memory.elapsed:
            self._preview_sizes(stop, end)
        degree, step_end, span = self._propose(stop, end)
        is_shortest_start = not memory.elapsed and controller.is_shortest(span)
        shorter = fast_start.far_shorter_step(self._solver, span.dt) if is_shortest_start else None
        try:
            half_step = (
                self._solver.solve_first_order(span.dt / 2) if memory.is_at_breakpoint else None
            )
            step = self._solver.solve(degree, step_end, span)
        except ConvergenceError as failure:
            if controller.retry_failed(span):
                return None
            remark = self._judge.remark_if_astray()
            if isinstance(failure, NonFiniteDataError) or not remark:
                raise
            raise ConvergenceError(
                f"Even the shortest step fails at t = {self._state.clock.now}. The solution may "
                f"blow up there.{remark}"
            ) from failure
        try:
            with profiling.ERROR_ESTIMATE:
                error = self._local_error(step, span, half_step)
            step = step._replace(error=error)
            if shorter is not None:
                fast_start.resolve_motion(controller, fields, step, shorter, error)
            safe_fraction = self._events.after_solve(step, error)
            self._system.is_smooth = self._system.is_smooth and not self._events.is_near_jump
            if controller.judge(
                step, safe_fraction, self._max_degree, self._local_error.oscillates
            ):
                return self._accept(step, error)
        except BaseException:
            self._state.clock.reset_t()
            raise
        self._reject(step, error)
        return None

    def _reject(self, step: Step, error: ErrorEstimate) -> None:
        """Learn from a rejected step about the sizes of the fields, and about jumps and kinks."""
        control, start = self._control, step.start.time
        control.sizes.note_rejected(error)
        if step.memory.smooth_steps and reveals_breakpoint(step):
            # A jump or kink in the first of several steps after a stop is taken to lie at the stop.
            # Near order 1 the next step would be long, and could miss a jump that comes just later.
            is_first = (
                start == self._last_stop and error.span.horizon - error.span.step_end > step.dt / 2
            )
            if is_first and not error.can_accumulate:
                control.pass_breakpoint(self._state)
            # One large error soon after a breakpoint may only mean that the step grew too fast.
            elif start == self._last_rejection or step.memory.smooth_steps > _SETTLED_STEPS:
                control.min_share.note_hidden_jump(error.can_accumulate)
        self._last_rejection = start
        self._state.clock.reset_t()

    def _preview_sizes(self, stop: float, end: float) -> None:
        """Estimate how large the fields will be at the first output, by one long trial step.

        A field that starts from zero would otherwise be resolved relative to its tiny early values.
        """
        # So long a step of a nonlinear equation is dear and unreliable. A callback that keeps the
        # past, as for a delay, may be unable to give data so far ahead.
        if not self._system.is_linear or self._engine.step_solver.on_step is not None:
            return
        clock, (breakpoints, max_step, outputs) = self._state.clock, self._landmarks
        horizon = min(stop, first_after(outputs, clock.now)) - clock.now
        dt = _PREVIEW * min(horizon, first_after(breakpoints, clock.now) - clock.now, max_step)
        self._system.statistics.rejected_steps += 1
        try:
            with contextlib.suppress(ConvergenceError):
                step, span = (
                    self._solver.solve_first_order(dt),
                    Span(dt, dt, horizon, end - clock.now),
                )
                self._control.sizes.note_rejected(
                    self._local_error(step, span, None), _PREVIEW_TRUST
                )
        finally:
            clock.reset_t()

    def _propose(self, stop: float, end: float) -> tuple[int, Instant, Span]:
        """Return the next step's degree, end time and `Span`.

        The step is shortened until it skips none of the events, such as pulses in the data, that
        can be detected before solving.
        """
        clock, memory, controller = self._state.clock, self._state.memory, self._control.controller
        if clock.has_callback or self._engine.step_solver.on_step is not None:
            self._scans.follow_callbacks(clock.now)
        breakpoints, max_step, outputs = self._landmarks
        now, elapsed, requested = clock.now, memory.elapsed, stop
        margin = _SAME_TIME * max(abs(now), abs(stop))
        if (next_break := first_after(breakpoints, now + margin)) < stop - margin:
            stop = next_break
        remaining, to_requested, to_output = (
            max(time - now - clock.carry, math.ulp(time) / 4)
            for time in (stop, requested, min(requested, first_after(outputs, now)))
        )
        limit = min(max_step, LONGEST_STEP * (elapsed + to_requested))
        while True:
            dt, degree = controller.propose(
                memory, remaining, elapsed + to_output, limit, self._max_degree
            )
            arrives, dt = dt >= remaining, snapped(dt, stop, memory.last_step)
            if not arrives:
                dt = representable(dt, max(abs(stop), abs(clock.now)))
            span = Span(dt, elapsed + dt, elapsed + max(to_output, dt), elapsed + end - now)
            if not controller.shorten(span, self._events.before_solve(span)):
                if not arrives:
                    return degree, clock.after(dt), span
                is_break = next_break <= stop + margin
                return degree, Instant(stop, early=is_break * min(2 * margin, dt / 2)), span

    def _accept(self, step: Step, error: ErrorEstimate) -> Step:
        """Advance the global error and the state by a step that the controller has accepted."""
        state, control = self._state, self._control
        if control.controller.is_stuck:
            raise self._give_up()
        control.sizes.note_accepted(step, error, self._system.fields, self._rtol)
        # A step that misses the tolerance and cannot be shortened has crossed a jump.
        is_jump = control.controller.forced_steps > 0
        if is_jump and state.velocity:
            step = self._solver.without_jump_in_velocity(step)
        if step.end.early:
            state.clock.set_t(step.end.time)
        if state.error is None:
            state.error, control.extremes = state.memory.zeros(ERROR_HISTORY_TOL), ErrorExtremes()
        may_jump = self._engine.equation.may_jump or self._events.is_near_jump
        with profiling.ERROR_ESTIMATE:
            self._global_error.advance(state.error, step, not (is_jump or step.is_impact), may_jump)
        self._rollback.record(step)
        self._engine.step_solver.accept(step, is_jump)
        return step

    def _arrive(self, step: Step, stop: float) -> None:
        """Learn from the global error after a step that has reached an output or a breakpoint."""
        control = self._control
        if step.end.early or step.end.time == stop:
            self._last_stop = step.end.time
        if step.end.early:
            control.pass_breakpoint(self._state)
        if control.min_share.is_adaptive:
            error = self._global_error.in_tolerances()
            control.min_share.follow(error / control.controller.tolerance_factor)

    def _give_up(self) -> ConvergenceError:
        """Reset error control, so that a later call can try again, and return the exception."""
        control, remark = self._control, self._judge.remark_if_astray()
        control.controller = Controller(tolerance_factor=control.controller.tolerance_factor)
        control.sizes, control.extremes = ReferenceSizes(), ErrorExtremes()
        return ConvergenceError(
            f"No step meets rtol={self._rtol:g} at t = {self._state.clock.now}. Does the solution "
            "blow up there? If it only changes very fast, request a time soon after that one: no "
            "step is shorter than 1e-14 of the time up to the next request. If data jump there "
            f"under a Dt, let them rise over a short time, or take equal steps.{remark}"
        )
