"""Keep BLAS to one thread a rank while this package works, so that ranks do not share cores."""

import contextlib
import functools
import os
from collections.abc import Iterator

from mpi4py import MPI

from threadpoolctl import ThreadpoolController

_USERS_CHOICES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@functools.cache
def _thread_pools() -> ThreadpoolController:
    """Return the loaded libraries that have threads. Finding them takes milliseconds."""
    return ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Under MPI, limit BLAS inside a block or a function, unless the environment sets a number."""
    if MPI.COMM_WORLD.size == 1 or any(name in os.environ for name in _USERS_CHOICES):
        yield
    else:
        with _thread_pools().limit(limits=1, user_api="blas"):
            yield
