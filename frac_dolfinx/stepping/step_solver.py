"""Take a time step in two phases: solve it, then accept it.

Solving leaves the stored histories unchanged, so a step can be rejected. Accepting cannot fail.
"""

import copy
from collections.abc import Callable

import numpy as np

from ..common import profiling
from ..common.arrays import Floats, Ints
from ..common.errors import NonFiniteDataError
from ..common.interrupts import Abortable, handle_deferred_signals
from ..common.parallel import on_any_rank, shared_errors
from ..solvers.system import System
from ..solvers.well_posedness import warn_if_growing
from ..temporal.memory import Memory, Plan
from ..temporal.scheme import Scheme
from .clock import Instant
from .joint_plan import JointPlan
from .orders import StepOrders
from .state import State
from .step import Step

_ROUNDING = 1e-14
"""The relative accuracy of an algebraic solve whose only error is rounding."""
_BRIEF_STEP = 1e-8
"""In a time step shorter than this fraction of the elapsed time, the increment may be below the
rounding error of u, so it is added by compensated summation."""
_IMPACT_STEPS = 3
"""An impact takes three first-order steps: one to reach the bound, one to match its velocity, and
one to clear the velocity jump from the stencil."""
_ABRUPT_ACCELERATION = 3.0
"""Contact of u with a bound counts as an impact if the acceleration grows by more than this factor
in one step."""


class StepSolver:
    """Solves time steps, and advances the time and the histories when a step is accepted.

    Attributes:
        on_step: The user's function that is called after each accepted step, or None.
        rounding_carry: The part of the latest increments that was too small to change u.
    """

    def __init__(
        self, state: State, system: System, on_step: Callable[[float], object] | None
    ) -> None:
        if not (on_step is None or callable(on_step)):
            raise TypeError(f"on_step must be a function of the time, got {on_step!r}.")
        self._state, self._system, self.on_step = state, system, on_step
        self._comm = system.fields.comm
        # Do not reuse the span of earlier linear solves above order 1. Waves do not damp the error
        # of a solve, and with a recycled basis that error would depend on the MPI partition.
        system.linear.recycling.is_enabled = state.velocity is None
        self._abortable = Abortable(self._comm)
        self._is_ill_posed = False
        self.check_well_posed(state.orders.nominal)
        self.rounding_carry: Floats | float = 0.0

    def check_well_posed(self, orders: StepOrders) -> None:
        """Warn, once, if short waves grow without bound under time operators of these orders."""
        if not self._is_ill_posed:
            total_orders = self._state.nesting.total_orders(orders)
            self._is_ill_posed = warn_if_growing(self._system, total_orders)

    def solve(
        self,
        scheme: Scheme,
        dt: float,
        end: Instant,
        rtol: float | None = None,
        guess: Floats | None = None,
        memory: Memory | None = None,
    ) -> Step:
        """Solve one time step, without accepting it. Collective.

        Afterwards `t` holds the time `end`. After an exception, `t` is reset to the step's start.

        Args:
            scheme: The time scheme.
            dt: The size of the step.
            end: The time after the step.
            rtol: The relative tolerance for solving for the increment of u. None means full
                accuracy.
            guess: An estimate of the increment.
            memory: The histories to continue. The default is the state's own.
        """
        try:
            with self._abortable:
                memory = memory or self._state.memory
                step = self._solve(scheme, dt, end, rtol, guess, memory)
                if not (step.limits and self._is_impact(step)):
                    return step
                # u has a kink in time where it hits a bound. Interpolating across the kink would
                # make u bounce back, so solve the step again with degree 1.
                memory = copy.copy(memory)
                memory.smooth_steps = 0
                return self._solve(scheme, dt, end, rtol, None, memory)._replace(is_impact=True)
        except BaseException as error:
            if isinstance(error, NonFiniteDataError):
                error.add_note(f"This happened in the step that ends at t = {end.time:g}.")
            self._state.clock.reset_t()
            raise

    def _solve(
        self,
        scheme: Scheme,
        dt: float,
        end: Instant,
        rtol: float | None,
        guess: Floats | None,
        memory: Memory,
    ) -> Step:
        state, system, clock = self._state, self._system, self._state.clock
        clock.set_t(end.time - end.early)
        state.read_data(memory)
        orders = state.orders(dt, memory.elapsed)
        with profiling.MEMORY:
            joint_plan = JointPlan(scheme.plan, state.operands.groups, memory, orders, dt)
        plan, boundary_values = joint_plan.of_u, system.constraints.boundary_values()
        limits, u = system.limits_for(boundary_values), memory["u"].value
        if (jump := plan.updates["u"].offset) is not None:
            u = u + jump
        load = self._mean_load(plan) if plan.load_rule else None
        if plan.holds_at != 1:
            clock.set_t(clock.now + plan.holds_at * dt)
        if scheme.conserves:
            rtol, guess = _ROUNDING, np.zeros_like(u)
        delta = system.solve(joint_plan, u, boundary_values, load, rtol, guess, limits)
        if plan.holds_at != 1:
            clock.set_t(end.time)
        if state.memory.last_step is None:
            self.check_well_posed(orders)
        increments, inner_results = [delta], {}
        if len(joint_plan.steps) > 1:
            increments = joint_plan.increments(delta, state.operands.newest_values())
            inner_results = state.operands.inner_results(joint_plan, delta)
        return Step(
            Instant(clock.now, clock.carry),
            end,
            memory,
            orders,
            joint_plan,
            increments,
            inner_results,
            boundary_values,
            system.with_active_set(limits),
        )

    def _mean_load(self, plan: Plan) -> Floats:
        clock, load = self._state.clock, self._system.fields.zeros()
        for fraction, weight in plan.load_rule:
            clock.set_t(clock.now + fraction * plan.dt)
            load += weight * self._system.terms.load()
        return load

    def _is_impact(self, step: Step) -> bool:
        """Return whether a dof with inertia is stopped abruptly by a bound. Collective."""
        if not (self._state.velocity and step.limits):
            return False
        if self._state.impact_steps:
            return True
        memory, dt, velocity = step.memory, step.dt, step.memory["velocity"]
        usual = _ROUNDING * (np.abs(memory["u"].value) + memory.elapsed * np.abs(velocity.value))
        if memory.last_step:
            acceleration = np.abs(velocity.newest_increments(1)[0]) / memory.last_step
            usual += _ABRUPT_ACCELERATION * dt**2 * acceleration
        is_abrupt = np.abs(step.delta - dt * velocity.value) > usual
        is_abrupt[self.dofs_without_inertia(step)] = False
        return on_any_rank(self._comm, (is_abrupt & (step.limits.lower == step.limits.upper)).any())

    def inertial_operators(self, step: Step) -> list[int]:
        """Return the indices of the time operators on u whose total order exceeds 1."""
        orders = self._state.nesting.total_orders(step.orders)
        return [number for number, order in enumerate(orders) if order > 1]

    def dofs_without_inertia(self, step: Step) -> Ints:
        """Return the owned dofs that no time derivative of order above 1 acts on. Collective."""
        return self._system.linearised.dofs_untouched_by(self.inertial_operators(step))

    def accept(self, step: Step, is_jump: bool = False) -> None:
        """Append a step to the histories, and update `u`, `t` and the velocity. Collective.

        If `is_jump`, later steps do not interpolate through values from before the end of this
        step.
        """
        state, memory = self._state, self._state.memory
        may_jump = is_jump or memory.last_step is None
        is_brief = step.dt < _BRIEF_STEP * memory.elapsed
        before = memory["u"].value.copy() if is_brief else None
        step.commit(memory)
        if before is not None:
            self._carry_rounding(before)
        if state.velocity and may_jump:
            state.drift.note_jump(memory, self.dofs_without_inertia(step))
        state.settle()
        u = memory["u"].value
        u[self._system.constraints.dirichlet_dofs] = step.boundary_values
        if step.limits:
            u[:] = step.limits.clip(u)
        state.impact_steps = (state.impact_steps + 1) % _IMPACT_STEPS if step.is_impact else 0
        if step.is_impact or is_jump:
            state.restart_stencils()
        state.clock.arrive(step.end)
        self._system.statistics.steps += 1
        state.publish()

    def _carry_rounding(self, before: Floats) -> None:
        """Accumulate increments below the rounding error of u, by compensated summation.

        Otherwise very short steps would leave u unchanged, and u could never reach a nearby
        threshold at which the equation switches.
        """
        history = self._state.memory["u"]
        u = history.value
        lost = self.rounding_carry + history.newest_increments(1)[0] - (u - before)
        self.rounding_carry = lost - (u + lost - u)
        u += lost

    def announce(self) -> None:
        """Call the user's `on_step` for the accepted step, and handle waiting signals."""
        if self.on_step is not None:
            with shared_errors(self._comm), self._abortable:
                self.on_step(self._state.clock.now)
        handle_deferred_signals(self._comm)
