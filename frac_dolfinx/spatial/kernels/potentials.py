"""Integrate a radial kernel k four times: the solutions of Δ²Φ = -k, and their relatives.

Φ is free up to multiples of 1 and r², which J annihilates. Each is chosen to vanish where Φ is
smallest by its nature, so that no large constant hides the part that matters.
"""

import math

import numpy as np

from ...common.arrays import Floats
from .profile import SPHERE, Profile

_USED_RADII = 10.0
"""Close entries see Φ up to about this many radii of a support."""


def quietest_edge(profile: Profile, derivatives: int, most: float) -> int:
    """Return the edge, from the smallest support up to `most`, where this derivative is least."""
    octaves = profile.octaves
    first = octaves.edge_at(profile.sizes.least)
    r = octaves.edges[first : max(octaves.edge_at(most), first) + 1]
    return first + int((r ** (4 - derivatives - profile.dim) * profile.envelope(r)).argmin())


def _surfaces(profile: Profile) -> Floats:
    return SPHERE[profile.dim] * profile.octaves.r ** (profile.dim - 1)


def laplacian(profile: Profile, edge: int) -> Floats:
    """Return the ΔΦ that vanishes at an edge."""
    return profile.octaves.integral(profile.moments.outside / _surfaces(profile), edge)


def slope(profile: Profile, of_laplacian: Floats) -> Floats:
    """Return the Φ' that has no source at r = 0, given ΔΦ."""
    octaves, surfaces, (inside, outside) = profile.octaves, _surfaces(profile), profile.moments
    fluxes, r = octaves.integral(of_laplacian * surfaces, 0), octaves.r[0, 0]
    # By parts, the moments give what lies below the panels.
    first = of_laplacian[0, 0] * surfaces[0, 0] * r - (r**2 * outside[0, 0] + inside[0, 0]) / 2
    return (fluxes + (first / profile.dim - fluxes[0, 0])) / surfaces


def facet_potential(profile: Profile) -> tuple[Floats, float]:
    """Return Φ and β, for which the operator is J W Jᵀ + β times the stiffness matrix.

    Beyond a horizon Φ would be a multiple of Laplace's fundamental solution. That gives the
    stiffness matrix, and what is left of Φ vanishes there with three derivatives.
    """
    octaves, most = profile.octaves, _USED_RADII * profile.sizes.greatest
    if profile.horizon == math.inf:
        slopes = slope(profile, laplacian(profile, quietest_edge(profile, 2, most)))
        return octaves.integral(slopes, quietest_edge(profile, 0, most)), 0.0
    edge, surfaces = octaves.edge_at(profile.horizon), _surfaces(profile)
    fluxes = octaves.integral(laplacian(profile, edge) * surfaces, edge)
    stiffness = float(profile.moments.inside[-1, -1]) / (2 * profile.dim)
    return octaves.integral(fluxes / surfaces, edge), stiffness


def cone_means(profile: Profile, potential: Floats) -> list[Floats]:
    """Return Φ, and what stands for it once two facets have dropped 1, 2, ... shared vertices.

    Two simplices with a shared vertex and n dimensions in all are a cone. Along its rays, f has
    the mean n ∫ f(ρ r) ρ^(n - 1) dρ over [0, 1].
    """
    r, means = profile.octaves.r, [potential]
    for n in np.arange(2 * profile.dim - 2, profile.dim - 2, -1):
        means.append(n * profile.octaves.integral(means[-1] * r ** (n - 1), 0) / r**n)
    return means
