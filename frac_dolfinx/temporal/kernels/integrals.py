"""Integrals of a tabulated kernel against the slope of a history. Compare `weights`."""

from typing import NamedTuple

import numpy as np
from scipy.special import roots_sh_legendre

from ...common.arrays import Floats
from ...numerics.jit import compiled, helper, inlined
from ...numerics.simd import WIDTH, Lanes, like, load, total
from ..stencils import MAX_DEGREE
from ..weights import degree_of
from .panels import TERMS

POWERS = MAX_DEGREE + 1
"""The powers of σ in the slope of a step, with its bubble."""
_POINTS, _WEIGHTS = roots_sh_legendre(WIDTH)


class Table(NamedTuple):
    """A kernel on panels.

    Attributes:
        edges: The ends of the panels, ascending.
        series: A row of Chebyshev coefficients for each panel.
        below: For each edge and power q, the integral of kernel · (age / edge)^q from 0 to it.
    """

    edges: Floats
    series: Floats
    below: Floats


@helper
def _panel(edges: Floats, age: float) -> int:
    low, high = 0, len(edges) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if edges[middle] <= age else (low, middle)
    return low


@inlined
def _value(edges: Floats, series: Floats, panel: int, age: Lanes) -> Lanes:
    x = 2 * (age - edges[panel]) / (edges[panel + 1] - edges[panel]) - 1
    # The even and the odd terms are series in T₂(x), and their recurrences run side by side.
    twice, zero = 4 * x * x - 2, like(x, 0.0)
    even, even_before, odd, odd_before = zero, zero, zero, zero
    for k in range(TERMS - 2, -1, -2):
        even, even_before = series[panel, k] - even_before + twice * even, even
        odd, odd_before = series[panel, k + 1] - odd_before + twice * odd, odd
    return even - twice / 2 * even_before + x * (odd - odd_before)


@helper
def _add_moments(
    edges: Floats, series: Floats, age: float, width: float, start: float, moments: Floats
) -> None:
    """Add the integrals of kernel(age + σ width) σ^q over σ from `start` to 1."""
    panel, low = _panel(edges, age + start * width), start
    while low < 1:
        high = 1.0 if panel == len(series) - 1 else min((edges[panel + 1] - age) / width, 1.0)
        sigma = low + (high - low) * load(_POINTS, 0)
        terms = (high - low) * load(_WEIGHTS, 0) * _value(edges, series, panel, age + sigma * width)
        for q in range(len(moments)):
            moments[q] += total(terms)
            terms *= sigma
        panel, low = panel + 1, high


@helper
def _set_newest_moments(
    edges: Floats, series: Floats, below: Floats, dt: float, moments: Floats
) -> None:
    panel = _panel(edges, dt)
    for q in range(len(moments)):
        moments[q] = below[panel, q] * (edges[panel] / dt) ** q / dt
    _add_moments(edges, series, 0.0, dt, edges[panel] / dt, moments)


@compiled
def accumulate(edges: Floats, series: Floats, tail: float) -> Floats:
    """Return a table's `below`, given the integral up to its first edge."""
    below, moments = np.zeros((len(edges), POWERS)), np.empty(POWERS)
    below[0, 0] = tail
    for panel in range(len(series)):
        ratio, moments[:] = edges[panel] / edges[panel + 1], 0.0
        ends = edges[panel : panel + 2]
        _add_moments(ends, series[panel : panel + 1], 0.0, ends[1], ratio, moments)
        for q in range(POWERS):
            below[panel + 1, q] = below[panel, q] * ratio**q + moments[q] * ends[1]
    return below


@compiled
def values(edges: Floats, series: Floats, ages: Floats, delays: Floats) -> Floats:
    """Return the kernel at each age after each delay, with a row for each delay."""
    result = np.empty((len(delays), len(ages)))
    for row in range(len(delays)):
        for column in range(len(ages)):
            age = ages[column] + delays[row]
            result[row, column] = _value(edges, series, _panel(edges, age), age)
    return result


@compiled
def newest_moments(edges: Floats, series: Floats, below: Floats, dt: float) -> Floats:
    """Return the integrals of kernel(σ dt) σ^q over σ from 0 to 1, and then kernel(dt)."""
    result = np.empty(POWERS + 1)
    _set_newest_moments(edges, series, below, dt, result[:POWERS])
    result[POWERS] = _value(edges, series, _panel(edges, dt), dt)
    return result


@compiled
def set_weights(
    weights: Floats,
    edges: Floats,
    series: Floats,
    below: Floats,
    dt: float,
    stencil: Floats,
    mass_ages: Floats,
    end_ages: Floats,
    widths: Floats,
    stencils: Floats,
) -> None:
    """Set a row as `operator_weights` has it, for ∫ kernel(age) d(value)."""
    first, steps, size = 1 + len(mass_ages), len(widths), degree_of(stencil, stencils)
    weights[:], moments = 0.0, np.empty(size)
    for m in range(len(mass_ages)):
        age = mass_ages[m] + dt
        weights[1 + m] = _value(edges, series, _panel(edges, age), age)
    for j in range(steps + 1):
        if j < steps:
            moments[:] = 0.0
            _add_moments(edges, series, end_ages[j] + dt, widths[j], 0.0, moments)
        else:
            _set_newest_moments(edges, series, below, dt, moments)
        own = stencils[j] if j < steps else stencil
        for lag in range(min(size, j + 1)):
            for q in range(size):
                weights[first + j - lag] += moments[q] * own[q, lag]
