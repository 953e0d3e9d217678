"""Integrate a radial kernel k four times, to get the potential Φ with Δ²Φ = -k.

The matrix is J W Jᵀ, where J holds the jumps of the basis gradients across facets, and W the
integrals of Φ over pairs of facets. Φ is determined only up to multiples of 1 and r², which J
annihilates. These are chosen so that Φ and ΔΦ vanish where their natural magnitude is smallest,
because a large constant would cost digits.
"""

import math

import numpy as np

from ...common.arrays import Floats
from .sampled_kernel import SPHERE_AREA, SampledKernel

_USED_RADII = 10.0
"""Entries between close dofs evaluate the potential Φ up to about this many support radii."""


def edge_of_smallest_magnitude(
    sampled: SampledKernel, derivatives: int, max_distance: float
) -> int:
    """Return the panel edge at which a derivative of the potential Φ is naturally smallest.

    `derivatives` is the order of that derivative. The search runs from the smallest support radius
    to `max_distance`.
    """
    octaves = sampled.octaves
    first = octaves.edge_at(sampled.sizes.min_radius)
    r = octaves.edges[first : max(octaves.edge_at(max_distance), first) + 1]
    return first + int((r ** (4 - derivatives - sampled.dim) * sampled.envelope(r)).argmin())


def _sphere_areas(sampled: SampledKernel) -> Floats:
    return SPHERE_AREA[sampled.dim] * sampled.octaves.r ** (sampled.dim - 1)


def laplacian(sampled: SampledKernel, edge: int) -> Floats:
    """Return ΔΦ, where Δ²Φ = -k, with its constant chosen so that ΔΦ = 0 at this panel edge."""
    return sampled.octaves.integral(sampled.moments.outside / _sphere_areas(sampled), edge)


def radial_derivative(sampled: SampledKernel, laplacian_values: Floats) -> Floats:
    """Return the radial derivative Φ' from ΔΦ, for the Φ that has no point source at r = 0."""
    octaves, surfaces, (inside, outside) = sampled.octaves, _sphere_areas(sampled), sampled.moments
    fluxes, r = octaves.integral(laplacian_values * surfaces, 0), octaves.r[0, 0]
    # The panels do not reach r = 0. Integration by parts gives the flux through the first node from
    # the kernel's moments.
    first = laplacian_values[0, 0] * surfaces[0, 0] * r - (r**2 * outside[0, 0] + inside[0, 0]) / 2
    return (fluxes + (first / sampled.dim - fluxes[0, 0])) / surfaces


def facet_potential(sampled: SampledKernel) -> tuple[Floats, float]:
    """Return the potential Φ and the factor β with: matrix = J W Jᵀ + β · stiffness matrix.

    J holds the gradient jumps across facets, and W the integrals of Φ over pairs of facets. β is 0
    without a horizon. Beyond a horizon, Φ would be a multiple of Laplace's fundamental solution,
    which yields the stiffness matrix. That multiple is subtracted, so the returned Φ and its first
    three derivatives vanish at the horizon.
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
    """Return the potential Φ, then its replacements after 1, 2, ... shared vertices are removed.

    The product of two simplices with a shared vertex is a cone of some dimension n. The mean of f
    over the cone is the mean of n ∫_0^1 f(ρ r) ρ^(n - 1) dρ over the cone's base. Each function in
    the list is this transform of the previous function.
    """
    r, means = sampled.octaves.r, [potential]
    for n in np.arange(2 * sampled.dim - 2, sampled.dim - 2, -1):
        means.append(n * sampled.octaves.integral(means[-1] * r ** (n - 1), 0) / r**n)
    return means
