"""The bytes of a restart file: a header, a key for each dof, and vectors."""

import contextlib
import json
import os
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from ...common.arrays import Floats, Ints
from ...common.parallel import on_any_rank, shared_errors
from .keys import hash_sum, scramble

FORMAT = 2
_MAGIC = b"FRACDOLF"
# The magic word, the format, the header's CRC-32 and the header's length.
_PREAMBLE = struct.Struct("<8sIIQ")


def _checksum(comm: MPI.Comm, keys: Ints, vectors: Any) -> int:
    hashes = np.zeros(len(keys), dtype=np.uint64)
    for number, vector in enumerate(vectors):
        hashes += scramble(keys + np.uint64(number), vector.view(np.uint64))
    return hash_sum(comm, hashes)


@contextlib.contextmanager
def _as_os_errors() -> Iterator[None]:
    """Give MPI's failures a class that all ranks can raise."""
    try:
        yield
    except MPI.Exception as error:
        raise OSError(str(error)) from error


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
    """Write beside `path` and then rename, so that a crash leaves any earlier file whole."""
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
    start = _PREAMBLE.size + len(text)

    partial = path.with_name(path.name + ".partial")
    try:
        with shared_errors(comm):
            if comm.rank == 0:
                path.parent.mkdir(parents=True, exist_ok=True)
                partial.write_bytes(
                    _PREAMBLE.pack(_MAGIC, FORMAT, zlib.crc32(text), len(text)) + text
                )
        # MPI-IO would take what stands before a colon for the name of a file system.
        name = ("ufs:" if ":" in str(partial) and "MPICH" in MPI.get_vendor()[0] else "") + str(
            partial
        )
        handle = MPI.File.Open(comm, name, MPI.MODE_WRONLY)
        try:
            with shared_errors(comm), _as_os_errors():
                for position, values in pieces:
                    little_endian = values.astype(values.dtype.newbyteorder("<"), copy=False)
                    handle.Write_at(start + position, little_endian.view(np.uint8))
            with shared_errors(comm), _as_os_errors():
                handle.Sync()
        finally:
            with contextlib.suppress(MPI.Exception):
                handle.Close()
        with shared_errors(comm):
            if comm.rank == 0:
                if partial.stat().st_size != start + end:
                    raise OSError("only a part arrived")
                os.replace(partial, path)
    except BaseException as error:
        with contextlib.suppress(OSError):
            if comm.rank == 0:
                partial.unlink()
        if isinstance(error, OSError | MPI.Exception):
            kind = type(error) if isinstance(error, OSError) else OSError
            reason = str(error).splitlines()[-1]
            raise kind(
                f"{path} could not be written ({reason}). The stepper and any earlier file are "
                "unchanged: make room, or save elsewhere."
            ) from error
        raise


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
    comm: MPI.Comm, path: Path, header: dict[str, Any], start: int, name: str, keys: Ints
) -> Floats:
    """Return a section's values for these keys, one vector in each row."""
    sections = _described(header)
    start += sum(map(_size, list(sections.values())[: list(sections).index(name)]))
    section, found = sections[name], np.zeros(len(keys), dtype=bool)
    vectors = np.zeros((section["vectors"], len(keys)))
    with shared_errors(comm):
        if section["dofs"]:
            table = np.memmap(path, "<u8", "r", start, (section["vectors"] + 1, section["dofs"]))
            order = np.argsort(table[0])
            columns = order[np.minimum(np.searchsorted(table[0][order], keys), len(order) - 1)]
            found = table[0][columns] == keys
            vectors = np.ascontiguousarray(table[1:, columns].view("<f8"), dtype=float)
    if on_any_rank(comm, not found.all()) or comm.allreduce(len(keys)) != section["dofs"]:
        if name:
            raise ValueError(
                f"The points at which {path} holds an operand are not those of this equation: its "
                "tags or quadrature rules differ, or it needs the partition that saved it."
            )
        cause = "it is damaged" if section["portable"] else "it needs the partition that saved it"
        raise ValueError(f"The dofs in {path} are not those of this space: {cause}.")
    if _checksum(comm, keys, vectors) != section["checksum"]:
        raise ValueError(f"The restart file {path} is damaged: its checksum does not match.")
    return vectors
