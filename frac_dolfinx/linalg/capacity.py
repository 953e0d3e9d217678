"""Refuse a matrix that cannot fit, before it is allocated."""

import contextlib
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import psutil

from ..common.errors import TooLargeError
from ..common.parallel import on_any_rank

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes() -> int:
    """Return the memory that this node, or this container, can still give."""
    limits = [psutil.virtual_memory().available]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require_memory(comm: MPI.Intracomm, local_bytes: float, what: str, way_out: str) -> None:
    """Raise on all ranks if the ranks of some node need more than it has."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    needed, available = node.allreduce(float(local_bytes)), available_bytes()
    node.Free()
    needed, available = max(comm.allgather((needed, available)), key=lambda x: x[0] - x[1])
    if needed > available:
        raise TooLargeError(
            f"{what} needs {needed / 1e9:.1f} GB on a node that has {available / 1e9:.1f} GB "
            f"available. {way_out}"
        )


def require_sparse_room(comm: MPI.Intracomm, entries: float, what: str, way_out: str) -> None:
    """Raise on all ranks if a sparse matrix with `entries` on this rank cannot be assembled."""
    # An entry takes 12 bytes, and assembly holds up to three copies.
    require_memory(comm, 36 * entries, what, way_out)
    if on_any_rank(comm, entries > np.iinfo(PETSc.IntType).max):
        raise TooLargeError(f"{what} has more entries than one rank can index. Use more ranks.")
