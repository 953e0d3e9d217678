"""Replace the distant past by a few point masses.

A time operator integrates age^(-a) against the slope of u. Rational interpolation in the age
moves that slope onto Zolotarev's nodes, with one relative error for all orders and all later
times. So neither the order, nor the end time, nor the steps to come have to be known. Any other
kernel that is smooth in the logarithm of the age takes more nodes, and its error is measured.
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

# Masses are moved many times in their life, and each move spends some of the tolerance.
_SAFETY = 0.01
# Poles sent to infinity make 1, age and age² exact, which the growing kernels of Jt need.
_POLYNOMIALS = 3
_MEASURED_SAFETY, _LEAST_MEASURED = 0.02, 1e-12
"""The part of the tolerance for a measured error, down to the noise in a kernel's table."""
_ENDS_IN_OCTAVE = 8
_MORE_MASSES, _MOST_MASSES = 4, 150
_DELAYS_IN_OCTAVE, _FAR_DELAY = 3, 16
"""From this multiple of the oldest age on, one delay in two octaves is enough."""


class Interpolation(NamedTuple):
    """Nodes, with the weights of the barycentric formula."""

    nodes: Floats
    weights: Floats

    def moves(self, ages: Floats) -> Floats:
        """Return the matrix that moves masses at `ages` onto the nodes."""
        return _moves(self.nodes, self.weights, ages)


@compiled
def _moves(nodes: Floats, weights: Floats, ages: Floats) -> Floats:
    basis, sums = np.empty((len(nodes), len(ages))), np.zeros(len(ages))
    for row, node in enumerate(nodes):
        for column, age in enumerate(ages):
            # On a node, its term then outweighs all others.
            basis[row, column] = weights[row] / (age - node if age != node else 1e-100 * node)
            sums[column] += basis[row, column]
    return basis / sums


def choose_masses(
    low: float, oldest: float, tol: float, kernels: Collection[KernelTable], present: int
) -> Interpolation | None:
    """Return the ages of masses for the past from `low` on, or None if a kernel needs too many.

    Args:
        low: The youngest age to be replaced.
        oldest: The age of the start. Nodes that reached back only to the oldest mass would
            extrapolate a little more at every merge.
        tol: The accuracy.
        kernels: Those that the masses have to serve beside the powers.
        present: The number of masses so far, from which the search goes on.
    """
    # With the ends rounded, most folds find the nodes of the last one, and their verdict.
    low = 2 ** (math.floor(math.log2(low) * _ENDS_IN_OCTAVE) / _ENDS_IN_OCTAVE)
    high = max(2 ** (math.ceil(math.log2(oldest) * _ENDS_IN_OCTAVE) / _ENDS_IN_OCTAVE), 2 * low)
    count = points_needed(low, high, max(_SAFETY * tol, 1e-15)) + _POLYNOMIALS
    if not kernels:
        return _interpolation(low, high, count)
    allowed = max(_MEASURED_SAFETY * tol, _LEAST_MEASURED)
    for more in range(max(count, present), _MOST_MASSES, _MORE_MASSES):
        if all(_serves(low, high, more, kernel, allowed) for kernel in kernels):
            return _interpolation(low, high, more)
    return None


@functools.lru_cache(maxsize=32)
def _interpolation(low: float, high: float, count: int) -> Interpolation:
    nodes, poles = nodes_and_poles(low, high, count)
    # Each factor of the barycentric weights is paired with a pole, so that nothing overflows.
    gaps = nodes[:, None] - nodes
    np.fill_diagonal(gaps, nodes)
    numerators = nodes[:, None] + poles
    numerators[:, -_POLYNOMIALS:] = high
    return Interpolation(nodes, nodes * np.prod(numerators / gaps, axis=1))


def _serves(low: float, high: float, count: int, kernel: KernelTable, tol: float) -> bool:
    if (key := (low, high, count, tol)) not in kernel.verdicts:
        kernel.verdicts[key] = _meets(_interpolation(low, high, count), kernel, low, high, tol)
    return kernel.verdicts[key]


def _meets(
    masses: Interpolation, kernel: KernelTable, low: float, oldest: float, tol: float
) -> bool:
    """Return whether the error stays below `tol` of the kernel's mean, at all times to come."""
    nodes, end = masses.nodes, kernel.smooth_ages(oldest)[1]
    if oldest > end:
        return False
    far = math.log2(_FAR_DELAY * oldest / low)
    powers = np.arange(0, far, 1 / _DELAYS_IN_OCTAVE), np.arange(far, math.log2(end / low), 2)
    latest = end - oldest
    delays = low * (2 ** np.concatenate(powers) - 1)
    delays = np.append(delays[delays < latest], latest)
    # The error is largest at the ends, and about halfway between two nodes.
    ages = np.concatenate([[low], np.sqrt(nodes[1:] * nodes[:-1]), [oldest]])
    errors = kernel.values(nodes, delays) @ masses.moves(ages) - kernel.values(ages, delays)
    later = ages + delays[:, None]
    return bool((np.abs(errors) * later <= tol * kernel.size(later)).all())
