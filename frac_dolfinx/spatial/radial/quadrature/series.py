"""The mean of a power-law kernel over two well-separated segments, by a binomial series.

Let d be the vector between the midpoints, and d + z the vector between two points. The squared
distance is |d|² (1 + L + Q), where L = 2 d·z / |d|² and Q = |z|² / |d|². The series is taken to
order 6 in z, so only one power is evaluated. Triangles have no such series here, because it would
cost as much as an equally accurate Gauss rule.
"""

import numpy as np

from ....common.arrays import Floats
from ....numerics.jit import inlined
from ....numerics.kernel import DistanceKernel
from ....numerics.power import power_minus
from ....numerics.simd import SimdVector

type Vector = tuple[SimdVector, SimdVector, SimdVector]
"""The three coordinates of `WIDTH` points, as one SIMD vector per coordinate."""


def series_distances(errors: Floats) -> Floats:
    """Return the distances between two segments at which the binomial series has these `errors`.

    The series gives a power-law kernel's mean over the two segments. The distances are between the
    midpoints, in half lengths of a segment.
    """
    return 2 * (45 * errors) ** (-1 / 8)


def binomials(kernel: DistanceKernel) -> tuple[float, ...]:
    """Return the binomial coefficients (p choose 0 to 6), for a kernel that grows as (r²)^p."""
    factors = (kernel.exponent + (bool(kernel.linear) - np.arange(6))) / np.arange(1, 7)
    return (1.0, *np.cumprod(factors).tolist())


@inlined
def over_segments(
    kernel: DistanceKernel, c: tuple[float, ...], d: Vector, a: Vector, b: Vector
) -> SimdVector:
    """Return the mean of kernel(|x - y|²) over two distant segments in 2D, by a binomial series.

    The mean is that of kernel(|d + u a + v b|²) over u and v in [-1, 1], to order 6 in a and b.
    Each SIMD element holds one pair of segments.

    Args:
        kernel: A power law in the squared distance.
        c: The series' coefficients, `binomials(kernel)`.
        d: The vector between the segments' midpoints.
        a: The vector from the first segment's midpoint to one of its ends.
        b: The same for the second segment.
    """
    square = d[0] * d[0] + d[1] * d[1]
    inverse = 1 / square
    # The squared distance |d + u a + v b|² between points of the two segments is |d|² (1 + L + Q),
    # with L = α u + β v and Q = A u² + 2 C u v + B v².
    alpha = (inverse + inverse) * (d[0] * a[0] + d[1] * a[1])
    beta = (inverse + inverse) * (d[0] * b[0] + d[1] * b[1])
    A, B = (a[0] * a[0] + a[1] * a[1]) * inverse, (b[0] * b[0] + b[1] * b[1]) * inverse
    C = (a[0] * b[0] + a[1] * b[1]) * inverse
    p, r, g, K = alpha * alpha, beta * beta, 4 * alpha * beta * C, 2 * A * B + 4 * C * C
    pA, rB, AA, BB, pr = p * A, r * B, A * A, B * B, p * r
    pp, rr, pB, rA = p * p, r * r, p * B, r * A
    second = c[2] / 3 * (p + r)
    fourth = c[2] / 5 * (AA + BB) + 3 * c[3] / 5 * (pA + rB) + c[4] / 5 * (pp + rr)
    fourth += c[2] / 9 * K + c[3] / 3 * (pB + rA + g) + 2 * c[4] / 3 * pr
    pure = AA * (c[3] * A + 6 * c[4] * p) + pp * (5 * c[5] * A + c[6] * p)
    pure += BB * (c[3] * B + 6 * c[4] * r) + rr * (5 * c[5] * B + c[6] * r)
    mixed = (A + B) * (3 * c[3] * (K - A * B) + 12 * c[4] * g + 30 * c[5] * pr)
    mixed += (p + r) * (6 * c[4] * K + 10 * c[5] * g + 15 * c[6] * pr)
    mixed += pB * (6 * c[4] * B + 5 * c[5] * p) + rA * (6 * c[4] * A + 5 * c[5] * r)
    first, higher_orders = (A + B) * (1 / 3), second + fourth + pure * (1 / 7) + mixed * (1 / 15)
    factor = kernel.constant + kernel.linear * square
    value = factor * power_minus(square, kernel.exponent, kernel.offset)
    change = (value + kernel.offset * factor) * (kernel.exponent * first + higher_orders)
    return value + (change + value * first if kernel.linear else change)
