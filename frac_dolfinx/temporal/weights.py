"""Integrals of age^(-a) e^(-λ age) against a history's piecewise polynomial time derivative.

The age is t - τ, and λ is `tempering`. Step j ended `end_ages[j]` ago and lasted `widths[j]`. With
σ running backwards over the step from 0 to 1, the derivative times the step's width is
Σ stencils[j, q, m] σ^q increment_(j-m). Gauss rules are used because the closed forms lose digits
to cancellation on short steps far in the past.
"""

import math

import numpy as np
from scipy.special import roots_sh_legendre

from ..common.arrays import Floats, Ints
from ..numerics.jit import allocating_helper, compiled, helper, inlined
from ..numerics.power import set_powers

_POINTS, _WEIGHTS = roots_sh_legendre(12)
"""The 12-point Gauss-Legendre rule on (0, 1) that is applied on each panel of a past step."""
_PANEL_RATIO = 2.5
"""The largest ratio of the ages at a panel's two ends, for which the Gauss rule integrates age^(-a)
to rounding error."""
_PANEL_DECAY = 8.0
"""The largest λ times panel width, for which the Gauss rule integrates e^(-λ age) to rounding
error."""
_NEGLIGIBLE_DECAY = 40.0
"""Where x = λ (t - τ) exceeds this value, the tempering factor e^(-x) is negligible, and the
quadrature does not resolve it."""


@inlined
def _panel_end(low: float, age: float, width: float, tempering: float) -> float:
    high = min(low * _PANEL_RATIO + (_PANEL_RATIO - 1) * age / width, 1.0)
    if tempering and low * width * tempering < _NEGLIGIBLE_DECAY:
        return min(high, low + _PANEL_DECAY / (width * tempering))
    return high


@allocating_helper
def _quadrature(
    end_ages: Floats, widths: Floats, delay: float, tempering: float
) -> tuple[Ints, Floats]:
    """Return composite Gauss rules on past time steps, for integrals of a memory kernel.

    Step j lasted `widths[j]` and ended `end_ages[j]` ago. Its rule is for σ in (0, 1), where a time
    `delay` from now the age t - τ is end_ages[j] + delay + σ widths[j].

    Returns:
        `starts`, such that step j has the points starts[j]:starts[j + 1], and an array whose three
        rows hold the points' ages, their σ, and their weights times e^(-tempering age).
    """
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
def _mean_decay(s: float, x: float) -> float:
    """Return s ∫₀¹ σ^(s - 1) e^(-xσ) dσ, a weighted mean of e^(-xσ)."""
    if x > _NEGLIGIBLE_DECAY + 2 * s:
        return math.gamma(s + 1) * x**-s
    total, term, n = 1.0, 1.0, 0
    while term > 1e-17 * total:
        n += 1
        term *= x / (s + n)
        total += term
    return total * math.exp(-x)


@helper
def _set_newest_moments(a: float, dt: float, tempering: float, moments: Floats) -> None:
    # Write 1 / Γ(1 - a) as (1 - a) / Γ(2 - a), which avoids the pole of Γ at a = 1.
    leading = dt**-a / math.gamma(2 - a)
    for q in range(len(moments)):
        moments[q] = leading * (1 - a) / (q + 1 - a) if q else leading
        if tempering:
            moments[q] *= _mean_decay(q + 1 - a, tempering * dt)


@compiled
def newest_moments(a: float, dt: float, tempering: float, count: int) -> Floats:
    """Return ∫₀¹ k(σ dt) σ^q dσ for each q < `count`, followed by k(dt).

    The kernel is k(age) = age^(-a) e^(-tempering age) / Γ(1 - a).
    """
    result = np.empty(count + 1)
    _set_newest_moments(a, dt, tempering, result[:count])
    result[count] = (1 - a) / math.gamma(2 - a) * dt**-a * math.exp(-tempering * dt)
    return result


@compiled
def as_quadrature(
    end_ages: Floats, widths: Floats, stencils: Floats, tempering: float
) -> tuple[Floats, Floats]:
    """Return a quadrature rule (ages, M) for a variable's memory integral over past steps.

    With s = t - τ, and w = M @ (the variable y's increments in these steps), Σ_i w[i] k(ages[i])
    approximates ∫ k(s) e^(-tempering s) y'(τ) dτ for a smooth kernel k.

    Args:
        end_ages: The time since the end of each step, oldest step first.
        widths: The size of each step.
        stencils: On step j, widths[j] y' = Σ stencils[j, q, m] σ^q increment_(j-m), where σ runs
            from 0 at the step's end to 1 at its start.
        tempering: The rate of the exponential factor on the kernel.
    """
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
def stencil_size(stencil: Floats, stencils: Floats) -> int:
    """Return the highest degree of the interpolants in time on the new step and the past steps.

    `stencil` is the new step's matrix from `derivative_stencil`, and `stencils` stacks those of the
    past steps. For degree n, only the leading n rows and columns of a matrix are nonzero.
    """
    size = len(stencil)
    while size > 1 and not stencil[size - 1, 0]:
        for step in range(len(stencils)):
            if stencils[step, size - 1, 0]:
                return size
        size -= 1
    return size


@compiled
def operator_weights(
    orders: Floats,
    dt: float,
    stencil: Floats,
    node_ages: Floats,
    end_ages: Floats,
    widths: Floats,
    stencils: Floats,
    tempering: float,
    since_compression: float,
) -> Floats:
    """Return weights that evaluate fractional operators of a variable y after a new time step.

    Row k, for a = orders[k], gives ∫ s^(-a) e^(-tempering s) y'(τ) dτ / Γ(1 - a), with the age s =
    t - τ. Its entries multiply, in turn: the value of y before the step, the vector at each node of
    the compressed history, the increment of y in each past step, and the new increment.

    Args:
        orders: The order of each operator. 0 gives the new value of y, and NaN a row of zeros.
        dt: The size of the new step.
        stencil: The new step's matrix from `derivative_stencil`, which gives y' from increments.
        node_ages: The ages, before the new step, of the nodes of the quadrature rule that replaces
            the distant past (the compressed history).
        end_ages: The ages, before the new step, of the ends of the uncompressed past steps.
        widths: The sizes of those steps, oldest first.
        stencils: Their matrices from `derivative_stencil`.
        tempering: The rate of the exponential factor on the kernel.
        since_compression: The time since the last compression. The vectors at the nodes include the
            exponential factor only up to then.
    """
    first, steps, size = 1 + len(node_ages), len(widths), stencil_size(stencil, stencils)
    weights = np.zeros((len(orders), first + steps + 1))
    # Only fractional derivatives and integrals need quadrature over the past steps.
    past_steps = steps if np.any((orders < 0) | (orders % 1 > 0)) else 0
    starts, points = _quadrature(end_ages[:past_steps], widths[:past_steps], dt, tempering)
    decay = math.exp(-tempering * (since_compression + dt))
    values, moments = np.empty(starts[-1]), np.empty(size)
    for k in range(len(orders)):
        a = orders[k]
        if a == 0:
            weights[k, 0] = weights[k, -1] = 1.0
        if a == 0 or math.isnan(a):
            continue
        scale = (1 - a) / math.gamma(2 - a)
        set_powers(-a, decay * scale, node_ages + dt, weights[k, 1:], first - 1)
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
                    coefficient = stencils[j, q, lag] if j < steps else stencil[q, lag]
                    weights[k, first + j - lag] += moments[q] * coefficient
    return weights
