"""The antiderivatives of a kernel on a line: a radial one in 1D, or a tempered derivative's."""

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

_CELLS_PER_PANEL, _TABLE_START = 32, 2.0**-12
"""Cubics on this many cells a panel are exact to rounding. They start this far below the mesh."""
_RESOLVED_WIDTHS = {6: 0.028, 22: 1.03}
"""By degree, the half width over the gap on which rules in 1D integrate a power."""
_ROUGHNESSES, _POWER_LAW_PIECES = (1.0, 2.0, 4.0, 8.0), 4
"""A kernel that is rougher still is integrated on each of its own panels, which is exact."""
_MIN_TEMPERING, _NEGLIGIBLE_EFFECT = 1e-40, 1e-12
"""A tempering times the mesh's size must reach the first, or change less than the second."""
_TOL = 1e-10


def checked_tempering(tempering: float, order: float, length: float) -> float:
    """Return a valid tempering, or 0 for one that changes nothing."""
    tempering = number_in("tempering", tempering, 0, math.inf, "[)")
    if (tempering * length) ** min(order, 1) < _NEGLIGIBLE_EFFECT:
        return 0.0
    return number_in("A positive tempering", tempering, _MIN_TEMPERING / length, math.inf, "[)")


def tempered_power(power: float, tempering: float, length: float, r: Floats) -> Floats:
    """Return (r / length)^-power e^(-λr)."""
    return (r / length) ** -power * np.exp(-tempering * r)


def symmetric(sampled: SampledKernel, highest: int) -> Antiderivatives:
    """Return G_0 to G_`highest` for a sum of left and right, in which G_2 may have any constant."""
    edge = potentials.edge_of_smallest_magnitude(sampled, 2, 2 * sampled.sizes.max_radius)
    return _tabulate(sampled, potentials.laplacian(sampled, edge), highest)


def tempered(
    sizes: MeshSizes, order: float, tempering: float, riesz: bool, highest: int
) -> tuple[Antiderivatives, float]:
    """Return the family of the left derivative, or with the scale of `Riesz`, and its factor."""
    function = functools.partial(tempered_power, 1 + order, tempering, sizes.length)
    kernel = KernelDefinition(function, "The tempered kernel", scale=1 / tempering)
    sampled, rate = SampledKernel(kernel, sizes, 1, _TOL), tempering * sizes.length
    if riesz:
        factor = sampled.factor * gamma(1 + order) * math.sin(math.pi * order / 2) / math.pi
        minus_G_2 = potentials.laplacian(
            sampled, potentials.edge_of_smallest_magnitude(sampled, 2, sizes.diameter)
        )
    else:
        # Here the constant in G_2 is the drift. It is known in closed form, best near the origin.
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
    """Return the table of G_k / z^(k - 2), given -G_2."""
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
    """Return the limit of G_2, or NaN if there is none, or it is approached too slowly."""
    z, outside = sampled.octaves.r[0, 0], sampled.moments.outside[0, 0]
    order = sampled.order_at(z)
    return float(G_2[0, 0] + z * outside / 2 / (1 - order)) if order < 1 - NEAR_POLE else np.nan


def _roughness(sampled: SampledKernel, kernel: DistanceKernel) -> float:
    """Return how many times narrower than for a power the panels of a rule have to be."""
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
