"""Keep a stepper's memory in step with the user's `u`, `t` and velocity."""

import copy
import functools
import warnings

import numpy as np

from dolfinx import fem

from ..common.arrays import Floats, Mask
from ..common.errors import NonFiniteDataError
from ..common.parallel import on_any_rank, reduce_max, shared_errors
from ..language.equation import Equation
from ..language.time_operators import variable_order
from ..numerics.scans import differ
from ..solvers.assembly.watched import FrozenData
from ..spaces.dofs import owned
from ..spaces.fields import Fields
from ..temporal.control.controller import ControlState
from ..temporal.memory import Memory
from ..temporal.scheme import Orders, Scheme
from .clock import Clock, Instant
from .field_operators import operators_by_field
from .trail import Snapshot, Trail
from .velocity import InitialVelocity, Velocity

_FAR_LARGER = 10.0
"""An edit of this many increments is no correction of the step: clipping undoes at most one."""
_NOTICEABLE = 1e-8
"""Near a steady state, an edit below this part of the field is small all the same."""


class State:
    """Where a run stands.

    Attributes:
        clock: The time.
        memory: The histories.
        control: What error control carries from step to step.
        error: The histories of the estimated error, while steps are controlled.
        trail: The controlled steps that could be taken again.
        velocity: The velocity, if some order exceeds 1.
        frozen: The data inside Dt and Jt.
    """

    def __init__(
        self,
        equation: Equation,
        u: fem.Function,
        fields: Fields,
        clock: Clock,
        velocity: InitialVelocity,
        scheme: Scheme,
        history_tol: float,
    ) -> None:
        self._u, self._values, self._fields, self._comm = u, owned(u), fields, fields.comm
        self._equation, self._scheme, self._history_tol = equation, scheme, history_tol
        self._orders = equation.orders
        self._is_variable = not all(isinstance(order, float) for order in self._orders)
        self.clock = clock
        scheme.check_orders(orders := self.orders())
        if velocity is not None and max(orders) <= 1:
            raise ValueError("velocity is for equations with an order above 1: leave it out.")
        self.velocity = Velocity(u.function_space, velocity) if max(orders) > 1 else None
        self.frozen = FrozenData(self._comm, equation.frozen)
        self.memory, self.control = self.new_memory(), ControlState()
        self.error: Memory | None = None
        self.trail: Trail | None = None

    @functools.cached_property
    def operators(self) -> tuple[tuple[int, ...], ...]:
        """The time operators on each field."""
        return operators_by_field(self._u.function_space, self._equation)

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

    def catch_up(self, is_jump: bool = False) -> None:
        """Take in what the user has done to `u` and `t` since the last step."""
        memory, value = self.memory, self._values
        if memory.last_step is None:
            self._start()
            return
        pushed = self.velocity and differ(self.velocity.values, memory["velocity"].value)
        edits = self.clock.was_moved, bool(pushed), differ(value, memory["u"].value)
        if not on_any_rank(self._comm, any(edits)):
            return
        t_edited, velocity_edited, u_edited = reduce_max(self._comm, np.array(edits, dtype=float))
        if t_edited:
            raise self.clock.refusal()
        if velocity_edited:
            self._publish_velocity()
            raise ValueError("velocity follows from u once a step is taken; the edit is undone.")
        if u_edited:
            self._take_edit(is_jump)

    def _start(self) -> None:
        self.clock.start()
        self.memory, self.control = self.new_memory(), ControlState()
        self.error = self.trail = None
        self.frozen.remember()
        self._require_finite(*(history.value for history in self.memory.histories.values()))

    def _take_edit(self, is_jump: bool) -> None:
        """Take an edit as an impulse, or under a fractional order as the last step's result."""
        self._require_finite(self._values)
        history, orders = self.memory["u"], self.orders()
        change = self._values - history.value
        edit, increment, size = self._fields.maxima(
            change, history.newest_increments(1)[0], history.value
        )
        has_operators = np.array([bool(own) for own in self.operators])
        is_large = has_operators & (edit > np.maximum(_FAR_LARGER * increment, _NOTICEABLE * size))
        is_impulse = np.array(
            [is_jump or all(orders[k] % 1 == 0 for k in own) for own in self.operators]
        )
        if (is_large & ~is_impulse).any():
            warnings.warn(
                "An edit to u is far larger than the last step's increment. Under a fractional "
                "order it replaces that step's result, so its effect depends on the step's width. "
                "For a reset or a kick, call stepper.jump() after the edit.",
                stacklevel=4,
            )
        self.memory.revise(self._values, is_impulse[self._fields.labels])
        if (is_large & is_impulse).any():
            self.break_off()
        self._forget_error_at(change != 0)
        self.publish()

    def _forget_error_at(self, edited: Mask) -> None:
        """Take the edited values as exact. What led to them cannot be repeated."""
        self.trail = None
        if self.error:
            self.error.revise(np.where(edited, 0.0, self.error["u"].value), edited)

    def break_off(self) -> None:
        """Keep the next steps' polynomials from reaching back across a jump."""
        for memory in filter(None, (self.memory, self.error)):
            memory.smooth_steps = 0

    def _require_finite(self, *vectors: Floats) -> None:
        if on_any_rank(self._comm, not all(np.isfinite(vector).all() for vector in vectors)):
            raise NonFiniteDataError("u or its velocity holds NaN or infinity.")

    def snapshot(self, steps: int, copied: bool = True) -> Snapshot:
        """Return the present state, after this many steps."""
        clock = self.clock
        snapshot = Snapshot(clock.now, clock.carry, steps, self.control, self.memory, self.error)
        return copy.deepcopy(snapshot) if copied else snapshot

    def restore(self, snapshot: Snapshot) -> None:
        """Take over a state. If `on_time` fails, nothing changes."""
        try:
            self.clock.show(snapshot.time)
        except BaseException:
            self.clock.show_now()
            raise
        self.clock.arrive(Instant(snapshot.time, snapshot.carry))
        self.control, self.memory, self.error = snapshot.control, snapshot.memory, snapshot.error
        self.publish()

    def publish(self) -> None:
        """Set `u` and the velocity to the memory's newest values."""
        self._values[:] = self.memory["u"].value
        self._u.x.scatter_forward()
        self._publish_velocity()

    def _publish_velocity(self) -> None:
        if self.velocity:
            self.velocity.values[:] = self.memory["velocity"].value
            self.velocity.function.x.scatter_forward()
