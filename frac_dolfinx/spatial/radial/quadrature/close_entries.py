"""Matrix entries between dofs that are close together, in 2D and 3D.

The Laplacian of a P1 function is concentrated on the facets, so A = J W Jᵀ. J holds the jumps of
the normal derivative. W holds the integrals over pairs of facets of the potential Φ, which solves
Δ²Φ = -k and is much less singular than the kernel k.
"""

from typing import NamedTuple

import numpy as np

from ....common.arrays import Floats, Ints
from ....numerics.hilbert import hilbert_keys
from ....numerics.jit import allocating_helper, compiled, helper, inlined, larger
from ....numerics.kernel import DistanceKernel
from ....numerics.simd import WIDTH, load, store, total
from ...block_layout import BlockLayout, groups_of
from ...facets import collect_facets, gradients, incidence
from ...patches import Patches
from .accuracy import AssemblyAccuracy, cancellation
from .facet_rows import FacetGeometry, FacetQuadrature, add_rows, make_facet_quadrature

_MAX_BATCH_DOFS = 5 * WIDTH
"""The maximum number of dofs that a batch of `WIDTH` facets touches: 5 per facet in 3D."""


class _NeighbourSearch(NamedTuple):
    """The data for finding the dofs that are close to a given dof, and their facets.

    Attributes:
        cutoffs: For each dof, the distance within which other dofs count as close.
        groups: Each dof's group in the block layout.
        bounds: For each group, its bounding box's lower and upper corner, then its largest cutoff.
        last_facets: The highest facet number of each dof, or -1 if the dof has no entries.
        starts: Where each dof's list starts in `facets`.
        facets: The facets of each dof in turn, ascending.
    """

    cutoffs: Floats
    groups: Ints
    bounds: Floats
    last_facets: Ints
    starts: Ints
    facets: Ints


def _facet_geometry(patches: Patches, accuracy: AssemblyAccuracy) -> FacetGeometry:
    """Return the facets' geometry, with the facets sorted along a Hilbert curve.

    Consecutive facets, which are integrated together in one SIMD batch, are then close in space.
    """
    x, dim, sorted_dofs = patches.x, patches.x.shape[1], np.argsort(patches.order_keys)
    basis_gradients = gradients(x, patches.cells)
    # A basis function's normal derivative times the facet's area is dim times an entry of the
    # cell's stiffness matrix.
    contributions = np.einsum("kac,iac->kic", basis_gradients, basis_gradients) * (
        dim * patches.volumes
    )
    dofs, jumps = collect_facets(patches.order_keys[patches.cells], contributions)
    del basis_gradients, contributions
    # Each facet lists its own vertices and the opposite vertex in each adjacent cell. A boundary
    # facet has -1 for the missing second cell's vertex, which becomes the dummy dof len(x).
    dofs = np.append(sorted_dofs, len(x)).astype(np.uint32)[dofs]
    needed = np.append(patches.active, False)[dofs].any(axis=1).nonzero()[0]
    corners = x.T[:, dofs[needed, :dim].T].transpose(1, 0, 2)
    centres = corners.sum(axis=0) / dim
    # The scaled mesh is less than 2 wide, so x / 2 mod 1 maps it into the unit cube without an
    # origin that the ranks would have to agree on.
    order = np.argsort(hilbert_keys(centres / 2 % 1), kind="stable")
    radii = np.sqrt(((corners - np.roll(corners, 1, axis=0)) ** 2).sum(axis=1).max(axis=0)) / 2
    offsets, centroids = np.zeros((len(order), 2, 3), accuracy.dtype), np.zeros((len(order), 3))
    offsets[:, :, :dim], centroids[:, :dim] = (
        (corners[:2] - centres).transpose(2, 0, 1)[order],
        centres.T[order],
    )
    needed, radii = needed[order], radii[order].astype(accuracy.dtype)
    levels = np.log2(cancellation(dim, accuracy.s, patches.aspect_ratios)).astype(np.uint16)
    levels = levels[dofs[needed, :dim]].max(axis=1)
    largest, classes = accuracy.fit_errors.largest, len(accuracy.fit_errors.gaps)
    levels = levels * classes + (2 * np.log2(largest / radii)).clip(0, classes - 1).astype(
        np.uint16
    )
    return FacetGeometry(x, dofs[needed], jumps[needed], centroids, offsets, radii, levels)


def _neighbour_search(
    patches: Patches, layout: BlockLayout, geometry: FacetGeometry, cutoffs: Floats
) -> _NeighbourSearch:
    starts, facets = incidence(geometry.dofs, len(patches.x) + 1)
    last_facets = np.where(np.append(patches.active, False), facets[starts[1:] - 1], -1)
    count, firsts = layout.dof_starts[-1], layout.dof_starts[:-1]
    lower = np.minimum.reduceat(patches.x[:count], firsts)
    upper = np.maximum.reduceat(np.column_stack([patches.x, cutoffs])[:count], firsts)
    bounds, lists = np.hstack([lower, upper]), (starts, facets.astype(np.uint32))
    return _NeighbourSearch(cutoffs, groups_of(layout), bounds, last_facets, *lists)


def add_close_entries(
    patches: Patches,
    layout: BlockLayout,
    kernel: DistanceKernel,
    accuracy: AssemblyAccuracy,
    values: Floats,
) -> None:
    """Add to `values` the entries between close dofs, by integration over pairs of facets.

    Entry (i, j) is Σ J[i, e] W[e, f] J[j, f] over the facets e and f. J[i, e] is the jump in the
    normal derivative of basis function i across e, and W[e, f] is the integral of Φ(|x - y|) over e
    and f. If i and j are in one group of `layout`, the sum is split between the positions (i, j)
    and (j, i), so the caller must add that block to its transpose.

    Args:
        patches: The dofs and the cells around them.
        layout: The matrix blocks to compute, and their positions in `values`.
        kernel: The potential Φ with Δ²Φ = -k, where k is the operator's kernel.
        accuracy: The quadrature tolerances, and the distance up to which dofs count as close.
        values: The flat array of the blocks' entries.
    """
    geometry, cutoffs = (
        _facet_geometry(patches, accuracy),
        accuracy.min_distances[-1] * patches.radii,
    )
    if accuracy.horizon < np.inf:
        cutoffs = accuracy.horizon + 2 * patches.radii
    quad, search = (
        make_facet_quadrature(kernel, accuracy, geometry),
        _neighbour_search(patches, layout, geometry, cutoffs),
    )
    _add_facet_products(geometry, quad, layout, search, values)


@inlined
def are_close(x: Floats, cutoffs: Floats, i: int, j: int) -> bool:
    """Return whether |x[i] - x[j]| < max(cutoffs[i], cutoffs[j]), for the dof coordinates x."""
    square = (x[i, 0] - x[j, 0]) ** 2 + (x[i, 1] - x[j, 1]) ** 2
    if x.shape[1] == 3:
        square += (x[i, 2] - x[j, 2]) ** 2
    return square < larger(cutoffs[i], cutoffs[j]) ** 2


@inlined
def _may_be_close(x: Floats, search: _NeighbourSearch, i: int, group: int) -> bool:
    dim, bounds, square = x.shape[1], search.bounds, 0.0
    for axis in range(dim):
        outside = larger(bounds[group, axis] - x[i, axis], x[i, axis] - bounds[group, dim + axis])
        square += larger(outside, 0.0) ** 2
    return square < 1.001 * larger(search.cutoffs[i], bounds[group, 2 * dim]) ** 2


@helper
def _list_entries(
    x: Floats,
    layout: BlockLayout,
    search: _NeighbourSearch,
    i: int,
    first: int,
    entries: Ints,
    count: int,
) -> int:
    """List the matrix entries (i, j) whose dof j is close to dof i, and return the new `count`.

    Args:
        x: The dofs' coordinates.
        layout: The stored matrix blocks. Entries outside them are not listed.
        search: The distances within which dofs count as close, and each dof's facets.
        i: The dof whose neighbours are sought.
        first: A dof j is listed only if one of its facets has this number or a higher one.
        entries: The output. Each new row is (j, the entry's index in the flat array of values).
        count: The number of rows of `entries` already in use, after which the new rows go.
    """
    group = search.groups[i]
    for block in range(layout.block_starts[group], layout.block_starts[group + 1]):
        other, index = layout.blocks[block, 0], layout.blocks[block, 1]
        row_stride, column_stride = layout.blocks[block, 2], layout.blocks[block, 3]
        if _may_be_close(x, search, i, other):
            index += (i - layout.dof_starts[group]) * row_stride
            for j in range(
                np.uint64(layout.dof_starts[other]), np.uint64(layout.dof_starts[other + 1])
            ):
                entries[np.uint64(count), 0], entries[np.uint64(count), 1] = j, index
                count += (search.last_facets[j] >= first) & are_close(x, search.cutoffs, i, j)
                index += column_stride
    return count


@helper
def _list_batch_dofs(
    geometry: FacetGeometry, search: _NeighbourSearch, first: int, dofs: Ints, jumps: Floats
) -> int:
    """List in `dofs` the dofs that touch the `WIDTH` facets from `first` on; return their count.

    Dofs without matrix entries are left out. jumps[n, k] is set to the jump in the normal
    derivative of the basis function dofs[n] across facet `first` + k, times the facet's area.
    """
    count = 0
    for e in range(first, min(first + WIDTH, len(geometry.dofs))):
        for m in range(geometry.dofs.shape[1]):
            if search.last_facets[geometry.dofs[e, m]] >= 0:
                n = 0
                while n < count and dofs[n] != geometry.dofs[e, m]:
                    n += 1
                if n == count:
                    dofs[n], count = geometry.dofs[e, m], count + 1
                    store(jumps, n, 0.0)
                jumps[n, e - first] = geometry.jumps[e, m]
    return count


@compiled
def _add_facet_products(
    geometry: FacetGeometry,
    quad: FacetQuadrature,
    layout: BlockLayout,
    search: _NeighbourSearch,
    values: Floats,
) -> None:
    """Add Σ J[i, e] W[e, f] J[j, f] to the matrix entries (i, j) of close dofs, over facets f >= e.

    J[i, e] is the jump in the normal derivative of basis function i across facet e, times the
    facet's area. W[e, f] is the mean of `quad.kernel` over the facets e and f. The term f = e is
    halved.
    """
    size, facets, starts = len(geometry.x) + 1, search.facets, search.starts
    batch_dofs, jumps = np.empty(_MAX_BATCH_DOFS, np.int64), np.empty((_MAX_BATCH_DOFS, WIDTH))
    ends, entries = np.zeros(_MAX_BATCH_DOFS + 1, np.int64), np.empty((size, 2), np.int64)
    # `sums` accumulates the facet integrals, weighted by the gradient jumps of one dof per row, and
    # slots[j] is the row of dof j. Row 0 collects the contributions that no matrix entry needs.
    slots, dof_of_slot = np.zeros(size, np.uint32), np.empty(size, np.uint32)
    others, seen = np.empty(len(geometry.dofs) + 1, np.uint32), np.full(len(geometry.dofs), -1)
    sums = np.zeros((1, WIDTH))
    for first in range(0, len(geometry.dofs), WIDTH):
        count, slot_count, other_count = (
            _list_batch_dofs(geometry, search, first, batch_dofs, jumps),
            1,
            0,
        )
        for n in range(count):
            if ends[n] + size > len(entries):
                entries = _grown(entries, ends[n], 2 * ends[n] + size)
            ends[n + 1] = _list_entries(
                geometry.x, layout, search, batch_dofs[n], first, entries, ends[n]
            )
        for k in range(ends[count]):
            j = np.uint64(entries[k, 0])
            if not slots[j]:
                slots[j], dof_of_slot[slot_count], slot_count = slot_count, j, slot_count + 1
                for f in facets[starts[j] : starts[j + np.uint64(1)]]:
                    others[np.uint64(other_count)] = f
                    other_count += (seen[f] != first) & (f >= first)
                    seen[f] = first
        if slot_count > len(sums):
            sums = np.zeros((2 * slot_count, WIDTH))
        add_rows(geometry, quad, first, others[:other_count], slots, sums)
        for n in range(count):
            row = load(jumps, n)
            for k in range(np.uint64(ends[n]), np.uint64(ends[n + 1])):
                slot = slots[np.uint64(entries[k, 0])]
                values[np.uint64(entries[k, 1])] += total(row * load(sums, slot))
        for slot in range(1, slot_count):
            slots[dof_of_slot[slot]] = 0
            store(sums, slot, 0.0)


@allocating_helper
def _grown(rows: Ints, used: int, size: int) -> Ints:
    result = np.empty((size, 2), np.int64)
    for k in range(used):
        result[k, 0], result[k, 1] = rows[k, 0], rows[k, 1]
    return result
