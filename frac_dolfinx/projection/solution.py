"""The solution of a projected run, at any time, and the memory that ordinary steps continue."""

import functools

import numpy as np
from scipy.special import roots_sh_legendre

from ..common.arrays import Floats
from ..common.scalars import from_real_parts
from ..ode.system import Request
from ..ode.trajectory import Trajectory
from ..temporal.history import LAST_INCREMENTS, History
from ..temporal.memory import Memory
from ..temporal.schemes.backward_interpolation import (
    DERIVATIVE_COUNT,
    chain_updates,
    stencil_ratios,
)
from ..temporal.stencils import MAX_DEGREE

_POINTS, _WEIGHTS = roots_sh_legendre(12)
"""The Gauss rule on (0, 1) that integrates a memory kernel over each panel of the past."""
_SHORT_STEPS = 16
"""The newest steps of the memory are this many times shorter than the last Radau steps."""


class ProjectedSolution:
    """The solution u(t) = Σ coordinates[j](t) · vectors[j]. No method of it communicates.

    Args:
        vectors: A row with the owned values of each basis vector.
        coordinates: The `real_parts` of the coordinates, as a function of the time.
        velocity: The initial time derivative of the coordinates.
        request: The breakpoints of the run.
    """

    def __init__(
        self, vectors: Floats, coordinates: Trajectory, velocity: Floats, request: Request
    ) -> None:
        self.vectors, self.coordinates = vectors, coordinates
        self._breaks = np.array([segment.start for segment in request.segments()])
        self._breakpoints = request.breakpoints
        self._trajectories = {0.0: coordinates}
        self._time_operator = functools.partial(coordinates.time_operator, velocity=velocity)

    def _trajectory(self, order: float) -> Trajectory:
        if order not in self._trajectories:
            self._trajectories[order] = self._time_operator(order)
        return self._trajectories[order]

    def __call__(self, time: float, order: float = 0.0) -> Floats:
        """Return the owned values of u, or of its derivative or integral of the signed `order`."""
        return from_real_parts(self._trajectory(order)(np.array([time]))[0]).dot(self.vectors)

    def fill(self, memory: Memory, time: float) -> Memory:
        """Give a blank memory the past up to `time`, as if ordinary steps had led there.

        A history is linear in its values and treats all dofs alike. So it is built for the
        coordinates, and only its compressed rows are multiplied by the basis.
        """
        times, step = self.coordinates.times, self.coordinates.locate(np.array([time]))[0].item()
        since_break = time - self._breaks[self._breaks.searchsorted(time) - 1]
        dt = float(min(since_break, *np.diff(times[max(step - 1, 0) : step + 2]))) / _SHORT_STEPS
        small = Memory(
            {
                name: _history(self._trajectory(float(DERIVATIVE_COUNT[name])), time, dt, blank.tol)
                for name, blank in memory.histories.items()
            }
        )
        small.smooth_steps = LAST_INCREMENTS - MAX_DEGREE + 1
        updates = chain_updates(small, dt, stencil_ratios(small, dt, MAX_DEGREE), {})
        if np.isclose(self._breakpoints, time, rtol=1e-13, atol=0).any():
            small.smooth_steps = 0
        gains = {name: float(update.gain) for name, update in updates.items()}
        memory.restore(
            small.describe() | {"gains": gains},
            lambda name, _: from_real_parts(small[name].rows) @ self.vectors,
        )
        return memory


def _history(trajectory: Trajectory, time: float, dt: float, tol: float | None) -> History:
    """Return the history of a trajectory up to `time`, whose newest steps have the size `dt`."""
    values = trajectory(time - dt * np.arange(LAST_INCREMENTS, -1, -1))
    youngest = dt * (LAST_INCREMENTS - MAX_DEGREE + 1)
    history, elapsed = History(values[-1], tol), time - float(trajectory.times[0])
    history.assume_past(
        elapsed, dt, np.diff(values, axis=0), *_quadrature(trajectory, time, youngest)
    )
    return history


def _quadrature(trajectory: Trajectory, time: float, youngest: float) -> tuple[Floats, Floats]:
    """Return ages s and vectors w with Σ k(s) w ≈ ∫ k(time - τ) dx(τ), for smooth kernels k.

    x is the trajectory, and the integral covers the ages from `youngest` on.
    """
    times, widths = trajectory.times, np.diff(trajectory.times)
    # Split the steps into panels within which the age at most doubles.
    doublings = time - youngest * 2.0 ** np.arange(np.log2((time - times[0]) / youngest))
    edges = np.union1d(times[times < time - youngest], doublings[doublings > times[0]])
    steps, last = trajectory.locate(edges[1:])
    first = (edges[:-1] - times[steps]) / widths[steps]
    fractions = first[:, None] + np.outer(last - first, _POINTS)
    ages = (time - times[steps])[:, None] - fractions * widths[steps, None]
    slopes = trajectory.method.slopes(fractions) @ trajectory.increments[steps]
    weights = slopes * np.outer(last - first, _WEIGHTS)[..., None]
    jumps = trajectory.increments[: steps[-1] + 1, 0]
    all_ages = np.append(ages, time - times[: len(jumps)])
    return all_ages, np.vstack([weights.reshape(ages.size, -1), jumps])
