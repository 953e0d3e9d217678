"""Write one file from all ranks with MPI-IO, atomically: it is either complete or absent."""

import contextlib
import errno
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

import numpy as np

from ..common.arrays import Floats
from ..common.parallel import shared_errors

type Pieces = list[tuple[int, Floats]]
"""Pairs (offset in bytes, array of 8-byte numbers) that a rank writes to the file."""


def write_atomically(
    comm: MPI.Intracomm, path: Path, head: bytes, pieces: Pieces, body_size: int
) -> None:
    """Write `head` and then the pieces of all ranks, or raise `OSError` on all. Collective.

    The file is written beside `path` and then renamed, so an earlier file stays whole until then.
    """
    partial = path.with_name(path.name + ".partial")
    try:
        with shared_errors(comm):
            if comm.rank == 0:
                path.parent.mkdir(parents=True, exist_ok=True)
                partial.write_bytes(head)
                # Check the free space first: MPI-IO would report a full disk only as MPI_ERR_OTHER.
                if shutil.disk_usage(partial).free < body_size:
                    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        _write_pieces(comm, partial, [(len(head) + offset, values) for offset, values in pieces])
        with shared_errors(comm):
            if comm.rank == 0:
                os.replace(partial, path)
    except BaseException:
        with contextlib.suppress(OSError):
            if comm.rank == 0:
                partial.unlink()
        raise


def _write_pieces(comm: MPI.Intracomm, path: Path, pieces: Pieces) -> None:
    # MPICH and its derivatives read the text before a colon in a path as a file system's name, so
    # name the file system explicitly.
    prefix = "ufs:" if ":" in str(path) and MPI.get_vendor()[0] != "Open MPI" else ""
    with _shared_os_errors(comm):
        handle = MPI.File.Open(comm, f"{prefix}{path}", MPI.MODE_WRONLY)
    try:
        with _shared_os_errors(comm):
            for offset, values in pieces:
                little_endian = values.astype(values.dtype.newbyteorder("<"), copy=False)
                handle.Write_at(offset, little_endian.view(np.uint8), status := MPI.Status())
                # Open MPI 4.1 reports a failed write only through the count of bytes written.
                if status.Get_count() != values.nbytes:
                    raise OSError(f"{status.Get_count()} of {values.nbytes} bytes were written")
        with _shared_os_errors(comm):
            handle.Sync()
    finally:
        with contextlib.suppress(MPI.Exception):
            handle.Close()


@contextlib.contextmanager
def _shared_os_errors(comm: MPI.Comm) -> Iterator[None]:
    """Raise an `OSError` on all ranks if MPI-IO fails on any."""
    with shared_errors(comm):
        try:
            yield
        except MPI.Exception as error:
            raise OSError(str(error)) from error
