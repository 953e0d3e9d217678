"""What surrounds each call of the user's that solves or steps."""

import contextlib
from collections.abc import Iterator

from mpi4py import MPI

from .interrupts import HeldInterrupts
from .threads import one_blas_thread


@contextlib.contextmanager
def public_call(comm: MPI.Comm, has_state: bool = True) -> Iterator[None]:
    """Hold back signals and limit BLAS's threads inside a block. Collective.

    On one rank, a call without state lets signals through, as there is nothing that they can break.
    """
    holds_signals = has_state or comm.size > 1
    with HeldInterrupts(comm) if holds_signals else contextlib.nullcontext(), one_blas_thread():
        yield
