"""Raise an error before allocating a matrix that would not fit in memory."""

import contextlib
import math
import resource
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import psutil

from ..common.errors import TooLargeError
from ..common.parallel import on_any_rank

_OWN_CGROUPS = Path("/proc/self/cgroup")
"""The Linux file that lists the control groups of this process."""
_CGROUP_ROOT = Path("/sys/fs/cgroup")
"""The directory that holds the memory limit and usage of each Linux control group."""
_CGROUP_FIELDS = {"": ("memory.max", "anon"), "memory": ("memory.limit_in_bytes", "total_rss")}
"""For cgroup v2 (key "") and v1 (key "memory"): the name of the file that holds the memory limit,
and the name of the entry in memory.stat that holds the memory in use."""


def _free_in_cgroups() -> Iterator[int]:
    """Yield the bytes left in each cgroup of this process, such as a container or a Slurm job."""
    for line in _OWN_CGROUPS.read_text().splitlines() if _OWN_CGROUPS.exists() else []:
        _, controller, name = line.split(":", 2)
        if controller not in _CGROUP_FIELDS:
            continue
        (limit_file, use_field), innermost = _CGROUP_FIELDS[controller], Path(name.lstrip("/"))
        for group in (innermost, *innermost.parents):
            folder = _CGROUP_ROOT / controller / group
            # In a cgroup without a memory limit, the limit file is missing or contains "max".
            with contextlib.suppress(OSError, ValueError):
                limit = int((folder / limit_file).read_text())
                words = (folder / "memory.stat").read_text().split()
                yield limit - int(words[words.index(use_field) + 1])


def _free_on_node() -> int:
    """Return the bytes of memory still available to all ranks on this node together."""
    return min([psutil.virtual_memory().available, *_free_in_cgroups()])


def _free_address_space() -> float:
    """Return the bytes that `ulimit -v` still allows this process."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return (
        math.inf if limit == resource.RLIM_INFINITY else limit - psutil.Process().memory_info().vms
    )


def require_memory(comm: MPI.Intracomm, local_bytes: float, what: str, way_out: str) -> None:
    """Raise `TooLargeError` on all ranks if a rank or a node lacks room for `local_bytes`."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    demands = [
        (node.allreduce(float(local_bytes)), _free_on_node(), "a node"),
        (float(local_bytes), _free_address_space(), "a rank under ulimit -v"),
    ]
    node.Free()
    needed, available, place = max(comm.allreduce(demands), key=lambda x: x[0] - x[1])
    if needed > available:
        raise TooLargeError(
            f"{what} needs {needed / 1e9:.1f} GB on {place} that has {available / 1e9:.1f} GB "
            f"available. {way_out}"
        )


def require_sparse_room(comm: MPI.Intracomm, entries: float, what: str, way_out: str) -> None:
    """Raise `TooLargeError` on all ranks if a sparse matrix with these local entries won't fit."""
    # A sparse entry takes 12 bytes (value and column), and assembly holds up to three copies.
    require_memory(comm, 36 * entries, what, way_out)
    if on_any_rank(comm, entries > np.iinfo(PETSc.IntType).max):
        raise TooLargeError(f"{what} has more entries than one rank can index. Use more ranks.")
