"""What a problem is, and how a run of it is measured."""

import functools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI  # noqa: F401

import numpy as np

import frac_dolfinx as frac

MAX_TRIAL_STEPS = 60_000
SIZE_FADING = 4


class NeverRaisedWarning(Warning):
    """Stands in for `AccuracyWarning`, so that versions without it can be measured too."""


AccuracyWarning = getattr(frac, "AccuracyWarning", NeverRaisedWarning)


class TooManySteps(Exception):
    """Ends a run that has stalled."""


class Setup:
    """A fresh stepper, the times to ask of it, and the answer.

    Args:
        F: The residual.
        u: The unknown, holding the initial value.
        t: The time, at zero.
        times: The output times.
        exact: Maps an array of times to the exact dof values, with a row for each time.
        components: The dofs of each measured component. By default all dofs share one size.
        on_time: Moves the problem's data.
        on_output: Changes the problem's data after each output.
        options: Further keywords of the stepper.
    """

    def __init__(
        self, F, u, t, times, exact, *, components=None, on_time=None, on_output=None, **options
    ):
        self.on_output = on_output or (lambda time: None)
        self.u, self.times, self.exact = u, np.array(times, dtype=float), exact
        self.components = components or [slice(None)]
        self._move_data, self._shown_time, self._trial_steps = on_time, 0.0, 0
        self.stepper = frac.TimeStepper(F, u, t, on_time=self._on_time, **options)

    def computed(self):
        return self.u.x.array.copy()

    def _on_time(self, time):
        # The stepper also reports its way back from a rejected step, which is no trial.
        self._trial_steps += time > self._shown_time
        self._shown_time = time
        if self._move_data:
            self._move_data(time)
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


def measure(problem, rtol):
    """Run `problem` at `rtol`, and return its `Record`."""
    exact, sizes = answer(problem)
    setup = problem.build()
    error, failure = 0.0, None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        try:
            for k, time in enumerate(setup.stepper.steps(setup.times, rtol=rtol, progress=False)):
                worst = worst_relative_error(setup.computed(), exact[k], setup.components, sizes[k])
                error = max(error, worst / rtol)
                setup.on_output(time)
        except (frac.ConvergenceError, TooManySteps) as exception:
            failure = type(exception).__name__
    warned = any(issubclass(warning.category, AccuracyWarning) for warning in caught)
    statistics = setup.stepper.statistics
    return Record(error, statistics.steps, statistics.rejected_steps, warned, failure)
