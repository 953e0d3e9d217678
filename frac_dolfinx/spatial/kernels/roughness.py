"""Measure how well polynomials approximate a kernel, which determines the quadrature errors."""

import numpy as np
from numpy.polynomial import chebyshev

from ...common.arrays import Floats
from ...numerics.kernel import DistanceKernel, kernel_values
from .sampled_kernel import SPHERE_AREA, SampledKernel

_NODES = chebyshev.chebpts1(28)
"""The Chebyshev points in [-1, 1] at which a kernel is sampled on each interval."""
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1)).T
"""The matrix from values at the Chebyshev points to Chebyshev coefficients."""


def fit_errors(
    kernel: DistanceKernel, centres: Floats, radii: Floats | float, noise: float = 0.0
) -> Floats:
    """Estimate the errors of polynomial fits to a kernel on the distance intervals centres ± radii.

    result[..., n] is the absolute error of the degree n on the interval around centres[...],
    estimated as the largest magnitude of a Chebyshev coefficient of a higher degree. Coefficients
    below the fraction `noise` of the interval's largest one are ignored.
    """
    return _chebyshev_tails(
        kernel, (centres[..., None] + np.multiply.outer(radii, _NODES)) ** 2, noise
    )


def fit_errors_across(kernel: DistanceKernel, gaps: Floats, radius: float, noise: float) -> Floats:
    """Estimate the errors [gap, degree] of polynomial fits to a radial kernel along line segments.

    Each segment has the half length `radius`, and its midpoint is at one of the distances `gaps`
    from the origin. The segment is perpendicular to the line from the origin to its midpoint, which
    is the orientation that a singularity at the origin affects most.

    The errors are absolute. Chebyshev coefficients below the fraction `noise` of a segment's
    largest one are ignored.
    """
    return _chebyshev_tails(kernel, gaps[:, None] ** 2 + (radius * _NODES) ** 2, noise)


def _chebyshev_tails(kernel: DistanceKernel, squares: Floats, noise: float) -> Floats:
    magnitudes = np.abs(kernel_values(kernel, squares) @ _TO_CHEBYSHEV)
    magnitudes[magnitudes < noise * magnitudes.max(axis=-1, keepdims=True)] = 0.0
    return np.maximum.accumulate(magnitudes[..., :0:-1], axis=-1)[..., ::-1]


def shells_between(sampled: SampledKernel, lower: float, upper: float) -> tuple[Floats, Floats]:
    """Return the inner radii and the volumes of thin spherical shells from `lower` to `upper`.

    The shells are the intervals (panels) on which the kernel is sampled. A tabulated kernel can
    have kinks at the boundaries between them.
    """
    octaves = sampled.octaves
    edges = octaves.edges[octaves.edge_at(lower) : octaves.edge_at(upper) + 1]
    return edges[:-1], SPHERE_AREA[sampled.dim] * edges[:-1] ** (sampled.dim - 1) * np.diff(edges)
