"""Save and load restart files, which hold the state of a run and its rollback checkpoint."""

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

type _Layout = fem.FunctionSpace | QuadratureFunction


class Contents(NamedTuple):
    """The contents of a restart file: a run's state, its error control, and its rejection count."""

    snapshot: Snapshot
    control: ControlState
    rejected_steps: int


class Restart:
    """Saves and loads the runs of one equation."""

    def __init__(self, V: fem.FunctionSpace, identity: Identity, state: State) -> None:
        self._V, self._comm, self._identity, self._state = V, V.mesh.comm, identity, state

    def _layouts(self) -> dict[str, _Layout]:
        """Return the function space or quadrature function of each section of the file, by name.

        There are sections for u, for each operand of a time operator whose history is stored at
        quadrature points, and for the initial values of data such as c in Dt(c * u).
        """
        functions, at_start = self._state.operands.quadrature_functions, self._state.frozen.at_start
        operands = functions.by_group if functions else {}
        layouts: dict[str, _Layout] = {"": self._V}
        layouts |= {group.variables[0].prefix: operand for group, operand in operands.items()}
        for number, item in enumerate(self._identity.data_in_order() if at_start else []):
            if isinstance(item, fem.Function):
                layouts[f"data {number}"] = at_start[item].function_space
        return layouts

    def _section_of(self, history: str) -> str:
        return self._state.operands.group_of(history).variables[0].prefix

    def save(self, path: str | os.PathLike[str], contents: Contents) -> None:
        """Write `contents` to a restart file at `path`. Collective."""
        comm, grid, state = self._comm, keys.choose_grid(self._V), self._state
        sections = {
            name: _empty_section(comm, layout, grid) for name, layout in self._layouts().items()
        }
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
                None if is_function else _as_json(at_start[item].value)
            )
            if is_function:
                sections[f"data {number}"].vectors.append(owned(at_start[item]))
        file.write(comm, Path(path), header, sections)

    def _describe(self, contents: Contents, sections: dict[str, file.Section]) -> dict[str, Any]:
        """Return the header's entries for a run's state, and append its vectors to `sections`."""
        snapshot, control, rejected_steps = contents
        stepping_fields = {"impacts": snapshot.impact_steps, "drift": snapshot.drift_velocities}
        fields = {
            "time": [snapshot.time.time, snapshot.time.carry],
            "steps": [snapshot.steps, rejected_steps],
            "control": describe_control(control) | stepping_fields,
        }
        for name, memory in (("memory", snapshot.memory), ("error", snapshot.error)):
            if memory:
                fields[name] = memory.describe()
                for history_name, history in memory.histories.items():
                    sections[self._section_of(history_name)].vectors.extend(history.rows)
        return fields

    def load(self, path: str | os.PathLike[str]) -> Contents:
        """Restore the run's state from a restart file, and return the file's contents.

        If loading raises an exception, the run's state is left unchanged.
        """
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
        for name, layout in self._layouts().items():
            value_keys = _keys(layout, header["grid"], file.is_portable(header, name))
            vectors[name] = iter(
                file.read_vectors(self._comm, path, header, start, name, value_keys)
            )
        contents = self._read_state(header, vectors)
        if rollback := header.get("trail"):
            # The hashes of the equation's data are compared only as sums over all ranks, so rank 0
            # takes the whole stored sum and the other ranks take 0.
            digest, last_digest = rollback["digests"] if self._comm.rank == 0 else (0, 0)
            snapshot, control, _ = self._read_state(rollback["origin"], vectors)
            contents.control.rollback = RollbackCheckpoint(
                snapshot,
                control,
                last_digest,
                rollback["stops"],
                rollback["times"],
                digest,
                rollback["before"],
            )
        for number, values in enumerate(header.get("at_start", [])):
            copy = self._state.frozen.at_start[self._identity.data_in_order()[number]]
            if values is None:
                assign(copy, next(vectors[f"data {number}"]))
            else:
                copy.value = _from_json(values)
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


def _as_json(values: Floats) -> Any:
    if values.imag.any():
        return {"real": values.real.tolist(), "imag": values.imag.tolist()}
    return values.real.tolist()


def _from_json(stored: Any) -> Any:
    if isinstance(stored, dict):
        return np.array(stored["real"]) + 1j * np.array(stored["imag"])
    return stored


def _keys(layout: _Layout, grid: dict[str, Any], portable: bool) -> Ints:
    if isinstance(layout, fem.FunctionSpace):
        return keys.position_keys(layout, grid) if portable else keys.partition_keys(layout)
    points = layout.points
    return (
        _point_keys(layout, grid) if portable else keys.partition_keys(points.space)[points.active]
    )


def _empty_section(comm: MPI.Comm, layout: _Layout, grid: dict[str, Any]) -> file.Section:
    if isinstance(layout, QuadratureFunction) or keys.is_portable(layout):
        value_keys = _keys(layout, grid, True)
        if keys.are_distinct(comm, value_keys):
            return file.Section(value_keys, [], True)
    return file.Section(_keys(layout, grid, False), [], False)


def _point_keys(operand: QuadratureFunction, grid: dict[str, Any]) -> Ints:
    """Return a partition-independent key for each value of a quadrature function.

    The key hashes the quadrature point's position, the centres of the adjacent cells and the
    component number. On an interior facet, a component such as u("+") and its counterpart u("-")
    swap keys if the two sides are exchanged, so the keys do not depend on which side is "+".
    """
    positions, centres = operand.points.locations()
    component = operand.points.active % operand.points.count
    if not centres:
        return keys.scramble(keys.point_hashes(positions[0], grid), component)
    hashes = np.zeros(len(component), dtype=np.uint64)
    for side, centre in enumerate(centres):
        position = keys.point_hashes(positions[side if grid.get("periodic") else 0], grid)
        hashes += keys.scramble(position, keys.point_hashes(centre, grid), component)
        component = np.array(operand.expression.mirrors)[component]
    return hashes
