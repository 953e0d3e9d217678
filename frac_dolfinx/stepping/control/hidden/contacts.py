"""Keep a step from passing through a bound and back, which its ends would not show."""

import numpy as np

from ....common.arrays import Floats
from ....common.parallel import extremes
from ....solvers.inequalities.bounds import Bounds, Limits
from ...attempt import Trial
from ...state import State

_NODES, _FINE = np.linspace(0, 1, 5), np.linspace(0, 1, 33)
"""The parts of a step at which the gaps are evaluated, and to which they are interpolated."""
_INTERPOLATION = np.vander(_FINE, len(_NODES)) @ np.linalg.inv(np.vander(_NODES))
_DOUBT = np.array([1, -4, 6, -4, 1]) / 16
"""This difference exceeds the error of that interpolation, if a step holds less than a period."""
_LEAST_PART = 0.1


def part_before_contact(state: State, bounds: Bounds, trial: Trial, allowed: Floats) -> float:
    """Return the part of a trial at which a dof may be over `allowed` beyond a bound, or 1.

    A dof that touches at either end has a kink, which the local errors show. Collective.
    """
    lower, upper = np.array(_limits_within(state, bounds, trial)).transpose(1, 0, 2)
    path = _path(state, trial)
    gaps = np.hstack([path - lower, upper - path])
    is_free = (np.minimum(gaps[0], gaps[-1]) > 0) & np.isfinite(gaps).all(axis=0)
    is_free &= np.tile(np.isfinite(allowed), 2)
    gaps = gaps[:, is_free] + np.tile(allowed, 2)[is_free]
    gaps = gaps[:, gaps.min(axis=0) < np.ptp(gaps, axis=0)]
    between = _INTERPOLATION @ gaps
    is_doubtful = between.min(axis=0) < np.abs(_DOUBT @ gaps)
    parts = _FINE[between[:, is_doubtful].argmin(axis=0)].clip(_LEAST_PART, 1 - _LEAST_PART)
    return min(extremes(state.clock.comm, parts)[0], 1.0)


def _path(state: State, trial: Trial) -> Floats:
    """Return the step's own polynomial at the nodes."""
    stencil, history = trial.plan.updates["u"].stencil, state.memory["u"]
    degree = int(np.flatnonzero(stencil[0])[-1]) + 1
    increments = np.vstack([trial.delta, history.newest_increments(degree - 1)[::-1]])
    powers = np.arange(1, len(stencil) + 1)
    integrals = (1 - (1 - _NODES[:, None]) ** powers) / powers
    return history.value + integrals @ stencil[:, :degree] @ increments


def _limits_within(state: State, bounds: Bounds, trial: Trial) -> list[Limits]:
    assert trial.limits is not None
    clock, within = state.clock, []
    if not clock.can_change(bounds.data):
        return [trial.limits] * len(_NODES)
    for part in _NODES[:-1].tolist():
        clock.show(clock.now + part * trial.plan.dt)
        within.append(bounds.limits(np.zeros(0, np.intp), np.zeros(0)))
    clock.show(trial.end.time)
    return [*within, trial.limits]
