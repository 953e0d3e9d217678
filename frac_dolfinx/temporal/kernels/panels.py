"""Fit a function of the age by polynomials on panels, octave by octave."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ...common.arrays import Floats

TERMS = 16
_PANELS_IN_OCTAVE = 8
"""With `TERMS`, this samples about every half percent of the age. A narrower peak could hide."""
_NODES = chebyshev.chebpts2(TERMS)
"""They include both ends, so that no jump lies between two panels."""
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, TERMS - 1)).T
_TO_MEAN = _TO_SERIES @ chebyshev.chebval(1, chebyshev.chebint(np.eye(TERMS), lbnd=-1)) / 2
_MOST_PANELS = 2**14
_NOISE, _PANELS_IN_NOISE = 1e-6, 256
"""Errors below the first that this many panels do not lower are the function's own."""


class Panels(NamedTuple):
    """Adjacent panels, ascending.

    Attributes:
        lows: Their lower ends.
        highs: Their upper ends.
        series: A row of Chebyshev coefficients for each.
        sizes: The integral of the absolute value over each.
        errors: That of the fit's error.
    """

    lows: Floats
    highs: Floats
    series: Floats
    sizes: Floats
    errors: Floats


class Octave(NamedTuple):
    """The panels from an age to its double, and whether the first ones were too wide."""

    panels: Panels
    is_rough: bool


def joined(parts: list[Panels]) -> Panels:
    """Return all these panels, ascending."""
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
    function: Callable[[Floats], Floats], low: float, high: float, below: float, tol: float
) -> Octave:
    """Halve panels until each leaves `tol` of the function's mean up to there.

    `below` is the integral of its absolute value up to `low`.
    """
    edges = np.linspace(low, high, _PANELS_IN_OCTAVE + 1)
    panels, done = _fit(function, edges[:-1], edges[1:]), []
    size, last_error = below + panels.sizes.sum(), np.inf
    allowed = tol * size / (2 * _PANELS_IN_OCTAVE)
    while (failed := panels.errors > allowed).any():
        error, count = panels.errors[failed].sum(), failed.sum()
        is_noise = count > _PANELS_IN_NOISE and last_error / 2 < error < _NOISE * size
        if is_noise or count > _MOST_PANELS:
            break
        done.append(Panels(*(column[~failed] for column in panels)))
        lows, highs = panels.lows[failed], panels.highs[failed]
        middles, last_error = (lows + highs) / 2, error
        panels = _fit(function, np.append(lows, middles), np.append(middles, highs))
        # At a jump, halving ends with the last bit of the age.
        panels.errors[panels.highs - panels.lows < 16 * np.spacing(high)] = 0.0
    whole = joined([*done, panels])
    # An estimate that meets the tolerance is far above the true error.
    whole.errors[whole.errors <= allowed] = 0.0
    return Octave(whole, bool(done))
