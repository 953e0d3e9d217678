"""Integrate a radial kernel k four times, to get the potential Φ with Δ²Φ = -k.

The nonlocal operator's P1 matrix is J W Jᵀ, where J holds the jumps of the basis gradients across
facets, and W the integrals of Φ(|x - y|) over pairs of facets. Adding multiples of 1 and r² to Φ
does not change that matrix. The two multiples are chosen so that Φ and ΔΦ each vanish at the
distance where their estimated magnitude is smallest, because a large added constant would cost
digits.
"""

import math

import numpy as np

from ...common.arrays import Floats
from .sampled_kernel import SPHERE_AREA, SampledKernel

_USED_RADII = 10.0
"""The matrix entries between nearby dofs evaluate the potential Φ (the solution of Δ²Φ = -kernel)
at distances up to about this many radii of a basis function's support."""


def edge_of_smallest_magnitude(
    sampled: SampledKernel, derivatives: int, max_distance: float
) -> int:
    """Return the index of the panel edge where a derivative of Φ is estimated to be smallest.

    Φ is the potential with Δ²Φ = -kernel. Its derivative of order n = `derivatives` has about the
    magnitude r^(4 - n - dim) times the kernel's Fourier symbol at 1 / r. The search runs over the
    edges of the kernel's sampling panels, from the smallest radius of a basis function's support to
    `max_distance`.
    """
    octaves = sampled.octaves
    first = octaves.edge_at(sampled.sizes.min_radius)
    r = octaves.edges[first : max(octaves.edge_at(max_distance), first) + 1]
    return first + int((r ** (4 - derivatives - sampled.dim) * sampled.envelope(r)).argmin())


def _sphere_areas(sampled: SampledKernel) -> Floats:
    return SPHERE_AREA[sampled.dim] * sampled.octaves.r ** (sampled.dim - 1)


def laplacian(sampled: SampledKernel, edge: int) -> Floats:
    """Return ΔΦ at the kernel's sample points, for the potential Φ with Δ²Φ = -kernel.

    The integration constant makes ΔΦ vanish at the edge with index `edge` of the sampling panels.
    """
    return sampled.octaves.integral(sampled.moments.outside / _sphere_areas(sampled), edge)


def radial_derivative(sampled: SampledKernel, laplacian_values: Floats) -> Floats:
    """Return dΦ/dr for a radial function Φ, from the values of ΔΦ at the kernel's sample points.

    The integration constant is chosen so that ΔΦ contains no Dirac delta at r = 0.
    """
    octaves, surfaces, (inside, outside) = sampled.octaves, _sphere_areas(sampled), sampled.moments
    fluxes, r = octaves.integral(laplacian_values * surfaces, 0), octaves.r[0, 0]
    # The kernel's samples start at a small r > 0, so the integral of ΔΦ over the ball of that
    # radius is missing from `fluxes`. Integration by parts gives that integral from the kernel's
    # moments.
    first = laplacian_values[0, 0] * surfaces[0, 0] * r - (r**2 * outside[0, 0] + inside[0, 0]) / 2
    return (fluxes + (first / sampled.dim - fluxes[0, 0])) / surfaces


def facet_potential(sampled: SampledKernel) -> tuple[Floats, float]:
    """Return the potential Φ with Δ²Φ = -kernel, and the factor β of a local term in the matrix.

    The operator's matrix is J W Jᵀ + β · stiffness matrix. J holds the jumps of the basis gradients
    across facets, and W the integrals of Φ over pairs of facets.

    β is 0 without a horizon. Beyond a horizon, Φ would be a multiple of Laplace's fundamental
    solution, whose J W Jᵀ is a multiple of the stiffness matrix. That part is subtracted from Φ, so
    the returned Φ and its first three derivatives vanish at the horizon.
    """
    octaves, max_distance = sampled.octaves, _USED_RADII * sampled.sizes.max_radius
    if sampled.horizon == math.inf:
        derivative = radial_derivative(
            sampled, laplacian(sampled, edge_of_smallest_magnitude(sampled, 2, max_distance))
        )
        return octaves.integral(
            derivative, edge_of_smallest_magnitude(sampled, 0, max_distance)
        ), 0.0
    edge, surfaces = octaves.edge_at(sampled.horizon), _sphere_areas(sampled)
    fluxes = octaves.integral(laplacian(sampled, edge) * surfaces, edge)
    stiffness = float(sampled.moments.inside[-1, -1]) / (2 * sampled.dim)
    return octaves.integral(fluxes / surfaces, edge), stiffness


def cone_means(sampled: SampledKernel, potential: Floats) -> list[Floats]:
    """Return the integrands for a pair of facets after removing 0, 1, ..., d shared vertices.

    If two simplices share a vertex, their Cartesian product is a cone of some dimension n. For
    r = |x - y|, the mean of f(r) over the cone equals the mean of n ∫_0^1 f(ρ r) ρ^(n - 1) dρ over
    the cone's base, where one simplex lacks that vertex.

    The list starts with f = `potential`. Each later function is this transform of the previous one,
    for n = 2d - 2 down to d - 1, where d = `sampled.dim`. All are given by their values at the
    distances `sampled.octaves.r`.
    """
    r, means = sampled.octaves.r, [potential]
    for n in np.arange(2 * sampled.dim - 2, sampled.dim - 2, -1):
        means.append(n * sampled.octaves.integral(means[-1] * r ** (n - 1), 0) / r**n)
    return means
