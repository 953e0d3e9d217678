"""The antiderivatives of a kernel on a line: a radial one in 1D, or a tempered derivative's."""

import functools
import math

import numpy as np
from scipy.special import gamma, hyp1f1, rgamma

from ...common.arrays import Floats
from ...common.errors import number_in
from ...numerics.kernel import Kernel
from ..antiderivatives import NEAR_POLE, Antiderivatives, tabulated_antiderivatives
from ..sizes import Sizes
from . import potentials
from .profile import Profile, Radial
from .roughness import centres_between, misfits

_CELLS, _BELOW_CELLS = 32, 2.0**-12
"""Cubics on this many cells a panel are exact to rounding. They start this far below the mesh."""
_WINDOWS = {6: 0.028, 22: 1.03}
"""By degree, the half width over the gap on which rules in 1D integrate a power."""
_ROUGHNESSES, _PIECES_OF_POWER = (1.0, 2.0, 4.0, 8.0), 4
"""A kernel that is rougher still is integrated on each of its own panels, which is exact."""
_WEAKEST, _UNFELT = 1e-40, 1e-12
"""A tempering times the mesh's size must reach the first, or change less than the second."""
_TOL = 1e-10


def checked_tempering(tempering: float, order: float, length: float) -> float:
    """Return a valid tempering, or 0 for one that changes nothing."""
    tempering = number_in("tempering", tempering, 0, math.inf, "[)")
    if (tempering * length) ** min(order, 1) < _UNFELT:
        return 0.0
    return number_in("A positive tempering", tempering, _WEAKEST / length, math.inf, "[)")


def tempered_power(power: float, tempering: float, length: float, r: Floats) -> Floats:
    """Return (r / length)^-power e^(-λr)."""
    return (r / length) ** -power * np.exp(-tempering * r)


def symmetric(profile: Profile, highest: int) -> Antiderivatives:
    """Return G_0 to G_`highest` for a sum of left and right, in which G_2 may have any constant."""
    edge = potentials.quietest_edge(profile, 2, 2 * profile.sizes.greatest)
    return _family(profile, potentials.laplacian(profile, edge), highest)


def tempered(
    sizes: Sizes, order: float, tempering: float, riesz: bool, highest: int
) -> tuple[Antiderivatives, float]:
    """Return the family of the left derivative, or with the scale of `Riesz`, and its factor."""
    function = functools.partial(tempered_power, 1 + order, tempering, sizes.length)
    kernel = Radial(function, "The tempered kernel", scale=1 / tempering)
    profile, rate = Profile(kernel, sizes, 1, _TOL), tempering * sizes.length
    if riesz:
        factor = profile.factor * gamma(1 + order) * math.sin(math.pi * order / 2) / math.pi
        second = potentials.laplacian(profile, potentials.quietest_edge(profile, 2, sizes.diameter))
    else:
        # Here the constant in G_2 is the drift. It is known in closed form, best near the origin.
        factor = profile.factor * rgamma(-order)
        edge = profile.octaves.edge_at(min(1 / rate, sizes.least if order < 1 else sizes.diameter))
        z = profile.octaves.edges[edge]
        value = z ** (1 - order) * hyp1f1(-order, 2 - order, -rate * z) * rgamma(2 - order)
        second = potentials.laplacian(profile, edge) - (value - rate**order * z) / factor
    return _family(profile, second, highest)._replace(exponent=1 - order, rate=rate), float(factor)


def _family(profile: Profile, laplacian: Floats, highest: int) -> Antiderivatives:
    """Return the table of G_k / z^(k - 2), given -G_2."""
    octaves, sizes, z = profile.octaves, profile.sizes, profile.octaves.r
    rows = [profile.values, -profile.moments.outside / 2, -laplacian]
    rows.append(-potentials.slope(profile, laplacian))
    while len(rows) <= highest:
        rows.append(octaves.integral(rows[-1], 0))
    least, most = _BELOW_CELLS * sizes.height, 4 * sizes.diameter
    table = octaves.cubics([row / z ** (k - 2) for k, row in enumerate(rows)], least, most, _CELLS)
    kernel = Kernel(table=octaves.cubics([profile.values], least, most, _CELLS))
    roughness = _roughness(profile, kernel)
    return tabulated_antiderivatives(table, kernel, _at_zero(profile, rows[2]))._replace(
        horizon=profile.horizon,
        roughness=roughness,
        pieces=int(min(_PIECES_OF_POWER * roughness, octaves.count)),
    )


def _at_zero(profile: Profile, second: Floats) -> float:
    """Return the limit of G_2, or NaN if there is none, or it is approached too slowly."""
    z, outside = profile.octaves.r[0, 0], profile.moments.outside[0, 0]
    order = profile.order_at(z)
    return float(second[0, 0] + z * outside / 2 / (1 - order)) if order < 1 - NEAR_POLE else np.nan


def _roughness(profile: Profile, kernel: Kernel) -> float:
    """Return how many times narrower than for a power the panels of a rule have to be."""
    sizes = profile.sizes
    r, shells = centres_between(profile, sizes.height / 2, min(profile.horizon, sizes.diameter))
    shares = shells / profile.envelope(np.maximum(r, sizes.least))

    def suffices(roughness: float, degree: int) -> bool:
        radii = r / (1 + roughness / _WINDOWS[degree])
        errors = misfits(kernel, np.minimum(r, profile.horizon - radii), radii, 1e-14)
        return bool(errors[:, degree] @ shares <= profile.allowed)

    fits = (own for own in _ROUGHNESSES if all(suffices(own, degree) for degree in _WINDOWS))
    return next(fits, math.inf)
