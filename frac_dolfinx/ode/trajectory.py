"""The result of the Radau integrator: a polynomial in time on each step."""

import itertools
from typing import NamedTuple

import numpy as np

from ..common.arrays import Floats, Ints
from .operators import TimeOperators
from .radau import RadauMethod

_OPERATOR_ACCURACY = 1e-12
"""The accuracy of the sum of exponentials, when a time operator is applied to a trajectory."""


class Trajectory(NamedTuple):
    """A vector that is a polynomial in time on each step.

    Attributes:
        method: The Radau method, whose knots the polynomials interpolate.
        times: The start of the run, and the end of each step.
        values: The vector at each of `times`.
        increments: By step and knot, the vector minus its value before the step. At the first knot
            this is the height of a jump at the step's start.
    """

    method: RadauMethod
    times: Floats
    values: Floats
    increments: Floats

    def __call__(self, times: Floats) -> Floats:
        """Return a row with the vector at each time. At a jump, the value before it counts."""
        steps, fractions = self.locate(times)
        weights = self.method.weights(fractions) * (fractions > 0)[:, None]
        result = self.values[steps]
        # One product serves all consecutive times that lie in the same step.
        edges = [0, *(np.flatnonzero(steps[1:] != steps[:-1]) + 1).tolist(), len(steps)]
        for first, end in itertools.pairwise(edges if len(steps) else ()):
            result[first:end] += weights[first:end] @ self.increments[steps[first]]
        return result

    def locate(self, times: Floats) -> tuple[Ints, Floats]:
        """Return the step that each time lies in or ends, and the time's fraction of that step."""
        steps = (self.times.searchsorted(times) - 1).clip(0, len(self.increments) - 1)
        starts = self.times[steps]
        return steps, (times - starts) / (self.times[steps + 1] - starts)

    def at_stages(self) -> tuple[Floats, Floats]:
        """Return the times of all stages, and a row with the vector at each."""
        times = self.times[:-1, None] + np.outer(np.diff(self.times), self.method.nodes)
        values = self.values[:-1, None] + self.increments[:, 1:]
        return times.ravel(), values.reshape(times.size, -1)

    def time_operator(self, order: float, velocity: Floats) -> "Trajectory":
        """Return the derivative of this order, or for a negative order the integral.

        `velocity` is the initial time derivative. The result starts from `velocity` if the order is
        1, and otherwise from zero.
        """
        method, times = self.method, self.times
        operator = TimeOperators(
            method,
            np.array([[order]]),
            self.values[0],
            velocity,
            times[-1] - times[0],
            _OPERATOR_ACCURACY,
        )
        results = np.empty_like(self.increments)
        for step, dt in enumerate(np.diff(times).tolist()):
            operator.prepare(dt)
            results[step, 1:] = operator(self.increments[step, 1:])[0]
            operator.advance(self.increments[step, 1:])
        results[:, 0] = method.to_start @ results[:, 1:]
        values = np.vstack([velocity * (order == 1), results[:, -1]])
        return Trajectory(method, times, values, results - values[:-1, None])
