"""The state of a run, kept consistent with the user's `u`, `t` and velocity."""

import copy
import functools
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from dolfinx import fem

from ..common.arrays import Floats, Mask
from ..common.errors import NonFiniteDataError
from ..common.parallel import on_any_rank, reduce_max
from ..language.equation import Equation
from ..language.types import Data
from ..numerics.array_loops import differ
from ..solvers.system import System
from ..spaces.dofs import owned
from ..temporal.kernels.kernel import KernelTable
from ..temporal.memory import ERROR_HISTORY_TOL, Memory
from ..temporal.scheme import Scheme
from .clock import Clock, Instant
from .drift import Drift
from .frozen import FrozenData
from .nesting import Nesting
from .operands import Operands
from .orders import OrderReader
from .velocity import InitialVelocity, Velocity

_LARGE_EDIT = 10.0
"""A change that the user makes to u between steps counts as large if it exceeds this multiple of
the last step's increment. Clipping u to a bound undoes at most one increment, so it is not
large."""
_NEGLIGIBLE_EDIT = 1e-8
"""A change that the user makes to u never counts as large if it is below this fraction of the
field's maximum, even if the last step's increment was zero."""


@dataclass
class Snapshot:
    """The parts of a `State` that change from step to step, and the number of accepted steps."""

    time: Instant
    steps: int
    memory: Memory
    error: Memory | None
    impact_steps: int
    drift_velocities: list[float]


class State:
    """The time and the histories of a run.

    Attributes:
        clock: Keeps the current time, and sets the user's `Constant` t.
        error: The histories of the estimated global error, or None if the last step was taken
            without error control.
        velocity: The velocity, or None if no order exceeds 1.
        impact_steps: The number of steps taken so far in the current impact of u on a bound, or 0.
        drift: The spurious velocity that rounding errors have left after jumps in u.
        frozen: The data that multiply u inside time operators.
        kernels: The table of each convolution's kernel, by the `id` of its function.
        operands: Gives the values of the operands of time operators.
        orders: Gives the present orders of the time operators.
        nesting: Gives the total orders of nested time operators.
        read_equation: Splits the residual into terms. Its argument holds the initial values of the
            coefficients c in Dt(c u) if any has changed, and is otherwise empty.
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
        self.read_equation, self._system, self._comm = read_equation, system, clock.comm
        self.clock, self._scheme, self._history_tol = clock, scheme, history_tol
        functions = (op.kernel.function for group in equation.groups for op in group.operators)
        distinct = {id(function): function for function in functions if function is not None}
        self.kernels = {key: KernelTable(kernel, history_tol) for key, kernel in distinct.items()}
        self._follow(equation)
        has_velocity = max(self.orders.nominal.orders[equation.unknown.variables[0]]) > 1
        if velocity is not None and not has_velocity:
            raise ValueError("velocity is for equations with an order above 1: leave it out.")
        self.velocity = Velocity(u.function_space, velocity) if has_velocity else None
        self.frozen, self.drift = FrozenData(self._comm, equation), Drift(self._fields)
        self.memory, self.impact_steps = self.blank_memory(), 0
        self._fill_memory: Callable[[Memory], Memory] | None = None
        self.error: Memory | None = None
        self.note_start()

    @functools.cached_property
    def memory(self) -> Memory:
        """The histories of u and of the other operands of time operators.

        Ordinary steps assign this attribute. After `move_to`, it is built when it is first read.
        """
        assert self._fill_memory is not None
        memory, self._fill_memory = self._fill_memory(self.blank_memory()), None
        memory["u"].value[:] = self._moved_to[0]
        if self.velocity:
            memory["velocity"].value[:] = self._moved_to[1]
        return memory

    @property
    def has_started(self) -> bool:
        """Whether the run has left its initial state."""
        return self._fill_memory is not None or self.memory.last_step is not None

    @property
    def history_vectors(self) -> int:
        """The number of vectors that are stored in all histories at present."""
        memories = [] if self._fill_memory else [self.memory, self.error]
        return sum(memory.vectors for memory in memories if memory)

    def move_to(
        self,
        time: float,
        values: Floats,
        velocity: Floats | None,
        fill_memory: Callable[[Memory], Memory],
    ) -> None:
        """Take over a solution that was found without ordinary steps. Collective.

        `fill_memory` gives a blank memory the past up to `time`. It is called only if the memory is
        needed. If setting t raises, nothing changes.
        """
        try:
            self.clock.set_t(time)
            self._system.impose_boundary_values(values, self._values)
        except BaseException:
            self.clock.reset_t()
            raise
        self.clock.arrive(Instant(time))
        vars(self).pop("memory", None)
        self._fill_memory, self._moved_to, self.error = fill_memory, (values, velocity), None
        self._publish(values, velocity)

    def _follow(self, equation: Equation) -> None:
        functions = self._system.quadrature_functions
        self.orders = OrderReader(equation, self._scheme, self.clock, functions)
        self.operands = Operands(equation, self._fields, functions, self.kernels)
        self.nesting = Nesting(self._u.function_space, equation, self.operands)

    def rewrite(self, at_start: dict[Data, Data]) -> None:
        """Split the residual into terms again, for constant or for changing c in Dt(c u).

        `at_start` maps each such coefficient c to its initial values if any has changed. If it is
        empty, Dt(c u) is treated as c Dt(u).
        """
        if at_start or self.frozen.at_start:
            equation = self.read_equation(at_start)
            self._system.rewrite(equation)
            self._follow(equation)
            self.frozen.at_start = at_start

    def blank_memory(self) -> Memory:
        """Return a memory with all the histories that the equation needs, starting from zero."""
        return self.operands.blank_memory(self._scheme, self._history_tol)

    def read_data(self, memory: Memory) -> None:
        """Read the user's coefficients for the step that continues `memory`. Collective.

        The `Constant` t must already hold the end time of that step.
        """
        if self.frozen.items:
            self.follow_frozen_data(memory)
        for kernel in self.kernels.values():
            kernel.check_unchanged()
        if self.operands.quadrature_functions:
            self.operands.quadrature_functions.read_data()
            if self.memory.last_step is None:
                self.operands.check_first_step()

    def follow_frozen_data(self, memory: Memory) -> None:
        """If the c in Dt(c u) has changed from c₀, start a history of (c - c₀) u. Collective."""
        if not self.frozen.have_changed():
            return
        is_first, end = self.memory.last_step is None, self.clock.t_value
        if is_first:
            # Before the first step, only the callback `on_time` can have changed c. It has not yet
            # been called for the start time, so call it to get the true initial values c₀.
            self.clock.set_t(self.clock.now)
            self.frozen.remember()
            self.clock.set_t(end)
            if not self.frozen.have_changed():
                return
        self.rewrite(self.frozen.copies())
        memory.add_missing(self.blank_memory())
        self.add_missing_histories(self.snapshot(0))
        if is_first:
            self.clock.set_t(self.clock.now)
            self.memory.histories |= self._first_memory().histories
            self.clock.set_t(end)

    def add_missing_histories(self, snapshot: Snapshot) -> None:
        """Add zero histories to a snapshot that was taken before the c in Dt(c u) first changed.

        Such a change introduces the history of (c - c₀) u, which the older snapshot lacks.
        """
        if self.frozen.at_start:
            snapshot.memory.add_missing(self.blank_memory())
            if snapshot.error:
                snapshot.error.add_missing(self.blank_memory().zeros(ERROR_HISTORY_TOL))

    def _first_memory(self) -> Memory:
        velocity = self.velocity.at_start() if self.velocity else self._fields.zeros()
        self._require_finite(self._values, velocity)
        return self.operands.memory_from(self._values, velocity, self._scheme, self._history_tol)

    def settle(self) -> None:
        """After a step, let the scheme correct the fields that no time operator acts on."""
        if type(self._scheme).settle is not Scheme.settle and not self.nesting.has_operators.all():
            is_algebraic = ~self.nesting.has_operators[self._fields.labels]
            self._scheme.settle(self.memory.of(""), is_algebraic)

    def catch_up(self, is_jump: bool = False) -> Floats | None:
        """Bring the histories up to date with the user's changes to `u`. Collective.

        Before the first step, `u` and `t` become the initial condition. Later, a change to `t` or
        to the velocity raises `ValueError`.

        Returns:
            None if `u` is unchanged. Otherwise the factor, at most 1, by which each field shrank.
        """
        memory = self.memory
        if memory.last_step is None:
            self._start()
            return None
        new_velocity = self.velocity and differ(self.velocity.values, memory["velocity"].value)
        edits = self.clock.was_moved, bool(new_velocity), differ(self._values, memory["u"].value)
        if not on_any_rank(self._comm, any(edits)):
            return None
        t_edited, velocity_edited, _ = reduce_max(self._comm, np.array(edits, dtype=float))
        if t_edited:
            raise self.clock.moved_t_error()
        if velocity_edited:
            self._publish_velocity(memory["velocity"].value)
            raise ValueError("velocity follows from u once a step is taken; the edit is undone.")
        return self._apply_edit(is_jump)

    def _start(self) -> None:
        self.clock.start()
        self.note_start()
        if self.operands.quadrature_functions and self.operands.quadrature_functions.has_data:
            self.clock.set_t(self.clock.now)
        self.frozen.remember()
        self.rewrite({})
        for kernel in self.kernels.values():
            kernel.forget()
        self.memory, self.error = self._first_memory(), None
        self.impact_steps, self.drift.velocities = 0, []

    def note_start(self) -> None:
        """Before the first step, keep the values of t and u for `reset`."""
        if not self.has_started:
            self._initial = self.clock.t_value, self._values.copy()

    def reset(self) -> None:
        """Set t, u and the velocity to their values before the first step; clear the histories."""
        if not self.has_started:
            return
        time, values = self._initial
        memory = self.blank_memory()
        memory["u"].value[:] = values
        if self.velocity:
            memory["velocity"].value[:] = self.velocity.initial(has_run=True)
        self.restore(Snapshot(Instant(time), 0, memory, None, 0, []))

    def _apply_edit(self, is_jump: bool) -> Floats:
        """Record the user's change to u in the histories; return the factor each field shrank by.

        If `is_jump`, or if a field has only integer orders, the change is an instantaneous impulse.
        Otherwise the changed values replace the result of the last time step.
        """
        self._require_finite(self._values)
        history = self.memory["u"]
        change = self._values - history.value
        edits, increments, old_sizes, new_sizes = self._fields.maxima(
            change, history.newest_increments(1)[0], history.value, self._values
        )
        is_large = edits > np.maximum(_LARGE_EDIT * increments, _NEGLIGIBLE_EDIT * old_sizes)
        is_large &= self.nesting.has_operators
        orders = self.orders(self.memory.last_step or 1.0, self.memory.elapsed)
        is_impulse = is_jump | self.nesting.has_integer_orders(orders)
        if (is_large & ~is_impulse).any():
            warnings.warn(
                "An edit to u is far larger than the last step's increment. Under a fractional "
                "order it replaces that step's result, so its effect depends on the step's width. "
                "For a reset or a kick, call stepper.jump() after the edit.",
                stacklevel=6,
            )
        self._revise_memory(is_impulse[self._fields.labels])
        if (is_large & is_impulse).any():
            self.restart_stencils()
        if self.error:
            # Values that the user has set count as exact, so reset their estimated error to zero.
            is_edited = change != 0
            self.error.of("").revise(np.where(is_edited, 0.0, self.error["u"].value), is_edited)
        self.publish()
        has_shrunk = new_sizes < old_sizes
        return np.divide(new_sizes, old_sizes, out=np.ones_like(old_sizes), where=has_shrunk)

    def _revise_memory(self, is_impulse: Mask) -> None:
        """Store the user's changed u as the newest value, and update the operands that use u."""
        memory, before = self.memory, self.memory["u"].value.copy()
        revised = np.where(is_impulse, before, self._values)
        revisions = self.operands.changes(memory, before, revised)
        impulses = self.operands.changes(memory, revised, self._values)
        memory.of("").revise(self._values, is_impulse)
        for changes, are_impulses in ((revisions, False), (impulses, True)):
            for variable, change in changes.items():
                histories = memory.of(variable.prefix)
                histories.revise(histories["u"].value + change, are_impulses)

    def restart_stencils(self) -> None:
        """Mark a jump in u, so that later steps do not interpolate through values before it."""
        for memory in filter(None, (self.memory, self.error)):
            memory.smooth_steps = 0

    def _require_finite(self, *vectors: Floats) -> None:
        if on_any_rank(self._comm, not all(np.isfinite(vector).all() for vector in vectors)):
            raise NonFiniteDataError("u or its velocity holds NaN or infinity.")

    def snapshot(self, steps: int) -> Snapshot:
        """Return the current state, with the step count `steps`; the histories are not copied."""
        time, drift = Instant(self.clock.now, self.clock.carry), copy.copy(self.drift.velocities)
        return Snapshot(time, steps, self.memory, self.error, self.impact_steps, drift)

    def restore(self, snapshot: Snapshot) -> None:
        """Take over a snapshot's histories and time. If `on_time` raises, nothing changes."""
        try:
            self.clock.set_t(snapshot.time.time)
        except BaseException:
            self.clock.reset_t()
            raise
        self.add_missing_histories(snapshot)
        self.clock.arrive(snapshot.time)
        self.memory, self.error, self._fill_memory = snapshot.memory, snapshot.error, None
        self.impact_steps, self.drift.velocities = snapshot.impact_steps, snapshot.drift_velocities
        self.publish()

    def publish(self) -> None:
        """Set the user's `u` and the velocity to the newest values in the memory. Collective."""
        memory = self.memory
        self._publish(memory["u"].value, memory["velocity"].value if self.velocity else None)

    def _publish(self, values: Floats, velocity: Floats | None) -> None:
        self._values[:] = values
        self._u.x.scatter_forward()
        self._publish_velocity(velocity)

    def _publish_velocity(self, velocity: Floats | None) -> None:
        if self.velocity:
            self.velocity.values[:] = velocity
            self.velocity.function.x.scatter_forward()
