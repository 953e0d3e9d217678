"""What a restart file holds: the state of a run, and the way that led to it."""

import itertools
import math
import os
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from dolfinx import fem

from ..assembly.quadrature_functions import QuadratureFunction
from ..common.arrays import Floats, Ints
from ..spaces import keys
from ..spaces.dofs import assign, leaf_spaces, owned
from ..stepping.state import State
from ..stepping.trail import Snapshot, Trail
from ..temporal.control.controller import ControlState
from ..temporal.memory import ERROR_HISTORY_TOL
from . import file
from .identity import Identity

type _Places = fem.FunctionSpace | QuadratureFunction


class Contents(NamedTuple):
    """A file's state, its count of rejected steps, and the steps that could be taken again."""

    snapshot: Snapshot
    rejected_steps: int
    trail: Trail | None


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
        header |= {"grid": grid} | self._describe(
            contents.snapshot, contents.rejected_steps, sections
        )
        if trail := contents.trail:
            header["trail"] = {
                "origin": self._describe(trail.origin, 0, sections),
                "rtol": trail.rtol,
                "stops": trail.stops,
                "times": trail.times,
                "before": trail.before,
                "digests": [comm.allreduce(own) % 2**64 for own in (trail.digest, trail.latest)],
            }
        for number, item in enumerate(self._identity.data_in_order() if at_start else []):
            is_function = isinstance(item, fem.Function)
            header.setdefault("at_start", []).append(
                None if is_function else at_start[item].value.tolist()
            )
            if is_function:
                sections[f"data {number}"].vectors.append(owned(at_start[item]))
        file.write(comm, Path(path), header, sections)

    def _describe(
        self, snapshot: Snapshot, rejected_steps: int, sections: dict[str, file.Section]
    ) -> dict[str, Any]:
        """Return a state's fields of the header, and add its vectors to the sections."""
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
        snapshot, trail = self._snapshot(header, vectors), None
        if way := header.get("trail"):
            # Only the sum over the ranks counts.
            digest, latest = way["digests"] if self._comm.rank == 0 else (0, 0)
            origin = self._snapshot(way["origin"], vectors)
            trail = Trail(
                origin, way["rtol"], latest, way["stops"], way["times"], digest, way["before"]
            )
        for number, values in enumerate(header.get("at_start", [])):
            copy = self._state.frozen.at_start[self._identity.data_in_order()[number]]
            if values is None:
                assign(copy, next(vectors[f"data {number}"]))
            else:
                copy.value = values
        return Contents(snapshot, header["steps"][1], trail)

    def _snapshot(self, fields: dict[str, Any], vectors: dict[str, Iterator[Floats]]) -> Snapshot:
        def rows(history: str, count: int) -> Floats:
            return np.array(list(itertools.islice(vectors[self._section_of(history)], count)))

        memory, error = self._state.blank_memory(), None
        memory.restore(fields["memory"], rows)
        if fields.get("error"):
            error = self._state.blank_memory().zeros(ERROR_HISTORY_TOL)
            error.restore(fields["error"], rows)
        time, carry = fields["time"]
        return Snapshot(
            time, carry, fields["steps"][0], self._control(fields["control"]), memory, error
        )

    def _control(self, fields: dict[str, Any]) -> ControlState:
        until = fields.pop("sizes_until", None)
        control = ControlState(**fields)
        control.step = control.step or math.inf
        # Format 1 has a single size for a symmetric tensor, and for a mixed space with one.
        if len(control.sizes.get("u", [])) != len(list(leaf_spaces(self._V))):
            control.sizes = {}
        if until:
            # It keeps all sizes from fading up to one time.
            control.borrowed = {name: [[until, *own]] for name, own in control.sizes.items()}
        return control


def _keys(places: _Places, grid: dict[str, Any], portable: bool) -> Ints:
    if isinstance(places, fem.FunctionSpace):
        return keys.place_keys(places, grid) if portable else keys.partition_keys(places)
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
