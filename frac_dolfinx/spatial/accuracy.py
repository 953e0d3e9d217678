"""How fine each approximation in the fractional Laplacian must be for a given `tol`.

The rates are those of the methods. The constants are measured: the accuracy section of
benchmarks/run.py compares the result with a far tighter tolerance.
"""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Floats

DEFAULT_TOL = {1: 1e-5, 2: 1e-5, 3: 1e-3}


class Accuracy(NamedTuple):
    """The parameters of assembly.

    Attributes:
        facet_errors: The convergence factors at which rules on segments and triangles are accepted.
        reach: Beyond how many support radii the rules with 2, 3, ... points an axis are used.
            Closer than the last, entries come from the facets.
        box_width: The least width of a dof's box, in support radii.
        degree: The total degree of the far field's polynomials.
        row_sum_degree: The degree that gives the far field's row sums.
        margin: How far a box is stretched for those polynomials.
    """

    facet_errors: tuple[float, float]
    reach: Floats
    box_width: float
    degree: int
    row_sum_degree: int
    margin: float


def accuracy_for(dim: int, s: float, tol: float, dofs: int) -> Accuracy:
    """Return the parameters that give a solution the relative accuracy `tol`."""
    # An error in the entries at distance r is (size / r)^(2s) times larger in a smooth solution.
    gain = dofs ** (2 * s / dim)
    digits = -math.log10(tol)
    if dim == 1:
        degree = math.ceil(1.3 * digits + 1)
        row_sum_degree = degree + math.ceil(math.log10(gain)) + 1
        return Accuracy((0.0, 0.0), np.zeros(1), 2.9, degree, row_sum_degree, 1.45)

    # Below the default, errors that the rates above leave out come to matter.
    tight = tol * min(tol / DEFAULT_TOL[dim], 1) ** 0.35
    growth = max(DEFAULT_TOL[dim] / tight, 1)
    least = 5.5 * growth ** (1 / 6) if dim == 2 else 2.1 * growth ** (1 / 16)
    reach: list[float] = []
    # Only in 3D do the facets cost more than rules with more than three points an axis.
    while len(reach) < 2 or (dim == 3 and reach[-1] > 3.5 and len(reach) < 4):
        points = len(reach) + 2
        constant = 0.3 if dim == 2 else 0.17 if points == 2 else 0.1
        distance = (constant**points * gain / tight) ** (1 / (2 * points + 2 * s))
        reach.append(max(distance, least))
    degree = max(math.ceil(1.5 * digits - 1.6), 3)
    if dim == 2:
        return Accuracy((0.1 * tight, tight), np.array(reach), 2.7, degree, degree + 4, 1.45)
    return Accuracy((0.04 * tight, 0.6 * tight), np.array(reach), 2.3, degree, degree + 2, 1.45)
