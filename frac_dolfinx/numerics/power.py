"""x^ε from polynomials on the bits of a float.

The power is nearly the whole cost of assembly. Unlike the C library's, this one has no branch
and no table, so loops over it vectorise. Its relative error is about 1e-15 (1 + |ε log x|).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.extending import intrinsic
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import exprel

from ..common.arrays import Floats
from .jit import helper, inlined


def _fit(function: Callable[[Floats], Floats], degree: int, *domain: float) -> tuple[float, ...]:
    series = Chebyshev.interpolate(function, degree, domain=domain).convert(kind=Polynomial)
    return tuple(series.coef.tolist())


# log2(m) / f in powers of f², with f = (m - 1) / (m + 1); and (2^r - 1) / r in powers of r.
_LOG = _fit(lambda y: 2 / math.log(2) * np.arctanh(y**0.5) / y**0.5, 6, 0, (3 - 8**0.5) ** 2)
_EXP = _fit(lambda r: math.log(2) * exprel(math.log(2) * r), 10, -0.5, 0.5)
_ONE, _ROOT_HALF, _TWO_52 = (int(np.float64(x).view(np.int64)) for x in (1, 0.5**0.5, 2.0**52))


@intrinsic
def _bits(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(numba.int64))

    return numba.int64(numba.float64), generate


@intrinsic
def _from_bits(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(numba.float64))

    return numba.float64(numba.int64), generate


@inlined
def _log2(x: float) -> float:
    shifted = _bits(x) + (_ONE - _ROOT_HALF)
    exponent = _from_bits(((shifted >> 52) & 0x7FF) | _TWO_52) - (2.0**52 + 1023)
    mantissa = _from_bits((shifted & (2**52 - 1)) + _ROOT_HALF)
    f = (mantissa - 1) / (mantissa + 1)
    y, c = f * f, _LOG
    y2 = y * y
    even, odd = c[0] + y2 * (c[2] + y2 * (c[4] + y2 * c[6])), c[1] + y2 * (c[3] + y2 * c[5])
    return exponent + f * (even + y * odd)


@inlined
def _exp2_minus(y: float, offset: float) -> float:
    rounded = y + (2.0**52 + 1023)
    r, c = y - (rounded - (2.0**52 + 1023)), _EXP
    whole = _from_bits(_bits(rounded) << 52)
    r2 = r * r
    even = c[0] + r2 * (c[2] + r2 * (c[4] + r2 * (c[6] + r2 * (c[8] + r2 * c[10]))))
    odd = c[1] + r2 * (c[3] + r2 * (c[5] + r2 * (c[7] + r2 * c[9])))
    return whole * r * (even + r * odd) + (whole - offset)


@inlined
def power_minus(x: float, exponent: float, offset: float) -> float:
    """Return x^exponent - offset. With offset 1 no digit is lost, however small the exponent."""
    return _exp2_minus(exponent * _log2(x), offset)


class Kernel(NamedTuple):
    """The function (constant + slope x) (x^exponent - offset)."""

    exponent: float
    constant: float
    slope: float = 0.0
    offset: float = 0.0


@helper
def evaluate(kernel: Kernel, x: Floats, out: Floats, count: int) -> None:
    """Set the first `count` entries of `out` to the kernel at those of `x`."""
    # Two short loops keep more iterations in flight than one long one.
    for m in range(count):
        out[m] = kernel.exponent * _log2(x[m])
    for m in range(count):
        out[m] = (kernel.constant + kernel.slope * x[m]) * _exp2_minus(out[m], kernel.offset)
