"""Replace the distant past by a few point masses.

A time operator integrates age^(-a) against the slope of u. Rational interpolation in the age
moves that slope onto Zolotarev's nodes, with one relative error for all orders and all later
times. So neither the order, nor the end time, nor the steps to come have to be known.
"""

import numpy as np

from ..common.arrays import Floats
from ..numerics.zolotarev import nodes_and_poles, points_needed

# Masses are moved many times in their life, and each move spends some of the tolerance.
_SAFETY = 0.01
# Poles sent to infinity make 1, age and age² exact, which the growing kernels of Jt need.
_POLYNOMIALS = 3


def merge_masses(ages: Floats, oldest: float, tol: float) -> tuple[Floats, Floats]:
    """Return fewer ages, and the matrix that moves masses at `ages` onto them.

    `oldest` is the age of the start. Masses stand for all of the past, and nodes that reached
    back only to the oldest mass would extrapolate a little more at every merge.
    """
    low = float(ages.min())
    high = max(oldest, float(ages.max()), 2 * low)
    count = points_needed(low, high, max(_SAFETY * tol, 1e-15)) + _POLYNOMIALS
    nodes, poles = nodes_and_poles(low, high, count)

    # Each factor of the barycentric weights is paired with a pole, so that nothing overflows.
    gaps = nodes[:, None] - nodes
    np.fill_diagonal(gaps, nodes)
    numerators = nodes[:, None] + poles
    numerators[:, -_POLYNOMIALS:] = high
    weights = nodes * np.prod(numerators / gaps, axis=1)

    distances = ages - nodes[:, None]
    on_node = distances == 0
    basis = weights[:, None] / np.where(on_node, 1.0, distances)
    basis = np.where(on_node.any(axis=0), on_node, basis)
    return nodes, basis / basis.sum(axis=0)
