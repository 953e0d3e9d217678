"""Solve the steps that error control asks for, as accurately as its tolerance needs."""

import contextlib
import warnings

from ...common.arrays import Floats
from ...common.errors import ConvergenceError
from ...solvers.system import System
from ...temporal.control import local_error, look_ahead
from ...temporal.control.after_jump import AfterJump
from ...temporal.control.local_error import ROUNDING, Span
from ...temporal.memory import Memory
from ...temporal.schemes.backward_interpolation import BackwardInterpolation, predicted
from ...temporal.stencils import MAX_DEGREE
from ..attempt import Attempts, Trial
from ..clock import Instant
from ..state import State
from .hidden import start

_SOLVE_PART, _LASTING_SOLVE_PART, _SOLVE_RTOL = 1e-3, 1e-6, (1e-14, 1e-8)
"""An increment is solved for to a part of rtol, within bounds. Its error is noise too."""
_NEWTON_RTOL = 1e-11
"""Where Newton's method runs to its own tolerance, looser solves would cost it iterations."""
_UNFELT = 1e-9
"""What a solve leaves of terms that cancel."""
_SCHEMES = {degree: BackwardInterpolation(degree) for degree in range(1, MAX_DEGREE + 1)}


class Trials:
    """Solves steps by backward interpolation, and leaves the state as it is."""

    def __init__(self, state: State, system: System, attempts: Attempts, rtol: float) -> None:
        self._state, self._system, self._attempts, self._rtol = state, system, attempts, rtol

    def solve(self, degree: int, end: Instant, span: Span) -> tuple[Trial, dict[str, Floats]]:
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

    def far_shorter(self, dt: float) -> Trial | None:
        """Return a first step that is far shorter than this, if one can be solved."""
        dt, clock = start.SHORTER * dt, self._state.clock
        with contextlib.suppress(ConvergenceError), warnings.catch_warnings(action="ignore"):
            return self._solve_from(_SCHEMES[1], dt, clock.after(dt), None)
        return None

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
        most = most if self._system.is_linear or self._system.may_stop_early else _NEWTON_RTOL
        return min(max(part * control.tightening * self._rtol, least), most)

    def without_impulse(self, trial: Trial, above_1: list[int]) -> Trial:
        """Take a step with a jump again, so that the jump stays out of the velocity if it may."""
        state, system = self._state, self._system
        for step in trial.joint.steps:
            for link in step.plan.updates:
                if link == "velocity":
                    # What the trials of a jump have suggested is no size.
                    state.control.forget_sizes(step.variable.prefix + link)
        if any("velocity" in step.plan.updates for step in trial.joint.steps[1:]):
            return trial
        tol = max(self._rtol / 10, _UNFELT)
        if not all(system.linearised.annihilates(k, trial.delta, tol) for k in above_1):
            return trial
        return self._attempts.solve(
            AfterJump(trial.delta), trial.plan.dt, trial.end, self._solve_rtol()
        )


def _errors_of_degree(memory: Memory, trial: Trial, degree: int) -> dict[str, Floats]:
    errors: dict[str, Floats] = {}
    for step, increment in zip(trial.joint.steps, trial.increments, strict=True):
        errors |= local_error.of_degree(
            memory.of(step.variable.prefix), step.plan, increment, degree
        )
    return errors
