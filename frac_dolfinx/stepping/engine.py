"""The parts that take one problem through fixed steps."""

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
from ..solvers.reading import read_equation
from ..solvers.system import System
from ..spaces.fields import Fields
from ..temporal.scheme import Scheme
from .attempt import Attempts, Trial
from .clock import Clock, Instant, snapped
from .impulses import Impulses
from .rounding_warning import FIXED_STEP_TOLERANCE, RoundingWarning
from .state import State
from .velocity import InitialVelocity


class Problem(NamedTuple):
    """The arguments of a `TimeStepper`, and its residual taken apart."""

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
    """A checked request.

    Attributes:
        targets: The requested times.
        ends: The present time, and each later one of those once.
        even_step: The mean distance of the latter.
    """

    targets: Floats
    ends: Floats
    even_step: float


class Engine:
    """A problem's clock, system and state, and the steps that move them on."""

    def __init__(self, problem: Problem) -> None:
        F, equation, u, t, bcs, bounds, velocity, scheme, tol, on_time, on_step, options = problem
        self._scheme, self._has_time = scheme, equation.has_time
        self.clock = Clock(u.function_space.mesh.comm, t, on_time)
        self.system = system = System(equation, u, Fields(u.function_space), bcs, options, bounds)
        read = functools.partial(read_equation, F, u, t)
        self.state = state = State(equation, read, u, system, self.clock, velocity, scheme, tol)
        self.attempts = Attempts(state, system, on_step)
        self._rounding = RoundingWarning(state, system)
        self._impulses = Impulses(state, system, scheme)

    def schedule(self, times: Iterable[float], is_controlled: bool = False) -> Schedule:
        """Check a request, and warn if it is for a whole run in one fixed step."""
        last_step = self.state.memory.last_step
        targets = self.clock.checked_times(times, last_step)
        ends = np.unique(np.append(targets, self.clock.now))
        if last_step is None and len(ends) == 1 and len(targets):
            self.clock.refuse_skipping()
        schedule = Schedule(targets, ends, float(ends[-1] - ends[0]) / max(len(ends) - 1, 1))
        if self._scheme.uniform_steps:
            self._check_steps(schedule)
        if last_step is None and len(ends) == 2 and not is_controlled and self._has_time:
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

    def step_to(self, target: float, schedule: Schedule) -> Trial:
        """Reach the next time of a schedule in one step."""
        _, ends, even_step = schedule
        dt, scale = target - self.clock.now, max(abs(ends.item(0)), abs(target))
        dt = snapped(dt, scale, self.state.memory.last_step, even_step)
        return self.step(dt, Instant(target), ends_run=target == ends.item(-1))

    def step(self, dt: float, end: Instant, ends_run: bool = False) -> Trial:
        """Take a step that the user has chosen. No error is estimated across it."""
        self._scheme.check_step(self.state.memory.last_step, dt)
        self.attempts.accept(trial := self.attempts.solve(self._scheme, dt, end))
        self.state.error = self.state.trail = None
        self.attempts.announce()
        self._rounding.check(FIXED_STEP_TOLERANCE, ends_run)
        self._impulses.after_fixed_step(trial.step_orders)
        self.attempts.check_drift(None)
        return trial
