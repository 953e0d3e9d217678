"""What a restart file holds: the state of a run, and the way that led to it."""

import itertools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx import fem

from ..assembly.quadrature_functions import QuadratureFunction
from ..common.arrays import Floats, Ints
from ..control.state import ControlState, RollbackCheckpoint
from ..spaces import keys
from ..spaces.dofs import assign, leaf_spaces, owned
from ..stepping.clock import Instant
from ..stepping.state import Snapshot, State
from ..temporal.memory import ERROR_HISTORY_TOL
from . import file
from .control_fields import describe_control, read_control
from .identity import Identity

type _Places = fem.FunctionSpace | QuadratureFunction


class Contents(NamedTuple):
    """What a restart file holds: a run's state, its error control, and its rejected steps."""

    snapshot: Snapshot
    control: ControlState
    rejected_steps: int


class Restart:
    """Saves and loads the runs of one equation."""

    def __init__(self, V: fem.FunctionSpace, identity: Identity, state: State) -> None:
        self._V, self._comm, self._identity, self._state = V, V.mesh.comm, identity, state

    def _places(self) -> dict[str, _Places]:
        """Return what each section holds values of: u, the sampled operands, and frozen data."""
        quadrature_functions, at_start = (
            self._state.operands.quadrature_functions,
            self._state.frozen.at_start,
        )
        nodes = quadrature_functions.remembered if quadrature_functions else {}
        places: dict[str, _Places] = {"": self._V}
        places |= {group.variables[0].prefix: node for group, node in nodes.items()}
        for number, item in enumerate(self._identity.data_in_order() if at_start else []):
            if isinstance(item, fem.Function):
                places[f"data {number}"] = at_start[item].function_space
        return places

    def _section_of(self, history: str) -> str:
        return self._state.operands.group_of(history).variables[0].prefix

    def save(self, path: str | os.PathLike[str], contents: Contents) -> None:
        """Write the file."""
        comm, grid, state = self._comm, keys.choose_grid(self._V), self._state
        sections = {name: _empty_section(comm, own, grid) for name, own in self._places().items()}
        at_start, elapsed = state.frozen.at_start, state.memory.elapsed
        header = self._identity.describe(grid, bool(at_start), state.kernels.values(), elapsed)
        header |= {"grid": grid} | self._describe(contents, sections)
        if rollback := contents.control.rollback:
            state.add_missing_histories(rollback.snapshot)
            digests = rollback.digest, rollback.last_digest
            header["trail"] = {
                "origin": self._describe(
                    Contents(rollback.snapshot, rollback.control, 0), sections
                ),
                "stops": rollback.stops,
                "times": rollback.times,
                "before": rollback.before_repetition,
                "digests": [comm.allreduce(digest) % 2**64 for digest in digests],
            }
        for number, item in enumerate(self._identity.data_in_order() if at_start else []):
            is_function = isinstance(item, fem.Function)
            header.setdefault("at_start", []).append(
                None if is_function else at_start[item].value.tolist()
            )
            if is_function:
                sections[f"data {number}"].vectors.append(owned(at_start[item]))
        file.write(comm, Path(path), header, sections)

    def _describe(self, contents: Contents, sections: dict[str, file.Section]) -> dict[str, Any]:
        """Return the header's fields for a state, and add its vectors to the sections."""
        snapshot, control, rejected_steps = contents
        of_stepping = {"impacts": snapshot.impact_steps, "drift": snapshot.drift_velocities}
        fields = {
            "time": list(snapshot.time),
            "steps": [snapshot.steps, rejected_steps],
            "control": describe_control(control) | of_stepping,
        }
        for name, memory in (("memory", snapshot.memory), ("error", snapshot.error)):
            if memory:
                fields[name] = memory.describe()
                for own, history in memory.histories.items():
                    sections[self._section_of(own)].vectors.extend(history.rows)
        return fields

    def load(self, path: str | os.PathLike[str]) -> Contents:
        """Give the state what a file holds, and return that. After an error it is as it was."""
        state, before = self._state, self._state.frozen.at_start
        header, start = file.read_header(self._comm, Path(path))
        self._identity.check(header, path, state.kernels.values())
        try:
            state.rewrite(state.frozen.copies() if "at_start" in header else {})
            contents = self._contents(Path(path), header, start)
            state.restore(contents.snapshot)
        except BaseException:
            state.rewrite(before)
            raise
        state.frozen.remember()
        return contents

    def _contents(self, path: Path, header: dict[str, Any], start: int) -> Contents:
        names = {history["name"] for history in header["memory"]["histories"]}
        if names != set(self._state.blank_memory().histories):
            raise ValueError(
                f"{path} was saved for another equation: the operands of its time operators, or "
                "their quadrature rules, differ."
            )
        vectors = {}
        for name, places in self._places().items():
            own = _keys(places, header["grid"], file.is_portable(header, name))
            vectors[name] = iter(file.read_vectors(self._comm, path, header, start, name, own))
        contents = self._read_state(header, vectors)
        if trail := header.get("trail"):
            # Only the sum of the digests over all ranks counts.
            digest, last_digest = trail["digests"] if self._comm.rank == 0 else (0, 0)
            snapshot, control, _ = self._read_state(trail["origin"], vectors)
            contents.control.rollback = RollbackCheckpoint(
                snapshot,
                control,
                last_digest,
                trail["stops"],
                trail["times"],
                digest,
                trail["before"],
            )
        for number, values in enumerate(header.get("at_start", [])):
            copy = self._state.frozen.at_start[self._identity.data_in_order()[number]]
            if values is None:
                assign(copy, next(vectors[f"data {number}"]))
            else:
                copy.value = values
        return contents

    def _read_state(self, fields: dict[str, Any], vectors: dict[str, Iterator[Floats]]) -> Contents:
        def rows(history: str, count: int) -> Floats:
            return np.array(list(itertools.islice(vectors[self._section_of(history)], count)))

        memory, error = self._state.blank_memory(), None
        memory.restore(fields["memory"], rows)
        if fields.get("error"):
            error = self._state.blank_memory().zeros(ERROR_HISTORY_TOL)
            error.restore(fields["error"], rows)
        stored, (steps, rejected_steps) = fields["control"], fields["steps"]
        impact_steps, drift = stored.get("impacts", 0), stored.get("drift", [])
        snapshot = Snapshot(Instant(*fields["time"]), steps, memory, error, impact_steps, drift)
        control = read_control(stored, field_count=len(list(leaf_spaces(self._V))))
        return Contents(snapshot, control, rejected_steps)


def _keys(places: _Places, grid: dict[str, Any], portable: bool) -> Ints:
    if isinstance(places, fem.FunctionSpace):
        return keys.position_keys(places, grid) if portable else keys.partition_keys(places)
    points = places.points
    return (
        _point_keys(places, grid) if portable else keys.partition_keys(points.space)[points.active]
    )


def _empty_section(comm: MPI.Comm, places: _Places, grid: dict[str, Any]) -> file.Section:
    if isinstance(places, QuadratureFunction) or keys.is_portable(places):
        own = _keys(places, grid, True)
        if keys.are_distinct(comm, own):
            return file.Section(own, [], True)
    return file.Section(_keys(places, grid, False), [], False)


def _point_keys(node: QuadratureFunction, grid: dict[str, Any]) -> Ints:
    """Return a key for each value of a sample, from its place and from the cells that it touches.

    On an interior facet, a component and its mirror image trade keys if the sides are exchanged.
    """
    positions, centres = node.points.places()
    component = node.points.active % node.points.count
    if not centres:
        return keys.scramble(keys.point_hashes(positions[0], grid), component)
    hashes = np.zeros(len(component), dtype=np.uint64)
    for side, centre in enumerate(centres):
        place = keys.point_hashes(positions[side if grid.get("periodic") else 0], grid)
        hashes += keys.scramble(place, keys.point_hashes(centre, grid), component)
        component = np.array(node.expression.mirrors)[component]
    return hashes
