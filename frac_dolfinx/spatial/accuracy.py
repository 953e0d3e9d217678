"""How fine each approximation in the fractional Laplacian must be for a given `tol`.

The rates are those of the methods. The constants are measured: benchmarks/accuracy.py compares
the result with a far tighter tolerance.
"""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Floats


class Accuracy(NamedTuple):
    """The parameters of assembly.

    Attributes:
        facet_errors: The convergence factors at which rules on segments and triangles are accepted.
        reach: Beyond how many support radii the rules with 2, 3, ... points an axis are used.
            Closer than the last, entries come from the facets.
        box_width: The least width of a dof's box, in support radii.
        degree: The total degree of the far field's polynomials.
        row_sum_degree: The degree that gives the far field's row sums, or 0 to leave them.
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
        degree = math.ceil(1.2 * (digits + math.log10(gain)))
        return Accuracy((0.0, 0.0), np.zeros(1), 2.9, degree, 0, 1.3)

    least, most = (5.5, 12.0) if dim == 2 else (2.2, 3.5)
    reach: list[float] = []
    while len(reach) < 2 or (reach[-1] > most and len(reach) < 4):
        points = len(reach) + 2
        reach.append(max((0.3**points * gain / tol) ** (1 / (2 * points + 2 * s)), least))
    degree = max(math.ceil(1.5 * digits - 1.6), 3)
    facet_errors = (0.1 if dim == 2 else 0.04) * tol, 1.5 * tol
    return Accuracy(facet_errors, np.array(reach), 2.45 if dim == 2 else 2.3, degree, degree + (4 if dim == 2 else 2), 1.45)
