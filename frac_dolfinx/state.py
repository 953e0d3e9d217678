"""Keep a stepper's memory in step with the user's `u`, `t` and velocity."""

from typing import Any

import numpy as np

from dolfinx import fem

from .arrays import Floats
from .clock import Clock
from .errors import NonFiniteDataError
from .language.equation import Equation
from .language.time_operators import variable_order
from .parallel import on_any_rank, reduce_max, shared_errors
from .solvers.watched import FrozenData
from .spaces import owned
from .temporal.control import ControlState
from .temporal.memory import Memory
from .temporal.scheme import Orders, Scheme
from .velocity import Velocity


class State:
    """Where a run stands.

    Attributes:
        clock: The time.
        memory: The histories.
        control: What error control carries from step to step.
        velocity: The velocity, if some order exceeds 1.
        frozen: The data inside Dt and Jt.
    """

    def __init__(
        self,
        equation: Equation,
        u: fem.Function,
        clock: Clock,
        velocity: Any,
        scheme: Scheme,
        history_tol: float,
    ) -> None:
        self._u, self._values, self._comm = u, owned(u), u.function_space.mesh.comm
        self._orders, self._scheme, self._history_tol = equation.orders, scheme, history_tol
        self._is_variable = not all(isinstance(order, float) for order in self._orders)
        self.clock = clock
        scheme.check_orders(orders := self.orders())
        if velocity is not None and max(orders) <= 1:
            raise ValueError("velocity is for equations with an order above 1: leave it out.")
        self.velocity = Velocity(u.function_space, velocity) if max(orders) > 1 else None
        self.frozen = FrozenData(self._comm, equation.frozen)
        self.memory, self.control = self.new_memory(), ControlState()

    def orders(self) -> Orders:
        """Return the present signed order of each operator."""
        if not self._is_variable:
            return tuple(self._orders)
        with shared_errors(self._comm):
            orders = tuple(o if isinstance(o, float) else variable_order(o) for o in self._orders)
        self.clock.agree("An order", *orders)
        self._scheme.check_orders(orders)
        return orders

    def new_memory(self) -> Memory:
        """Return a memory that starts at the present `u` and velocity."""
        # A variable order needs the memory of a fractional one, even if it starts at 1.
        orders = tuple(order if isinstance(order, float) else 0.5 for order in self._orders)
        velocity = self.velocity.at_start() if self.velocity else np.zeros_like(self._values)
        return Memory(self._scheme.histories(orders, self._values, velocity, self._history_tol))

    def catch_up(self) -> None:
        """Take in what the user has done to `u` and `t` since the last step."""
        memory, value = self.memory, self._values
        if memory.last_step is None:
            self.clock.start()
            self.memory, self.control = self.new_memory(), ControlState()
            self.frozen.remember()
            self._require_finite(*(history.value for history in self.memory.histories.values()))
            return
        pushed = self.velocity and np.count_nonzero(
            self.velocity.values != memory["velocity"].value
        )
        edits = self.clock.was_moved, bool(pushed), np.count_nonzero(value != memory["u"].value)
        if not on_any_rank(self._comm, any(edits)):
            return
        t_edited, velocity_edited, u_edited = reduce_max(self._comm, np.array(edits, dtype=float))
        if t_edited:
            raise ValueError(
                f"t was changed, but the memory ends at t = {self.clock.now}. The stepper moves t "
                "itself: set it back, or build a new stepper to start again."
            )
        if velocity_edited:
            self._publish_velocity()
            raise ValueError("velocity follows from u once a step is taken; the edit is undone.")
        if u_edited:
            self._require_finite(value)
            memory.revise(value)
            self.publish()

    def _require_finite(self, *vectors: Floats) -> None:
        if on_any_rank(self._comm, not all(np.isfinite(vector).all() for vector in vectors)):
            raise NonFiniteDataError("u or its velocity holds NaN or infinity.")

    def publish(self) -> None:
        """Set `u` and the velocity to the memory's newest values."""
        self._values[:] = self.memory["u"].value
        self._u.x.scatter_forward()
        self._publish_velocity()

    def _publish_velocity(self) -> None:
        if self.velocity:
            self.velocity.values[:] = self.memory["velocity"].value
            self.velocity.function.x.scatter_forward()
