"""Sort keys along the Hilbert curve: points with nearby keys are nearby in space."""

import numpy as np

from ..common.arrays import Floats, Ints
from .jit import compiled


@compiled
def hilbert_keys(x: Floats) -> Ints:
    """Return the Hilbert-curve index of each point x[:, n] in the unit cube (Skilling, 2004)."""
    dim, count = x.shape
    bits, keys, parity = 62 // dim, np.zeros(count, np.int64), np.zeros(count, np.int64)
    index = np.empty((dim, count), np.int64)
    for axis in range(dim):
        for n in range(count):
            index[axis, n] = x[axis, n] * 2.0**bits
    for bit in range(bits - 1, -1, -1):
        lower = (1 << bit) - 1
        for axis in range(dim):
            for n in range(count):
                # If this bit of the current axis is set, invert the lower bits of axis 0. Otherwise
                # swap the lower bits of axis 0 and the current axis.
                is_set = index[axis, n] >> bit & 1
                exchanged = (index[0, n] ^ index[axis, n]) & lower & (is_set - 1)
                index[axis, n] ^= exchanged
                index[0, n] ^= exchanged | lower & -is_set
                parity[n] ^= is_set
                keys[n] = keys[n] << 1 | parity[n]
    return keys
