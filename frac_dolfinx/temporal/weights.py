"""Integrals of age^(-a) e^(-tempering age) against the piecewise polynomial slope of a history.

Step j ended `end_ages[j]` ago and lasted `widths[j]`. With σ running backwards over it from 0 to
1, its slope times its width is Σ stencils[j, q, m] σ^q increment_(j-m). Gauss rules, unlike the
closed forms, lose no digits on old steps, however short.
"""

import math

import numpy as np
from scipy.special import roots_sh_legendre

from ..common.arrays import Floats, Ints
from ..numerics.jit import allocating_helper, compiled, helper, inlined
from ..numerics.power import set_powers

_POINTS, _WEIGHTS = roots_sh_legendre(12)
# That rule is exact to rounding over ages that differ by no more than this factor.
_PANEL_RATIO = 2.5
_PANEL_DECAY, _FADED = 8.0, 40.0
"""So it is over e^(-x) up to the first x. Beyond the second, the rest of a step does not count."""


@inlined
def _panel_end(low: float, age: float, width: float, tempering: float) -> float:
    high = min(low * _PANEL_RATIO + (_PANEL_RATIO - 1) * age / width, 1.0)
    if tempering and low * width * tempering < _FADED:
        return min(high, low + _PANEL_DECAY / (width * tempering))
    return high


@allocating_helper
def _quadrature(
    end_ages: Floats, widths: Floats, delay: float, tempering: float
) -> tuple[Ints, Floats]:
    """Return where each step's points start, and their rows age, σ and weight, after `delay`."""
    starts = np.zeros(len(widths) + 1, np.int64)
    for j in range(len(widths)):
        starts[j + 1], low = starts[j], 0.0
        while low < 1:
            low = _panel_end(low, end_ages[j] + delay, widths[j], tempering)
            starts[j + 1] += len(_POINTS)
    points = np.empty((3, starts[-1]))
    for j in range(len(widths)):
        age, low = end_ages[j] + delay, 0.0
        for start in range(starts[j], starts[j + 1], len(_POINTS)):
            high = _panel_end(low, age, widths[j], tempering)
            for g in range(len(_POINTS)):
                sigma = low + (high - low) * _POINTS[g]
                points[0, start + g], points[1, start + g] = age + sigma * widths[j], sigma
                points[2, start + g] = (high - low) * _WEIGHTS[g]
            low = high
    for point in range(starts[-1] if tempering else 0):
        points[2, point] *= math.exp(-tempering * points[0, point])
    return starts, points


@helper
def _faded(s: float, x: float) -> float:
    """Return the mean of e^(-xσ) over (0, 1), with the weight σ^(s - 1)."""
    if x > _FADED + 2 * s:
        return math.gamma(s + 1) * x**-s
    total, term, n = 1.0, 1.0, 0
    while term > 1e-17 * total:
        n += 1
        term *= x / (s + n)
        total += term
    return total * math.exp(-x)


@helper
def _set_newest_moments(a: float, dt: float, tempering: float, moments: Floats) -> None:
    # Written so, the factor 1 / Γ(1 - a) is simply 0 at order 1.
    leading = dt**-a / math.gamma(2 - a)
    for q in range(len(moments)):
        moments[q] = leading * (1 - a) / (q + 1 - a) if q else leading
        if tempering:
            moments[q] *= _faded(q + 1 - a, tempering * dt)


@compiled
def newest_moments(a: float, dt: float, tempering: float, count: int) -> Floats:
    """Return `count` integrals of kernel(σ dt) σ^q over σ from 0 to 1, and then kernel(dt)."""
    result = np.empty(count + 1)
    _set_newest_moments(a, dt, tempering, result[:count])
    result[count] = (1 - a) / math.gamma(2 - a) * dt**-a * math.exp(-tempering * dt)
    return result


@compiled
def as_masses(
    end_ages: Floats, widths: Floats, stencils: Floats, tempering: float
) -> tuple[Floats, Floats]:
    """Return ages, and the matrix that turns the steps' increments into masses, faded up to now."""
    starts, points = _quadrature(end_ages, widths, 0.0, tempering)
    matrix = np.zeros((starts[-1], len(widths)))
    for j in range(len(widths)):
        for point in range(starts[j], starts[j + 1]):
            weight = points[2, point]
            for q in range(stencils.shape[1]):
                for lag in range(min(stencils.shape[2], j + 1)):
                    matrix[point, j - lag] += weight * stencils[j, q, lag]
                weight *= points[1, point]
    return points[0], matrix


@helper
def degree_of(stencil: Floats, stencils: Floats) -> int:
    """Return how many rows and columns of these stencils are in use."""
    size = len(stencil)
    while size > 1 and not stencil[size - 1, 0]:
        for own in range(len(stencils)):
            if stencils[own, size - 1, 0]:
                return size
        size -= 1
    return size


@compiled
def operator_weights(
    orders: Floats,
    dt: float,
    stencil: Floats,
    mass_ages: Floats,
    end_ages: Floats,
    widths: Floats,
    stencils: Floats,
    tempering: float,
    since_masses: float,
) -> Floats:
    """Return each operator's weights of the value, the masses, the increments and the new one.

    An order a gives ∫ age^(-a) / Γ(1 - a) d(value) after a further step `dt` with this stencil.
    Order 0 gives the new value, and NaN nothing. The masses have faded up to `since_masses` ago.
    """
    first, steps, size = 1 + len(mass_ages), len(widths), degree_of(stencil, stencils)
    weights = np.zeros((len(orders), first + steps + 1))
    # The past counts only under a fractional order.
    past = steps if np.any((orders < 0) | (orders % 1 > 0)) else 0
    starts, points = _quadrature(end_ages[:past], widths[:past], dt, tempering)
    fading = math.exp(-tempering * (since_masses + dt))
    values, moments = np.empty(starts[-1]), np.empty(size)
    for k in range(len(orders)):
        a = orders[k]
        if a == 0:
            weights[k, 0] = weights[k, -1] = 1.0
        if a == 0 or math.isnan(a):
            continue
        scale = (1 - a) / math.gamma(2 - a)
        set_powers(-a, fading * scale, mass_ages + dt, weights[k, 1:], first - 1)
        set_powers(-a, scale, points[0], values, len(values))
        for j in range(steps if a == 1 else 0, steps + 1):
            if j < steps:
                for q in range(size):
                    total = 0.0
                    for point in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
                        values[point] *= points[1 if q else 2, point]
                        total += values[point]
                    moments[q] = total
            else:
                _set_newest_moments(a, dt, tempering, moments)
            for lag in range(min(size, j + 1)):
                for q in range(size):
                    own = stencils[j, q, lag] if j < steps else stencil[q, lag]
                    weights[k, first + j - lag] += moments[q] * own
    return weights
