"""The one stepper for every equation in time."""

import functools
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from petsc4py import PETSc

import numpy as np

import ufl
from dolfinx import fem

from .adjoint.controls import Gradient
from .adjoint.time_dependent import RunGradients
from .assembly.bounds import GivenBounds
from .checkpoint.identity import Identity
from .checkpoint.restart import Contents, Restart
from .common.arrays import Floats
from .common.calls import public_call
from .common.errors import number_in
from .common.interrupts import handle_deferred_signals
from .common.parallel import on_any_rank, shared_errors
from .common.statistics import Statistics
from .control.options import RunOptions
from .control.rollback import Rollback
from .control.run import ControlledRun
from .control.scans.scans import Scans
from .control.state import ControlState
from .language.algebra.event_functions import find_event_functions
from .language.types import Data, Expr
from .linalg.options import SolverOptions
from .output.recorder import Outputs, Recorder
from .projection.qualification import Qualification
from .projection.run import ProjectedRun
from .solvers.read_equation import read_equation
from .spaces.dofs import checked_conditions
from .stepping.clock import progress_bar, snapped
from .stepping.engine import Engine, Problem, Schedule
from .stepping.step import Step
from .stepping.velocity import InitialVelocity
from .temporal.scheme import Scheme
from .temporal.schemes.backward_interpolation import BackwardInterpolation


class TimeStepper:
    r"""Advances an equation with time operators, step by step.

    The stepper finds :math:`u(t)` such that, for all test functions :math:`v`,

    .. math:: F(u, D^a u, J^b u, t; v) = 0,

    where :math:`D^a` and :math:`J^b` stand for any number of `Dt`, `Jt` and `Convolution` terms.
    The values that `t` and `u` hold when the first step is taken are the start time and the initial
    value. After any exception, Ctrl-C included, the stepper stands at its last accepted step.

    Args:
        F: The residual, which may be nonlinear: a UFL form with time operators, plus any terms
            `A(w, v)` of space operators. Its integrals use the quadrature rules and the mesh tags
            that DOLFINx would give the same form.
        u: The unknown: the `fem.Function` that `F` is written in. Each step updates it.
        t: The time, a scalar `fem.Constant`. Each step updates it, so every stepper needs its own.
        bcs: Dirichlet conditions, by default none. They hold at the end of each step.
        bounds: A pair (lower, upper) of bounds on the dof values of `u`, by default none. Each
            bound is None, a number, a `fem.Function` or an expression of x and t. The bounds hold
            at the end of each step.
        velocity: The initial value of :math:`u_t`, by default zero: a `fem.Function`, or a Python
            function of x to interpolate. Pass it only if the equation has an order above 1, or a
            `Dt(u)` inside another `Dt`.
        scheme: The time scheme. The default is `BackwardInterpolation(degree=2)`.
        history_tol: The relative accuracy, from 0 to 0.1, to which the stored past of the time
            operators is compressed. The default is 1e-9. With 0, every step is kept.
        on_time: A function that the stepper calls with the new time whenever it changes `t`, also
            for trial steps and when it goes back. Use it to set data that depend on time.
        on_step: A function that the stepper calls with the time after every accepted step. The
            function may edit `u`, and call `jump` or `save`. Its effects cannot be undone, so
            error control never repeats a run that has an `on_step`.
        petsc_options: A dictionary of options for the PETSc object `solver`. By default the
            package chooses the solver.
        petsc_options_prefix: The prefix of the solver's options in PETSc's database. By default
            each stepper gets a different prefix.

    Example:
        Solve :math:`D^{1/2} u = u_{xx} / \pi^2` from :math:`u = \sin \pi x`. The exact maximum at
        :math:`t = 1` is :math:`e \, \mathrm{erfc}(1) = 0.4276`.

        >>> u.interpolate(lambda x: np.sin(np.pi * x[0]))
        >>> F = (frac.Dt(u, 0.5) * v + u.dx(0) * v.dx(0) / np.pi**2) * ufl.dx
        >>> stepper = frac.TimeStepper(F, u, t, bcs=bcs)
        >>> stepper.run([1.0], rtol=1e-4)
        >>> print(f"{u.x.array.max():.2f}")
        0.43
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
        self._declared: tuple[bytes, float] | None = None
        self._restart = Restart(self._V, Identity(F, u, equation, self._scheme), self._state)

    @property
    def velocity(self) -> fem.Function | None:
        """A `fem.Function` with the present :math:`u_t`, or None if the equation takes no velocity.

        An equation takes a velocity if it has an order above 1, or a `Dt(u)` inside another `Dt`.
        Do not edit the function once a step has been taken.
        """
        return self._state.velocity.function if self._state.velocity else None

    @property
    def statistics(self) -> Statistics:
        """The `Statistics` of the work so far, such as the number of steps."""
        engine = self._gradients.engine if self._is_in_gradient else self._engine
        return replace(engine.system.statistics, history_vectors=engine.state.history_vectors)

    @property
    def solver(self) -> PETSc.KSP | PETSc.SNES:
        """The PETSc `KSP` that solves each step, or the `SNES` if the residual is nonlinear.

        The solver's unknown is the increment of `u` over the step. Settings that you make on the
        solver stay in force. Its monitors see every iteration, and do not change the result.
        """
        return self._system.solver

    def step(self, dt: float) -> None:
        """Take one step without error control, and update `u` and `t`.

        Args:
            dt: The size of the step, a positive number.

        Example:
            >>> stepper = frac.TimeStepper((frac.Dt(u) - 2) * v * ufl.dx, u, t)
            >>> stepper.step(0.25)
            >>> print(float(t), f"{u.x.array[0]:.2f}")
            0.25 0.50
        """
        with public_call(self._comm):
            with shared_errors(self._comm):
                dt = number_in("dt", dt, 0)
            self._clock.check_same_on_ranks("dt", dt)
            self._catch_up()
            end = self._clock.after(dt)
            self._control.rollback = None
            self._engine.step(snapped(dt, end.time, self._state.memory.last_step), end)

    def jump(self) -> None:
        """Declare that the edit just made to `u` is an instantaneous jump, such as a reset.

        The run continues from the edited values. The jump does not enter the memory of any `Dt`,
        whatever its order, and not even in the equation of another field. Like the initial value,
        the jump has no effect if `u` appears only under integrals, as in `Dt(Jt(u, a))`.

        Example:
            Under :math:`D^{1/2} u = 0`, the solution stays at the value to which it jumps.

            >>> stepper = frac.TimeStepper(frac.Dt(u, 0.5) * v * ufl.dx, u, t)
            >>> stepper.step(0.1)
            >>> u.x.array[:] += 1
            >>> stepper.jump()
            >>> stepper.step(0.1)
            >>> print(f"{u.x.array[0]:.2f}")
            1.00
        """
        with public_call(self._comm):
            self._catch_up(is_jump=True)

    def steps(
        self,
        times: Iterable[float],
        *,
        rtol: float | None = None,
        atol: float | Iterable[float] | None = None,
        breakpoints: Iterable[float] = (),
        max_step: float | None = None,
        progress: bool | None = None,
    ) -> Iterator[float]:
        r"""Return an iterator that advances `u` to each of `times`, and yields that time.

        Without `rtol`, the stepper takes one step to each time. With `rtol`, the stepper chooses
        the sizes and the polynomial degrees of its steps. It aims to keep the time-stepping error
        of each field, at each of `times`, below

        .. math:: \mathrm{atol} + \mathrm{rtol} \cdot \max |u|.

        The stepper gives an `AccuracyWarning` if its error estimate stays above three times that
        tolerance.

        With `rtol`, a linear equation with constant matrices is projected onto a small basis, if
        the run starts from the initial value and the stepper has no callback. The whole run is then
        solved before the first time is yielded, and `statistics.basis_vectors` is positive.

        Args:
            times: A sequence of times that do not decrease. A time that equals the present value
                of `t` is yielded without a step.
            rtol: The relative tolerance, in [1e-12, 1) and at least a tenth of `history_tol`. The
                default, None, turns error control off. Only the schemes `BackwardInterpolation`
                and `L1` have error control.
            atol: The absolute tolerance, in the units of `u`: one number, or one for each field.
                It needs `rtol`, and is 0 by default.
            breakpoints: The times at which the data jump or have a kink, by default none. A step
                ends at each of them, and at those of every `TimeFunction`. They need `rtol`.
            max_step: The longest step allowed, by default no limit. It needs `rtol`. Give it if
                the data have pulses whose times you do not know.
            progress: Whether rank 0 shows a progress bar. By default the bar appears on a terminal
                once the run has taken two seconds.

        Example:
            Follow the solution :math:`e^{-t}` of :math:`u' + u = 0`.

            >>> u.x.array[:] = 1
            >>> stepper = frac.TimeStepper((frac.Dt(u) + u) * v * ufl.dx, u, t)
            >>> for time in stepper.steps([1.0, 2.0], rtol=1e-5):
            ...     print(time, f"{u.x.array[0]:.3f}")
            1.0 0.368
            2.0 0.135
        """
        with public_call(self._comm):
            arrivals = self._plan_run(
                times, RunOptions(rtol, atol, breakpoints, max_step), progress
            )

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
        atol: float | Iterable[float] | None = None,
        breakpoints: Iterable[float] = (),
        max_step: float | None = None,
        progress: bool | None = None,
    ) -> None:
        """Advance `u` through all of `times` in one call. The arguments are those of `steps`.

        Example:
            >>> stepper = frac.TimeStepper((frac.Dt(u, 0.5) - 1) * v * ufl.dx, u, t)
            >>> stepper.run(np.linspace(0, 1, 21))
            >>> stepper.statistics.steps
            20
        """
        with public_call(self._comm):
            for _ in self._plan_run(times, RunOptions(rtol, atol, breakpoints, max_step), progress):
                pass

    def record(
        self,
        quantity: Any,
        times: Iterable[float],
        *,
        points: Any = None,
        rtol: float | None = None,
        atol: float | Iterable[float] | None = None,
        breakpoints: Iterable[float] = (),
        max_step: float | None = None,
        progress: bool | None = None,
    ) -> Any:
        """Advance `u` through `times` like `run`, and return a quantity at each of those times.

        Under `rtol`, only the last time has to end a step. The values at the other times come from
        the polynomial that interpolates `u` within each step.

        A quantity may hold the time operators that `evaluate` allows. At the start of a run, where
        a time derivative is not yet known, it takes its value from the end of the first step.

        Args:
            quantity: A UFL functional such as `u * ufl.dx`, or an expression to evaluate at
                `points`, or a list of these.
            times: A sequence of times that do not decrease.
            points: A row of coordinates for each point, the same on all ranks. In 1D, a list of
                numbers will do. Where an expression jumps between cells, the cells are averaged.
            rtol: As for `steps`.
            atol: As for `steps`.
            breakpoints: As for `steps`.
            max_step: As for `steps`.
            progress: As for `steps`.

        Returns:
            An array, the same on all ranks, whose first axis is the time. For an expression, the
            second axis is the point, and any further axes are the expression's components. A list
            of quantities gives a list of arrays.

        Example:
            Read two sensors and the total heat in a rod that starts from a sine.

            >>> u.interpolate(lambda x: np.sin(np.pi * x[0]))
            >>> F = (frac.Dt(u, 0.5) * v + u.dx(0) * v.dx(0)) * ufl.dx
            >>> stepper, times = frac.TimeStepper(F, u, t, bcs=bcs), np.linspace(0, 1, 101)
            >>> outputs = [u, u * ufl.dx]
            >>> sensors, heat = stepper.record(outputs, times, points=[0.25, 0.5], rtol=1e-4)
            >>> print(sensors.shape, heat.shape, f"{sensors[-1, 1]:.3f}")
            (101, 2) (101,) 0.057
        """
        is_list = isinstance(quantity, list | tuple)
        with public_call(self._comm):
            self._catch_up()
            times = self._clock.checked_times(times, self._state.memory.last_step)
            wanted = list(quantity) if is_list else [quantity]
            recorder = Recorder(self._outputs, wanted, points, times)
            options = RunOptions(rtol, atol, breakpoints, max_step)
            control, projection = self._controlled_run(options, times, recorder.during)
            schedule = self._engine.schedule(times[-1:] if control else times, bool(control))
            recorder.at_present()
            if (
                projection
                and times[-1] > self._clock.now
                and (solution := projection.solve(schedule.ends))
            ):
                recorder.along(solution)
                projection.move_to(float(times[-1]))
            else:
                for _ in self._reach(schedule, control, None, progress):
                    self._catch_up()
                    recorder.at_present()
        return recorder.results if is_list else recorder.results[0]

    def evaluate(self, expr: Expr, V: fem.FunctionSpace) -> fem.Function:
        """Return an expression at the present step, as a new `fem.Function`.

        The expression may hold the time operators that `F` has in integrals over cells. If `F` has
        a derivative of `u` of an order below 1, the expression may also hold `Dt` of any order up
        to 1 on a linear map of `u` that is constant in time. Any other time operator is refused.

        Args:
            expr: A UFL expression of `u`, its time operators, x, t and known data.
            V: The space into which the expression is interpolated. At a node where the expression
                jumps between cells, as a gradient does, the cells' values are averaged.

        Example:
            In the creep test :math:`D^{1/2} u + u = 1`, the dashpot carries the stress
            :math:`D^{1/2} u`, which is 0.4276 at time 1.

            >>> stepper = frac.TimeStepper((frac.Dt(u, 0.5) + u - 1) * v * ufl.dx, u, t)
            >>> stepper.run([1.0], rtol=1e-5)
            >>> print(f"{stepper.evaluate(frac.Dt(u, 0.5), V).x.array[0]:.4f}")
            0.4276
        """
        with public_call(self._comm):
            self._refuse_in_gradient("evaluate")
            self._catch_up()
            return self._outputs.field(expr, V)

    def reset(self) -> None:
        """Return `t`, `u` and the velocity to their values before the first step.

        The stepper forgets its memory and its statistics, and keeps its compiled forms and its
        matrices. So a parameter study can set a `fem.Constant` and run again at no further cost.

        Example:
            >>> u.x.array[:], rate = 1, fem.Constant(msh, 1.0)
            >>> stepper = frac.TimeStepper((frac.Dt(u) + rate * u) * v * ufl.dx, u, t)
            >>> for rate.value in (1.0, 2.0):
            ...     stepper.reset()
            ...     stepper.run([1.0], rtol=1e-5)
            ...     print(f"{u.x.array[0]:.3f}")
            0.368
            0.135
        """
        with public_call(self._comm):
            self._refuse_in_gradient("reset")
            self._engine.reset()
            self._control.assign(ControlState())

    def _refuse_in_gradient(self, method: str) -> None:
        if self._is_in_gradient:
            raise ValueError(f"During a gradient's run, on_step cannot call {method}.")

    def gradient(
        self,
        J: ufl.Form,
        controls: Iterable[Data],
        times: Iterable[float],
        *,
        observed: Iterable[float] | None = None,
    ) -> tuple[float, list[Gradient]]:
        r"""Run from the start, and return a functional of the solution with its gradient.

        For the controls :math:`m` and the observed times :math:`t_k`, the results are

        .. math:: S(m) = \sum_k J(u(t_k), t_k, m) \quad \text{and} \quad \frac{dS}{dm}.

        The method takes one step to each of `times`, and then solves the adjoint equation backwards
        once. The gradient is exact for those steps. Afterwards the stepper, `u`, `t` and the data
        are as they were before the call.

        The stepper must stand at the start, have no `bounds`, and use the scheme
        `BackwardInterpolation` or `L1`.

        Args:
            J: The functional: a UFL form of `u`, `t` and known data, without a test function. To
                compare with measurements, put a `TimeFunction` into `J`.
            controls: The `fem.Constant` and `fem.Function` objects in `F` or `J` by which to
                differentiate, orders of `Dt` included. Pass `u` for the initial value, and the
                function that was given as `velocity` for the initial velocity.
            times: The times at which the steps end, as for `run` without `rtol`.
            observed: Those of `times` at which `J` is summed. The default is the last time alone.

        Returns:
            The sum :math:`S`, and a list with one gradient for each control. The gradient by a
            `fem.Constant` is an array of the constant's shape. The gradient by a `fem.Function` is
            a function that holds the derivative by each dof value.

        Example:
            The solution of :math:`u' + k u = 0` from :math:`u = 1` is :math:`e^{-k}` at time 1.

            >>> u.x.array[:], k = 1, fem.Constant(msh, 1.0)
            >>> stepper = frac.TimeStepper((frac.Dt(u) + k * u) * v * ufl.dx, u, t)
            >>> value, (by_k,) = stepper.gradient(u * ufl.dx, [k], np.linspace(0, 1, 101))
            >>> print(f"{value:.3f} {by_k:.3f}")
            0.368 -0.368
        """
        with public_call(self._comm):
            self._is_in_gradient = True
            try:
                return self._gradients(J, controls, times, observed)
            finally:
                self._is_in_gradient = False

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `u`, `t` and the stored past of the time operators to one restart file.

        Args:
            path: The file to write. An earlier file of that name is replaced atomically.

        Raises:
            OSError: The file cannot be written.
        """
        if self._is_in_gradient:
            raise ValueError("A gradient's run cannot be saved: take save out of on_step for it.")
        with public_call(self._comm):
            state, counts = self._state, self._system.statistics
            self._catch_up()
            state.follow_frozen_data(state.memory)
            contents = Contents(state.snapshot(counts.steps), self._control, counts.rejected_steps)
            self._restart.save(path, contents)

    def load(self, path: str | os.PathLike[str]) -> None:
        """Continue from a restart file that `save` wrote for the same equation and mesh.

        Args:
            path: The file to read. It may have been written by a different number of MPI ranks.

        Raises:
            ValueError: The file is damaged, or belongs to another problem. Nothing is changed.
            OSError: The file cannot be opened.

        Example:
            >>> stepper = frac.TimeStepper((frac.Dt(u, 0.5) - 1) * v * ufl.dx, u, t)
            >>> stepper.step(0.5)
            >>> stepper.save("run.restart")
            >>> stepper.step(0.5)
            >>> stepper.load("run.restart")
            >>> float(t)
            0.5
        """
        with public_call(self._comm):
            self._state.note_start()
            snapshot, control, rejected_steps = self._restart.load(path)
            self._control.assign(control)
            counts = self._system.statistics
            counts.steps, counts.rejected_steps = snapshot.steps, rejected_steps
            counts.basis_vectors = 0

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

    @functools.cached_property
    def _qualification(self) -> Qualification:
        return Qualification(self._problem, self._engine)

    @functools.cached_property
    def _outputs(self) -> Outputs:
        return Outputs(self._problem.u, self._state)

    def _controlled_run(
        self, options: RunOptions, outputs: Floats, observe: Callable[[Step], object] | None = None
    ) -> tuple[ControlledRun | None, ProjectedRun | None]:
        """Check the options, and return the two ways to meet them, or None for each that cannot.

        These are ordinary steps under error control, and projection onto a small basis.
        """
        if (checked := options.checked(self._problem, self._engine)) is None:
            return None, None
        tolerance, landmarks, max_degree = checked
        # A repeated run must not go back to steps that had other breakpoints or another max_step.
        declared = landmarks.breakpoints.tobytes(), landmarks.max_step
        if self._declared not in (None, declared):
            self._control.rollback = None
        self._declared = declared
        landmarks = landmarks._replace(outputs=outputs)
        control = ControlledRun(
            self._engine,
            self._control,
            self._rollback,
            self._scans,
            tolerance,
            max_degree,
            landmarks,
            observe,
        )
        # The degree 1 is an explicit request for the L1 scheme.
        if max_degree == 1 or not self._qualification.holds:
            return control, None
        return control, ProjectedRun(
            self._problem, self._engine, self._qualification, self._scans, tolerance, landmarks
        )

    def _plan_run(
        self, times: Iterable[float], options: RunOptions, progress: bool | None
    ) -> Iterator[float]:
        """Check the arguments of a run at once, and return the iterator that takes its steps."""
        control, projection = self._controlled_run(options, np.zeros(0))
        self._catch_up()
        schedule = self._engine.schedule(times, bool(control))
        return self._reach(schedule, control, projection, progress)

    def _reach(
        self,
        schedule: Schedule,
        control: ControlledRun | None,
        projection: ProjectedRun | None,
        progress: bool | None,
    ) -> Iterator[float]:
        clock, state, (start, end) = self._clock, self._state, schedule.ends[[0, -1]].tolist()
        with progress_bar(self._comm, progress, start, end) as show_progress:
            for target in schedule.targets.tolist():
                # Before the first step, a moved t would silently become the start.
                if not state.has_started and on_any_rank(self._comm, clock.was_moved):
                    raise clock.moved_t_error()
                if not (projection and projection.continues()):
                    self._catch_up()
                if target < clock.now:
                    clock.checked_times([target], None)
                elif projection and target > clock.now and projection.solve(schedule.ends):
                    projection.move_to(target)
                    handle_deferred_signals(self._comm)
                elif control and target > clock.now:
                    control.reach(target, end, show_progress)
                elif target > clock.now:
                    self._control.rollback = None
                    self._engine.step_to(target, schedule)
                show_progress(target)
                yield target
