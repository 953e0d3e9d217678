"""Integrals of a tabulated kernel against a history's piecewise polynomial time derivative.

The module `weights` has the same integrals for power-law kernels.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import roots_sh_legendre

from ...common.arrays import Floats
from ...numerics.jit import compiled, helper, inlined
from ...numerics.simd import WIDTH, SimdVector, like, load, total
from ..stencils import MAX_DEGREE
from ..weights import stencil_size
from .panels import TERMS

POWERS = MAX_DEGREE + 1
"""The number of moments ∫ kernel · σ^q dσ per time step, where σ in [0, 1] is the local time. It
suffices for the derivative of the highest-degree interpolant plus its truncation-error term."""
_POINTS, _WEIGHTS = roots_sh_legendre(WIDTH)
"""The Gauss-Legendre rule on (0, 1) for one panel, with as many points as fill a SIMD vector."""


class ChebyshevTable(NamedTuple):
    """A memory kernel as a piecewise Chebyshev series in the age t - τ.

    Attributes:
        edges: The ends of the panels, in ascending order.
        series: A row of Chebyshev coefficients for each panel.
        edge_moments: For each edge and power q, the integral of kernel · (age / edge)^q from age 0
            to that edge.
    """

    edges: Floats
    series: Floats
    edge_moments: Floats


@helper
def _panel_index(edges: Floats, age: float) -> int:
    low, high = 0, len(edges) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if edges[middle] <= age else (low, middle)
    return low


@inlined
def _kernel_value(edges: Floats, series: Floats, panel: int, age: SimdVector) -> SimdVector:
    x = 2 * (age - edges[panel]) / (edges[panel + 1] - edges[panel]) - 1
    # Clenshaw's recurrence, split into the even and the odd terms: both are series in T₂(x), so the
    # CPU can run the two recurrences in parallel.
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
    """Add ∫ k(age + σ width) σ^q dσ, from σ = `start` to 1, to each moments[q].

    The memory kernel k has the Chebyshev coefficients series[i] on (edges[i], edges[i + 1]).
    """
    panel, low = _panel_index(edges, age + start * width), start
    while low < 1:
        high = 1.0 if panel == len(series) - 1 else min((edges[panel + 1] - age) / width, 1.0)
        sigma = low + (high - low) * load(_POINTS, 0)
        terms = (
            (high - low)
            * load(_WEIGHTS, 0)
            * _kernel_value(edges, series, panel, age + sigma * width)
        )
        for q in range(len(moments)):
            moments[q] += total(terms)
            terms *= sigma
        panel, low = panel + 1, high


@helper
def _set_newest_moments(
    edges: Floats, series: Floats, edge_moments: Floats, dt: float, moments: Floats
) -> None:
    panel = _panel_index(edges, dt)
    for q in range(len(moments)):
        moments[q] = edge_moments[panel, q] * (edges[panel] / dt) ** q / dt
    _add_moments(edges, series, 0.0, dt, edges[panel] / dt, moments)


@compiled
def accumulate(edges: Floats, series: Floats, tail: float) -> Floats:
    """Return the matrix whose entry (i, q) is ∫ k(s) (s / edges[i])^q ds from 0 to edges[i].

    The memory kernel k has the Chebyshev coefficients series[i] on (edges[i], edges[i + 1]). The
    range below edges[0] contributes `tail`, the integral of k there, for q = 0, and is neglected
    for 0 < q < POWERS.
    """
    edge_moments, moments = np.zeros((len(edges), POWERS)), np.empty(POWERS)
    edge_moments[0, 0] = tail
    for panel in range(len(series)):
        ratio, moments[:] = edges[panel] / edges[panel + 1], 0.0
        ends = edges[panel : panel + 2]
        _add_moments(ends, series[panel : panel + 1], 0.0, ends[1], ratio, moments)
        for q in range(POWERS):
            edge_moments[panel + 1, q] = edge_moments[panel, q] * ratio**q + moments[q] * ends[1]
    return edge_moments


@compiled
def values(edges: Floats, series: Floats, ages: Floats, delays: Floats) -> Floats:
    """Return the matrix whose entry (i, j) is k(ages[j] + delays[i]).

    The memory kernel k has the Chebyshev coefficients series[n] on (edges[n], edges[n + 1]).
    """
    result = np.empty((len(delays), len(ages)))
    for row in range(len(delays)):
        for column in range(len(ages)):
            age = ages[column] + delays[row]
            result[row, column] = _kernel_value(edges, series, _panel_index(edges, age), age)
    return result


@compiled
def newest_moments(edges: Floats, series: Floats, edge_moments: Floats, dt: float) -> Floats:
    """Return ∫₀¹ k(σ dt) σ^q dσ for each q < POWERS, followed by k(dt).

    The first three arguments are the `ChebyshevTable` of the memory kernel k, and `dt` is the size
    of the newest time step.
    """
    result = np.empty(POWERS + 1)
    _set_newest_moments(edges, series, edge_moments, dt, result[:POWERS])
    result[POWERS] = _kernel_value(edges, series, _panel_index(edges, dt), dt)
    return result


@compiled
def set_weights(
    weights: Floats,
    edges: Floats,
    series: Floats,
    edge_moments: Floats,
    dt: float,
    stencil: Floats,
    node_ages: Floats,
    end_ages: Floats,
    widths: Floats,
    stencils: Floats,
) -> None:
    """Fill `weights` so that they evaluate ∫ k(t - τ) y'(τ) dτ after a new time step.

    Args:
        weights: The output. Its entries multiply, in turn: the value of the variable y before the
            step, the vector at each node of the compressed history, the increment of y in each past
            step, and the new increment.
        edges: The ends of the panels on which the memory kernel k is tabulated.
        series: The Chebyshev coefficients of k on each panel.
        edge_moments: The moments of k from 0 to each edge, from `accumulate`.
        dt: The size of the new step.
        stencil: The new step's matrix from `derivative_stencil`, which gives y' from increments.
        node_ages: The ages t - τ, before the new step, of the nodes of the quadrature rule that
            replaces the distant past (the compressed history).
        end_ages: The ages, before the new step, of the ends of the uncompressed past steps.
        widths: The sizes of those steps, oldest first.
        stencils: Their matrices from `derivative_stencil`.
    """
    first, steps, size = 1 + len(node_ages), len(widths), stencil_size(stencil, stencils)
    weights[:], moments = 0.0, np.empty(size)
    for m in range(len(node_ages)):
        age = node_ages[m] + dt
        weights[1 + m] = _kernel_value(edges, series, _panel_index(edges, age), age)
    for j in range(steps + 1):
        if j < steps:
            moments[:] = 0.0
            _add_moments(edges, series, end_ages[j] + dt, widths[j], 0.0, moments)
        else:
            _set_newest_moments(edges, series, edge_moments, dt, moments)
        step_stencil = stencils[j] if j < steps else stencil
        for lag in range(min(size, j + 1)):
            for q in range(size):
                weights[first + j - lag] += moments[q] * step_stencil[q, lag]
