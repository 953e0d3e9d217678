"""The context manager around each public call that solves or takes time steps."""

import contextlib
from collections.abc import Iterator

from mpi4py import MPI

from .interrupts import DeferredInterrupts
from .threads import one_blas_thread


def public_call(comm: MPI.Comm, has_state: bool = True) -> contextlib.AbstractContextManager[None]:
    """Defer signals such as Ctrl-C, and limit BLAS's threads, inside a `with` block. Collective.

    `has_state` tells whether the block changes state that an interrupt could leave inconsistent. If
    it is false, a serial run does not defer signals.
    """
    signals = DeferredInterrupts(comm) if has_state or comm.size > 1 else contextlib.nullcontext()
    return signals if MPI.COMM_WORLD.size == 1 else _with_one_blas_thread(signals)


@contextlib.contextmanager
def _with_one_blas_thread(signals: contextlib.AbstractContextManager[None]) -> Iterator[None]:
    with signals, one_blas_thread():
        yield
