"""Keep a step from leaping over a peak in a function of u.

A step's error is estimated from its ends, which know nothing of what lies between them. Where F
spells out such a function, it is cheap to scan it beforehand.
"""

import numpy as np

from dolfinx import fem, mesh
from ufl.corealg.traversal import unique_pre_traversal

from ....common.arrays import Floats, Ints, Mask
from ....common.parallel import extremes
from ....language.algebra.scalars import evaluate
from ....language.algebra.signals import TIME, Part, Signal
from ....spaces.dofs import assign, cell_dofs
from ....spaces.fields import Fields, field_components
from ...attempt import Trial
from . import features
from .features import Features

_MARGIN = 4
"""The values of u are scanned this many times their range beyond it, for the steps to come."""
_SURPRISE, _ROUNDING = 10.0, 1e-12
"""Where an argument turns, a smooth function changes about as much as it does the other way."""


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


class _Argument:
    """A number that is made of u, and the peaks and the edges of its functions."""

    def __init__(self, signals: list[Signal], msh: mesh.Mesh) -> None:
        self._signals, self._mesh = signals, msh
        self._variable, self._parts = signals[0].variable, signals[0].parts
        self._may_turn = signals[0].may_turn
        held = set(unique_pre_traversal(self._variable))
        self._places = [node for node in signals[0].places if node in held]
        self.forget()

    def forget(self) -> None:
        self._start, self._end = np.inf, -np.inf
        self._peaks = self._edges = features.NONE

    def _along(self, ends: list[dict[Part, Floats]], fraction: Floats | float) -> Floats:
        old, new = ends
        given = {n: old[p] + fraction * (new[p] - old[p]) for n, p in self._parts.items()}
        given |= {node: features.spread(node, self._mesh)[:, None] for node in self._places}
        return np.atleast_2d(evaluate(self._variable, given))

    def _turns(self, ends: list[dict[Part, Floats]], old: Floats, new: Floats) -> list[Floats]:
        """Return as peaks the turns of a distance or the like, at which a function surprises."""
        with np.errstate(all="ignore"):
            part = 0.5 - (new - old) / (4 * (old + new - 2 * self._along(ends, 0.5)))
            part = np.where((part > 0) & (part < 1), part, np.nan)
            turn, end = self._along(ends, part), np.where(part < 0.5, old, new)
            places = {
                n: features.spread(n, self._mesh)[:, None] for s in self._signals for n in s.places
            }
            surprises = np.zeros(part.shape, dtype=bool)
            for signal in self._signals:
                inner, at_end, outer = (
                    evaluate(signal.expr, places | {self._variable: own})
                    for own in (turn, end, 2 * end - turn)
                )
                usual = _SURPRISE * np.abs(outer - at_end) + _ROUNDING * np.abs(at_end)
                surprises = surprises | (np.abs(inner - at_end) > usual)
        return [np.array([np.where(surprises & np.isfinite(turn), part, 1.0)] * 3)]

    def ahead(self, ends: list[dict[Part, Floats]]) -> tuple[list[Floats], list[Floats]]:
        """Return the next peaks and edges on the way between these values. Collective."""
        old, new = way = np.array([self._along(ends, fraction) for fraction in (0, 1)])
        turns = self._turns(ends, old, new) if self._may_turn else []
        lowest, highest = extremes(self._mesh.comm, way[np.isfinite(way)])
        if (width := highest - lowest) <= 0:
            return turns, []
        # A wild trial must not leave a coarse scan behind.
        is_coarse = self._end - self._start > _MARGIN**4 * width
        if lowest < self._start or highest > self._end or is_coarse:
            self._start, self._end = lowest - _MARGIN * width, highest + _MARGIN * width
            grid = np.linspace(self._start, self._end, features.POINTS // 4)
            curves = features.sampled(self._signals, grid, self._mesh)
            self._peaks, self._edges = (
                features.peaks(curves, features.DEPTH),
                features.edges(curves),
            )
        peaks, edges = (_within(own, lowest, highest) for own in (self._peaks, self._edges))
        return turns + _ahead(peaks, old, new, 1), _ahead(edges, old, new, 2)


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

    def __init__(self, signals: list[Signal], fields: Fields) -> None:
        nodal = {
            own[0]: space
            for own, space in zip(field_components(fields.V), fields.spaces, strict=True)
            if len(own) == 1 and space.element.interpolation_ident
        }
        known = {TIME.component, *nodal}
        of_u = [
            signal
            for signal in signals
            if not signal.is_of_time and all(p.component in known for p in signal.parts.values())
        ]
        self._arguments = [
            _Argument([own for own in of_u if own.variable == variable], fields.V.mesh)
            for variable in dict.fromkeys(signal.variable for signal in of_u)
        ]
        self._parts = sorted({part for signal in of_u for part in signal.parts.values()} - {TIME})
        self._operators = sorted({part.operator for part in self._parts} - {0})
        self._at: dict[float, dict[Part, Floats]] = {}
        if self._parts:
            self._dofs = _shared_nodes([nodal[part.component] for part in self._parts])
            self._work, self._comm = fem.Function(fields.V), fields.comm

    def __bool__(self) -> bool:
        return bool(self._arguments)

    def forget(self) -> None:
        """Scan again, as a `Constant` may have changed."""
        for argument in self._arguments:
            argument.forget()

    def _at_nodes(
        self, time: float, rows: dict[int, Floats], is_watched: Mask
    ) -> dict[Part, Floats]:
        """Return the parts' values, given those of some operators of u."""
        values = {TIME: np.array(time)}
        for operator, row in rows.items():
            assign(self._work, np.where(is_watched, row, np.nan))
            pairs = zip(self._parts, self._dofs, strict=True)
            values |= {p: self._work.x.array[dofs] for p, dofs in pairs if p.operator == operator}
        return values

    def part_before_peak(
        self, trial: Trial, now: float, u: Floats, is_watched: Mask, edges_in_time: list[Floats]
    ) -> float:
        """Return the part of a trial at which a node is in a peak that it leaps over, or 1."""
        rows = np.empty((len(self._operators), len(u)))
        if self._operators:
            selection = np.eye(len(trial.joint.weights))[self._operators]
            trial.joint.known(selection, rows)
            rows += selection.dot(trial.joint.weights)[:, None] * trial.delta
        results = dict(zip(self._operators, rows, strict=True))
        new = self._at_nodes(trial.end.time, results | {0: u + trial.delta}, is_watched)
        # Only the trial that has led here knows the operators' present values.
        old = self._at.get(now, new) | self._at_nodes(now, {0: u}, is_watched)
        self._at = {trial.end.time: new} | ({now: old} if now in self._at else {})
        peaks: list[Floats] = []
        edges = [edge[:, None] for edge in edges_in_time]
        for argument in self._arguments:
            own_peaks, own_edges = argument.ahead([old, new])
            peaks, edges = peaks + own_peaks, edges + own_edges
        return extremes(self._comm, np.array([features.first_leap(peaks, edges)]))[0]
