"""Reach a time within a tolerance: if the global error misses it, go back or warn."""

import contextlib
import copy
import dataclasses
import warnings
from collections.abc import Callable

from ...common.errors import AccuracyWarning
from ...common.interrupts import let_through
from ...temporal.control.local_error import Tolerance
from ..rounding_warning import RoundingWarning
from ..trail import Trail, chained
from .controlled_step import ControlledSteps, Parts
from .global_error import LINEAR_UP_TO

_ACCEPTED, _AIM = 0.9, 0.5
"""The estimates, in tolerances, that stand, and that a repeated run aims at."""
_LEAST_AHEAD = 0.1
"""Errors go on growing, so the aim is the part of the run that is done, but at least this."""
_WARN_AT, _WARN_AGAIN = 3.0, 10.0
"""The estimate may be off by the first factor. A new warning needs an error the second larger."""
_MOST_WORK = 30.0
"""One repetition may take this many times the steps."""
_WORTH_REPEATING = 0.7
"""A repetition that leaves more than this part of the error cannot reach its cause."""
_TIGHTEST = 1e-13
"""No step is asked for a smaller relative error, which would be rounding."""
_MEMORY_ERROR = 0.01
"""The part of `history_tol` that compression really leaves. The estimate does not see it."""
_LEAST_WITHOUT_REPEATING = 0.03
"""Where nothing can be repeated, tighter steps only keep the error from growing further."""
_LASTING_ERROR, _LASTING_STEPS, _LOOK_EVERY = 0.5, 50, 8
"""Errors last if they reach this many tolerances while the time is this many steps."""
_BEFORE_SWITCH = 0.01
"""A switch magnifies the error of one moment, where the estimate may happen to pass through zero.
So a field that a switch has started calls for this part of the tolerance."""
_EARLY = 0.2
"""Up to this part of a run, starting again costs less than errors that have used up its budget."""


class ErrorControl:
    """Takes the steps of one call of `steps`."""

    def __init__(
        self, parts: Parts, tolerance: Tolerance, max_degree: int, history_tol: float
    ) -> None:
        self._state, self._system, self._attempts = parts.state, parts.system, parts.attempts
        self._inputs, self._comm = parts.inputs, parts.system.fields.comm
        self._rtol, self._max_degree = tolerance.rtol, max_degree
        self._steps = ControlledSteps(parts, tolerance, max_degree)
        has_masses = any(history.tol for history in parts.state.memory.histories.values())
        self._least_rtol = max(_TIGHTEST, has_masses * _MEMORY_ERROR * history_tol)
        self._warned_at = _WARN_AT / _WARN_AGAIN
        self._lost_terms = RoundingWarning(parts.state, parts.system)

    def reach(self, target: float, end: float, show_progress: Callable[[float], object]) -> None:
        """Step to `target`, on the way to `end`. Warn if the error there misses the tolerance."""
        state = self._state
        self._inputs.hand_over()
        self._steps.look_at_parameters()
        self._resume_trail(target)
        while state.clock.now < target:
            if not self._try_step(target, end):
                continue
            try:
                # Before any interrupt: a run that is resumed at the target would not judge it.
                if state.clock.now >= target:
                    error = self._trusted(self._steps.global_error())
                    if not self._repeats(error, end):
                        self._warn_if_missed(error)
                        self._lost_terms.check(
                            _WARN_AT * self._rtol, target == end, f", above rtol={self._rtol:g}"
                        )
                        self._attempts.check_drift(self._rtol)
            finally:
                self._attempts.announce()
            if self._attempts.on_step is not None:
                state.catch_up()
            show_progress(state.clock.now)

    def _trusted(self, error: float) -> float:
        """Return the estimate, unless it has been so large on the way that it means nothing.

        A chaotic run that has taken another turn can look accurate again afterwards.
        """
        excess = self._state.control.strayed / LINEAR_UP_TO
        return max(error, excess * _WARN_AT) if excess > 1 else error

    def _try_step(self, target: float, end: float) -> bool:
        """Return whether the step was accepted."""
        state, counts = self._state, self._system.statistics
        stop = state.trail.next_stop(state.clock.now) if state.trail else target
        looked_ahead = state.control.looks_ahead
        if not self._steps.try_step(stop, end):
            counts.rejected_steps += 1
            let_through(self._comm)
            return False
        if state.control.looks_ahead != looked_ahead and self._progress(end) < 1 - _EARLY:
            # The noise that has grown so far would keep all further steps short.
            state.control.lasting = True
            self._go_back(state.control.tightening)
        elif self._steps.has_switched_on:
            tightening = max(_BEFORE_SWITCH, self._least_rtol / self._rtol)
            if state.control.tightening > tightening:
                self._go_back(tightening)
        elif counts.steps % _LOOK_EVERY == 0 and state.clock.now < target:
            self._look_for_lasting_errors(end)
        return True

    def _progress(self, end: float) -> float:
        """Return the part of the time from the start to `end` that has passed."""
        elapsed = self._state.memory.elapsed
        return elapsed / (elapsed + end - self._state.clock.now)

    def _look_for_lasting_errors(self, end: float) -> None:
        """Spread the tolerance evenly over the run, once errors are seen not to fade."""
        state, memory = self._state, self._state.memory
        if state.control.lasting or memory.elapsed < _LASTING_STEPS * (memory.last_step or 0):
            return
        if self._steps.errors_can_last and self._steps.global_error() > _LASTING_ERROR:
            state.control.lasting = True
            if self._progress(end) < _EARLY:
                self._go_back(state.control.tightening)

    def _repeats(self, error: float, end: float) -> bool:
        """Tighten the steps if the error calls for it, and return whether the run has gone back."""
        control, trail = self._state.control, self._state.trail
        before = trail and trail.before
        if trail and trail.stops[-1] == self._state.clock.now:
            trail.before = None
        if error <= max(_ACCEPTED, control.conceded / _WORTH_REPEATING):
            return False
        if before and error > _WORTH_REPEATING * before[0]:
            control.tightening, control.conceded = before[1], error
            return False
        factor = _AIM / error * max(self._progress(end), _LEAST_AHEAD)
        least = min(self._least_rtol / self._rtol, 1.0)
        if trail and control.tightening * _WARN_AT / error >= least:
            # Steps that were taken with a looser rtol gain from this one alone.
            factor = min(max(factor * trail.rtol / self._rtol, _MOST_WORK**-self._max_degree), 1)
            trail.before = error, control.tightening
            if self._go_back(max(control.tightening * factor, least)):
                return True
        control.tightening = min(control.tightening, max(factor, _LEAST_WITHOUT_REPEATING, least))
        control.conceded, self._state.trail = error, None
        return False

    def _go_back(self, tightening: float) -> bool:
        """Return to the trail's origin with this factor on the tolerance, if that is safe."""
        state, trail, counts = self._state, self._state.trail, self._system.statistics
        if trail is None or not self._can_repeat(trail):
            return False
        learnt, origin = state.control, trail.origin
        state.restore(copy.deepcopy(origin))
        state.control = dataclasses.replace(
            state.control,
            tightening=tightening,
            lasting=learnt.lasting,
            looks_ahead=learnt.looks_ahead,
        )
        counts.rejected_steps += counts.steps - origin.steps
        counts.steps = origin.steps
        state.trail = Trail(origin, self._rtol, self._digest(), trail.stops, before=trail.before)
        return True

    def _resume_trail(self, target: float) -> None:
        """Keep the way back if the user has changed nothing, or else start one here."""
        state = self._state
        if self._attempts.on_step is not None:
            state.trail = None
            return
        latest = self._digest()
        if state.trail is None or self._differs(latest, state.trail.latest):
            state.trail = Trail(state.snapshot(self._system.statistics.steps), 0.0, latest)
        state.trail.rtol = max(state.trail.rtol, self._rtol)
        state.trail.add_stop(target)

    def _digest(self) -> int:
        return self._inputs.digest(self._system.constraints.unchecked_boundary_values())

    def _differs(self, digest: int, other: int) -> bool:
        return bool(self._comm.allreduce(digest - other) % 2**64)

    def _can_repeat(self, trail: Trail) -> bool:
        """Return whether `on_time` still gives the data that the steps had."""
        clock, digest = self._state.clock, 0
        try:
            with contextlib.suppress(Exception):
                for time in trail.times:
                    clock.show(time)
                    digest = chained(digest, self._digest())
        finally:
            clock.show_now()
        return not self._differs(digest, trail.digest)

    def _warn_if_missed(self, error: float) -> None:
        if error <= _WARN_AGAIN * self._warned_at:
            return
        self._warned_at, rtol = error, self._rtol
        way_out = "Errors grow in this problem: run it from the start with a smaller rtol."
        if rtol * _WARN_AT / error < self._least_rtol:
            way_out = "The problem is too sensitive for that, with this history_tol or at all."
        if self._steps.is_lost_in_operand:
            way_out = (
                "An operand changes by little more than its rounding. Take its constant part out "
                "of Dt: write Dt(c * p) for Dt(1 + c * p)."
            )
        if (strayed := self._state.control.strayed) > LINEAR_UP_TO:
            way_out = f"It may be far more: on the way it was {strayed:.0%}. {way_out}"
        warnings.warn(
            f"At t = {self._state.clock.now:g} the estimated error is {error * rtol:.1e}, "
            f"{error:.3g} times rtol={rtol:g}. {way_out}",
            AccuracyWarning,
            stacklevel=5,
        )
