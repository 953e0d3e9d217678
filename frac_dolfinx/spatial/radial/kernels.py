"""All that assembly needs of a radial kernel, from closed forms for a power or else from tables."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gamma

from ...language.types import Power
from ...numerics.kernel import Kernel, values_of
from ..antiderivatives import NEAR_POLE, Antiderivatives, antiderivatives
from ..kernels import line, potentials
from ..kernels.profile import SEEN_DIAMETERS, Profile
from ..kernels.symbols import radial_symbol
from ..sizes import Sizes
from .quadrature import measured
from .quadrature.accuracy import (
    Accuracy,
    FacetErrors,
    accuracy_for,
    cancellation,
    cancellation_of_sizes,
)

_BELOW_CELLS = 2.0**-12
"""Tables of Φ start this far below the least height of a cell."""
_FINEST_CELLS, _CUBICS_ERROR = 16, 1e-8
"""The most cells in a panel, and the relative error that a single cell leaves."""
_IN_HORIZON = 0.2
"""Rules on triangles need this part of a power's error: all entries hang on a few close pairs."""
_USUAL_SPAN, _SINGLE_SPAN = 2000.0, 100.0
"""Φ over its natural size: the most for a power on a usual mesh, and what that is in 3D."""


class RadialKernel(NamedTuple):
    """A kernel, for a mesh in units of its `length`.

    Attributes:
        scale: Turns entries for that mesh into the true ones.
        direct: Minus the kernel, for supports that are apart.
        integrated: In 1D its antiderivatives, and otherwise Φ.
        stiffness: The multiple of the stiffness matrix that has been taken out of Φ.
        accuracy: The parameters of assembly.
        cancellation: How much more than usual the sums over facets cancel.
        symbol: The operator's.
    """

    scale: float
    direct: Kernel
    integrated: Kernel | Antiderivatives
    stiffness: float
    accuracy: Accuracy
    cancellation: float
    symbol: Power


def laplacian_constant(dim: int, s: float) -> float:
    """Return the C for which the kernel C r^(-d - 2s) has the symbol |ξ|^(2s)."""
    return float(4**s * s * gamma(s + dim / 2) / (math.pi ** (dim / 2) * gamma(1 - s)))


def _power_potential(dim: int, s: float) -> Kernel:
    """Return c |z|^(4 - 2s - d).

    c has a pole where the power is 0 or 2. J annihilates both, so near a pole that is subtracted.
    """
    half_power = 2 - s - dim / 2
    whole = round(half_power)
    scale = 1 / (4 ** (2 - s) * math.pi ** (dim / 2) * gamma(2 - s))
    epsilon = (2 - dim / 2 - whole) - s or 1e-30
    if abs(epsilon) >= NEAR_POLE:
        return Kernel(half_power, float(scale * gamma(-half_power)))
    constant = float(-scale * gamma(1 - epsilon) / epsilon)
    if whole == 0:
        return Kernel(epsilon, constant, 0.0, 1.0)
    return Kernel(epsilon, 0.0, -constant / (1 + epsilon), 1.0)


def power_law(sizes: Sizes, s: float, tol: float) -> RadialKernel:
    """Return the kernel of the fractional Laplacian."""
    dim = sizes.dim
    most = max(
        float(cancellation(dim, s, np.array(sizes.stretch))),
        cancellation_of_sizes(sizes, s),
    )
    return RadialKernel(
        sizes.length ** (dim - 2 * s),
        Kernel(-dim / 2 - s, -laplacian_constant(dim, s)),
        antiderivatives(2 * s, riesz=True) if dim == 1 else _power_potential(dim, s),
        0.0,
        accuracy_for(sizes, s, tol, most),
        most,
        Power(2 * s, 1.0),
    )


def tabulated(profile: Profile, factor: float, degree: int, tol: float) -> RadialKernel:
    """Return a multiple of any kernel, for elements of this degree."""
    sizes, dim, octaves = profile.sizes, profile.dim, profile.octaves
    seen, factor = SEEN_DIAMETERS * sizes.diameter, factor * profile.factor * sizes.length**dim
    # The symbol may fall as a higher power between the cells and the whole mesh than at either.
    mean_order = dim * math.log(profile.gain(sizes.least)) / math.log(max(sizes.dofs, 2))
    s = min(max(profile.order_at(sizes.least), mean_order, 0.0) / 2, 1.0)
    direct = Kernel(table=octaves.cubics([-profile.values], sizes.least / 8, seen, _FINEST_CELLS))
    integrated: Kernel | Antiderivatives
    if dim == 1:
        integrated, stiffness, most = line.symmetric(profile, 2 * degree + 2), 0.0, 1.0
        accuracy = accuracy_for(sizes, s, tol, most)._replace(horizon=profile.horizon)
    else:
        integrated, stiffness, most, accuracy = _on_facets(profile, direct, s, tol)
    if profile.horizon == math.inf:
        accuracy = accuracy._replace(far=measured.far_accuracy(profile, direct, accuracy.far))
    symbol = radial_symbol(profile, factor)
    scale = factor * sizes.length**dim
    return RadialKernel(scale, direct, integrated, stiffness, accuracy, most, symbol)


def _on_facets(
    profile: Profile, direct: Kernel, s: float, tol: float
) -> tuple[Kernel, float, float, Accuracy]:
    """Return Φ, the stiffness matrix's factor, the cancellation and the parameters."""
    sizes, octaves, horizon = profile.sizes, profile.octaves, profile.horizon
    potential, stiffness = potentials.facet_potential(profile)
    ends = _BELOW_CELLS * sizes.height, SEEN_DIAMETERS * sizes.diameter
    finest = Kernel(table=octaves.cubics([potential], *ends, _FINEST_CELLS))
    reach = accuracy_for(sizes, s, tol, 1.0).reach
    if horizon == math.inf:
        reach = measured.direct_reach(profile, direct, reach, tol)

    # A stretched cell cancels most under the lowest order that the symbol has.
    least_s = max(min(profile.order_at(sizes.height), profile.order_at(sizes.least)), 0.0) / 2
    farthest = horizon if horizon < math.inf else (reach[-1] + 2) * sizes.greatest
    r = np.geomspace(sizes.least, max(min(farthest, sizes.diameter), sizes.least), 50)
    span = np.abs(values_of(finest, r**2)).max() / measured.natural_size(profile, sizes.least)
    of_stretch = float(cancellation(sizes.dim, least_s, np.array(sizes.stretch)))
    most = max(of_stretch, span / _USUAL_SPAN)

    accuracy = accuracy_for(sizes, s, tol, max(of_stretch, span / _SINGLE_SPAN))._replace(
        reach=reach, s=least_s, horizon=horizon, misfits=measured.facet_misfits(profile, finest)
    )
    if horizon < math.inf:
        segments, triangles = accuracy.facet_errors
        accuracy = accuracy._replace(facet_errors=FacetErrors(segments, _IN_HORIZON * triangles))
    # A small table stays in the cache. A rough kernel has more panels, but no more digits on one.
    excess = _CUBICS_ERROR * max(span, 1) * of_stretch / (accuracy.facet_errors.segments / 10)
    cells = min(2 ** max(math.ceil(math.log2(excess) / 4), 0), _FINEST_CELLS)
    table = octaves.cubics(potentials.cone_means(profile, potential), *ends, cells)
    return Kernel(table=table), stiffness, most, accuracy
