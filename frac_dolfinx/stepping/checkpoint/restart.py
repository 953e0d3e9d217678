"""What a restart file holds: the state of a run, and the way that led to it."""

import math
import os
from collections.abc import Callable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dolfinx import fem

from ...common.arrays import Floats, Ints
from ...spaces.dofs import leaf_spaces
from ...temporal.control.controller import ControlState
from ...temporal.memory import ERROR_HISTORY_TOL, Memory
from ..trail import Snapshot, Trail
from . import file, keys
from .identity import Identity


class Contents(NamedTuple):
    """A file's state, its count of rejected steps, and the steps that could be taken again."""

    snapshot: Snapshot
    rejected_steps: int
    trail: Trail | None


class Restart:
    """Saves and loads the runs of one equation."""

    def __init__(self, V: fem.FunctionSpace, identity: Identity) -> None:
        self._V, self._comm, self._identity = V, V.mesh.comm, identity

    def _keys(self, grid: dict[str, Any], portable: bool) -> Ints:
        return keys.place_keys(self._V, grid) if portable else keys.partition_keys(self._V)

    def save(self, path: str | os.PathLike[str], contents: Contents) -> None:
        """Write the file."""
        comm, grid = self._comm, keys.choose_grid(self._V)
        portable = keys.is_portable(self._V) and keys.are_distinct(comm, self._keys(grid, True))
        vectors: list[Floats] = []
        header = self._identity.describe(grid) | {"grid": grid, "portable": portable}
        header |= _describe(contents.snapshot, contents.rejected_steps, vectors)
        if trail := contents.trail:
            header["trail"] = {
                "origin": _describe(trail.origin, 0, vectors),
                "rtol": trail.rtol,
                "stops": trail.stops,
                "times": trail.times,
                "before": trail.before,
                "digests": [comm.allreduce(own) % 2**64 for own in (trail.digest, trail.latest)],
            }
        file.write(comm, Path(path), header, self._keys(grid, portable), vectors)

    def load(self, path: str | os.PathLike[str], new_memory: Callable[[], Memory]) -> Contents:
        """Return what a file holds, in memories that `new_memory` makes."""
        header, start = file.read_header(self._comm, Path(path))
        self._identity.check(header, path)
        dof_keys = self._keys(header["grid"], header["portable"])
        vectors = iter(file.read_vectors(self._comm, Path(path), header, start, dof_keys))
        snapshot, trail = self._snapshot(header, vectors, new_memory), None
        if way := header.get("trail"):
            # Only the sum over the ranks counts.
            digest, latest = way["digests"] if self._comm.rank == 0 else (0, 0)
            origin = self._snapshot(way["origin"], vectors, new_memory)
            trail = Trail(
                origin, way["rtol"], latest, way["stops"], way["times"], digest, way["before"]
            )
        return Contents(snapshot, header["steps"][1], trail)

    def _snapshot(
        self, fields: dict[str, Any], vectors: Iterator[Floats], new_memory: Callable[[], Memory]
    ) -> Snapshot:
        memory, error = new_memory(), None
        memory.restore(fields["memory"], vectors)
        if fields.get("error"):
            error = new_memory().zeros(ERROR_HISTORY_TOL)
            error.restore(fields["error"], vectors)
        control = ControlState(**fields["control"])
        control.step = control.step or math.inf
        # Format 1 has a single size for a symmetric tensor, and for a mixed space with one.
        count = len(list(leaf_spaces(self._V)))
        if any(len(sizes) != count for sizes in control.sizes.values()):
            control.sizes = {}
        time, carry = fields["time"]
        return Snapshot(time, carry, fields["steps"][0], control, memory, error)


def _describe(snapshot: Snapshot, rejected_steps: int, vectors: list[Floats]) -> dict[str, Any]:
    """Return a state's fields of the header, and add its vectors to the list."""
    control = asdict(snapshot.control)
    control["step"] = None if control["step"] == math.inf else control["step"]
    control["conceded"] = min(control["conceded"], float(np.finfo(float).max))
    fields = {
        "time": [snapshot.time, snapshot.carry],
        "steps": [snapshot.steps, rejected_steps],
        "control": control,
    }
    for name, memory in (("memory", snapshot.memory), ("error", snapshot.error)):
        if memory:
            fields[name], own = memory.describe()
            vectors += own
    return fields
