"""The context manager around each public call that solves or takes time steps."""

import contextlib
from collections.abc import Iterator

from mpi4py import MPI

from .interrupts import DeferredInterrupts
from .threads import one_blas_thread


@contextlib.contextmanager
def public_call(comm: MPI.Comm, has_state: bool = True) -> Iterator[None]:
    """Defer signals such as Ctrl-C, and limit BLAS's threads, inside a `with` block. Collective.

    `has_state` tells whether the block changes state that an interrupt could leave inconsistent. If
    it is false, a serial run does not defer signals.
    """
    defers_signals = has_state or comm.size > 1
    with (
        DeferredInterrupts(comm) if defers_signals else contextlib.nullcontext(),
        one_blas_thread(),
    ):
        yield
