"""Measure how well polynomials follow a kernel, which is what every rule's error comes down to."""

import numpy as np
from numpy.polynomial import chebyshev

from ...common.arrays import Floats
from ...numerics.kernel import DistanceKernel, kernel_values
from .sampled_kernel import SPHERE_AREA, SampledKernel

_NODES = chebyshev.chebpts1(28)
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1)).T


def fit_errors(
    kernel: DistanceKernel, centres: Floats, radii: Floats | float, noise: float = 0.0
) -> Floats:
    """Return [..., degree]: about the error of the best polynomial on each window along a ray.

    What lies below the part `noise` of the kernel's size there does not count.
    """
    return _chebyshev_tails(
        kernel, (centres[..., None] + np.multiply.outer(radii, _NODES)) ** 2, noise
    )


def fit_errors_across(kernel: DistanceKernel, gaps: Floats, radius: float, noise: float) -> Floats:
    """Return the same on segments that cross a ray, where a singularity is felt most."""
    return _chebyshev_tails(kernel, gaps[:, None] ** 2 + (radius * _NODES) ** 2, noise)


def _chebyshev_tails(kernel: DistanceKernel, squares: Floats, noise: float) -> Floats:
    magnitudes = np.abs(kernel_values(kernel, squares) @ _TO_CHEBYSHEV)
    magnitudes[magnitudes < noise * magnitudes.max(axis=-1, keepdims=True)] = 0.0
    return np.maximum.accumulate(magnitudes[..., :0:-1], axis=-1)[..., ::-1]


def shells_between(sampled: SampledKernel, lower: float, upper: float) -> tuple[Floats, Floats]:
    """Return the panels' edges, where a table can have kinks, and their shells' volumes."""
    octaves = sampled.octaves
    edges = octaves.edges[octaves.edge_at(lower) : octaves.edge_at(upper) + 1]
    return edges[:-1], SPHERE_AREA[sampled.dim] * edges[:-1] ** (sampled.dim - 1) * np.diff(edges)
