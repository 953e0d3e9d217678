"""Prepare a radial kernel for assembly: in closed form for a power law, otherwise as tables."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gamma

from ...language.types import Power
from ...numerics.kernel import DistanceKernel, kernel_values
from ..antiderivatives import NEAR_POLE, Antiderivatives, antiderivatives
from ..kernels import line, potentials
from ..kernels.sampled_kernel import FAR_FIELD_DIAMETERS, SampledKernel
from ..kernels.symbols import radial_symbol
from ..sizes import MeshSizes
from .quadrature import measured
from .quadrature.accuracy import (
    AssemblyAccuracy,
    FacetErrors,
    accuracy_for,
    cancellation,
    cancellation_of_sizes,
)

_TABLE_START = 2.0**-12
"""The lookup tables of the potential Φ (the solution of Δ²Φ = -kernel) start at a distance of this
fraction of the smallest cell height."""
_MAX_CELLS_PER_PANEL = 16
"""The maximum number of cubic pieces into which a lookup table splits each interval (panel) on
which the kernel was sampled."""
_CUBICS_ERROR = 1e-8
"""The relative error of a lookup table that has one cubic piece for each interval (panel) on which
the kernel was sampled."""
_HORIZON_TOL_FACTOR = 0.2
"""For a kernel with a horizon, the quadrature tolerance on triangular facets is multiplied by this
factor, because every matrix entry then depends on a few close pairs of facets."""
_TYPICAL_RANGE = 2000.0
"""A matrix entry is a sum of facet integrals of the potential Φ, where Δ²Φ = -kernel, and the terms
largely cancel. The ratio max |Φ| / `measured.natural_size` measures that cancellation, and is at
most this for a power law on a typical mesh. A higher ratio raises the estimated rounding error in
proportion."""
_TYPICAL_RANGE_3D = 100.0
"""The value on a typical 3D mesh of max |Φ| / `measured.natural_size`, which measures the
cancellation in sums of facet integrals of the potential Φ, where Δ²Φ = -kernel. With a higher
value, single-precision quadrature needs a proportionally looser tolerance."""


class RadialKernel(NamedTuple):
    """All that assembly needs of a radial kernel k, with distances in units of the mesh's `length`.

    Attributes:
        scale: The factor that converts entries on the scaled mesh to entries on the true mesh.
        direct: -k, which is integrated directly for basis functions with well-separated supports.
        integrated: The antiderivatives of k in 1D, and otherwise the potential Φ with Δ²Φ = -k.
        stiffness: The coefficient of the Laplacian's stiffness matrix, which is added to the facet
            integrals of Φ. It is nonzero only with a horizon, in 2D and 3D.
        accuracy: The quadrature and far-field parameters.
        cancellation: The factor by which cancellation among the facet integrals of a matrix entry
            exceeds that on a typical mesh.
        symbol: The operator's Fourier symbol.
    """

    scale: float
    direct: DistanceKernel
    integrated: DistanceKernel | Antiderivatives
    stiffness: float
    accuracy: AssemblyAccuracy
    cancellation: float
    symbol: Power


def laplacian_constant(dim: int, s: float) -> float:
    """Return the C for which the kernel C r^(-d - 2s) has the symbol |ξ|^(2s)."""
    return float(4**s * s * gamma(s + dim / 2) / (math.pi ** (dim / 2) * gamma(1 - s)))


def _power_potential(dim: int, s: float) -> DistanceKernel:
    """Return the potential Φ(r) = c r^(4 - 2s - dim) with Δ²Φ = -k, for the kernel k of (-Δ)^s.

    The result takes r² as its argument. As a function of s, the constant c has a pole where the
    exponent is 0 or 2. Near a pole, c or c r² is subtracted from Φ, which changes no matrix entry.
    """
    half_power = 2 - s - dim / 2
    nearest_integer = round(half_power)
    scale = 1 / (4 ** (2 - s) * math.pi ** (dim / 2) * gamma(2 - s))
    epsilon = (2 - dim / 2 - nearest_integer) - s or 1e-30
    if abs(epsilon) >= NEAR_POLE:
        return DistanceKernel(half_power, float(scale * gamma(-half_power)))
    constant = float(-scale * gamma(1 - epsilon) / epsilon)
    if nearest_integer == 0:
        return DistanceKernel(epsilon, constant, 0.0, 1.0)
    return DistanceKernel(epsilon, 0.0, -constant / (1 + epsilon), 1.0)


def power_law(sizes: MeshSizes, s: float, tol: float) -> RadialKernel:
    """Return the power-law kernel of the fractional Laplacian (-Δ)^s, prepared for assembly."""
    dim = sizes.dim
    max_cancellation = max(
        float(cancellation(dim, s, np.array(sizes.aspect_ratio))),
        cancellation_of_sizes(sizes, s),
    )
    return RadialKernel(
        sizes.length ** (dim - 2 * s),
        DistanceKernel(-dim / 2 - s, -laplacian_constant(dim, s)),
        antiderivatives(2 * s, riesz=True) if dim == 1 else _power_potential(dim, s),
        0.0,
        accuracy_for(sizes, s, tol, max_cancellation),
        max_cancellation,
        Power(2 * s, 1.0),
    )


def tabulated(sampled: SampledKernel, factor: float, degree: int, tol: float) -> RadialKernel:
    """Return a kernel that is not a power law, prepared for assembly as lookup tables.

    Args:
        sampled: The kernel's samples.
        factor: A constant that multiplies the kernel as it was defined, before normalisation.
        degree: The degree of the Lagrange elements, which sets the number of antiderivatives in 1D.
        tol: The relative accuracy of a solution.
    """
    sizes, dim, octaves = sampled.sizes, sampled.dim, sampled.octaves
    max_distance, factor = (
        FAR_FIELD_DIAMETERS * sizes.diameter,
        factor * sampled.factor * sizes.length**dim,
    )
    # Choose the quadrature parameters as for a fractional Laplacian of a comparable order 2s. That
    # order is the exponent p in Fourier symbol ∝ |ξ|^p at the scale of a cell, or the mean of p
    # between the scales of a cell and of the mesh if the mean is higher.
    mean_order = (
        dim * math.log(sampled.amplification(sizes.min_radius)) / math.log(max(sizes.dofs, 2))
    )
    s = min(max(sampled.order_at(sizes.min_radius), mean_order, 0.0) / 2, 1.0)
    direct = DistanceKernel(
        table=octaves.cubic_table(
            [-sampled.values], sizes.min_radius / 8, max_distance, _MAX_CELLS_PER_PANEL
        )
    )
    integrated: DistanceKernel | Antiderivatives
    if dim == 1:
        integrated, stiffness, max_cancellation = line.symmetric(sampled, 2 * degree + 2), 0.0, 1.0
        accuracy = accuracy_for(sizes, s, tol, max_cancellation)._replace(horizon=sampled.horizon)
    else:
        integrated, stiffness, max_cancellation, accuracy = _prepare_for_facets(
            sampled, direct, s, tol
        )
    if sampled.horizon == math.inf:
        accuracy = accuracy._replace(far=measured.far_accuracy(sampled, direct, accuracy.far))
    symbol = radial_symbol(sampled, factor)
    scale = factor * sizes.length**dim
    return RadialKernel(scale, direct, integrated, stiffness, accuracy, max_cancellation, symbol)


def _prepare_for_facets(
    sampled: SampledKernel, direct: DistanceKernel, s: float, tol: float
) -> tuple[DistanceKernel, float, float, AssemblyAccuracy]:
    """Prepare a sampled kernel k for integration over pairs of facets, in 2D and 3D.

    Args:
        sampled: The samples of k.
        direct: The lookup table of -k.
        s: The exponent of the fractional Laplacian (-Δ)^s whose quadrature parameters are the
            starting point for those of k.
        tol: The relative accuracy of a solution.

    Returns:
        The members `integrated` (the table of the potential Φ with Δ²Φ = -k), `stiffness`,
        `cancellation` and `accuracy` of `RadialKernel`.
    """
    sizes, octaves, horizon = sampled.sizes, sampled.octaves, sampled.horizon
    potential, stiffness = potentials.facet_potential(sampled)
    ends = _TABLE_START * sizes.min_height, FAR_FIELD_DIAMETERS * sizes.diameter
    finest = DistanceKernel(table=octaves.cubic_table([potential], *ends, _MAX_CELLS_PER_PANEL))
    min_distances = accuracy_for(sizes, s, tol, 1.0).min_distances
    if horizon == math.inf:
        min_distances = measured.cubature_distances(sampled, direct, min_distances, tol)

    # Near a stretched cell, the facet integrals in a matrix entry cancel more as the operator's
    # order falls. So use the lower of the Fourier symbol's local orders at two lengths: the
    # smallest cell height, and the smallest radius of a basis function's support.
    min_s = (
        max(min(sampled.order_at(sizes.min_height), sampled.order_at(sizes.min_radius)), 0.0) / 2
    )
    farthest = horizon if horizon < math.inf else (min_distances[-1] + 2) * sizes.max_radius
    r = np.geomspace(sizes.min_radius, max(min(farthest, sizes.diameter), sizes.min_radius), 50)
    dynamic_range = np.abs(kernel_values(finest, r**2)).max() / measured.natural_size(
        sampled, sizes.min_radius
    )
    shape_cancellation = float(cancellation(sizes.dim, min_s, np.array(sizes.aspect_ratio)))
    max_cancellation = max(shape_cancellation, dynamic_range / _TYPICAL_RANGE)

    accuracy = accuracy_for(
        sizes, s, tol, max(shape_cancellation, dynamic_range / _TYPICAL_RANGE_3D)
    )._replace(
        min_distances=min_distances,
        s=min_s,
        horizon=horizon,
        fit_errors=measured.facet_fit_errors(sampled, finest),
    )
    if horizon < math.inf:
        segments, triangles = accuracy.facet_errors
        accuracy = accuracy._replace(
            facet_errors=FacetErrors(segments, _HORIZON_TOL_FACTOR * triangles)
        )
    # Give the potential's lookup table the fewest cubic pieces per sampling interval (`cells`) that
    # are accurate enough, so that the table stays in the cache. Its error falls as cells^-4.
    excess = (
        _CUBICS_ERROR
        * max(dynamic_range, 1)
        * shape_cancellation
        / (accuracy.facet_errors.segments / 10)
    )
    cells = min(2 ** max(math.ceil(math.log2(excess) / 4), 0), _MAX_CELLS_PER_PANEL)
    table = octaves.cubic_table(potentials.cone_means(sampled, potential), *ends, cells)
    return DistanceKernel(table=table), stiffness, max_cancellation, accuracy
