"""Integrate over pairs of facets with SIMD vectors, to get rows of W Jᵀ in the matrix J W Jᵀ.

J holds the jumps of the basis gradients across facets. W holds the means over pairs of facets of
the potential Φ, which solves Δ²Φ = -kernel.

A batch of `WIDTH` facets, one per SIMD element, is paired with one other facet at a time. Most
other facets are far enough away for the cheapest formula, which is applied to the whole batch at
once. Closer pairs are queued by tier, the index of the quadrature rule that they need. Pairs that
are too close for any rule are integrated individually by `pair_mean`.
"""

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from ....common.arrays import Floats, Ints
from ....numerics import simd
from ....numerics.jit import helper, inlined
from ....numerics.kernel import DistanceKernel, has_table
from ....numerics.simd import WIDTH, SimdVector, like, load, maximum, minimum, store, where
from .accuracy import AssemblyAccuracy
from .batches import PairBatch, integrate_batch, make_batch, place_points, sum_over_points
from .series import Vector, binomials, over_segments, series_distances
from .simplex_pairs import (
    PairStack,
    SimplexRules,
    dot,
    gap_between,
    make_pair_stack,
    make_rules,
    pair_mean,
    tier_for,
)

_ELEMENT_INDICES = np.arange(float(WIDTH))
"""The index of each element of a SIMD vector: 0, 1, ..., `WIDTH` - 1."""
_MIN_ERROR = 1e-15
"""The tightest quadrature tolerance for a pair of facets, near machine precision."""
_TRUSTED_TIER = 2
"""The quadrature rule for two facets is first chosen from a cheap lower bound on their distance. If
that rule's index is above this value, a sharper bound is computed, because the cheaper rule that it
may allow saves more than the bound costs."""
_MAX_INFLATION = 3.0
"""When two facets differ in size, their quadrature rule is chosen as if the larger radius were
multiplied by √(larger radius / (2 · smaller radius)), clipped between 1 and this value. The reason
is that the smaller facet's dofs have small diagonal entries, and so tolerate less error."""


class FacetGeometry(NamedTuple):
    """The geometry of the facets, and the jumps of the basis gradients across them.

    Attributes:
        x: The dofs' coordinates.
        dofs: Each facet's vertices, then the opposite vertex in each of its two cells. On the
            boundary, a dummy dof stands for the missing cell's vertex.
        jumps: For each of `dofs`, the jump in its basis function's normal derivative across the
            facet, times the facet's area.
        centres: The facets' centroids, padded to three coordinates.
        corners: The offsets of each facet's first two vertices from its centroid.
        radii: Half the length of each facet's longest edge.
        levels: Each facet's accuracy level, an index into `SimplexRules.min_gaps`. It encodes the
            facet's size class, and how often the tolerance is halved because of stretched cells.
    """

    x: Floats
    dofs: Ints
    jumps: Floats
    centres: Floats
    corners: Floats
    radii: Floats
    levels: Ints


class FacetQuadrature(NamedTuple):
    """Quadrature rules and work arrays for integrating a batch of facets against other facets.

    A batch is `WIDTH` facets, one per SIMD element, and is paired with one other facet at a time. A
    tier is the index of a quadrature rule, from the cheapest to the most accurate.

    Attributes:
        series_distances: For each accuracy level (see `FacetGeometry.levels`), the distance in
            facet radii beyond which a pair of segments is integrated by a binomial series.
        lowest_batch: Work arrays for the cheapest rule, with the batch's facets as the first member
            of each pair.
        batch: Work arrays for the pairs in one queue.
        centres: The centroids of the batch's facets.
        sizes: Five SIMD vectors for the batch's facets: (0) their radii, (1) the enlarged radii by
            which the rule against the current other facet is chosen, (2) the tiers of those rules,
            (3) their minimum tiers for a pair that is partly beyond the horizon, and (4) their
            minimum tiers against the current other facet.
        min_gaps: For the batch's facets, the gap in radii that each tier needs, and then the
            distance that the series needs.
        queues: For each tier, the waiting pairs (index in the batch, other facet).
        counts: The number of pairs in each queue.
    """

    kernel: DistanceKernel
    binomials: tuple[float, ...]
    series_distances: Floats
    rules: SimplexRules
    work: PairStack
    lowest_batch: PairBatch
    batch: PairBatch
    centres: Floats
    sizes: Floats
    min_gaps: Floats
    queues: Ints
    counts: Ints


def make_facet_quadrature(
    kernel: DistanceKernel, accuracy: AssemblyAccuracy, geometry: FacetGeometry
) -> FacetQuadrature:
    """Return the facet quadrature rules for this accuracy, with empty work arrays."""
    classes, dim = len(accuracy.fit_errors.gaps), geometry.x.shape[1] - 1
    levels = int(geometry.levels.max()) // classes + 1
    errors = np.maximum(np.outer(0.5 ** np.arange(levels), accuracy.facet_errors), _MIN_ERROR)
    dtype, rules = accuracy.dtype, make_rules(errors, accuracy)
    lowest_batch, tiers = (
        make_batch(size := int(rules.sizes[dim, 0]), dtype),
        rules.min_gaps.shape[2],
    )
    lowest_batch.weights[:] = rules.weights[dim, 0, :size, None]
    return FacetQuadrature(
        kernel.in_precision(dtype),
        binomials(kernel),
        series_distances(errors[:, 0]).repeat(classes),
        rules,
        make_pair_stack(dtype),
        lowest_batch,
        make_batch(int(rules.sizes.max()), dtype),
        simd.aligned_zeros((3, WIDTH), float),
        simd.aligned_zeros((5, WIDTH), dtype),
        simd.aligned_zeros((tiers + 1, WIDTH), dtype),
        np.zeros((tiers, WIDTH, 2), np.uint32),
        np.zeros(tiers, np.uint32),
    )


@inlined
def _batch_corner(quad: FacetQuadrature, corner: int) -> Vector:
    frames, row = quad.lowest_batch.frames, 1 + corner
    return load(frames, (0, row, 0)), load(frames, (0, row, 1)), load(frames, (0, row, 2))


@inlined
def _corner(geometry: FacetGeometry, f: int, corner: int) -> Vector:
    return (
        geometry.corners[f, corner, 0],
        geometry.corners[f, corner, 1],
        geometry.corners[f, corner, 2],
    )


@inlined
def _add(
    geometry: FacetGeometry, slots: Ints, sums: Floats, element: int, f: int, mean: float
) -> None:
    for m in range(geometry.dofs.shape[1]):
        sums[slots[geometry.dofs[f, m]], element] += geometry.jumps[f, m] * mean


@inlined
def _integrate_queue(
    geometry: FacetGeometry, quad: FacetQuadrature, first: int, tier: int, slots: Ints, sums: Floats
) -> None:
    """Integrate the facet pairs (e, f) queued in `quad` for the rule `tier`, and empty that queue.

    For each dof j of the cells next to f, W[e, f] J[j, f] is added to sums[slots[j], e - first].
    W[e, f] is the mean of `quad.kernel` over the two facets, and J[j, f] is the jump in the normal
    derivative of basis function j across f, times the area of f. `first` is the first of the
    `WIDTH` consecutive facets e that are loaded in `quad`.
    """
    dim, rules, queue = geometry.x.shape[1] - 1, quad.rules, quad.queues[tier]
    frames, size, count = quad.batch.frames, rules.sizes[dim, tier], quad.counts[tier]
    for n in range(count):
        e, f = np.uint64(first + queue[n, 0]), queue[n, 1]
        for axis in range(3):
            frames[1, 0, axis, n] = geometry.centres[f, axis] - geometry.centres[e, axis]
            for corner in range(2):
                frames[0, 1 + corner, axis, n] = geometry.corners[e, corner, axis]
                frames[1, 1 + corner, axis, n] = geometry.corners[f, corner, axis]
    for side in range(2):
        for q in range(size):
            store(quad.batch.weights, (side, q), rules.weights[dim, tier, q])
    integrate_batch(quad.kernel, rules.about_centre[dim, tier, :size], quad.batch)
    for n in range(count):
        _add(geometry, slots, sums, queue[n, 0], queue[n, 1], quad.batch.means[n])
    quad.counts[tier] = 0


@inlined
def _extent_along(d: Vector, first: Vector, second: Vector, sign: float) -> SimdVector:
    """Return the maximum of sign · d·δ over the offsets δ of a facet's vertices from its centroid.

    For `sign` = ±1, this is |d| times how far the facet reaches in the direction of the vector ±d.
    `first` and `second` are two of the offsets. The third is -(first + second), or 0 for a segment.
    """
    a, b = sign * dot(d, first), sign * dot(d, second)
    return maximum(maximum(a, b), 0 - (a + b))


@inlined
def _farthest_square(
    geometry: FacetGeometry, quad: FacetQuadrature, d: Vector, f: int
) -> SimdVector:
    """Return an upper bound on |x - y|² for y in facet f and x in each facet of the batch.

    The batch is the `WIDTH` facets loaded in `quad`, one per SIMD element. d holds the vectors from
    the centroids of the batch's facets to the centroid of f.
    """
    along = _extent_along(d, _batch_corner(quad, 0), _batch_corner(quad, 1), -1.0)
    along += _extent_along(d, _corner(geometry, f, 0), _corner(geometry, f, 1), 1.0)
    # A vertex is at most (dim + 1) / 3 times half the facet's longest edge from the facet's
    # centroid, where dim is the mesh's dimension.
    offsets = (geometry.x.shape[1] + 1) / 3 * (load(quad.sizes, 0) + geometry.radii[f])
    return dot(d, d) + along + along + offsets * offsets


@inlined
def _find_tiers(geometry: FacetGeometry, quad: FacetQuadrature, d: Vector, f: int) -> SimdVector:
    """Return the index of the quadrature rule that each facet of the batch needs against facet f.

    The batch is the `WIDTH` facets loaded in `quad`, one per SIMD element. d holds the vectors from
    the centroids of the batch's facets to the centroid of f. The rule depends on the gap between
    the two facets along d. The index is -1 for a pair beyond the kernel's horizon, and the number
    of rules if none is accurate.

    Rows 1, 2 and 4 of `quad.sizes` receive the radii used for the choice, the indices, and the
    minimum indices for pairs that are partly beyond the horizon.
    """
    sizes, square = quad.sizes, dot(d, d)
    min_gaps = quad.rules.min_gaps[geometry.levels[f], geometry.x.shape[1] - 1]
    gap = square - _extent_along(d, _batch_corner(quad, 0), _batch_corner(quad, 1), 1.0)
    gap -= _extent_along(d, _corner(geometry, f, 0), _corner(geometry, f, 1), -1.0)
    gap = where(square > 0, gap / simd.sqrt(square), 0.0)
    radius = maximum(load(sizes, 0), geometry.radii[f])
    ratio = radius / (2 * minimum(load(sizes, 0), geometry.radii[f]))
    radius *= minimum(simd.sqrt(maximum(ratio, 1.0)), _MAX_INFLATION)
    tiers = like(sizes, 0.0)
    for tier in range(len(min_gaps)):
        tiers = where(
            gap < maximum(load(quad.min_gaps, tier), min_gaps[tier]) * radius, tiers + 1, tiers
        )
    if quad.rules.horizon < np.inf:
        dim, horizon = geometry.x.shape[1] - 1, quad.rules.horizon
        min_tier = maximum(load(sizes, 3), quad.rules.cut_tiers[geometry.levels[f], dim])
        store(sizes, 4, where(_farthest_square(geometry, quad, d, f) > horizon**2, min_tier, 0.0))
        tiers = where(gap < horizon, maximum(tiers, load(sizes, 4)), -1.0)
    store(sizes, 1, radius)
    store(sizes, 2, tiers)
    return tiers


@inlined
def _place_pair(geometry: FacetGeometry, pairs: Floats, e: int, f: int) -> bool:
    """Copy the vertices of facets e and f to pairs[0], and return whether they share a vertex.

    pairs[0, :3] receives the coordinates of e, and pairs[0, 3:] those of f, both relative to the
    first vertex of e. A segment repeats its first vertex in its third row.
    """
    x, dofs, dim, touch = geometry.x, geometry.dofs, geometry.x.shape[1], False
    for vertex in range(3):
        source = vertex if vertex < dim else 0
        for axis in range(3):
            pairs[0, vertex, axis] = pairs[0, 3 + vertex, axis] = 0.0
        for axis in range(dim):
            pairs[0, vertex, axis] = x[dofs[e, source], axis] - x[dofs[e, 0], axis]
            pairs[0, 3 + vertex, axis] = x[dofs[f, source], axis] - x[dofs[e, 0], axis]
        for other in range(dim):
            touch |= dofs[e, source] == dofs[f, other]
    return touch


@inlined
def _suits_series(geometry: FacetGeometry, quad: FacetQuadrature, d: Vector, f: int) -> SimdVector:
    other, min_distance = geometry.radii[f], quad.series_distances[geometry.levels[f]]
    radius, smaller_radius = (
        maximum(load(quad.sizes, 0), other),
        minimum(load(quad.sizes, 0), other),
    )
    enlarged = maximum(
        minimum(radius, 2 * _MAX_INFLATION**2 * smaller_radius), smaller_radius + smaller_radius
    )
    needed = maximum(load(quad.min_gaps, len(quad.counts)), min_distance) * radius
    return (smaller_radius + smaller_radius) * (
        d[0] * d[0] + d[1] * d[1]
    ) >= needed * needed * enlarged


@inlined
def _by_lowest_rule(
    geometry: FacetGeometry, quad: FacetQuadrature, d: Vector, f: int
) -> SimdVector:
    """Return the mean of `quad.kernel` over facet f and each batch facet, by the cheapest rule.

    The batch is the `WIDTH` facets loaded in `quad`, one per SIMD element. d holds the vectors from
    the centroids of the batch's facets to the centroid of f.
    """
    dim = geometry.x.shape[1] - 1
    nodes, size = quad.rules.about_centre, quad.rules.sizes[dim, 0]
    for axis, offset in enumerate(d):
        a, b = geometry.corners[f, 0, axis], geometry.corners[f, 1, axis]
        for q in range(size):
            point = offset + (nodes[dim, 0, q, 0] * a + nodes[dim, 0, q, 1] * b)
            store(quad.lowest_batch.points, (1, q, axis), point)
    return sum_over_points(quad.kernel, size, quad.lowest_batch)


@inlined
def _load_batch(geometry: FacetGeometry, quad: FacetQuadrature, first: int) -> None:
    dim = geometry.x.shape[1] - 1
    for element in range(WIDTH):
        e = min(first + element, len(geometry.radii) - 1)
        quad.sizes[0, element], level = geometry.radii[e], geometry.levels[e]
        for tier in range(len(quad.counts)):
            quad.min_gaps[tier, element] = quad.rules.min_gaps[level, dim, tier]
        quad.sizes[3, element] = quad.rules.cut_tiers[level, dim]
        quad.min_gaps[-1, element] = quad.series_distances[level]
        for axis in range(3):
            quad.centres[axis, element] = geometry.centres[e, axis]
            for corner in range(2):
                quad.lowest_batch.frames[0, 1 + corner, axis, element] = geometry.corners[
                    e, corner, axis
                ]
    place_points(quad.rules.about_centre[dim, 0, : quad.rules.sizes[dim, 0]], quad.lowest_batch, 0)


@inlined
def _single_pair(
    geometry: FacetGeometry, quad: FacetQuadrature, e: int, f: int, radius: float, min_tier: int
) -> tuple[int, float]:
    """Choose the quadrature rule for the facets e and f, or integrate them if no rule is accurate.

    The rule depends on the ratio of the facets' distance to `radius`, the facet size that
    `_find_tiers` chose for this pair. Its index is at least `min_tier`. The distance is bounded by
    `gap_between`, which is sharper than the vectorised estimate in `_find_tiers`.

    Returns:
        (rule index, 0) if some rule is accurate. Otherwise (number of rules, the mean of
        `quad.kernel` over the pair), with the mean halved if e = f.
    """
    dim, level = geometry.x.shape[1] - 1, max(geometry.levels[e], geometry.levels[f])
    min_gaps = quad.rules.min_gaps
    if not _place_pair(geometry, quad.work.pairs, e, f):
        gap = gap_between(quad.work.pairs, np.int64(0))
        tier = max(
            tier_for(min_gaps[geometry.levels[e]], dim, gap, radius),
            tier_for(min_gaps[geometry.levels[f]], dim, gap, radius),
            min_tier,
        )
        if tier < min_gaps.shape[2]:
            return tier, 0.0
    mean = pair_mean(quad.kernel, quad.rules, quad.work, dim, level)
    return min_gaps.shape[2], mean / 2 if e == f else mean


@helper
def add_rows(
    geometry: FacetGeometry,
    quad: FacetQuadrature,
    first: int,
    others: Ints,
    slots: Ints,
    sums: Floats,
) -> None:
    """Add W[e, f] J[j, f] to sums[slots[j], e - first], for the `WIDTH` facets e from `first` on.

    W[e, f] is the mean of `quad.kernel` over the facets e and f. J[j, f] is the jump in the normal
    derivative of basis function j across f, times the area of f. The sum runs over the facets
    f >= e in `others`, with the term f = e halved.

    j runs over the dofs of the cells next to f, and `slots` maps each dof to its row of `sums`.
    """
    centres, sizes, queues, counts = quad.centres, quad.sizes, quad.queues, quad.counts
    _load_batch(geometry, quad, first)
    for f in others:
        d = (
            like(sizes, geometry.centres[f, 0] - load(centres, 0)),
            like(sizes, geometry.centres[f, 1] - load(centres, 1)),
            like(sizes, geometry.centres[f, 2] - load(centres, 2)),
        )
        counted = load(_ELEMENT_INDICES, 0) <= np.int64(f) - first
        if geometry.x.shape[1] == 2 and not has_table(quad.kernel):
            is_far = _suits_series(geometry, quad, d, f) & counted
            a, b = _batch_corner(quad, 0), _corner(geometry, f, 0)
            means = over_segments(quad.kernel, quad.binomials, d, a, b)
            if simd.bitmask(is_far) != simd.bitmask(counted):
                _find_tiers(geometry, quad, d, f)
        else:
            tiers = _find_tiers(geometry, quad, d, f)
            is_far, counted = (tiers == 0) & counted, (tiers >= 0) & counted
            if not simd.bitmask(counted):
                continue
            means = _by_lowest_rule(geometry, quad, d, f) if simd.bitmask(is_far) else d[0]
        far_means = like(sums, where(is_far, means, 0.0))
        for m in range(geometry.dofs.shape[1]):
            slot = slots[geometry.dofs[f, m]]
            store(sums, slot, load(sums, slot) + geometry.jumps[f, m] * far_means)

        waiting = simd.bitmask(counted) ^ simd.bitmask(is_far)
        while waiting:
            element = trailing_zeros(waiting)
            waiting, tier = waiting & (waiting - 1), int(sizes[2, element])
            min_tier = int(sizes[4, element])
            if tier > max(_TRUSTED_TIER, min_tier) or tier == len(counts):
                tier, mean = _single_pair(
                    geometry, quad, first + element, f, sizes[1, element], min_tier
                )
                if tier == len(counts):
                    _add(geometry, slots, sums, element, f, mean)
                    continue
            queues[tier, counts[tier], 0], queues[tier, counts[tier], 1] = element, f
            counts[tier] += 1
            if counts[tier] == WIDTH:
                _integrate_queue(geometry, quad, first, tier, slots, sums)
    for tier in range(len(counts)):
        if counts[tier]:
            _integrate_queue(geometry, quad, first, tier, slots, sums)
