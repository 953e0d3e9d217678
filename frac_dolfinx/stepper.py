"""The one stepper for every equation in time."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from petsc4py import PETSc

import numpy as np

from dolfinx import fem

from .arrays import Floats
from .checkpoint.restart import Restart, Snapshot
from .clock import Clock, progress_bar, snapped
from .errors import ConvergenceError, NonFiniteDataError, number_in
from .language.time_operators import variable_order
from .linalg.options import SolverOptions
from .parallel import on_any_rank, reduce_max, shared_errors
from .solvers.system import System, read_equation
from .solvers.watched import FrozenData
from .solvers.well_posedness import warn_if_growing
from .spaces import field_dofs, owned
from .statistics import Statistics
from .temporal.backward_interpolation import BackwardInterpolation
from .temporal.control import ControlState, StepController
from .temporal.memory import Memory, Plan
from .temporal.scheme import Orders, Scheme
from .temporal.stencils import MAX_DEGREE
from .velocity import Velocity


class TimeStepper:
    """Advances F(u, D^a u, J^b u, t; v) = 0 in time.

    The memory starts at the values of `t` and `u` when the first step is taken. A `Constant` or a
    `Function` that changes between steps is picked up, and an edit to `u` replaces the result of
    the last step. A step that fails leaves `u`, `t` and the memory as they were.

    Args:
        F: The residual: a UFL form with `Dt`, `Jt` and nonlocal terms. It may be nonlinear.
        u: The unknown, holding the initial value.
        t: The time, a scalar `fem.Constant`.
        bcs: Dirichlet conditions. They hold at the end of each step.
        velocity: u_t at the start, for orders above 1: a `Function`, or a callable of x to
            interpolate. The default is zero.
        scheme: The time scheme. The default is `BackwardInterpolation(degree=2)`.
        history_tol: Relative accuracy of the compressed memory. 0 keeps every step.
        on_time: Called with the time whenever the stepper moves `t`.
        petsc_options: Options for `solver`.
        petsc_options_prefix: The prefix of those options in PETSc's database.
    """

    def __init__(
        self,
        F: Any,
        u: fem.Function,
        t: fem.Constant,
        *,
        bcs: Iterable[fem.DirichletBC] = (),
        velocity: Any = None,
        scheme: Scheme | None = None,
        history_tol: float = 1e-9,
        on_time: Callable[[float], object] | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
    ) -> None:
        equation = read_equation(F, u, t)
        self._u, self._comm = u, u.function_space.mesh.comm
        self._values = owned(u)
        self._clock = Clock(self._comm, t, on_time)
        self._history_tol = number_in("history_tol", history_tol, 0, 0.1, "[]", "0 is exact.")
        self._scheme = BackwardInterpolation() if scheme is None else scheme
        if not isinstance(self._scheme, Scheme):
            raise TypeError(f"scheme must be a scheme object such as L1(), got {scheme!r}.")
        self._orders = equation.orders
        self._is_variable = not all(isinstance(order, float) for order in self._orders)
        orders = self._read_orders()
        self._scheme.check_orders(orders)
        if velocity is not None and max(orders) <= 1:
            raise ValueError("velocity is for equations with an order above 1: leave it out.")
        self._velocity = Velocity(u.function_space, velocity) if max(orders) > 1 else None

        self._system = System(equation, u, bcs, SolverOptions(petsc_options, petsc_options_prefix))
        self._frozen = FrozenData(self._comm, equation.frozen)
        self._restart = Restart(F, u, self._orders, self._scheme)
        self._memory = self._new_memory()
        self._control = ControlState()
        self._warned = warn_if_growing(self._system, orders)

    @property
    def velocity(self) -> fem.Function | None:
        """A `Function` that holds u_t if some order exceeds 1, and otherwise None."""
        return self._velocity.function if self._velocity else None

    @property
    def statistics(self) -> Statistics:
        """The counts of steps, factorisations, iterations and stored vectors, as of now."""
        return replace(self._system.statistics, history_vectors=self._memory.vectors)

    @property
    def solver(self) -> PETSc.KSP | PETSc.SNES:
        """The PETSc KSP, or the SNES if `F` is nonlinear. It solves for the increment of `u`."""
        return self._system.solver

    def step(self, dt: float) -> None:
        """Take one step of size `dt`, and update `u` and `t`."""
        with shared_errors(self._comm):
            dt = number_in("dt", dt, 0)
        self._clock.agree("dt", dt)
        self._catch_up()
        end = self._clock.after(dt)
        self._step(snapped(dt, end[0], self._memory.last_step), end)

    def steps(
        self,
        times: Iterable[float],
        *,
        rtol: float | None = None,
        atol: float | None = None,
        progress: bool | None = None,
    ) -> Iterator[float]:
        """Return an iterator that reaches and yields each of `times`.

        Args:
            times: Times that do not decrease. One that equals the present time takes no step.
            rtol: Without it, one step is taken for each interval. With it, the stepper chooses
                steps and degrees so that the error at `times` is about rtol · max|u| + atol.
            atol: The absolute part of that tolerance. The default is 0.
            progress: Whether rank 0 shows a bar. By default it does so on a terminal, once the
                run has taken two seconds.
        """
        controller = self._controller(rtol, atol)
        self._catch_up()
        targets = self._clock.checked_times(times, self._memory.last_step)
        ends = np.unique(np.append(targets, self._clock.now))
        even_step = (ends[-1] - ends[0]) / max(len(ends) - 1, 1)
        if self._scheme.uniform_steps:
            previous = self._memory.last_step
            for dt in np.diff(ends):
                dt = snapped(dt, np.abs(ends[[0, -1]]).max(), previous, even_step)
                self._scheme.check_step(previous, dt)
                previous = dt
        return self._reach(targets.tolist(), float(even_step), controller, progress)

    def run(
        self,
        times: Iterable[float],
        *,
        rtol: float | None = None,
        atol: float | None = None,
        progress: bool | None = None,
    ) -> None:
        """Go through all of `times` at once. The arguments are those of `steps`."""
        for _ in self.steps(times, rtol=rtol, atol=atol, progress=progress):
            pass

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `u`, `t` and the memory to one file, which replaces any earlier one atomically."""
        self._catch_up()
        clock, counts = self._clock, self._system.statistics
        snapshot = Snapshot(
            clock.now, clock.carry, counts.steps, counts.rejected_steps, self._control, self._memory
        )
        self._restart.save(path, snapshot)

    def load(self, path: str | os.PathLike[str]) -> None:
        """Continue from a file that `save` wrote for this equation and mesh, on any ranks.

        A file that is damaged or does not belong raises `ValueError`, and changes nothing.
        """
        snapshot = self._restart.load(path, self._new_memory())
        try:
            self._clock.show(snapshot.time)
        except BaseException:
            self._clock.show_now()
            raise
        self._clock.now, self._clock.carry = snapshot.time, snapshot.carry
        counts = self._system.statistics
        counts.steps, counts.rejected_steps = snapshot.steps, snapshot.rejected_steps
        self._control, self._memory = snapshot.control, snapshot.memory
        self._frozen.remember()
        self._publish()

    def _read_orders(self) -> Orders:
        if not self._is_variable:
            return tuple(self._orders)
        with shared_errors(self._comm):
            orders = tuple(o if isinstance(o, float) else variable_order(o) for o in self._orders)
        self._clock.agree("An order", *orders)
        self._scheme.check_orders(orders)
        return orders

    def _new_memory(self) -> Memory:
        # A variable order needs the memory of a fractional one, even if it starts at 1.
        orders = tuple(order if isinstance(order, float) else 0.5 for order in self._orders)
        value = self._values
        velocity = self._velocity.at_start() if self._velocity else np.zeros_like(value)
        return Memory(self._scheme.histories(orders, value, velocity, self._history_tol))

    def _catch_up(self) -> None:
        """Take in what the user has done to `u` and `t` since the last step."""
        memory, value = self._memory, self._values
        if memory.last_step is None:
            self._clock.start()
            self._memory = self._new_memory()
            self._control = ControlState()
            self._frozen.remember()
            self._require_finite(*(history.value for history in self._memory.histories.values()))
            return
        pushed = self._velocity and np.count_nonzero(
            self._velocity.values != memory["velocity"].value
        )
        edits = self._clock.was_moved, bool(pushed), np.count_nonzero(value != memory["u"].value)
        if not on_any_rank(self._comm, any(edits)):
            return
        t_edited, velocity_edited, u_edited = reduce_max(self._comm, np.array(edits, dtype=float))
        if t_edited:
            raise ValueError(
                f"t was changed, but the memory ends at t = {self._clock.now}. The stepper moves t "
                "itself: set it back, or build a new stepper to start again."
            )
        if velocity_edited:
            self._publish_velocity()
            raise ValueError("velocity follows from u once a step is taken; the edit is undone.")
        if u_edited:
            self._require_finite(value)
            memory.revise(value)
            self._publish()

    def _require_finite(self, *vectors: Floats) -> None:
        if on_any_rank(self._comm, not all(np.isfinite(vector).all() for vector in vectors)):
            raise NonFiniteDataError("u or its velocity holds NaN or infinity.")

    def _controller(self, rtol: float | None, atol: float | None) -> StepController | None:
        if rtol is None:
            if atol is not None:
                raise ValueError("atol needs rtol, which is what turns error control on.")
            return None
        rtol = number_in("rtol", rtol, 1e-12, 1, "[)")
        atol = 0.0 if atol is None else number_in("atol", atol, 0, ends="[)")
        if not isinstance(self._scheme, BackwardInterpolation):
            raise ValueError(
                f"{self._scheme} has no error control. Use BackwardInterpolation() with rtol."
            )
        if rtol < self._history_tol / 10:
            raise ValueError(
                f"rtol={rtol:g} is out of reach with history_tol={self._history_tol:g}: build the "
                "stepper with a history_tol of at most rtol."
            )
        degree, comm = 1 if self._scheme.degree == 1 else MAX_DEGREE, self._comm
        fields = field_dofs(self._u.function_space)
        return StepController(
            self._control, rtol, atol, degree, fields, lambda x: reduce_max(comm, x)
        )

    def _reach(
        self,
        targets: list[float],
        even_step: float,
        controller: StepController | None,
        progress: bool | None,
    ) -> Iterator[float]:
        clock = self._clock
        start, end = clock.now, max(targets, default=clock.now)
        with progress_bar(self._comm, progress, start, end) as show_progress:
            for target in targets:
                self._catch_up()
                if target < clock.now:
                    clock.checked_times([target], None)
                elif controller and target > clock.now:
                    controller.state = self._control
                    controller.span = self._memory.elapsed + end - clock.now
                    while not self._controlled_step(controller, target):
                        show_progress(clock.now)
                elif target > clock.now:
                    dt, scale = target - clock.now, max(abs(start), abs(target))
                    self._step(snapped(dt, scale, self._memory.last_step, even_step), (target, 0.0))
                show_progress(target)
                yield target

    def _step(self, dt: float, end: tuple[float, float]) -> None:
        self._scheme.check_step(self._memory.last_step, dt)
        self._accept(*self._attempt(self._scheme, dt, end[0]), end)

    def _controlled_step(self, controller: StepController, target: float) -> bool:
        """Try one step towards `target`, and return whether it is reached."""
        clock, memory = self._clock, self._memory
        remaining = target - clock.now - clock.carry
        dt, degree = controller.propose(memory, remaining)
        lands = dt >= remaining
        end = (target, 0.0) if lands else clock.after(dt)
        dt = snapped(dt, target, memory.last_step)
        stale_rtol = min(max(1e-4 * controller.rtol, 1e-13), 1e-11)
        try:
            result = self._attempt(BackwardInterpolation(degree), dt, end[0], stale_rtol)
        except ConvergenceError:
            if not controller.retry_after_failure(memory, dt, remaining):
                raise
        else:
            plan, delta, _ = result
            if controller.judge(memory, self._read_orders(), plan, delta, degree, remaining):
                if not controller.stuck:
                    self._accept(*result, end)
                    return lands or end[0] >= target
                clock.show_now()
                self._control = ControlState()
                raise ConvergenceError(
                    f"No step meets rtol={controller.rtol:g} at t = {clock.now}. Does the "
                    "solution blow up there?"
                )
            clock.show_now()
        self._system.statistics.rejected_steps += 1
        return False

    def _attempt(
        self, scheme: Scheme, dt: float, end: float, stale_rtol: float | None = None
    ) -> tuple[Plan, Floats, Floats]:
        """Solve a step, and leave `t` at its end. Return the plan, δ and the Dirichlet values."""
        clock, system, value = self._clock, self._system, self._memory["u"].value
        try:
            clock.show(end)
            self._frozen.check()
            orders = self._read_orders()
            plan = scheme.plan(self._memory, orders, dt)
            boundary_values = system.conditions.values(value)
            load = self._mean_load(plan) if plan.load_rule else None
            if plan.holds_at != 1:
                clock.show(clock.now + plan.holds_at * dt)
            delta = system.solve(plan, value, boundary_values, load, stale_rtol)
            if plan.holds_at != 1:
                clock.show(end)
            if self._memory.last_step is None and not self._warned:
                self._warned = warn_if_growing(system, orders)
        except BaseException:
            clock.show_now()
            raise
        return plan, delta, boundary_values

    def _mean_load(self, plan: Plan) -> Floats:
        load = np.zeros(len(self._values))
        for fraction, weight in plan.load_rule:
            self._clock.show(self._clock.now + fraction * plan.dt)
            load += weight * self._system.load()
        return load

    def _accept(
        self, plan: Plan, delta: Floats, boundary_values: Floats, end: tuple[float, float]
    ) -> None:
        self._memory.commit(plan, delta)
        self._memory["u"].value[self._system.conditions.dofs] = boundary_values
        self._clock.now, self._clock.carry = end
        self._system.statistics.steps += 1
        self._publish()

    def _publish(self) -> None:
        self._values[:] = self._memory["u"].value
        self._u.x.scatter_forward()
        self._publish_velocity()

    def _publish_velocity(self) -> None:
        if self._velocity:
            self._velocity.values[:] = self._memory["velocity"].value
            self._velocity.function.x.scatter_forward()
