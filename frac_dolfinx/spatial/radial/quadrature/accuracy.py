"""Choose quadrature rules and expansion degrees for a power-law kernel from the tolerance `tol`.

The convergence rates come from theory. The constants are measured: the accuracy section of
benchmarks/run.py compares each result with one at a far tighter tolerance.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ....common.arrays import Floats
from ...hierarchical.entries import FarAccuracy
from ...sizes import MeshSizes

DEFAULT_TOL = {1: 1e-5, 2: 1e-5, 3: 1e-3}
"""The default relative accuracy of a solution, by dimension."""

_BOX_WIDTH = {1: 8.2, 2: 2.7, 3: 2.3}
"""By dimension, the minimum box width in support radii that balances near-field and far-field
work."""
_MARGIN = 1.45
"""Far-field polynomials are defined on a box enlarged by this factor, because supports stick out of
their boxes."""
_DEGREES_PER_DIGIT = {1: 1.3, 2: 1.5, 3: 1.5}
"""By dimension, the increase in the far-field polynomial degree for each digit of accuracy."""
_DEGREE_OFFSET = {1: 1.0, 2: -1.6, 3: -1.6}
"""By dimension, the constant in: far-field degree = `_DEGREES_PER_DIGIT` · digits + constant."""
_MIN_DEGREE = 3
"""The lowest polynomial degree of the far-field expansions."""
_EXTRA_ROW_SUM_DEGREES = {2: 4, 3: 2}
"""By dimension, the extra far-field degrees for computing row sums, in which the entries cancel."""
_EXTRA_TIGHTNESS = 0.35
"""A `tol` below the default is multiplied by (tol / default)^this, to cover errors that the
convergence rates omit."""
_MIN_CUBATURE_DISTANCE = {2: 5.5, 3: 2.1}
"""By dimension, the distance in support radii below which cubature over whole supports is never
used, at the default `tol`."""
_MIN_DISTANCE_EXPONENT = {2: 1 / 6, 3: 1 / 16}
"""By dimension, the power of (default / tol) by which `_MIN_CUBATURE_DISTANCE` grows at tighter
tolerances."""
_RULE_CONSTANT = {2: (0.3, 0.3), 3: (0.17, 0.1)}
"""By dimension, the constant c in the error (c / distance²)^n of cubature with n points per axis,
as (c for n = 2, c for n > 2)."""
_WORTH_MORE_POINTS = 3.5
"""In 3D, cubature with more than 3 points per axis is added only while facet integrals would
otherwise extend beyond this many support radii."""
_MAX_POINTS = 5
"""The maximum number of points per axis in the cubature rule of a basis function."""
_FACET_TOL_FRACTIONS = {2: (0.1, 1.0), 3: (0.04, 0.6)}
"""By dimension, the fractions of the tolerance allowed for quadrature on (segments, triangles)."""
_TYPICAL_ASPECT_RATIO = {2: 4.3, 3: 6.1}
"""By dimension, the cell aspect ratio up to which the measured quadrature constants hold."""
_TYPICAL_SIZE_RATIO = 3.0
"""The ratio of the largest to the smallest support radius up to which the measured quadrature
constants hold."""
_ROUNDING_OF_SUMS = 5e-12
"""The largest relative error that rounding in assembly leaves in a solution, on a typical mesh."""
_SINGLE_TOL = 1e-4
"""The smallest `tol` for which single-precision quadrature suffices on a typical mesh."""
_SINGLE_RADIUS = 1e-6
"""Single precision needs support radii of at least this fraction of the mesh's size, or the kernel
would overflow."""
_SINGLE_DOFS = 2000
"""Single precision is used only from this many dofs on, where it saves more time than its
compilation takes."""


class FacetErrors(NamedTuple):
    """The relative error tolerances for quadrature rules on segments and on triangles."""

    segments: float
    triangles: float


class FacetFitErrors(NamedTuple):
    """The errors of polynomial fits to a tabulated potential Φ, for each size class of facets.

    The facet radius falls by a factor √2 from each class to the next.

    Attributes:
        largest: The largest facet radius of the first class.
        gaps: For each class, ascending gaps between facets, in facet radii.
        errors: For each class, the relative errors [gap, degree], comparable with `FacetErrors`.
        cut: The relative errors [class, degree] for a facet that the horizon cuts.
    """

    largest: float
    gaps: list[Floats]
    errors: list[Floats]
    cut: Floats


NO_FIT_ERRORS = FacetFitErrors(1.0, [np.zeros(0)], [np.zeros((0, 32))], np.zeros((1, 32)))
"""The `FacetFitErrors` of a power law: one size class, which tightens no rule."""


class AssemblyAccuracy(NamedTuple):
    """The quadrature and far-field parameters that assembly uses.

    Attributes:
        facet_errors: The quadrature tolerances for pairs of facets.
        dtype: The precision of the quadrature. Sums and entries are in double precision.
        min_distances: The distances, in support radii, beyond which cubature with 2, 3, ... points
            per axis is used. Dofs closer than the last distance are integrated over facets.
        far: The parameters of the hierarchical format's far field.
        s: The s of the fractional Laplacian that has the same cancellation beside a stretched cell.
        horizon: The kernel's horizon. If it is finite, all entries are integrated over facets.
        fit_errors: The measured errors that tighten the facet rules for a tabulated kernel.
    """

    facet_errors: FacetErrors
    dtype: Any
    min_distances: Floats
    far: FarAccuracy
    s: float
    horizon: float = math.inf
    fit_errors: FacetFitErrors = NO_FIT_ERRORS


def cancellation(dim: int, s: float, aspect_ratios: Floats) -> Floats:
    """Return the factor by which cells of these aspect ratios increase cancellation in facet sums.

    The factor is (aspect ratio / typical ratio)^(3 - 2s), and at least 1. It compares the products
    of two gradient jumps, which grow with the aspect ratio, to the diagonal entry.
    """
    return np.maximum(aspect_ratios / _TYPICAL_ASPECT_RATIO.get(dim, math.inf), 1.0) ** (3 - 2 * s)


def cancellation_of_sizes(sizes: MeshSizes, s: float) -> float:
    """Return the factor by which unequal support sizes increase cancellation in facet sums."""
    disparity = sizes.max_radius / sizes.min_radius
    return max(disparity / _TYPICAL_SIZE_RATIO, 1.0) ** (2 - 2 * s) if sizes.dim > 1 else 1.0


def attainable_tol(max_cancellation: float) -> float:
    """Return the best relative accuracy that rounding allows, given the cancellation factor."""
    return _ROUNDING_OF_SUMS * max_cancellation


def accuracy_for(
    sizes: MeshSizes, s: float, tol: float, max_cancellation: float
) -> AssemblyAccuracy:
    """Return the assembly parameters that give a solution the relative accuracy `tol`."""
    # A smooth solution amplifies a relative error in the entries by about (mesh size / cell
    # size)^(2s).
    dim, amplification = sizes.dim, sizes.dofs ** (2 * s / sizes.dim)
    far = _far_accuracy(dim, tol, amplification)
    if dim == 1:
        return AssemblyAccuracy(FacetErrors(0.0, 0.0), np.float64, np.zeros(1), far, s)
    tightened_tol = tol * min(tol / DEFAULT_TOL[dim], 1) ** _EXTRA_TIGHTNESS
    segments, triangles = (fraction * tightened_tol for fraction in _FACET_TOL_FRACTIONS[dim])
    if dim == 2:
        # A dof with a small support is close to many large supports, whose errors add up relative
        # to its small diagonal entry.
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
    # In 1D the error amplification spans many digits, so the degree for the row sums must grow with
    # it.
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
