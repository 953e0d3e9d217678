"""Find the spikes and the sharp edges that fall between the points of a scan.

A function can be that narrow only where an argument inside it comes close to zero, as t - 5 does
in exp(-((t - 5) / 1e-9)²). The arguments themselves are smooth, so the scan shows where to look.
"""

from typing import NamedTuple

import numpy as np

from dolfinx import mesh

from ....common.arrays import Floats
from ....language.algebra.event_functions import EventFunction, inner_arguments
from ....language.algebra.scalars import evaluate, rounding_in
from ....language.types import Expr
from .curves import ROUNDING, spread
from .features import Features, joined

_CLOSE = 1.1
"""Where an argument's size grows by less within a cell, the scan resolves its functions."""
_ZOOM, _ZOOMS = np.linspace(0, 1, 33), 10
"""Each zoom narrows a bracket sixteenfold."""
_OFFSETS = 8 * 2.0 ** -np.arange(36)
"""The distances from a centre, in cells of the scan. The first two give the background."""
_NEAREST = 1e-14
"""No distance is a smaller part of the centre itself."""
_STANDS_OUT = 4.0
"""A spike leaves the background by this many times its range. A kink does so once."""
_CLEAR = 10.0
"""A change counts from this many times a sample of the rounding on."""
_SETTLED = 1e-2
"""At the nearest points a function changes by less than this part of a spike. A pole does not."""
_WITHIN_CELL = 4
"""A sharp edge has half of its rise within the distance of this number."""


class Narrow(NamedTuple):
    """What a scan cannot resolve."""

    spikes: Features
    edges: Features


def narrow(event_functions: list[EventFunction], grid: Floats, msh: mesh.Mesh) -> Narrow:
    """Return it for the signals between the points of a grid. Collective."""
    spikes, edges = [], []
    for event_function in event_functions:
        given = {node: spread(node, msh)[:, None, None, None] for node in event_function.places}
        for argument in inner_arguments(event_function):
            centres, cells = _nearest_to_zero(argument, event_function.variable, grid)
            offsets = np.maximum(cells * _OFFSETS[:, None], _NEAREST * np.abs(centres))
            points = given[event_function.variable] = centres + np.array([-offsets, offsets])
            if not centres.size:
                continue
            values, noise = (
                how(event_function.expr, given).reshape(-1, *points.shape)
                for how in (evaluate, rounding_in)
            )
            with np.errstate(all="ignore"):
                # A sample of the rounding may be small by chance, but it grows towards a centre.
                noises = (_CLEAR * noise + ROUNDING * np.abs(values)).max(axis=1)
                noises = np.maximum.accumulate(noises, axis=1) + np.finfo(float).tiny
                for own, least in zip(values, noises, strict=True):
                    spikes.append(_spikes(points, own, least))
                    edges.append(_edges(points, own, least))
    return Narrow(joined(spikes), joined(edges))


def _nearest_to_zero(argument: Expr, variable: Expr, grid: Floats) -> tuple[Floats, Floats]:
    """Return the minima of an argument's size, and the width of the grid's cell at each."""

    def size(points: Floats) -> Floats:
        return np.nan_to_num(np.abs(evaluate(argument, {variable: points})), nan=np.inf)

    padded = np.pad(size(grid), 1, mode="reflect")
    before, own, after = padded[:-2], padded[1:-1], padded[2:]
    is_close = _CLOSE * own < np.maximum(before, after)
    found = np.flatnonzero((own < before) & (own <= after) & is_close)
    lower, upper = (grid.take(found + side, mode="clip") for side in (-1, 1))
    cells, each = (upper - lower) / 2, np.arange(len(found))
    for _ in range(_ZOOMS if len(found) else 0):
        points = lower + (upper - lower) * _ZOOM[:, None]
        best = size(points).argmin(axis=0)
        lower, upper = (points[np.clip(best + side, 0, len(_ZOOM) - 1), each] for side in (-1, 1))
    return (lower + upper) / 2, cells


def _spikes(points: Floats, values: Floats, noise: Floats) -> Floats:
    """Return a table of them, from the values by side, distance and centre."""
    lowest, highest = values[:, :2].min(axis=(0, 1)), values[:, :2].max(axis=(0, 1))
    beyond = np.maximum(values - highest, lowest - values)
    beyond = np.where(beyond > noise, beyond, 0.0)
    height = beyond.max(axis=(0, 1))
    # The very nearest points may all be the same.
    nearby = np.abs(points - points[:, -1:]) <= 2 * (points[1, -1] - points[0, -1])
    change = np.where(nearby, np.abs(values - values[:, -1:]), 0.0).max(axis=(0, 1))
    is_spike = (height > _STANDS_OUT * (highest - lowest)) & (change < _SETTLED * height)
    inside = np.where(beyond >= height / 2, points, np.nan)[..., is_spike]
    if not is_spike.any():
        return np.zeros((3, 0))
    left, right = np.nanmin(inside, axis=(0, 1)), np.nanmax(inside, axis=(0, 1))
    return np.array([left, (left + right) / 2, right])


def _edges(points: Floats, values: Floats, noise: Floats) -> Floats:
    """Return a table of the sharp ones, likewise."""
    rises = np.abs(values[1] - values[0])
    count = (rises > np.maximum(rises[0] / 2, noise)).cumprod(axis=0).sum(axis=0)
    is_sharp = count > _WITHIN_CELL
    left, right = points[:, count[is_sharp] - 1, is_sharp]
    return np.array([left, (left + right) / 2, right])
