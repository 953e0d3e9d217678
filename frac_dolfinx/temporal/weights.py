"""Integrals of age^(-a) against the piecewise polynomial slope of a history.

Step j ended `end_ages[j]` ago and lasted `widths[j]`. With σ running backwards over it from 0 to
1, its slope times its width is Σ stencils[j, q, m] σ^q increment_(j-m). Gauss rules, unlike the
closed forms, lose no digits on old steps, however short.
"""

import math

import numpy as np
from scipy.special import roots_sh_legendre

from ..common.arrays import Floats, Ints
from ..numerics.jit import allocating_helper, compiled
from ..numerics.power import Kernel, evaluate

_POINTS, _WEIGHTS = roots_sh_legendre(12)
# That rule is exact to rounding over ages that differ by no more than this factor.
_PANEL_RATIO = 2.5


@allocating_helper
def _quadrature(end_ages: Floats, widths: Floats, delay: float) -> tuple[Ints, Floats]:
    """Return where each step's points start, and their rows age, σ and weight, after `delay`."""
    starts = np.zeros(len(widths) + 1, np.int64)
    for j in range(len(widths)):
        ratio = widths[j] / (end_ages[j] + delay)
        panels = (
            1 if ratio < _PANEL_RATIO - 1 else int(math.log1p(ratio) / math.log(_PANEL_RATIO)) + 1
        )
        starts[j + 1] = starts[j] + panels * len(_POINTS)
    points = np.empty((3, starts[-1]))
    for j in range(len(widths)):
        age, low = end_ages[j] + delay, 0.0
        for start in range(starts[j], starts[j + 1], len(_POINTS)):
            high = min(low * _PANEL_RATIO + (_PANEL_RATIO - 1) * age / widths[j], 1.0)
            for g in range(len(_POINTS)):
                sigma = low + (high - low) * _POINTS[g]
                points[0, start + g], points[1, start + g] = age + sigma * widths[j], sigma
                points[2, start + g] = (high - low) * _WEIGHTS[g]
            low = high
    return starts, points


@compiled
def as_masses(end_ages: Floats, widths: Floats, stencils: Floats) -> tuple[Floats, Floats]:
    """Return ages, and the matrix that turns the steps' increments into masses at those ages."""
    starts, points = _quadrature(end_ages, widths, 0.0)
    matrix = np.zeros((starts[-1], len(widths)))
    for j in range(len(widths)):
        for point in range(starts[j], starts[j + 1]):
            weight = points[2, point]
            for q in range(stencils.shape[1]):
                for lag in range(min(stencils.shape[2], j + 1)):
                    matrix[point, j - lag] += weight * stencils[j, q, lag]
                weight *= points[1, point]
    return points[0], matrix


@compiled
def operator_weights(
    orders: Floats,
    dt: float,
    stencil: Floats,
    mass_ages: Floats,
    end_ages: Floats,
    widths: Floats,
    stencils: Floats,
) -> Floats:
    """Return each operator's weights of the value, the masses, the increments and the new one.

    An order a gives ∫ age^(-a) / Γ(1 - a) d(value) after a further step `dt` with this stencil.
    Order 0 gives the new value, and NaN nothing.
    """
    first, steps, size = 1 + len(mass_ages), len(widths), len(stencil)
    weights = np.zeros((len(orders), first + steps + 1))
    starts, points = _quadrature(end_ages, widths, dt)
    values, moments = np.empty(starts[-1]), np.empty(size)
    for k in range(len(orders)):
        a = orders[k]
        if a == 0:
            weights[k, 0] = weights[k, -1] = 1.0
        if a == 0 or math.isnan(a):
            continue
        # Written so, the factor 1 / Γ(1 - a) is simply 0 at order 1.
        leading = 1 / math.gamma(2 - a)
        scale = (1 - a) * leading
        for m in range(len(mass_ages)):
            weights[k, 1 + m] = scale * (mass_ages[m] + dt) ** -a
        evaluate(Kernel(-a, scale, 0.0, 0.0), points[0], values, len(values))
        for j in range(steps + 1):
            if j < steps:
                for q in range(size):
                    total = 0.0
                    for point in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
                        values[point] *= points[1 if q else 2, point]
                        total += values[point]
                    moments[q] = total
            else:
                for q in range(size):
                    moments[q] = dt**-a * (scale / (q + 1 - a) if q else leading)
            for lag in range(min(size, j + 1)):
                for q in range(size):
                    own = stencils[j, q, lag] if j < steps else stencil[q, lag]
                    weights[k, first + j - lag] += moments[q] * own
    return weights
