"""Keep a stepper's memory in step with the user's `u`, `t` and velocity."""

import copy
import warnings
from collections.abc import Callable, Mapping

import numpy as np

from dolfinx import fem

from ..common.arrays import Floats, Mask
from ..common.errors import NonFiniteDataError
from ..common.parallel import on_any_rank, reduce_max
from ..language.equation import Equation
from ..language.types import Data
from ..numerics.scans import differ
from ..solvers.system import System
from ..spaces.dofs import owned
from ..temporal.control.controller import ControlState
from ..temporal.kernels.kernel import KernelTable
from ..temporal.memory import ERROR_HISTORY_TOL, Memory
from ..temporal.scheme import Scheme
from .clock import Clock, Instant
from .frozen import FrozenData
from .nesting import Nesting
from .operands import Operands
from .orders import OrderReader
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
        frozen: The data in the linear maps inside time operators.
        kernels: The tables of the convolutions' kernels.
        operands: The tracks' values.
        orders: Reads the orders.
        nesting: What those add up to.

    Args:
        read_equation: Takes the residual apart, given the `at_start` of `frozen`.
    """

    def __init__(
        self,
        equation: Equation,
        read_equation: Callable[[Mapping[Data, Data]], Equation],
        u: fem.Function,
        system: System,
        clock: Clock,
        velocity: InitialVelocity,
        scheme: Scheme,
        history_tol: float,
    ) -> None:
        self._u, self._values, self._fields = u, owned(u), system.fields
        self._read_equation, self._system, self._comm = read_equation, system, clock.comm
        self.clock, self._scheme, self._history_tol = clock, scheme, history_tol
        memory_kernels = (
            operator.kernel for group in equation.groups for operator in group.operators
        )
        functions = {
            id(kernel.function): kernel.function
            for kernel in memory_kernels
            if kernel.function is not None
        }
        self.kernels = {
            key: KernelTable(function, history_tol) for key, function in functions.items()
        }
        self._follow(equation)
        has_velocity = max(self.orders.nominal.orders[equation.unknown.variables[0]]) > 1
        if velocity is not None and not has_velocity:
            raise ValueError("velocity is for equations with an order above 1: leave it out.")
        self.velocity = Velocity(u.function_space, velocity) if has_velocity else None
        self.frozen = FrozenData(self._comm, equation)
        self.memory, self.control = self.blank_memory(), ControlState()
        self.error: Memory | None = None
        self.trail: Trail | None = None

    def _follow(self, equation: Equation) -> None:
        quadrature_functions = self._system.quadrature_functions
        self.orders = OrderReader(equation, self._scheme, self.clock, quadrature_functions)
        self.operands = Operands(equation, self._fields, quadrature_functions, self.kernels)
        self.nesting = Nesting(self._u.function_space, equation, self.operands)

    def rewrite(self, at_start: dict[Data, Data]) -> None:
        """Take the residual apart for frozen data that have changed from these, or not at all."""
        if at_start or self.frozen.at_start:
            equation = self._read_equation(at_start)
            self._system.rewrite(equation)
            self._follow(equation)
            self.frozen.at_start = at_start

    def blank_memory(self) -> Memory:
        """Return a memory with all the histories that the equation needs."""
        return self.operands.blank_memory(self._scheme, self._history_tol)

    def read_data(self, memory: Memory) -> None:
        """Take in the data at the end of the step after `memory`, which `t` shows."""
        if self.frozen.items:
            self.thaw_if_changed(memory)
        for kernel in self.kernels.values():
            kernel.check_unchanged()
        if self.operands.quadrature_functions:
            self.operands.quadrature_functions.read_data()
            if self.memory.last_step is None:
                self.operands.check_first_step()

    def thaw_if_changed(self, memory: Memory) -> None:
        """Give what changed data add to the linear maps a history, from zero."""
        if not self.frozen.have_changed():
            return
        is_first, end = self.memory.last_step is None, self.clock.shown
        if is_first:
            # Only on_time can have changed them, and it has not been asked about the start.
            self.clock.show(self.clock.now)
            self.frozen.remember()
            self.clock.show(end)
            if not self.frozen.have_changed():
                return
        self.rewrite(self.frozen.copies())
        states: list[State | Snapshot] = [self, self.trail.origin] if self.trail else [self]
        for own in (memory, *(state.memory for state in states)):
            own.add_missing(self.blank_memory())
        for own in filter(None, (state.error for state in states)):
            own.add_missing(self.blank_memory().zeros(ERROR_HISTORY_TOL))
        if is_first:
            self.clock.show(self.clock.now)
            self.memory.histories |= self._first_memory().histories
            self.clock.show(end)

    def _first_memory(self) -> Memory:
        velocity = self.velocity.at_start() if self.velocity else np.zeros_like(self._values)
        self._require_finite(self._values, velocity)
        return self.operands.memory_from(self._values, velocity, self._scheme, self._history_tol)

    def settle(self) -> None:
        """Let the scheme mend the fields without a time operator, after a step."""
        if type(self._scheme).settle is not Scheme.settle and not self.nesting.has_operators.all():
            self._scheme.settle(
                self.memory.of(""), ~self.nesting.has_operators[self._fields.labels]
            )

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
        if self.operands.quadrature_functions and self.operands.quadrature_functions.has_data:
            self.clock.show(self.clock.now)
        self.frozen.remember()
        self.rewrite({})
        for kernel in self.kernels.values():
            kernel.forget()
        self.memory, self.control = self._first_memory(), ControlState()
        self.error = self.trail = None

    def _take_edit(self, is_jump: bool) -> None:
        """Take an edit as an impulse, or under a fractional order as the last step's result."""
        self._require_finite(self._values)
        history = self.memory["u"]
        change = self._values - history.value
        edit, increment, size, new_size = self._fields.maxima(
            change, history.newest_increments(1)[0], history.value, self._values
        )
        has_operators = self.nesting.has_operators
        is_large = has_operators & (edit > np.maximum(_FAR_LARGER * increment, _NOTICEABLE * size))
        step_orders = self.orders(self.memory.last_step or 1.0, self.memory.elapsed)
        is_impulse = is_jump | self.nesting.are_whole(step_orders)
        if (is_large & ~is_impulse).any():
            warnings.warn(
                "An edit to u is far larger than the last step's increment. Under a fractional "
                "order it replaces that step's result, so its effect depends on the step's width. "
                "For a reset or a kick, call stepper.jump() after the edit.",
                stacklevel=4,
            )
        self._revise(is_impulse[self._fields.labels])
        if (is_large & is_impulse).any():
            self.break_off()
        self._forget_error_at(change != 0)
        self.control.scale_sizes(
            np.divide(new_size, size, out=np.ones_like(size), where=new_size < size)
        )
        self.publish()

    def _revise(self, is_impulse: Mask) -> None:
        """Make the edited u the newest value, and let the operands follow."""
        memory, before = self.memory, self.memory["u"].value.copy()
        between = np.where(is_impulse, before, self._values)
        stages = ((before, between, False), (between, self._values, True))
        changes = [(self.operands.changes(memory, old, new), kind) for old, new, kind in stages]
        memory.of("").revise(self._values, is_impulse)
        for by_variable, kind in changes:
            for variable, change in by_variable.items():
                own = memory.of(variable.prefix)
                own.revise(own["u"].value + change, kind)

    def _forget_error_at(self, edited: Mask) -> None:
        """Take the edited values as exact. What led to them cannot be repeated."""
        self.trail = None
        if self.error:
            self.error.of("").revise(np.where(edited, 0.0, self.error["u"].value), edited)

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
