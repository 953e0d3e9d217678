"""Small MPI collectives, which let all ranks take the same branch and raise the same errors."""

import contextlib
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np

from .arrays import Floats, Ints


def on_any_rank(comm: MPI.Comm, condition: object) -> bool:
    """Return whether `condition` is true on at least one MPI rank."""
    if comm.size == 1:
        return bool(condition)
    return bool(reduce_max(comm, np.array([float(bool(condition))]))[0])


def reduce_max(comm: MPI.Comm, values: Floats) -> Floats:
    """Return the elementwise maximum over the ranks."""
    if comm.size == 1:
        return values
    result = np.array(values, dtype=float, order="C")
    # MPI's maximum may drop a NaN, so replace NaN by infinity.
    result[np.isnan(result)] = np.inf
    comm.Allreduce(MPI.IN_PLACE, result, op=MPI.MAX)
    return result


def reduce_sum(comm: MPI.Comm, values: Floats) -> Floats:
    """Return the elementwise sum over the ranks."""
    if comm.size == 1:
        return values
    result = np.array(values, np.result_type(values, float), order="C")
    comm.Allreduce(MPI.IN_PLACE, result, op=MPI.SUM)
    return result


def largest(comm: MPI.Comm, values: Floats) -> float:
    """Return the largest absolute value on any rank, or 0 if there is none."""
    return float(reduce_max(comm, np.array([np.abs(values).max(initial=0.0)]))[0])


def extremes(comm: MPI.Comm, values: Floats) -> tuple[float, float]:
    """Return the lowest and the highest value on any rank, or ∞ and -∞ if there is none."""
    local_maxima = np.array([-values.min(initial=np.inf), values.max(initial=-np.inf)], float)
    negated, highest = reduce_max(comm, local_maxima).tolist()
    return -negated, highest


_SERIAL_CONTEXT = contextlib.nullcontext()
"""The context manager that `shared_errors` returns on one rank, which does nothing."""


def shared_errors(comm: MPI.Comm) -> contextlib.AbstractContextManager[None]:
    """Return a context manager that raises on all ranks if its block raises on any rank.

    The block must not communicate by MPI.
    """
    return _SERIAL_CONTEXT if comm.size == 1 else _shared_errors(comm)


@contextlib.contextmanager
def _shared_errors(comm: MPI.Comm) -> Iterator[None]:
    failure: BaseException | None = None
    try:
        yield
    except BaseException as error:
        failure = error
    if on_any_rank(comm, failure is not None):
        # Send the exception as its nearest built-in base class, since other classes may not survive
        # pickling.
        kinds = type(failure).__mro__
        kind = next(kind for kind in kinds if kind.__module__ == "builtins")
        reports = comm.allgather(None if failure is None else (kind, str(failure)))
        if failure is not None:
            raise failure
        kind, message = next(report for report in reports if report)
        raise kind(message)


def shares(comm: MPI.Comm, count: int) -> Ints:
    """Return where each rank's share of `count` items starts, followed by `count`."""
    return np.arange(comm.size + 1) * count // comm.size


def own_share(comm: MPI.Comm, count: int) -> range:
    """Return this rank's share of `count` items."""
    return range(*shares(comm, count)[comm.rank : comm.rank + 2].tolist())
