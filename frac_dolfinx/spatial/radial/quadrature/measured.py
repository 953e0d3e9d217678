"""Choose quadrature and far-field parameters for a tabulated kernel by measuring its smoothness.

The parameters for a power law are made stricter where polynomials fit the kernel less well.
"""

import math

import numpy as np

from ....common.arrays import Floats
from ....numerics.kernel import DistanceKernel
from ...hierarchical.entries import FarAccuracy
from ...kernels.roughness import fit_errors, fit_errors_across, shells_between
from ...kernels.sampled_kernel import FAR_FIELD_DIAMETERS, SampledKernel
from .accuracy import FacetFitErrors

TABLE_NOISE = 2e-13
"""When a polynomial is fitted to a tabulated function, an error below this fraction of the
function's size is ignored, as noise from the lookup table."""
_SMALLEST_PIECE = 1 / 32
"""Quadrature errors are estimated for facets, and for the pieces into which close facets are
bisected, down to a radius of this fraction of the smallest cell height."""
_NATURAL_SIZE_FACTOR = 1 / 75
"""A matrix entry sums means of the potential Φ, where Δ²Φ = -kernel, over pairs of facets. For
facets of radius ρ in d dimensions, these means cancel down to about this factor times ρ^(4 - d)
times the kernel's Fourier symbol at 1 / ρ."""
_FAR_CENTRES = np.arange(2.1, 7, 0.05)
"""The distances, in widths of a cluster-tree box, around which polynomials are fitted to the kernel
to estimate the error of the far-field expansions."""
_FAR_RADIUS = 0.85
"""The half width, in widths of a cluster-tree box, of each interval of distances on which
polynomials are fitted to the kernel to estimate the error of the far-field expansions."""
_MAX_EXTRA_DEGREES = {1: 10, 2: 8, 3: 3}
"""By dimension, the largest increase in the far-field polynomial degree for a kernel that is less
smooth than a power law. Beyond that increase, widening the near field is cheaper."""


def natural_size(sampled: SampledKernel, radii: Floats | float) -> Floats:
    """Return the reference magnitude for relative errors in the potential Φ, where Δ²Φ = -kernel.

    A matrix entry sums means of Φ over pairs of facets, which largely cancel. The reference is the
    size that remains after this cancellation, for facets of these `radii`.
    """
    return _NATURAL_SIZE_FACTOR * radii ** (4 - sampled.dim) * sampled.envelope(radii)


def facet_fit_errors(sampled: SampledKernel, potential: DistanceKernel) -> FacetFitErrors:
    """Return the errors of polynomial fits to `potential`, the Φ with Δ²Φ = -kernel, on a facet.

    The errors are estimated for each size of facet and each distance to the other facet of a pair.
    They predict the quadrature errors on such pairs.
    """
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
        # Store the gap between facets, in facet radii, at its largest. The errors measured here
        # stand for all facet radii down to radius / √2, and for all gaps up to the next sampled
        # gap.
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
    """Return, for each cubature rule, the distance between two dofs beyond which it meets `tol`.

    The rules have 2, 3, ... points per axis, and integrate the kernel over the supports of two
    basis functions. The distances are in radii of such a support.

    Args:
        sampled: The kernel's samples, which give the mesh's sizes and the scale of the errors.
        kernel: The same kernel as a lookup table, of either sign.
        usual: The distances for a power-law kernel. The result is never below them.
        tol: The relative accuracy of a solution.
    """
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
    """Return far-field parameters that are as accurate for this kernel as `usual` for a power law.

    The polynomial degrees of the expansions are raised first. Where that would be too costly, the
    boxes of the cluster tree are widened instead, which enlarges the near field.

    `kernel` is the lookup table of the kernel `sampled`, of either sign. The errors of polynomial
    fits to it predict those of the hierarchical matrix's far-field expansions.
    """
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
    # Compare the kernel's polynomial fit errors with those of the power law r^-(dim + 1), an
    # operator of order 1, scaled so that both have Fourier symbols of about the same magnitude.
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
