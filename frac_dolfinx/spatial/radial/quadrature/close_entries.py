"""Entries between dofs that are close, in 2D and 3D.

The Laplacian of a P1 function lives on the facets, so A = J W Jᵀ. J holds the jumps of the normal
derivative, and W the integrals over pairs of facets of a mild kernel Φ, for which Δ²Φ = -k.
"""

from typing import NamedTuple

import numpy as np

from ....common.arrays import Floats, Ints
from ....numerics.hilbert import hilbert_keys
from ....numerics.jit import allocating_helper, compiled, helper, inlined, larger
from ....numerics.kernel import Kernel
from ....numerics.simd import WIDTH, load, store, total
from ...facets import collect_facets, gradients, incidence
from ...patches import Patches
from ...places import Places, groups_of
from .accuracy import Accuracy, cancellation
from .facet_rows import Shapes, Tools, add_rows, make_tools

_MOST_OWN = 5 * WIDTH


class _Partners(NamedTuple):
    """What finds the dofs that are close to one.

    Attributes:
        reach: Each dof's.
        groups: Each dof's group.
        bounds: Each group's lower and upper corner, and then its largest reach.
        last_facets: The last facet of each dof, or -1 if it has no entries.
        starts: Where each dof's facets start.
        facets: Those facets, ascending.
    """

    reach: Floats
    groups: Ints
    bounds: Floats
    last_facets: Ints
    starts: Ints
    facets: Ints


def _shapes(patches: Patches, accuracy: Accuracy) -> Shapes:
    """Return the facets along Hilbert's curve, so that neighbours share their lanes' work."""
    x, dim, by_rank = patches.x, patches.x.shape[1], np.argsort(patches.ranks)
    slopes = gradients(x, patches.cells)
    # A normal derivative times the facet's area is dim times an entry of the cell's stiffness.
    shares = np.einsum("kac,iac->kic", slopes, slopes) * (dim * patches.volumes)
    dofs, jumps = collect_facets(patches.ranks[patches.cells], shares)
    del slopes, shares
    # A missing neighbour becomes a spare dof.
    dofs = np.append(by_rank, len(x)).astype(np.uint32)[dofs]
    needed = np.append(patches.active, False)[dofs].any(axis=1).nonzero()[0]
    corners = x.T[:, dofs[needed, :dim].T].transpose(1, 0, 2)
    centres = corners.sum(axis=0) / dim
    # The scaled mesh is under 2 wide. Wrapping round needs no corner that all ranks agree on.
    order = np.argsort(hilbert_keys(centres / 2 % 1), kind="stable")
    radii = np.sqrt(((corners - np.roll(corners, 1, axis=0)) ** 2).sum(axis=1).max(axis=0)) / 2
    offsets, middles = np.zeros((len(order), 2, 3), accuracy.dtype), np.zeros((len(order), 3))
    offsets[:, :, :dim], middles[:, :dim] = (
        (corners[:2] - centres).transpose(2, 0, 1)[order],
        centres.T[order],
    )
    needed, radii = needed[order], radii[order].astype(accuracy.dtype)
    levels = np.log2(cancellation(dim, accuracy.s, patches.stretches)).astype(np.uint16)
    levels = levels[dofs[needed, :dim]].max(axis=1)
    largest, classes = accuracy.misfits.largest, len(accuracy.misfits.gaps)
    levels = levels * classes + (2 * np.log2(largest / radii)).clip(0, classes - 1).astype(
        np.uint16
    )
    return Shapes(x, dofs[needed], jumps[needed], middles, offsets, radii, levels)


def _partners(patches: Patches, places: Places, shapes: Shapes, reach: Floats) -> _Partners:
    starts, facets = incidence(shapes.dofs, len(patches.x) + 1)
    last_facets = np.where(np.append(patches.active, False), facets[starts[1:] - 1], -1)
    count, firsts = places.dofs[-1], places.dofs[:-1]
    lower = np.minimum.reduceat(patches.x[:count], firsts)
    upper = np.maximum.reduceat(np.column_stack([patches.x, reach])[:count], firsts)
    bounds, lists = np.hstack([lower, upper]), (starts, facets.astype(np.uint32))
    return _Partners(reach, groups_of(places), bounds, last_facets, *lists)


def add_close_entries(
    patches: Patches, places: Places, kernel: Kernel, accuracy: Accuracy, values: Floats
) -> None:
    """Add the entries between dofs that are closer than the larger of their reaches."""
    shapes, reach = _shapes(patches, accuracy), accuracy.reach[-1] * patches.radii
    if accuracy.horizon < np.inf:
        reach = accuracy.horizon + 2 * patches.radii
    tools, partners = (
        make_tools(kernel, accuracy, shapes),
        _partners(patches, places, shapes, reach),
    )
    _add_facet_products(shapes, tools, places, partners, values)


@inlined
def within_reach(x: Floats, reach: Floats, i: int, j: int) -> bool:
    """Return whether two dofs are closer than the larger of their reaches."""
    square = (x[i, 0] - x[j, 0]) ** 2 + (x[i, 1] - x[j, 1]) ** 2
    if x.shape[1] == 3:
        square += (x[i, 2] - x[j, 2]) ** 2
    return square < larger(reach[i], reach[j]) ** 2


@inlined
def _may_reach(x: Floats, partners: _Partners, i: int, group: int) -> bool:
    dim, bounds, square = x.shape[1], partners.bounds, 0.0
    for axis in range(dim):
        outside = larger(bounds[group, axis] - x[i, axis], x[i, axis] - bounds[group, dim + axis])
        square += larger(outside, 0.0) ** 2
    return square < 1.001 * larger(partners.reach[i], bounds[group, 2 * dim]) ** 2


@helper
def _list_entries(
    x: Floats, places: Places, partners: _Partners, i: int, first: int, entries: Ints, found: int
) -> int:
    """Append (dof, place) for the dofs close to i that have a facet from `first` on."""
    group = partners.groups[i]
    for block in range(places.starts[group], places.starts[group + 1]):
        other, place = places.blocks[block, 0], places.blocks[block, 1]
        own_stride, stride = places.blocks[block, 2], places.blocks[block, 3]
        if _may_reach(x, partners, i, other):
            place += (i - places.dofs[group]) * own_stride
            for j in range(np.uint64(places.dofs[other]), np.uint64(places.dofs[other + 1])):
                entries[np.uint64(found), 0], entries[np.uint64(found), 1] = j, place
                found += (partners.last_facets[j] >= first) & within_reach(x, partners.reach, i, j)
                place += stride
    return found


@helper
def _list_own(shapes: Shapes, partners: _Partners, first: int, dofs: Ints, jumps: Floats) -> int:
    """List the dofs of the lanes' facets, with their rows of J, and return their number."""
    count = 0
    for e in range(first, min(first + WIDTH, len(shapes.dofs))):
        for m in range(shapes.dofs.shape[1]):
            if partners.last_facets[shapes.dofs[e, m]] >= 0:
                n = 0
                while n < count and dofs[n] != shapes.dofs[e, m]:
                    n += 1
                if n == count:
                    dofs[n], count = shapes.dofs[e, m], count + 1
                    store(jumps, n, 0.0)
                jumps[n, e - first] = shapes.jumps[e, m]
    return count


@compiled
def _add_facet_products(
    shapes: Shapes, tools: Tools, places: Places, partners: _Partners, values: Floats
) -> None:
    """Add Σ J[i, e] W[e, f] J[j, f] over f >= e, so that each pair of facets is met once."""
    size, facets, starts = len(shapes.x) + 1, partners.facets, partners.starts
    own, jumps = np.empty(_MOST_OWN, np.int64), np.empty((_MOST_OWN, WIDTH))
    ends, entries = np.zeros(_MOST_OWN + 1, np.int64), np.empty((size, 2), np.int64)
    # Slot 0 takes what no entry needs.
    slots, slotted = np.zeros(size, np.uint32), np.empty(size, np.uint32)
    others, seen = np.empty(len(shapes.dofs) + 1, np.uint32), np.full(len(shapes.dofs), -1)
    sums = np.zeros((1, WIDTH))
    for first in range(0, len(shapes.dofs), WIDTH):
        count, used, found = _list_own(shapes, partners, first, own, jumps), 1, 0
        for n in range(count):
            if ends[n] + size > len(entries):
                entries = _grown(entries, ends[n], 2 * ends[n] + size)
            ends[n + 1] = _list_entries(shapes.x, places, partners, own[n], first, entries, ends[n])
        for k in range(ends[count]):
            j = np.uint64(entries[k, 0])
            if not slots[j]:
                slots[j], slotted[used], used = used, j, used + 1
                for f in facets[starts[j] : starts[j + np.uint64(1)]]:
                    others[np.uint64(found)] = f
                    found += (seen[f] != first) & (f >= first)
                    seen[f] = first
        if used > len(sums):
            sums = np.zeros((2 * used, WIDTH))
        add_rows(shapes, tools, first, others[:found], slots, sums)
        for n in range(count):
            row = load(jumps, n)
            for k in range(np.uint64(ends[n]), np.uint64(ends[n + 1])):
                slot = slots[np.uint64(entries[k, 0])]
                values[np.uint64(entries[k, 1])] += total(row * load(sums, slot))
        for slot in range(1, used):
            slots[slotted[slot]] = 0
            store(sums, slot, 0.0)


@allocating_helper
def _grown(rows: Ints, used: int, size: int) -> Ints:
    result = np.empty((size, 2), np.int64)
    for k in range(used):
        result[k, 0], result[k, 1] = rows[k, 0], rows[k, 1]
    return result
