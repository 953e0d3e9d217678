"""Keep a step from leaping over a pulse in time, or over a peak in a function of u.

A step's error is estimated from its ends, which know nothing of what lies between them. Where F
spells out such a function, it is cheap to scan it beforehand.
"""

from typing import NamedTuple

import numpy as np

from dolfinx import mesh
from ufl import classes
from ufl.algorithms.analysis import extract_constants

from ...common.arrays import Floats, Mask
from ...common.parallel import extremes, reduce_max
from ...language.algebra.scalars import evaluate
from ...language.algebra.signals import TIME, Signal
from ...language.vocabulary import Expr
from ...spaces.dofs import bounding_box, owned
from ...spaces.fields import Fields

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
    return [constant.value for constant, signal in held if constant is not signal.variable]


class Pulses:
    """The peaks of the functions of t, between two times."""

    def __init__(self, signals: list[Signal], msh: mesh.Mesh, start: float, end: float) -> None:
        self.start, self._peaks = start, None
        if own := [signal for signal in signals if signal.component == TIME]:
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


class PeaksInUnknown:
    """The peaks of the functions of each field, on the values that it has taken.

    Args:
        signals: The functions.
        fields: The fields.
        components: The flat components of u in each field.
    """

    def __init__(self, signals: list[Signal], fields: Fields, components: list[range]) -> None:
        self._fields = fields
        by_field = ([s for s in signals if [s.component] == list(own)] for own in components)
        self._signals = {
            field: own
            for field, own in enumerate(by_field)
            if own and fields.spaces[field].element.interpolation_ident
        }
        self._scanned: dict[int, tuple[float, float, _Peaks]] = {}

    def __bool__(self) -> bool:
        return bool(self._signals)

    def forget(self) -> None:
        """Scan again, as a `Constant` may have changed."""
        self._scanned.clear()

    def part_before_peak(self, old: Floats, delta: Floats, is_watched: Mask) -> float:
        """Return the part of an increment at which a dof tops a peak that it leaps over, or 1."""
        part = 1.0
        for field in self._signals:
            own = is_watched & (self._fields.labels == field)
            start, change = old[own], delta[own]
            low, high = np.minimum(start, start + change), np.maximum(start, start + change)
            peaks = self._peaks(field, low, high)
            if len(peaks.tops):
                nearest = np.minimum(
                    np.searchsorted(peaks.lefts, low, "right"), len(peaks.tops) - 1
                )
                leaps = (low < peaks.lefts[nearest]) & (peaks.rights[nearest] < high)
                parts = (peaks.tops[nearest] - start)[leaps] / change[leaps]
                negated = np.array([-parts.min(initial=1.0)])
                part = min(part, -float(reduce_max(self._fields.comm, negated)[0]))
        return part

    def _peaks(self, field: int, low: Floats, high: Floats) -> _Peaks:
        lowest, highest = extremes(self._fields.comm, np.concatenate([low, high]))
        if highest <= lowest:
            return _Peaks(*np.zeros((3, 0)))
        start, end, peaks = self._scanned.get(field, (np.inf, -np.inf, None))
        width = highest - lowest
        # A wild trial must not leave a coarse scan behind.
        if peaks is None or lowest < start or highest > end or end - start > _MARGIN**4 * width:
            start, end = lowest - _MARGIN * width, highest + _MARGIN * width
            grid = np.linspace(start, end, _POINTS // 4)
            peaks = _scan(_curves(self._signals[field], grid, self._fields.V.mesh), _DEPTH)
            self._scanned[field] = start, end, peaks
        return peaks
