"""Entries of the fractional Laplacian between dofs that are close, in 2D and 3D.

The Laplacian of a P1 function lives on the facets, so A = J W Jᵀ. J holds the jumps of the normal
derivative, and W the integrals of the mild kernel c |x - y|^(4 - 2s - d) over pairs of facets.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gamma

from ...common.arrays import Floats, Ints, Mask
from ...numerics.jit import compiled, inlined, larger, smaller
from ...numerics.power import Kernel
from ..antiderivatives import NEAR_POLE
from ..facets import Facets, collect_facets, gradients, incidence, volumes
from .batches import BATCH, Batch, make_batch, sum_over_batch
from .patterns import Pattern
from .simplex_pairs import (
    Rules,
    Workspace,
    gap_between,
    make_rules,
    make_workspace,
    pair_mean,
    tier_for,
)


class _Tools(NamedTuple):
    """What integrates over a pair of facets."""

    kernel: Kernel
    rules: Rules
    work: Workspace
    batch: Batch


class _Shapes(NamedTuple):
    """Each facet's nine corner coordinates, and its centre, bounding radius and half its extent."""

    corners: Floats
    balls: Floats


class _Lists(NamedTuple):
    """Compressed rows: list i is items[starts[i]:starts[i + 1]]."""

    starts: Ints
    items: Ints


def facet_kernel(dim: int, s: float) -> Kernel:
    """Return c |z|^(4 - 2s - d), as a function of |z|².

    c has a pole where the power is 0 or 2. J annihilates both, so near a pole that is subtracted.
    """
    half_power = 2 - s - dim / 2
    whole = round(half_power)
    scale = 1 / (4 ** (2 - s) * math.pi ** (dim / 2) * gamma(2 - s))
    epsilon = (2 - dim / 2 - whole) - s or 1e-30
    if abs(epsilon) >= NEAR_POLE:
        return Kernel(half_power, float(scale * gamma(-half_power)))
    constant = float(-scale * gamma(1 - epsilon) / epsilon)
    if whole == 0:
        return Kernel(epsilon, constant, 0.0, 1.0)
    return Kernel(epsilon, 0.0, -constant / (1 + epsilon), 1.0)


def add_close_entries(
    x: Floats,
    cells: Ints,
    s: float,
    errors: tuple[float, float],
    pattern: Pattern,
    close: Mask,
    values: Floats,
) -> None:
    """Add half of the `close` entries to `values`: adding the transpose completes them."""
    dim = x.shape[1]
    cells = np.sort(cells[(np.diff(pattern.starts) > 0)[cells].any(axis=1)])
    slopes = gradients(x, cells)
    # A normal derivative times the facet's area is dim times an entry of the cell's stiffness.
    shares = slopes @ slopes.transpose(0, 2, 1) * (dim * volumes(x, cells))[:, None, None]
    facets = collect_facets(cells, shares)

    corners = np.zeros((len(facets.dofs), 3, 3))
    corners[:, :dim, :dim] = x[facets.dofs[:, :dim]]
    corners[:, dim:] = corners[:, :1]
    centres = corners[:, :dim].mean(axis=1)
    bounds = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    radii = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1) / 2
    shapes = _Shapes(corners.reshape(-1, 9), np.column_stack([centres, bounds, radii]))

    rules, count = make_rules(errors), len(corners)
    tools = _Tools(
        facet_kernel(dim, s), rules, make_workspace(), make_batch(rules.weights.shape[2])
    )
    # A boundary facet's missing neighbour becomes a spare dof, whose row is empty.
    dofs = np.where(facets.dofs < 0, len(x), facets.dofs).astype(np.uint32)
    starts, lists = incidence(facets.dofs, len(x))
    rows = _Lists(
        np.append(pattern.starts, pattern.starts[-1]).view(np.uint64),
        pattern.columns.view(np.uint32),
    )
    scratch = _Scratch(
        np.full(len(x) + 1, -1, np.int32),
        np.full(count, -1, np.int32),
        np.zeros(len(x) + 1),
        np.zeros(count),
        np.empty((rules.reach.shape[1] + 1, count + 1), np.uint32),
        np.zeros(rules.reach.shape[1], np.uint64),
    )
    facets_of = _Lists(starts.view(np.uint64), lists.astype(np.uint32))
    _add_facet_products(
        Facets(dofs, facets.jumps), facets_of, shapes, tools, scratch, rows, close, values
    )


class _Scratch(NamedTuple):
    """Work arrays. Indices are unsigned throughout, which spares the test for negative ones.

    Attributes:
        dof_seen: The last facet that needed each dof.
        facet_seen: The last facet that needed each facet.
        sums: The present facet's row of W Jᵀ.
        means: Its row of W, over the facets' areas.
        lists: The facets that it needs, by tier, and in the last row all of them.
        counts: How many each tier has.
    """

    dof_seen: Ints
    facet_seen: Ints
    sums: Floats
    means: Floats
    lists: Ints
    counts: Ints


@inlined
def _sort_into_tiers(
    shapes: _Shapes, dim: int, tools: _Tools, scratch: _Scratch, e: int, found: int
) -> None:
    """List each needed facet under its rule, or integrate it at once if no rule will do."""
    (corners, balls), (kernel, rules, work, _) = shapes, tools
    pairs, lists, counts, tiers = work.pairs, scratch.lists, scratch.counts, len(scratch.counts)
    x, y, z, own_bound, own_radius = balls[e, 0], balls[e, 1], balls[e, 2], balls[e, 3], balls[e, 4]
    for tier in range(tiers):
        counts[tier] = 0
    for n in range(found):
        f, tier = lists[tiers, n], 0
        radius, least = larger(balls[f, 4], own_radius), smaller(balls[f, 4], own_radius)
        if radius > 2 * least:
            # The error counts against the small dof's diagonal, so it has to be smaller too.
            radius *= min(math.sqrt(radius / (2 * least)), 3.0)
        square = (balls[f, 0] - x) ** 2 + (balls[f, 1] - y) ** 2 + (balls[f, 2] - z) ** 2
        if square < (rules.reach[dim, 0] * radius + balls[f, 3] + own_bound) ** 2:
            for vertex in range(3):
                for axis in range(3):
                    pairs[0, vertex, axis] = corners[e, 3 * vertex + axis] - corners[e, axis]
                    pairs[0, 3 + vertex, axis] = corners[f, 3 * vertex + axis] - corners[e, axis]
            # For segments the enclosing balls lose little against the true gap.
            gap = math.sqrt(square) - balls[f, 3] - own_bound
            if dim == 2 or gap < 2 * radius:
                gap = gap_between(pairs, np.int64(0), dim, dim)
            tier = tier_for(rules.reach, dim, gap, radius)
            if tier == tiers:
                scratch.means[f] = pair_mean(kernel, rules, work, dim)
                continue
        lists[np.uint64(tier), counts[np.uint64(tier)]] = f
        counts[np.uint64(tier)] += np.uint64(1)


@inlined
def _add_gauss_defect(
    kernel: Kernel, edge: tuple[float, float], frames: Floats, means: Floats, count: int
) -> None:
    """Add the leading error of the three-point rule on both edges: a sixth derivative of r^p.

    It is tiny, but on a regular mesh it has one sign all round the rim of the near field, and
    would add up in the row sums. It costs far less than a fourth point.
    """
    q = kernel.exponent + (1 if kernel.slope else 0)
    # The term t⁶ of (1 + 2 t u + t² w)^q, times the rule's error on t⁶ over [-1/2, 1/2].
    w3 = q * (q - 1) * (q - 2) / 6 / 2800
    w2 = w3 * 6 * (q - 3)
    w1 = w2 * 2 / 3 * (q - 4)
    w0 = w1 * 2 / 15 * (q - 5)
    for m in range(count):
        other = frames[1, 0, m], frames[1, 1, m]
        x = frames[0, 0, m] + (other[0] - edge[0]) / 2
        y = frames[0, 1, m] + (other[1] - edge[1]) / 2
        square = x * x + y * y
        inverse, defect = 1 / square, 0.0
        for a, b in (edge, other):
            u2, w = ((a * x + b * y) * inverse) ** 2, (a * a + b * b) * inverse
            defect += u2 * u2 * (w0 * u2 + w1 * w) + w * w * (w2 * u2 + w3 * w)
        means[m] += defect * (means[m] + kernel.offset * (kernel.constant + kernel.slope * square))


@inlined
def _integrate_tier(
    corners: Floats, dim: int, tools: _Tools, scratch: _Scratch, e: int, tier: int
) -> None:
    """Set the means for the facets listed under one rule."""
    kernel, rules, work, batch = tools
    frames, sums, totals, own = batch.frames, batch.sums, batch.values, work.points[0]
    size, listed = rules.sizes[dim, tier], int(np.int64(scratch.counts[tier]))
    nodes, weights = rules.points[dim, tier, :size], rules.weights[dim, tier]
    x, y, z = corners[e, 0], corners[e, 1], corners[e, 2]
    for q in range(size if listed else 0):
        for axis in range(3):
            own[axis, q] = nodes[q, 0] * (corners[e, 3 + axis] - corners[e, axis])
            own[axis, q] += nodes[q, 1] * (corners[e, 6 + axis] - corners[e, axis])
    for start in range(0, listed, BATCH):
        count, others = min(BATCH, listed - start), scratch.lists[tier, start:]
        for m in range(count):
            f = others[m]
            a, b, c = corners[f, 0], corners[f, 1], corners[f, 2]
            frames[0, 0, m], frames[0, 1, m] = a - x, b - y
            frames[1, 0, m], frames[1, 1, m] = corners[f, 3] - a, corners[f, 4] - b
            if dim == 2:
                frames[0, 2, m], frames[1, 2, m] = c - z, corners[f, 5] - c
                frames[2, 0, m], frames[2, 1, m] = corners[f, 6] - a, corners[f, 7] - b
                frames[2, 2, m] = corners[f, 8] - c
        sum_over_batch(kernel, own, weights, nodes, batch, count)
        for m in range(count):
            totals[m] = 0.0
        for q in range(size):
            weight = weights[q]
            for m in range(count):
                totals[m] += weight * sums[q, m]
        if dim == 1 and size == 3:
            own_edge = corners[e, 3] - x, corners[e, 4] - y
            _add_gauss_defect(kernel, own_edge, frames, totals, count)
        for m in range(count):
            scratch.means[others[m]] = totals[m]


@compiled
def _add_facet_products(
    facets: Facets,
    facets_of: _Lists,
    shapes: _Shapes,
    tools: _Tools,
    scratch: _Scratch,
    rows: _Lists,
    close: Mask,
    values: Floats,
) -> None:
    """Add Σ J[i, e] W[e, f] J[j, f] over f >= e, so that each pair of facets is met once."""
    (dofs, jumps), (starts, columns), (list_starts, facet_lists) = facets, rows, facets_of
    dof_seen, facet_seen, sums, means, lists, counts = scratch
    width, needed, one = dofs.shape[1], lists[len(counts)], np.uint64(1)
    for e in range(len(dofs)):
        found = np.uint64(0)
        for m in range(width):
            for k in range(starts[dofs[e, m]], starts[dofs[e, m] + one]):
                j = columns[k]
                if dof_seen[j] != e and close[k]:
                    dof_seen[j], sums[j] = e, 0.0
                    first, end = list_starts[j], list_starts[j + one]
                    for n in range(first if facet_lists[end - one] >= e else end, end):
                        needed[found] = f = facet_lists[n]
                        found += np.uint64((facet_seen[f] != e) & (f >= e))
                        facet_seen[f] = e
        _sort_into_tiers(shapes, width - 3, tools, scratch, e, found)
        for tier in range(len(counts)):
            _integrate_tier(shapes.corners, width - 3, tools, scratch, e, tier)
        means[e] /= 2
        for n in range(found):
            f, mean = needed[n], means[needed[n]]
            for m in range(4):
                sums[dofs[f, m]] += jumps[f, m] * mean
            if width == 5:
                sums[dofs[f, 4]] += jumps[f, 4] * mean
        for m in range(width):
            jump = jumps[e, m]
            for k in range(starts[dofs[e, m]], starts[dofs[e, m] + one]):
                values[k] += jump * sums[columns[k]] * close[k]
