"""Find the spikes and steep changes of a function that fall between its sample points.

A function can have such a narrow feature only where a subexpression comes close to zero, as t - 5
does in exp(-((t - 5) / 1e-9)²). The subexpressions themselves are smooth, so their values on the
sampling grid show where to look.
"""

from typing import NamedTuple

import numpy as np

from dolfinx import mesh

from ...common.arrays import Floats
from ...language.algebra.event_functions import EventFunction, inner_arguments
from ...language.algebra.scalars import evaluate, rounding_in
from ...language.types import Expr
from .curves import RELATIVE_ROUNDING, typical_values
from .features import Features, joined

_SHARP_MINIMUM = 1.1
"""A local minimum of |s|, for a subexpression s such as t - 5, is searched for a spike only if |s|
is larger by this factor at a neighbouring grid point."""
_ZOOM_GRID = np.linspace(0, 1, 33)
"""The points at which a bracket around a minimum is sampled, to narrow it sixteenfold."""
_ZOOMS = 10
"""The number of times that the bracket around a minimum is narrowed."""
_OFFSETS = 8 * 2.0 ** -np.arange(36)
"""The distances, in grid cells, at which a function is sampled on both sides of a suspected spike.
The values at the two largest distances define the background level around the spike."""
_MIN_RELATIVE_OFFSET = 1e-14
"""The samples around a suspected spike at the position s lie at least this fraction of |s| away
from it."""
_SPIKE_HEIGHT = 4.0
"""A peak counts as a spike if it exceeds the surrounding background values by more than this
multiple of their range. A mere kink, as in |t - 5|, exceeds them by only about their range."""
_NOISE_FACTOR = 10.0
"""A change in a sampled function counts as rounding error unless it exceeds this multiple of the
estimated rounding error."""
_FLAT_TOP = 1e-2
"""The samples nearest to a spike's centre must vary by less than this fraction of the spike's
height. This distinguishes a bounded spike from a pole."""
_OFFSETS_TO_CELL = 4
"""The number of `_OFFSETS` that are at least one grid cell. A rise or fall counts as narrower than
a cell if more than half of it occurs within the next smaller offset of its centre."""


class NarrowFeatures(NamedTuple):
    """The spikes and edges (steep rises or falls) that are narrower than the sampling interval."""

    spikes: Features
    edges: Features


def narrow_features(functions: list[EventFunction], grid: Floats, msh: mesh.Mesh) -> NarrowFeatures:
    """Return the functions' spikes and steep changes between the points of `grid`. Collective."""
    spikes, edges = [], []
    for function in functions:
        given = {
            node: typical_values(node, msh)[:, None, None, None] for node in function.spatial_data
        }
        for argument in inner_arguments(function):
            centres, cells = _nearest_to_zero(argument, function.variable, grid)
            offsets = np.maximum(cells * _OFFSETS[:, None], _MIN_RELATIVE_OFFSET * np.abs(centres))
            points = given[function.variable] = centres + np.array([-offsets, offsets])
            if not centres.size:
                continue
            values = evaluate(function.expr, given).real.reshape(-1, *points.shape)
            rounding = rounding_in(function.expr, given).reshape(-1, *points.shape)
            with np.errstate(all="ignore"):
                # A single estimate of the rounding error may be small by chance, so take a running
                # maximum over the sample points, towards the suspected spike.
                noises = (_NOISE_FACTOR * rounding + RELATIVE_ROUNDING * np.abs(values)).max(axis=1)
                noises = np.maximum.accumulate(noises, axis=1) + np.finfo(float).tiny
                for at_point, noise in zip(values, noises, strict=True):
                    spikes.append(_spikes(points, at_point, noise))
                    edges.append(_edges(points, at_point, noise))
    return NarrowFeatures(joined(spikes), joined(edges))


def _nearest_to_zero(argument: Expr, variable: Expr, grid: Floats) -> tuple[Floats, Floats]:
    """Return where |`argument`| has sharp local minima, and the spacing of `grid` at each.

    `argument` is a UFL expression in `variable`, such as t - 5 in t. The minima are bracketed on
    the values `grid` of the variable, and then located by repeated refinement.
    """

    def size(points: Floats) -> Floats:
        return np.nan_to_num(np.abs(evaluate(argument, {variable: points})), nan=np.inf)

    padded = np.pad(size(grid), 1, mode="reflect")
    before, centre, after = padded[:-2], padded[1:-1], padded[2:]
    is_sharp = _SHARP_MINIMUM * centre < np.maximum(before, after)
    minima = np.flatnonzero((centre < before) & (centre <= after) & is_sharp)
    lower, upper = (grid.take(minima + side, mode="clip") for side in (-1, 1))
    cells, columns = (upper - lower) / 2, np.arange(len(minima))
    for _ in range(_ZOOMS if len(minima) else 0):
        points = lower + (upper - lower) * _ZOOM_GRID[:, None]
        best = size(points).argmin(axis=0)
        lower, upper = (points[np.clip(best + s, 0, len(points) - 1), columns] for s in (-1, 1))
    return (lower + upper) / 2, cells


def _spikes(points: Floats, values: Floats, noise: Floats) -> Floats:
    """Return the rows (left end, centre, right end) of a function's spikes, at half their height.

    The function is sampled on both sides of some candidate positions. A candidate is a spike if the
    function has a bounded peak or dip there, far outside the range of the outermost samples.

    Args:
        points: The sample positions, indexed by side (left or right), distance from the candidate
            (decreasing, as in `_OFFSETS`), and candidate.
        values: The function's values at `points`.
        noise: The change in value that counts as rounding error, by distance and candidate.
    """
    lowest, highest = values[:, :2].min(axis=(0, 1)), values[:, :2].max(axis=(0, 1))
    excess = np.maximum(values - highest, lowest - values)
    excess = np.where(excess > noise, excess, 0.0)
    height = excess.max(axis=(0, 1))
    # The innermost sample points may coincide, so define the spike's top as all points within twice
    # the distance between the innermost left and right points.
    is_top = np.abs(points - points[:, -1:]) <= 2 * (points[1, -1] - points[0, -1])
    variation = np.where(is_top, np.abs(values - values[:, -1:]), 0.0).max(axis=(0, 1))
    is_spike = (height > _SPIKE_HEIGHT * (highest - lowest)) & (variation < _FLAT_TOP * height)
    if not is_spike.any():
        return np.zeros((3, 0))
    inside = np.where(excess >= height / 2, points, np.nan)[..., is_spike]
    left, right = np.nanmin(inside, axis=(0, 1)), np.nanmax(inside, axis=(0, 1))
    return np.array([left, (left + right) / 2, right])


def _edges(points: Floats, values: Floats, noise: Floats) -> Floats:
    """Return the rows (left end, centre, right end) of a function's jumps or very steep changes.

    The function is sampled on both sides of some candidate positions. A candidate is kept if more
    than half of the change between its outermost samples occurs within half a grid cell of it.

    Args:
        points: The sample positions, indexed by side (left or right), distance from the candidate
            (decreasing, as in `_OFFSETS`), and candidate.
        values: The function's values at `points`.
        noise: The change in value that counts as rounding error, by distance and candidate.
    """
    rises = np.abs(values[1] - values[0])
    count = (rises > np.maximum(rises[0] / 2, noise)).cumprod(axis=0).sum(axis=0)
    is_sharp = count > _OFFSETS_TO_CELL
    left, right = points[:, count[is_sharp] - 1, is_sharp]
    return np.array([left, (left + right) / 2, right])
