"""Residuals that hold nonlocal terms beside a UFL form."""

from dataclasses import dataclass, replace

import numpy as np

import ufl

from ..common.errors import real_number
from .algebra.scalars import is_uniform
from .vocabulary import Expr, Operator


@dataclass(frozen=True, eq=False)
class NonlocalTerm:
    """The term factor · A(operand, test)."""

    operator: Operator
    operand: Expr
    test: Expr
    factor: Expr


@dataclass(frozen=True, eq=False)
class Residual(ufl.Form):
    """A UFL form plus nonlocal terms. It adds, subtracts and scales like a form.

    It derives from `ufl.Form` only so that UFL and DOLFINx look inside it, and are told why not.
    """

    form: ufl.Form
    terms: tuple[NonlocalTerm, ...]

    # Without this a NumPy scalar on the left would wrap the residual in an array.
    __array_ufunc__ = None

    __hash__ = object.__hash__

    def __getattr__(self, name: str) -> object:
        if name not in ufl.Form.__slots__:
            raise AttributeError(name)
        raise TypeError(
            "A residual with a nonlocal term is only for frac.solve and frac.TimeStepper, which "
            "find its Jacobian themselves. Apply UFL's or DOLFINx's functions to the local terms "
            "alone, and use A.matrix for the nonlocal ones."
        )

    def __str__(self) -> str:
        terms = [f"{t.factor} * {t.operator}({t.operand}, {t.test})" for t in self.terms]
        return "\n  +  ".join([*map(str, self.form.integrals()), *terms])

    def __add__(self, other: "ufl.Form | float") -> "Residual":
        if isinstance(other, Residual):
            return Residual(self.form + other.form, self.terms + other.terms)
        if isinstance(other, ufl.Form):
            return Residual(self.form + other, self.terms)
        if isinstance(other, int | float) and other == 0:
            return self
        raise TypeError(
            f"A nonlocal term adds to forms and other such terms, not to {type(other).__name__}. "
            "A(w, v) is already integrated: is a measure such as dx missing from the other term?"
        )

    __radd__ = __add__

    def __neg__(self) -> "Residual":
        return self * -1

    def __sub__(self, other: "ufl.Form | float") -> "Residual":
        return self + -other

    def __rsub__(self, other: "ufl.Form | float") -> "Residual":
        return -self + other

    def __mul__(self, factor: Expr) -> "Residual":
        factor = _uniform_factor(factor)
        form = ufl.Form([i.reconstruct(factor * i.integrand()) for i in self.form.integrals()])
        return Residual(form, tuple(replace(t, factor=factor * t.factor) for t in self.terms))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Expr) -> "Residual":
        return self * (1 / _uniform_factor(divisor))


def _uniform_factor(factor: Expr) -> Expr:
    if isinstance(factor, ufl.Measure):
        raise TypeError("A(w, v) is already integrated: add it to the form without a measure.")
    if not isinstance(factor, ufl.core.expr.Expr):
        number = real_number("The factor of a nonlocal term", factor)
        if not np.isfinite(number):
            raise ValueError(f"The factor of a nonlocal term must be finite, got {number}.")
        return ufl.as_ufl(number)
    if not is_uniform(factor):
        raise ValueError(
            f"A nonlocal term scales only by numbers and scalar Constants, not by {factor}. For a "
            "coefficient that varies in space, divide the other terms of the equation by it."
        )
    return factor
