"""Assemble the rows of a left derivative along an axis, in 2D and 3D.

The facets are grouped into thin tubes parallel to the axis. A tube involves few dofs, so its
contribution to the matrix is a small dense block. The blocks are compressed, and added up at the
end.
"""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from ...common.arrays import Floats, Ints, Mask, starts_of
from ...numerics.jit import compiled
from ..antiderivatives import Antiderivatives
from .overlap_search import list_overlapping, search_table
from .overlaps import OverlapPieces, make_pieces, pair_integrals
from .projections import ProjectedFacets

_TUBE_FACETS = 512
"""The maximum number of test-function facets that are assembled together into one dense block.
These facets form a thin tube parallel to the derivative's axis."""
_TUBE_PAIRS = 4e7
"""The maximum number of pairs (test-function facet, trial-function facet) that are assembled
together into one dense block. This bounds the block's memory."""
_MAX_CANCELLATION = 3e7
"""A matrix entry is a sum, over pairs of facets, of integrals of the kernel's fourth
antiderivative. If cancellation in that sum would amplify rounding errors by more than this factor,
the entry is recomputed with the antiderivative's cubic Taylor polynomial subtracted, which
contributes zero to the exact sum."""

_TUBES_PER_ENTRY = 3
"""The estimated maximum number of tubes (groups of facets that are assembled into one dense block)
that contribute to the same matrix entry. It is used to preallocate memory."""

Tube = tuple[Ints, Ints]
"""A group of facets in a thin tube parallel to the derivative's axis, as two index arrays: the
facets of test functions, and the facets of trial functions that may overlap those when projected
along the axis."""


def find_tubes(projected: ProjectedFacets, owned: Mask) -> list[Tube]:
    """Group the facets of the owned dofs' supports into thin tubes along the derivative's axis.

    `projected` holds the facets, projected along that coordinate axis, and `owned` is a mask of the
    dofs. Each tube is a pair of index arrays: its facets, and all facets whose projections may
    overlap theirs.
    """
    low, high = projected.boxes[:, : projected.dofs.shape[1] - 3]

    def split(tests: Ints, trials: Ints) -> Iterator[Tube]:
        lower, upper = low[:, tests].min(axis=1), high[:, tests].max(axis=1)
        overlaps = (high[:, trials] > lower[:, None]) & (low[:, trials] < upper[:, None])
        trials = trials[overlaps.all(axis=0)]
        if len(tests) <= max(1, min(_TUBE_FACETS, _TUBE_PAIRS / len(trials))):
            yield tests, trials
            return
        axis, half = np.argmax(upper - lower), len(tests) // 2
        tests = tests[np.argpartition(low[axis, tests] + high[axis, tests], half)]
        yield from split(tests[:half], trials)
        yield from split(tests[half:], trials)

    tests = np.append(owned, False)[projected.dofs].any(axis=1).nonzero()[0]
    return list(split(tests, np.arange(len(projected.dofs)))) if len(tests) else []


def estimate_entries(projected: ProjectedFacets, tubes: list[Tube]) -> float:
    """Estimate the number of nonzero matrix entries on this rank.

    In each group of facets in `tubes`, the overlaps of one sample facet with other facets are
    counted, in projection along the derivative's axis.
    """
    low, high = projected.boxes[:, : projected.dofs.shape[1] - 3]
    pairs = 0
    for tests, trials in tubes:
        sample = tests[len(tests) // 2, None]
        overlaps = (high[:, trials] > low[:, sample]) & (low[:, trials] < high[:, sample])
        pairs += len(tests) * int(overlaps.all(axis=0).sum())
    # `pairs` counts the facet pairs whose projections overlap. Only half of them contribute to a
    # left derivative: those with the trial function's facet at the lower coordinate. There are
    # about 3 contributing pairs per matrix entry in 2D, and 25 in 3D.
    return pairs / 2 / (3 if len(low) == 1 else 25)


def _renumbered(dofs: Ints, size: int) -> tuple[Ints, Ints]:
    """Return the sorted distinct values of `dofs`, and the index of each item among them.

    All values are below `size`. The marker -1 for a missing dof is treated like any other value.
    """
    is_used = np.zeros(size + 1, dtype=bool)
    is_used[dofs + 1] = True
    distinct, slots = is_used.nonzero()[0], np.empty(size + 1, dtype=np.int64)
    slots[distinct] = np.arange(len(distinct))
    return distinct - 1, slots[dofs + 1]


class _PartialRows:
    """Collects the nonzeros of overlapping dense matrix blocks, and sums them into a CSR matrix.

    All blocks share one preallocated array, because allocating memory costs more than filling it.
    """

    def __init__(self, capacity: int) -> None:
        self._columns, self._values, self._used = (
            np.empty(capacity, np.int32),
            np.empty(capacity),
            0,
        )
        self._rows: list[Ints] = []
        self._counts: list[Ints] = []

    def add(self, rows: Ints, columns: Ints, block: Floats) -> None:
        used = self._used
        if used + block.size >= len(self._values):
            capacity, old = 2 * used + block.size + 1, (self._columns[:used], self._values[:used])
            self._columns, self._values = np.empty(capacity, np.int32), np.empty(capacity)
            self._columns[:used], self._values[:used] = old
        self._rows.append(rows)
        self._counts.append(_compress(block, columns, self._columns[used:], self._values[used:]))
        self._used += int(self._counts[-1].sum())

    def summed(self, shape: tuple[int, int]) -> csr_array:
        index, rows = np.int32 if self._used < 2**31 else np.int64, np.concatenate(self._rows)
        # Assign the CSR arrays directly, because SciPy's constructor would copy them to trim their
        # unused capacity.
        parts = csr_array((len(rows), shape[1]))
        parts.data, parts.indptr = (
            self._values,
            starts_of(np.concatenate(self._counts)).astype(index),
        )
        parts.indices = self._columns.astype(index, copy=False)
        indices = rows.astype(index), np.arange(len(rows), dtype=index)
        return csr_array((np.ones(len(rows)), indices), shape=(shape[0], len(rows))) @ parts


def left_rows(
    projected: ProjectedFacets,
    G: Antiderivatives,
    tubes: list[Tube],
    along: Floats,
    crossing: Mask,
    rows: range,
    is_natural: bool,
) -> csr_array:
    """Return rows of the P1 matrix of the left fractional derivative along one coordinate axis.

    Args:
        projected: The facets of this rank's part of the mesh, projected along the axis.
        G: The antiderivatives of the derivative's kernel.
        tubes: The groups of facets, from `find_tubes`, that are each assembled as one dense block.
        along: Each dof's coordinate along the axis.
        crossing: A mask of the dofs on boundary facets that are not parallel to the axis.
        rows: The dofs whose rows are returned. There is a column for every dof in `along`.
        is_natural: Whether only the derivatives of the basis functions are extended by zero. If the
            functions themselves are, the entries between two `crossing` dofs are omitted.
    """
    if is_natural:
        projected = projected._replace(entering=np.zeros_like(projected.entering))
    if not tubes:
        return csr_array((len(rows), len(along)))
    pieces = make_pieces(max(len(trials) for _, trials in tubes))
    parts = _PartialRows(int(_TUBES_PER_ENTRY * estimate_entries(projected, tubes)))
    for tests, trials in tubes:
        trials = trials[np.argsort(projected.boxes[0, 2, trials], kind="stable")]
        row_dofs, row_slots = _renumbered(projected.dofs[tests], len(along))
        dofs, column_slots = _renumbered(projected.dofs[trials], len(along))
        block = np.zeros((len(row_dofs), len(dofs)))
        tube, slots = (tests, trials.astype(np.uint32)), (row_slots, column_slots)
        _fill_block(projected, G, tube, search_table(projected, trials), slots, pieces, block)
        if not is_natural:
            block[np.ix_(crossing[row_dofs], crossing[dofs])] = 0.0
        first, last = np.searchsorted(row_dofs, [rows.start, rows.stop])
        parts.add(row_dofs[first:last] - rows.start, dofs, block[first:last])
    matrix = parts.summed((len(rows), len(along)))
    del parts
    pieces = make_pieces(np.diff(projected.facets_of[0]).max())
    compressed = matrix.indptr, matrix.indices, matrix.data
    _recompute_distant_entries(
        projected, G, along, crossing & is_natural, rows.start, pieces, *compressed
    )
    return matrix


@compiled
def _fill_block(
    projected: ProjectedFacets,
    G: Antiderivatives,
    tube: Tube,
    table: Floats,
    slots: tuple[Ints, Ints],
    pieces: OverlapPieces,
    block: Floats,
) -> None:
    (tests, trials), (row_slots, column_slots), jumps = tube, slots, projected.jumps
    width, entering = jumps.shape[1], projected.entering
    dim = width - 2
    hits, others = np.empty(len(trials) + 1, np.uint32), np.empty(len(trials), np.uint32)
    integrals = np.empty((len(trials), 7))
    sums = np.empty(block.shape[1])
    for t in range(len(tests)):
        e = tests[t]
        count = list_overlapping(projected, e, table, hits)
        for n in range(count):
            others[n] = trials[hits[n]]
        pair_integrals(projected, G, e, others[:count], 0.0, pieces, integrals)

        sums[:] = 0.0
        for n in range(count):
            f, hit, integral = others[n], hits[n], integrals[n, 0]
            for m in range(5):
                if m < width:
                    sums[np.uint64(column_slots[hit, m])] += jumps[f, m] * integral
            for m in range(dim if entering[f] else 0):
                sums[column_slots[hit, m]] += integrals[n, 4 + m]
            for vertex in range(dim if entering[e] else 0):
                for m in range(width):
                    value = integrals[n, 1 + vertex] * jumps[f, m]
                    block[row_slots[t, vertex], column_slots[hit, m]] -= value
        for m in range(width):
            row, jump = np.uint64(row_slots[t, m]), jumps[e, m]
            for column in range(len(sums)):
                block[row, column] += jump * sums[column]


@compiled
def _compress(block: Floats, dofs: Ints, columns: Ints, values: Floats) -> Ints:
    """Write a dense block's nonzeros to `columns` and `values`, and return their count per row.

    The nonzeros are written row by row. Column c of `block` gets the column index dofs[c].
    """
    counts, count = np.zeros(len(block), np.int64), 0
    for row in range(len(block)):
        before = count
        for column in range(block.shape[1]):
            columns[np.uint64(count)], values[np.uint64(count)] = dofs[column], block[row, column]
            count += block[row, column] != 0
        counts[row] = count - before
    return counts


@compiled
def _recompute_distant_entries(
    projected: ProjectedFacets,
    G: Antiderivatives,
    along: Floats,
    is_kept: Mask,
    first_row: int,
    pieces: OverlapPieces,
    starts: Ints,
    columns: Ints,
    values: Floats,
) -> None:
    """Recompute, in place, the CSR entries between basis functions with small, distant supports.

    Such pairs occur on graded meshes. An entry is a sum, over pairs of facets, of integrals of the
    kernel's fourth antiderivative, and for them that sum loses digits to cancellation. Subtracting
    the antiderivative's cubic Taylor polynomial avoids this, and leaves the exact sum unchanged.

    Args:
        projected: The mesh's facets, projected along the derivative's coordinate axis.
        G: The antiderivatives of the left derivative's kernel.
        along: Each dof's coordinate along that axis.
        is_kept: A mask of the dofs on a natural boundary, whose entries are not recomputed,
            because subtracting the Taylor polynomial would change them.
        first_row: The dof of the matrix's row 0.
        pieces: Scratch space from `make_pieces`, large enough for the facets of any one dof.
        starts: The CSR row offsets.
        columns: The CSR column indices.
        values: The CSR values, of which the affected ones are overwritten.
    """
    dofs, jumps, (list_starts, lists) = projected.dofs, projected.jumps, projected.facets_of
    width = dofs.shape[1]
    max_jumps, extent = np.zeros(len(along)), np.zeros(len(along))
    for f in range(len(dofs)):
        for m in range(width if dofs[f, -1] >= 0 else width - 1):
            i = dofs[f, m]
            max_jumps[i] = max(max_jumps[i], abs(jumps[f, m]) / 2)
            extent[i] = max(
                extent[i], along[i] - projected.boxes[0, 2, f], projected.boxes[1, 2, f] - along[i]
            )
    limit = _MAX_CANCELLATION ** (2 / (2 + G.exponent))
    integrals = np.empty((len(pieces.sizes), 7))
    for row in range(len(starts) - 1):
        i = first_row + row
        for k in range(starts[row], starts[row + 1]):
            j = columns[k]
            distance = along[i] - along[j]
            is_accurate = distance**2 * max_jumps[i] * max_jumps[j] < limit
            if is_accurate or distance < 2 * (extent[i] + extent[j]) or is_kept[i] or is_kept[j]:
                continue
            others, total = lists[list_starts[j] : list_starts[j + 1]], 0.0
            for e in lists[list_starts[i] : list_starts[i + 1]]:
                pair_integrals(projected, G, np.int64(e), others, distance, pieces, integrals)
                a = 0
                while dofs[e, a] != i:
                    a += 1
                for n in range(len(others)):
                    b = 0
                    while dofs[others[n], b] != j:
                        b += 1
                    total += jumps[e, a] * jumps[others[n], b] * integrals[n, 0]
                    if projected.entering[others[n]] and b < width - 2:
                        total += jumps[e, a] * integrals[n, 4 + b]
                    if projected.entering[e] and a < width - 2:
                        total -= jumps[others[n], b] * integrals[n, 1 + a]
            values[k] = total
