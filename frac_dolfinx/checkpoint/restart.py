"""What a restart file says, and whether it belongs to a stepper."""

import math
import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import ufl
from dolfinx import fem

from ..arrays import Ints
from ..language.equation import as_residual
from ..language.fingerprint import fingerprint
from ..spaces import layout, leaf_spaces
from ..temporal.backward_interpolation import BackwardInterpolation
from ..temporal.control import ControlState
from ..temporal.memory import Memory
from ..temporal.scheme import Scheme
from . import file, keys


@dataclass
class Snapshot:
    """All that a stepper needs to go on."""

    time: float
    carry: float
    steps: int
    rejected_steps: int
    control: ControlState
    memory: Memory


class Restart:
    """Saves and loads the snapshots of one equation."""

    def __init__(self, F: Any, u: fem.Function, orders: list[Any], scheme: Scheme) -> None:
        self._F, self._u, self._orders, self._scheme = F, u, orders, scheme
        self._V = u.function_space

    def _identity(self, grid: dict[str, Any]) -> dict[str, Any]:
        """Return what must agree, in terms that no new version of a dependency can change."""
        # The degree may change on the way, as it does under error control.
        backward = isinstance(self._scheme, BackwardInterpolation)
        operators = {term.operator for term in as_residual(self._F).terms}
        orders = [
            float(f"{o:.12g}") if isinstance(o, float) else "variable" for o in self._orders[1:]
        ]
        return {
            "mesh": keys.mesh_digest(self._V, grid),
            "space": [
                layout(self._V)[1],
                [leaf.element.space_dimension for leaf in leaf_spaces(self._V)],
            ],
            "scheme": "BackwardInterpolation" if backward else type(self._scheme).__name__,
            "orders": sorted(orders, key=str),
            "operators": sorted((operator._identity() for operator in operators), key=str),
        }

    def _keys(self, grid: dict[str, Any], portable: bool) -> Ints:
        return keys.place_keys(self._V, grid) if portable else keys.partition_keys(self._V)

    def save(self, path: str | os.PathLike[str], snapshot: Snapshot) -> None:
        """Write the snapshot."""
        comm, grid = self._V.mesh.comm, keys.choose_grid(self._V)
        portable = keys.is_portable(self._V) and keys.are_distinct(comm, self._keys(grid, True))
        memory, vectors = snapshot.memory.describe()
        control = asdict(snapshot.control)
        control["step"] = None if control["step"] == math.inf else control["step"]
        header = {
            "identity": self._identity(grid),
            "form": {"ufl": ufl.__version__, "digest": fingerprint(self._F, self._u)},
            "grid": grid,
            "portable": portable,
            "time": [snapshot.time, snapshot.carry],
            "steps": [snapshot.steps, snapshot.rejected_steps],
            "control": control,
            "memory": memory,
        }
        file.write(comm, Path(path), header, self._keys(grid, portable), vectors)

    def load(self, path: str | os.PathLike[str], memory: Memory) -> Snapshot:
        """Return the snapshot in a file, with `memory` filled from it."""
        comm = self._V.mesh.comm
        header, start = file.read_header(comm, Path(path))
        for name, own in self._identity(header["grid"]).items():
            if (saved := header["identity"][name]) != own:
                detail = "" if name == "mesh" else f": it has {saved}, and this stepper {own}"
                what = f"equation, with other {name}" if name.endswith("s") else name
                raise ValueError(f"{path} was saved for another {what}{detail}.")
        # Another version of UFL may build another tree from the same text.
        form = header["form"]
        if form["ufl"] == ufl.__version__ and form["digest"] != fingerprint(self._F, self._u):
            raise ValueError(
                f"{path} was saved for another equation: the terms of F differ. A number that is "
                "to change at a restart must be a fem.Constant."
            )
        dof_keys = self._keys(header["grid"], header["portable"])
        memory.restore(
            header["memory"], file.read_vectors(comm, Path(path), header, start, dof_keys)
        )
        control = ControlState(
            **header["control"] | {"step": header["control"]["step"] or math.inf}
        )
        (time, carry), (steps, rejected_steps) = header["time"], header["steps"]
        return Snapshot(time, carry, steps, rejected_steps, control, memory)
