"""Solve steps of any degree, as accurately as the tolerance of error control needs."""

import contextlib
from dataclasses import dataclass

from ..common.arrays import Floats
from ..common.errors import ConvergenceError
from ..stepping.clock import Instant
from ..stepping.engine import Engine
from ..stepping.step import Span, Step
from ..temporal.memory import Memory, Plan
from ..temporal.scheme import Orders
from ..temporal.schemes.backward_interpolation import (
    L1,
    BackwardInterpolation,
    chain_plan,
    chain_updates,
    predicted,
    stencil_ratios,
)
from ..temporal.stencils import MAX_DEGREE
from . import look_ahead
from .state import ControlState
from .tolerance import ROUNDING

_SOLVE_SHARE = 1e-3
"""The relative tolerance of the algebraic solve in each step is this fraction of `rtol`."""
_LOOSEST_SOLVE = 1e-8
"""The loosest relative tolerance for the algebraic solve in a step. A larger solver error would
appear as noise in the local error estimates."""
_LOOSEST_NEWTON_SOLVE = 1e-11
"""If Newton's method has to converge fully, its linear solves are at least this accurate."""
_SCHEMES = {degree: BackwardInterpolation(degree) for degree in range(1, MAX_DEGREE + 1)}
"""The scheme of each degree."""


@dataclass(frozen=True)
class _AfterJump(L1):
    """A first-order scheme for a step in which u jumps by `jump`.

    The increment is measured from u + `jump`, so the jump does not enter the velocity.
    """

    jump: Floats | None = None

    def plan(self, memory: Memory, orders: Orders, dt: float) -> Plan:
        ratios, jump = stencil_ratios(memory, dt, 1), None if memory.prefix else self.jump
        return chain_plan(memory, orders, dt, chain_updates(memory, dt, ratios, {}, jump))


class VariableDegreeSolver:
    """Solves trial steps by backward interpolation, without changing the run's time or history."""

    def __init__(self, engine: Engine, control: ControlState, rtol: float) -> None:
        self._state, self._system, self._solver = engine.state, engine.system, engine.step_solver
        self._control, self._rtol = control, rtol

    def solve(self, degree: int, end: Instant, span: Span) -> Step:
        """Return a step of this degree, or raise `ConvergenceError`. Collective."""
        memory, dt, scheme, rtol = self._state.memory, span.dt, _SCHEMES[degree], self._solve_rtol()
        step = self._solver.solve(scheme, dt, end, rtol, predicted(memory, dt, degree))
        # Look ahead only if the following trial step ends by the last requested time, since the
        # user's data need not be defined beyond that time.
        may_look_ahead = degree in look_ahead.WEIGHTS and span.step_end + dt <= span.end * (
            1 + ROUNDING
        )
        if not (self._control.controller.looks_ahead and may_look_ahead):
            return step._replace(degree=degree)
        later, corrections = memory.copy(), None
        step.commit(later)
        with contextlib.suppress(ConvergenceError):
            guess = predicted(later, dt, degree)
            following = self._solver.solve(scheme, dt, Instant(end.time + dt), rtol, guess, later)
            scheme = look_ahead.corrected_scheme(degree, step, following)
            corrections = scheme.corrections
        step = self._solver.solve(scheme, dt, end, rtol, step.delta)
        return step._replace(degree=degree, corrections=corrections)

    def solve_first_order(self, dt: float) -> Step:
        """Return a step of degree 1, or raise `ConvergenceError`. Collective."""
        return self._solver.solve(_SCHEMES[1], dt, self._state.clock.after(dt), self._solve_rtol())

    def _solve_rtol(self) -> float:
        is_exact_newton = not (self._system.is_linear or self._system.may_stop_early)
        rtol = _SOLVE_SHARE * self._control.controller.tolerance_factor * self._rtol
        return min(
            max(rtol, ROUNDING), _LOOSEST_NEWTON_SOLVE if is_exact_newton else _LOOSEST_SOLVE
        )

    def without_jump_in_velocity(self, step: Step) -> Step:
        """Repeat a step in which u jumps, keeping the jump out of the velocity if possible.

        Otherwise the velocity would be jump / dt, and the next step would have to cancel that value
        to its last digit. The jump can be left out if every term with a time derivative of order
        above 1 vanishes on it. Collective.
        """
        if any("velocity" in part.plan.updates for part in step.joint_plan.steps[1:]):
            return step
        # Terms that should cancel exactly do so only to a relative accuracy of about 1e-9 after the
        # solve, so the test for a vanishing term uses no tighter tolerance.
        tol, inertial = max(self._rtol / 10, 1e-9), self._solver.inertial_operators(step)
        if not all(self._system.linearised.annihilates(k, step.delta, tol) for k in inertial):
            return step
        again = self._solver.solve(_AfterJump(step.delta), step.dt, step.end, self._solve_rtol())
        return again._replace(degree=step.degree, error=step.error)
