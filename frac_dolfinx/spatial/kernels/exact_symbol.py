"""The Fourier symbol of a sampled radial kernel, accurately, for periodic boxes."""

import math
from collections.abc import Callable

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.special import erfc, roots_sh_legendre

from ...common.arrays import Floats
from .sampled_kernel import SPHERE_AREA, SampledKernel
from .symbols import SPHERICAL_MEAN

_POINTS, _WEIGHTS = roots_sh_legendre(8)
"""The Gauss rule on each panel of the distance."""
_PANEL_PHASE = 3.0
"""No panel spans a larger change than this in the phase |ξ| r."""
_SMALL_PHASE = 1e-3
"""Below this phase, 1 - cos(ξ·z) is replaced by its quadratic Taylor polynomial."""
_LAST_PHASES = {False: 500.0, True: 3000.0}
"""The oscillations of cos(ξ·z) are faded out smoothly before this phase, where they cancel. The
key tells whether the kernel has a horizon, at which they cancel only slowly."""
_SAMPLES_PER_OCTAVE = 12
"""The symbol is interpolated between this many wavenumbers for each doubling."""
_HORIZON_PHASE_STEP = 0.3
"""A horizon δ makes the symbol oscillate, so it is also sampled at these steps in |ξ| δ."""


def exact_symbol(sampled: SampledKernel, highest: float) -> Callable[[Floats], Floats]:
    """Return ∫ (1 - cos(ξ·z)) k(|z|) dz for the normalised kernel k, as a function of |ξ|.

    The function takes wavenumbers in the kernel's length unit. Each must be 0 or that of a wave
    which fits into the mesh, and none may exceed `highest`.
    """
    lowest, highest = 1 / sampled.sizes.diameter, 2 * highest
    samples = np.geomspace(
        lowest, highest, math.ceil(_SAMPLES_PER_OCTAVE * math.log2(highest / lowest))
    )
    if sampled.horizon < math.inf:
        even = np.arange(0, min(highest * sampled.horizon, _LAST_PHASES[True]), _HORIZON_PHASE_STEP)
        # The even samples replace those that are further apart.
        dense = even[even > _HORIZON_PHASE_STEP * _SAMPLES_PER_OCTAVE] / sampled.horizon
        dense = dense[dense > lowest]
        if len(dense):
            samples = np.hstack(
                [samples[samples < 0.98 * dense[0]], dense, samples[samples > 1.02 * dense[-1]]]
            )
    values = [_symbol_at(sampled, x) for x in samples.tolist()]
    spline = make_interp_spline(np.log(samples), values, k=7)
    return lambda xi: np.where(xi > 0, spline(np.log(np.maximum(xi, lowest))), 0.0)


def _symbol_at(sampled: SampledKernel, wavenumber: float) -> float:
    octaves, dim, last_phase = (
        sampled.octaves,
        sampled.dim,
        _LAST_PHASES[sampled.horizon < math.inf],
    )
    first, last = (
        min(octaves.edge_at(min(phase / wavenumber, sampled.horizon)), len(octaves.r) - 1)
        for phase in (_SMALL_PHASE, last_phase)
    )
    # The kernel's moments are known at the first node of each panel.
    start, end = octaves.r[first, 0], octaves.r[last, 0]
    even = np.arange(start, end, _PANEL_PHASE / wavenumber)
    edges = np.unique([start, end, *even, *octaves.edges[first + 1 : last + 1]])
    r = edges[:-1, None] + np.outer(np.diff(edges), _POINTS)
    phases = wavenumber * r
    waves = SPHERICAL_MEAN[dim](phases) * erfc(14 * phases / last_phase - 8) / 2
    masses = SPHERE_AREA[dim] * r ** (dim - 1) * sampled.at(r) * np.outer(np.diff(edges), _WEIGHTS)
    inside, outside = sampled.moments.inside[first, 0], sampled.moments.outside[last, 0]
    return float(wavenumber**2 * inside / (2 * dim) + (masses * (1 - waves)).sum() + outside)
