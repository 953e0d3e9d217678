"""The bytes of a restart file: a header, a key for each dof, and vectors."""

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
from ..spaces.keys import hash_sum, scramble
from . import parallel_io

FORMAT = 3
_MAGIC = b"FRACDOLF"
# The magic word, the format, the header's CRC-32 and the header's length.
_PREAMBLE = struct.Struct("<8sIIQ")


def _checksum(comm: MPI.Comm, keys: Ints, vectors: Any) -> int:
    hashes = np.zeros(len(keys), dtype=np.uint64)
    for number, vector in enumerate(vectors):
        hashes += scramble(keys + np.uint64(number), vector.view(np.uint64))
    return hash_sum(comm, hashes)


class Section(NamedTuple):
    """A key for each of this rank's values, and vectors of those values."""

    keys: Ints
    vectors: list[Floats]
    is_portable: bool


def _size(section: dict[str, Any]) -> int:
    return int(8 * section["dofs"] * (section["vectors"] + 1))


def _described(header: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Return the sections in their order. That of u has no name, and lies in the header itself."""
    return {"": header} | header.get("sections", {})


def write(
    comm: MPI.Intracomm, path: Path, header: dict[str, Any], sections: dict[str, Section]
) -> None:
    """Write the file. A failure or a crash leaves any earlier file whole."""
    described, pieces, end = {}, [], 0
    for name, (keys, vectors, is_portable) in sections.items():
        counts = comm.allgather(len(keys))
        total, offset = sum(counts), sum(counts[: comm.rank])
        described[name] = {
            "dofs": total,
            "vectors": len(vectors),
            "checksum": _checksum(comm, keys, vectors),
            "portable": is_portable,
        }
        pieces += [(end + 8 * (k * total + offset), row) for k, row in enumerate([keys, *vectors])]
        end += _size(described[name])
    sizes = described.pop("") | {"sections": described}
    text = comm.bcast(json.dumps(header | sizes, allow_nan=False).encode())
    text += b" " * (-len(text) % 8)
    head = _PREAMBLE.pack(_MAGIC, FORMAT, zlib.crc32(text), len(text)) + text
    try:
        parallel_io.write_atomically(comm, path, head, pieces, end)
    except OSError as error:
        raise type(error)(
            f"{path} could not be written ({str(error).splitlines()[-1]}). The stepper and any "
            "earlier file are unchanged: make room, or save elsewhere."
        ) from error


def read_header(comm: MPI.Comm, path: Path) -> tuple[dict[str, Any], int]:
    """Return the header and where the keys start, once the file is known to be complete."""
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
        if size != start + sum(map(_size, _described(header).values())):
            raise damaged
    return header, start


def is_portable(header: dict[str, Any], name: str) -> bool:
    """Return whether the keys of a section hold on any partition."""
    return bool(_described(header)[name]["portable"])


def read_vectors(
    comm: MPI.Intracomm, path: Path, header: dict[str, Any], start: int, name: str, keys: Ints
) -> Floats:
    """Return a section's values for these keys, one vector in each row.

    Each rank reads an equal share of the columns, and sends them to the ranks that have their keys.
    """
    sections = _described(header)
    start += sum(map(_size, list(sections.values())[: list(sections).index(name)]))
    section, dofs = sections[name], sections[name]["dofs"]
    first, last = (dofs * rank // comm.size for rank in (comm.rank, comm.rank + 1))

    def read_share(row: int, dtype: str) -> Floats:
        with shared_errors(comm):
            return np.fromfile(path, dtype, last - first, offset=start + 8 * (row * dofs + first))

    saved_keys = read_share(0, "<i8").astype(np.int64)
    owners = np.column_stack(
        [keys.view(np.int64), np.full(len(keys), comm.rank), np.arange(len(keys))]
    )
    found = look_up(comm, owners, saved_keys)
    order = np.argsort(saved_keys)
    columns, ranks = order[np.searchsorted(saved_keys[order], found[:, 0])], found[:, 1]
    (places,) = send(comm, ranks, found[:, 2])
    is_complete = np.array_equal(np.sort(places), np.arange(len(keys)))
    if on_any_rank(comm, not is_complete) or comm.allreduce(len(keys)) != dofs:
        raise _other_keys(path, header, name)

    vectors = np.zeros((section["vectors"], len(keys)))
    for row, vector in enumerate(vectors, start=1):
        vector[places] = send(comm, ranks, read_share(row, "<f8")[columns].astype(float))[0]
    if _checksum(comm, keys, vectors) != section["checksum"]:
        raise ValueError(f"The restart file {path} is damaged: its checksum does not match.")
    return vectors


def _other_keys(path: Path, header: dict[str, Any], name: str) -> ValueError:
    """Return the error for a section whose keys are not those of the loading stepper."""
    if name:
        return ValueError(
            f"The points at which {path} holds an operand are not those of this equation: its "
            "tags or quadrature rules differ, or it needs the partition that saved it."
        )
    cause = "it is damaged" if header["portable"] else "it needs the partition that saved it"
    if header["portable"] and "periodic" not in header["grid"]:
        cause += ", or it has format 1 or 2 and a periodic mesh, and needs the ranks that saved it"
    return ValueError(f"The dofs in {path} are not those of this space: {cause}.")
