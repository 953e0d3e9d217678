"""The one stepper for every equation in time."""

import functools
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
from .controlled_fields import controlled_fields
from .errors import ConvergenceError, number_in
from .linalg.options import SolverOptions
from .parallel import reduce_max, shared_errors
from .solvers.system import System, read_equation
from .solvers.well_posedness import warn_if_growing
from .spaces import owned_size
from .state import State
from .statistics import Statistics
from .temporal.backward_interpolation import BackwardInterpolation
from .temporal.control import ControlState, StepController
from .temporal.memory import Plan
from .temporal.scheme import Scheme
from .temporal.stencils import MAX_DEGREE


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
        self._V, self._comm = u.function_space, u.function_space.mesh.comm
        self._clock = Clock(self._comm, t, on_time)
        self._history_tol = number_in("history_tol", history_tol, 0, 0.1, "[]", "0 is exact.")
        self._scheme = BackwardInterpolation() if scheme is None else scheme
        if not isinstance(self._scheme, Scheme):
            raise TypeError(f"scheme must be a scheme object such as L1(), got {scheme!r}.")
        self._state = State(equation, u, self._clock, velocity, self._scheme, self._history_tol)
        self._system = System(equation, u, bcs, SolverOptions(petsc_options, petsc_options_prefix))
        self._restart = Restart(F, u, equation.orders, self._scheme)
        self._fields = functools.cache(functools.partial(controlled_fields, self._V, equation))
        self._warned = warn_if_growing(self._system, self._state.orders())

    @property
    def velocity(self) -> fem.Function | None:
        """A `Function` that holds u_t if some order exceeds 1, and otherwise None."""
        return self._state.velocity.function if self._state.velocity else None

    @property
    def statistics(self) -> Statistics:
        """The counts of steps, factorisations, iterations and stored vectors, as of now."""
        return replace(self._system.statistics, history_vectors=self._state.memory.vectors)

    @property
    def solver(self) -> PETSc.KSP | PETSc.SNES:
        """The PETSc KSP, or the SNES if `F` is nonlinear. It solves for the increment of `u`."""
        return self._system.solver

    def step(self, dt: float) -> None:
        """Take one step of size `dt`, and update `u` and `t`."""
        with shared_errors(self._comm):
            dt = number_in("dt", dt, 0)
        self._clock.agree("dt", dt)
        self._state.catch_up()
        end = self._clock.after(dt)
        self._step(snapped(dt, end[0], self._state.memory.last_step), end)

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
        self._state.catch_up()
        targets = self._clock.checked_times(times, self._state.memory.last_step)
        ends = np.unique(np.append(targets, self._clock.now))
        even_step = (ends[-1] - ends[0]) / max(len(ends) - 1, 1)
        if self._scheme.uniform_steps:
            previous = self._state.memory.last_step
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
        self._state.catch_up()
        clock, counts = self._clock, self._system.statistics
        snapshot = Snapshot(
            clock.now,
            clock.carry,
            counts.steps,
            counts.rejected_steps,
            self._state.control,
            self._state.memory,
        )
        self._restart.save(path, snapshot)

    def load(self, path: str | os.PathLike[str]) -> None:
        """Continue from a file that `save` wrote for this equation and mesh, on any ranks.

        A file that is damaged or does not belong raises `ValueError`, and changes nothing.
        """
        snapshot = self._restart.load(path, self._state.new_memory())
        try:
            self._clock.show(snapshot.time)
        except BaseException:
            self._clock.show_now()
            raise
        self._clock.now, self._clock.carry = snapshot.time, snapshot.carry
        counts = self._system.statistics
        counts.steps, counts.rejected_steps = snapshot.steps, snapshot.rejected_steps
        self._state.control, self._state.memory = snapshot.control, snapshot.memory
        self._state.frozen.remember()
        self._state.publish()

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
        fields = self._fields()
        return StepController(
            self._state.control, rtol, atol, degree, fields, lambda x: reduce_max(comm, x)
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
                self._state.catch_up()
                if target < clock.now:
                    clock.checked_times([target], None)
                elif controller and target > clock.now:
                    controller.state = self._state.control
                    controller.span = self._state.memory.elapsed + end - clock.now
                    while not self._controlled_step(controller, target):
                        show_progress(clock.now)
                elif target > clock.now:
                    dt, scale = target - clock.now, max(abs(start), abs(target))
                    self._step(
                        snapped(dt, scale, self._state.memory.last_step, even_step), (target, 0.0)
                    )
                show_progress(target)
                yield target

    def _step(self, dt: float, end: tuple[float, float]) -> None:
        self._scheme.check_step(self._state.memory.last_step, dt)
        self._accept(*self._attempt(self._scheme, dt, end[0]), end)

    def _controlled_step(self, controller: StepController, target: float) -> bool:
        """Try one step towards `target`, and return whether it is reached."""
        clock, memory = self._clock, self._state.memory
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
            if controller.judge(memory, self._state.orders(), plan, delta, degree, remaining):
                if not controller.stuck:
                    self._accept(*result, end)
                    return lands or end[0] >= target
                clock.show_now()
                self._state.control = ControlState()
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
        clock, system, value = self._clock, self._system, self._state.memory["u"].value
        try:
            clock.show(end)
            self._state.frozen.check()
            orders = self._state.orders()
            plan = scheme.plan(self._state.memory, orders, dt)
            boundary_values = system.conditions.values(value)
            load = self._mean_load(plan) if plan.load_rule else None
            if plan.holds_at != 1:
                clock.show(clock.now + plan.holds_at * dt)
            delta = system.solve(plan, value, boundary_values, load, stale_rtol)
            if plan.holds_at != 1:
                clock.show(end)
            if self._state.memory.last_step is None and not self._warned:
                self._warned = warn_if_growing(system, orders)
        except BaseException:
            clock.show_now()
            raise
        return plan, delta, boundary_values

    def _mean_load(self, plan: Plan) -> Floats:
        load = np.zeros(owned_size(self._V))
        for fraction, weight in plan.load_rule:
            self._clock.show(self._clock.now + fraction * plan.dt)
            load += weight * self._system.load()
        return load

    def _accept(
        self, plan: Plan, delta: Floats, boundary_values: Floats, end: tuple[float, float]
    ) -> None:
        self._state.memory.commit(plan, delta)
        self._state.memory["u"].value[self._system.conditions.dofs] = boundary_values
        self._clock.now, self._clock.carry = end
        self._system.statistics.steps += 1
        self._state.publish()
