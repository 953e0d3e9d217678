"""The gamma and Mittag-Leffler functions, of numbers, arrays and UFL expressions."""

import math
from typing import Any

import numpy as np
import pymittagleffler
from numpy.polynomial.polynomial import polyval
from scipy import special

import ufl
from ufl.algorithms.analysis import extract_constants

from ..common.errors import number_in
from .algebra.scalars import Scalar, is_uniform
from .derived import DerivedConstant, formulas_in
from .types import Expr

_SHIFT = 8
"""Γ(z) is computed from Γ(z + `_SHIFT`), where Stirling's series is accurate to rounding."""
_STIRLING = [float(special.bernoulli(k)[k]) / (k * (k - 1)) for k in range(2, 16, 2)]
"""The coefficients of w⁻¹, w⁻³, ... in Stirling's series for ln Γ(w)."""
_SERIES_RADIUS = 0.1
"""For smaller |z|, the Mittag-Leffler function is summed as a series. There the closed forms of
pymittagleffler, such as (exp(z) - 1) / z, lose their digits, and give NaN at 0."""
_SERIES_TERMS = 18
"""This many terms of that series reach the rounding error."""


def gamma(z: Any) -> Any:
    r"""Return the gamma function of a number, an array or a UFL expression.

    .. math:: \Gamma(z) = \int_0^\infty s^{z-1} e^{-s} \, ds

    Of a UFL expression, the result is a UFL expression that follows `z` and can be differentiated.
    Python's `math.gamma` would freeze the value that `z` has when the form is built.

    Args:
        z: A number, an array, or a scalar UFL expression. The poles are at 0, -1, -2, ...

    Example:
        >>> print(frac.gamma(5))
        24.0
        >>> g = frac.gamma(3 + t)
        >>> t.value = 1.0
        >>> print(f"{fem.assemble_scalar(fem.form(g * ufl.dx(msh))):.6f}")
        6.000000
    """
    if not isinstance(z, ufl.core.expr.Expr):
        return special.gamma(z)
    if z.ufl_shape or z.ufl_free_indices:
        raise ValueError(f"gamma needs a scalar expression, got the shape {z.ufl_shape}.")
    # For z < 0, Euler's reflection formula applies. Keep its sine away from zero for all other z,
    # or event detection would find poles at the positive integers.
    is_positive = ufl.gt(z, 0)
    sine = ufl.sin(math.pi * ufl.conditional(is_positive, 0.5, z))
    logarithm = _log_gamma(ufl.conditional(is_positive, z, 1 - z))
    return ufl.conditional(is_positive, ufl.exp(logarithm), math.pi * ufl.exp(-logarithm) / sine)


def _log_gamma(z: Expr) -> Expr:
    """Return ln Γ(z) for z > 0, as a sum, for which UFL estimates a low quadrature degree."""
    w = z + _SHIFT
    series = sum(factor * w ** (-1.0 - 2 * k) for k, factor in enumerate(_STIRLING))
    shifted = (w - 0.5) * ufl.ln(w) - w + math.log(2 * math.pi) / 2 + series
    return shifted - sum(ufl.ln(z + k) for k in range(_SHIFT))


def mittag_leffler(z: Any, a: Any, b: Any = 1) -> Any:
    r"""Return the Mittag-Leffler function of numbers, arrays or UFL expressions of the time.

    .. math:: E_{a,b}(z) = \sum_{k=0}^\infty \frac{z^k}{\Gamma(a k + b)}

    The result is real for a real `z`. If an argument is a UFL expression, the result is a
    `fem.Constant` that follows the expression's value, as a `TimeFunction` follows `t`. Gradients
    cannot be taken by a `fem.Constant` inside such an argument.

    Args:
        z: A real or complex number or array, or a scalar UFL expression of `t` and other
            `fem.Constant` objects. The expression must not depend on x or on a `fem.Function`.
        a: A positive number, an array of them, or an expression like `z`.
        b: A real number, by default 1, an array of them, or an expression like `z`.

    Example:
        The solution of :math:`D^{1/2} u + u = 0` from :math:`u = 1` is :math:`E_{1/2}(-\sqrt t)`.

        >>> print(f"{frac.mittag_leffler(-1.0, 0.5):.6f}")
        0.427584
        >>> u.x.array[:], exact = 1, frac.mittag_leffler(-ufl.sqrt(t), 0.5)
        >>> frac.TimeStepper((frac.Dt(u, 0.5) + u) * v * ufl.dx, u, t).run([1.0], rtol=1e-6)
        >>> frac.errornorm(u, exact) < 1e-6
        True
    """
    if not any(isinstance(x, ufl.core.expr.Expr) for x in (z, a, b)):
        if np.ndim(a) or np.ndim(b):
            return np.vectorize(_of_numbers)(z, a, b)
        return _of_numbers(z, a, b)
    arguments = [ufl.as_ufl(x) for x in (z, a, b)]
    for argument in arguments:
        if not is_uniform(argument):
            raise ValueError(
                f"mittag_leffler takes scalar expressions of t and Constants, got {argument}. For "
                "a function of x, call it with arrays inside Function.interpolate."
            )
    inputs = list(dict.fromkeys(c for argument in arguments for c in extract_constants(argument)))
    scalars = [Scalar(argument) for argument in arguments]

    def compute() -> Any:
        for formula in formulas_in(inputs):
            formula.refresh()
        return _of_numbers(*(scalar() for scalar in scalars))

    return DerivedConstant(compute, inputs) if inputs else compute()


def _of_numbers(z: Any, a: float, b: float) -> Any:
    a = number_in("The a of mittag_leffler", a, 0)
    b = number_in("The b of mittag_leffler", b, -math.inf)
    if (points := np.asarray(z)).dtype.kind not in "fiuc":
        raise TypeError(f"mittag_leffler needs numbers or a UFL expression, got {z!r}.")
    flat = points.astype(complex).ravel()
    values, is_small = pymittagleffler.mittag_leffler(flat, a, b), np.abs(flat) < _SERIES_RADIUS
    values[is_small] = polyval(flat[is_small], special.rgamma(a * np.arange(_SERIES_TERMS) + b))
    return (values if points.dtype.kind == "c" else values.real).reshape(points.shape)[()]
