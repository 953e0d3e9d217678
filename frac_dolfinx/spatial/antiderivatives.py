"""The kernel of a one-sided derivative, its antiderivatives, and their means over simplices.

G_k(z) = scale · z^(k - 1 - a) / Γ(k - a) for z > 0, and 0 elsewhere. G_0 is the kernel of the left
derivative of order a, and G_k' = G_(k-1). The Riesz scale -1 / (2 cos(πa / 2)) has a pole at a = 1.
Near that pole, the polynomial that G_k becomes at a = 1 is subtracted. This changes no entry: the
polynomial represents the first derivative, which cancels between left and right.

For kernels that are not power laws, `kernels.line` tabulates the G_k.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import factorial, rgamma

from ..common.arrays import Floats
from ..numerics.cubics import NO_TABLE, CubicTable, at_point
from ..numerics.jit import helper, inlined, larger, smaller
from ..numerics.kernel import DistanceKernel, has_table
from ..numerics.power import power_minus

NEAR_POLE = 0.05
"""If a kernel's exponent is this close to a pole of its normalising constant, a polynomial that
does not affect the matrix is subtracted from the kernel, to avoid cancellation."""

_MAX_TERMS = 56
"""The maximum number of terms in a Taylor series of an antiderivative G_k."""
_MAX_ANTIDERIVATIVE = 9
"""The highest k for which the coefficients of the antiderivative G_k are stored."""
_CLUSTERED = 0.15
"""If the arguments z of a divided difference of the antiderivative G_k differ by less than this
fraction of the smallest z, a Taylor series replaces the divided difference, which would lose digits
to cancellation."""
_SIMPLEX_MOMENTS = np.array([factorial(m) / factorial(np.arange(_MAX_TERMS) + m) for m in range(4)])
"""Entry [m, n] is m! / (m + n)!. When a Taylor series is averaged over an m-simplex, this is the
weight of the term with the nth derivative."""


class Antiderivatives(NamedTuple):
    """A 1D kernel G_0 and its repeated antiderivatives G_k. A negative k means a derivative.

    G_k' = G_(k-1), and G_k(z) = 0 for z <= 0. For a power law and z > 0,
    G_k(z) = z^(k - 2) (factors[k] (z^exponent - offset) + shifts[k]). There `exponent` is 1 minus
    the order of the fractional derivative. `offset` and `shifts` are zero, except for a Riesz
    derivative of order near 1, where they subtract a polynomial to avoid cancellation.

    Attributes:
        kernel: G_0, as a function of z².
        at_zero: The limit of G_2 at z = 0, which enters the diagonal matrix entries of the two end
            points of a 1D mesh. If it is NaN, those two entries are set to zero.
        table: If `kernel` is tabulated, G_k / z^(k - 2) for k >= 0, as functions of z².
        rate: The tempering rate, for G_0 ∝ z^(exponent - 2) e^(-rate z). Derivatives of a tabulated
            G_0 need it.
        horizon: The distance beyond which G_0 vanishes.
        roughness: The factor by which quadrature panels must be narrower than for a power law.
        pieces: The number of intervals into which each doubling of z² must be split, so that a
            tabulated G_0 is as smooth as a polynomial on each interval; 0 for a power law.
    """

    exponent: float
    offset: float
    factors: Floats
    shifts: Floats
    kernel: DistanceKernel
    at_zero: float
    table: CubicTable = NO_TABLE
    rate: float = 0.0
    horizon: float = math.inf
    roughness: float = 1.0
    pieces: int = 0


def riesz_weight(order: float) -> float:
    """Return -1 / (2 cos(π order / 2)), the weight of each side in the Riesz derivative."""
    return -0.5 / math.sin(math.pi * (1 - order or 1e-30) / 2)


def antiderivatives(order: float, riesz: bool) -> Antiderivatives:
    """Return the kernel G_0 of the left derivative of this order, and its antiderivatives G_k.

    G_k(z) = z^(k - 1 - order) / Γ(k - order) for z > 0. With `riesz`, it is multiplied by -1 / (2
    cos(π order / 2)). Near that factor's pole at order 1, a polynomial is also subtracted, whose
    contributions to the left and the right derivative cancel.
    """
    epsilon = 1 - order or 1e-30
    scale = riesz_weight(order) if riesz else 1.0
    offset = float(riesz and abs(epsilon) < NEAR_POLE)
    factors, shifts = np.zeros((2, _MAX_ANTIDERIVATIVE + 1 + _MAX_TERMS))
    factors[2] = scale * rgamma(1 + epsilon)
    for k in range(3, _MAX_ANTIDERIVATIVE + 1):
        factors[k] = factors[k - 1] / (k - order - 1)
        shifts[k] = -offset * factors[k] * math.expm1(np.log1p(epsilon / np.arange(1, k - 1)).sum())
    for k in range(1, -_MAX_TERMS, -1):
        factors[k] = factors[k + 1] * (k - 1 + epsilon)
        shifts[k] = offset * factors[k]
    kernel = DistanceKernel(epsilon / 2 - 1, float(factors[0]))
    # The kernel's second antiderivative G_2(z) ∝ z^(1 - order) tends to 0 at z = 0 only for orders
    # below 1. NaN marks the other orders, and those within NEAR_POLE of 1.
    at_zero = 0.0 if order <= 1 - NEAR_POLE else math.nan
    return Antiderivatives(epsilon, offset, factors, shifts, kernel, at_zero)


def tabulated_antiderivatives(
    table: CubicTable, kernel: DistanceKernel, at_zero: float
) -> Antiderivatives:
    """Return the antiderivatives G_k of a kernel G_0 that has no closed form, from a table.

    Args:
        table: Row k holds G_k(z) / z^(k - 2), as a function of the squared distance z².
        kernel: G_0, as a function of z².
        at_zero: The limit of G_2 at z = 0, or NaN to zero the diagonal matrix entries that need it.
    """
    zeros = np.zeros(_MAX_ANTIDERIVATIVE + 1 + _MAX_TERMS)
    return Antiderivatives(0.0, 0.0, zeros, zeros, kernel, at_zero, table)


@inlined
def _integer_power(z: float, n: int) -> float:
    result = 1.0
    for _ in range(n):
        result *= z
    return result


@inlined
def antiderivative(G: Antiderivatives, k: int, z: float) -> float:
    """Return the kth antiderivative G_k(z) of the kernel, for k >= 2."""
    if z <= 0:
        return 0.0
    if has_table(G.kernel):
        return _integer_power(z, k - 2) * at_point(G.table, k, z * z)
    power = power_minus(z, G.exponent, G.offset)
    return _integer_power(z, k - 2) * (G.factors[k] * power + G.shifts[k])


@inlined
def _tempered_recurrence(
    G: Antiderivatives, k: int, z: float, above: float, two_above: float
) -> float:
    """Return a scaled derivative of a tempered kernel, by a three-term recurrence.

    The result is g_k = G_k / z^(k - 2), where k < 0 and G_k is the kernel's derivative of order -k.
    `above` is g_(k+1), and `two_above` is g_(k+2).
    """
    return (k - 1 + G.exponent - G.rate * z) * above + G.rate * z * (k + 1) * two_above


@inlined
def taylor_mean(
    G: Antiderivatives, k: int, z: Floats, start: int, count: int, centre: float, first: int
) -> float:
    """Return the mean over a simplex of a Taylor series of the kernel's kth antiderivative G_k.

    The series is Σ G_(k-n)(centre) (z - centre)^n / n! over n >= `first`, where G_(k-n) is the nth
    derivative of G_k. So first = 0 gives the mean of G_k(z) itself.

    The simplex has `count` vertices (2 to 4). The distance z is linear on it, with the vertex
    values z[start:start + count], which must be close to `centre` > 0 for the series to converge.
    """
    inverse = 1 / centre
    u0 = (z[start] - centre) * inverse
    u1 = (z[start + 1] - centre) * inverse
    u2 = (z[start + 2] - centre) * inverse if count > 2 else 0.0
    u3 = (z[start + 3] - centre) * inverse if count > 3 else 0.0
    spread = larger(larger(abs(u0), abs(u1)), larger(abs(u2), abs(u3)))
    power = 0.0 if has_table(G.kernel) else power_minus(centre, G.exponent, G.offset)
    h0 = h1 = h2 = h3 = term_bound = 1.0
    total = derivative = previous = 0.0
    for n in range(_MAX_TERMS):
        if not has_table(G.kernel):
            derivative = G.factors[k - n] * power + G.shifts[k - n]
        elif n <= k:
            derivative = at_point(G.table, k - n, centre * centre)
        else:
            derivative, previous = (
                _tempered_recurrence(G, k - n, centre, derivative, previous),
                derivative,
            )
        if n >= first:
            total += derivative * _SIMPLEX_MOMENTS[count - 1, n] * h3
            term_bound *= spread
            if term_bound < 1e-15:
                break
        h0 *= u0
        h1 = h0 + u1 * h1
        h2 = h1 + u2 * h2
        h3 = h2 + u3 * h3
    return _integer_power(centre, k - 2) * total


@helper
def simplex_mean(G: Antiderivatives, k: int, z: Floats, count: int, table: Floats) -> float:
    """Return the mean of the kernel's kth antiderivative G_k(z) over a simplex.

    The distance z is linear on the simplex. z[:count] >= 0 holds its values at the `count`
    vertices, and is sorted in place. By the Hermite-Genocchi formula, the mean is (count - 1)!
    times the divided difference of G_(k+count-1) at those values. `table` is scratch space for
    `count` numbers.
    """
    for i in range(1, count):
        for j in range(i, 0, -1):
            z[j - 1], z[j] = smaller(z[j - 1], z[j]), larger(z[j - 1], z[j])
    last = count - 1
    clustered = z[last] - z[0] <= _CLUSTERED * z[0]
    if not clustered:
        for i in range(count):
            table[i] = antiderivative(G, k + last, z[i])
    for span in range(last if clustered else 1, count):
        for i in range(count - span):
            low, high = z[i], z[i + span]
            if high - low > _CLUSTERED * low:
                table[i] = span * (table[i + 1] - table[i]) / (high - low)
            elif high > 0:
                table[i] = taylor_mean(G, k + last - span, z, i, span + 1, (low + high) / 2, 0)
    return table[0] if z[last] > 0 else 0.0


@helper
def clustered_means(G: Antiderivatives, z: Floats, corners: int, count: int, out: Floats) -> None:
    """Set out[p] to the mean of the kernel's fourth antiderivative G_4(z) over simplex p.

    There are `count` simplices, each with `corners` vertices (2 or 3). The distance z is linear on
    simplex p, with the vertex values z[:corners, p]. The mean comes from a Taylor series about the
    centroid's z, so out[p] is NaN if z at a vertex differs from that by 20% or more.
    """
    if has_table(G.kernel):
        _tempered_means(G, z, corners, count, out)
        return
    moments, factors, shifts = _SIMPLEX_MOMENTS[corners - 1], G.factors, G.shifts
    zeroth, second, third = factors[4], factors[2] * moments[2], factors[1] * moments[3]
    shift, is_triangle, vertex_weight = shifts[4], corners == 3, 1 / corners
    for p in range(count):
        centre = (z[0, p] + z[1, p] + (z[2, p] if is_triangle else 0.0)) * vertex_weight
        inverse = 1 / centre
        u0, u1 = (z[0, p] - centre) * inverse, (z[1, p] - centre) * inverse
        u2 = -u0 - u1 if is_triangle else 0.0
        # u0, u1 and u2 are the relative deviations of z at the vertices from z at the centroid.
        # They sum to 0, so their complete symmetric polynomials h_n obey the recurrence
        # h_n = h_2 h_(n-2) + h_3 h_(n-3).
        h2, h3 = -(u0 * u1 + u2 * (u0 + u1)), u0 * u1 * u2
        oldest, older, old, tail = 0.0, h2, h3, third * h3
        for n in range(4, 16):
            oldest, older, old = older, old, h2 * older + h3 * oldest
            tail += factors[4 - n] * moments[n] * old
        power = power_minus(centre, G.exponent, G.offset)
        mean = (
            centre * centre * (power * (zeroth + second * h2) + shift + (power + G.offset) * tail)
        )
        out[p] = mean if larger(larger(abs(u0), abs(u1)), abs(u2)) < 0.2 else np.nan


@helper
def _tempered_means(G: Antiderivatives, z: Floats, corners: int, count: int, out: Floats) -> None:
    moments, is_triangle, vertex_weight = _SIMPLEX_MOMENTS[corners - 1], corners == 3, 1 / corners
    for p in range(count):
        centre = (z[0, p] + z[1, p] + (z[2, p] if is_triangle else 0.0)) * vertex_weight
        inverse, square = 1 / centre, centre * centre
        u0, u1 = (z[0, p] - centre) * inverse, (z[1, p] - centre) * inverse
        u2 = -u0 - u1 if is_triangle else 0.0
        spread = larger(larger(abs(u0), abs(u1)), abs(u2))
        if not spread < 0.2:
            out[p] = np.nan
            continue
        h2, h3 = -(u0 * u1 + u2 * (u0 + u1)), u0 * u1 * u2
        tail = moments[2] * h2 * at_point(G.table, 2, square)
        tail += moments[3] * h3 * at_point(G.table, 1, square)
        oldest, older, old, term_bound = 0.0, h2, h3, spread**4
        derivative, previous = at_point(G.table, 0, square), 0.0
        for n in range(4, 18):
            oldest, older, old = older, old, h2 * older + h3 * oldest
            tail += derivative * moments[n] * old
            term_bound *= spread
            if term_bound < 1e-15:
                break
            derivative, previous = (
                _tempered_recurrence(G, 3 - n, centre, derivative, previous),
                derivative,
            )
        out[p] = square * (at_point(G.table, 4, square) + tail)
