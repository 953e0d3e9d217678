"""Fit a memory kernel by piecewise Chebyshev series, one octave [x, 2x] of the age at a time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ...common.arrays import Floats

TERMS = 16
"""The number of Chebyshev coefficients on each panel."""
_PANELS_PER_OCTAVE = 8
"""The initial number of panels on each interval [x, 2x] of t - τ. The kernel is then sampled about
every 0.5% of x, so a narrower peak can be missed."""
_NODES = chebyshev.chebpts2(TERMS)
"""The Chebyshev points on [-1, 1], including both ends so that no jump can hide between panels."""
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, TERMS - 1)).T
"""The matrix that maps values at the Chebyshev points to Chebyshev coefficients."""
_TO_MEAN = _TO_SERIES @ chebyshev.chebval(1, chebyshev.chebint(np.eye(TERMS), lbnd=-1)) / 2
"""The weights that map values at the Chebyshev points to the mean over the panel."""
_MAX_PANELS = 2**14
"""Bisection stops once more than this many panels of an octave miss the tolerance."""
_NOISE = 1e-6
"""A relative fitting error counts as noise in the kernel function if it is below this value and
bisecting the panels does not halve it."""
_NOISE_PANELS = 256
"""A fitting error is taken for noise only if more than this many panels miss the tolerance."""


class Panels(NamedTuple):
    """Adjacent intervals in ascending order, each with a Chebyshev fit of the kernel.

    Attributes:
        lows: The lower end of each panel.
        highs: The upper end of each panel.
        series: A row of Chebyshev coefficients for each panel.
        sizes: The integral of |kernel| over each panel.
        errors: An estimate of the integral of the fitting error over each panel.
    """

    lows: Floats
    highs: Floats
    series: Floats
    sizes: Floats
    errors: Floats


class Octave(NamedTuple):
    """The panels that cover the ages [x, 2x], and whether any of them had to be bisected."""

    panels: Panels
    is_rough: bool


def joined(parts: list[Panels]) -> Panels:
    """Merge several sets of panels into one, in ascending order."""
    columns = [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]
    order = np.argsort(columns[0])
    return Panels(*(column[order] for column in columns))


def _fit(function: Callable[[Floats], Floats], lows: Floats, highs: Floats) -> Panels:
    widths = highs - lows
    ages = np.minimum(lows[:, None] + widths[:, None] * (1 + _NODES) / 2, highs[:, None])
    values = function(ages.ravel()).reshape(ages.shape)
    series = values @ _TO_SERIES
    errors = np.abs(series[:, -3:]).max(axis=1)
    return Panels(lows, highs, series, widths * (np.abs(values) @ _TO_MEAN), widths * errors)


def fit_octave(
    function: Callable[[Floats], Floats], low: float, high: float, integral_below: float, tol: float
) -> Octave:
    """Fit `function` on [low, high], bisecting panels until the error is `tol` of ∫|function|.

    That integral runs from 0 to `high`, and `integral_below` is its part from 0 to `low`.
    """
    edges = np.linspace(low, high, _PANELS_PER_OCTAVE + 1)
    panels, accepted = _fit(function, edges[:-1], edges[1:]), []
    size, last_error = integral_below + panels.sizes.sum(), np.inf
    allowed = tol * size / (2 * _PANELS_PER_OCTAVE)
    while (failed := panels.errors > allowed).any():
        error, count = panels.errors[failed].sum(), failed.sum()
        is_noise = count > _NOISE_PANELS and last_error / 2 < error < _NOISE * size
        if is_noise or count > _MAX_PANELS:
            break
        accepted.append(Panels(*(column[~failed] for column in panels)))
        lows, highs = panels.lows[failed], panels.highs[failed]
        middles, last_error = (lows + highs) / 2, error
        panels = _fit(function, np.append(lows, middles), np.append(middles, highs))
        # Accept panels that are only a few ulps wide, which ends the bisection at a jump.
        panels.errors[panels.highs - panels.lows < 16 * np.spacing(high)] = 0.0
    whole = joined([*accepted, panels])
    # Report no error for panels that meet the tolerance: their estimate far exceeds the true error.
    whole.errors[whole.errors <= allowed] = 0.0
    return Octave(whole, bool(accepted))
