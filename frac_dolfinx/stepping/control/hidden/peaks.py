"""Keep a step from leaping over a peak in a function of u, or across a switch and back.

A step's error is estimated from its ends, which know nothing of what lies between them. Where F
spells out such a function, it is cheap to scan it beforehand.
"""

from typing import NamedTuple

import numpy as np

from dolfinx import fem, mesh
from ufl.core.expr import Expr

from ....common.arrays import Floats, Ints, Mask
from ....common.parallel import extremes
from ....language.algebra.event_functions import TIME, EventFunction
from ....language.algebra.scalars import evaluate
from ....spaces.dofs import assign, cell_dofs
from ....spaces.fields import Fields, field_components
from ...attempt import Trial
from ...clock import Instant
from . import features
from .curves import POINTS, pointwise, spread
from .features import Features
from .path import Path, Values
from .spikes import narrow

_MARGIN = 4
"""The values of u are scanned this many times their range beyond it, for the steps to come."""
_SURPRISE, _ROUNDING = 10.0, 1e-12
"""Where an argument turns, a smooth function changes about as much as it does the other way."""
_GRID = np.linspace(0, 1, 9)[:, None, None]
_SHARES = np.concatenate([_GRID[:1], (_GRID[1:-2] + _GRID[2:-1]) / 2, _GRID[-1:]])
"""A parabola through each three of the first parts of a step finds the turns between the second."""
_STEEP = 1e-3
"""An edge within this part of the scanned range may act as a jump."""

type _Places = dict[Expr, Floats]


def _ahead(found: Features, old: Floats, new: Floats, count: int) -> list[Floats]:
    """Return the next `count` features on the way from `old` to `new`, as `first_leap` needs."""
    if not len(found.tops):
        return []
    table, rises = np.array(found), new > old
    by_right = np.argsort(-found.rights)
    up, down = (
        np.searchsorted(found.lefts, old, "right"),
        np.searchsorted(-found.rights[by_right], -old, "right"),
    )
    result = []
    for skipped in range(min(count, len(found.tops))):
        own = np.where(
            rises,
            table.take(up + skipped, axis=1, mode="clip"),
            table[::-1, by_right].take(down + skipped, axis=1, mode="clip"),
        )
        with np.errstate(all="ignore"):
            result.append((own - old) / (new - old))
    return result


class _Turns(NamedTuple):
    """By parabola, place and node: the part of the step, its value, and the nearer end's."""

    parts: Floats
    values: Floats
    ends: Floats


class _Argument:
    """A number that is made of u, and the peaks and the edges of its functions."""

    def __init__(self, event_functions: list[EventFunction], msh: mesh.Mesh) -> None:
        self._event_functions, self._mesh = event_functions, msh
        self._variable, self._parts = event_functions[0].variable, event_functions[0].parts
        self._places = list(
            dict.fromkeys(
                node for event_function in event_functions for node in event_function.places
            )
        )
        self.forget()

    def forget(self) -> None:
        self._start, self._end = np.inf, -np.inf
        self._peaks = self._edges = features.NONE

    @property
    def is_steep(self) -> bool:
        lefts, _, rights = self._edges
        return bool((rights - lefts < _STEEP * (self._end - self._start)).any())

    def _value(self, values: Values, places: _Places) -> Floats:
        given = {node: values[part] for node, part in self._parts.items()}
        return np.atleast_2d(evaluate(self._variable, given | places))

    def _turns(self, path: Path, places: _Places, way: Floats, least: float) -> _Turns:
        """Return those that lead further than `least` beyond both ends of the step."""
        (new, old), along = way, self._value(path.at(_GRID), places)
        before, centre, after = along[:-2], along[1:-1], along[2:]
        parts = _GRID[1:-1] + _GRID[1] * (before - after) / (2 * (before + after - 2 * centre))
        is_inside = (parts > _SHARES[:-1]) & (parts < _SHARES[1:])
        if not (nodes := is_inside.any(axis=(0, 1))).any():
            return _Turns(*np.zeros((3, 0)))
        parts = np.where(is_inside, parts, np.nan)[..., nodes]
        values = self._value(path.of(nodes).at(parts), places)
        ends = np.where(parts < 0.5, old[:, nodes], new[:, nodes])
        return _Turns(parts, np.where(np.abs(values - ends) > least, values, np.nan), ends)

    def _surprises(self, turns: _Turns, peaks: Features, places: _Places) -> Mask:
        """Return at which turns a function does what the ends of the step give no hint of."""
        _, turn, end = turns
        found = np.zeros(turn.shape, dtype=bool)
        for left, _, right in _ahead(peaks, end, turn, 1):
            found = (left > 0) & (right < 1)
        for event_function in self._event_functions:
            inner, at_end, outer = (
                evaluate(event_function.expr, places | {self._variable: own})
                for own in (turn, end, 2 * end - turn)
            )
            usual = _SURPRISE * np.abs(outer - at_end) + _ROUNDING * np.abs(at_end)
            found = found | (np.abs(inner - at_end) > usual)
        return found & np.isfinite(turn)

    def _scan(self, lowest: float, highest: float) -> tuple[Features, Features]:
        """Return the peaks and the edges between two values. Collective."""
        if (width := highest - lowest) <= 0:
            return features.NONE, features.NONE
        # A wild trial must not leave a coarse scan behind.
        is_coarse = self._end - self._start > _MARGIN**4 * width
        if lowest < self._start or highest > self._end or is_coarse:
            self._start, self._end = lowest - _MARGIN * width, highest + _MARGIN * width
            grid = np.linspace(self._start, self._end, POINTS // 4)
            curves = pointwise(self._event_functions, grid, self._mesh)
            spikes = narrow(self._event_functions, grid, self._mesh).spikes
            self._peaks = features.innermost(features.peaks(curves, features.DEPTH), spikes)
            self._edges = features.edges(curves)
        return _within(self._peaks, lowest, highest), _within(self._edges, lowest, highest)

    def ahead(self, path: Path, tol: float) -> tuple[list[Floats], list[Floats]]:
        """Return the next peaks and edges on a path, which is known to `tol`. Collective."""
        comm = self._mesh.comm
        places = {node: spread(node, self._mesh)[:, None] for node in self._places}
        new, old = way = np.array([self._value(own, places) for own in path.values[:2]])
        ends = np.array(extremes(comm, way[np.isfinite(way)]))
        with np.errstate(all="ignore"):
            turns = self._turns(path, places, way, tol * np.abs(ends).max())
            reached = np.append(turns.values, ends)
            peaks, edges = self._scan(*extremes(comm, reached[np.isfinite(reached)]))
            found = _ahead(peaks, old, new, 1)
            if turns.parts.size:
                parts = np.where(self._surprises(turns, peaks, places), turns.parts, 1.0)
                found.append(np.array([parts] * 3))
        return found, _ahead(edges, old, new, 2)


def _within(found: Features, lowest: float, highest: float) -> Features:
    return Features(*np.array(found)[:, (found.lefts > lowest) & (found.rights < highest)])


def _shared_nodes(spaces: list[fem.FunctionSpace]) -> Ints:
    """Return a row of dofs for each space, at the nodes that all have. Vertices come first."""
    tables = [cell_dofs(space) for space in spaces]
    counts = {table.shape[1] for table in tables} - {1}
    count = spaces[0].mesh.ufl_cell().num_vertices if len(counts) > 1 else max(counts, default=1)
    columns = [np.broadcast_to(table[:, :count], (len(table), count)).ravel() for table in tables]
    return np.unique(columns, axis=1)


class PeaksInUnknown:
    """The peaks of the functions of u, on the values that their arguments have taken."""

    def __init__(self, event_functions: list[EventFunction], fields: Fields) -> None:
        nodal = {
            component: space
            for own, space in zip(field_components(fields.V), fields.spaces, strict=True)
            if space.value_size == 1 and space.element.interpolation_ident
            for component in own
        }
        known = {TIME.component, *nodal}
        of_u = [
            event_function
            for event_function in event_functions
            if not event_function.is_of_time
            and all(p.component in known for p in event_function.parts.values())
        ]
        self._arguments = [
            _Argument([own for own in of_u if own.variable == variable], fields.V.mesh)
            for variable in dict.fromkeys(event_function.variable for event_function in of_u)
        ]
        self._parts = sorted(
            {part for event_function in of_u for part in event_function.parts.values()} - {TIME}
        )
        self._operators = sorted({part.operator for part in self._parts} - {0})
        self._path = Path([], [])
        if self._parts:
            self._dofs = _shared_nodes([nodal[part.component] for part in self._parts])
            self._work, self._comm = fem.Function(fields.V), fields.comm

    def __bool__(self) -> bool:
        return bool(self._arguments)

    @property
    def is_steep(self) -> bool:
        """Whether a function nearly jumps, close to the values that u has."""
        return any(argument.is_steep for argument in self._arguments)

    def forget(self) -> None:
        """Scan again, as a `Constant` may have changed."""
        for argument in self._arguments:
            argument.forget()

    def _at_nodes(self, time: float, rows: dict[int, Floats], is_watched: Mask) -> Values:
        """Return the parts' values, given those of some operators of u."""
        values = {TIME: np.array(time)}
        for operator, row in rows.items():
            assign(self._work, np.where(is_watched, row, np.nan))
            pairs = zip(self._parts, self._dofs, strict=True)
            values |= {p: self._work.x.array[dofs] for p, dofs in pairs if p.operator == operator}
        return values

    def follow(self, trial: Trial, now: Instant, u: Floats, is_watched: Mask, degree: int) -> None:
        """Take in a trial from `now` on, and draw its path with at most this degree."""
        rows = np.empty((len(self._operators), len(u)))
        if self._operators:
            selection = np.eye(len(trial.joint.weights))[self._operators]
            trial.joint.known(selection, rows)
            rows += selection.dot(trial.joint.weights)[:, None] * trial.delta
        results = dict(zip(self._operators, rows, strict=True))
        new = self._at_nodes(trial.end.time, results | {0: u + trial.delta}, is_watched)
        # Only the trials that have led here know the operators' earlier values.
        times, values = self._path
        first = times.index(now) if now in times else len(times)
        times, values = times[first:] or [now], values[first:] or [new]
        values[0] = values[0] | self._at_nodes(now.time, {0: u}, is_watched)
        self._path = Path([trial.end, *times[:degree]], [new, *values[:degree]])

    def part_before_peak(self, edges_in_time: list[Floats], tol: float) -> float:
        """Return the part of that trial at which a node is in a peak that it leaps over, or 1."""
        peaks: list[Floats] = []
        edges = [edge[:, None] for edge in edges_in_time]
        for argument in self._arguments:
            own_peaks, own_edges = argument.ahead(self._path, tol)
            peaks, edges = peaks + own_peaks, edges + own_edges
        return extremes(self._comm, np.array([features.first_leap(peaks, edges)]))[0]
