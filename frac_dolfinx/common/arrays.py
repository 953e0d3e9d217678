"""Short names for the array types used in annotations, and lists of ranges."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# NumPy's stubs give sums and products a precision of their own, which no one type would match.
Floats = NDArray[Any]
Ints = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]


def starts_of(counts: Ints) -> Ints:
    """Return where lists of these lengths start if they are joined, and then where they end."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def expand(begins: Ints, ends: Ints) -> tuple[Ints, Ints]:
    """Return, for each number in each range, which range it is from, and the number."""
    counts = ends - begins
    which = np.repeat(np.arange(len(counts)), counts)
    return which, np.arange(len(which)) + (begins - starts_of(counts)[:-1])[which]


def matches(wanted: Ints, ascending: Ints) -> tuple[Ints, Ints]:
    """Return the two positions of every pair of equal items."""
    return expand(np.searchsorted(ascending, wanted), np.searchsorted(ascending, wanted, "right"))
