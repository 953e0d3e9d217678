"""x^ε from polynomials on the bits of a float.

The power is nearly the whole cost of assembly. Unlike the C library's, this one has no branch
and no table, so it works on lanes too. Its relative error is about 1e-15 (1 + |ε log x|), and in
single precision 2e-7 times the same.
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
from .simd import Lanes, LanesType, like, reinterpreted


def _fit(function: Callable[[Floats], Floats], degree: int, *domain: float) -> tuple[float, ...]:
    series = Chebyshev.interpolate(function, degree, domain=domain).convert(kind=Polynomial)
    return tuple(series.coef.tolist())


@inlined
def _polynomial(c: tuple[float, ...], x: Lanes) -> Lanes:
    """Evaluate one of even degree. Two short chains keep the processor busier than a long one."""
    square = x * x
    even, odd = c[-3] + square * c[-1], like(x, c[-2])
    for k in range(len(c) - 5, -1, -2):
        even, odd = c[k] + square * even, c[k + 1] + square * odd
    return even + x * odd


def _functions(dtype: Any, log_degree: int, exp_degree: int) -> tuple[Callable[..., Any], ...]:
    # log2(m) / f in powers of f², with f = (m - 1) / (m + 1); and (2^r - 1) / r in powers of r.
    of_log = _fit(
        lambda y: 2 / math.log(2) * np.arctanh(y**0.5) / y**0.5, log_degree, 0, (3 - 8**0.5) ** 2
    )
    of_exp = _fit(lambda r: math.log(2) * exprel(math.log(2) * r), exp_degree, -0.5, 0.5)
    digits, bias = np.finfo(dtype).nmant, np.finfo(dtype).maxexp - 1
    numbers = np.array([1, 0.5**0.5, 2.0**digits], dtype)
    one, root_half, large = numbers.view(f"i{numbers.itemsize}").tolist()
    mask, rounder = 2**digits - 1, 2.0**digits + bias

    def log2(x: Lanes) -> Lanes:
        shifted = reinterpreted(x) + (one - root_half)
        octave = reinterpreted((shifted >> digits) | large) - rounder
        mantissa = reinterpreted((shifted & mask) + root_half)
        f = (mantissa - 1) / (mantissa + 1)
        return octave + f * _polynomial(of_log, f * f)

    def exp2_minus(y: Lanes, offset: float) -> Lanes:
        rounded = y + rounder
        r, whole = y - (rounded - rounder), reinterpreted(reinterpreted(rounded) << digits)
        return whole * r * _polynomial(of_exp, r) + (whole - offset)

    return log2, exp2_minus


_DOUBLE, _SINGLE = _functions(np.float64, 6, 10), _functions(np.float32, 2, 4)


def log2(x: Lanes) -> Lanes:
    """Return the logarithm to the base 2."""
    return np.log2(x)


def exp2_minus(y: Lanes, offset: float) -> Lanes:
    """Return 2^y - offset. With offset 1 no digit is lost, however small y is."""
    return np.expm1(y * np.log(2)) + (1 - offset)


@overload(log2, jit_options=INLINED)
def _compiled_log2(x: Lanes) -> Lanes:
    return (_SINGLE if x == LanesType(numba.float32) else _DOUBLE)[0]


@overload(exp2_minus, jit_options=INLINED)
def _compiled_exp2_minus(y: Lanes, offset: float) -> Lanes:
    return (_SINGLE if y == LanesType(numba.float32) else _DOUBLE)[1]


@inlined
def power_minus(x: Lanes, exponent: float, offset: float) -> Lanes:
    """Return x^exponent - offset, at a scalar or at lanes."""
    return exp2_minus(exponent * log2(x), offset)


@helper
def set_powers(exponent: float, factor: float, x: Floats, out: Floats, count: int) -> None:
    """Set the first `count` entries of `out` to factor · x^exponent."""
    # Two short loops keep more iterations in flight than one long one.
    for m in range(count):
        out[m] = exponent * log2(x[m])
    for m in range(count):
        out[m] = factor * exp2_minus(out[m], 0.0)
