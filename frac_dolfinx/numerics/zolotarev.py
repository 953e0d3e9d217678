"""Where to interpolate a function that is singular on the negative axis, such as a power.

Rational interpolation on [low, high] with these nodes and poles has the relative error
4 exp(-π² n / log(16 high / low)) for every 1 / (x + y) with y >= 0, and so for every x^(-a)
with 0 < a < 1, which is a positive sum of those.
"""

import math

import numpy as np
from scipy.special import ellipj, ellipkm1

from ..common.arrays import Floats


def points_needed(low: float, high: float, tol: float) -> int:
    """Return the number of nodes that gives the relative error `tol`."""
    return math.ceil(math.log(16 * high / low) * math.log(4 / tol) / math.pi**2)


def nodes_and_poles(low: float, high: float, count: int) -> tuple[Floats, Floats]:
    """Return the nodes, and the poles with their sign dropped, both ascending."""
    ratio = low / high
    # The upper half mirrors the lower one. Computed directly it would lose digits.
    arguments = (np.arange((count + 1) // 2) + 0.5) * ellipkm1(ratio) / count
    sn, cn, dn, _ = ellipj(arguments, 1 - ratio)

    def mirrored(lower: Floats) -> Floats:
        return np.concatenate([low * lower, high / lower[: count // 2][::-1]])

    return mirrored(dn**-2), mirrored((sn / cn) ** 2)
