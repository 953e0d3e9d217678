"""One step in two halves: solving it changes nothing, and accepting it cannot fail."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..common.arrays import Floats
from ..common.interrupts import Abortable, let_through
from ..common.parallel import shared_errors
from ..solvers.system import System
from ..solvers.well_posedness import warn_if_growing
from ..temporal.memory import Memory, Plan
from ..temporal.scheme import Orders, Scheme
from .clock import Instant
from .state import State


class Trial(NamedTuple):
    """A solved step: its plan, the increment of u, and what it was given."""

    plan: Plan
    delta: Floats
    end: Instant
    orders: Orders
    boundary_values: Floats


class Attempts:
    """Solves steps from a state, and moves the state on."""

    def __init__(
        self, state: State, system: System, on_step: Callable[[float], object] | None
    ) -> None:
        if not (on_step is None or callable(on_step)):
            raise TypeError(f"on_step must be a function of the time, got {on_step!r}.")
        self._state, self._system, self.on_step = state, system, on_step
        self._comm = system.fields.comm
        self._abortable = Abortable(self._comm)
        self._warned = warn_if_growing(system, state.orders())

    def solve(
        self,
        scheme: Scheme,
        dt: float,
        end: Instant,
        stale_rtol: float | None = None,
        guess: Floats | None = None,
        memory: Memory | None = None,
    ) -> Trial:
        """Solve the step after `memory`, or after the state's own.

        It leaves `t` at the step's end, or after an exception where it was.
        """
        try:
            with self._abortable:
                return self._solve(scheme, dt, end, stale_rtol, guess, memory or self._state.memory)
        except BaseException:
            self._state.clock.show_now()
            raise

    def _solve(
        self,
        scheme: Scheme,
        dt: float,
        end: Instant,
        stale_rtol: float | None,
        guess: Floats | None,
        memory: Memory,
    ) -> Trial:
        state, system = self._state, self._system
        clock, value = state.clock, memory["u"].value
        clock.show(end.time)
        state.frozen.check()
        orders = state.orders()
        plan = scheme.plan(memory, orders, dt)
        boundary_values = system.conditions.values()
        load = self._mean_load(plan) if plan.load_rule else None
        if plan.holds_at != 1:
            clock.show(clock.now + plan.holds_at * dt)
        delta = system.solve(plan, value, boundary_values, load, stale_rtol, guess)
        if plan.holds_at != 1:
            clock.show(end.time)
        if state.memory.last_step is None and not self._warned:
            self._warned = warn_if_growing(system, orders)
        return Trial(plan, delta, end, orders, boundary_values)

    def _mean_load(self, plan: Plan) -> Floats:
        clock, load = self._state.clock, np.zeros_like(self._state.memory["u"].value)
        for fraction, weight in plan.load_rule:
            clock.show(clock.now + fraction * plan.dt)
            load += weight * self._system.load()
        return load

    def accept(self, trial: Trial) -> None:
        """Make a solved step part of the memory."""
        state = self._state
        state.memory.commit(trial.plan, trial.delta)
        state.memory["u"].value[self._system.conditions.dofs] = trial.boundary_values
        state.clock.arrive(trial.end)
        self._system.statistics.steps += 1
        state.publish()

    def announce(self) -> None:
        """Tell the user of the accepted step, and let waiting interrupts through."""
        if self.on_step is not None:
            with shared_errors(self._comm), self._abortable:
                self.on_step(self._state.clock.now)
        let_through(self._comm)
