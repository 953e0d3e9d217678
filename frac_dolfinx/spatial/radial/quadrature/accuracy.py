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
"""By dimension, the minimum width of a box in the hierarchical matrix's cluster tree, in radii of a
basis function's support. The values balance near-field and far-field work."""
_MARGIN = 1.45
"""The far-field expansion of a cluster-tree box is defined on that box enlarged by this factor,
because the supports of its basis functions stick out of the box."""
_DEGREES_PER_DIGIT = {1: 1.3, 2: 1.5, 3: 1.5}
"""By dimension, the increase in the far-field polynomial degree for each digit of accuracy."""
_DEGREE_OFFSET = {1: 1.0, 2: -1.6, 3: -1.6}
"""By dimension, the constant in: far-field degree = `_DEGREES_PER_DIGIT` · digits + constant."""
_MIN_DEGREE = 3
"""The lowest polynomial degree of the far-field expansions."""
_EXTRA_ROW_SUM_DEGREES = {2: 4, 3: 2}
"""By dimension, how much the far-field polynomial degree is raised for computing the matrix's row
sums, which need more accuracy because the entries of a row nearly cancel."""
_EXTRA_TIGHTNESS = 0.35
"""The exponent p with which a `tol` below the default is tightened to tol · (tol / default)^p
before quadrature rules are chosen. This covers errors that the theoretical convergence rates
omit."""
_MIN_CUBATURE_DISTANCE = {2: 5.5, 3: 2.1}
"""By dimension, the smallest distance between two dofs, in radii of their basis functions'
supports, at which their matrix entry may be computed by cubature of the kernel over both supports.
Closer dofs use integrals over pairs of facets. The values are for the default `tol`."""
_MIN_DISTANCE_EXPONENT = {2: 1 / 6, 3: 1 / 16}
"""By dimension, the exponent p for tolerances below the default: the smallest distance between dofs
at which cubature is used, `_MIN_CUBATURE_DISTANCE`, is multiplied by (default / tol)^p."""
_RULE_CONSTANT = {2: (0.3, 0.3), 3: (0.17, 0.1)}
"""By dimension, the constant c in the error (c / distance²)^n of a matrix entry computed by
cubature with n points per axis, where the distance between the two dofs is in radii of their
supports. Each pair is (c for n = 2, c for n > 2)."""
_WORTH_MORE_POINTS = 3.5
"""In 3D, a cubature rule with more than 3 points per axis is added only if the previous rule needs
dofs to be more than this many support radii apart. Dofs too close for every rule need the costlier
integrals over pairs of facets."""
_MAX_POINTS = 5
"""The maximum number of points per axis in a cubature rule over a basis function's support."""
_FACET_TOL_FRACTIONS = {2: (0.1, 1.0), 3: (0.04, 0.6)}
"""By mesh dimension, the fractions of the solution's tolerance that are allowed as the relative
error of a quadrature rule on a segment and on a triangle, in integrals over pairs of facets."""
_TYPICAL_ASPECT_RATIO = {2: 4.3, 3: 6.1}
"""By dimension, the cell aspect ratio up to which this module's empirical error constants hold.
Cells that are more stretched get tighter quadrature tolerances."""
_TYPICAL_SIZE_RATIO = 3.0
"""The ratio of the largest to the smallest radius of a basis function's support up to which this
module's empirical error constants hold."""
_ROUNDING_OF_SUMS = 5e-12
"""The largest relative error that rounding in assembly leaves in a solution, on a typical mesh."""
_SINGLE_TOL = 1e-4
"""The smallest `tol` for which single-precision quadrature suffices on a typical mesh."""
_SINGLE_RADIUS = 1e-6
"""Single-precision quadrature is used only if every basis function's support has a radius of at
least this fraction of the mesh's size. At smaller distances the kernel would overflow."""
_SINGLE_DOFS = 2000
"""Single precision is used only from this many dofs on, where it saves more time than its
compilation takes."""


class FacetErrors(NamedTuple):
    """The relative error tolerances for quadrature rules on segments and on triangles."""

    segments: float
    triangles: float


class FacetFitErrors(NamedTuple):
    """The errors of polynomial fits to a tabulated potential Φ, which predict quadrature errors.

    Φ solves Δ²Φ = -kernel, and is integrated over pairs of facets. Facets are grouped into size
    classes by their radius, which falls by a factor √2 from each class to the next.

    Attributes:
        largest: The largest facet radius of the first class.
        gaps: For each class, ascending gaps between facets, in facet radii.
        errors: For each class, the relative errors [gap, degree], comparable with `FacetErrors`.
        cut: The relative errors [class, degree] for a pair of facets that is partly within and
            partly beyond the horizon.
    """

    largest: float
    gaps: list[Floats]
    errors: list[Floats]
    cut: Floats


NO_FIT_ERRORS = FacetFitErrors(1.0, [np.zeros(0)], [np.zeros((0, 32))], np.zeros((1, 32)))
"""The placeholder for a power-law kernel, whose quadrature errors are known from theory. It puts
all facets in one size class and holds no measured errors, so it makes no quadrature rule
stricter."""


class AssemblyAccuracy(NamedTuple):
    """The quadrature and far-field parameters that assembly uses.

    Attributes:
        facet_errors: The quadrature tolerances for pairs of facets.
        dtype: The precision of the quadrature. Sums and entries are in double precision.
        min_distances: The distances between two dofs, in radii of their supports, beyond which
            their entry is computed by cubature with 2, 3, ... points per axis. Dofs closer than the
            last distance use integrals over pairs of facets.
        far: The parameters of the hierarchical format's far field.
        s: The exponent of the fractional Laplacian (-Δ)^s whose facet integrals cancel as much as
            this kernel's near a stretched cell. It sets the quadrature tolerance there.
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
    """Return how much stretched cells increase the cancellation among an entry's facet integrals.

    For (-Δ)^s in `dim` dimensions, the factor for each of the cells' `aspect_ratios` is
    (aspect ratio / typical ratio)^(3 - 2s), and at least 1. Each term of a matrix entry contains a
    product of two jumps of basis gradients across facets, and these jumps grow with the aspect
    ratio. The factor compares the size of such a term to the diagonal entry.
    """
    return np.maximum(aspect_ratios / _TYPICAL_ASPECT_RATIO.get(dim, math.inf), 1.0) ** (3 - 2 * s)


def cancellation_of_sizes(sizes: MeshSizes, s: float) -> float:
    """Return how much mesh grading increases the cancellation among an entry's facet integrals.

    For (-Δ)^s the factor is max(q / `_TYPICAL_SIZE_RATIO`, 1)^(2 - 2s), where q is the ratio of the
    largest to the smallest radius of a basis function's support. In 1D it is 1.
    """
    disparity = sizes.max_radius / sizes.min_radius
    return max(disparity / _TYPICAL_SIZE_RATIO, 1.0) ** (2 - 2 * s) if sizes.dim > 1 else 1.0


def attainable_tol(max_cancellation: float) -> float:
    """Return the best relative accuracy of a solution that rounding in assembly allows.

    `max_cancellation` is the factor by which cancellation among the facet integrals of a matrix
    entry exceeds that on a typical mesh.
    """
    return _ROUNDING_OF_SUMS * max_cancellation


def accuracy_for(
    sizes: MeshSizes, s: float, tol: float, max_cancellation: float
) -> AssemblyAccuracy:
    """Return the assembly parameters for (-Δ)^s that give a solution the relative accuracy `tol`.

    `max_cancellation` is the factor by which cancellation among the facet integrals of a matrix
    entry exceeds that on a typical mesh. It only decides whether single precision suffices.
    """
    # A relative error in the matrix entries gives a smooth solution a relative error that is larger
    # by about the condition number, (mesh extent / cell size)^(2s).
    dim, amplification = sizes.dim, sizes.dofs ** (2 * s / sizes.dim)
    far = _far_accuracy(dim, tol, amplification)
    if dim == 1:
        return AssemblyAccuracy(FacetErrors(0.0, 0.0), np.float64, np.zeros(1), far, s)
    tightened_tol = tol * min(tol / DEFAULT_TOL[dim], 1) ** _EXTRA_TIGHTNESS
    segments, triangles = (fraction * tightened_tol for fraction in _FACET_TOL_FRACTIONS[dim])
    if dim == 2:
        # Tighten the tolerance on a graded mesh. A basis function with a small support is close to
        # many with large supports, and the quadrature errors of all those matrix entries add up,
        # relative to its small diagonal entry.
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
    # `amplification` is the ratio of the solution's relative error to that of the matrix entries.
    # In 1D it can reach many powers of ten, so the far-field degree for the matrix's row sums must
    # grow with its logarithm.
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
