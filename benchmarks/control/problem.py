"""What a problem is, and how a run of it is measured."""

import functools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI  # noqa: F401

import numpy as np

import frac_dolfinx as frac

from .lines import method_of_lines

MAX_TRIAL_STEPS = 60_000
SIZE_FADING = 4


class TooManySteps(Exception):
    """Ends a run that has stalled."""


class Setup:
    """An equation, the times to ask of it, and the answer.

    Args:
        F: The residual.
        u: The unknown, holding the initial value.
        t: The time, at zero.
        times: The output times.
        exact: Maps an array of times to the exact dof values, with a row for each time.
        components: The dofs of each measured component. By default all dofs share one size.
        on_output: Changes the problem's data after each output.
        ivp: The arguments of `solve_ivp`, if the problem is given as such a system.
        options: Further keywords of the stepper.
    """

    def __init__(
        self, F, u, t, times, exact, *, components=None, on_output=None, ivp=None, **options
    ):
        self.u, self.times, self.exact = u, np.array(times, dtype=float), exact
        self.components, self.on_output, self.ivp = components or [slice(None)], on_output, ivp
        self.stepper = functools.partial(frac.TimeStepper, F, u, t, **options)


class StallGuard:
    """An `on_time` callback that ends a run which has stalled. It also rules projection out."""

    def __init__(self):
        self._shown_time, self._trial_steps = 0.0, 0

    def __call__(self, time):
        # The stepper also reports its way back from a rejected step, which is no trial.
        self._trial_steps += time > self._shown_time
        self._shown_time = time
        if self._trial_steps > MAX_TRIAL_STEPS:
            raise TooManySteps


@dataclass(frozen=True)
class Problem:
    name: str
    kind: str
    build: Callable[[], Setup]


@dataclass(frozen=True)
class Record:
    """The outcome of one run.

    Attributes:
        error: The worst error in tolerances, over the components and the output times reached.
        steps: Accepted steps.
        rejected: Rejected steps.
        warned: Whether the run gave an `AccuracyWarning`.
        failure: The name of the exception that ended the run, if any did.
    """

    error: float
    steps: int
    rejected: int
    warned: bool
    failure: str | None

    @property
    def work(self):
        return self.steps + self.rejected

    def within(self, tolerances):
        return self.failure is None and self.error <= tolerances


def problems(kind, builds):
    return [Problem(name, kind, build) for name, build in builds.items()]


def evenly(end, count):
    """Return `count` output times up to `end`."""
    return np.linspace(0, end, count + 1)[1:]


@functools.cache
def answer(problem):
    """Return the exact dof values and the size of each component, by output time."""
    setup = problem.build()
    times = setup.times
    # A decaying solution takes its size from early on, and an oscillation from its last crest.
    early, even = np.geomspace(1e-3 * times[0], times[-1], 150), evenly(times[-1], 600)
    past = np.unique(np.concatenate([early, even, times]))
    values = setup.exact(past)
    peaks = np.array([np.abs(values[:, dofs]).max(axis=1) for dofs in setup.components])
    weights = [np.where(past <= time, (past / time) ** SIZE_FADING, 0) for time in times]
    sizes = np.array([(weight * peaks).max(axis=1) for weight in weights])
    return values[np.searchsorted(past, times)], sizes


def worst_relative_error(computed, exact, components, sizes):
    errors = np.array([np.abs(computed - exact)[dofs].max() for dofs in components]) / sizes
    return float(errors.max()) if np.isfinite(errors).all() else math.inf


def by_stepper(setup, rtol, computed, on_time):
    """Append the dof values at each output to `computed`, and return the statistics."""
    stepper = setup.stepper(on_time=on_time)
    for time in stepper.steps(setup.times, rtol=rtol, progress=False):
        computed.append(setup.u.x.array.copy())
        if setup.on_output:
            setup.on_output(time)
    return stepper.statistics


def stepped(setup, rtol, computed):
    statistics = by_stepper(setup, rtol, computed, StallGuard())
    return statistics.steps, statistics.rejected_steps


def projected(setup, rtol, computed):
    if setup.on_output or not setup.stepper()._qualification.holds:
        return None
    statistics = by_stepper(setup, rtol, computed, None)
    return (statistics.steps, statistics.rejected_steps) if statistics.basis_vectors else None


def without_mesh(setup, rtol, computed):
    system = (setup.ivp, lambda _, y: y) if setup.ivp else method_of_lines(setup.stepper())
    if setup.on_output or not system:
        return None
    arguments, dof_values = system
    result = frac.solve_ivp(t_span=(0, setup.times[-1]), t_eval=setup.times, rtol=rtol, **arguments)
    computed += map(dof_values, result.t, result.y.T)
    return result.nfev, 0


ROUTES = {"stepped": stepped, "projected": projected, "solve_ivp": without_mesh}
"""Each returns the accepted and the rejected steps, or None if it does not take the problem. For
`solve_ivp`, the calls of the right-hand side stand in for the steps."""


def measure(problem, rtol, route="stepped"):
    """Run `problem` at `rtol`, and return its `Record`, or None if the route does not take it."""
    setup, computed, counts, failure = problem.build(), [], (0, 0), None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", frac.AccuracyWarning)
        try:
            counts = ROUTES[route](setup, rtol, computed)
        except (frac.ConvergenceError, TooManySteps) as exception:
            failure = type(exception).__name__
    if counts is None:
        return None
    errors = (
        worst_relative_error(values, exact, setup.components, sizes)
        for values, exact, sizes in zip(computed, *answer(problem), strict=False)
    )
    warned = any(issubclass(warning.category, frac.AccuracyWarning) for warning in caught)
    return Record(max(errors, default=0.0) / rtol, *counts, warned, failure)
