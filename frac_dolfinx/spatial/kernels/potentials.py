"""Integrate a radial kernel k four times: the solutions of Δ²Φ = -k, and their relatives.

Φ is free up to multiples of 1 and r², which J annihilates. Each is chosen to vanish where Φ is
smallest by its nature, so that no large constant hides the part that matters.
"""

import math

import numpy as np

from ...common.arrays import Floats
from .sampled_kernel import SPHERE_AREA, SampledKernel

_USED_RADII = 10.0
"""Close entries see Φ up to about this many radii of a support."""


def edge_of_smallest_magnitude(
    sampled: SampledKernel, derivatives: int, max_distance: float
) -> int:
    """Return the edge, from the smallest support up to `most`, where this derivative is least."""
    octaves = sampled.octaves
    first = octaves.edge_at(sampled.sizes.min_radius)
    r = octaves.edges[first : max(octaves.edge_at(max_distance), first) + 1]
    return first + int((r ** (4 - derivatives - sampled.dim) * sampled.envelope(r)).argmin())


def _sphere_areas(sampled: SampledKernel) -> Floats:
    return SPHERE_AREA[sampled.dim] * sampled.octaves.r ** (sampled.dim - 1)


def laplacian(sampled: SampledKernel, edge: int) -> Floats:
    """Return the ΔΦ that vanishes at an edge."""
    return sampled.octaves.integral(sampled.moments.outside / _sphere_areas(sampled), edge)


def radial_derivative(sampled: SampledKernel, laplacian_values: Floats) -> Floats:
    """Return the Φ' that has no source at r = 0, given ΔΦ."""
    octaves, surfaces, (inside, outside) = sampled.octaves, _sphere_areas(sampled), sampled.moments
    fluxes, r = octaves.integral(laplacian_values * surfaces, 0), octaves.r[0, 0]
    # By parts, the moments give what lies below the panels.
    first = laplacian_values[0, 0] * surfaces[0, 0] * r - (r**2 * outside[0, 0] + inside[0, 0]) / 2
    return (fluxes + (first / sampled.dim - fluxes[0, 0])) / surfaces


def facet_potential(sampled: SampledKernel) -> tuple[Floats, float]:
    """Return Φ and β, for which the operator is J W Jᵀ + β times the stiffness matrix.

    Beyond a horizon Φ would be a multiple of Laplace's fundamental solution. That gives the
    stiffness matrix, and what is left of Φ vanishes there with three derivatives.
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
    """Return Φ, and what stands for it once two facets have dropped 1, 2, ... shared vertices.

    Two simplices with a shared vertex and n dimensions in all are a cone. Along its rays, f has
    the mean n ∫ f(ρ r) ρ^(n - 1) dρ over [0, 1].
    """
    r, means = sampled.octaves.r, [potential]
    for n in np.arange(2 * sampled.dim - 2, sampled.dim - 2, -1):
        means.append(n * sampled.octaves.integral(means[-1] * r ** (n - 1), 0) / r**n)
    return means
