"""Read and write the binary restart file: a JSON header, a key for each dof, and vectors."""

import json
import os
import struct
import zlib
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from ..common.arrays import Floats, Ints
from ..common.exchange import look_up, send
from ..common.parallel import on_any_rank, shared_errors
from ..common.scalars import IS_COMPLEX, SCALAR
from ..spaces.keys import hash_sum, scramble
from . import parallel_io

FORMAT = 3
"""The version of the restart format that is written, and the newest that can be read."""
_MAGIC = b"FRACDOLF"
"""The first eight bytes of every restart file."""
_PREAMBLE = struct.Struct("<8sIIQ")
"""The layout of a file's first bytes: magic word, format version, header CRC-32, header length."""


def _checksum(comm: MPI.Comm, keys: Ints, vectors: Any) -> int:
    hashes = np.zeros(len(keys), dtype=np.uint64)
    for number, vector in enumerate(vectors):
        hashes += scramble(keys + np.uint64(number), vector.view(np.uint64))
    return hash_sum(comm, hashes)


class Section(NamedTuple):
    """One rank's part of a section of a restart file, which holds the vectors of one space.

    Each dof has an integer key, which identifies the dof when the file is read.
    """

    keys: Ints
    vectors: list[Floats]
    is_portable: bool


def _section_bytes(section: dict[str, Any]) -> int:
    return int(8 * section["dofs"] * (section["vectors"] + 1))


def _section_headers(header: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Return each section's metadata by name, in file order.

    The section of u has the name "", and its metadata are at the top level of `header`.
    """
    return {"": header} | header.get("sections", {})


def write(
    comm: MPI.Intracomm, path: Path, header: dict[str, Any], sections: dict[str, Section]
) -> None:
    """Write a restart file from all ranks; a failure or crash leaves an earlier file intact."""
    section_headers, pieces, end = {}, [], 0
    for name, (keys, vectors, is_portable) in sections.items():
        if IS_COMPLEX:
            vectors = [np.ascontiguousarray(part) for x in vectors for part in (x.real, x.imag)]
        counts = comm.allgather(len(keys))
        total, offset = sum(counts), sum(counts[: comm.rank])
        section_headers[name] = {
            "dofs": total,
            "vectors": len(vectors),
            "checksum": _checksum(comm, keys, vectors),
            "portable": is_portable,
        }
        pieces += [(end + 8 * (k * total + offset), row) for k, row in enumerate([keys, *vectors])]
        end += _section_bytes(section_headers[name])
    sizes = section_headers.pop("") | {"sections": section_headers, "complex": IS_COMPLEX}
    text = comm.bcast(json.dumps(header | sizes, allow_nan=False).encode())
    text += b" " * (-len(text) % 8)
    header_bytes = _PREAMBLE.pack(_MAGIC, FORMAT, zlib.crc32(text), len(text)) + text
    try:
        parallel_io.write_atomically(comm, path, header_bytes, pieces, end)
    except OSError as error:
        raise type(error)(
            f"{path} could not be written ({str(error).splitlines()[-1]}). The stepper and any "
            "earlier file are unchanged: make room, or save elsewhere."
        ) from error


def read_header(comm: MPI.Comm, path: Path) -> tuple[dict[str, Any], int]:
    """Return a restart file's header and the offset of its data, or raise if it is damaged."""
    with shared_errors(comm), path.open("rb") as stream:
        preamble, size = stream.read(_PREAMBLE.size), os.fstat(stream.fileno()).st_size
        if not preamble or not _MAGIC.startswith(preamble[: len(_MAGIC)]):
            raise ValueError(f"{path} is not a frac_dolfinx restart file.")
        damaged = ValueError(f"The restart file {path} is truncated or damaged.")
        if len(preamble) < _PREAMBLE.size:
            raise damaged
        _, version, crc, length = _PREAMBLE.unpack(preamble)
        if not 1 <= version <= FORMAT:
            raise ValueError(
                f"{path} has restart format {version}, and this frac_dolfinx reads formats "
                f"up to {FORMAT}. Upgrade frac_dolfinx."
            )
        text = stream.read(min(length, size))
        if zlib.crc32(text) != crc:
            raise damaged
        header, start = json.loads(text), _PREAMBLE.size + length
        if size != start + sum(map(_section_bytes, _section_headers(header).values())):
            raise damaged
        if header.get("complex") and not IS_COMPLEX:
            raise ValueError(
                f"{path} holds complex values, but this build of DOLFINx is real. Load it with a "
                "complex build."
            )
    return header, start


def is_portable(header: dict[str, Any], name: str) -> bool:
    """Return whether the named section can be read on any partition of the mesh."""
    return bool(_section_headers(header)[name]["portable"])


def read_vectors(
    comm: MPI.Intracomm, path: Path, header: dict[str, Any], start: int, name: str, keys: Ints
) -> Floats:
    """Return the stored vectors of the section `name`, one per row, at the dofs with these `keys`.

    Each rank reads an equal share of the dofs from the file, and sends their values to the ranks
    that ask for them.
    """
    sections = _section_headers(header)
    start += sum(map(_section_bytes, list(sections.values())[: list(sections).index(name)]))
    section, dofs = sections[name], sections[name]["dofs"]
    first, last = (dofs * rank // comm.size for rank in (comm.rank, comm.rank + 1))

    def read_share(row: int, dtype: str) -> Floats:
        with shared_errors(comm):
            return np.fromfile(path, dtype, last - first, offset=start + 8 * (row * dofs + first))

    saved_keys = read_share(0, "<i8").astype(np.int64)
    owners = np.column_stack(
        [keys.view(np.int64), np.full(len(keys), comm.rank), np.arange(len(keys))]
    )
    owner_rows = look_up(comm, owners, saved_keys)
    order = np.argsort(saved_keys)
    columns, ranks = order[np.searchsorted(saved_keys[order], owner_rows[:, 0])], owner_rows[:, 1]
    (local_indices,) = send(comm, ranks, owner_rows[:, 2])
    is_complete = np.array_equal(np.sort(local_indices), np.arange(len(keys)))
    if on_any_rank(comm, not is_complete) or comm.allreduce(len(keys)) != dofs:
        raise _key_mismatch_error(path, header, name)

    vectors = np.zeros((section["vectors"], len(keys)))
    for row, vector in enumerate(vectors, start=1):
        vector[local_indices] = send(comm, ranks, read_share(row, "<f8")[columns].astype(float))[0]
    if _checksum(comm, keys, vectors) != section["checksum"]:
        raise ValueError(f"The restart file {path} is damaged: its checksum does not match.")
    if header.get("complex"):
        return vectors[::2] + 1j * vectors[1::2]
    return vectors.astype(SCALAR, copy=False)


def _key_mismatch_error(path: Path, header: dict[str, Any], name: str) -> ValueError:
    """Return the error for a section whose dof keys differ from those of the loading stepper."""
    if name:
        return ValueError(
            f"The points at which {path} holds an operand are not those of this equation: the "
            "mesh tags or quadrature rules differ, or the file needs the partition that saved it."
        )
    cause = "it is damaged" if header["portable"] else "it needs the partition that saved it"
    if header["portable"] and "periodic" not in header["grid"]:
        cause += ", or it has format 1 or 2 and a periodic mesh, and needs the ranks that saved it"
    return ValueError(f"The dofs in {path} are not those of this space: {cause}.")
