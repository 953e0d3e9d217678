"""How fine each approximation of a power's entries must be for a given `tol`.

The rates are those of the methods. The constants are measured: the accuracy section of
benchmarks/run.py compares the result with a far tighter tolerance.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ....common.arrays import Floats
from ...hierarchical.entries import FarAccuracy
from ...sizes import MeshSizes

DEFAULT_TOL = {1: 1e-5, 2: 1e-5, 3: 1e-3}

_BOX_WIDTH = {1: 8.2, 2: 2.7, 3: 2.3}
"""Wider boxes move work from the far field to the near one. These balance the two."""
_MARGIN = 1.45
"""Supports stick out of their boxes, so the polynomials live on a box this much wider."""
_DEGREES_PER_DIGIT, _DEGREE_OFFSET = {1: 1.3, 2: 1.5, 3: 1.5}, {1: 1.0, 2: -1.6, 3: -1.6}
"""The far field converges geometrically. This line follows the degree that each digit needs."""
_MIN_DEGREE = 3
_EXTRA_ROW_SUM_DEGREES = {2: 4, 3: 2}
"""Row sums cancel, and so need more degrees than entries."""
_EXTRA_TIGHTNESS = 0.35
"""Below the default `tol`, errors that the rates leave out call for this power of the ratio."""
_MIN_CUBATURE_DISTANCE, _MIN_DISTANCE_EXPONENT = {2: 5.5, 3: 2.1}, {2: 1 / 6, 3: 1 / 16}
"""No rule on a whole support is used within so many radii, times this power of the tightness."""
_RULE_CONSTANT = {2: (0.3, 0.3), 3: (0.17, 0.1)}
"""A rule with n points an axis errs by (constant / distance²)^n: for n = 2, and for more."""
_WORTH_MORE_POINTS, _MAX_POINTS = 3.5, 5
"""Only in 3D, and only beyond this reach, do the facets cost more than rules above 3 points."""
_FACET_TOL_FRACTIONS = {2: (0.1, 1.0), 3: (0.04, 0.6)}
"""The parts of the tolerance at which rules on segments and on triangles are accepted."""
_TYPICAL_ASPECT_RATIO = {2: 4.3, 3: 6.1}
"""The rules' constants hold for cells up to this ratio of length to height."""
_TYPICAL_SIZE_RATIO = 3.0
"""The same for the ratio of the largest support to the smallest."""
_ROUNDING_OF_SUMS = 5e-12
"""The most that rounding leaves in a solution on such a mesh."""
_SINGLE_TOL, _SINGLE_RADIUS = 1e-4, 1e-6
"""From this `tol` on, single precision is enough on a usual mesh. Supports must not be smaller than
this part of the mesh, or the kernel would overflow."""
_SINGLE_DOFS = 2000
"""Below this, it saves less time than compiling a second version takes."""


class FacetErrors(NamedTuple):
    """The convergence factors at which rules on facets are accepted."""

    segments: float
    triangles: float


class FacetFitErrors(NamedTuple):
    """How well polynomials follow a tabulated Φ, by classes of facets whose radii fall by √2.

    Attributes:
        largest: The largest radius of the first class.
        gaps: For each class, some gaps in units of a radius, ascending.
        errors: For each class, [gap, degree]: the same measure as in `FacetErrors`.
        cut: [class, degree]: the same where the horizon cuts a facet.
    """

    largest: float
    gaps: list[Floats]
    errors: list[Floats]
    cut: Floats


NO_FIT_ERRORS = FacetFitErrors(1.0, [np.zeros(0)], [np.zeros((0, 32))], np.zeros((1, 32)))


class AssemblyAccuracy(NamedTuple):
    """The parameters of assembly.

    Attributes:
        facet_errors: Those of the close entries.
        dtype: The precision of the quadrature. Sums and entries are in double precision.
        reach: Beyond how many support radii the rules with 2, 3, ... points an axis are used.
            Closer than the last, entries come from the facets.
        far: Those of the hierarchical format.
        s: That of the power that cancels alike beside a stretched cell.
        horizon: If it is finite, all entries come from the facets.
        misfits: What tightens the rules on facets for a kernel that is no power.
    """

    facet_errors: FacetErrors
    dtype: Any
    min_distances: Floats
    far: FarAccuracy
    s: float
    horizon: float = math.inf
    fit_errors: FacetFitErrors = NO_FIT_ERRORS


def cancellation(dim: int, s: float, aspect_ratios: Floats) -> Floats:
    """Return how much more than usual the sums over facets cancel, beside cells of these shapes.

    The jumps grow with the stretch, and the diagonal falls with its power 1 - 2s.
    """
    return np.maximum(aspect_ratios / _TYPICAL_ASPECT_RATIO.get(dim, math.inf), 1.0) ** (3 - 2 * s)


def cancellation_of_sizes(sizes: MeshSizes, s: float) -> float:
    """Return the same between a small support and a large one."""
    disparity = sizes.max_radius / sizes.min_radius
    return max(disparity / _TYPICAL_SIZE_RATIO, 1.0) ** (2 - 2 * s) if sizes.dim > 1 else 1.0


def attainable_tol(max_cancellation: float) -> float:
    """Return the accuracy that rounding allows."""
    return _ROUNDING_OF_SUMS * max_cancellation


def accuracy_for(
    sizes: MeshSizes, s: float, tol: float, max_cancellation: float
) -> AssemblyAccuracy:
    """Return the parameters that give a solution the relative accuracy `tol`."""
    # An error in the entries at distance r is (size / r)^(2s) times larger in a smooth solution.
    dim, amplification = sizes.dim, sizes.dofs ** (2 * s / sizes.dim)
    far = _far_accuracy(dim, tol, amplification)
    if dim == 1:
        return AssemblyAccuracy(FacetErrors(0.0, 0.0), np.float64, np.zeros(1), far, s)
    tightened_tol = tol * min(tol / DEFAULT_TOL[dim], 1) ** _EXTRA_TIGHTNESS
    segments, triangles = (fraction * tightened_tol for fraction in _FACET_TOL_FRACTIONS[dim])
    if dim == 2:
        # A small dof is close to many large ones, whose errors add up against its diagonal.
        segments /= cancellation_of_sizes(sizes, s)
    facet_errors = FacetErrors(segments, triangles)
    is_single = tol >= _SINGLE_TOL * max_cancellation and sizes.min_radius >= _SINGLE_RADIUS
    is_single = is_single and dim == 3 and sizes.dofs >= _SINGLE_DOFS
    dtype = np.float32 if is_single else np.float64
    return AssemblyAccuracy(
        facet_errors, dtype, _cubature_distances(dim, s, tightened_tol, amplification), far, s
    )


def _far_accuracy(dim: int, tol: float, amplification: float) -> FarAccuracy:
    degree = math.ceil(_DEGREES_PER_DIGIT[dim] * -math.log10(tol) + _DEGREE_OFFSET[dim])
    degree = max(degree, _MIN_DEGREE)
    # In 1D the gain has so many digits that the row sums have to follow it.
    extra_degrees = (
        math.ceil(math.log10(amplification)) + 1 if dim == 1 else _EXTRA_ROW_SUM_DEGREES[dim]
    )
    return FarAccuracy(_BOX_WIDTH[dim], degree, degree + extra_degrees, _MARGIN)


def _cubature_distances(dim: int, s: float, tol: float, amplification: float) -> Floats:
    min_distance = (
        _MIN_CUBATURE_DISTANCE[dim] * max(DEFAULT_TOL[dim] / tol, 1) ** _MIN_DISTANCE_EXPONENT[dim]
    )
    distances: list[float] = []
    for points in range(2, _MAX_POINTS + 1):
        if points > 3 and (dim == 2 or distances[-1] <= _WORTH_MORE_POINTS):
            break
        constant = _RULE_CONSTANT[dim][points > 2]
        distances.append(
            max(
                (constant**points * amplification / tol) ** (1 / (2 * points + 2 * s)), min_distance
            )
        )
    return np.array(distances)
