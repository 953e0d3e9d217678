"""Tabulated antiderivatives of a 1D kernel: a radial kernel, or that of a tempered derivative."""

import functools
import math

import numpy as np
from scipy.special import gamma, hyp1f1, rgamma

from ...common.arrays import Floats
from ...common.errors import number_in
from ...numerics.kernel import DistanceKernel
from ..antiderivatives import NEAR_POLE, Antiderivatives, tabulated_antiderivatives
from ..sizes import MeshSizes
from . import potentials
from .roughness import fit_errors, shells_between
from .sampled_kernel import KernelDefinition, SampledKernel

_CELLS_PER_PANEL = 32
"""The number of cubic pieces into which a lookup table splits each interval (panel) on which the
kernel was sampled. This many make the tables of antiderivatives exact to rounding."""
_TABLE_START = 2.0**-12
"""The lookup tables of the kernel and its antiderivatives start at a distance of this fraction of
the smallest mesh cell's length."""
_RESOLVED_WIDTHS = {6: 0.028, 22: 1.03}
"""Maps a polynomial degree to the widest interval on which that degree approximates a power law
accurately. The width is given as (half the interval's length) / (the interval's distance from the
singularity at r = 0)."""
_ROUGHNESSES = (1.0, 2.0, 4.0, 8.0)
"""The candidate factors by which the quadrature intervals for a kernel are made narrower than those
for a power law. If no factor is enough, the kernel is integrated on the intervals on which it was
sampled."""
_POWER_LAW_PIECES = 4
"""The number of quadrature intervals that a power-law kernel needs for each doubling of the squared
distance."""
_MIN_TEMPERING = 1e-40
"""The smallest positive value of tempering · mesh extent that is accepted."""
_NEGLIGIBLE_EFFECT = 1e-12
"""A tempering whose relative effect on the operator is below this is replaced by 0."""
_TOL = 1e-10
"""The relative accuracy to which the kernel of a tempered derivative is sampled."""


def checked_tempering(tempering: float, order: float, length: float) -> float:
    """Validate the rate λ of a kernel's factor e^(-λr), and return it, or 0 if it is negligible.

    Its relative effect on an operator of this `order`, on a mesh of the extent `length`, is
    estimated as (λ · length)^min(order, 1).
    """
    tempering = number_in("tempering", tempering, 0, math.inf, "[)")
    if (tempering * length) ** min(order, 1) < _NEGLIGIBLE_EFFECT:
        return 0.0
    return number_in("A positive tempering", tempering, _MIN_TEMPERING / length, math.inf, "[)")


def tempered_power(power: float, tempering: float, length: float, r: Floats) -> Floats:
    """Return (r / length)^-power · exp(-tempering · r)."""
    return (r / length) ** -power * np.exp(-tempering * r)


def symmetric(sampled: SampledKernel, highest: int) -> Antiderivatives:
    """Return a 1D radial kernel G_0 and its repeated antiderivatives G_1 to G_`highest`.

    The operator is the sum of a left-sided and a right-sided part, between which the integration
    constant of G_2 cancels. That constant is therefore chosen to keep G_2 small.
    """
    edge = potentials.edge_of_smallest_magnitude(sampled, 2, 2 * sampled.sizes.max_radius)
    return _tabulate(sampled, potentials.laplacian(sampled, edge), highest)


def tempered(
    sizes: MeshSizes, order: float, tempering: float, riesz: bool, highest: int
) -> tuple[Antiderivatives, float]:
    """Return the antiderivatives of a tempered left derivative's kernel, and their scale factor.

    The kernel is z^(-1 - order) e^(-λ L z) / Γ(-order), where z is the distance in units of
    L = `sizes.length`. The tables are normalised, and must be multiplied by the scale factor.

    Args:
        sizes: The mesh's length scales, which set the range of the tables.
        order: The order of the derivative.
        tempering: The rate λ > 0, in the mesh's true coordinates.
        riesz: Whether the kernel is for a Riesz derivative. The scale factor then includes
            -1 / (2 cos(π order / 2)).
        highest: The number of repeated antiderivatives that are needed.
    """
    function = functools.partial(tempered_power, 1 + order, tempering, sizes.length)
    kernel = KernelDefinition(function, "The tempered kernel", scale=1 / tempering)
    sampled, rate = SampledKernel(kernel, sizes, 1, _TOL), tempering * sizes.length
    if riesz:
        factor = sampled.factor * gamma(1 + order) * math.sin(math.pi * order / 2) / math.pi
        minus_G_2 = potentials.laplacian(
            sampled, potentials.edge_of_smallest_magnitude(sampled, 2, sizes.diameter)
        )
    else:
        # For a one-sided derivative, a wrong integration constant in the kernel's second
        # antiderivative G_2 would add an advection term to the operator. So take the constant from
        # the closed form of G_2, which is most accurate near the origin.
        factor = sampled.factor * rgamma(-order)
        edge = sampled.octaves.edge_at(
            min(1 / rate, sizes.min_radius if order < 1 else sizes.diameter)
        )
        z = sampled.octaves.edges[edge]
        value = z ** (1 - order) * hyp1f1(-order, 2 - order, -rate * z) * rgamma(2 - order)
        minus_G_2 = potentials.laplacian(sampled, edge) - (value - rate**order * z) / factor
    return _tabulate(sampled, minus_G_2, highest)._replace(exponent=1 - order, rate=rate), float(
        factor
    )


def _tabulate(sampled: SampledKernel, laplacian: Floats, highest: int) -> Antiderivatives:
    """Tabulate a kernel G_0 and its repeated antiderivatives G_1 to G_`highest`.

    `laplacian` holds the values of -G_2 at the kernel's sample points.
    """
    octaves, sizes, z = sampled.octaves, sampled.sizes, sampled.octaves.r
    rows = [sampled.values, -sampled.moments.outside / 2, -laplacian]
    rows.append(-potentials.radial_derivative(sampled, laplacian))
    while len(rows) <= highest:
        rows.append(octaves.integral(rows[-1], 0))
    lower, upper = _TABLE_START * sizes.min_height, 4 * sizes.diameter
    table = octaves.cubic_table(
        [row / z ** (k - 2) for k, row in enumerate(rows)], lower, upper, _CELLS_PER_PANEL
    )
    kernel = DistanceKernel(
        table=octaves.cubic_table([sampled.values], lower, upper, _CELLS_PER_PANEL)
    )
    roughness = _roughness(sampled, kernel)
    return tabulated_antiderivatives(table, kernel, _at_zero(sampled, rows[2]))._replace(
        horizon=sampled.horizon,
        roughness=roughness,
        pieces=int(min(_POWER_LAW_PIECES * roughness, octaves.panels_per_octave)),
    )


def _at_zero(sampled: SampledKernel, G_2: Floats) -> float:
    """Return the limit at distance 0 of the kernel's second antiderivative G_2.

    The limit is extrapolated from `G_2`, the values at the sample points `sampled.octaves.r`. It is
    NaN if G_2 diverges or converges only slowly, which is the case when the operator's order is
    above or near 1.
    """
    z, outside = sampled.octaves.r[0, 0], sampled.moments.outside[0, 0]
    order = sampled.order_at(z)
    return float(G_2[0, 0] + z * outside / 2 / (1 - order)) if order < 1 - NEAR_POLE else np.nan


def _roughness(sampled: SampledKernel, kernel: DistanceKernel) -> float:
    """Return how many times narrower this kernel's quadrature intervals must be than a power law's.

    `kernel` is the lookup table of `sampled`. The result is the first factor in `_ROUGHNESSES` with
    which polynomials fit it within `sampled.allowed_error`, or infinity if there is none.
    """
    sizes = sampled.sizes
    r, shells = shells_between(sampled, sizes.min_height / 2, min(sampled.horizon, sizes.diameter))
    weights = shells / sampled.envelope(np.maximum(r, sizes.min_radius))

    def suffices(roughness: float, degree: int) -> bool:
        radii = r / (1 + roughness / _RESOLVED_WIDTHS[degree])
        errors = fit_errors(kernel, np.minimum(r, sampled.horizon - radii), radii, 1e-14)
        return bool(errors[:, degree] @ weights <= sampled.allowed_error)

    fits = (
        factor
        for factor in _ROUGHNESSES
        if all(suffices(factor, degree) for degree in _RESOLVED_WIDTHS)
    )
    return next(fits, math.inf)
