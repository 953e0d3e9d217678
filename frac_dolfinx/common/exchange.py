"""Send rows of arrays between ranks, and look up what no single rank holds."""

import math

from mpi4py import MPI

import numpy as np

from .arrays import Floats, Ints, matches


def send(comm: MPI.Intracomm, ranks: Ints, *arrays: Floats) -> list[Floats]:
    """Send each row of the arrays to its rank, and return the rows that arrive. Collective."""
    if comm.size == 1:
        return list(arrays)
    order, leaving = np.argsort(ranks, kind="stable"), np.bincount(ranks, minlength=comm.size)
    comm.Alltoall(leaving, arriving := np.empty_like(leaving))
    results = [np.empty((arriving.sum(), *array.shape[1:]), array.dtype) for array in arrays]
    for array, result in zip(arrays, results, strict=True):
        width = math.prod(array.shape[1:])
        comm.Alltoallv(
            [np.ascontiguousarray(array[order]), leaving * width], [result, arriving * width]
        )
    return results


def gather(comm: MPI.Intracomm, local: Floats) -> Floats:
    """Return the ranks' arrays, joined along the first axis. Collective."""
    local = np.ascontiguousarray(local)
    rows = np.array(comm.allgather(len(local)))
    whole = np.empty((rows.sum(), *local.shape[1:]), dtype=local.dtype)
    comm.Allgatherv(local, (whole, rows * math.prod(local.shape[1:])))
    return whole


def look_up(comm: MPI.Intracomm, table: Ints, wanted: Ints) -> Ints:
    """Return the rows of all ranks' tables whose first item is wanted. Collective.

    Of rows that agree in their first two items, only the least counts. Rows and questions meet on
    a rank that the key decides, so that each rank handles about as many as it brings.
    """
    (table,) = send(comm, _meeting_place(comm, table[:, 0]), table)
    table = table[np.lexsort(table.T[::-1])]
    is_first = np.ones(len(table), dtype=bool)
    is_first[1:] = (table[1:, :2] != table[:-1, :2]).any(axis=1)
    table = table[is_first]
    askers = np.full(len(wanted), comm.rank)
    wanted, askers = send(comm, _meeting_place(comm, wanted), wanted, askers)
    questions, rows = matches(wanted, table[:, 0])
    return send(comm, askers[questions], table[rows])[0]


def _meeting_place(comm: MPI.Intracomm, keys: Ints) -> Ints:
    scrambled = keys.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(33)
    return scrambled.astype(np.int64) % comm.size
