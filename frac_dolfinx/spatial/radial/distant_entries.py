"""Entries of the fractional Laplacian between dofs whose supports are apart, in 2D and 3D.

They are -C ∫∫ φ_i(x) φ_j(y) |x - y|^(-d - 2s). Each basis function gets cubature rules of its
own, with a few points along the axes of its covariance. That is far cheaper than integrating
over its cells, and unlike the facet form it does not cancel at a distance.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gamma, roots_gegenbauer

from ...common.arrays import Floats, Ints, Mask
from ...numerics.jit import allocating_helper, compiled, inlined, larger
from ...numerics.power import Kernel
from ..hierarchical.moments import Patches, degrees_up_to, legendre_moments, legendre_table
from .batches import BATCH, Batch, sum_over_batch
from .patterns import Pattern

# Along a line a hat function has about the moments of (1 - x²)^(5/2), whose variance is 1/8.
_GEGENBAUER, _VARIANCE = 3.0, 1 / 8


def direct_kernel(dim: int, s: float) -> Kernel:
    """Return -C |z|^(-d - 2s), as a function of |z|²."""
    constant = 4**s * s * gamma(s + dim / 2) / (math.pi ** (dim / 2) * gamma(1 - s))
    return Kernel(-dim / 2 - s, -float(constant))


class DofRules(NamedTuple):
    """Cubature rules with 2, 3, ... points along each axis, for every dof.

    Attributes:
        frames: [dof, centre or axis, coordinate]; the centre is relative to the dof.
        nodes: The nodes of all tiers, in those frames.
        offsets: Where each tier's nodes start.
        weights: [dof, node].
        reach: The distance, in support radii, beyond which each tier is accurate.
    """

    frames: Floats
    nodes: Floats
    offsets: Ints
    weights: Floats
    reach: Floats


class Supports(NamedTuple):
    """Each dof's place, and the radius of its basis function's support."""

    x: Floats
    radii: Floats


class Tools(NamedTuple):
    """What integrates over a pair of supports."""

    kernel: Kernel
    rules: DofRules
    batch: Batch


def make_dof_rules(patches: Patches, radii: Floats, dofs: Ints, reach: Floats) -> DofRules:
    """Return the rules of `dofs`, with one tier for each reach."""
    dim, sizes = patches.x.shape[1], range(2, len(reach) + 2)
    # Three points an axis hold the mean and the covariance exactly.
    degrees = degrees_up_to(dim, 2, total=False)
    lattice, scale = degrees - 1.0, radii[dofs, None, None]
    moments = legendre_moments(
        patches, dofs, np.zeros((len(dofs), dim)), np.eye(dim) / scale, degrees, 2
    )
    masses = moments @ np.linalg.inv(legendre_table(lattice, degrees)) / moments[:, :1]
    means = masses @ lattice
    covariances = np.einsum("nq,qa,qb->nab", masses, lattice, lattice, optimize=True)
    covariances -= means[:, :, None] * means[:, None, :] - 1e-12 * np.eye(dim)
    axes, centres = np.linalg.cholesky(covariances / _VARIANCE) * scale, means * scale[:, 0]

    degrees = degrees_up_to(dim, sizes[-1] - 1, total=False)
    moments = legendre_moments(
        patches, dofs, centres, np.linalg.inv(axes), degrees, 2 * sizes[-1] - 1
    )
    offsets = np.cumsum([0, *(size**dim for size in sizes)])
    nodes, weights = np.zeros((offsets[-1], 3)), np.zeros((len(radii), offsets[-1]))
    for size, start, end in zip(sizes, offsets, offsets[1:], strict=False):
        own = degrees.max(axis=1) < size
        nodes[start:end, :dim] = points = roots_gegenbauer(size, _GEGENBAUER)[0][degrees[own]]
        weights[dofs, start:end] = moments[:, own] @ np.linalg.inv(
            legendre_table(points, degrees[own])
        )
    frames = np.zeros((len(radii), dim + 1, dim))
    frames[dofs, 0], frames[dofs, 1:] = centres, axes.transpose(0, 2, 1)
    return DofRules(frames, nodes, offsets, weights, reach)


@inlined
def _tier(x: Floats, radii: Floats, reach: Floats, i: int, j: int) -> int:
    square, tier = 0.0, 0
    for axis in range(x.shape[1]):
        square += (x[i, axis] - x[j, axis]) ** 2
    while tier < len(reach) - 1 and square < (reach[tier] * larger(radii[i], radii[j])) ** 2:
        tier += 1
    return tier


@allocating_helper
def _row(
    supports: Supports,
    tools: Tools,
    i: int,
    others: Ints,
    by_tier: Ints,
    out: Floats,
) -> None:
    """Set out[n] to the entry between the dofs i and others[n]."""
    (x, radii), (kernel, rules, batch), dim = supports, tools, supports.x.shape[1]
    own_frames, all_weights, reach = rules.frames, rules.weights, rules.reach
    frames, sums = batch.frames, batch.sums
    counts = np.zeros(len(reach), dtype=np.int64)
    for n in range(len(others)):
        tier = _tier(x, radii, reach, i, others[n])
        by_tier[tier, counts[tier]] = n
        counts[tier] += 1

    points = np.zeros((3, len(rules.nodes)))
    for tier in range(len(reach)):
        first, end = rules.offsets[tier], rules.offsets[tier + 1]
        nodes, weights = rules.nodes[first:end], all_weights[i, first:end]
        for q in range(end - first):
            for axis in range(dim):
                points[axis, q] = own_frames[i, 0, axis]
                for edge in range(dim):
                    points[axis, q] += nodes[q, edge] * own_frames[i, edge + 1, axis]
        for start in range(0, counts[tier], BATCH):
            count = min(BATCH, counts[tier] - start)
            for m in range(count):
                j = np.uint64(others[by_tier[tier, start + m]])
                for axis in range(3):
                    if axis < dim:
                        frames[0, axis, m] = x[j, axis] - x[i, axis] + own_frames[j, 0, axis]
                        for edge in range(1, 4):
                            if edge <= dim:
                                frames[edge, axis, m] = own_frames[j, edge, axis]
            sum_over_batch(kernel, points, weights, nodes, batch, count)
            for m in range(count):
                n, total = by_tier[tier, start + m], 0.0
                j = np.uint64(others[n])
                for q in range(end - first):
                    total += all_weights[j, np.uint64(first + q)] * sums[q, m]
                out[n] = total


@compiled
def add_distant_entries(
    supports: Supports,
    tools: Tools,
    pattern: Pattern,
    close: Mask,
    values: Floats,
) -> None:
    """Set the entries above the diagonal that are not `close`."""
    (starts, columns), size = pattern, len(supports.x)
    others, places, entries = np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size)
    by_tier = np.empty((len(tools.rules.reach), size), dtype=np.int64)
    for i in range(size):
        found = 0
        for k in range(starts[i], starts[i + 1]):
            others[found], places[found] = columns[k], k
            found += columns[k] > i and not close[k]
        _row(supports, tools, i, others[:found], by_tier, entries)
        for n in range(found):
            values[places[n]] = entries[n]


@compiled
def fill_columns(
    supports: Supports,
    tools: Tools,
    pattern: Pattern,
    values: Floats,
    position: Ints,
    active: Mask,
    local_row: Ints,
    out: Floats,
) -> None:
    """Set out[column, row] for the owned rows, taking the `values` of the pattern as they are.

    `position` is the dof of each column, and `local_row` each dof's row, or -1.
    """
    (starts, columns), size = pattern, len(position)
    rows = np.nonzero((local_row >= 0) & active)[0]
    others, entries, seen = np.empty(size + 1, np.int64), np.empty(size), np.full(size, -1)
    by_tier = np.empty((len(tools.rules.reach), size), dtype=np.int64)
    for number in range(size):
        j, found = position[number], 0
        if not active[j]:
            continue
        for k in range(starts[j], starts[j + 1]):
            if local_row[columns[k]] >= 0:
                out[number, local_row[columns[k]]], seen[columns[k]] = values[k], j
        for i in rows:
            others[found] = i
            found += seen[i] != j
        _row(supports, tools, j, others[:found], by_tier, entries)
        for n in range(found):
            out[number, local_row[others[n]]] = entries[n]
