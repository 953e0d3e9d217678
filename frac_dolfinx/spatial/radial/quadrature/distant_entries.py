"""Matrix entries between dofs whose supports are well separated, in 2D and 3D.

These entries are -∫∫ φ_i(x) φ_j(y) k(|x - y|). Each basis function φ is the weight of its own
tensor-product cubature rules, whose points are placed by the mean and covariance of φ, viewed as a
density. That is far cheaper than integrating cell by cell. It also avoids the cancellation that the
integrals over pairs of facets, used for close dofs, suffer at large distances.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import roots_gegenbauer

from ....common.arrays import Floats, Ints
from ....numerics.jit import compiled, helper, inlined, larger
from ....numerics.kernel import DistanceKernel
from ....numerics.simd import WIDTH
from ...block_layout import BlockLayout
from ...hierarchical.moments import degrees_up_to, legendre_moments, legendre_table
from ...patches import Patches
from .accuracy import AssemblyAccuracy
from .batches import PairBatch, integrate_batch, make_batch
from .close_entries import are_close

_GEGENBAUER = 3.0
"""The cubature nodes along each axis are the roots of a Gegenbauer polynomial with this parameter.
Its weight (1 - x²)^(5/2) has about the moments of a hat function along a line."""
_VARIANCE = 1 / 8
"""The variance of the Gegenbauer weight (1 - x²)^(5/2) on [-1, 1]. The cubature nodes are scaled so
that this variance matches the covariance of a basis function, viewed as a density."""


class DofCubature(NamedTuple):
    """Cubature rules with each basis function as the weight, for 2, 3, ... points per axis.

    A tier is the index of a rule in that sequence.

    Attributes:
        frames: [dof, centre or axis, coordinate]: the affine map of each basis function's nodes.
            The centre is relative to the dof's position.
        nodes: The reference nodes of all tiers, concatenated.
        offsets: Where each tier starts in `nodes`.
        weights: [dof, node]: the cubature weights, which add up to 1 in each tier.
        masses: The integral of each basis function.
        min_distances: The distance, in support radii, beyond which each tier is accurate.
    """

    frames: Floats
    nodes: Floats
    offsets: Ints
    weights: Floats
    masses: Floats
    min_distances: Floats


def _dof_rules(patches: Patches, accuracy: AssemblyAccuracy) -> DofCubature:
    """Return cubature rules weighted by the basis function of each dof that has matrix entries.

    Each such dof gets rules with 2, 3, ... points per axis, one for each distance in
    `accuracy.min_distances`.
    """
    dofs, radii = patches.active.nonzero()[0], patches.radii
    dim, sizes = patches.x.shape[1], range(2, len(accuracy.min_distances) + 2)
    # Find the mean and covariance of each basis function, viewed as a density. Point masses on a
    # lattice with three points per axis reproduce both exactly.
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
        selected = degrees.max(axis=1) < size
        nodes[start:end, :dim] = points = roots_gegenbauer(size, _GEGENBAUER)[0][degrees[selected]]
        weights[dofs, start:end] = moments[:, selected] @ np.linalg.inv(
            legendre_table(points, degrees[selected])
        )
    frames, masses = np.zeros((len(radii), 4, 3)), np.ones(len(radii))
    frames[dofs, 0, :dim], frames[dofs, 1 : dim + 1, :dim] = centres, axes.transpose(0, 2, 1)
    masses[dofs] = moments[:, 0]
    nodes, weights = (array.astype(accuracy.dtype) for array in (nodes, weights / masses[:, None]))
    return DofCubature(frames, nodes, offsets, weights, masses, accuracy.min_distances)


def set_distant_entries(
    patches: Patches,
    layout: BlockLayout,
    kernel: DistanceKernel,
    accuracy: AssemblyAccuracy,
    values: Floats,
) -> None:
    """Set the entries -∫∫ φ_i(x) φ_j(y) k(|x - y|) dx dy of well-separated dofs, by cubature.

    φ_i is the basis function of dof i, and k is the operator's kernel. Each pair of dofs is written
    once, with i < j.

    Args:
        patches: The dofs and the cells around them.
        layout: The matrix blocks to compute, and their positions in `values`.
        kernel: -k, as a function of the squared distance.
        accuracy: The distance between dofs from which each cubature rule is accurate.
        values: The flat array of the blocks' entries. Those of close dofs are left unchanged.
    """
    rules, cutoffs = _dof_rules(patches, accuracy), accuracy.min_distances[-1] * patches.radii
    batch = make_batch(len(rules.nodes), accuracy.dtype)
    _set_entries(
        kernel.in_precision(accuracy.dtype), patches, cutoffs, layout, rules, batch, values
    )


@inlined
def _tier(x: Floats, radii: Floats, min_distances: Floats, i: int, j: int) -> int:
    square, tier = 0.0, 0
    for axis in range(x.shape[1]):
        square += (x[i, axis] - x[j, axis]) ** 2
    for limit in min_distances[:-1]:
        tier += square < (limit * larger(radii[i], radii[j])) ** 2
    return tier


@helper
def _integrate_queue(
    kernel: DistanceKernel,
    x: Floats,
    rules: DofCubature,
    tier: int,
    queue: Ints,
    batch: PairBatch,
    values: Floats,
) -> None:
    """Set the entries ∫∫ φ_i(x) φ_j(y) kernel(|x - y|²) dx dy in `queue`, for basis functions φ.

    Args:
        kernel: The negative of the operator's kernel.
        x: The dofs' coordinates.
        rules: The cubature rules that have each basis function as their weight.
        tier: The index of the rule to use.
        queue: Up to `WIDTH` rows (dof i, dof j, the entry's index in `values`).
        batch: Scratch space.
        values: The flat array that receives the entries.
    """
    first, end, frames = rules.offsets[tier], rules.offsets[tier + 1], batch.frames
    for n in range(len(queue)):
        for side in range(2):
            dof = queue[n, side]
            for edge in range(4):
                for axis in range(3):
                    frames[side, edge, axis, n] = rules.frames[dof, edge, axis]
            for q in range(np.uint64(end - first)):
                batch.weights[side, q, n] = rules.weights[dof, np.uint64(first) + q]
        for axis in range(x.shape[1]):
            frames[1, 0, axis, n] += x[queue[n, 1], axis] - x[queue[n, 0], axis]
    integrate_batch(kernel, rules.nodes[first:end], batch)
    for n in range(len(queue)):
        values[queue[n, 2]] = rules.masses[queue[n, 0]] * rules.masses[queue[n, 1]] * batch.means[n]


@compiled
def _set_entries(
    kernel: DistanceKernel,
    patches: Patches,
    cutoffs: Floats,
    layout: BlockLayout,
    rules: DofCubature,
    batch: PairBatch,
    values: Floats,
) -> None:
    x, active, order_keys, (dofs, starts, blocks) = (
        patches.x,
        patches.active,
        patches.order_keys,
        layout,
    )
    queues = np.empty((len(rules.min_distances), WIDTH, 3), np.uint64)
    counts = np.zeros(len(rules.min_distances), np.int64)
    for group in range(len(dofs) - 1):
        for block in range(starts[group], starts[group + 1]):
            other = blocks[block, 0]
            for i in range(dofs[group], dofs[group + 1] if other >= group else 0):
                row = blocks[block, 1] + (i - dofs[group]) * blocks[block, 2]
                for j in range(max(dofs[other], i + 1), dofs[other + 1] if active[i] else 0):
                    if not active[j] or are_close(x, cutoffs, i, j):
                        continue
                    tier = _tier(x, patches.radii, rules.min_distances, i, j)
                    # Order the two dofs by their coordinates, so that rounding does not depend on
                    # the partition.
                    n, swap = counts[tier], np.int64(order_keys[i] > order_keys[j])
                    queues[tier, n, swap], queues[tier, n, 1 - swap] = i, j
                    queues[tier, n, 2] = row + (j - dofs[other]) * blocks[block, 3]
                    counts[tier] = (n + 1) % WIDTH
                    if n + 1 == WIDTH:
                        _integrate_queue(kernel, x, rules, tier, queues[tier], batch, values)
    for tier in range(len(counts)):
        _integrate_queue(kernel, x, rules, tier, queues[tier, : counts[tier]], batch, values)
