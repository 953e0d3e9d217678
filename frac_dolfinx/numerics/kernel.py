"""A radial kernel in the form that compiled quadrature loops evaluate: a power law or a table."""

from typing import Any, NamedTuple

import numpy as np

from ..common.arrays import Floats
from .cubics import NO_TABLE, CubicTable, at_point
from .jit import compiled, inlined
from .power import set_powers


class DistanceKernel(NamedTuple):
    """A kernel as a function of the squared distance x.

    It is either (constant + linear · x) (x^exponent - offset), or the piecewise cubic in `table`.
    With a table, the other members keep their defaults.
    """

    exponent: float = 0.0
    constant: float = 1.0
    linear: float = 0.0
    offset: float = 0.0
    table: CubicTable = NO_TABLE

    @property
    def is_power(self) -> bool:
        """Whether the kernel is a power law, not a table. Compiled code uses `has_table`."""
        return not len(self.table.coefficients)

    def in_precision(self, dtype: Any) -> "DistanceKernel":
        """Return a copy of the kernel for SIMD vectors with the floating-point type `dtype`."""
        return self._replace(table=self.table.in_precision(dtype))


@inlined
def has_table(kernel: DistanceKernel) -> bool:
    """Return whether the kernel is tabulated, as opposed to a power law."""
    return len(kernel.table.coefficients) > 0


@inlined
def evaluate(kernel: DistanceKernel, x: Floats, out: Floats, count: int) -> None:
    """Set out[:count] to the kernel at the squared distances x[:count].

    The kernel's `linear` and `offset` members must be zero.
    """
    if has_table(kernel):
        for m in range(count):
            out[m] = at_point(kernel.table, 0, x[m])
    else:
        set_powers(kernel.exponent, kernel.constant, x, out, count)


def kernel_values(kernel: DistanceKernel, x: Floats) -> Floats:
    """Return the kernel at the squared distances x. Its `linear` and `offset` must be zero."""
    out = np.empty(x.shape)
    _evaluate_all(kernel, x.ravel(), out.reshape(-1))
    return out


@compiled
def _evaluate_all(kernel: DistanceKernel, x: Floats, out: Floats) -> None:
    evaluate(kernel, x, out, len(x))
