"""Keep a step from leaping over a pulse in time, or over a peak in a function of u.

A step's error is estimated from its ends, which know nothing of what lies between them. Where F
spells out such a function, it is cheap to scan it beforehand.
"""

import numpy as np

from dolfinx import fem, mesh
from ufl.algorithms.analysis import extract_constants
from ufl.corealg.traversal import unique_pre_traversal

from ...common.arrays import Floats, Ints, Mask
from ...common.parallel import extremes
from ...language.algebra.scalars import evaluate
from ...language.algebra.signals import TIME, Part, Signal
from ...spaces.dofs import assign, cell_dofs
from ...spaces.fields import Fields, field_components
from ..attempt import Trial
from . import features
from .features import Features

_POINTS = 2**15
"""A peak narrower than this part of the range that is scanned may stay hidden."""
_NEAR_START = np.logspace(-12, -2, 500)
"""These parts of the time are also scanned."""
_MARGIN = 4
"""The values of u are scanned this many times their range beyond it, for the steps to come."""
_DEPTH, _DEPTH_IN_TIME = 0.5, 0.03
"""A peak ends this part of its height below the top. Only the crest of a wave opens a valve."""
_INSIDE = 0.7
"""Steps of this part of a pulse's width cannot miss it, also when they have grown a little."""
_SURPRISE, _ROUNDING = 10.0, 1e-12
"""Where an argument turns, a smooth function changes about as much as it does the other way."""


def _first_leap(peaks: list[Floats], edges: list[Floats]) -> float:
    """Return the part of a step that ends on a peak or between two edges, or else 1.

    Each array has the start, the top and the end of a feature, as parts of the step, by node.
    """
    parts = [np.where((start > 0) & (end < 1), top, 1.0) for start, top, end in peaks]
    if len(edges) > 1:
        table = np.array(np.broadcast_arrays(*edges))
        table = np.where(((table[:, 0] > 0) & (table[:, 2] < 1))[:, None], table, np.inf)
        starts, ends = table[:, 0], table[:, 2].min(axis=0)
        parts.append((ends + np.where(starts > ends, starts, np.inf).min(axis=0)) / 2)
    return min((float(own.min(initial=1.0)) for own in parts), default=1.0)


def _ahead(found: Features, old: Floats, new: Floats, count: int) -> list[Floats]:
    """Return the next `count` features on the way from `old` to `new`, as `_first_leap` needs."""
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


def parameters(signals: list[Signal]) -> list[Floats]:
    """Return the arrays that hold the values of the signals' `Constant`s, but for the time."""
    held = ((own, signal) for signal in signals for own in extract_constants(signal.expr))
    return [constant.value for constant, signal in held if constant not in signal.parts]


class Pulses:
    """The peaks and the edges of the functions of t, between two times."""

    def __init__(self, signals: list[Signal], msh: mesh.Mesh, start: float, end: float) -> None:
        self.start, own, curves = start, [signal for signal in signals if signal.is_of_time], []
        self._wandering: list[tuple[float, float, float]] = []
        for fractions in (np.linspace(0, 1, _POINTS), _NEAR_START) if own else ():
            for signal in own:
                curves += (
                    found := features.sampled([signal], start + (end - start) * fractions, msh)
                )
                self._wandering += features.wandering(found, _DEPTH)
        self._peaks, self._edges = features.peaks(curves, _DEPTH_IN_TIME), features.edges(curves)

    @staticmethod
    def _starting_in(found: Features, now: float, dt: float) -> list[Floats]:
        if not len(found.tops):
            return []
        within = slice(*np.searchsorted(found.lefts, [now, now + dt], "right"))
        return list((np.transpose([own[within] for own in found])[:, :, None] - now) / dt)

    def edges_in(self, now: float, dt: float) -> list[Floats]:
        """Return the edges that start in a step, as parts of it."""
        return self._starting_in(self._edges, now, dt)

    def part_before_pulse(self, now: float, dt: float) -> float:
        """Return the part of a step that ends in a pulse that it would leap over, or 1."""
        if not len(self._peaks.tops) + len(self._edges.tops):
            return 1.0
        part = _first_leap(self._starting_in(self._peaks, now, dt), self.edges_in(now, dt))
        for first, last, width in self._wandering:
            if now < last and now + dt > first and dt > width:
                part = min(part, max(first - now, _INSIDE * width) / dt)
        return part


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
            grid = np.linspace(self._start, self._end, _POINTS // 4)
            curves = features.sampled(self._signals, grid, self._mesh)
            self._peaks, self._edges = features.peaks(curves, _DEPTH), features.edges(curves)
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
        return extremes(self._comm, np.array([_first_leap(peaks, edges)]))[0]
