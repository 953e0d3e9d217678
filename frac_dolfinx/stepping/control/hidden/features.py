"""Find the peaks and the edges of the functions that F spells out."""

from typing import NamedTuple

import numpy as np

from dolfinx import mesh
from ufl import classes

from ....common.arrays import Floats
from ....common.parallel import extremes
from ....language.algebra.scalars import evaluate, rounding_in
from ....language.algebra.signals import Signal
from ....language.vocabulary import Expr
from ....spaces.dofs import bounding_box, owned

POINTS = 2**15
"""A peak narrower than this part of the range that is scanned may stay hidden."""
DEPTH = 0.5
"""A peak or an edge ends this part of its height below the top."""
_PLACES = (0.5 + np.arange(7)[:, None] * np.sqrt([2, 3, 5])) % 1
"""Where in the mesh's box a function that also holds x is scanned, on every fourth point."""
_SPARSELY = 16
"""The rounding in a function is sampled at one point in so many."""
_PROMINENCE, _ROUNDING = 1e-3, 1e-13
"""A peak counts from the first part of the function's range on, and the second of its size."""


class Curve(NamedTuple):
    """A function's values on a grid, and how large a change may be rounding."""

    grid: Floats
    values: Floats
    rounding: float


class Features(NamedTuple):
    """The left end, the top and the right end of each, sorted by the first."""

    lefts: Floats
    tops: Floats
    rights: Floats


def _joined(tables: list[Floats]) -> Features:
    table = np.hstack([np.zeros((3, 0)), *tables])
    return Features(*table[:, np.argsort(table[0])])


NONE = _joined([])


def _tops(values: Floats, least: float, depth: float) -> Floats:
    """Return the features of the maxima, as fractional indices."""
    # Importing it takes longer than many a run.
    from scipy.signal import find_peaks

    tops, shape = find_peaks(values, prominence=least, width=0, rel_height=depth)
    return np.array([shape["left_ips"], tops, shape["right_ips"]])


def peaks(curves: list[Curve], depth: float) -> Features:
    """Return the peaks and dips. Each ends this part of its height from the top."""
    tables = []
    for grid, values, rounding in curves:
        if (least := _PROMINENCE * np.ptp(values)) > rounding:
            indices = np.hstack([_tops(sign * values, least, depth) for sign in (1, -1)])
            tables.append(np.interp(indices, np.arange(len(grid)), grid))
    return _joined(tables)


def wandering(curves: list[Curve], depth: float) -> list[tuple[float, float, float]]:
    """Return the range and the least width of a peak that each place has at another time.

    The places that were not scanned may have it anywhere in between, or a little beyond.
    """
    by_place = [peaks([curve], depth) for curve in curves] if len(curves) > 1 else []
    by_place = [own for own in by_place if len(own.tops)]
    if len(by_place) < 2:
        return []
    lefts, tops, rights = np.hstack(by_place)
    width, firsts = float((rights - lefts).min()), np.sort([own.tops[0] for own in by_place])
    if (margin := float(np.diff(firsts).max())) < width / 2:
        return []
    return [(tops.min() - 2 * margin, tops.max() + 2 * margin, width)]


def half_life(curves: list[Curve]) -> float:
    """Return where the first of them is halfway from its first value to its last, or infinity."""
    places = [np.inf]
    for grid, values, rounding in curves:
        if (left := np.abs(values - values[-1]))[0] * _PROMINENCE > rounding:
            places.append(grid[np.argmax(left < left[0] / 2)])
    return float(min(places))


def edges(curves: list[Curve]) -> Features:
    """Return peaks of the slopes that do not overlap. Any two of them may make up a pulse."""
    tables = []
    for grid, values, rounding in curves:
        rises = np.abs(np.diff(values))
        if (least := _PROMINENCE * rises.max()) > rounding:
            # With this margin, two scans of one jump overlap.
            indices = _tops(rises, least, DEPTH) + np.array([[0], [0.5], [1]])
            tables.append(np.interp(indices, np.arange(len(grid)), grid))
    table, distinct = np.array(_joined(tables)), [np.full(3, -np.inf)]
    for edge in table.T[np.argsort(table[2])]:
        if edge[0] > distinct[-1][2]:
            distinct.append(edge)
    return Features(*np.transpose(distinct)[:, 1:])


def first_leap(peaks: list[Floats], edges: list[Floats]) -> float:
    """Return the part of a step that ends on a peak or between two edges, or else 1.

    Each array has the start, the top and the end of a feature, as parts of the step, by node.
    """
    parts = [np.where((start > 0) & (end < 1), top, 1.0) for start, top, end in peaks]
    if len(edges) > 1:
        table = np.array(np.broadcast_arrays(*edges))
        table = np.where(((table[:, 0] > 0) & (table[:, 2] < 1))[:, None], table, np.inf)
        starts, ends = table[:, 0], table[:, 2].min(axis=0)
        parts.append((ends + np.where(starts > ends, starts, np.inf).min(axis=0)) / 2)
    return min((float(own.min(initial=1.0)) for own in parts), default=1.0)


def sampled(signals: list[Signal], grid: Floats, msh: mesh.Mesh) -> list[Curve]:
    """Return the signals' finite values, at several places if they vary in space. Collective."""
    curves = []
    for signal in signals:
        own = grid[::4] if signal.places else grid
        given = {node: spread(node, msh)[:, None] for node in signal.places}
        noise = rounding_in(signal.expr, given | {signal.variable: own[::_SPARSELY]})
        noise = np.median(np.nan_to_num(np.atleast_2d(noise)), axis=1)
        rows = np.atleast_2d(evaluate(signal.expr, given | {signal.variable: own}))
        for values, typical in zip(rows, noise, strict=True):
            if (finite := np.isfinite(values)).sum() > 1:
                # The far tail of a bell underflows in steps.
                least = max(_ROUNDING * np.abs(values[finite]).max(), np.finfo(float).tiny)
                curves.append(Curve(own[finite], values[finite], max(least, typical)))
    return curves


def spread(node: Expr, msh: mesh.Mesh) -> Floats:
    """Return some of the values that a coordinate or a `Function` takes. Collective."""
    base = node.ufl_operands[0] if node.ufl_operands else node
    if isinstance(base, classes.SpatialCoordinate):
        axis, (lower, upper) = int(node.ufl_operands[1][0]), bounding_box(msh)
        return lower[axis] + _PLACES[:, axis] * (upper - lower)[axis]
    return np.linspace(*extremes(msh.comm, owned(base)), len(_PLACES))
