"""Compiled loops over arrays, which avoid NumPy's temporaries and its overhead per call."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from ..common.arrays import Floats, Ints
from .jit import compiled

_UNSIGNED = 2**63 - 1
"""The bit mask that clears the sign of a float64, and so gives its absolute value."""
_INFINITY = 0x7FF << 52
"""The bits of float64 infinity, to which the larger bit patterns of NaN are clipped."""
_FEW_LABELS = 4
"""Up to this many distinct column labels, `labelled_maxima` makes one vectorised pass over a row
per label, which is faster than a single scalar pass for all labels."""


@compiled
def differ(first: Floats, second: Floats) -> bool:
    """Return whether two flat arrays of one length differ anywhere, or hold NaN."""
    count = 0
    for index in range(len(first)):
        count += first[index] != second[index]
    return count > 0


@compiled
def bits_differ(first: Floats, second: Floats) -> bool:
    """Return whether two flat arrays of one length differ in any bit. NaN equals itself."""
    return bool(differ(first.view(np.int64), second.view(np.int64)))


@compiled
def all_finite(values: Floats) -> bool:
    """Return whether a vector holds neither NaN nor infinity."""
    for bits in values.view(np.int64):  # noqa: SIM110
        if bits & _UNSIGNED >= _INFINITY:
            return False
    return True


def _magnitude_bits(values: Floats) -> Ints:
    """Return the bits of floats that have the magnitudes of `values`. Only for compiled code."""
    raise NotImplementedError


@overload(_magnitude_bits)
def _compiled_magnitude_bits(values: Any) -> Callable[[Any], Ints]:
    def of_real(values: Any) -> Ints:
        return values.view(np.int64)

    def of_complex(values: Any) -> Ints:
        return np.abs(values).view(np.int64)

    return of_complex if isinstance(values.dtype, types.Complex) else of_real


@compiled
def labelled_maxima(rows: Floats, labels: Ints, count: int) -> Floats:
    """Return result[i, k] = max |rows[i, j]| over the columns j that have labels[j] = k.

    The labels run from 0 to `count` - 1. NaN counts as infinity.
    """
    # Take the maxima of the floats' bit patterns, read as integers. Positive floats are ordered
    # like their bit patterns, and the compiler can vectorise an integer maximum.
    bits, result = _magnitude_bits(rows), np.zeros((len(rows), count), np.int64)
    for row in range(len(rows)):
        if count > _FEW_LABELS:
            for column, label in enumerate(labels):
                size = min(bits[row, column] & _UNSIGNED, _INFINITY)
                result[row, label] = max(result[row, label], size)
            continue
        for label in range(count):
            highest = 0
            for column in range(len(labels)):
                size = bits[row, column] & _UNSIGNED
                highest = max(highest, size if labels[column] == label else 0)
            result[row, label] = min(highest, _INFINITY)
    return result.view(np.float64)


@compiled
def set_differences(out: Floats, indices: Ints, targets: Floats, values: Floats) -> bool:
    """Set out[indices] = targets - values[indices], and return whether any of these is nonzero."""
    is_nonzero = False
    for number, index in enumerate(indices):
        out[index] = targets[number] - values[index]
        is_nonzero |= out[index] != 0
    return is_nonzero


@compiled
def multiple_plus(factor: float, x: Floats, y: Floats) -> Floats:
    """Return factor x + y, without a temporary array."""
    return factor * x + y


@compiled
def add_outer(rows: Floats, factors: Floats, values: Floats) -> None:
    """Add factors[i] · values to rows[i], for each row i; surplus factors are ignored."""
    for row in range(len(rows)):
        factor = factors[row]
        for index, value in enumerate(values):
            rows[row, index] += factor * value


@compiled
def add_multiple(total: Floats, factor: float, values: Floats) -> None:
    """Add factor times `values` to `total`."""
    for index, value in enumerate(values):
        total[index] += factor * value
