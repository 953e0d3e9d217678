"""Send rows of arrays between MPI ranks, and look up rows in a distributed table."""

import math

from mpi4py import MPI

import numpy as np

from .arrays import Floats, Ints, matches


def send(comm: MPI.Intracomm, ranks: Ints, *arrays: Floats) -> list[Floats]:
    """Send row i of each array to rank ranks[i], and return the rows received. Collective."""
    if comm.size == 1:
        return list(arrays)
    order, send_counts = np.argsort(ranks, kind="stable"), np.bincount(ranks, minlength=comm.size)
    comm.Alltoall(send_counts, receive_counts := np.empty_like(send_counts))
    results = [np.empty((receive_counts.sum(), *array.shape[1:]), array.dtype) for array in arrays]
    for array, result in zip(arrays, results, strict=True):
        width = math.prod(array.shape[1:])
        comm.Alltoallv(
            [np.ascontiguousarray(array[order]), send_counts * width],
            [result, receive_counts * width],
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
    """Return the rows of a distributed table whose key, in column 0, is `wanted`. Collective.

    Of rows that agree in their first two columns, only the lexicographically smallest is returned.
    Rows and queries are sent to a rank chosen by a hash of the key, which balances the work.
    """
    (table,) = send(comm, _rank_of_key(comm, table[:, 0]), table)
    table = table[np.lexsort(table.T[::-1])]
    is_first = np.ones(len(table), dtype=bool)
    is_first[1:] = (table[1:, :2] != table[:-1, :2]).any(axis=1)
    table = table[is_first]
    query_ranks = np.full(len(wanted), comm.rank)
    wanted, query_ranks = send(comm, _rank_of_key(comm, wanted), wanted, query_ranks)
    queries, rows = matches(wanted, table[:, 0])
    return send(comm, query_ranks[queries], table[rows])[0]


def _rank_of_key(comm: MPI.Intracomm, keys: Ints) -> Ints:
    scrambled = keys.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(33)
    return scrambled.astype(np.int64) % comm.size


class RemoteRows:
    """Reads and adds to some rows of arrays whose rows are split among the ranks in their order.

    Args:
        comm: The communicator.
        count: The number of rows that this rank holds.
        wanted: The global numbers of the rows that this rank reads or adds to.
    """

    def __init__(self, comm: MPI.Intracomm, count: int, wanted: Ints) -> None:
        starts = np.cumsum([0, *comm.allgather(count)])
        self._comm, self._count = comm, count
        self._holders = np.searchsorted(starts, wanted, "right") - 1
        self._rows, self._readers, positions = send(
            comm,
            self._holders,
            wanted - starts[self._holders],
            np.full(len(wanted), comm.rank),
            np.arange(len(wanted)),
        )
        self._order = np.argsort(send(comm, self._readers, positions)[0])

    def read(self, array: Floats) -> Floats:
        """Return the wanted rows, given this rank's part of the array. Collective."""
        return send(self._comm, self._readers, array[self._rows])[0][self._order]

    def sums(self, values: Floats) -> Floats:
        """Add up `values`, one for each wanted row, and return this rank's part. Collective."""
        totals = np.zeros((self._count, *values.shape[1:]), values.dtype)
        np.add.at(totals, self._rows, send(self._comm, self._holders, values)[0])
        return totals
