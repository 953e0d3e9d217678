"""Rows of W Jᵀ for `WIDTH` facets at once, one in each lane.

Most other facets are far enough for the cheapest formula, and meet all lanes at once. The rest wait
in a queue for their rule, or are integrated by themselves if no rule will do.
"""

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from ....common.arrays import Floats, Ints
from ....numerics import simd
from ....numerics.jit import helper, inlined
from ....numerics.kernel import Kernel, has_table
from ....numerics.simd import WIDTH, Lanes, greater, lesser, like, load, store, where
from .accuracy import Accuracy
from .batches import Batch, integrate_batch, make_batch, place_points, sum_over_points
from .series import Vector, binomials, over_segments, series_reach
from .simplex_pairs import (
    Rules,
    Workspace,
    dot,
    gap_between,
    make_rules,
    make_workspace,
    pair_mean,
    tier_for,
)

_LANES = np.arange(float(WIDTH))
_LEAST_ERROR = 1e-15
_TRUSTED_TIER = 2
"""Above this tier, a better bound on the gap saves more than it costs."""
_MOST_ENLARGED = 3.0
"""Beside a smaller facet, an error counts against the small dof's diagonal. So a facet counts as
larger, by the root of half the ratio of their radii, up to this factor."""


class Shapes(NamedTuple):
    """The facets.

    Attributes:
        x: The dofs' coordinates.
        dofs: As in `Facets`, with a spare dof for a missing neighbour.
        jumps: As in `Facets`.
        centres: The centroids, with three coordinates.
        corners: The offsets of two corners from those.
        radii: Half of the longest edges.
        levels: Their rows in `Rules.reach`. Where cells are stretched, errors have to be halved.
    """

    x: Floats
    dofs: Ints
    jumps: Floats
    centres: Floats
    corners: Floats
    radii: Floats
    levels: Ints


class Tools(NamedTuple):
    """What integrates over pairs of facets.

    Attributes:
        series_reach: By level, the distance in radii from which segments take a series.
        own: The lanes' facets on side 0, with the lowest rule.
        batch: Room for a queue.
        centres: The lanes' centroids.
        sizes: Their radii, those that they count with beside another facet, and their tiers. Then
            the least tiers if the horizon cuts them, and those beside the other facet.
        reach: Their levels' reach of each tier, and then of the series.
        queues: For each tier, the pairs (lane, facet) that wait.
        counts: How many those are.
    """

    kernel: Kernel
    binomials: tuple[float, ...]
    series_reach: Floats
    rules: Rules
    work: Workspace
    own: Batch
    batch: Batch
    centres: Floats
    sizes: Floats
    reach: Floats
    queues: Ints
    counts: Ints


def make_tools(kernel: Kernel, accuracy: Accuracy, shapes: Shapes) -> Tools:
    """Return the rules, and empty room."""
    classes, dim = len(accuracy.misfits.gaps), shapes.x.shape[1] - 1
    levels = int(shapes.levels.max()) // classes + 1
    errors = np.maximum(np.outer(0.5 ** np.arange(levels), accuracy.facet_errors), _LEAST_ERROR)
    dtype, rules = accuracy.dtype, make_rules(errors, accuracy)
    own, tiers = make_batch(size := int(rules.sizes[dim, 0]), dtype), rules.reach.shape[2]
    own.weights[:] = rules.weights[dim, 0, :size, None]
    return Tools(
        kernel.in_precision(dtype),
        binomials(kernel),
        series_reach(errors[:, 0]).repeat(classes),
        rules,
        make_workspace(dtype),
        own,
        make_batch(int(rules.sizes.max()), dtype),
        simd.aligned_zeros((3, WIDTH), float),
        simd.aligned_zeros((5, WIDTH), dtype),
        simd.aligned_zeros((tiers + 1, WIDTH), dtype),
        np.zeros((tiers, WIDTH, 2), np.uint32),
        np.zeros(tiers, np.uint32),
    )


@inlined
def _own_corner(tools: Tools, corner: int) -> Vector:
    frames, row = tools.own.frames, 1 + corner
    return load(frames, (0, row, 0)), load(frames, (0, row, 1)), load(frames, (0, row, 2))


@inlined
def _corner(shapes: Shapes, f: int, corner: int) -> Vector:
    return shapes.corners[f, corner, 0], shapes.corners[f, corner, 1], shapes.corners[f, corner, 2]


@inlined
def _add(shapes: Shapes, slots: Ints, sums: Floats, lane: int, f: int, mean: float) -> None:
    for m in range(shapes.dofs.shape[1]):
        sums[slots[shapes.dofs[f, m]], lane] += shapes.jumps[f, m] * mean


@inlined
def _flush(shapes: Shapes, tools: Tools, first: int, tier: int, slots: Ints, sums: Floats) -> None:
    """Integrate the pairs that wait for one rule."""
    dim, rules, queue = shapes.x.shape[1] - 1, tools.rules, tools.queues[tier]
    frames, size, count = tools.batch.frames, rules.sizes[dim, tier], tools.counts[tier]
    for n in range(count):
        e, f = np.uint64(first + queue[n, 0]), queue[n, 1]
        for axis in range(3):
            frames[1, 0, axis, n] = shapes.centres[f, axis] - shapes.centres[e, axis]
            for corner in range(2):
                frames[0, 1 + corner, axis, n] = shapes.corners[e, corner, axis]
                frames[1, 1 + corner, axis, n] = shapes.corners[f, corner, axis]
    for side in range(2):
        for q in range(size):
            store(tools.batch.weights, (side, q), rules.weights[dim, tier, q])
    integrate_batch(tools.kernel, rules.about_centre[dim, tier, :size], tools.batch)
    for n in range(count):
        _add(shapes, slots, sums, queue[n, 0], queue[n, 1], tools.batch.means[n])
    tools.counts[tier] = 0


@inlined
def _reach_along(d: Vector, first: Vector, second: Vector, sign: float) -> Lanes:
    """Return a facet's largest sign · d·δ. A segment's third corner is its centroid."""
    a, b = sign * dot(d, first), sign * dot(d, second)
    return greater(greater(a, b), 0 - (a + b))


@inlined
def _farthest_square(shapes: Shapes, tools: Tools, d: Vector, f: int) -> Lanes:
    """Return a bound on the squared distance between the facets' points."""
    along = _reach_along(d, _own_corner(tools, 0), _own_corner(tools, 1), -1.0)
    along += _reach_along(d, _corner(shapes, f, 0), _corner(shapes, f, 1), 1.0)
    # A corner is at most this many radii from the centroid.
    offsets = (shapes.x.shape[1] + 1) / 3 * (load(tools.sizes, 0) + shapes.radii[f])
    return dot(d, d) + along + along + offsets * offsets


@inlined
def _find_tiers(shapes: Shapes, tools: Tools, d: Vector, f: int) -> Lanes:
    """Set the radii, and the tiers for the gaps along the line between the centroids.

    Beyond the horizon the tier is -1.
    """
    sizes, square = tools.sizes, dot(d, d)
    reach = tools.rules.reach[shapes.levels[f], shapes.x.shape[1] - 1]
    gap = square - _reach_along(d, _own_corner(tools, 0), _own_corner(tools, 1), 1.0)
    gap -= _reach_along(d, _corner(shapes, f, 0), _corner(shapes, f, 1), -1.0)
    gap = where(square > 0, gap / simd.root(square), 0.0)
    radius = greater(load(sizes, 0), shapes.radii[f])
    ratio = radius / (2 * lesser(load(sizes, 0), shapes.radii[f]))
    radius *= lesser(simd.root(greater(ratio, 1.0)), _MOST_ENLARGED)
    tiers = like(sizes, 0.0)
    for tier in range(len(reach)):
        tiers = where(
            gap < greater(load(tools.reach, tier), reach[tier]) * radius, tiers + 1, tiers
        )
    if tools.rules.horizon < np.inf:
        dim, horizon = shapes.x.shape[1] - 1, tools.rules.horizon
        least = greater(load(sizes, 3), tools.rules.cut_tiers[shapes.levels[f], dim])
        store(sizes, 4, where(_farthest_square(shapes, tools, d, f) > horizon**2, least, 0.0))
        tiers = where(gap < horizon, greater(tiers, load(sizes, 4)), -1.0)
    store(sizes, 1, radius)
    store(sizes, 2, tiers)
    return tiers


@inlined
def _place_pair(shapes: Shapes, pairs: Floats, e: int, f: int) -> bool:
    """Put two facets on the stack of `pair_mean`, and return whether they touch."""
    x, dofs, dim, touch = shapes.x, shapes.dofs, shapes.x.shape[1], False
    for vertex in range(3):
        own = vertex if vertex < dim else 0
        for axis in range(3):
            pairs[0, vertex, axis] = pairs[0, 3 + vertex, axis] = 0.0
        for axis in range(dim):
            pairs[0, vertex, axis] = x[dofs[e, own], axis] - x[dofs[e, 0], axis]
            pairs[0, 3 + vertex, axis] = x[dofs[f, own], axis] - x[dofs[e, 0], axis]
        for other in range(dim):
            touch |= dofs[e, own] == dofs[f, other]
    return touch


@inlined
def _suits_series(shapes: Shapes, tools: Tools, d: Vector, f: int) -> Lanes:
    other, reach = shapes.radii[f], tools.series_reach[shapes.levels[f]]
    radius, least = greater(load(tools.sizes, 0), other), lesser(load(tools.sizes, 0), other)
    enlarged = greater(lesser(radius, 2 * _MOST_ENLARGED**2 * least), least + least)
    needed = greater(load(tools.reach, len(tools.counts)), reach) * radius
    return (least + least) * (d[0] * d[0] + d[1] * d[1]) >= needed * needed * enlarged


@inlined
def _by_lowest_rule(shapes: Shapes, tools: Tools, d: Vector, f: int) -> Lanes:
    """Return the means by the lowest rule."""
    dim = shapes.x.shape[1] - 1
    nodes, size = tools.rules.about_centre, tools.rules.sizes[dim, 0]
    for axis, offset in enumerate(d):
        a, b = shapes.corners[f, 0, axis], shapes.corners[f, 1, axis]
        for q in range(size):
            point = offset + (nodes[dim, 0, q, 0] * a + nodes[dim, 0, q, 1] * b)
            store(tools.own.points, (1, q, axis), point)
    return sum_over_points(tools.kernel, size, tools.own)


@inlined
def _take_lanes(shapes: Shapes, tools: Tools, first: int) -> None:
    dim = shapes.x.shape[1] - 1
    for lane in range(WIDTH):
        e = min(first + lane, len(shapes.radii) - 1)
        tools.sizes[0, lane], level = shapes.radii[e], shapes.levels[e]
        for tier in range(len(tools.counts)):
            tools.reach[tier, lane] = tools.rules.reach[level, dim, tier]
        tools.sizes[3, lane] = tools.rules.cut_tiers[level, dim]
        tools.reach[-1, lane] = tools.series_reach[level]
        for axis in range(3):
            tools.centres[axis, lane] = shapes.centres[e, axis]
            for corner in range(2):
                tools.own.frames[0, 1 + corner, axis, lane] = shapes.corners[e, corner, axis]
    place_points(tools.rules.about_centre[dim, 0, : tools.rules.sizes[dim, 0]], tools.own, 0)


@inlined
def _alone(
    shapes: Shapes, tools: Tools, e: int, f: int, radius: float, least: int
) -> tuple[int, float]:
    """Return the tier of a pair by a better bound on its gap, and its mean if it has none."""
    dim, level = shapes.x.shape[1] - 1, max(shapes.levels[e], shapes.levels[f])
    reach = tools.rules.reach
    if not _place_pair(shapes, tools.work.pairs, e, f):
        gap = gap_between(tools.work.pairs, np.int64(0))
        tier = max(
            tier_for(reach[shapes.levels[e]], dim, gap, radius),
            tier_for(reach[shapes.levels[f]], dim, gap, radius),
            least,
        )
        if tier < reach.shape[2]:
            return tier, 0.0
    mean = pair_mean(tools.kernel, tools.rules, tools.work, dim, level)
    return reach.shape[2], mean / 2 if e == f else mean


@helper
def add_rows(
    shapes: Shapes, tools: Tools, first: int, others: Ints, slots: Ints, sums: Floats
) -> None:
    """Add W[e, f] J[j, f] to sums[slots[j], e - first], for the `others` f > e, and half for e."""
    centres, sizes, queues, counts = tools.centres, tools.sizes, tools.queues, tools.counts
    _take_lanes(shapes, tools, first)
    for f in others:
        d = (
            like(sizes, shapes.centres[f, 0] - load(centres, 0)),
            like(sizes, shapes.centres[f, 1] - load(centres, 1)),
            like(sizes, shapes.centres[f, 2] - load(centres, 2)),
        )
        counted = load(_LANES, 0) <= np.int64(f) - first
        if shapes.x.shape[1] == 2 and not has_table(tools.kernel):
            is_far = _suits_series(shapes, tools, d, f) & counted
            a, b = _own_corner(tools, 0), _corner(shapes, f, 0)
            means = over_segments(tools.kernel, tools.binomials, d, a, b)
            if simd.chosen(is_far) != simd.chosen(counted):
                _find_tiers(shapes, tools, d, f)
        else:
            tiers = _find_tiers(shapes, tools, d, f)
            is_far, counted = (tiers == 0) & counted, (tiers >= 0) & counted
            if not simd.chosen(counted):
                continue
            means = _by_lowest_rule(shapes, tools, d, f) if simd.chosen(is_far) else d[0]
        shares = like(sums, where(is_far, means, 0.0))
        for m in range(shapes.dofs.shape[1]):
            slot = slots[shapes.dofs[f, m]]
            store(sums, slot, load(sums, slot) + shapes.jumps[f, m] * shares)

        waiting = simd.chosen(counted) ^ simd.chosen(is_far)
        while waiting:
            lane = trailing_zeros(waiting)
            waiting, tier = waiting & (waiting - 1), int(sizes[2, lane])
            least = int(sizes[4, lane])
            if tier > max(_TRUSTED_TIER, least) or tier == len(counts):
                tier, mean = _alone(shapes, tools, first + lane, f, sizes[1, lane], least)
                if tier == len(counts):
                    _add(shapes, slots, sums, lane, f, mean)
                    continue
            queues[tier, counts[tier], 0], queues[tier, counts[tier], 1] = lane, f
            counts[tier] += 1
            if counts[tier] == WIDTH:
                _flush(shapes, tools, first, tier, slots, sums)
    for tier in range(len(counts)):
        if counts[tier]:
            _flush(shapes, tools, first, tier, slots, sums)
