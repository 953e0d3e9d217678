"""Short names for the array types used in annotations, and helpers for ranges of indices."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# The dtype is `Any` because NumPy's type stubs give sums and products other float types than their
# operands, so that no single dtype would pass mypy.
Floats = NDArray[Any]
Ints = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]


def starts_of(counts: Ints) -> Ints:
    """Return CSR-style offsets for lists of these lengths: [2, 3] gives [0, 2, 5]."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def expand(begins: Ints, ends: Ints) -> tuple[Ints, Ints]:
    """Concatenate the integer ranges begins[i]:ends[i].

    Return two arrays: for each integer the index i of its range, and the integers themselves.
    """
    counts = ends - begins
    which = np.repeat(np.arange(len(counts)), counts)
    return which, np.arange(len(which)) + (begins - starts_of(counts)[:-1])[which]


def matches(wanted: Ints, ascending: Ints) -> tuple[Ints, Ints]:
    """Return index arrays (i, j) of all pairs with wanted[i] == ascending[j]."""
    return expand(np.searchsorted(ascending, wanted), np.searchsorted(ascending, wanted, "right"))
