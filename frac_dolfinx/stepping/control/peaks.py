"""Keep a step from leaping over a pulse in time, or over a peak in a function of u.

A step's error is estimated from its ends, which know nothing of what lies between them. Where F
spells out such a function, it is cheap to scan it beforehand.
"""

from typing import NamedTuple

import numpy as np

from dolfinx import fem, mesh
from ufl import classes
from ufl.algorithms.analysis import extract_constants
from ufl.corealg.traversal import unique_pre_traversal

from ...common.arrays import Floats, Ints, Mask
from ...common.parallel import extremes
from ...language.algebra.scalars import evaluate
from ...language.algebra.signals import TIME, Signal
from ...language.vocabulary import Expr
from ...spaces.dofs import assign, bounding_box, cell_dofs, owned
from ...spaces.fields import Fields, field_components

_POINTS = 2**15
"""A peak narrower than this part of the range that is scanned may stay hidden."""
_DECADES, _POINTS_NEAR_START = 12, 600
"""Time is also scanned on a logarithmic scale."""
_PLACES = (0.5 + np.arange(7)[:, None] * np.sqrt([2, 3, 5])) % 1
"""Where in the mesh's box a function that also holds x is scanned, on every fourth point."""
_MARGIN = 4
"""The values of u are scanned this many times their range beyond it, for the steps to come."""
_DEPTH, _DEPTH_IN_TIME = 0.5, 0.03
"""A peak ends this part of its height below the top. Only the crest of a wave opens a valve."""
_PROMINENCE = 1e-3
"""A peak counts from this part of the function's range on."""


class _Peaks(NamedTuple):
    """The left end, the top and the right end of each peak or dip."""

    lefts: Floats
    tops: Floats
    rights: Floats


_NO_PEAKS = _Peaks(*np.zeros((3, 0)))


def _scan(curves: list[tuple[Floats, Floats]], depth: float) -> _Peaks:
    # Importing it takes longer than many a run.
    from scipy.signal import find_peaks

    positions = [np.zeros((3, 0))]
    for grid, values in curves:
        finite = np.isfinite(values)
        values, least = values[finite], _PROMINENCE * np.ptp(values[finite]) if finite.any() else 0
        for sign in (1, -1) if least > 1e-13 * np.abs(values).max(initial=0) else ():
            tops, shape = find_peaks(sign * values, prominence=least, width=0, rel_height=depth)
            indices = [shape["left_ips"], tops, shape["right_ips"]]
            positions.append(np.interp(indices, np.arange(len(values)), grid[finite]))
    table = np.hstack(positions)
    return _Peaks(*table[:, np.argsort(table[0])])


def _curves(signals: list[Signal], grid: Floats, msh: mesh.Mesh) -> list[tuple[Floats, Floats]]:
    """Return the signals' values on a grid, at several places if they vary in space. Collective."""
    curves = []
    for signal in signals:
        own = grid[::4] if signal.places else grid
        given = {signal.variable: own} | {
            node: _spread(node, msh)[:, None] for node in signal.places
        }
        curves += [(own, values) for values in np.atleast_2d(evaluate(signal.expr, given))]
    return curves


def _spread(node: Expr, msh: mesh.Mesh) -> Floats:
    """Return some of the values that a coordinate or a `Function` takes."""
    base = node.ufl_operands[0] if node.ufl_operands else node
    if isinstance(base, classes.SpatialCoordinate):
        axis, (lower, upper) = int(node.ufl_operands[1][0]), bounding_box(msh)
        return lower[axis] + _PLACES[:, axis] * (upper - lower)[axis]
    return np.linspace(*extremes(msh.comm, owned(base)), len(_PLACES))


def parameters(signals: list[Signal]) -> list[Floats]:
    """Return the arrays that hold the values of the signals' `Constant`s, but for the time."""
    held = ((own, signal) for signal in signals for own in extract_constants(signal.expr))
    return [constant.value for constant, signal in held if constant not in signal.parts]


class Pulses:
    """The peaks of the functions of t, between two times."""

    def __init__(self, signals: list[Signal], msh: mesh.Mesh, start: float, end: float) -> None:
        self.start, self._peaks = start, None
        if own := [signal for signal in signals if signal.is_of_time]:
            fractions = np.linspace(0, 1, _POINTS), np.logspace(-_DECADES, 0, _POINTS_NEAR_START)
            grid = np.unique(start + (end - start) * np.concatenate(fractions))
            self._peaks = _scan(_curves(own, grid, msh), _DEPTH_IN_TIME)

    def time_to_top(self, now: float, dt: float) -> float | None:
        """Return the time to the top of a peak that this step would leap over, if there is one."""
        if self._peaks is None:
            return None
        lefts, tops, rights = self._peaks
        first, last = np.searchsorted(lefts, [now, now + dt], "right")
        inside = tops[first:last][rights[first:last] < now + dt]
        return float(inside.min()) - now if len(inside) else None


class _Argument:
    """A number that is made of u, at the nodes of its fields, and the peaks of its functions."""

    def __init__(self, signals: list[Signal], dofs: dict[Expr, Ints], msh: mesh.Mesh) -> None:
        self._signals, self._dofs, self._mesh = signals, dofs, msh
        self._variable, parts = signals[0].variable, signals[0].parts
        self._times = [node for node, component in parts.items() if component == TIME]
        held = set(unique_pre_traversal(self._variable))
        self._places = [node for node in signals[0].places if node in held]
        self.forget()

    def forget(self) -> None:
        self._start, self._end, self._peaks = np.inf, -np.inf, _NO_PEAKS

    def values(self, u: Floats, time: float) -> Floats:
        given: dict[Expr, Floats | float] = {node: u[dofs] for node, dofs in self._dofs.items()}
        given |= {node: _spread(node, self._mesh)[:, None] for node in self._places}
        return evaluate(self._variable, given | dict.fromkeys(self._times, time)).ravel()

    def part_before_peak(self, old: Floats, new: Floats) -> float:
        is_watched = np.isfinite(old) & np.isfinite(new)
        old, new = old[is_watched], new[is_watched]
        low, high = np.minimum(old, new), np.maximum(old, new)
        lefts, tops, rights = self._peaks_between(*extremes(self._mesh.comm, np.append(low, high)))
        if not len(tops):
            return 1.0
        nearest = np.minimum(np.searchsorted(lefts, low, "right"), len(tops) - 1)
        leaps = (low < lefts[nearest]) & (rights[nearest] < high)
        parts = (tops[nearest] - old)[leaps] / (new - old)[leaps]
        return min(extremes(self._mesh.comm, parts)[0], 1.0)

    def _peaks_between(self, lowest: float, highest: float) -> _Peaks:
        if (width := highest - lowest) <= 0:
            return _NO_PEAKS
        # A wild trial must not leave a coarse scan behind.
        is_coarse = self._end - self._start > _MARGIN**4 * width
        if lowest < self._start or highest > self._end or is_coarse:
            self._start, self._end = lowest - _MARGIN * width, highest + _MARGIN * width
            grid = np.linspace(self._start, self._end, _POINTS // 4)
            self._peaks = _scan(_curves(self._signals, grid, self._mesh), _DEPTH)
        return self._peaks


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
        self._arguments, self._work = [], fem.Function(fields.V)
        for variable, signal in {s.variable: s for s in signals if not s.is_of_time}.items():
            parts = {node: own for node, own in signal.parts.items() if own != TIME}
            if nodal.keys() >= set(parts.values()):
                dofs = _shared_nodes([nodal[component] for component in parts.values()])
                functions = [own for own in signals if own.variable == variable]
                by_node = dict(zip(parts, dofs, strict=True))
                self._arguments.append(_Argument(functions, by_node, fields.V.mesh))

    def __bool__(self) -> bool:
        return bool(self._arguments)

    def forget(self) -> None:
        """Scan again, as a `Constant` may have changed."""
        for argument in self._arguments:
            argument.forget()

    def part_before_peak(
        self, old: Floats, delta: Floats, times: tuple[float, float], is_watched: Mask
    ) -> float:
        """Return the part of a step at which a node tops a peak that it leaps over, or 1."""
        ends = []
        for u, time in zip((old, old + delta), times, strict=True):
            assign(self._work, np.where(is_watched, u, np.nan))
            ends.append([own.values(self._work.x.array, time) for own in self._arguments])
        return min(map(_Argument.part_before_peak, self._arguments, *ends))
