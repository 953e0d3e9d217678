"""Find the peaks and the edges of the functions that F spells out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....common.arrays import Floats
from .curves import PROMINENCE, Curve

DEPTH = 0.5
"""A peak or an edge ends this part of its height below the top."""


class Features(NamedTuple):
    """The left end, the top and the right end of each, sorted by the first."""

    lefts: Floats
    tops: Floats
    rights: Floats


def joined(tables: Sequence[Floats | Features]) -> Features:
    """Return the features of several tables, each with three rows."""
    table = np.hstack([np.zeros((3, 0)), *tables])
    return Features(*table[:, np.argsort(table[0])])


NONE = joined([])


def _tops(values: Floats, least: Floats, depth: float) -> Floats:
    """Return the features of the maxima, as fractional indices."""
    # Importing it takes longer than many a run.
    from scipy.signal import find_peaks

    tops, shape = find_peaks(values, prominence=least, width=0, rel_height=depth)
    return np.array([shape["left_ips"], tops, shape["right_ips"]])


def peaks(curves: list[Curve], depth: float) -> Features:
    """Return the peaks and dips. Each ends this part of its height from the top."""
    tables = []
    for curve in curves:
        least = curve.least(np.ptp(curve.values))
        indices = np.hstack([_tops(sign * curve.values, least, depth) for sign in (1, -1)])
        tables.append(np.interp(indices, np.arange(len(curve.grid)), curve.grid))
    return joined(tables)


def _of_slopes(curves: list[Curve], sign: int) -> Features:
    tables = []
    for curve in curves:
        rises = np.abs(np.diff(curve.values))
        indices = _tops(sign * rises, curve.least(rises.max())[1:], DEPTH)
        # With this margin, two scans of one jump overlap.
        indices += np.array([[0], [0.5], [1]])
        tables.append(np.interp(indices, np.arange(len(curve.grid)), curve.grid))
    return joined(tables)


def lulls(curves: list[Curve]) -> Features:
    """Return the dips of the slopes. A pulse on a steeper ramp has no other peak."""
    return _of_slopes(curves, -1)


def innermost(*found: Features) -> Features:
    """Return those that contain no other. A step that leaps over none of them leaps over none."""
    table = np.array(joined(found))
    table = table[:, np.lexsort((-table[2], table[0]))]
    first_end = np.minimum.accumulate(np.append(table[2], np.inf)[::-1])[::-1]
    return Features(*table[:, table[2] < first_end[1:]])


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
    for grid, values, rounding, _ in curves:
        if (left := np.abs(values - values[-1]))[0] * PROMINENCE > rounding:
            places.append(grid[np.argmax(left < left[0] / 2)])
    return float(min(places))


def edges(curves: list[Curve], known: Features = NONE) -> Features:
    """Return peaks of the slopes that do not overlap. Any two of them may make up a pulse."""
    table, distinct = np.array(joined([_of_slopes(curves, 1), known])), [np.full(3, -np.inf)]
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
