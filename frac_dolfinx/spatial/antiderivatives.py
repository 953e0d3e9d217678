"""The kernel of a one-sided derivative, its antiderivatives, and their means over simplices.

G_k(z) = scale · z^(k - 1 - a) / Γ(k - a) for z > 0, and 0 elsewhere. G_0 is the kernel of the left
derivative of order a, and G_k' = G_(k-1). The Riesz scale -1 / (2 cos(πa / 2)) has a pole at
a = 1. Near it the polynomial that G_k becomes at a = 1 is subtracted: that is the kernel of the
first derivative, which cancels between left and right.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import factorial, rgamma

from ..common.arrays import Floats
from ..numerics.jit import helper, inlined, larger, smaller
from ..numerics.power import power_minus

NEAR_POLE = 0.05
"""Within this distance of a pole of its constant, a kernel is used with a polynomial removed."""

_TERMS = 56
_HIGHEST = 9
# Values closer than this fraction of their mean would cancel in a divided difference.
_CLUSTERED = 0.15
_SIMPLEX_MOMENTS = np.array([factorial(m) / factorial(np.arange(_TERMS) + m) for m in range(4)])


class Antiderivatives(NamedTuple):
    """G_k(z) = z^(k - 2) (factors[k] (z^exponent - offset) + shifts[k]); k may be negative."""

    exponent: float
    offset: float
    factors: Floats
    shifts: Floats


def antiderivatives(order: float, riesz: bool) -> Antiderivatives:
    """Return the family for the left derivative, with the scale 1 or that of `Riesz`."""
    epsilon = 1 - order or 1e-30
    scale = -0.5 / math.sin(math.pi * epsilon / 2) if riesz else 1.0
    offset = float(riesz and abs(epsilon) < NEAR_POLE)
    factors, shifts = np.zeros((2, _HIGHEST + 1 + _TERMS))
    factors[2] = scale * rgamma(1 + epsilon)
    for k in range(3, _HIGHEST + 1):
        factors[k] = factors[k - 1] / (k - order - 1)
        shifts[k] = -offset * factors[k] * math.expm1(np.log1p(epsilon / np.arange(1, k - 1)).sum())
    for k in range(1, -_TERMS, -1):
        factors[k] = factors[k + 1] * (k - 1 + epsilon)
        shifts[k] = offset * factors[k]
    return Antiderivatives(epsilon, offset, factors, shifts)


@inlined
def _whole_power(z: float, n: int) -> float:
    result = 1.0
    for _ in range(n):
        result *= z
    return result


@inlined
def antiderivative(G: Antiderivatives, k: int, z: float) -> float:
    """Return G_k(z), for k >= 2."""
    if z <= 0:
        return 0.0
    power = power_minus(z, G.exponent, G.offset)
    return _whole_power(z, k - 2) * (G.factors[k] * power + G.shifts[k])


@inlined
def taylor_mean(
    G: Antiderivatives, k: int, z: Floats, start: int, count: int, centre: float, first: int
) -> float:
    """Return the mean of G_k's Taylor series about `centre`, from the term `first` on.

    The mean is over a simplex on which the argument is linear, with z[start:start + count] at
    the vertices. A power's mean is a complete symmetric polynomial of those.
    """
    inverse = 1 / centre
    u0 = (z[start] - centre) * inverse
    u1 = (z[start + 1] - centre) * inverse
    u2 = (z[start + 2] - centre) * inverse if count > 2 else 0.0
    u3 = (z[start + 3] - centre) * inverse if count > 3 else 0.0
    reach = larger(larger(abs(u0), abs(u1)), larger(abs(u2), abs(u3)))
    power = power_minus(centre, G.exponent, G.offset)
    h0 = h1 = h2 = h3 = size = 1.0
    total = 0.0
    for n in range(_TERMS):
        if n >= first:
            derivative = G.factors[k - n] * power + G.shifts[k - n]
            total += derivative * _SIMPLEX_MOMENTS[count - 1, n] * h3
            size *= reach
            if size < 1e-15:
                break
        h0 *= u0
        h1 = h0 + u1 * h1
        h2 = h1 + u2 * h2
        h3 = h2 + u3 * h3
    return _whole_power(centre, k - 2) * total


@helper
def simplex_mean(G: Antiderivatives, k: int, z: Floats, count: int, table: Floats) -> float:
    """Return the mean of G_k over a simplex with the values z[:count] >= 0, which get sorted.

    It is a divided difference of a higher antiderivative (the Hermite-Genocchi formula).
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
    """Set out[p] to the mean of G_4 on the segment or triangle z[:, p], or NaN if z varies much.

    This is `taylor_mean` about the centroid with a fixed number of terms, so that it vectorises.
    """
    moments, factors, shifts = _SIMPLEX_MOMENTS[corners - 1], G.factors, G.shifts
    zeroth, second, third = factors[4], factors[2] * moments[2], factors[1] * moments[3]
    shift, is_triangle, share = shifts[4], corners == 3, 1 / corners
    for p in range(count):
        centre = (z[0, p] + z[1, p] + (z[2, p] if is_triangle else 0.0)) * share
        inverse = 1 / centre
        u0, u1 = (z[0, p] - centre) * inverse, (z[1, p] - centre) * inverse
        u2 = -u0 - u1 if is_triangle else 0.0
        # As the u add up to zero, h_n = h_2 h_(n-2) + h_3 h_(n-3).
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
