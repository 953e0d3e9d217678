"""Find the peaks and edges of the event functions g(s), whose argument s depends on u."""

from operator import itemgetter
from typing import NamedTuple

import numpy as np

from dolfinx import mesh

from ...common.arrays import Floats, Mask
from ...common.parallel import extremes
from ...language.algebra.event_functions import TIME, EventFunction, OperatorComponent
from ...language.algebra.scalars import evaluate
from ...language.types import Expr
from ...stepping.step import Interpolant
from . import features
from .curves import RELATIVE_ROUNDING, SCAN_POINTS, sample_curves, typical_values
from .features import Features
from .spikes import narrow_features

_MARGIN = 4
"""A scan extends this many times the range of the argument beyond it, for the steps to come."""
_SURPRISE = 10.0
"""A function is not smooth at a turn of its argument if it changes this much more than usual."""
_GRID = np.linspace(0, 1, 9)[:, None, None]
"""The fractions of a step at which an argument is evaluated, to find where it turns."""
_CELL_ENDS = np.concatenate([_GRID[:1], (_GRID[1:-2] + _GRID[2:-1]) / 2, _GRID[-1:]])
"""The parabola through three points of the grid gives the turns between two of these fractions."""
_STEEP_EDGE = 1e-3
"""An edge that is narrower than this fraction of the scanned range may act as a jump."""

type Inputs = dict[OperatorComponent, Interpolant]
"""The interpolants of t, and of the components of u and its time operators at the nodes."""
type _SpatialData = dict[Expr, Floats]


class _Turns(NamedTuple):
    """The extrema of an argument inside a step, by parabola, spatial sample and node.

    Attributes:
        fractions: The fraction of the step at which each lies.
        values: The argument there, or NaN where there is no extremum.
        end_values: The argument at the nearer end of the step.
    """

    fractions: Floats
    values: Floats
    end_values: Floats


class ArgumentScan:
    """The peaks and edges of all event functions of one argument, near the values it has taken."""

    def __init__(self, functions: list[EventFunction], msh: mesh.Mesh) -> None:
        self._functions, self._mesh = functions, msh
        self._argument, self._parts = functions[0].variable, functions[0].inputs
        self._spatial_data = list(dict.fromkeys(node for f in functions for node in f.spatial_data))
        self.forget()

    def forget(self) -> None:
        """Drop the scan, so that the next step makes a new one."""
        self._lowest, self._highest = np.inf, -np.inf
        self._peaks = self._edges = features.NONE

    @property
    def has_steep_edge(self) -> bool:
        """Whether a function jumps, or nearly so, within the scanned range."""
        widths = self._edges.rights - self._edges.lefts
        return bool((widths < _STEEP_EDGE * (self._highest - self._lowest)).any())

    def features_ahead(self, inputs: Inputs, tol: float) -> tuple[list[Floats], list[Floats]]:
        """Return the next peaks and edges on each node's way, as `first_leap` takes them.

        A turn of the argument counts if it exceeds `tol` of the argument's size. Collective.
        """
        comm = self._mesh.comm
        data = {node: typical_values(node, self._mesh)[:, None] for node in self._spatial_data}
        with np.errstate(all="ignore"):
            along = self._evaluate(inputs, _GRID, data)
            old, new = at_ends = along[[0, -1]]
            value_range = np.array(extremes(comm, at_ends[np.isfinite(at_ends)]))
            turns = self._turns(inputs, data, along, tol * np.abs(value_range).max())
            reached = np.append(turns.values, value_range)
            peaks, edges = self._between(*extremes(comm, reached[np.isfinite(reached)]))
            next_peaks = _next_features(peaks, old, new, 1)
            if turns.fractions.size:
                fractions = np.where(self._are_surprising(turns, peaks, data), turns.fractions, 1.0)
                next_peaks.append(np.array([fractions] * 3))
        return next_peaks, _next_features(edges, old, new, 2)

    def _evaluate(self, inputs: Inputs, fractions: Floats, data: _SpatialData) -> Floats:
        """Return the argument by fraction of the step, spatial sample and node."""
        given = {node: inputs[part](fractions) for node, part in self._parts.items()}
        return evaluate(self._argument, given | data)

    def _turns(self, inputs: Inputs, data: _SpatialData, along: Floats, least: float) -> _Turns:
        """Return the extrema that lie more than `least` beyond the nearer end of the step."""
        before, centre, after = along[:-2], along[1:-1], along[2:]
        fractions = _GRID[1:-1] + _GRID[1] * (before - after) / (2 * (before + after - 2 * centre))
        is_inside = (fractions > _CELL_ENDS[:-1]) & (fractions < _CELL_ENDS[1:])
        if not (nodes := is_inside.any(axis=(0, 1))).any():
            return _Turns(*np.zeros((3, 0)))
        fractions = np.where(is_inside, fractions, np.nan)[..., nodes]
        at_nodes = {
            part: polynomial if part == TIME else polynomial.mapped(itemgetter(nodes))
            for part, polynomial in inputs.items()
        }
        values = self._evaluate(at_nodes, fractions, data)
        ends = np.where(fractions < 0.5, along[0][:, nodes], along[-1][:, nodes])
        return _Turns(fractions, np.where(np.abs(values - ends) > least, values, np.nan), ends)

    def _are_surprising(self, turns: _Turns, peaks: Features, data: _SpatialData) -> Mask:
        """Return at which turns a function does something that the ends of the step do not show.

        A smooth function changes about as much between the end and the turn as it does over the
        same distance in the opposite direction.
        """
        _, turn, end = turns
        is_surprising = np.zeros(turn.shape, dtype=bool)
        for left, _, right in _next_features(peaks, end, turn, 1):
            is_surprising = (left > 0) & (right < 1)
        for function in self._functions:
            at_turn, at_end, opposite = (
                evaluate(function.expr, data | {self._argument: argument})
                for argument in (turn, end, 2 * end - turn)
            )
            usual = _SURPRISE * (np.abs(opposite - at_end) + RELATIVE_ROUNDING * np.abs(at_end))
            is_surprising = is_surprising | (np.abs(at_turn - at_end) > usual)
        return is_surprising & np.isfinite(turn)

    def _between(self, lowest: float, highest: float) -> tuple[Features, Features]:
        """Return the peaks and the edges between two values, scanning if need be. Collective."""
        if (width := highest - lowest) <= 0:
            return features.NONE, features.NONE
        # A rejected step with huge values must not leave a coarse scan behind.
        is_coarse = self._highest - self._lowest > _MARGIN**4 * width
        if lowest < self._lowest or highest > self._highest or is_coarse:
            self._lowest, self._highest = lowest - _MARGIN * width, highest + _MARGIN * width
            grid = np.linspace(self._lowest, self._highest, SCAN_POINTS // 4)
            curves = sample_curves(self._functions, grid, self._mesh)
            spikes = narrow_features(self._functions, grid, self._mesh).spikes
            self._peaks = features.innermost(features.peaks(curves), spikes)
            self._edges = features.edges(curves)
        return _within(self._peaks, lowest, highest), _within(self._edges, lowest, highest)


def _within(candidates: Features, lowest: float, highest: float) -> Features:
    is_inside = (candidates.lefts > lowest) & (candidates.rights < highest)
    return Features(*np.array(candidates)[:, is_inside])


def _next_features(candidates: Features, old: Floats, new: Floats, count: int) -> list[Floats]:
    """Return the first `count` features on the way from `old` to `new`, as fractions of the way."""
    if not len(candidates.tops):
        return []
    table, rises, by_right = np.array(candidates), new > old, np.argsort(-candidates.rights)
    first_above = np.searchsorted(candidates.lefts, old, "right")
    first_below = np.searchsorted(-candidates.rights[by_right], -old, "right")
    result = []
    for skipped in range(min(count, len(candidates.tops))):
        positions = np.where(
            rises,
            table.take(first_above + skipped, axis=1, mode="clip"),
            table[::-1, by_right].take(first_below + skipped, axis=1, mode="clip"),
        )
        with np.errstate(all="ignore"):
            result.append((positions - old) / (new - old))
    return result
