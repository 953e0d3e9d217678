"""Build the solver objects of a time-dependent problem, and take fixed time steps."""

import functools
import warnings
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

import ufl
from dolfinx import fem

from ..assembly.bounds import GivenBounds
from ..common.arrays import Floats
from ..common.errors import AccuracyWarning
from ..language.equation import Equation
from ..linalg.options import SolverOptions
from ..solvers.read_equation import read_equation
from ..solvers.system import System
from ..spaces.fields import Fields
from ..temporal.scheme import Scheme
from .clock import Clock, Instant, snapped
from .impulses import Impulses
from .rounding_warning import FIXED_STEP_TOLERANCE, RoundingWarning
from .state import State
from .step import Step
from .step_solver import StepSolver
from .velocity import InitialVelocity


class Problem(NamedTuple):
    """The arguments of a `TimeStepper`, with its residual split into terms."""

    F: ufl.Form
    equation: Equation
    u: fem.Function
    t: fem.Constant
    bcs: tuple[fem.DirichletBC, ...]
    bounds: GivenBounds
    velocity: InitialVelocity
    scheme: Scheme
    history_tol: float
    on_time: Callable[[float], object] | None
    on_step: Callable[[float], object] | None
    options: SolverOptions


class Schedule(NamedTuple):
    """The times that the user has requested, after they have been checked.

    Attributes:
        targets: The requested times.
        ends: The present time, followed by the distinct later targets.
        even_step: The mean distance between neighbouring `ends`.
    """

    targets: Floats
    ends: Floats
    even_step: float


class Engine:
    """Owns the objects that solve a time-dependent problem, and takes fixed time steps.

    Attributes:
        equation: The residual, split into terms.
        data: The `Constant`s and `Function`s of F, of the bounds and of the Dirichlet conditions.
        clock: Keeps the current time, and sets the user's `Constant` t.
        system: The algebraic system that is solved in each time step.
        state: The stored histories of u and of the other operands of time operators.
        step_solver: Solves and accepts steps.
    """

    def __init__(self, problem: Problem) -> None:
        F, equation, u, t, bcs, bounds, velocity, scheme, tol, on_time, on_step, options = problem
        self.equation, self._scheme = equation, scheme
        self.clock = Clock(u.function_space.mesh.comm, t, on_time)
        self.system = system = System(equation, u, Fields(u.function_space), bcs, options, bounds)
        self.data = equation.data + (system.bounds.data if system.bounds else [])
        self.data += [bc.g for bc in bcs]
        self.clock.follow(self.data)
        read = functools.partial(read_equation, F, u, t)
        self.state = state = State(equation, read, u, system, self.clock, velocity, scheme, tol)
        self.step_solver = StepSolver(state, system, on_step)
        self._watch_for_inaccuracy()

    def _watch_for_inaccuracy(self) -> None:
        self._rounding = RoundingWarning(self.state, self.system)
        self._impulses = Impulses(self.state, self.system, self._scheme)

    def reset(self) -> None:
        """Return to the state before the first step, keeping all that is compiled or assembled."""
        self.state.reset()
        self.system.reset()
        self.step_solver.rounding_carry = 0.0
        self._watch_for_inaccuracy()

    def schedule(self, times: Iterable[float], is_controlled: bool = False) -> Schedule:
        """Validate the requested times; warn if the whole run would be a single fixed step."""
        last_step = self.state.memory.last_step
        targets = self.clock.checked_times(times, last_step)
        ends = np.unique(np.append(targets, self.clock.now))
        if last_step is None and len(ends) == 1 and len(targets):
            self.clock.refuse_skipping()
        schedule = Schedule(targets, ends, float(ends[-1] - ends[0]) / max(len(ends) - 1, 1))
        if self._scheme.uniform_steps:
            self._check_steps(schedule)
        if last_step is None and len(ends) == 2 and not is_controlled and self.equation.has_time:
            warnings.warn(
                f"This run goes from t = {ends[0]:g} to {ends[1]:g} in a single step. Give rtol, "
                "or all the times, as np.linspace does. For one step on purpose, use step(dt).",
                AccuracyWarning,
                stacklevel=4,
            )
        return schedule

    def _check_steps(self, schedule: Schedule) -> None:
        previous, (_, ends, even_step) = self.state.memory.last_step, schedule
        for dt in np.diff(ends):
            dt = snapped(dt, np.abs(ends[[0, -1]]).max(), previous, even_step)
            self._scheme.check_step(previous, dt)
            previous = dt

    def step_to(self, target: float, schedule: Schedule) -> Step:
        """Advance to `target`, the next of the requested times, in a single time step."""
        _, ends, even_step = schedule
        dt, scale = target - self.clock.now, max(abs(ends.item(0)), abs(target))
        dt = snapped(dt, scale, self.state.memory.last_step, even_step)
        return self.step(dt, Instant(target), ends_run=target == ends.item(-1))

    def step(self, dt: float, end: Instant, ends_run: bool = False) -> Step:
        """Solve and accept one time step of the given size `dt`, without error control.

        Any running estimate of the global error is discarded, since it would omit this step.
        """
        self._scheme.check_step(self.state.memory.last_step, dt)
        self.step_solver.accept(step := self.step_solver.solve(self._scheme, dt, end))
        self.state.error = None
        self.step_solver.announce()
        self._rounding.check(FIXED_STEP_TOLERANCE, ends_run)
        self._impulses.after_fixed_step(step.orders)
        self.state.drift.check(self.state.memory, 3 * FIXED_STEP_TOLERANCE)
        return step
