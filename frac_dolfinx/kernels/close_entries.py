"""Entries of the fractional Laplacian between dofs that are close, in 2D and 3D.

The Laplacian of a P1 function lives on the facets, so A = J W Jᵀ. J holds the jumps of the normal
derivative, and W the integrals of the mild kernel c |x - y|^(4 - 2s - d) over pairs of facets.
"""

import math

import numpy as np
from scipy.special import gamma

from ..arrays import Floats, Ints, Mask
from .antiderivatives import NEAR_POLE
from .batches import BATCH, Batch, make_batch, sum_over_batch
from .facets import Facets, collect_facets, gradients, incidence, volumes
from .patterns import Pattern
from .power import Kernel, compiled
from .simplex_pairs import (
    Rules,
    Workspace,
    gap_between,
    make_rules,
    make_workspace,
    pair_mean,
    tier_for,
)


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
    x: Floats, cells: Ints, s: float, error: float, pattern: Pattern, close: Mask, values: Floats
) -> None:
    """Add half of the `close` entries to `values`: adding the transpose completes them."""
    dim = x.shape[1]
    cells = np.sort(cells[(np.diff(pattern.starts) > 0)[cells].any(axis=1)], axis=1)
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
    balls = np.column_stack([centres, bounds, radii])
    rules = make_rules(error)
    tools = facet_kernel(dim, s), rules, make_workspace(), make_batch(rules.weights.shape[2])
    lists = incidence(facets.dofs, len(x))
    _add_facet_products(facets, lists, corners, balls, tools, pattern, close, values)


@compiled
def _facet_means(
    corners: Floats,
    balls: Floats,
    dim: int,
    tools: tuple[Kernel, Rules, Workspace, Batch],
    facet: int,
    others: Ints,
    by_tier: Ints,
    means: Floats,
) -> None:
    """Set means[f] to the kernel's mean over `facet` and f, for each f in `others`."""
    kernel, rules, work, batch = tools
    pairs, frames, sums, reach = work.pairs, batch.frames, batch.sums, rules.reach
    origin = corners[facet, 0, 0], corners[facet, 0, 1], corners[facet, 0, 2]
    counts = np.zeros(len(by_tier), dtype=np.int64)
    for f in others:
        square = 0.0
        for axis in range(3):
            square += (balls[f, axis] - balls[facet, axis]) ** 2
        radius, tier = max(balls[f, 4], balls[facet, 4]), 0
        if math.sqrt(square) - balls[f, 3] - balls[facet, 3] < reach[dim, 0] * radius:
            for vertex in range(3):
                for axis in range(3):
                    pairs[0, vertex, axis] = corners[facet, vertex, axis] - origin[axis]
                    pairs[0, 3 + vertex, axis] = corners[f, vertex, axis] - origin[axis]
            tier = tier_for(reach, dim, gap_between(pairs, 0, dim, dim), radius)
        if tier == len(counts):
            means[f] = pair_mean(kernel, rules, work, dim)
        else:
            by_tier[tier, counts[tier]] = f
            counts[tier] += 1

    x = np.empty((rules.points.shape[2], 3))
    for tier in range(len(counts)):
        size = rules.sizes[dim, tier]
        nodes, weights = rules.points[dim, tier, :size], rules.weights[dim, tier]
        for q in range(size):
            for axis in range(3):
                x[q, axis] = nodes[q, 0] * (corners[facet, 1, axis] - origin[axis])
                x[q, axis] += nodes[q, 1] * (corners[facet, 2, axis] - origin[axis])
        for start in range(0, counts[tier], BATCH):
            count = min(BATCH, counts[tier] - start)
            for m in range(count):
                f = np.uint64(by_tier[tier, start + m])
                for axis in range(dim + 1):
                    frames[0, axis, m] = corners[f, 0, axis] - origin[axis]
                    for edge in range(1, dim + 1):
                        frames[edge, axis, m] = corners[f, edge, axis] - corners[f, 0, axis]
            sum_over_batch(kernel, x, weights, nodes, batch, count)
            for m in range(count):
                total = 0.0
                for q in range(size):
                    total += weights[q] * sums[q, m]
                means[np.uint64(by_tier[tier, start + m])] = total


@compiled
def _add_facet_products(
    facets: Facets,
    facets_of: tuple[Ints, Ints],
    corners: Floats,
    balls: Floats,
    tools: tuple[Kernel, Rules, Workspace, Batch],
    pattern: Pattern,
    close: Mask,
    values: Floats,
) -> None:
    """Add Σ J[i, e] W[e, f] J[j, f] over f >= e, so that each pair of facets is met once."""
    (dofs, jumps), (starts, columns), (list_starts, lists) = facets, pattern, facets_of
    count, width = dofs.shape
    dof_seen, facet_seen = np.full(len(starts), -1), np.full(count, -1)
    # The spare last entry takes what belongs to the missing neighbour -1 of a boundary facet.
    sums, means = np.zeros(len(starts)), np.zeros(count)
    others = np.empty(count + 1, dtype=np.int64)
    by_tier = np.empty((tools[1].reach.shape[1], count), dtype=np.int64)
    for e in range(count):
        found = 0
        for m in range(width if dofs[e, -1] >= 0 else width - 1):
            for k in range(np.uint64(starts[dofs[e, m]]), np.uint64(starts[dofs[e, m] + 1])):
                j = np.uint64(columns[k])
                if close[k] and dof_seen[j] != e:
                    dof_seen[j], sums[j] = e, 0.0
                    for n in range(list_starts[j + np.uint64(1)] - 1, list_starts[j] - 1, -1):
                        f = lists[np.uint64(n)]
                        if f < e:
                            break
                        others[np.uint64(found)] = f
                        found += facet_seen[np.uint64(f)] != e
                        facet_seen[np.uint64(f)] = e
        if found == 0:
            continue
        _facet_means(corners, balls, width - 3, tools, e, others[:found], by_tier, means)
        means[e] /= 2
        for n in range(found):
            other = np.uint64(others[n])
            for m in range(width):
                sums[dofs[other, m]] += jumps[other, m] * means[other]
        for m in range(width if dofs[e, -1] >= 0 else width - 1):
            for k in range(np.uint64(starts[dofs[e, m]]), np.uint64(starts[dofs[e, m] + 1])):
                values[k] += jumps[e, m] * sums[np.uint64(columns[k])] if close[k] else 0.0
