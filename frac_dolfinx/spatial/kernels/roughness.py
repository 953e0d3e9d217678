"""Measure how well polynomials follow a kernel, which is what every rule's error comes down to."""

import numpy as np
from numpy.polynomial import chebyshev

from ...common.arrays import Floats
from ...numerics.kernel import Kernel, values_of
from .profile import SPHERE, Profile

_NODES = chebyshev.chebpts1(28)
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1)).T


def misfits(kernel: Kernel, centres: Floats, radii: Floats | float, noise: float = 0.0) -> Floats:
    """Return [..., degree]: about the error of the best polynomial on each window along a ray.

    What lies below the part `noise` of the kernel's size there does not count.
    """
    return _tails(kernel, (centres[..., None] + np.multiply.outer(radii, _NODES)) ** 2, noise)


def misfits_across(kernel: Kernel, gaps: Floats, radius: float, noise: float) -> Floats:
    """Return the same on segments that cross a ray, where a singularity is felt most."""
    return _tails(kernel, gaps[:, None] ** 2 + (radius * _NODES) ** 2, noise)


def _tails(kernel: Kernel, squares: Floats, noise: float) -> Floats:
    sizes = np.abs(values_of(kernel, squares) @ _TO_CHEBYSHEV)
    sizes[sizes < noise * sizes.max(axis=-1, keepdims=True)] = 0.0
    return np.maximum.accumulate(sizes[..., :0:-1], axis=-1)[..., ::-1]


def centres_between(profile: Profile, least: float, most: float) -> tuple[Floats, Floats]:
    """Return the panels' edges, where a table can have kinks, and their shells' volumes."""
    octaves = profile.octaves
    edges = octaves.edges[octaves.edge_at(least) : octaves.edge_at(most) + 1]
    return edges[:-1], SPHERE[profile.dim] * edges[:-1] ** (profile.dim - 1) * np.diff(edges)
