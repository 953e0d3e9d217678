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
        facet_error: The convergence factor at which a rule for a pair of facets is accepted.
        reach: Beyond how many support radii the rules with 2, 3, ... points an axis are used.
            Closer than the last, entries come from the facets.
        box_width: The least width of a dof's box, in support radii.
        degree: The total degree of the far field's polynomials.
        margin: How far a box is stretched for those polynomials.
    """

    facet_error: float
    reach: Floats
    box_width: float
    degree: int
    margin: float


def accuracy_for(dim: int, s: float, tol: float, dofs: int) -> Accuracy:
    """Return the parameters that give a solution the relative accuracy `tol`."""
    # An error in the entries at distance r is (size / r)^(2s) times larger in a smooth solution.
    gain = dofs ** (2 * s / dim)
    reach: list[float] = []
    while len(reach) < 2 or (reach[-1] > (0, 12, 12, 3.5)[dim] and len(reach) < 4):
        points = len(reach) + 2
        reach.append(max((0.3**points * gain / tol) ** (1 / (2 * points + 2 * s)), 2.2))
    digits = -math.log10(tol)
    degree = math.ceil((0, 1.5 * digits + 6, 1.6 * digits - 1, 1.6 * digits - 1)[dim])
    facet_error = tol * (0, 0.1, 0.1, 4)[dim]
    return Accuracy(facet_error, np.array(reach), (0, 2.9, 2.9, 2.3)[dim], max(degree, 2), 1.1)
