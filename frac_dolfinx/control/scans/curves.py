"""Sample an event function on a grid, and estimate how much of its variation is rounding."""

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
"""The number of points in a scan of a function of t."""
MIN_PROMINENCE = 1e-3
"""A peak that rises by this fraction of the function's range is never taken for rounding."""
RELATIVE_ROUNDING = 1e-13
"""A change below this fraction of a function's value is rounding."""
_SAMPLE_POINTS = (0.5 + np.arange(7)[:, None] * np.sqrt([2, 3, 5])) % 1
"""A function that also depends on x is scanned at these seven points of the mesh's bounding box."""
_ROUNDING_STRIDE = 16
"""The cancellation in a function is measured at one grid point in so many."""


class Curve(NamedTuple):
    """The values of a function on a grid.

    Attributes:
        grid: The arguments.
        values: The function's values.
        rounding: The typical rounding error of the values.
        noise: The rounding error at each point, which matters beside a far larger peak.
    """

    grid: Floats
    values: Floats
    rounding: float
    noise: Floats

    def min_prominence(self, height: float) -> Floats:
        """Return the least prominence of a real peak at each point, given the curve's range."""
        is_clear = MIN_PROMINENCE * height > self.rounding
        return np.minimum(self.noise, MIN_PROMINENCE * height) if is_clear else self.noise


def sample_curves(functions: list[EventFunction], grid: Floats, msh: mesh.Mesh) -> list[Curve]:
    """Return a curve for each function, or several if it also varies in space. Collective."""
    curves = []
    for function in functions:
        arguments = grid[::4] if function.spatial_data else grid
        data = {node: typical_values(node, msh)[:, None] for node in function.spatial_data}
        errors = rounding_in(
            function.expr, data | {function.variable: arguments[::_ROUNDING_STRIDE]}
        )
        errors = np.nan_to_num(np.atleast_2d(errors)).repeat(_ROUNDING_STRIDE, axis=1)
        rows = np.atleast_2d(evaluate(function.expr, data | {function.variable: arguments}))
        for values, cancellation in zip(rows, errors[:, : len(arguments)], strict=True):
            if (finite := np.isfinite(values)).sum() > 1:
                samples = arguments[finite], values[finite], cancellation[finite]
                curves.append(_curve(*samples, function.is_of_time))
    return curves


def _curve(grid: Floats, values: Floats, cancellation: Floats, is_of_time: bool) -> Curve:
    from scipy.ndimage import maximum_filter1d

    # The far tail of a Gaussian underflows in steps, which are no peaks.
    level = np.maximum(RELATIVE_ROUNDING * np.abs(values), np.finfo(float).tiny)
    if is_of_time:
        # Otherwise a decaying oscillation would keep the steps short until it underflows.
        level = np.maximum.accumulate(level)
    with np.errstate(all="ignore"):
        derivative = np.nan_to_num(np.abs(np.gradient(values) / np.gradient(grid)), nan=np.inf)
        noise = level + cancellation + RELATIVE_ROUNDING * np.abs(grid) * derivative
    rounding = max(level.max(), np.median(cancellation))
    return Curve(grid, values, float(rounding), maximum_filter1d(noise, 4 * _ROUNDING_STRIDE + 1))


def typical_values(node: Expr, msh: mesh.Mesh) -> Floats:
    """Return seven of the values that a coordinate or a `Function` takes. Collective."""
    base = node.ufl_operands[0] if node.ufl_operands else node
    if isinstance(base, classes.SpatialCoordinate):
        axis, (lower, upper) = int(node.ufl_operands[1][0]), bounding_box(msh)
        return lower[axis] + _SAMPLE_POINTS[:, axis] * (upper - lower)[axis]
    return np.linspace(*extremes(msh.comm, owned(base)), len(_SAMPLE_POINTS))
