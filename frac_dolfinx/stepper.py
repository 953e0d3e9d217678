"""The one stepper for every equation in time."""

import functools
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from petsc4py import PETSc

import ufl
from dolfinx import fem

from .adjoint.controls import Gradient
from .adjoint.time_dependent import RunGradients
from .assembly.bounds import GivenBounds
from .checkpoint.identity import Identity
from .checkpoint.restart import Contents, Restart
from .common.calls import public_call
from .common.errors import number_in
from .common.parallel import on_any_rank, shared_errors
from .common.statistics import Statistics
from .control.rollback import Rollback
from .control.run import ControlledRun
from .control.scans.scans import Scans
from .control.state import ControlState
from .control.tolerance import Tolerance
from .language.algebra.event_functions import find_event_functions
from .language.types import Data
from .linalg.options import SolverOptions
from .solvers.read_equation import read_equation
from .spaces.dofs import checked_conditions
from .stepping.clock import progress_bar, snapped
from .stepping.engine import Engine, Problem, Schedule
from .stepping.velocity import InitialVelocity
from .temporal.scheme import Scheme
from .temporal.schemes.backward_interpolation import BackwardInterpolation
from .temporal.stencils import MAX_DEGREE


class TimeStepper:
    """Advances F(u, D^a u, J^b u, t; v) = 0 in time.

    The memory starts at the values of `t` and `u` when the first step is taken. A `Constant` or a
    `Function` that changes between steps is picked up. An edit to `u` is an impulse under whole
    orders; under a fractional one it replaces the result of the last step, unless `jump` is
    called. After any exception, Ctrl-C included, the stepper stands at its last accepted step.

    Args:
        F: The residual: a UFL form with time operators and nonlocal terms. It may be nonlinear.
        u: The unknown, holding the initial value.
        t: The time, a scalar `fem.Constant`.
        bcs: Dirichlet conditions. They hold at the end of each step.
        bounds: (lower, upper), each None, a number, a `Function` or an expression of x and t. They
            hold at the dofs, at the end of each step.
        velocity: u_t at the start, for orders above 1: a `Function`, or a callable of x to
            interpolate. The default is zero.
        scheme: The time scheme. The default is `BackwardInterpolation(degree=2)`.
        history_tol: Relative accuracy of the compressed memory. 0 keeps every step.
        on_time: Called with the time whenever the stepper moves `t`.
        on_step: Called with the time after every accepted step. Its effects cannot be undone,
            so under `rtol` a run with `on_step` is never repeated to reduce its error.
        petsc_options: Options for `solver`.
        petsc_options_prefix: The prefix of those options in PETSc's database.
    """

    def __init__(
        self,
        F: ufl.Form,
        u: fem.Function,
        t: fem.Constant,
        *,
        bcs: Iterable[fem.DirichletBC] = (),
        bounds: GivenBounds = None,
        velocity: InitialVelocity = None,
        scheme: Scheme | None = None,
        history_tol: float = 1e-9,
        on_time: Callable[[float], object] | None = None,
        on_step: Callable[[float], object] | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
    ) -> None:
        equation = read_equation(F, u, t)
        self._V, self._comm = u.function_space, u.function_space.mesh.comm
        self._history_tol = number_in("history_tol", history_tol, 0, 0.1, "[]", "0 is exact.")
        self._scheme = BackwardInterpolation() if scheme is None else scheme
        if not isinstance(self._scheme, Scheme):
            raise TypeError(f"scheme must be a scheme object such as L1(), got {scheme!r}.")
        self._problem = Problem(
            F,
            equation,
            u,
            t,
            checked_conditions(self._V, bcs),
            bounds,
            velocity,
            self._scheme,
            self._history_tol,
            on_time,
            on_step,
            SolverOptions(petsc_options, petsc_options_prefix),
        )
        self._engine = engine = Engine(self._problem)
        self._clock, self._system, self._state = engine.clock, engine.system, engine.state
        self._control, self._is_in_gradient = ControlState(), False
        self._restart = Restart(self._V, Identity(F, u, equation, self._scheme), self._state)

    @property
    def velocity(self) -> fem.Function | None:
        """A `Function` that holds u_t if some order exceeds 1, and otherwise None."""
        return self._state.velocity.function if self._state.velocity else None

    @property
    def statistics(self) -> Statistics:
        """The counts of steps, factorisations, iterations and stored vectors, as of now."""
        engine = self._gradients.engine if self._is_in_gradient else self._engine
        memories = filter(None, (engine.state.memory, engine.state.error))
        return replace(engine.system.statistics, history_vectors=sum(m.vectors for m in memories))

    @property
    def solver(self) -> PETSc.KSP | PETSc.SNES:
        """The PETSc KSP, or the SNES if `F` is nonlinear. It solves for the increment of `u`."""
        return self._system.solver

    def step(self, dt: float) -> None:
        """Take one step of size `dt`, and update `u` and `t`."""
        with public_call(self._comm):
            with shared_errors(self._comm):
                dt = number_in("dt", dt, 0)
            self._clock.check_same_on_ranks("dt", dt)
            self._catch_up()
            end = self._clock.after(dt)
            self._control.rollback = None
            self._engine.step(snapped(dt, end.time, self._state.memory.last_step), end)

    def jump(self) -> None:
        """Declare the edit just made to `u` a jump, which does not enter the memory of `Dt`."""
        with public_call(self._comm):
            self._catch_up(is_jump=True)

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
                steps and degrees so that the error at `times` is below rtol · max|u| + atol in
                each field. It warns with `AccuracyWarning` if its estimate of that error stays
                above three tolerances.
            atol: The absolute part of that tolerance. The default is 0.
            progress: Whether rank 0 shows a bar. By default it does so on a terminal, once the
                run has taken two seconds.
        """
        with public_call(self._comm):
            arrivals = self._plan_run(times, rtol, atol, progress)

        def advance() -> Iterator[float]:
            while True:
                with public_call(self._comm):
                    time = next(arrivals, None)
                if time is None:
                    return
                yield time

        return advance()

    def run(
        self,
        times: Iterable[float],
        *,
        rtol: float | None = None,
        atol: float | None = None,
        progress: bool | None = None,
    ) -> None:
        """Step through all of `times` without yielding. The arguments are those of `steps`."""
        with public_call(self._comm):
            for _ in self._plan_run(times, rtol, atol, progress):
                pass

    def gradient(
        self,
        J: ufl.Form,
        controls: Iterable[Data],
        times: Iterable[float],
        *,
        observed: Iterable[float] | None = None,
    ) -> tuple[float, list[Gradient]]:
        """Return the sum of `J` over some times, and its exact gradient for these steps.

        It takes one step for each interval, from the start, and goes back once by the adjoint.
        The stepper, `u`, `t` and the data are then as they were.

        Args:
            J: A functional of u, t and data. Measured data reach it through `on_time`.
            controls: `Constant`s and `Function`s of `F` or `J`, orders among them; `u` for the
                initial value, and the `Function` given as `velocity`.
            times: As for `run`.
            observed: Some of `times`. The default is the last.

        Returns:
            The value, and for each control its gradient: an array in a `Constant`'s shape, or a
            `Function` with the derivative by each dof.
        """
        with public_call(self._comm):
            self._is_in_gradient = True
            try:
                return self._gradients(J, controls, times, observed)
            finally:
                self._is_in_gradient = False

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `u`, `t` and the memory to one file, which replaces any earlier one atomically."""
        if self._is_in_gradient:
            raise ValueError("A gradient's run cannot be saved: take save out of on_step for it.")
        with public_call(self._comm):
            state, counts = self._state, self._system.statistics
            self._catch_up()
            state.follow_frozen_data(state.memory)
            contents = Contents(state.snapshot(counts.steps), self._control, counts.rejected_steps)
            self._restart.save(path, contents)

    def load(self, path: str | os.PathLike[str]) -> None:
        """Continue from a file that `save` wrote for this equation and mesh, on any ranks.

        A file that is damaged or does not belong raises `ValueError`, and changes nothing.
        """
        with public_call(self._comm):
            snapshot, control, rejected_steps = self._restart.load(path)
            self._control.assign(control)
            counts = self._system.statistics
            counts.steps, counts.rejected_steps = snapshot.steps, rejected_steps

    def _catch_up(self, is_jump: bool = False) -> None:
        """Apply what the user has done to `u` and `t` since the last step."""
        self._control.catch_up(self._state, is_jump)

    @functools.cached_property
    def _gradients(self) -> RunGradients:
        return RunGradients(self._problem, self._state)

    @functools.cached_property
    def _rollback(self) -> Rollback:
        equation, bounds = self._problem.equation, self._system.bounds
        of_bounds = [item for item in bounds.data if item is not equation.time] if bounds else []
        return Rollback(self._engine, self._control, equation.data + of_bounds)

    @functools.cached_property
    def _scans(self) -> Scans:
        equation, bounds = self._problem.equation, self._system.bounds
        in_bounds = find_event_functions(bounds.expressions, equation.time, {}) if bounds else []
        in_bounds = [function._replace(is_bound=True) for function in in_bounds]
        return Scans(equation.event_functions + in_bounds, self._system.fields)

    def _controlled_run(self, rtol: float | None, atol: float | None) -> ControlledRun | None:
        """Check the tolerance, and return error control for it, or None for fixed steps."""
        if rtol is None:
            if atol is not None:
                raise ValueError("atol needs rtol, which is what turns error control on.")
            return None
        with shared_errors(self._comm):
            rtol = number_in("rtol", rtol, 1e-12, 1, "[)")
            atol = 0.0 if atol is None else number_in("atol", atol, 0, ends="[)")
        self._clock.check_same_on_ranks("The tolerance", rtol, atol)
        if not isinstance(self._scheme, BackwardInterpolation):
            raise ValueError(
                f"{self._scheme} has no error control. Use BackwardInterpolation() with rtol."
            )
        if rtol < self._history_tol / 10:
            raise ValueError(
                f"rtol={rtol:g} is out of reach with history_tol={self._history_tol:g}: build the "
                "stepper with a history_tol of at most rtol."
            )
        max_degree = 1 if self._scheme.degree == 1 else MAX_DEGREE
        return ControlledRun(
            self._engine,
            self._control,
            self._rollback,
            self._scans,
            Tolerance(rtol, atol),
            max_degree,
        )

    def _plan_run(
        self, times: Iterable[float], rtol: float | None, atol: float | None, progress: bool | None
    ) -> Iterator[float]:
        """Check the arguments of a run at once, and return the iterator that takes its steps."""
        control = self._controlled_run(rtol, atol)
        self._catch_up()
        return self._reach(self._engine.schedule(times, bool(control)), control, progress)

    def _reach(
        self, schedule: Schedule, control: ControlledRun | None, progress: bool | None
    ) -> Iterator[float]:
        clock, state, (start, end) = self._clock, self._state, schedule.ends[[0, -1]].tolist()
        with progress_bar(self._comm, progress, start, end) as show_progress:
            for target in schedule.targets.tolist():
                # Before the first step, a moved t would silently become the start.
                if state.memory.last_step is None and on_any_rank(self._comm, clock.was_moved):
                    raise clock.moved_t_error()
                self._catch_up()
                if target < clock.now:
                    clock.checked_times([target], None)
                elif control and target > clock.now:
                    control.reach(target, end, show_progress)
                elif target > clock.now:
                    self._control.rollback = None
                    self._engine.step_to(target, schedule)
                show_progress(target)
                yield target
