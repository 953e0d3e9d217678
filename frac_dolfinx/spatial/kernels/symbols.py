"""Approximate Fourier symbols of radial and tempered kernels, for the preconditioner."""

import functools
import math

import numpy as np
from scipy.special import j0

from ...common.arrays import Floats
from ...language.types import Power
from .sampled_kernel import SPHERE_AREA, SampledKernel

SPHERICAL_MEAN = {1: np.cos, 2: j0, 3: lambda x: np.sin(x) / x}
"""By dimension, the mean of cos(ξ·z) over the sphere |z| = r, as a function of the phase |ξ| r."""
_SMALL_PHASE = 1e-2
"""Below this phase |ξ| r, the spherical mean of cos(ξ·z) is replaced by its quadratic Taylor
polynomial."""
_DAMPING_PHASE = 20.0
"""Around this phase |ξ| r, the oscillating spherical mean of cos(ξ·z) is smoothly damped to
zero."""
_SAMPLES_PER_OCTAVE = 3
"""The number of wavenumbers per octave at which a Fourier symbol is computed."""
_MIN_ENVELOPE_FRACTION = 0.01
"""The approximate Fourier symbol is at least this fraction of `SampledKernel.envelope`, which
estimates the symbol of |kernel|. This keeps the symbol away from zero where the kernel's positive
and negative parts cancel."""


def radial_symbol(sampled: SampledKernel, factor: float) -> Power:
    """Return an approximate Fourier symbol of the nonlocal diffusion with a sampled kernel.

    The symbol is factor · ∫ (1 - cos(L ξ·z)) k(|z|) dz, where k is the normalised kernel
    `sampled.values` and z is in units of L = `sampled.sizes.length`. The wave vector ξ thus refers
    to the mesh's true coordinates.
    """
    sizes, octaves, dim = sampled.sizes, sampled.octaves, sampled.dim
    low, high = 1 / sizes.diameter, 8 / sizes.min_height
    wavenumbers = np.geomspace(low, high, math.ceil(_SAMPLES_PER_OCTAVE * math.log2(high / low)))
    # The preconditioner needs only a rough Fourier symbol, so the kernel's integral over each
    # sampling interval is lumped into one quadrature point.
    masses = SPHERE_AREA[dim] * (sampled.values * octaves.r ** (dim - 1) * octaves.weights).sum(
        axis=1
    )
    r, values = octaves.r.mean(axis=1), np.empty(len(wavenumbers))
    for k, wavenumber in enumerate(wavenumbers):
        first, end = (octaves.edge_at(x / wavenumber) for x in (_SMALL_PHASE, 2 * _DAMPING_PHASE))
        first, end = min(first, len(r) - 1), min(end, len(r) - 1)
        phases = wavenumber * r[first:end]
        waves = SPHERICAL_MEAN[dim](phases) * np.exp(-((phases / _DAMPING_PHASE) ** 4))
        values[k] = masses[first:end] @ (1 - waves) + sampled.moments.outside[end, 0]
        values[k] += wavenumber**2 * sampled.moments.inside[first, 0] / (2 * dim)
    sign = math.copysign(1, values[-1])
    values = np.maximum(np.abs(values), _MIN_ENVELOPE_FRACTION * sampled.envelope(1 / wavenumbers))
    order = min(max(sampled.order_at(sizes.min_radius), 0.0), 1.99)
    wavenumbers, values = wavenumbers / sizes.length, values * abs(factor)
    ratios = values / wavenumbers**order
    shape = functools.partial(interpolated_shape, np.log(wavenumbers), np.log(ratios / ratios[-1]))
    return Power(order, sign * math.copysign(ratios[-1], factor), shape=shape)


def interpolated_shape(logs: Floats, ratios: Floats, wavenumbers: Floats) -> tuple[Floats, Floats]:
    """Return `Power.shape` at `wavenumbers`, from the logarithms of its arguments and values."""
    result = np.exp(np.interp(np.log(wavenumbers), logs, ratios))
    return result, result


def tempered_shape(order: float, tempering: float, wavenumbers: Floats) -> tuple[Floats, Floats]:
    """Return the ratio of the tempered symbol (λ + iξ)^a - λ^a to the plain symbol (iξ)^a.

    Here a = `order`, λ = `tempering` and ξ = `wavenumbers`. The result is a pair: the ratio of the
    real parts, and the ratio of the imaginary parts.
    """
    # Move an integer order slightly. The returned ratios of the real and of the imaginary parts are
    # smooth in the order, but at each integer one of the two is 0 / 0.
    order = order if abs(order - round(order)) > 1e-4 else abs(round(order) - 1e-4)
    x = wavenumbers / tempering
    growth, angle = order * np.log1p(x**2) / 2, order * np.arctan(x)
    even = np.expm1(growth) * np.cos(angle) - 2 * np.sin(angle / 2) ** 2
    plain = (1j * x) ** order
    return even / plain.real, np.exp(growth) * np.sin(angle) / plain.imag
