"""Sample the functions that F spells out, and tell how much of each is rounding."""

from typing import NamedTuple

import numpy as np

from dolfinx import mesh
from ufl import classes

from ....common.arrays import Floats
from ....common.parallel import extremes
from ....language.algebra.event_functions import EventFunction
from ....language.algebra.scalars import evaluate, rounding_in
from ....language.types import Expr
from ....spaces.dofs import bounding_box, owned

POINTS = 2**15
"""So many make up a scan."""
PROMINENCE, ROUNDING = 1e-3, 1e-13
"""A peak counts from the first part of the function's range on, or the second of its own level."""
_PLACES = (0.5 + np.arange(7)[:, None] * np.sqrt([2, 3, 5])) % 1
"""Where in the mesh's box a function that also holds x is scanned, on every fourth point."""
_SPARSELY = 16
"""The rounding in a function is sampled at one point in so many."""
_NEARBY = 4 * _SPARSELY + 1
"""The rounding at a point is the largest among so many around it."""


class Curve(NamedTuple):
    """A function's values on a grid.

    Attributes:
        grid: The arguments.
        values: The values.
        rounding: How large a change may typically be rounding.
        noise: How large it may be at each point. Beside a far larger peak, only this tells.
    """

    grid: Floats
    values: Floats
    rounding: float
    noise: Floats

    def least(self, height: float) -> Floats:
        """Return the prominence that counts at each point, if the highest is this."""
        clear = PROMINENCE * height
        return np.minimum(self.noise, clear) if clear > self.rounding else self.noise


def pointwise(event_functions: list[EventFunction], grid: Floats, msh: mesh.Mesh) -> list[Curve]:
    """Return the signals' finite values, at several places if they vary in space. Collective."""
    curves = []
    for event_function in event_functions:
        own = grid[::4] if event_function.places else grid
        given = {node: spread(node, msh)[:, None] for node in event_function.places}
        noise = rounding_in(
            event_function.expr, given | {event_function.variable: own[::_SPARSELY]}
        )
        noise = np.nan_to_num(np.atleast_2d(noise)).repeat(_SPARSELY, axis=1)[:, : len(own)]
        rows = np.atleast_2d(evaluate(event_function.expr, given | {event_function.variable: own}))
        for values, cancelled in zip(rows, noise, strict=True):
            if (finite := np.isfinite(values)).sum() > 1:
                curves.append(
                    _curve(own[finite], values[finite], cancelled[finite], event_function)
                )
    return curves


def _curve(grid: Floats, values: Floats, cancelled: Floats, event_function: EventFunction) -> Curve:
    from scipy.ndimage import maximum_filter1d

    # The far tail of a bell underflows in steps.
    level = np.maximum(ROUNDING * np.abs(values), np.finfo(float).tiny)
    if event_function.is_of_time:
        # Or a ringing that dies away would hold up the steps until it underflows.
        level = np.maximum.accumulate(level)
    with np.errstate(all="ignore"):
        slopes = np.nan_to_num(np.abs(np.gradient(values) / np.gradient(grid)), nan=np.inf)
        noise = level + cancelled + ROUNDING * np.abs(grid) * slopes
    rounding = max(level.max(), np.median(cancelled))
    return Curve(grid, values, float(rounding), maximum_filter1d(noise, _NEARBY))


def spread(node: Expr, msh: mesh.Mesh) -> Floats:
    """Return some of the values that a coordinate or a `Function` takes. Collective."""
    base = node.ufl_operands[0] if node.ufl_operands else node
    if isinstance(base, classes.SpatialCoordinate):
        axis, (lower, upper) = int(node.ufl_operands[1][0]), bounding_box(msh)
        return lower[axis] + _PLACES[:, axis] * (upper - lower)[axis]
    return np.linspace(*extremes(msh.comm, owned(base)), len(_PLACES))
