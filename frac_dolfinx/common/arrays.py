"""Short names for the array types used in annotations."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

# NumPy's stubs give sums and products a precision of their own, which no one type would match.
Floats = NDArray[Any]
Ints = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
