"""One step in two halves: solving it changes nothing, and accepting it cannot fail."""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..assembly.bounds import Limits
from ..common.arrays import Floats, Ints
from ..common.interrupts import Abortable, let_through
from ..common.parallel import on_any_rank, shared_errors
from ..solvers.system import System
from ..solvers.well_posedness import warn_if_growing
from ..temporal.memory import Memory, Plan
from ..temporal.scheme import Scheme
from .clock import Instant
from .drift import Drift
from .joint_plan import JointPlan
from .orders import StepOrders
from .state import State

_ROUNDING = 1e-14
"""The accuracy of a step whose errors would add up in an invariant."""
_BRIEF = 1e-8
"""In less than this part of the time so far, u may move by little more than its rounding."""
_IMPACT_STEPS = 3
"""One reaches the bound, one takes on its velocity, and one leaves no trace of that."""
_ABRUPT = 3.0
"""An acceleration that grows by more from one step to the next is an impact."""


class Trial(NamedTuple):
    """A solved step.

    Attributes:
        joint: Its plan.
        increments: Those of u and of the other tracks.
        results: Those of the operators inside sampled operands, by their histories' names.
        end: Its end.
        step_orders: Its orders.
        boundary_values: Its Dirichlet values.
        limits: Its bounds, if any.
        is_impact: Whether one of them changes a velocity abruptly.
    """

    joint: JointPlan
    increments: list[Floats]
    results: dict[str, Floats]
    end: Instant
    step_orders: StepOrders
    boundary_values: Floats
    limits: Limits | None
    is_impact: bool = False

    @property
    def plan(self) -> Plan:
        """The plan of u alone."""
        return self.joint.of_u

    @property
    def delta(self) -> Floats:
        """The increment of u."""
        return self.increments[0]

    def commit(self, memory: Memory) -> None:
        """Make it part of a memory."""
        self.joint.commit(memory, self.increments)
        for name, values in self.results.items():
            memory[name].value[:] = values


class Attempts:
    """Solves steps from a state, and moves the state on."""

    def __init__(
        self, state: State, system: System, on_step: Callable[[float], object] | None
    ) -> None:
        if not (on_step is None or callable(on_step)):
            raise TypeError(f"on_step must be a function of the time, got {on_step!r}.")
        self._state, self._system, self.on_step = state, system, on_step
        self._comm = system.fields.comm
        # Waves keep each solve's error, which in a basis would depend on the partition's rounding.
        system.linear.recycling.is_enabled = state.velocity is None
        self._abortable, self._drift = Abortable(self._comm), Drift(system.fields)
        self._warned = warn_if_growing(system, state.nesting.total_orders(state.orders.nominal))
        self._lost: Floats | float = 0.0

    def solve(
        self,
        scheme: Scheme,
        dt: float,
        end: Instant,
        rtol: float | None = None,
        guess: Floats | None = None,
        memory: Memory | None = None,
    ) -> Trial:
        """Solve the step after `memory`, or after the state's own.

        It leaves `t` at the step's end, or after an exception where it was.
        """
        try:
            with self._abortable:
                memory = memory or self._state.memory
                trial = self._solve(scheme, dt, end, rtol, guess, memory)
                if not (trial.limits and self._is_impact(trial, memory)):
                    return trial
                # A polynomial through the kink would throw u back.
                memory = copy.copy(memory)
                memory.smooth_steps = 0
                return self._solve(scheme, dt, end, rtol, None, memory)._replace(is_impact=True)
        except BaseException:
            self._state.clock.show_now()
            raise

    def _is_impact(self, trial: Trial, memory: Memory) -> bool:
        if not (self._state.velocity and trial.limits):
            return False
        if self._state.control.impacts:
            return True
        dt, velocity = trial.plan.dt, memory["velocity"]
        usual = _ROUNDING * (np.abs(memory["u"].value) + memory.elapsed * np.abs(velocity.value))
        if memory.last_step:
            usual += _ABRUPT * dt**2 / memory.last_step * np.abs(velocity.newest_increments(1)[0])
        is_abrupt = np.abs(trial.delta - dt * velocity.value) > usual
        is_abrupt[self._without_inertia(trial)] = False
        return on_any_rank(
            self._comm, (is_abrupt & (trial.limits.lower == trial.limits.upper)).any()
        )

    def _without_inertia(self, trial: Trial) -> Ints:
        """Return the dofs whose velocity nothing integrates. Collective."""
        orders = self._state.nesting.total_orders(trial.step_orders)
        return self._system.linearised.dofs_untouched_by([k for k, a in enumerate(orders) if a > 1])

    def _solve(
        self,
        scheme: Scheme,
        dt: float,
        end: Instant,
        rtol: float | None,
        guess: Floats | None,
        memory: Memory,
    ) -> Trial:
        state, system = self._state, self._system
        clock, value, is_first = state.clock, memory["u"].value, state.memory.last_step is None
        clock.show(end.time)
        state.read_data(memory)
        step_orders = state.orders(dt, memory.elapsed)
        joint = JointPlan(scheme.plan, state.operands.groups, memory, step_orders, dt)
        plan, boundary_values = joint.of_u, system.constraints.boundary_values()
        limits = system.limits_for(boundary_values)
        if (jump := plan.updates["u"].offset) is not None:
            value = value + jump
        load = self._mean_load(plan) if plan.load_rule else None
        if plan.holds_at != 1:
            clock.show(clock.now + plan.holds_at * dt)
        if (
            guess is None
            and state.velocity
            and state.operands.quadrature_functions
            and not system.is_linear
        ):
            # An operand may hold Dt(u), which Newton's method would otherwise start at zero.
            guess = dt * memory["velocity"].value
        if scheme.conserves:
            rtol, guess = _ROUNDING, np.zeros_like(value)
        delta = system.solve(joint, value, boundary_values, load, rtol, guess, limits)
        if plan.holds_at != 1:
            clock.show(end.time)
        if is_first and not self._warned:
            self._warned = warn_if_growing(system, state.nesting.total_orders(step_orders))
        increments, results = [delta], {}
        if len(joint.steps) > 1:
            increments = joint.increments(delta, state.operands.newest_values())
            results = state.operands.inner_results(joint, delta)
        return Trial(
            joint,
            increments,
            results,
            end,
            step_orders,
            boundary_values,
            system.with_active_set(limits),
        )

    def _mean_load(self, plan: Plan) -> Floats:
        clock, load = self._state.clock, np.zeros_like(self._state.memory["u"].value)
        for fraction, weight in plan.load_rule:
            clock.show(clock.now + fraction * plan.dt)
            load += weight * self._system.terms.load()
        return load

    def accept(self, trial: Trial) -> None:
        """Make a solved step part of the memory."""
        state = self._state
        may_jump = state.memory.last_step is None or state.control.forced
        is_brief = trial.plan.dt < _BRIEF * state.memory.elapsed
        before = state.memory["u"].value.copy() if is_brief else None
        trial.commit(state.memory)
        if before is not None:
            self._carry_rounding(before)
        if state.velocity and may_jump:
            self._drift.note(state.control, state.memory, self._without_inertia(trial))
        state.settle()
        value = state.memory["u"].value
        value[self._system.constraints.dirichlet_dofs] = trial.boundary_values
        if trial.limits:
            value[:] = trial.limits.clip(value)
        state.control.impacts = (state.control.impacts + 1) % _IMPACT_STEPS * trial.is_impact
        if trial.is_impact:
            state.break_off()
        state.clock.arrive(trial.end)
        self._system.statistics.steps += 1
        state.publish()

    def _carry_rounding(self, before: Floats) -> None:
        """Add up what is too small to change u, which could otherwise stay before a switch."""
        history = self._state.memory["u"]
        value = history.value
        lost = self._lost + history.newest_increments(1)[0] - (value - before)
        self._lost = lost - (value + lost - value)
        value += lost

    def check_drift(self, rtol: float | None) -> None:
        """Warn if a jump has left more rounding than this tolerance, or than is plain to see."""
        if self._state.control.drift:
            self._drift.check(self._state.control, self._state.memory, rtol)

    def announce(self) -> None:
        """Tell the user of the accepted step, and let waiting interrupts through."""
        if self.on_step is not None:
            with shared_errors(self._comm), self._abortable:
                self.on_step(self._state.clock.now)
        let_through(self._comm)
