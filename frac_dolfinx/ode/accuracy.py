"""Measure errors against the tolerance, which is relative to each field's recent size."""

import numpy as np

from ..common.arrays import Floats
from .system import DenseSystem, Request
from .trajectory import Trajectory

FADING_POWER = 4
"""A field's magnitude at an earlier time τ enters its recent size at the time t with the weight
(τ / t) to this power. The tolerance thus stays positive when the field crosses zero."""
_TIGHTEST = 1e-13
"""The relative error that is always allowed, because of rounding."""
_TINY = 1e-280
"""An allowed error that stands in for zero, so that no division fails."""


def allowed_errors(system: DenseSystem, request: Request, factor: float, sizes: Floats) -> Floats:
    """Return `factor` times the tolerance, for fields of these sizes."""
    rtol = max(factor * request.rtol, _TIGHTEST)
    return factor * request.atol + _TINY + rtol * system.reference_sizes(sizes)


def recent_sizes(system: DenseSystem, trajectory: Trajectory, times: Floats) -> Floats:
    """Return a row with the recent size of each field, for each of the times."""
    start, duration = trajectory.times[0], np.ptp(trajectory.times)
    stage_times, values = trajectory.at_stages()
    stage_weights, weights = (
        ((x[:, None] - start) / duration) ** FADING_POWER + _TINY for x in (stage_times, times)
    )
    peaks = np.maximum.accumulate(stage_weights * system.magnitudes(values))
    earlier = np.vstack([np.zeros_like(peaks[0]), peaks])[stage_times.searchsorted(times, "right")]
    return np.maximum(earlier / weights, system.magnitudes(trajectory(times)))


def error_in_tolerances(
    system: DenseSystem,
    request: Request,
    trajectory: Trajectory,
    noise: Floats | float,
    times: Floats,
    other_values: Floats,
) -> float:
    """Return the largest distance of `trajectory` from `other_values`, in tolerances.

    `other_values` has a row for each of `times`, and `noise` is the error that rounding explains.
    Between two outputs, the fields' sizes at the later output count too.
    """
    sizes = recent_sizes(system, trajectory, times)
    if request.is_dense:
        following = request.outputs.searchsorted(times)
        sizes = np.maximum(sizes, recent_sizes(system, trajectory, request.outputs)[following])
    errors = system.magnitudes(trajectory(times) - other_values)
    ratios = errors / (allowed_errors(system, request, 1.0, sizes) + noise)
    return float(np.where(np.isnan(ratios), np.inf, ratios).max())
