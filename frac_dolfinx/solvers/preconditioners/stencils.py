"""Read the mean stencil of a sparse matrix on a uniform grid, and how far its rows differ."""

from petsc4py import PETSc

import numpy as np

from ...common.arrays import Floats, Ints, Mask
from ...common.parallel import reduce_max, reduce_sum
from ...common.scalars import zeros
from ...linalg.matrices import ArrayVector
from ...numerics.jit import compiled, inlined
from ...spaces.fields import Fields
from ...spaces.grid import UniformGrid


def mean_stencils(
    fields: Fields, matrix: PETSc.Mat, grid: UniformGrid, nodes: Ints, is_inner: Mask
) -> tuple[Floats, Floats]:
    """Return the mean entries between neighbouring nodes, and the variation. Collective.

    Args:
        fields: The fields, which all have their dofs at the nodes of the grid.
        matrix: A sparse matrix on the space of all fields.
        grid: The grid.
        nodes: A row with the position on the grid for each owned dof.
        is_inner: A mask of the owned dofs whose rows count.

    Returns:
        The entries by field of the row, field of the column, and offset + 1 along each axis. Also,
        for each pair of fields, the largest sum over a row of the differences from those entries.
    """
    (starts, columns, values), (first, end) = matrix.getValuesCSR(), matrix.getOwnershipRange()
    is_remote = (columns < first) | (columns >= end)
    remote, numbers = np.unique(columns[is_remote], return_inverse=True)
    columns -= first
    columns[is_remote] = end - first + numbers
    table = _with_remote_rows(fields, np.column_stack([fields.labels, nodes]), remote)
    periods = grid.counts if grid.is_periodic else grid.counts + 3
    count, dim = len(fields), len(periods)
    rows = starts, columns, values, table, periods, np.flatnonzero(is_inner)
    # The last place holds the entries between nodes that are no neighbours.
    sums = reduce_sum(fields.comm, _sums(*rows, zeros(count, count, 3**dim + 1)))
    means = sums / np.maximum(fields.sums(1.0 * is_inner), 1)[:, None, None]
    means[:, :, -1] = 0.0
    variation = reduce_max(fields.comm, _variation(*rows, means))
    return means[:, :, :-1].reshape(count, count, *[3] * dim), variation


def _with_remote_rows(fields: Fields, table: Ints, remote: Ints) -> Ints:
    """Append, to a table with a row for each owned dof, the rows of some other ranks' dofs."""
    source, target = ArrayVector(fields.V), PETSc.Vec().createSeq(len(remote), comm=PETSc.COMM_SELF)
    wanted = PETSc.IS().createGeneral(remote.astype(PETSc.IntType), PETSc.COMM_SELF)
    scatter, fetched = PETSc.Scatter().create(source.vector, wanted, target, None), []
    for column in table.T:
        scatter.scatter(source.holding(column), target)
        fetched.append(target.array.real.copy())
    return np.vstack([table, np.transpose(fetched)]).astype(np.int32, order="C")


@inlined
def _place(table: Ints, periods: Ints, row: int, column: int) -> int:
    """Return the flat index of the offset between two dofs, or -1 if they are no neighbours."""
    place = 0
    for axis in range(len(periods)):
        shifted = table[row, axis + 1] - table[column, axis + 1] + 1
        shifted += periods[axis] * (int(shifted < 0) - int(shifted >= periods[axis]))
        if shifted > 2:
            return -1
        place = 3 * place + shifted
    return place


@compiled
def _sums(
    starts: Ints, columns: Ints, values: Floats, table: Ints, periods: Ints, rows: Ints, out: Floats
) -> Floats:
    # Sum the differences from each pair's first entry, so that equal entries leave no rounding.
    firsts, counts = np.zeros_like(out), np.zeros_like(out)
    for row in rows:
        for k in range(starts[row], starts[row + 1]):
            key = table[row, 0], table[columns[k], 0], _place(table, periods, row, columns[k])
            if not counts[key]:
                firsts[key] = values[k]
            counts[key] += 1
            out[key] += values[k] - firsts[key]
    return out + counts * firsts


@compiled
def _variation(
    starts: Ints,
    columns: Ints,
    values: Floats,
    table: Ints,
    periods: Ints,
    rows: Ints,
    means: Floats,
) -> Floats:
    worst, in_row = np.zeros(means.shape[:2]), np.zeros(len(means))
    for row in rows:
        field, in_row[:] = table[row, 0], 0.0
        for k in range(starts[row], starts[row + 1]):
            other, place = table[columns[k], 0], _place(table, periods, row, columns[k])
            in_row[other] += abs(values[k] - means[field, other, place])
        for other in range(len(in_row)):
            worst[field, other] = max(worst[field, other], in_row[other])
    return worst
