"""The context manager around each public call that solves or takes time steps."""

import contextlib
from collections.abc import Iterator

from mpi4py import MPI

from .interrupts import DeferredInterrupts
from .threads import one_blas_thread


@contextlib.contextmanager
def public_call(comm: MPI.Comm, has_state: bool = True) -> Iterator[None]:
    """Defer signals such as Ctrl-C, and limit BLAS's threads, inside a block. Collective.

    In serial, signals are not deferred if `has_state` is false, as they can corrupt nothing.
    """
    defers_signals = has_state or comm.size > 1
    with (
        DeferredInterrupts(comm) if defers_signals else contextlib.nullcontext(),
        one_blas_thread(),
    ):
        yield
