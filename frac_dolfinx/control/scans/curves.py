"""Sample a scalar function of t or u from F on a grid, and estimate its rounding errors."""

from typing import NamedTuple

import numpy as np

from dolfinx import mesh
from ufl import classes

from ...common.arrays import Floats
from ...common.parallel import extremes
from ...language.algebra.event_functions import EventFunction
from ...language.algebra.scalars import evaluate, rounding_in
from ...language.types import Expr
from ...spaces.dofs import bounding_box, owned

SCAN_POINTS = 2**15
"""The number of equally spaced times at which a function of t is sampled to find its pulses."""
MIN_PROMINENCE = 1e-3
"""A peak whose prominence exceeds this fraction of the function's range counts as real, even where
the local estimate of the rounding error is larger."""
RELATIVE_ROUNDING = 1e-13
"""A change below this fraction of a function's value is rounding."""
_SAMPLE_POINTS = (0.5 + np.arange(7)[:, None] * np.sqrt([2, 3, 5])) % 1
"""A function of t or u that also depends on x is sampled at these seven points, which are given in
coordinates relative to the mesh's bounding box."""
_ROUNDING_STRIDE = 16
"""The rounding error from cancellation in a sampled function is estimated only at every n-th grid
point, with this n."""


class Curve(NamedTuple):
    """The values of a function on a grid.

    Attributes:
        grid: The arguments.
        values: The function's values.
        rounding: The typical rounding error of the values.
        noise: The rounding error at each point. A small peak is compared with this local value, so
            that a far larger peak elsewhere does not hide it.
    """

    grid: Floats
    values: Floats
    rounding: float
    noise: Floats

    def min_prominence(self, height: float) -> Floats:
        """Return, at each point, the prominence that a peak needs to count as more than rounding.

        `height` is the range of the values in which peaks are sought.
        """
        is_clear = MIN_PROMINENCE * height > self.rounding
        return np.minimum(self.noise, MIN_PROMINENCE * height) if is_clear else self.noise


def sample_curves(functions: list[EventFunction], grid: Floats, msh: mesh.Mesh) -> list[Curve]:
    """Sample each function on `grid`, at several spatial points if it depends on x. Collective."""
    curves = []
    for function in functions:
        arguments = grid[::4] if function.spatial_data else grid
        data = {node: typical_values(node, msh)[:, None] for node in function.spatial_data}
        errors = rounding_in(
            function.expr, data | {function.variable: arguments[::_ROUNDING_STRIDE]}
        )
        errors = np.nan_to_num(np.atleast_2d(errors)).repeat(_ROUNDING_STRIDE, axis=1)
        rows = np.atleast_2d(evaluate(function.expr, data | {function.variable: arguments}).real)
        for values, cancellation in zip(rows, errors[:, : len(arguments)], strict=True):
            if (finite := np.isfinite(values)).sum() > 1:
                samples = arguments[finite], values[finite], cancellation[finite]
                curves.append(_curve(*samples, function.is_of_time))
    return curves


def _curve(grid: Floats, values: Floats, cancellation: Floats, is_of_time: bool) -> Curve:
    from scipy.ndimage import maximum_filter1d

    # The far tail of a Gaussian underflows to a staircase of subnormal numbers. Keep the noise
    # level above those, so that the stairs are not taken for peaks.
    level = np.maximum(RELATIVE_ROUNDING * np.abs(values), np.finfo(float).tiny)
    if is_of_time:
        # Never let the noise level fall with time. Otherwise the peaks of a decaying oscillation
        # would keep the time steps short until the oscillation underflows.
        level = np.maximum.accumulate(level)
    with np.errstate(all="ignore"):
        derivative = np.nan_to_num(np.abs(np.gradient(values) / np.gradient(grid)), nan=np.inf)
        noise = level + cancellation + RELATIVE_ROUNDING * np.abs(grid) * derivative
    rounding = max(level.max(), np.median(cancellation))
    return Curve(grid, values, float(rounding), maximum_filter1d(noise, 4 * _ROUNDING_STRIDE + 1))


def typical_values(node: Expr, msh: mesh.Mesh) -> Floats:
    """Return seven values that span the range of a coordinate or a `Function`. Collective."""
    base = node.ufl_operands[0] if node.ufl_operands else node
    if isinstance(base, classes.SpatialCoordinate):
        axis, (lower, upper) = int(node.ufl_operands[1][0]), bounding_box(msh)
        return lower[axis] + _SAMPLE_POINTS[:, axis] * (upper - lower)[axis]
    return np.linspace(*extremes(msh.comm, owned(base)), len(_SAMPLE_POINTS))
