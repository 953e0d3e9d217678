"""Assemble the rows of a left derivative along an axis, in 2D and 3D.

The facets are grouped into thin tubes along the axis. A tube meets few dofs, so its part of the
matrix is a small dense block. The blocks are compressed and added up at the end.
"""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from ...common.arrays import Floats, Ints, Mask
from ...numerics.jit import compiled
from ..antiderivatives import Antiderivatives
from .overlaps import Pieces, make_pieces, pair_integrals
from .shadows import Shadows

_TUBE_FACETS, _TUBE_PAIRS = 512, 4e7
# Summing over facets is a fourth difference. Where it would lose more than this factor to
# rounding, the entry is computed again without the part that cancels.
_MAX_CANCELLATION = 3e7

Tube = tuple[Ints, Ints]


def find_tubes(shadows: Shadows, owned: Mask) -> list[Tube]:
    """Return groups of the owned dofs' facets, each with the facets whose shadows it may meet."""
    low, high = shadows.boxes[:, : shadows.dofs.shape[1] - 3]

    def split(tests: Ints, trials: Ints) -> Iterator[Tube]:
        lower, upper = low[:, tests].min(axis=1), high[:, tests].max(axis=1)
        meets = (high[:, trials] > lower[:, None]) & (low[:, trials] < upper[:, None])
        trials = trials[meets.all(axis=0)]
        if len(tests) <= max(1, min(_TUBE_FACETS, _TUBE_PAIRS / len(trials))):
            yield tests, trials
            return
        axis, half = np.argmax(upper - lower), len(tests) // 2
        tests = tests[np.argpartition(low[axis, tests] + high[axis, tests], half)]
        yield from split(tests[:half], trials)
        yield from split(tests[half:], trials)

    tests = np.append(owned, False)[shadows.dofs].any(axis=1).nonzero()[0]
    return list(split(tests, np.arange(len(shadows.dofs)))) if len(tests) else []


def estimate_entries(shadows: Shadows, tubes: list[Tube]) -> float:
    """Return roughly how many entries the tubes will give, from a sample of their facets."""
    low, high = shadows.boxes[:, : shadows.dofs.shape[1] - 3]
    pairs = 0
    for tests, trials in tubes:
        sample = tests[len(tests) // 2, None]
        meets = (high[:, trials] > low[:, sample]) & (low[:, trials] < high[:, sample])
        pairs += len(tests) * int(meets.all(axis=0).sum())
    # Half of the pairs lie upstream, and an entry gathers this many of them.
    return pairs / 2 / (3 if len(low) == 1 else 25)


def left_rows(
    shadows: Shadows,
    G: Antiderivatives,
    tubes: list[Tube],
    along: Floats,
    crossing: Mask,
    rows: range,
) -> csr_array:
    """Return `rows` of the matrix. Entries between two `crossing` dofs are left out."""
    size = len(along)
    parts, room = [], make_pieces(max((len(trials) for _, trials in tubes), default=0))
    for tests, trials in tubes:
        row_dofs, row_slots = np.unique(shadows.dofs[tests], return_inverse=True)
        dofs, column_slots = np.unique(shadows.dofs[trials], return_inverse=True)
        block = np.zeros((len(row_dofs), len(dofs)))
        boxes = np.ascontiguousarray(shadows.boxes[:, :, trials])
        slots = row_slots.reshape(len(tests), -1), column_slots.reshape(len(trials), -1)
        _fill_block(shadows, G, (tests, trials.astype(np.uint32)), boxes, slots, room, block)
        block[np.ix_(crossing[row_dofs], crossing[dofs])] = 0.0
        first, last = np.searchsorted(row_dofs, [rows.start, rows.stop])
        parts.append((row_dofs[first:last] - rows.start, *_compress(block[first:last], dofs)))
    if not parts:
        return csr_array((len(rows), size))

    owners, counts, columns, values = (np.concatenate(part) for part in zip(*parts, strict=True))
    del parts
    index = np.int32 if len(values) < 2**31 else np.int64
    starts = np.concatenate([[0], np.cumsum(counts)]).astype(index)
    pieces = csr_array((values, columns, starts), shape=(len(owners), size))
    places = owners.astype(index), np.arange(len(owners), dtype=index)
    matrix = csr_array((np.ones(len(owners)), places), shape=(len(rows), len(owners))) @ pieces
    room = make_pieces(np.diff(shadows.facets_of[0]).max())
    _mend_distant_entries(
        shadows, G, along, rows.start, room, matrix.indptr, matrix.indices, matrix.data
    )
    return matrix


@compiled
def _fill_block(
    shadows: Shadows,
    G: Antiderivatives,
    tube: Tube,
    boxes: Floats,
    slots: tuple[Ints, Ints],
    room: Pieces,
    block: Floats,
) -> None:
    (tests, trials), (row_slots, column_slots), slopes = tube, slots, shadows.slopes
    width, entering, own = slopes.shape[1], shadows.entering, shadows.boxes
    dim = width - 2
    hits, others = np.empty(len(trials) + 1, np.uint32), np.empty(len(trials), np.uint32)
    meets, integrals = np.empty(len(trials), np.bool_), np.empty((len(trials), 7))
    sums = np.empty(block.shape[1])
    for t in range(len(tests)):
        e, found = tests[t], 0
        front = own[1, 2, e]
        for n in range(len(trials)):
            meets[n] = boxes[0, 2, n] < front
        for axis in range(dim - 1):
            low, high = own[0, axis, e], own[1, axis, e]
            for n in range(len(trials)):
                meets[n] &= (boxes[0, axis, n] < high) & (boxes[1, axis, n] > low)
        for n in range(len(trials)):
            if meets[n]:
                hits[np.uint64(found)] = n
                found += 1
        for n in range(found):
            others[n] = trials[hits[n]]
        pair_integrals(shadows, G, e, others[:found], 0.0, room, integrals)

        sums[:] = 0.0
        for n in range(found):
            f, hit, integral = others[n], hits[n], integrals[n, 0]
            for m in range(5):
                if m < width:
                    sums[np.uint64(column_slots[hit, m])] += slopes[f, m] * integral
            for m in range(dim if entering[f] else 0):
                sums[column_slots[hit, m]] += integrals[n, 4 + m]
            for vertex in range(dim if entering[e] else 0):
                for m in range(width):
                    value = integrals[n, 1 + vertex] * slopes[f, m]
                    block[row_slots[t, vertex], column_slots[hit, m]] -= value
        for m in range(width):
            row, slope = np.uint64(row_slots[t, m]), slopes[e, m]
            for column in range(len(sums)):
                block[row, column] += slope * sums[column]


@compiled
def _compress(block: Floats, dofs: Ints) -> tuple[Ints, Ints, Floats]:
    """Return each row's number of nonzeros, and their columns and values."""
    counts, found = np.zeros(len(block), np.int64), 0
    columns, values = np.empty(block.size + 1, np.int32), np.empty(block.size + 1)
    for row in range(len(block)):
        before = found
        for column in range(block.shape[1]):
            columns[np.uint64(found)], values[np.uint64(found)] = dofs[column], block[row, column]
            found += block[row, column] != 0
        counts[row] = found - before
    return counts, columns[:found].copy(), values[:found].copy()


@compiled
def _mend_distant_entries(
    shadows: Shadows,
    G: Antiderivatives,
    along: Floats,
    first_row: int,
    room: Pieces,
    starts: Ints,
    columns: Ints,
    values: Floats,
) -> None:
    """Compute again the entries of small supports that are far apart, as on graded meshes."""
    dofs, slopes, (list_starts, lists) = shadows.dofs, shadows.slopes, shadows.facets_of
    width = dofs.shape[1]
    steepness, extent = np.zeros(len(along)), np.zeros(len(along))
    for f in range(len(dofs)):
        for m in range(width if dofs[f, -1] >= 0 else width - 1):
            i = dofs[f, m]
            steepness[i] = max(steepness[i], abs(slopes[f, m]) / 2)
            extent[i] = max(
                extent[i], along[i] - shadows.boxes[0, 2, f], shadows.boxes[1, 2, f] - along[i]
            )
    limit = _MAX_CANCELLATION ** (2 / (2 + G.exponent))
    integrals = np.empty((len(room.sizes), 7))
    for row in range(len(starts) - 1):
        i = first_row + row
        for k in range(starts[row], starts[row + 1]):
            j = columns[k]
            distance = along[i] - along[j]
            if distance**2 * steepness[i] * steepness[j] < limit or distance < 2 * (
                extent[i] + extent[j]
            ):
                continue
            others, total = lists[list_starts[j] : list_starts[j + 1]], 0.0
            for e in lists[list_starts[i] : list_starts[i + 1]]:
                pair_integrals(shadows, G, np.int64(e), others, distance, room, integrals)
                a = 0
                while dofs[e, a] != i:
                    a += 1
                for n in range(len(others)):
                    b = 0
                    while dofs[others[n], b] != j:
                        b += 1
                    total += slopes[e, a] * slopes[others[n], b] * integrals[n, 0]
                    if shadows.entering[others[n]] and b < width - 2:
                        total += slopes[e, a] * integrals[n, 4 + b]
                    if shadows.entering[e] and a < width - 2:
                        total -= slopes[others[n], b] * integrals[n, 1 + a]
            values[k] = total
