"""A user's kernel k(age), tabulated on demand on octaves [2^n, 2^(n+1)] of the age t - τ."""

import math
import warnings
from collections.abc import Callable

import numpy as np

from ...common.arrays import Floats
from ...common.errors import AccuracyWarning
from . import integrals
from .integrals import ChebyshevTable
from .panels import Octave, Panels, fit_octave, joined

_TOL_FRACTION = 0.01
"""The kernel is tabulated to this fraction of `history_tol`."""
_MIN_TOL = 3e-14
"""The tightest relative tolerance for the kernel's table that rounding errors allow."""
_OCTAVES_BELOW = 48
"""The kernel is tabulated down to t - τ this many factors of 2 below the shortest time step. The
table is extended by as many again until the remaining integral down to 0 can be extrapolated."""
_LOWEST_OCTAVE = -960
"""A kernel counts as not integrable if its integral has not converged at the age
2**_LOWEST_OCTAVE."""
_OCTAVES_AHEAD = 30
"""The kernel is searched for kinks up to t - τ = 2**_OCTAVES_AHEAD times the elapsed time. A later
kink does little harm: the history compressed so far then spans only a billionth of t - τ."""
_MAX_PANELS_AHEAD = 1024
"""Tabulating the kernel beyond the elapsed time stops at an interval [x, 2x] that needs more panels
than this, since an oscillating kernel doubles the number of panels with each doubling of x."""
_NEGLIGIBLE = 1e-3
"""Old history is dropped where the kernel, relative to its mean, is below this factor times the
tolerance. The margin is needed because the quadrature weights of the compressed history can be far
larger than the increments that they replace."""
_CHECK_EVERY = 8
"""The user's kernel function is checked for changes in every time step until this many are taken,
and then only once in this many steps, since calling it can cost as much as a step of a small
problem."""
_DELAYED_PEAK_RATIO = 1e-4
"""A peak of the kernel counts as delayed if, shortly before it, the kernel is below this fraction
of the peak's height."""
_END_SLACK = 1 + 1e-9
"""The elapsed time may exceed the end of the kernel's domain by this factor, which allows for
rounding in the sum of the steps."""


class _UndefinedError(ValueError):
    """The user's kernel function fails, or is not finite, at some age t - τ."""


class KernelTable:
    """Evaluates and integrates a kernel k(age), which may be singular at the age t - τ = 0.

    Attributes:
        table: The kernel's piecewise Chebyshev fit, on the ages requested through `cover`.
        compression_checks: Cached results of whether a set of compression nodes meets a tolerance
            for this kernel.
    """

    table: ChebyshevTable

    def __init__(self, function: Callable[[Floats], Floats], history_tol: float) -> None:
        self._function = function
        self._tol = max(_TOL_FRACTION * history_tol, _MIN_TOL)
        self.forget()

    def __str__(self) -> str:
        return f"The kernel {getattr(self._function, '__name__', self._function)} of Convolution"

    def __deepcopy__(self, _: object) -> "KernelTable":
        return self

    def forget(self) -> None:
        """Discard the table, so that the kernel function is tabulated again when needed."""
        self._octaves: list[Octave] = []
        self._youngest, self._oldest, self._tail = math.inf, 0.0, 0.0
        self._failure: _UndefinedError | None = None
        self._has_warned, self._check_count = False, 0
        self.compression_checks: dict[object, bool] = {}

    def sample(self, ages: Floats) -> Floats:
        """Call the user's kernel function; raise `ValueError` unless it gives finite reals."""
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
        """Raise `ValueError` if the kernel function has changed since it was tabulated."""
        self._check_count += 1
        if self._octaves and (
            self._check_count <= _CHECK_EVERY or not self._check_count % _CHECK_EVERY
        ):
            ages, values = self._reference_sample
            with np.errstate(all="ignore"):
                if self._function(ages.copy()) == values:
                    return
            raise ValueError(f"{self} has changed during the run. Build a new stepper for it.")

    def cover(self, youngest: float, oldest: float) -> None:
        """Extend the table to time steps as short as `youngest` and to ages up to `oldest`."""
        if youngest < self._youngest:
            self._extend_down(youngest)
        if oldest > self._oldest * _END_SLACK:
            self._extend_up(oldest)
            if oldest > self._oldest * _END_SLACK:
                raise ValueError(str(self._failure)) from self._failure
        if self._has_fit_errors and not self._has_warned:
            self._warn_of_errors(oldest)

    def _extend_down(self, youngest: float) -> None:
        """Tabulate towards age 0 until the remaining integral can be extrapolated accurately."""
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
            size = sum(octave.panels.sizes.sum() for octave in octaves[: top - start])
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
        octaves, integral_below = [], 0.0
        for power in range(start, end):
            octaves.append(
                fit_octave(self.sample, 2.0**power, 2.0 ** (power + 1), integral_below, self._tol)
            )
            integral_below += octaves[-1].panels.sizes.sum()
        return octaves

    def _extend_up(self, oldest: float, max_panels: float = math.inf) -> None:
        """Tabulate up to the age `oldest`, or as far as the kernel function is defined."""
        low, integral_below, count = self._oldest, self._absolute_integrals[-1], len(self._octaves)
        while low < oldest and not self._failure:
            if len(self._octaves[-1].panels.lows) > max_panels:
                break
            self._octaves += self._fit_where_defined(low, integral_below)
            low, integral_below = 2 * low, integral_below + self._octaves[-1].panels.sizes.sum()
        if len(self._octaves) > count:
            self._tabulate()

    def _fit_where_defined(self, low: float, integral_below: float) -> list[Octave]:
        fitted, defined_at, undefined_at, high = [], low, 2 * low, 2 * low
        while undefined_at > defined_at * (1 + _END_SLACK) / 2:
            try:
                fitted, defined_at = (
                    [fit_octave(self.sample, low, high, integral_below, self._tol)],
                    high,
                )
            except _UndefinedError as error:
                self._failure, undefined_at = self._failure or error, high
            high = (defined_at + undefined_at) / 2
        return fitted

    def _tabulate(self) -> None:
        panels = joined([octave.panels for octave in self._octaves])
        edges = np.append(panels.lows, panels.highs[-1])
        self.table = ChebyshevTable(
            edges, panels.series, integrals.accumulate(edges, panels.series, self._tail)
        )
        self._absolute_integrals = abs(self._tail) + np.cumsum([0, *panels.sizes])
        peaks = np.abs(panels.series).sum(axis=1) * panels.highs
        self._peak_to_mean = peaks / np.maximum(self._absolute_integrals[1:], np.finfo(float).tiny)
        self._errors = np.cumsum([0, *panels.errors])
        self._oldest, self._has_fit_errors = float(edges[-1]), bool(self._errors[-1])
        self._rough_until = max(
            (o.panels.highs[-1] for o in self._octaves if o.is_rough), default=0
        )
        self._delayed_peaks = _delayed_peaks(panels)
        # To detect later changes, sample the kernel at the age where ∫|k| reaches half its total,
        # since any parameter of the kernel should affect the value there.
        ages = np.interp([self._absolute_integrals[-1] / 2], self._absolute_integrals, edges)
        self._reference_sample = ages, self.sample(ages)

    def _warn_of_errors(self, oldest: float) -> None:
        error, size = (
            np.interp(oldest, self.table.edges, self._errors),
            self.absolute_integral(oldest),
        )
        if error > self._tol / _TOL_FRACTION * size:
            self._has_warned = True
            warnings.warn(
                f"{self} is noisy, or varies too fast: its integrals are good to about "
                f"{error / size:.0e} only. Give a history_tol above that.",
                AccuracyWarning,
                stacklevel=2,
            )

    def absolute_integral(self, age: Floats | float) -> Floats:
        """Return ∫|kernel| from 0 to `age`, or to the table's end if that comes first."""
        return np.interp(age, self.table.edges, self._absolute_integrals)

    def delayed_peak_width(self, youngest: float, oldest: float) -> float:
        """Return the width of the kernel's narrowest delayed peak up to the age `oldest`, or ∞.

        A delayed peak rises from almost zero, as in a kernel that models a time lag.
        """
        self.cover(youngest, oldest)
        return min((width for age, width in self._delayed_peaks if age < oldest), default=math.inf)

    def values(self, ages: Floats, delays: Floats) -> Floats:
        """Return the matrix whose entry (i, j) is kernel(ages[j] + delays[i])."""
        return integrals.values(self.table.edges, self.table.series, ages, delays)

    def negligible_from(self, tol: float) -> float:
        """Return the age beyond which |kernel| is far below `tol` times its mean since age 0."""
        significant = (self._peak_to_mean > _NEGLIGIBLE * tol).nonzero()[0]
        return float(self.table.edges[significant[-1] + 1]) if len(significant) else 0.0

    def smooth_ages(self, elapsed: float) -> tuple[float, float]:
        """Return the range of ages on which the kernel is smooth, looking far past `elapsed`."""
        horizon = elapsed * 2.0**_OCTAVES_AHEAD
        self._extend_up(horizon, _MAX_PANELS_AHEAD)
        return self._rough_until, min(self._oldest, horizon)


def _delayed_peaks(panels: Panels) -> list[tuple[float, float]]:
    """Return (starting age, width) for each peak of the kernel that rises from almost zero."""
    heights = np.abs(panels.series).sum(axis=1)
    is_significant = panels.sizes > _DELAYED_PEAK_RATIO * np.cumsum(panels.sizes)
    peaks = []
    for top in is_significant.nonzero()[0]:
        near = slice(*np.searchsorted(panels.lows, panels.lows[top] * np.array([2 / 3, 3 / 2])))
        before = heights[near.start : top]
        if (
            before.min(initial=np.inf) < _DELAYED_PEAK_RATIO * heights[top]
            and heights[top] == heights[near].max()
        ):
            peaks.append((panels.lows[near.start], panels.sizes[near].sum() / heights[top]))
    return peaks


def _tail(lowest: list[Octave]) -> tuple[float, float]:
    """Return a memory kernel's integral from age 0 to its table's start, and an error estimate.

    `lowest` holds the kernel's fits on the table's first three intervals [x, 2x], [2x, 4x] and [4x,
    8x]. The integrals over them are continued towards 0 as a geometric series, which is exact for a
    power law. The error is infinite if they do not shrink towards 0.
    """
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
