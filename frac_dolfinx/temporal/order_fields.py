"""An order that varies in space, as a mixture of constant orders.

The masses of a history do not depend on the order. An operator is an entire function of it, once a
typical power of the age is taken out, so a few Chebyshev points give it to rounding.
"""

import math

import numpy as np
from numpy.polynomial import chebyshev

from ..common.arrays import Floats

_NARROWEST = 0.02
"""A range that is wide enough to differentiate by the order."""
_AGES = 64
"""The nodes serve until the past has grown by this factor."""
_LEAST_POINTS, _POINTS_PER_EXPONENT, _OF_GAMMA = 10, 3, 2.0
"""They resolve e^(zx) on (-1, 1) to 1e-14. The last is the part of z that 1 / Γ(1 - a) adds."""


class OrderField:
    """The orders at some points, between `low` and `high`, for one step.

    Attributes:
        nodes: The constant orders that are mixed.
    """

    def __init__(self, values: Floats, low: float, high: float, dt: float, elapsed: float) -> None:
        self.low, self.high = low, high
        start = max(min(low, high - _NARROWEST), low / 2)
        end = max(high, min(start + _NARROWEST, 1.0))
        self._radius, middle = (end - start) / 2, (end + start) / 2
        # Even steps then keep their weights to the last bit, and the matrix its factorisation.
        oldest = dt * _AGES ** math.ceil(math.log(elapsed / dt + 2, _AGES))
        self._log_age = math.log(dt * oldest) / 2
        exponent = self._radius * (self._log_age - math.log(dt) + _OF_GAMMA)
        points = chebyshev.chebpts2(_LEAST_POINTS + math.ceil(_POINTS_PER_EXPONENT * exponent))
        self.nodes = np.clip(middle + self._radius * points, start, end)
        scales = np.exp(self._log_age * (self.nodes - middle))
        self._to_series = np.linalg.solve(
            chebyshev.chebvander(points, len(points) - 1), np.diag(scales)
        )
        self._basis = chebyshev.chebvander((values - middle) / self._radius, len(points) - 1).T
        self._basis *= np.exp(self._log_age * (middle - values))

    def to_series(self, derivatives: int) -> Floats:
        """Return the matrix from results at the nodes to a series for a derivative by the order."""
        matrix = self._to_series
        for _ in range(derivatives):
            slope = np.pad(chebyshev.chebder(matrix), ((0, 1), (0, 0))) / self._radius
            matrix = slope - self._log_age * matrix
        return matrix

    def evaluate(self, series: Floats) -> Floats:
        """Return the value at each point, of one series for all or of a column for each."""
        if series.ndim == 1:
            return series @ self._basis
        return np.einsum("kp,kp->p", series, self._basis)
