"""Compress the distant history into a quadrature rule with few nodes.

A time operator integrates age^(-a) against du/dτ, where age = t - τ. Rational interpolation of the
kernel at Zolotarev's nodes turns that integral into a sum over the nodes, with one relative error
for all orders and all later times. So the order, the end time and the future steps need not be
known. Any other kernel that is smooth in log(age) needs more nodes, and its error is measured.
"""

import functools
import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from ..common.arrays import Floats
from ..numerics.jit import compiled
from ..numerics.zolotarev import nodes_and_poles, points_needed
from .kernels.kernel import KernelTable

_SAFETY = 0.01
"""The fraction of the tolerance that one compression may use, since the same past is compressed
many times and the errors add up."""
_POLYNOMIALS = 3
"""The number of poles of the kernel's rational interpolant that are placed at infinity. Then 1,
t - τ and (t - τ)² are interpolated exactly, as the growing kernels of `Jt` require."""
_MEASURED_SAFETY = 0.02
"""The fraction of the tolerance that the measured error of compressing a `Convolution` may use."""
_MIN_MEASURED_TOL = 1e-12
"""The smallest compression error demanded for a `Convolution`, which is about the noise in its
tabulated kernel."""
_ENDS_PER_OCTAVE = 8
"""The ends of the range of t - τ that is compressed are rounded outwards to a logarithmic grid with
this many points per factor of 2."""
_NODE_INCREMENT = 4
"""The number of nodes added each time that the compression of a `Convolution` misses its
tolerance."""
_MAX_NODES = 150
"""The history of a `Convolution` stays uncompressed if it would need this many nodes."""
_DELAYS_PER_OCTAVE = 3
"""The compression error is measured at this many future times per factor of 2 in age."""
_FAR_DELAY = 16
"""The compression error is checked at future times. More than this multiple of the elapsed time
ahead, it is checked at only one time per factor of 4."""


class RationalInterpolation(NamedTuple):
    """A rational interpolant of a memory kernel k(s), in the age s = t - τ, in barycentric form.

    It is Σ_i k(nodes[i]) L_i(s), where the cardinal function L_i(s) is weights[i] / (s - nodes[i])
    divided by the sum of these terms over all i.
    """

    nodes: Floats
    weights: Floats

    def transfer_matrix(self, ages: Floats) -> Floats:
        """Return the matrix M that moves a quadrature rule from the points `ages` to `self.nodes`.

        Both are ages t - τ of a memory kernel k. M[i, j] is the interpolant's cardinal function of
        node i at ages[j]. So for any quadrature weights w, the weights M w preserve the sum Σ_j
        w[j] k(ages[j]) ≈ Σ_i (M w)[i] k(nodes[i]), up to the error of interpolating k.
        """
        return _cardinal_functions(self.nodes, self.weights, ages)


@compiled
def _cardinal_functions(nodes: Floats, weights: Floats, ages: Floats) -> Floats:
    basis, sums = np.empty((len(nodes), len(ages))), np.zeros(len(ages))
    for row, node in enumerate(nodes):
        for column, age in enumerate(ages):
            # If the age equals the node, a tiny denominator makes this term dominate the
            # barycentric sum.
            basis[row, column] = weights[row] / (age - node if age != node else 1e-100 * node)
            sums[column] += basis[row, column]
    return basis / sums


def choose_nodes(
    low: float, oldest: float, tol: float, kernels: Collection[KernelTable], current_count: int
) -> RationalInterpolation | None:
    """Return the nodes in t - τ for compressing a history, or None if too many are needed.

    Args:
        low: The smallest age t - τ to be compressed.
        oldest: The time since the start of the run. Nodes that reached back only to the oldest
            previous node would extrapolate a little more at every compression.
        tol: The relative accuracy of the compressed history.
        kernels: The `Convolution` kernels that the nodes must resolve, besides the power laws.
        current_count: The number of nodes in use, at which the search for enough nodes starts.
    """
    # Round the interval's ends, so that most compressions reuse the cached nodes and error checks
    # of the previous one.
    low = 2 ** (math.floor(math.log2(low) * _ENDS_PER_OCTAVE) / _ENDS_PER_OCTAVE)
    high = max(2 ** (math.ceil(math.log2(oldest) * _ENDS_PER_OCTAVE) / _ENDS_PER_OCTAVE), 2 * low)
    count = points_needed(low, high, max(_SAFETY * tol, 1e-15)) + _POLYNOMIALS
    if not kernels:
        return _interpolation(low, high, count)
    allowed = max(_MEASURED_SAFETY * tol, _MIN_MEASURED_TOL)
    for trial_count in range(max(count, current_count), _MAX_NODES, _NODE_INCREMENT):
        if all(_is_accurate_cached(low, high, trial_count, kernel, allowed) for kernel in kernels):
            return _interpolation(low, high, trial_count)
    return None


@functools.lru_cache(maxsize=32)
def _interpolation(low: float, high: float, count: int) -> RationalInterpolation:
    nodes, poles = nodes_and_poles(low, high, count)
    # The barycentric weights are products of (node + pole) / (node - other node). Divide before
    # multiplying, so that the products do not overflow.
    gaps = nodes[:, None] - nodes
    np.fill_diagonal(gaps, nodes)
    numerators = nodes[:, None] + poles
    numerators[:, -_POLYNOMIALS:] = high
    return RationalInterpolation(nodes, nodes * np.prod(numerators / gaps, axis=1))


def _is_accurate_cached(
    low: float, high: float, count: int, kernel: KernelTable, tol: float
) -> bool:
    if (key := (low, high, count, tol)) not in kernel.compression_checks:
        kernel.compression_checks[key] = _is_accurate(
            _interpolation(low, high, count), kernel, low, high, tol
        )
    return kernel.compression_checks[key]


def _is_accurate(
    interpolation: RationalInterpolation, kernel: KernelTable, low: float, oldest: float, tol: float
) -> bool:
    """Return whether `interpolation` reproduces the memory kernel k, now and at later times.

    After a further time d, the kernel at the age s = t - τ has become k(s + d). The error of
    interpolating that function of s must be at most `tol` times the mean of |k| on (0, s + d). This
    is tested at sample ages s from `low` to `oldest`, and at sample delays d ≥ 0.
    """
    nodes, end = interpolation.nodes, kernel.smooth_ages(oldest)[1]
    if oldest > end:
        return False
    far = math.log2(_FAR_DELAY * oldest / low)
    powers = np.arange(0, far, 1 / _DELAYS_PER_OCTAVE), np.arange(far, math.log2(end / low), 2)
    latest = end - oldest
    delays = low * (2 ** np.concatenate(powers) - 1)
    delays = np.append(delays[delays < latest], latest)
    # The interpolation error peaks at the interval's ends and about halfway between nodes.
    ages = np.concatenate([[low], np.sqrt(nodes[1:] * nodes[:-1]), [oldest]])
    errors = kernel.values(nodes, delays) @ interpolation.transfer_matrix(ages) - kernel.values(
        ages, delays
    )
    later = ages + delays[:, None]
    return bool((np.abs(errors) * later <= tol * kernel.absolute_integral(later)).all())
