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
    """Interpolates a time operator from constant orders to an order a(x), for one time step.

    The operator's result D(a) is written as s^(m - a) times a Chebyshev series in a. Here s is a
    typical age t - τ, and m is the middle of the interval of orders.

    Attributes:
        nodes: The constant orders, at Chebyshev points, at which the operator is evaluated.

    Args:
        values: The order a(x) at each quadrature point.
        low: The smallest value of a(x).
        high: The largest value of a(x).
        dt: The size of the step.
        elapsed: The time since the start of the run.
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
        """Return the matrix from a time operator's results at the orders `self.nodes` to a series.

        From that series of Chebyshev coefficients, `evaluate` gives the operator at the order a(x),
        differentiated `derivatives` times with respect to the order.
        """
        matrix = self._to_series
        for _ in range(derivatives):
            derivative = np.pad(chebyshev.chebder(matrix), ((0, 1), (0, 0))) / self._radius
            matrix = derivative - self._log_age * matrix
        return matrix

    def evaluate(self, series: Floats) -> Floats:
        """Return s^(m - a) Σ_k series[k] T_k(a) for the order a = a(x) of each quadrature point.

        T_k are the Chebyshev polynomials on the interval of orders, m is its middle, and s is the
        typical age t - τ that `to_series` has factored out. A 1D `series` is shared by all points.
        A 2D `series` has a column for each point.
        """
        if series.ndim == 1:
            return series @ self._basis
        return np.einsum("kp,kp->p", series, self._basis)
