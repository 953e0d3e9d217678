"""Collect outputs at the user's times while a run passes them."""

import functools
import itertools
from typing import Any

import numpy as np

from dolfinx import fem

from ..common.arrays import Floats
from ..common.scalars import SCALAR
from ..language.types import Expr
from ..projection.solution import ProjectedSolution
from ..spaces.dofs import check_space
from ..spaces.points import checked_points
from ..stepping.state import State
from ..stepping.step import Step
from .quantities import Field, Quantity, quantity_for

type _Rows = tuple[tuple[float, ...], ...]

_CACHE_SIZE = 64
"""The number of compiled outputs that a stepper keeps."""
_NO_STEP_YET = "A time derivative has no value before the first step. Take a step first."


class Outputs:
    """Compiles the outputs of one stepper, and keeps them for later calls."""

    def __init__(self, u: fem.Function, state: State) -> None:
        self._u, self.state = u, state
        self._cached = functools.lru_cache(_CACHE_SIZE)(self._compile)

    def _compile(self, kind: Any, output: Any, points: _Rows | None, _: object) -> Any:
        return kind(self._u, self.state, output, None if points is None else np.array(points))

    def quantity(self, output: Any, points: _Rows | None) -> Quantity:
        """Return the compiled functional, or expression at `points`. Collective."""
        # The stepper gets new `Operands` when it splits F anew, which outdates the quantities.
        return self._cached(quantity_for, output, points, self.state.operands)

    def field(self, expr: Expr, V: fem.FunctionSpace) -> fem.Function:
        """Return `expr` at the present step, as a new `Function` in `V`. Collective."""
        check_space(V, "evaluate")
        nodes = _hashable(V.element.interpolation_points)
        field: Field = self._cached(Field, expr, nodes, self.state.operands)
        if field.solution.needs_step and self.state.memory.last_step is None:
            raise ValueError(_NO_STEP_YET)
        return field.at_present(V)

    def points(self, points: Any) -> _Rows | None:
        """Check the user's points, and return them in the form that `quantity` takes."""
        msh = self._u.function_space.mesh
        return None if points is None else _hashable(checked_points(msh, points))


def _hashable(rows: Floats) -> _Rows:
    return tuple(map(tuple, rows.tolist()))


class Recorder:
    """Holds the values of some outputs at the requested times of one run.

    If error control repeats a part of the run, the later values replace the earlier ones.
    """

    def __init__(self, outputs: Outputs, wanted: list[Any], points: Any, times: Floats) -> None:
        self._outputs, self._state, self._times = outputs, outputs.state, times
        self._wanted, self._points = wanted, outputs.points(points)
        self._start = self._state.clock.now if self._state.memory.last_step is None else None
        needs_step = any(quantity.solution.needs_step for quantity in self._quantities())
        if not len(times):
            raise ValueError("record needs at least one time.")
        if needs_step and times[-1] == self._start:
            raise ValueError(_NO_STEP_YET)
        self._tables: dict[int, Floats] = {}

    @property
    def results(self) -> list[Floats]:
        """An array for each output, whose first axis is the time."""
        return [self._tables[number] for number in range(len(self._wanted))]

    def _quantities(self) -> list[Quantity]:
        return [self._outputs.quantity(output, self._points) for output in self._wanted]

    def during(self, step: Step) -> None:
        """Record at the requested times in the step that was just accepted. Collective."""
        self._record(step.start.time, "right")

    def at_present(self) -> None:
        """Record at the present time, if it is requested. Collective."""
        self._record(self._state.clock.now, "left")

    def along(self, solution: ProjectedSolution) -> None:
        """Record a whole projected run, while the stepper still stands at its start. Collective."""
        steps, fractions = solution.coordinates.locate(self._times)
        ends = solution.coordinates.times.tolist()
        for number, quantity in enumerate(self._quantities()):
            for step in np.unique(steps).tolist():
                rows = slice(steps.searchsorted(step), steps.searchsorted(step, "right"))
                # The solution may jump at the start, so the start cannot be interpolated.
                first = rows.start + int((fractions[rows] == 0).sum())
                edges = np.unique([*range(rows.start, first + 1), rows.stop]).tolist()
                with quantity.solution.reading(solution, ends[step], ends[step + 1]):
                    for part in itertools.starmap(slice, itertools.pairwise(edges)):
                        self._store(number, quantity, part, fractions[part])

    def _record(self, start: float, side: Any) -> None:
        now, memory, times = self._state.clock.now, self._state.memory, self._times
        rows = slice(times.searchsorted(start, side), times.searchsorted(now, "right"))
        rows_at_start = 0
        if self._start is not None and memory.elapsed == memory.last_step:
            rows_at_start = int(times.searchsorted(self._start, "right"))
        if rows.start == rows.stop and not rows_at_start:
            return
        fractions = np.maximum(1 - (now - times[rows]) / (memory.last_step or 1.0), 1e-16)
        for number, quantity in enumerate(self._quantities()):
            # A quantity with a time derivative is recorded for the start only after the first step.
            if quantity.solution.needs_step:
                if memory.last_step is None:
                    continue
                for row in range(rows_at_start):
                    self._store(number, quantity, slice(row, row + 1), np.zeros(1))
            if len(fractions):
                self._store(number, quantity, rows, fractions)

    def _store(self, number: int, quantity: Quantity, rows: slice, fractions: Floats) -> None:
        with quantity.returning_to_present():
            values = quantity(fractions, self._times[rows])
        if number not in self._tables:
            self._tables[number] = np.full((len(self._times), *values.shape[1:]), np.nan, SCALAR)
        self._tables[number][rows] = values
