"""Passes over arrays that NumPy would make with temporaries, at several microseconds a call."""

import numpy as np

from ..common.arrays import Floats, Ints
from .jit import compiled

_UNSIGNED, _INFINITY = 2**63 - 1, 0x7FF << 52
_FEW_LABELS = 4
"""Up to this many, a vectorised pass for each label is faster than one pass for all."""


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
def labelled_maxima(rows: Floats, labels: Ints, count: int) -> Floats:
    """Return each row's largest absolute value among the columns of each label. NaN is infinity."""
    # The bits of positive numbers are ordered like the numbers, and integer maxima vectorise.
    bits, result = rows.view(np.int64), np.zeros((len(rows), count), np.int64)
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
def multiple_plus(factor: float, x: Floats, y: Floats) -> Floats:
    """Return factor x + y, without a temporary array."""
    return factor * x + y


@compiled
def add_outer(rows: Floats, factors: Floats, values: Floats) -> None:
    """Add its own multiple of `values` to each row. Further factors are not used."""
    for row in range(len(rows)):
        factor = factors[row]
        for index, value in enumerate(values):
            rows[row, index] += factor * value


@compiled
def add_multiple(total: Floats, factor: float, values: Floats) -> None:
    """Add factor times `values` to `total`."""
    for index, value in enumerate(values):
        total[index] += factor * value
