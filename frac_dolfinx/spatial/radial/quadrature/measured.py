"""The parameters of assembly for a tabulated kernel: a power's, raised where it is rougher."""

import math

import numpy as np

from ....common.arrays import Floats
from ....numerics.kernel import Kernel
from ...hierarchical.entries import FarAccuracy
from ...kernels.profile import SEEN_DIAMETERS, Profile
from ...kernels.roughness import centres_between, misfits, misfits_across
from .accuracy import FacetMisfits

TABLE_NOISE = 2e-13
"""A misfit below this part of a function cannot be told from the errors of its table."""
_SMALLEST_PIECE = 1 / 32
"""Of the least height of a cell: no smaller piece of a facet is judged by its size."""
_NATURAL = 1 / 75
"""A sum over facets of radius ρ leaves about this part of ρ^(4 - d) times the symbol at 1 / ρ."""
_FAR_CENTRES, _FAR_RADIUS = np.arange(2.1, 7, 0.05), 0.85
"""In widths of a box: where one sees the kernel of a far one, and over how much of it."""
_MORE_DEGREES = {1: 10, 2: 8, 3: 3}
"""Beyond these, a wider near field costs less than a higher degree."""


def natural_size(profile: Profile, radii: Floats | float) -> Floats:
    """Return what an error in W counts against, for facets of these radii."""
    return _NATURAL * radii ** (4 - profile.dim) * profile.envelope(radii)


def facet_misfits(profile: Profile, potential: Kernel) -> FacetMisfits:
    """Return how well polynomials follow Φ across facets of each size, at each gap."""
    sizes, horizon = profile.sizes, profile.horizon
    top = sizes.greatest * math.sqrt(sizes.dim)
    radii = top * 2 ** -(np.arange(2 * math.log2(top / (_SMALLEST_PIECE * sizes.height))) / 2)
    naturals = np.minimum.accumulate(natural_size(profile, np.maximum(radii, sizes.least / 2)))
    gaps, errors, cut = [], [], []
    for radius, natural in zip(radii, naturals, strict=True):
        own = centres_between(profile, 1.25 * radius, min(horizon, sizes.diameter))[0] - radius
        # A class holds radii down to the next one, and a gap stands for all up to the next.
        gaps.append(np.append(own[1:], own[-1:]) * (math.sqrt(2) / radius))
        along = misfits(potential, own + radius, radius, TABLE_NOISE)
        across = misfits_across(potential, own, radius, TABLE_NOISE)
        along[own + 2 * radius > horizon], across[np.hypot(own, radius) > horizon] = 0.0, 0.0
        errors.append(np.maximum(along, across) / natural)
        own = horizon - radius * np.arange(1, 8) / 4
        own = own[(own > radius / 4) & (own < sizes.diameter)]
        found = misfits(potential, own + radius, radius, TABLE_NOISE)
        cut.append(found.max(axis=0, initial=0.0) / natural)
    return FacetMisfits(top, gaps, errors, np.array(cut))


def direct_reach(profile: Profile, kernel: Kernel, usual: Floats, tol: float) -> Floats:
    """Return the radii of a support beyond which each rule leaves `tol` in a smooth solution."""
    sizes, reach = profile.sizes, usual.copy()
    count = math.ceil(2 * math.log2(sizes.greatest / sizes.least)) + 1
    for radius in np.geomspace(sizes.least, sizes.greatest, count):
        r, shells = centres_between(profile, usual[-1] * radius, sizes.diameter)
        errors = misfits(kernel, r, radius, TABLE_NOISE)[:, 3 : 2 * len(usual) + 3 : 2]
        tails = np.cumsum((shells[:, None] * errors)[::-1], axis=0)[::-1]
        allowed = max(tol / profile.gain(radius), profile.allowed) * profile.envelope(radius)
        fails = np.where(tails > allowed, r[:, None] / radius, 0.0)
        reach = np.maximum(reach, fails.max(axis=0, initial=0.0))
    return np.maximum.accumulate(reach[::-1])[::-1]


def far_accuracy(profile: Profile, kernel: Kernel, usual: FarAccuracy) -> FarAccuracy:
    """Return degrees that follow the kernel as the usual ones do a power, or else wider boxes."""
    sizes, dim = profile.sizes, profile.dim
    least = usual.box_width * sizes.least
    widths = least * 2 ** (np.arange(4 * math.log2(max(sizes.diameter / least, 1))) / 4)
    centres, radii = np.outer(widths, _FAR_CENTRES), _FAR_RADIUS * widths[:, None]
    is_seen = centres - radii < sizes.diameter
    errors = misfits(kernel, np.minimum(centres, SEEN_DIAMETERS * sizes.diameter - radii), radii)
    errors = (errors * is_seen[:, :, None]).max(axis=1, initial=0.0)
    errors *= (widths**dim / profile.envelope(widths))[:, None]
    # The power of order 1, with the same envelope.
    of_power = misfits(Kernel(-(dim + 1) / 2, 1 / (4 * dim)), _FAR_CENTRES[:1], _FAR_RADIUS)[0]

    def raised(degree: int) -> tuple[int, float]:
        allowed = max(2 * of_power[degree], profile.allowed)
        needed = (errors > allowed).sum(axis=1)
        is_rough = needed > min(degree + _MORE_DEGREES[dim], errors.shape[1] - 2)
        width = float(widths[is_rough].max(initial=0.0))
        return int(needed[widths > width].max(initial=degree)), 1.2 * width

    degree, width = raised(usual.degree)
    for_sums, other = raised(min(usual.row_sum_degree, errors.shape[1] - 2))
    return usual._replace(
        degree=degree,
        row_sum_degree=max(for_sums, degree, usual.row_sum_degree),
        least_width=max(width, other),
    )
