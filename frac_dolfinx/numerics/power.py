"""A fast x^ε, computed as 2^(ε log2 x) from polynomials and the bits of the float x.

Evaluating powers is nearly the whole cost of assembly. Unlike the C library's `pow`, this version
has no branch and no table, so it also works on SIMD vectors. Its relative error is about 1e-15 (1 +
|ε log x|) in double precision, and 2e-7 (1 + |ε log x|) in single precision.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import overload
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import exprel

from ..common.arrays import Floats
from .jit import INLINED, helper, inlined
from .simd import SimdVector, SimdVectorType, bitcast, like


def _fit(function: Callable[[Floats], Floats], degree: int, *domain: float) -> tuple[float, ...]:
    series = Chebyshev.interpolate(function, degree, domain=domain).convert(kind=Polynomial)
    return tuple(series.coef.tolist())


@inlined
def _polynomial(c: tuple[float, ...], x: SimdVector) -> SimdVector:
    """Return Σ c[k] x^k, for a polynomial of even degree.

    The even and the odd terms get separate Horner recurrences, which the processor overlaps.
    """
    square = x * x
    even, odd = c[-3] + square * c[-1], like(x, c[-2])
    for k in range(len(c) - 5, -1, -2):
        even, odd = c[k] + square * even, c[k + 1] + square * odd
    return even + x * odd


def _make_log2_and_exp2(
    dtype: Any, log_degree: int, exp_degree: int
) -> tuple[Callable[..., Any], ...]:
    # Fit log2(m) / f as a polynomial in f², where f = (m - 1) / (m + 1) for the mantissa m. Fit
    # (2^r - 1) / r as a polynomial in r, for |r| <= 1/2.
    log_coefficients = _fit(
        lambda y: 2 / math.log(2) * np.arctanh(y**0.5) / y**0.5, log_degree, 0, (3 - 8**0.5) ** 2
    )
    exp_coefficients = _fit(lambda r: math.log(2) * exprel(math.log(2) * r), exp_degree, -0.5, 0.5)
    mantissa_bits, bias = np.finfo(dtype).nmant, np.finfo(dtype).maxexp - 1
    numbers = np.array([1, 0.5**0.5, 2.0**mantissa_bits], dtype)
    one, root_half, large = numbers.view(f"i{numbers.itemsize}").tolist()
    mask, rounder = 2**mantissa_bits - 1, 2.0**mantissa_bits + bias

    def log2(x: SimdVector) -> SimdVector:
        shifted = bitcast(x) + (one - root_half)
        binary_exponent = bitcast((shifted >> mantissa_bits) | large) - rounder
        mantissa = bitcast((shifted & mask) + root_half)
        f = (mantissa - 1) / (mantissa + 1)
        return binary_exponent + f * _polynomial(log_coefficients, f * f)

    def exp2_minus(y: SimdVector, offset: float) -> SimdVector:
        rounded = y + rounder
        r, power_of_two = y - (rounded - rounder), bitcast(bitcast(rounded) << mantissa_bits)
        return power_of_two * r * _polynomial(exp_coefficients, r) + (power_of_two - offset)

    return log2, exp2_minus


_DOUBLE = _make_log2_and_exp2(np.float64, 6, 10)
"""The double-precision polynomial approximations that compiled code uses for the functions `log2`
and `exp2_minus`, as a pair."""
_SINGLE = _make_log2_and_exp2(np.float32, 2, 4)
"""The single-precision polynomial approximations that compiled code uses for the functions `log2`
and `exp2_minus`, as a pair."""


def log2(x: SimdVector) -> SimdVector:
    """Return the logarithm to the base 2."""
    return np.log2(x)


def exp2_minus(y: SimdVector, offset: float) -> SimdVector:
    """Return 2^y - offset. With offset 1 no digit is lost, however small y is."""
    return np.expm1(y * np.log(2)) + (1 - offset)


@overload(log2, jit_options=INLINED)
def _compiled_log2(x: SimdVector) -> SimdVector:
    return (_SINGLE if x == SimdVectorType(numba.float32) else _DOUBLE)[0]


@overload(exp2_minus, jit_options=INLINED)
def _compiled_exp2_minus(y: SimdVector, offset: float) -> SimdVector:
    return (_SINGLE if y == SimdVectorType(numba.float32) else _DOUBLE)[1]


@inlined
def power_minus(x: SimdVector, exponent: float, offset: float) -> SimdVector:
    """Return x^exponent - offset, for a scalar or a SIMD vector x."""
    return exp2_minus(exponent * log2(x), offset)


@helper
def set_powers(exponent: float, factor: float, x: Floats, out: Floats, count: int) -> None:
    """Set the first `count` entries of `out` to factor · x^exponent."""
    # The logarithm and the exponential get separate loops, because the processor overlaps more
    # iterations of a short loop.
    for m in range(count):
        out[m] = exponent * log2(x[m])
    for m in range(count):
        out[m] = factor * exp2_minus(out[m], 0.0)
