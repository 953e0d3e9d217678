"""Limit BLAS to one thread per MPI rank inside this package, to avoid oversubscribing cores."""

import contextlib
import functools
import os
from collections.abc import Iterator

from mpi4py import MPI

from threadpoolctl import ThreadpoolController

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
"""If the user has set any of these environment variables, BLAS's thread count is left alone."""


@functools.cache
def _thread_pools() -> ThreadpoolController:
    """Return the controller of the loaded thread pools, cached since finding them is slow."""
    return ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """On several ranks, limit BLAS to one thread, unless OMP_NUM_THREADS or the like is set."""
    if MPI.COMM_WORLD.size == 1 or any(name in os.environ for name in _THREAD_VARIABLES):
        yield
    else:
        with _thread_pools().limit(limits=1, user_api="blas"):
            yield
