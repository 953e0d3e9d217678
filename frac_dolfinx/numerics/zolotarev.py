"""Zolotarev's nodes and poles, for rational interpolation of functions such as x^(-a).

Rational interpolation on [low, high] with n of these nodes and poles has the relative error 4
exp(-π² n / log(16 high / low)) for every function 1 / (x + y) with y >= 0. The same bound holds for
x^(-a) with 0 < a < 1, which is a positive combination of such functions.
"""

import math

import numpy as np
from scipy.special import ellipj, ellipkm1

from ..common.arrays import Floats


def points_needed(low: float, high: float, tol: float) -> int:
    """Return how many Zolotarev nodes give the relative error `tol` on [low, high].

    The error is that of rational interpolation of 1 / (x + y) in x, for any y >= 0, or of x^(-a)
    for 0 < a < 1. With n nodes it is about 4 exp(-π² n / log(16 high / low)).
    """
    return math.ceil(math.log(16 * high / low) * math.log(4 / tol) / math.pi**2)


def nodes_and_poles(low: float, high: float, count: int) -> tuple[Floats, Floats]:
    """Return Zolotarev's nodes in [low, high] and the magnitudes of the poles, both ascending.

    There are `count` nodes x_k, and `count` negative poles -p_k. They minimise the maximum of |R|
    on [low, high] divided by its minimum on x <= 0, for R(x) = Π (x - x_k) / (x + p_k). This suits
    rational interpolation of functions such as x^(-a) with 0 < a < 1.
    """
    ratio = low / high
    # Compute only the smaller half of the nodes and of the poles' magnitudes. The larger half
    # follows from the symmetry x -> low · high / x, and would lose digits if computed directly.
    arguments = (np.arange((count + 1) // 2) + 0.5) * ellipkm1(ratio) / count
    sn, cn, dn, _ = ellipj(arguments, 1 - ratio)

    def mirrored(lower: Floats) -> Floats:
        return np.concatenate([low * lower, high / lower[: count // 2][::-1]])

    return mirrored(dn**-2), mirrored((sn / cn) ** 2)
