"""Find the peaks and steep changes of the functions g(s) in F whose argument s depends on u."""

from operator import itemgetter
from typing import NamedTuple

import numpy as np

from dolfinx import mesh

from ...common.arrays import Floats, Ints, Mask
from ...common.parallel import extremes
from ...language.algebra.event_functions import TIME, EventFunction, OperatorComponent
from ...language.algebra.scalars import evaluate
from ...language.types import Expr
from ...stepping.step import Interpolant
from . import features
from .curves import RELATIVE_ROUNDING, sample_curves, typical_values
from .features import Features
from .spikes import narrow_features

_MARGIN = 4
"""A function g(s) is sampled beyond the values of s in the current step, so that later steps can
reuse the samples. The margin is this multiple of |s|, or on a fine grid of the change in s."""
_MIN_WIDTH = 1e-6
"""The change in s counts as at least this fraction of |s|. On a far finer grid, rounding turns g(s)
into a staircase, whose steps would be taken for jumps."""
_MIN_CELLS = 32
"""Near a narrow feature, the change of s in a step must span at least this many grid cells."""
_SURPRISE = 10.0
"""If s has an extremum in time inside a step, g(s) counts as nonsmooth there if its change from the
nearer end of the step to the extremum exceeds this multiple of its change over the same distance in
s in the opposite direction."""
_GRID = np.linspace(0, 1, 9)[:, None, None]
"""The fractions of a step at which the argument s of a function g(s) is evaluated, to find the
extrema of s in time."""
_CELL_ENDS = np.concatenate([_GRID[:1], (_GRID[1:-2] + _GRID[2:-1]) / 2, _GRID[-1:]])
"""The ends of the subintervals of a step, as fractions of it. In each subinterval, an extremum in
time is located by the parabola through three consecutive points of `_GRID`."""
_NARROW_CELLS = 8
"""A peak or an edge of a function g(s) counts as narrow if it spans fewer grid cells than this."""

type _SpatialData = dict[Expr, Floats]


class Inputs:
    """The values within one step of t, and of the components of u and its time operators.

    Args:
        by_operator: The interpolant in time of u and of each time operator, at all dofs. The time
            itself has the key `TIME.operator`.
        nodal_dofs: For each component, its dofs at the nodes.
    """

    def __init__(
        self, by_operator: dict[int, Interpolant], nodal_dofs: dict[OperatorComponent, Ints]
    ) -> None:
        self._by_operator, self._nodal_dofs = by_operator, nodal_dofs
        self._on_grid = {operator: values(_GRID) for operator, values in by_operator.items()}

    def on_grid(self, part: OperatorComponent) -> Floats:
        """Return a component at the fractions `_GRID` of the step, at all nodes."""
        values = self._on_grid[part.operator]
        return values if part == TIME else values[..., self._nodal_dofs[part]]

    def at(self, part: OperatorComponent, fractions: Floats, nodes: Mask) -> Floats:
        """Return a component at some nodes, each with its own fractions of the step."""
        polynomial = self._by_operator[part.operator]
        if part != TIME:
            polynomial = polynomial.mapped(itemgetter(self._nodal_dofs[part][nodes]))
        return polynomial(fractions)


class _Turns(NamedTuple):
    """The extrema in time, inside a step, of the argument s of a function g(s).

    The arrays are indexed by subinterval of the step, sample of the spatial data, and node.

    Attributes:
        fractions: The fraction of the step at which each lies.
        values: The argument there, or NaN where there is no extremum.
        end_values: The argument at the nearer end of the step.
    """

    fractions: Floats
    values: Floats
    end_values: Floats


class ArgumentScan:
    """The peaks and steep changes of all functions g(s) in F that share one argument s(u).

    The functions are sampled at `point_count` points near the values that s takes.

    Attributes:
        has_steep_edge: Whether a function jumps, or nearly so, near the values of s in the last
            step.
    """

    def __init__(self, functions: list[EventFunction], msh: mesh.Mesh, point_count: int) -> None:
        self._functions, self._mesh, self._point_count = functions, msh, point_count
        self._argument, self._parts = functions[0].variable, functions[0].inputs
        self._spatial_data = list(dict.fromkeys(node for f in functions for node in f.spatial_data))
        self.forget()

    def forget(self) -> None:
        """Discard the sampled peaks and edges, so the next step samples the functions again."""
        self._lowest, self._highest, self._cell = np.inf, -np.inf, np.inf
        self._peaks = self._edges = features.NONE
        self.has_steep_edge = False

    def features_ahead(self, inputs: Inputs, tol: float) -> tuple[list[Floats], list[Floats]]:
        """Return the first peaks and edges of g(s) that s meets in the step, at each node.

        They are given as fractions of the step, as `first_leap` expects. An extremum of s in time
        inside the step counts only if it differs from s at the nearer end of the step by more than
        `tol` times the magnitude of s. Collective.
        """
        comm = self._mesh.comm
        data = {node: typical_values(node, self._mesh)[:, None] for node in self._spatial_data}
        with np.errstate(all="ignore"):
            on_grid = {node: inputs.on_grid(part) for node, part in self._parts.items()}
            along = evaluate(self._argument, on_grid | data).real
            old, new = at_ends = along[[0, -1]]
            ends = extremes(comm, at_ends[np.isfinite(at_ends)])
            turns = self._turns(inputs, data, along, tol * max(map(abs, ends)))
            at_turns = extremes(comm, turns.values[np.isfinite(turns.values)])
            peaks, edges = self._between(min(ends[0], at_turns[0]), max(ends[1], at_turns[1]))
            next_peaks = _next_features(peaks, old, new, 1)
            if turns.fractions.size:
                fractions = np.where(self._are_surprising(turns, peaks, data), turns.fractions, 1.0)
                next_peaks.append(np.array([fractions] * 3))
        return next_peaks, _next_features(edges, old, new, 2)

    def _turns(self, inputs: Inputs, data: _SpatialData, along: Floats, least: float) -> _Turns:
        """Return the extrema in time, inside a step, of the argument s(u) of a function g(s) in F.

        Args:
            inputs: The step's interpolants in time of the quantities that s depends on.
            data: Sample values of the coordinates and `Function`s in g(s).
            along: s at the fractions `_GRID` of the step, by fraction, sample of `data`, and node.
            least: An extremum counts only if it differs by more than this from s at the nearer end
                of the step.
        """
        before, centre, after = along[:-2], along[1:-1], along[2:]
        fractions = _GRID[1:-1] + _GRID[1] * (before - after) / (2 * (before + after - 2 * centre))
        is_inside = (fractions > _CELL_ENDS[:-1]) & (fractions < _CELL_ENDS[1:])
        if not (nodes := is_inside.any(axis=(0, 1))).any():
            return _Turns(*np.zeros((3, 0)))
        fractions = np.where(is_inside, fractions, np.nan)[..., nodes]
        given = {node: inputs.at(part, fractions, nodes) for node, part in self._parts.items()}
        values = evaluate(self._argument, given | data).real
        ends = np.where(fractions < 0.5, along[0][:, nodes], along[-1][:, nodes])
        return _Turns(fractions, np.where(np.abs(values - ends) > least, values, np.nan), ends)

    def _are_surprising(self, turns: _Turns, peaks: Features, data: _SpatialData) -> Mask:
        """Return a mask of the extrema in time of s(u) where a step hides a peak or jump of g(s).

        An extremum in `turns` is marked if s passes over one of the known `peaks` of g between the
        nearer end of the step and the extremum. It is also marked if g changes far more on that way
        than over the same distance in s in the opposite direction. `data` holds sample values of
        the coordinates and `Function`s in g.
        """
        _, turn, end = turns
        is_surprising = np.zeros(turn.shape, dtype=bool)
        for left, _, right in _next_features(peaks, end, turn, 1):
            is_surprising = (left > 0) & (right < 1)
        for function in self._functions:
            at_turn, at_end, opposite = (
                evaluate(function.expr, data | {self._argument: argument}).real
                for argument in (turn, end, 2 * end - turn)
            )
            usual = _SURPRISE * (np.abs(opposite - at_end) + RELATIVE_ROUNDING * np.abs(at_end))
            is_surprising = is_surprising | (np.abs(at_turn - at_end) > usual)
        return is_surprising & np.isfinite(turn)

    def _between(self, lowest: float, highest: float) -> tuple[Features, Features]:
        """Return the peaks and edges of the functions g(s) for `lowest` < s < `highest`.

        The functions are first sampled on a range of the order of |s|, which serves many steps.
        They are sampled more finely only near a feature that this grid does not resolve.
        Collective.
        """
        if (width := highest - lowest) <= 0:
            return features.NONE, features.NONE
        size = max(abs(lowest), abs(highest), width)
        width = max(width, _MIN_WIDTH * size)
        # A rejected step with huge values may have left samples on a very wide, coarse grid.
        if lowest < self._lowest or highest > self._highest or self._cell * _MIN_CELLS > size:
            self._sample(lowest - _MARGIN * size, highest + _MARGIN * size)
        nearby = lowest - _MARGIN * width, highest + _MARGIN * width
        if self._cell * _MIN_CELLS > width and any(
            self._has_narrow(kind, *nearby) for kind in (self._peaks, self._edges)
        ):
            self._sample(*nearby)
        self.has_steep_edge = self._has_narrow(self._edges, *nearby)
        return _within(self._peaks, lowest, highest), _within(self._edges, lowest, highest)

    def _sample(self, lowest: float, highest: float) -> None:
        """Find the peaks and edges of the functions in this range of s. Collective."""
        grid = np.linspace(lowest, highest, self._point_count)
        self._lowest, self._highest, self._cell = lowest, highest, grid[1] - grid[0]
        curves = sample_curves(self._functions, grid, self._mesh)
        spikes = narrow_features(self._functions, grid, self._mesh).spikes
        self._peaks = features.innermost(features.peaks(curves), spikes)
        self._edges = features.edges(curves)

    def _has_narrow(self, candidates: Features, lowest: float, highest: float) -> bool:
        """Return whether one of `candidates` in this range of s spans only a few grid cells."""
        lefts, _, rights = candidates
        is_narrow = rights - lefts < _NARROW_CELLS * self._cell
        return bool((is_narrow & (rights > lowest) & (lefts < highest)).any())


def _within(candidates: Features, lowest: float, highest: float) -> Features:
    is_inside = (candidates.lefts > lowest) & (candidates.rights < highest)
    return Features(*np.array(candidates)[:, is_inside]) if is_inside.any() else features.NONE


def _next_features(candidates: Features, old: Floats, new: Floats, count: int) -> list[Floats]:
    """Return the first `count` of the `candidates` that s meets in moving from `old` to `new`.

    The candidates are peaks or edges (steep rises or falls) of a function g(s). `old` and `new`
    hold s at each node. Each array in the result has the rows (start, top, end), as fractions of
    the way from `old` to `new`; a fraction outside [0, 1] is not reached.
    """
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
