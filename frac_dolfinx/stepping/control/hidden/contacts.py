"""Keep a step from passing through a bound and back, which its ends would not show."""

import numpy as np

from ....assembly.bounds import Bounds, Limits
from ....common.arrays import Floats
from ....common.parallel import extremes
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
    parts, least = _minima(_INTERPOLATION @ gaps)
    parts = parts[least < np.abs(_DOUBT @ gaps)].clip(_LEAST_PART, 1 - _LEAST_PART)
    return min(extremes(state.clock.comm, parts)[0], 1.0)


def _minima(gaps: Floats) -> tuple[Floats, Floats]:
    """Return where each column is least, and its value. A brief contact lies between the rows."""
    rows = gaps.argmin(axis=0).clip(1, len(_FINE) - 2)
    before, centre, after = np.take_along_axis(gaps, rows + np.array([[-1], [0], [1]]), axis=0)
    slope, bend = (after - before) / 2, np.maximum(before + after - 2 * centre, 0.0)
    shift = -slope / np.maximum(np.maximum(bend, np.abs(slope)), np.finfo(float).tiny)
    least = np.minimum(centre + shift * (slope + shift * bend / 2), gaps.min(axis=0))
    return (rows + shift) * _FINE[1], least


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
