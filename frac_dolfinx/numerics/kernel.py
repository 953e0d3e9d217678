"""What compiled loops integrate: a power, or a table."""

from typing import Any, NamedTuple

import numpy as np

from ..common.arrays import Floats
from .cubics import NO_TABLE, CubicTable, at_point
from .jit import compiled, inlined
from .power import set_powers


class DistanceKernel(NamedTuple):
    """A function of the squared distance x: a table, or (constant + slope x) (x^exponent - offset).

    With a table, the other members keep their defaults.
    """

    exponent: float = 0.0
    constant: float = 1.0
    linear: float = 0.0
    offset: float = 0.0
    table: CubicTable = NO_TABLE

    @property
    def is_power(self) -> bool:
        """Whether it has no table. Compiled code asks `has_table`."""
        return not len(self.table.coefficients)

    def in_precision(self, dtype: Any) -> "DistanceKernel":
        """Return the kernel for lanes of this type."""
        return self._replace(table=self.table.in_precision(dtype))


@inlined
def has_table(kernel: DistanceKernel) -> bool:
    """Return whether the kernel is not a power."""
    return len(kernel.table.coefficients) > 0


@inlined
def evaluate(kernel: DistanceKernel, x: Floats, out: Floats, count: int) -> None:
    """Set the first `count` entries of `out` to a kernel without a slope or an offset."""
    if has_table(kernel):
        for m in range(count):
            out[m] = at_point(kernel.table, 0, x[m])
    else:
        set_powers(kernel.exponent, kernel.constant, x, out, count)


def kernel_values(kernel: DistanceKernel, x: Floats) -> Floats:
    """Return such a kernel's values."""
    out = np.empty(x.shape)
    _evaluate_all(kernel, x.ravel(), out.reshape(-1))
    return out


@compiled
def _evaluate_all(kernel: DistanceKernel, x: Floats, out: Floats) -> None:
    evaluate(kernel, x, out, len(x))
