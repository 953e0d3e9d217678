"""A user's kernel, tabulated on as many octaves of the age as a run turns out to need."""

import math
import warnings
from collections.abc import Callable

import numpy as np

from ...common.arrays import Floats
from ...common.errors import AccuracyWarning
from . import integrals
from .integrals import Table
from .panels import Octave, Panels, fit_octave, joined

_OF_HISTORY_TOL, _BEST_FIT = 0.01, 3e-14
"""The table's accuracy is this part of `history_tol`, as far as rounding allows."""
_OCTAVES_BELOW, _LOWEST_OCTAVE = 48, -960
"""The table reaches this far below the shortest step, and on while the rest is uncertain."""
_OCTAVES_AHEAD = 30
"""A kink beyond this many octaves would meet masses that span a billionth of its age."""
_CROWDED = 1024
"""Looking ahead ends at an octave with this many panels: an oscillation would double them."""
_NEGLIGIBLE = 1e-3
"""Masses can be far larger than what they stand for, so dropping them needs this margin."""
_LOOK_EVERY = 8
"""A call of the function can cost as much as a small step, so few steps check it for change."""
_ECHO = 1e-4
"""Below this part of a peak that follows soon, a kernel gives no hint of it."""
_SLACK = 1 + 1e-9
"""A run may end where the kernel does, although its steps add up with rounding."""


class _UndefinedError(ValueError):
    """The kernel has no finite value at some age."""


class KernelTable:
    """Evaluates and integrates a function of the age, which may be singular at 0.

    Attributes:
        table: The kernel on the ages that `cover` has been given.
        verdicts: What `compression` has measured on it.
    """

    table: Table

    def __init__(self, function: Callable[[Floats], Floats], history_tol: float) -> None:
        self._function = function
        self._tol = max(_OF_HISTORY_TOL * history_tol, _BEST_FIT)
        self.forget()

    def __str__(self) -> str:
        return f"The kernel {getattr(self._function, '__name__', self._function)} of Convolution"

    def __deepcopy__(self, _: object) -> "KernelTable":
        return self

    def forget(self) -> None:
        """Read the function anew."""
        self._octaves: list[Octave] = []
        self._youngest, self._oldest, self._tail = math.inf, 0.0, 0.0
        self._failure: _UndefinedError | None = None
        self._has_warned, self._looks = False, 0
        self.verdicts: dict[object, bool] = {}

    def sample(self, ages: Floats) -> Floats:
        """Return the function's own values, or raise `ValueError`."""
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                result = np.asarray(self._function(ages.copy()))
        except Exception as error:
            raise _UndefinedError(
                f"{self} fails on an array of ages from {ages.min():.3g} to {ages.max():.3g}: "
                f"{error!r}. It must take any positive ages; np.vectorize helps a scalar function."
            ) from error
        if result.dtype.kind == "c" and not result.imag.any():
            result = result.real
        if result.dtype.kind not in "fiub" or result.shape not in ((), ages.shape):
            raise ValueError(
                f"{self} must map an array of ages to real numbers of the same shape, but gives "
                f"{result.dtype} of shape {result.shape} for {ages.shape}."
            )
        result = np.broadcast_to(result, ages.shape).astype(float)
        for index in (~np.isfinite(result)).nonzero()[0][:1]:
            raise _UndefinedError(
                f"{self} gives {result[index]} at the age {ages[index]:.6g}. It must be finite at "
                "every positive age up to the end of the run."
            )
        return result

    def check_unchanged(self) -> None:
        """Refuse a function that has changed since it was tabulated."""
        self._looks += 1
        if self._octaves and (self._looks <= _LOOK_EVERY or not self._looks % _LOOK_EVERY):
            ages, values = self._witness
            with np.errstate(all="ignore"):
                if self._function(ages.copy()) == values:
                    return
            raise ValueError(f"{self} has changed during the run. Build a new stepper for it.")

    def cover(self, youngest: float, oldest: float) -> None:
        """Make the table serve steps down to `youngest`, and ages up to `oldest`."""
        if youngest < self._youngest:
            self._extend_down(youngest)
        if oldest > self._oldest * _SLACK:
            self._extend_up(oldest)
            if oldest > self._oldest * _SLACK:
                raise ValueError(str(self._failure)) from self._failure
        if self._is_doubtful and not self._has_warned:
            self._warn_of_errors(oldest)

    def _extend_down(self, youngest: float) -> None:
        """Add octaves until their integrals fall evenly enough to tell the rest."""
        octaves, top = self._octaves, math.floor(math.log2(youngest))
        end = round(math.log2(octaves[0].panels.lows[0])) if octaves else top
        start = min(top - _OCTAVES_BELOW, end - 3)
        while True:
            try:
                octaves = [*self._fit(start, end), *octaves]
            except _UndefinedError as error:
                if end >= top - _OCTAVES_BELOW:
                    raise ValueError(str(error)) from error
                raise self._not_integrable() from error
            tail, uncertainty = _tail(octaves[:3])
            size = sum(own.panels.sizes.sum() for own in octaves[: top - start])
            if uncertainty <= self._tol * size:
                break
            if start < _LOWEST_OCTAVE:
                raise self._not_integrable()
            start, end = start - _OCTAVES_BELOW, start
        self._octaves, self._tail, self._youngest = octaves, tail, youngest / 2**16
        self._tabulate()

    def _not_integrable(self) -> ValueError:
        return ValueError(
            f"{self} is not integrable at age 0, or too nearly so. For age^(-1 - a) write "
            "Dt(Jt(u, 1 - a)), and for a distributed order a sum of Dt terms."
        )

    def _fit(self, start: int, end: int) -> list[Octave]:
        octaves, below = [], 0.0
        for power in range(start, end):
            octaves.append(
                fit_octave(self.sample, 2.0**power, 2.0 ** (power + 1), below, self._tol)
            )
            below += octaves[-1].panels.sizes.sum()
        return octaves

    def _extend_up(self, oldest: float, most_panels: float = math.inf) -> None:
        """Add octaves up to this age, or to where the function ends."""
        low, below, count = self._oldest, self._sizes[-1], len(self._octaves)
        while low < oldest and not self._failure:
            if len(self._octaves[-1].panels.lows) > most_panels:
                break
            self._octaves += self._as_far_as_defined(low, below)
            low, below = 2 * low, below + self._octaves[-1].panels.sizes.sum()
        if len(self._octaves) > count:
            self._tabulate()

    def _as_far_as_defined(self, low: float, below: float) -> list[Octave]:
        found, good, bad, high = [], low, 2 * low, 2 * low
        while bad > good * (1 + _SLACK) / 2:
            try:
                found, good = [fit_octave(self.sample, low, high, below, self._tol)], high
            except _UndefinedError as error:
                self._failure, bad = self._failure or error, high
            high = (good + bad) / 2
        return found

    def _tabulate(self) -> None:
        panels = joined([octave.panels for octave in self._octaves])
        edges = np.append(panels.lows, panels.highs[-1])
        self.table = Table(
            edges, panels.series, integrals.accumulate(edges, panels.series, self._tail)
        )
        self._sizes = abs(self._tail) + np.cumsum([0, *panels.sizes])
        peaks = np.abs(panels.series).sum(axis=1) * panels.highs
        self._above_mean = peaks / np.maximum(self._sizes[1:], np.finfo(float).tiny)
        self._errors = np.cumsum([0, *panels.errors])
        self._oldest, self._is_doubtful = float(edges[-1]), bool(self._errors[-1])
        self._rough_until = max(
            (o.panels.highs[-1] for o in self._octaves if o.is_rough), default=0
        )
        self._echoes = _echoes(panels)
        # Where half of the integral is reached, any parameter shows.
        ages = np.interp([self._sizes[-1] / 2], self._sizes, edges)
        self._witness = ages, self.sample(ages)

    def _warn_of_errors(self, oldest: float) -> None:
        error, size = np.interp(oldest, self.table.edges, self._errors), self.size(oldest)
        if error > self._tol / _OF_HISTORY_TOL * size:
            self._has_warned = True
            warnings.warn(
                f"{self} is noisy, or varies too fast: its integrals are good to about "
                f"{error / size:.0e} only. Give a history_tol above that.",
                AccuracyWarning,
                stacklevel=2,
            )

    def size(self, age: Floats | float) -> Floats:
        """Return the integral of the absolute value up to this age, or to the table's end."""
        return np.interp(age, self.table.edges, self._sizes)

    def echo(self, youngest: float, oldest: float) -> float:
        """Return the width of the narrowest peak after a dead time, up to this age."""
        self.cover(youngest, oldest)
        return min((width for age, width in self._echoes if age < oldest), default=math.inf)

    def values(self, ages: Floats, delays: Floats) -> Floats:
        """Return the values at each age after each delay, with a row for each delay."""
        return integrals.values(self.table.edges, self.table.series, ages, delays)

    def negligible_from(self, tol: float) -> float:
        """Return the age from which the values are far below `tol` of the mean up to there."""
        matters = (self._above_mean > _NEGLIGIBLE * tol).nonzero()[0]
        return float(self.table.edges[matters[-1] + 1]) if len(matters) else 0.0

    def smooth_ages(self, elapsed: float) -> tuple[float, float]:
        """Return the ages between which the kernel is known to be smooth, far beyond `elapsed`."""
        horizon = elapsed * 2.0**_OCTAVES_AHEAD
        self._extend_up(horizon, _CROWDED)
        return self._rough_until, min(self._oldest, horizon)


def _echoes(panels: Panels) -> list[tuple[float, float]]:
    """Return the start and the width of each stretch that rises from next to nothing."""
    heights = np.abs(panels.series).sum(axis=1)
    matters = panels.sizes > _ECHO * np.cumsum(panels.sizes)
    echoes = []
    for top in matters.nonzero()[0]:
        near = slice(*np.searchsorted(panels.lows, panels.lows[top] * np.array([2 / 3, 3 / 2])))
        before = heights[near.start : top]
        if (
            before.min(initial=np.inf) < _ECHO * heights[top]
            and heights[top] == heights[near].max()
        ):
            echoes.append((panels.lows[near.start], panels.sizes[near].sum() / heights[top]))
    return echoes


def _tail(lowest: list[Octave]) -> tuple[float, float]:
    """Return the integral below three octaves, as a geometric series, and its uncertainty."""
    edges, series = joined([octave.panels for octave in lowest])[1:3]
    edges = np.append(lowest[0].panels.lows[0], edges)
    ends = np.cumsum([0, *(len(octave.panels.lows) for octave in lowest)])
    first, second, third = np.diff(integrals.accumulate(edges, series, 0.0)[ends, 0])
    if not first:
        return 0.0, 0.0
    if not (abs(first) < abs(second) < abs(third)):
        return 0.0, math.inf
    tail, other = (first * b / (a - b) for a, b in ((second, first), (third, second)))
    return tail, abs(tail - other)
