"""Estimate the global error by a second pass with more stages, and repeat a run that misses."""

import functools
import math
from typing import NamedTuple

import numpy as np

from .accuracy import allowed_errors, error_in_tolerances
from .adaptive import MEMORY_ACCURACY, STAGES, Pass, adaptive_pass, shortest_step
from .radau import radau_method
from .steps import RadauSteps, StepFailure
from .system import DenseSystem, Request
from .trajectory import Trajectory

_TARGET_ERROR = 0.1
"""A repeated run aims at a global error of this multiple of the tolerance."""
_STRONGEST_TIGHTENING = 1e-3
"""From one pass to the next, the local tolerance is multiplied by at least this factor."""
_MAX_REPETITIONS = 3
"""A run is repeated at most this often."""
_UNRESOLVED = 1e3
"""A step shorter than this multiple of the minimum size lies at a singularity. Its interpolant is
not checked, unless an output lies in it."""


class Verified(NamedTuple):
    """A solution with an estimate of its global error.

    Attributes:
        trajectory: The solution.
        error: The estimate, as a multiple of the tolerance.
        rejected_steps: The number of steps that were discarded, those of earlier passes included.
    """

    trajectory: Trajectory
    error: float
    rejected_steps: int


def verified(system: DenseSystem, request: Request, factor: float, first: Pass) -> Verified:
    """Return the solution of the pass `first`, improved until it meets the tolerance if possible.

    `factor` is the one that `adaptive_pass` was given for `first`.
    """
    result, rejected_steps = first, 0
    for repetitions_left in range(_MAX_REPETITIONS, -1, -1):
        rejected_steps += result.rejected_steps
        with np.errstate(all="ignore"):
            trajectory, error = _improved(system, request, factor, result)
        if error <= 1 or not repetitions_left:
            break
        rejected_steps += len(trajectory.increments)
        factor *= max(_TARGET_ERROR / error, _STRONGEST_TIGHTENING)
        result = adaptive_pass(system, request, factor)
    return Verified(trajectory, error, rejected_steps)


def _improved(
    system: DenseSystem, request: Request, factor: float, rough: Pass
) -> tuple[Trajectory, float]:
    """Take the same steps with two more stages. Return that solution, and the error of `rough`."""
    try:
        better = _with_more_stages(system, request, factor / 10, rough.trajectory)
    except StepFailure:
        return rough.trajectory, math.inf
    times = request.outputs
    if request.is_dense:
        starts, ends = better.times[:-1], better.times[1:]
        is_resolved = ends - starts > _UNRESOLVED * shortest_step(request, starts)
        times = np.hstack([times, ends[is_resolved], ((starts + ends) / 2)[is_resolved]])
    error = error_in_tolerances(
        system, request, better, rough.noise, times, rough.trajectory(times)
    )
    return better, error


def _with_more_stages(
    system: DenseSystem, request: Request, factor: float, rough: Trajectory
) -> Trajectory:
    method = radau_method(STAGES + 2)
    steps = RadauSteps(system, method, request, MEMORY_ACCURACY * factor * request.rtol)
    allowed = functools.partial(allowed_errors, system, request, factor)
    to_stages, segments = rough.method.weights(method.nodes), iter(request.segments())
    segment = next(segments)
    for end, before, increments in zip(
        rough.times[1:].tolist(), rough.values, rough.increments, strict=False
    ):
        if end > segment.end:
            segment = next(segments)
        sizes = system.magnitudes(before + increments).max(axis=0)
        steps.accept(steps.solve(segment, end, to_stages @ increments, sizes, allowed))
        system.after_attempt()
    return steps.trajectory()
