"""Find the peaks and edges of sampled functions g, which together are called features.

An edge is a steep rise or fall, that is, a peak of |g'|.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...common.arrays import Floats
from .curves import MIN_PROMINENCE, Curve


class Features(NamedTuple):
    """The positions of some peaks or edges (steep rises or falls) of a function of one variable.

    Each has a left end, a top (its extremum or steepest point) and a right end. They are sorted by
    the left end.
    """

    lefts: Floats
    tops: Floats
    rights: Floats


def joined(tables: Sequence[Floats | Features]) -> Features:
    """Merge tables of peaks or edges, each with the rows (left end, top, right end), into one."""
    table = np.hstack([np.zeros((3, 0)), *tables])
    return Features(*table[:, np.argsort(table[0])])


NONE = joined([])
"""A `Features` table with no peaks or edges."""


def _maxima(values: Floats, min_prominence: Floats, depth: float = 0.5) -> Floats:
    """Return the rows (left end, top, right end) of the peaks of `values`, as fractional indices.

    A peak counts if its prominence is at least `min_prominence` at its top. Its ends lie where the
    values have fallen from the top by the fraction `depth` of the prominence.
    """
    # Import scipy.signal only when it is needed: the import takes longer than many whole runs.
    from scipy.signal import find_peaks

    tops, shape = find_peaks(values, prominence=min_prominence, width=0, rel_height=depth)
    return np.array([shape["left_ips"], tops, shape["right_ips"]])


def peaks(curves: list[Curve], depth: float = 0.5) -> Features:
    """Return the local maxima and minima of the curves, with their left and right ends.

    The ends lie where the curve has moved away from the extremum by the fraction `depth` of the
    extremum's prominence.
    """
    tables = []
    for curve in curves:
        least = curve.min_prominence(np.ptp(curve.values))
        indices = np.hstack([_maxima(sign * curve.values, least, depth) for sign in (1, -1)])
        tables.append(np.interp(indices, np.arange(len(curve.grid)), curve.grid))
    return joined(tables)


def _extrema_of_derivative(curves: list[Curve], sign: int) -> Features:
    tables = []
    for curve in curves:
        rises = np.abs(np.diff(curve.values))
        indices = _maxima(sign * rises, curve.min_prominence(rises.max())[1:])
        # Widen each interval by one grid cell, so that the same jump, if it is found on two
        # different grids, gives overlapping intervals.
        indices += np.array([[0], [0.5], [1]])
        tables.append(np.interp(indices, np.arange(len(curve.grid)), curve.grid))
    return joined(tables)


def plateaus(curves: list[Curve]) -> Features:
    """Return the local minima of |g'| for each sampled function g.

    A pulse on top of a steeper ramp gives g no local extremum, and can be found only in this way.
    """
    return _extrema_of_derivative(curves, -1)


def edges(curves: list[Curve], known: Features = NONE) -> Features:
    """Return the steep rises and falls of the curves, merged with the `known` ones.

    Where several overlap, only the one that ends first is kept.
    """
    table = np.array(joined([_extrema_of_derivative(curves, 1), known]))
    distinct = [np.full(3, -np.inf)]
    for edge in table.T[np.argsort(table[2])]:
        if edge[0] > distinct[-1][2]:
            distinct.append(edge)
    return Features(*np.transpose(distinct)[:, 1:])


def innermost(*lists: Features) -> Features:
    """Return the peaks whose intervals contain no other peak's interval.

    Checking these is enough, since a step that skips a whole peak also skips the peaks inside it.
    """
    table = np.array(joined(lists))
    table = table[:, np.lexsort((-table[2], table[0]))]
    first_end = np.minimum.accumulate(np.append(table[2], np.inf)[::-1])[::-1]
    return Features(*table[:, table[2] < first_end[1:]])


def travelling_peak(curves: list[Curve]) -> list[tuple[float, float, float]]:
    """Return the first time, last time and least width of a peak whose time varies in space.

    The curves belong to a few points of the mesh. At the other points, the peak may come at any
    time in between. The list is empty if the peak comes at the same time everywhere.
    """
    by_point = [peaks([curve]) for curve in curves] if len(curves) > 1 else []
    by_point = [at_point for at_point in by_point if len(at_point.tops)]
    if len(by_point) < 2:
        return []
    lefts, tops, rights = np.hstack(by_point)
    width, arrivals = float((rights - lefts).min()), np.sort([p.tops[0] for p in by_point])
    if (largest_gap := float(np.diff(arrivals).max())) < width / 2:
        return []
    return [(tops.min() - 2 * largest_gap, tops.max() + 2 * largest_gap, width)]


def half_life(curves: list[Curve]) -> float:
    """Return the first grid point at which any curve is halfway from its first value to its last.

    Return infinity if no curve changes by clearly more than its rounding error.
    """
    arguments = [np.inf]
    for grid, values, rounding, _ in curves:
        distances = np.abs(values - values[-1])
        if MIN_PROMINENCE * distances[0] > rounding:
            arguments.append(grid[np.argmax(distances < distances[0] / 2)])
    return float(min(arguments))


def starting_in(in_time: Features, now: float, dt: float) -> list[Floats]:
    """Return the peaks or edges in time that start within the step from `now` to `now + dt`.

    Each is an array of its start, top and end as fractions of the step, as `first_leap` expects.
    """
    if not len(in_time.tops):
        return []
    within = slice(*np.searchsorted(in_time.lefts, [now, now + dt], "right"))
    return list((np.transpose([row[within] for row in in_time])[:, :, None] - now) / dt)


def first_leap(peaks: list[Floats], edges: list[Floats]) -> float:
    """Return the fraction to which a step must be cut so that it skips no pulse.

    A pulse is a peak, or a pair of edges (steep rises or falls), that lies wholly inside the step.
    The shortened step ends at the top of the first peak, or between the two edges. The result is 1
    if the step contains no pulse.

    Each array holds the start, the top and the end of one peak or edge, as fractions of the step,
    for each node.
    """
    fractions = [np.where((start > 0) & (end < 1), top, 1.0) for start, top, end in peaks]
    if len(edges) > 1:
        table = np.array(np.broadcast_arrays(*edges))
        table = np.where(((table[:, 0] > 0) & (table[:, 2] < 1))[:, None], table, np.inf)
        starts, first_end = table[:, 0], table[:, 2].min(axis=0)
        fractions.append((first_end + np.where(starts > first_end, starts, np.inf).min(axis=0)) / 2)
    return min((float(by_node.min(initial=1.0)) for by_node in fractions), default=1.0)
