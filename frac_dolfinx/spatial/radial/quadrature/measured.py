"""The parameters of assembly for a tabulated kernel: a power's, raised where it is rougher."""

import math

import numpy as np

from ....common.arrays import Floats
from ....numerics.kernel import DistanceKernel
from ...hierarchical.entries import FarAccuracy
from ...kernels.roughness import fit_errors, fit_errors_across, shells_between
from ...kernels.sampled_kernel import FAR_FIELD_DIAMETERS, SampledKernel
from .accuracy import FacetFitErrors

TABLE_NOISE = 2e-13
"""A misfit below this part of a function cannot be told from the errors of its table."""
_SMALLEST_PIECE = 1 / 32
"""Of the least height of a cell: no smaller piece of a facet is judged by its size."""
_NATURAL_SIZE_FACTOR = 1 / 75
"""A sum over facets of radius ρ leaves about this part of ρ^(4 - d) times the symbol at 1 / ρ."""
_FAR_CENTRES, _FAR_RADIUS = np.arange(2.1, 7, 0.05), 0.85
"""In widths of a box: where one sees the kernel of a far one, and over how much of it."""
_MAX_EXTRA_DEGREES = {1: 10, 2: 8, 3: 3}
"""Beyond these, a wider near field costs less than a higher degree."""


def natural_size(sampled: SampledKernel, radii: Floats | float) -> Floats:
    """Return what an error in W counts against, for facets of these radii."""
    return _NATURAL_SIZE_FACTOR * radii ** (4 - sampled.dim) * sampled.envelope(radii)


def facet_fit_errors(sampled: SampledKernel, potential: DistanceKernel) -> FacetFitErrors:
    """Return how well polynomials follow Φ across facets of each size, at each gap."""
    sizes, horizon = sampled.sizes, sampled.horizon
    largest_radius = sizes.max_radius * math.sqrt(sizes.dim)
    radii = largest_radius * 2 ** -(
        np.arange(2 * math.log2(largest_radius / (_SMALLEST_PIECE * sizes.min_height))) / 2
    )
    error_scales = np.minimum.accumulate(
        natural_size(sampled, np.maximum(radii, sizes.min_radius / 2))
    )
    gaps, errors, cut = [], [], []
    for radius, error_scale in zip(radii, error_scales, strict=True):
        distances = shells_between(sampled, 1.25 * radius, min(horizon, sizes.diameter))[0] - radius
        # A class holds radii down to the next one, and a gap stands for all up to the next.
        gaps.append(np.append(distances[1:], distances[-1:]) * (math.sqrt(2) / radius))
        along = fit_errors(potential, distances + radius, radius, TABLE_NOISE)
        across = fit_errors_across(potential, distances, radius, TABLE_NOISE)
        along[distances + 2 * radius > horizon], across[np.hypot(distances, radius) > horizon] = (
            0.0,
            0.0,
        )
        errors.append(np.maximum(along, across) / error_scale)
        distances = horizon - radius * np.arange(1, 8) / 4
        distances = distances[(distances > radius / 4) & (distances < sizes.diameter)]
        cut_errors = fit_errors(potential, distances + radius, radius, TABLE_NOISE)
        cut.append(cut_errors.max(axis=0, initial=0.0) / error_scale)
    return FacetFitErrors(largest_radius, gaps, errors, np.array(cut))


def cubature_distances(
    sampled: SampledKernel, kernel: DistanceKernel, usual: Floats, tol: float
) -> Floats:
    """Return the radii of a support beyond which each rule leaves `tol` in a smooth solution."""
    sizes, min_distances = sampled.sizes, usual.copy()
    count = math.ceil(2 * math.log2(sizes.max_radius / sizes.min_radius)) + 1
    for radius in np.geomspace(sizes.min_radius, sizes.max_radius, count):
        r, shells = shells_between(sampled, usual[-1] * radius, sizes.diameter)
        errors = fit_errors(kernel, r, radius, TABLE_NOISE)[:, 3 : 2 * len(usual) + 3 : 2]
        tails = np.cumsum((shells[:, None] * errors)[::-1], axis=0)[::-1]
        allowed = max(
            tol / sampled.amplification(radius), sampled.allowed_error
        ) * sampled.envelope(radius)
        fails = np.where(tails > allowed, r[:, None] / radius, 0.0)
        min_distances = np.maximum(min_distances, fails.max(axis=0, initial=0.0))
    return np.maximum.accumulate(min_distances[::-1])[::-1]


def far_accuracy(sampled: SampledKernel, kernel: DistanceKernel, usual: FarAccuracy) -> FarAccuracy:
    """Return degrees that follow the kernel as the usual ones do a power, or else wider boxes."""
    sizes, dim = sampled.sizes, sampled.dim
    min_width = usual.box_width * sizes.min_radius
    widths = min_width * 2 ** (np.arange(4 * math.log2(max(sizes.diameter / min_width, 1))) / 4)
    centres, radii = np.outer(widths, _FAR_CENTRES), _FAR_RADIUS * widths[:, None]
    is_in_mesh = centres - radii < sizes.diameter
    errors = fit_errors(
        kernel, np.minimum(centres, FAR_FIELD_DIAMETERS * sizes.diameter - radii), radii
    )
    errors = (errors * is_in_mesh[:, :, None]).max(axis=1, initial=0.0)
    errors *= (widths**dim / sampled.envelope(widths))[:, None]
    # The power of order 1, with the same envelope.
    power_law_errors = fit_errors(
        DistanceKernel(-(dim + 1) / 2, 1 / (4 * dim)), _FAR_CENTRES[:1], _FAR_RADIUS
    )[0]

    def raised(degree: int) -> tuple[int, float]:
        allowed = max(2 * power_law_errors[degree], sampled.allowed_error)
        needed = (errors > allowed).sum(axis=1)
        is_rough = needed > min(degree + _MAX_EXTRA_DEGREES[dim], errors.shape[1] - 2)
        width = float(widths[is_rough].max(initial=0.0))
        return int(needed[widths > width].max(initial=degree)), 1.2 * width

    degree, width = raised(usual.degree)
    row_sum_degree, row_sum_width = raised(min(usual.row_sum_degree, errors.shape[1] - 2))
    return usual._replace(
        degree=degree,
        row_sum_degree=max(row_sum_degree, degree, usual.row_sum_degree),
        extra_width=max(width, row_sum_width),
    )
