"""A time operator whose order a(x) varies in space, interpolated between constant orders.

The compressed history does not depend on the order. The operator is an entire function of the
order, and varies slowly once a typical age^(-a) is factored out, so interpolation at a few
Chebyshev points is accurate to rounding error.
"""

import math

import numpy as np
from numpy.polynomial import chebyshev

from ..common.arrays import Floats

_MIN_ORDER_RANGE = 0.02
"""A time operator of order a(x) is interpolated between constant orders. Their interval is widened
to at least about this width, so that the interpolant can be differentiated with respect to a."""
_AGE_GROWTH = 64
"""When the Chebyshev points for interpolating in the order are chosen, the elapsed time is rounded
up to dt times a power of this number, so that the points seldom change."""
_MIN_POINTS = 10
"""The base number of Chebyshev points for interpolating in the order."""
_POINTS_PER_EXPONENT = 3
"""A time operator depends on its order, scaled to x in (-1, 1), roughly like e^(zx). This many
Chebyshev points are added per unit of z, which resolves that function to 1e-14."""
_GAMMA_EXPONENT = 2.0
"""The factor 1 / Γ(1 - a) counts as e^(ca) with this c when the number of Chebyshev points is
chosen."""


class OrderField:
    """Interpolates a time operator to the orders a(x) in [low, high], for one time step.

    Attributes:
        nodes: The constant orders, at Chebyshev points, at which the operator is evaluated.
    """

    def __init__(self, values: Floats, low: float, high: float, dt: float, elapsed: float) -> None:
        self.low, self.high = low, high
        start = max(min(low, high - _MIN_ORDER_RANGE), low / 2)
        end = max(high, min(start + _MIN_ORDER_RANGE, 1.0))
        self._radius, middle = (end - start) / 2, (end + start) / 2
        # Round the elapsed time up, so that on uniform steps the time operator's weights stay
        # exactly the same and the matrix factorisation can be reused.
        oldest = dt * _AGE_GROWTH ** math.ceil(math.log(elapsed / dt + 2, _AGE_GROWTH))
        self._log_age = math.log(dt * oldest) / 2
        exponent = self._radius * (self._log_age - math.log(dt) + _GAMMA_EXPONENT)
        points = chebyshev.chebpts2(_MIN_POINTS + math.ceil(_POINTS_PER_EXPONENT * exponent))
        self.nodes = np.clip(middle + self._radius * points, start, end)
        scales = np.exp(self._log_age * (self.nodes - middle))
        self._to_series = np.linalg.solve(
            chebyshev.chebvander(points, len(points) - 1), np.diag(scales)
        )
        self._basis = chebyshev.chebvander((values - middle) / self._radius, len(points) - 1).T
        self._basis *= np.exp(self._log_age * (middle - values))

    def to_series(self, derivatives: int) -> Floats:
        """Return the matrix from an operator's values at `nodes` to Chebyshev coefficients.

        The series is that of the operator differentiated `derivatives` times by its order.
        """
        matrix = self._to_series
        for _ in range(derivatives):
            derivative = np.pad(chebyshev.chebder(matrix), ((0, 1), (0, 0))) / self._radius
            matrix = derivative - self._log_age * matrix
        return matrix

    def evaluate(self, series: Floats) -> Floats:
        """Evaluate a Chebyshev series in the order at the value a(x) of each quadrature point.

        A 1D `series` is shared by all points. A 2D `series` has a column for each point.
        """
        if series.ndim == 1:
            return series @ self._basis
        return np.einsum("kp,kp->p", series, self._basis)
